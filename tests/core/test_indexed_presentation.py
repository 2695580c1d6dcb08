"""What a user sees of indices: equations, totals, pictures, tables, guesses and next steps."""

import json
import re
import tomllib
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson

import psml_core
from psml_cli import local, publishing
from psml_cli.template import job_template
from psml_core.job.changes import patched
from psml_core.job.spec import parse_job
from psml_core.job.texts import as_file, as_python
from psml_core.problem.by_label import labelling_of
from psml_core.report.equations import model_lines, observation_lines
from psml_core.report.figures import charts_of
from psml_core.report.methods import methods_of
from psml_core.report.pages import equations_fragment, report_article
from psml_core.report.shortcuts import Result
from psml_core.report.tables import table_names
from psml_core.report.typesetting import expression, markup
from psml_core.results.labelling import Labelling
from psml_core.results.records import Simulations

PATCHES = {
    "indices": {"p": ["north", "south"]},
    "states": ["X[p]"],
    "parameters": ["mu[p]"],
    "drift": {"X[p]": "mu[p] - X[p]"},
    "diffusion": {"X[p]": {"weather": "ifelse(p == 1, 1, -1)", "local[p]": 0.3}},
}
DECAY = {
    "indices": {"a": ["young", "old"], "k": 2},
    "states": ["X[a, k]"],
    "parameters": ["r"],
    "drift": {"X[a, k]": "-r*k*X[a, k]"},
}


def patches_job(**changes):
    noise = np.random.default_rng(1).normal([1, 3], size=(12, 2))
    frame = pd.DataFrame(noise, columns=["y_north", "y_south"]).assign(t=range(1, 13))
    return {
        "kind": "forecast",
        "model": PATCHES,
        "data": {"csv": frame.to_csv(index=False), "time": "t", "start": 0},
        "observe": {"y[p]": {"of": "X[p]", "error": "normal", "sd": 2}},
        "initial": {"X[p]": "mu[p]"},
        "parameters": {"mu[p]": {"start": 1}},
        "forecast": {"horizon": 8},
        "seed": 1,
    } | changes


@cache
def patches():
    return psml_core.run(patches_job())


def flat(text):
    """MathML as text, with subscripts in braces."""
    text = re.sub(r"<m(?:sub|under)><(m[io])>([^<]*)</\1>", r"\2_{", text)
    return re.sub(r"<[^>]*>", "", re.sub(r"</m(sub|under)>", "}", text)).replace("\xa0", " ")


def lines(model, **job):
    job = parse_job({"model": model, "data": {}, **job})
    every = [*model_lines(job), *observation_lines(job, [])]
    return [flat("".join(part for _, part in line)) for line in every]


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        ("E[a, k + 1]", "E_{a,k+1}"),
        ("sigma_prey[a]", "σ_{prey,a}"),
        ("S[5-17] + S[north-east] + S[18+] + S[beta]", "S_{5-17}+S_{north-east}+S_{18+}+S_{beta}"),
        ("beta*sum(b, C[a, b]*I[b])", "β∑_{b}C_{a,b}I_{b}"),
        ("sum(b, X[b] - 1)", "∑_{b}(X_{b}−1)"),
        ("sum(b, X[b])*Y[b]", "(∑_{b}X_{b})Y_{b}"),
        ("sum(b, X[b])^2", "(∑_{b}X_{b})2"),
    ],
)
def test_subscripts_and_sums_are_typeset(formula, shown):
    assert flat(markup(expression(formula))) == shown


def test_a_model_is_shown_as_it_was_written():
    found = lines("seir-age", observe={"sick[a]": {"of": "I[a]", "error": "poisson"}})
    assert found[:3] == [
        "a runs over child, adult, senior",
        "b runs over the same labels as a",
        "N_{a}=2000,5000,3000",
    ]
    assert "E_{a}→I_{a} at the rate r_{2,a}=σE_{a}" in found
    assert "dR_{a}=r_{3,a}dt+r_{3,a}dW_{3,a}" in found
    assert any(line.startswith("sick_{a} ~ Poisson") for line in found)
    assert sum("child" in line for line in found) == 1


def test_reactions_between_labels_and_entries_for_one():
    moves = {"rate": "m*X[a]", "change": {"X[a]": -1, "X[b]": 1}, "where": "a != b"}
    model = {
        "indices": {"a": 40, "b": "a"},
        "constants": {"W[a, b]": np.eye(40).tolist()},
        "states": ["X[a]", "Y[a]", "Z"],
        "reactions": [moves, {"rate": "X[a]", "change": {"Z": 1}}],
        "drift": {"Y[a]": "Y[a - 1]", "Y[1]": "-Y[1]"},
        "diffusion": {"Y[a]": {"weather": "s", "V[b]": "W[a, b]"}},
    }
    found = lines(model, events=[{"at": [1], "set": {"X[a]": 0}, "where": "a > 2"}])
    assert {
        "a runs over 1 to 40",
        "W_{a,b} holds 40 × 40 numbers from 0 to 1, of which 1,560 are 0",
        "X_{a}→X_{b} at the rate r_{1,a,b}=mX_{a}, where a≠b",
        "dX_{a}=(its reactions)",
        "dY_{a}=Y_{a−1}dt+sdweather+∑_{b}W_{a,b}dV_{b}",
        "For Y_{1}, the drift is −Y_{1}",
        "dZ=∑_{a}r_{2,a}dt+∑_{a}r_{2,a}dW_{2,a}",
        "At t=1: X_{a}←0, where a&gt;2",
    } <= set(found)


def test_labels_stay_text():
    label = "<img src=x>"
    model = {"indices": {"a": [label, "z"]}, "states": ["X[a]"], "drift": {f"X[{label}]": 1}}
    page = equations_fragment(parse_job({"model": model, "data": {}}), [])
    assert "<img" not in page
    assert page.count("&lt;img") == 2


def test_each_label_is_known_by_its_index():
    model = {
        "indices": {"a": ["child", "adult"], "b": "a", "grown": ["adult"], "k": 2, "j": 3},
        "states": ["E[b, k]", "V[grown]"],
        "parameters": ["beta[a]", "W[a, b]", "mu"],
    }
    given = {"beta[a]": {"random": "normal"}, "mu": {"by": "herd"}, "mu[1]": {"start": 1}}
    found = labelling_of(parse_job({"model": model, "data": {}, "parameters": given}))
    assert found.parts("E[child,2]") == ("E", {"a": "child", "k": "2"})
    assert found.parts("V[adult]") == ("V", {"a": "adult"})
    assert found.parts("W[child,adult]") == ("W", {"a": "child", "b": "adult"})
    assert found.parts("beta[child,herd1]") == ("beta[herd1]", {"a": "child"})
    assert found.parts("beta_sd[child]") == ("beta_sd", {"a": "child"})
    assert found.parts("mu[1]") == ("mu[1]", {})


def width(band, row=-1):
    return band.high[row] - band.low[row]


def smoothed_total_sds():
    """The weather cancels, so the total is a process of its own, seen with the variance 8."""
    times = np.arange(1, 13)
    prior = 0.09 * (np.exp(-abs(times[:, None] - times)) - np.exp(-(times[:, None] + times)))
    return np.sqrt(np.diag(prior - prior @ np.linalg.solve(prior + 8 * np.eye(12), prior)))


def test_a_linear_models_total_has_its_exact_law():
    states = patches().states
    total, parts = states.totals["smoothed"]["X[*]"], states.smoothed
    assert list(parts) == ["X[north]", "X[south]"]
    sds = (np.array(total.high) - total.mean)[-12:] / norm.ppf(0.975)
    assert sds == pytest.approx(smoothed_total_sds(), rel=1e-4)
    assert total.mean == pytest.approx(np.sum([band.mean for band in parts.values()], axis=0))
    assert width(states.totals["filtered"]["X[*]"]) == pytest.approx(width(total), rel=1e-4)
    assert width(total) < width(parts["X[north]"]) / 2


def test_many_independent_states_add_their_variances():
    model = PATCHES | {"indices": {"p": 25}, "diffusion": {"X[p]": 1}}
    frame = pd.DataFrame({"t": [1, 2, 3]} | {f"y_{p}": [1, 0, 2] for p in numbered(25)})
    data = {"csv": frame.to_csv(index=False), "time": "t", "start": 0}
    states = psml_core.run(patches_job(kind="loglik", states=True, model=model, data=data)).states
    for how, row in product(("filtered", "smoothed"), range(3)):
        one = getattr(states, how)["X[1]"]
        assert width(states.totals[how]["X[*]"], row) == pytest.approx(5 * width(one, row))


def test_totals_come_from_the_paths():
    result, z = patches(), 2 * norm.ppf(0.975)
    ahead = result.forecast.totals
    assert width(ahead["states"]["X[*]"]) == pytest.approx(z * 0.3, rel=0.06)
    assert width(ahead["observations"]["y[*]"]) == pytest.approx(z * 8.09**0.5, rel=0.06)
    curve = result.fitted.totals["observations"]["y[*]"]
    assert width(curve) == pytest.approx(z * 8.09**0.5, rel=0.1)
    method = {"name": "plain", "paths": 4000, "substeps": 20}
    by_paths = psml_core.run(patches_job(kind="loglik", states=True, method=method)).states
    expected = z * smoothed_total_sds()[-1]
    assert width(by_paths.totals["smoothed"]["X[*]"]) == pytest.approx(expected, rel=0.15)


def test_two_indices_have_totals_over_each():
    frame = pd.DataFrame(
        {"t": [1, 1, 2, 2], "age": ["young", "old"] * 2, "n": [170, 180, 150, 140]}
    )
    result = psml_core.loglik(
        DECAY,
        frame,
        time="t",
        start=0,
        pivot="age",
        observe={"n[a]": {"of": "sum(k, X[a, k])", "error": "poisson"}},
        initial={"X[a, k]": 100},
        parameters={"r": {"start": 0.1}},
        states=True,
        seed=1,
    )
    ends = {name: band.mean[-1] for name, band in result.states.totals["smoothed"].items()}
    first, second = 100 * np.exp([-0.2, -0.4])
    each = {"X[young,*]": first + second, "X[old,*]": first + second}
    whole = {"X[*,1]": 2 * first, "X[*,2]": 2 * second, "X[*,*]": 2 * (first + second)}
    assert ends == pytest.approx(each | whole, rel=1e-4)
    curve = result.fitted.totals["observations"]["n[*]"]
    assert [curve.low[-1], curve.high[-1]] == pytest.approx(
        poisson.ppf([0.025, 0.975], ends["X[*,*]"]), abs=5
    )


def titles(chart):
    return [panel.title for panel in chart.panels if panel]


def test_pictures_are_small_multiples():
    result = patches()
    charts = charts_of(result, None)
    for name in ("fitted", "trajectories", "states"):
        assert titles(charts[name]) == ["north", "south", "total"]
    assert [p.y.label for p in charts["forecast"].panels] == ["y"] * 3 + ["X (state)"] * 3
    north, south, total = (panel.marks[-1].y for panel in charts["fitted"].panels)
    assert total == pytest.approx(north + south)
    assert titles(charts["residuals-2"]) == ["north", "south"]
    assert charts["estimates"].panels[0].y.names == ["north", "south"]
    assert "Its states are indexed by p (2 labels)." in methods_of(result, result._job).paragraph
    preview = psml_core.preview(patches_job())
    assert [axes.get_title() for axes in preview.axes] == ["north", "south", "total"]


def simulated(labels, names):
    """A result with paths for these names, whose size no engine has to reach."""
    labelling, rng, states = Labelling(labels=labels, names=names), np.random.default_rng(1), {}
    for name in names:
        base, axes = name.rstrip("]").split("[")
        for own in product(*(labels[index] for index in axes.split(","))):
            states[f"{base}[{','.join(own)}]"] = rng.random((3, 20)).cumsum(axis=1).ravel().tolist()
    repeat = np.repeat([1, 2, 3], 20).tolist()
    table = Simulations(
        series=None, time=[*range(20)] * 3, repeat=repeat, states=states, observations={}
    )
    empty = dict.fromkeys(("fitted", "states", "forecast", "residuals", "converged"))
    return patches().model_copy(update=empty | {"simulations": table, "indices": labelling})


def numbered(count):
    return [str(i + 1) for i in range(count)]


@pytest.mark.parametrize(
    ("sizes", "names", "panels", "note"),
    [
        ({"a": 16}, ["S[a]", "E[a]", "I[a]", "R[a]"], 68, ""),
        ({"a": 3, "k": 2}, ["E[a,k]"], 12, ""),
        ({"a": 1000}, ["X[a]"], 17, "Of X, 16 of 1,000 labels"),
        ({"a": 10, "k": 5}, ["E[a,k]"], 16, "Of E, only totals"),
        ({"a": 100, "k": 10}, ["E[a,k]"], 20, "Of E, only totals by a, for 19 of 100 labels"),
        ({"a": 20}, [f"{x}[a]" for x in "ABCDEFGHIJ"], 68, "2 more names are left out"),
    ],
)
def test_many_labels_stay_legible(sizes, names, panels, note):
    charts = charts_of(simulated({i: numbered(n) for i, n in sizes.items()}, names), None)
    sheets = list(charts.values())
    assert sum(len(titles(sheet)) for sheet in sheets) == panels
    assert max(len(sheet.panels) for sheet in sheets) <= 20
    assert note in sheets[-1].note
    assert bool(note) == bool(sheets[-1].note)


def test_tables_have_a_column_for_each_index():
    result = patches()
    estimates = result.table()
    assert list(estimates)[:4] == ["name", "quantity", "p", "estimate"]
    assert estimates.iloc[1, :3].tolist() == ["mu[south]", "mu", "south"]
    assert result.table("states").equals(result.states.to_frame())
    states = result.table("states", tidy=True)
    assert (
        states[states.p == "south"].filtered_low.tolist() == result.states.filtered["X[south]"].low
    )
    assert (
        states[states.p == "*"].smoothed.tolist() == result.states.totals["smoothed"]["X[*]"].mean
    )
    headings = {
        "forecast": "time name quantity p role mean low high",
        "fitted": "time name quantity p mean low high",
        "simulations": "repeat time name quantity p role value",
        "residuals": "time name quantity p observed predicted quantile residual",
    }
    assert {name: " ".join(result.table(name, tidy=True)) for name in headings} == headings


def test_a_result_from_before_indices_still_opens():
    stored = json.loads(patches().model_dump_json())
    assert Result.model_validate(stored).indices.labels == {"p": ["north", "south"]}
    del stored["indices"]
    for table in ("fitted", "states", "forecast"):
        del stored[table]["totals"]
    old = Result.model_validate(stored)
    assert list(old.table())[:2] == ["name", "estimate"]
    assert [p.y.label for p in charts_of(old, None)["fitted"].panels] == ["y[north]", "y[south]"]


def test_the_commands(tmp_path, capsys):
    (path := tmp_path / "result.json").write_text(patches().model_dump_json())
    publishing.table(str(path), "fitted", tidy=True)
    printed = capsys.readouterr().out
    assert printed.startswith("time,name,quantity,p,mean,low,high\n")
    local.show(patches(), as_json=False)
    printed = capsys.readouterr().out
    assert re.search(r"parameter +p +estimate.*\nmu +north", printed)
    assert "y[south]" in printed
    job = {"kind": "simulate", "model": DECAY, "indices": {"k": 6}, "initial": {"X[a, k]": 1}}
    job |= {"data": {"csv": "t\n0\n1\n", "time": "t"}, "parameters": {"r": {"start": 1}}}
    path.write_text(json.dumps(job))
    local.check(path)
    printed = capsys.readouterr().out
    assert "X[young,1] … X[old,6] (12)" in printed
    assert 'The index a has 2 label(s): "young", "old".' in printed


def test_a_jobs_text_keeps_its_constants_readable():
    constants = {"W[p]": {"csv": "p,W\nnorth,1\nsouth,2\n"}, "V[p]": [0.5, 2.0]}
    page = report_article(patches(), parse_job(patches_job(constants=constants)), {})
    assert "[0.5, 2.0]" in page
    assert "north,1" in page
    description = patches_job(constants=constants | {"L[i]": [i / 7 for i in range(100)]})
    assert tomllib.loads(as_file(description)[1]) == description
    exec((text := as_python(description)).split("\n\nresult")[0], names := {})
    assert names["job"] == description
    assert text.count("\n") < 80


@pytest.mark.parametrize(
    ("labels", "is_wide"),
    [
        (["child", "adult", "senior"], False),
        (["child", "adult", "senior"], True),
        (["0-17", "18+"], False),
    ],
)
def test_init_finds_the_labels(tmp_path, labels, is_wide):
    rows = [(day, age, 3 * day + len(age)) for day in range(6) for age in labels]
    frame = pd.DataFrame(rows, columns=["day", "group", "cases"])
    if is_wide:
        frame = (
            frame.pivot(index="day", columns="group", values="cases")
            .add_prefix("cases_")
            .reset_index()
        )
    frame.to_csv(tmp_path / "ages.csv", index=False)
    text, refusal = job_template("seir-age", tmp_path / "ages.csv", tmp_path)
    job = tomllib.loads(text)
    assert refusal is None
    assert (job["data"].get("pivot"), job["data"].get("series")) == (
        None if is_wide else "group",
        None,
    )
    assert job["observe"] == {"cases[a]": {"of": "I[a]", "error": "negbin", "size": "size"}}
    assert job["indices"]["a"] == labels
    assert "these are made up" in text
    assert ("constants.N[a]" in parse_job(job).placeholders_left) == ("18+" in labels)


def step_of(result, code):
    return next(warning.next_step for warning in result.warnings if warning.code == code)


def test_a_restart_keeps_each_labels_settings():
    parameters = {"mu[p]": {"start": 50, "lower": -9}, "mu[ south ]": {"start": 60}}
    method = {"name": "plain", "paths": 8, "substeps": 1, "max_evaluations": 10}
    job = patches_job(kind="fit", parameters=parameters, method=method, states=False)
    changes = step_of(psml_core.run(job), "not_converged").changes
    assert list(changes["parameters"]) == ["mu[north]", "mu[ south ]"]
    assert psml_core.run(patched(job, changes) | {"kind": "loglik"}).loglik is not None


def test_counts_are_rounded_for_all_labels():
    model = PATCHES | {"diffusion": {"X[p]": 1}}
    counts = [[1, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2], [3, 3, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4]]
    frame = pd.DataFrame({"t": range(12), "y_north": counts[0], "y_south": counts[1]})
    data = {"csv": frame.to_csv(index=False), "time": "t"}
    job = patches_job(
        kind="loglik", model=model, data=data, initial={}, observe={"y[p]": {"of": "X[p]"}}
    )
    changes = step_of(psml_core.run(job), "exact_counts").changes
    assert changes == {"observe": {"y[p]": {"error": "rounded"}}}


COUNTS = {"states": ["X[p]"], "indices": {"p": ["north", "south"]}, "parameters": ["mu[p]"]}
DEATHS = COUNTS | {"reactions": [{"rate": "mu[p]*X[p]/10", "change": {"X[p]": -1}}]}
RANDOM = {"parameters": {"mu[p]": {"start": 1, "random": "normal"}}}
VARIANTS = {
    "random ODE": {"model": COUNTS | {"drift": PATCHES["drift"]}, **RANDOM},
    "random and noisy": RANDOM,
    "by": {"parameters": {"mu[p]": {"start": 1, "by": "herd"}}},
    "map": {"model": COUNTS | {"dynamics": "map", "next": {"X[p]": "normal(mu[p], 1)"}}},
    "delay": {"model": PATCHES | {"step": 1, "drift": {"X[p]": "mu[p] - delay(X[p], 1)/2"}}},
    "jumps": {"model": DEATHS, "dynamics": "jump", "initial": {"X[p]": 5}},
    "accumulated": {
        "kind": "forecast",
        "observe": {"y[p]": {"of": "X[p]", "error": "normal", "sd": 2, "increment": "accumulate"}},
        "parameters": {"mu[p]": {"fixed": 1}},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_engine_gives_totals(variant):
    rows = [(h, t, 1 + t % 2, 3 if t != 2 else None) for h in "AB" for t in range(1, 5)]
    frame = pd.DataFrame(rows, columns=["herd", "t", "y_north", "y_south"])
    data = {"csv": frame.to_csv(index=False), "time": "t", "start": 0, "series": "herd"}
    job = patches_job(kind="loglik", states=True, data=data) | VARIANTS[variant]
    result = psml_core.run(job)
    for table in filter(None, (result.states, result.fitted, result.forecast)):
        for field, totals in table.totals.items():
            [total], parts = totals.values(), getattr(table, field).values()
            means = np.array([band.mean for band in parts], dtype=float).sum(axis=0)
            assert np.array(total.mean, dtype=float) == pytest.approx(means, nan_ok=True)
    assert result.states.totals
    assert result.fitted.totals
    assert titles(charts_of(result, None)["fitted"])[2:4] == ["A: total", "B: north"]
    assert all("p" in result.table(name, tidy=True) for name in table_names(result))
    assert "runs over north, south" in report_article(result, result._job, {})
