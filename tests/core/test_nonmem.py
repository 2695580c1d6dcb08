"""NONMEM data sets, against closed forms and a slow simulator that takes one record at a time."""

import io
import math
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import binom, multivariate_normal, norm

import psml_core
from psml_cli.template import job_template
from psml_core.job.spec import parse_job
from psml_core.plan.plan import Plan
from psml_core.problem.doses import with_doses
from tests.core.support import at, codes, positive, refusal

K, SD = 0.2, 0.5
DECAY = {"states": ["A"], "parameters": ["k"], "drift": {"A": "-k*A"}}
ORAL = {
    "states": ["depot", "central", "tissue"],
    "parameters": ["k"],
    "drift": {
        "depot": "-0.9*depot",
        "central": "0.9*depot - (k + 0.3)*central + 0.4*tissue + 0.5",
        "tissue": "0.3*central - 0.4*tissue",
    },
}
RATES, INFLOW = np.array([[-0.9, 0, 0], [0.9, -K - 0.3, 0.4], [0, 0.3, -0.4]]), [0, 0.5, 0]


def job_for(rows, model=DECAY, data=None, nonmem=None, **more):
    """`rows` are a table's lines, with spaces between them."""
    seen = model["states"][len(model["states"]) > 1]
    nonmem = {"compartments": model["states"][:2]} | (nonmem or {})
    return {
        "kind": "loglik",
        "model": model,
        "data": {"csv": "\n".join(rows.split()), "nonmem": nonmem} | (data or {}),
        "observe": {"DV": {"of": seen, "error": "normal", "sd": SD}},
        "parameters": at(k=K),
        "seed": 1,
    } | more


def run(rows, **job):
    return psml_core.run(job_for(rows, **job))


def plan(rows, **job):
    return Plan(parse_job(job_for(rows, **job)))


def warned(rows, **job):
    return {warning.code: warning for warning in plan(rows, **job).problem.warnings}


def amounts(rows, **job):
    return run(rows, kind="simulate", **job).simulations.states["A"]


def advanced(x, length, rates):
    system = np.zeros((4, 4))
    system[:3, :3], system[:3, 3] = RATES, np.add(INFLOW, rates)
    return (expm(system * length) @ [*x, 1])[:3]


class Patient:
    """Takes records in turn. A steady state is reached by giving the dose very often."""

    def __init__(self, x, time, share, lag):
        self.x, self.time, self.share, self.lag = np.array(x, dtype=float), time, share, lag
        self.due, self.running = [], []

    def wait(self, until):
        while self.time < until:
            for dose in [dose for dose in self.due if dose[0] <= self.time]:
                self.due.remove(dose)
                self.give(*dose[1:])
            self.running = [one for one in self.running if one[0] > self.time]
            stop = min([until, *(one[0] for one in self.due + self.running)])
            rates = [sum(r for _, c, r in self.running if c == i) for i in range(3)]
            self.x, self.time = advanced(self.x, stop - self.time, rates), stop

    def give(self, place, amount, rate):
        if rate:
            self.running.append((self.time + amount / rate, place, rate))
        else:
            self.x[place] += amount * (self.share if place == 0 else 1)

    def take(self, row, start):
        self.wait(row.TIME)
        dose, lag = (row.CMT - 1, row.AMT, row.RATE), self.lag * (row.CMT == 1)
        if row.EVID >= 3 or row.SS == 1:
            self.x, self.due, self.running = np.array(start, dtype=float), [], []
        if row.SS:
            count = int(400 / row.II)
            with_doses, without = (
                Patient([0, 0, 0], row.TIME - count * row.II, self.share, self.lag) for _ in "ab"
            )
            with_doses.due = [(row.TIME - n * row.II + lag, *dose) for n in range(1, count + 1)]
            with_doses.wait(row.TIME), without.wait(row.TIME)
            self.x = with_doses.x + (self.x - without.x if row.SS == 2 else 0)
            self.running += with_doses.running
        if row.EVID in (1, 4):
            self.due += [(row.TIME + n * row.II + lag, *dose) for n in range(not lag, row.ADDL + 1)]
            if not lag:
                self.give(*dose)


def random_records(rng, patients):
    records = []
    for patient in range(patients):
        for time in np.sort(rng.integers(0, 13, 16) * 4.0):
            evid = rng.choice([0, 1, 2, 3, 4], p=[0.55, 0.3, 0.05, 0.04, 0.06])
            dose = dict.fromkeys(["AMT", "RATE", "ADDL", "II", "SS"], 0) | {"CMT": 2}
            if evid in (1, 4):
                place = rng.integers(1, 3)
                dose = {
                    "AMT": rng.integers(1, 5) * 20,
                    "RATE": rng.choice([0, 2, 30]) * (place == 2),
                    "ADDL": rng.choice([0, 0, 3]),
                    "II": rng.choice([8, 12]),
                    "SS": rng.choice([0, 0, 0, 1, 2]),
                    "CMT": place,
                }
            records.append({"ID": patient, "TIME": time, "EVID": evid, "DV": 0.0} | dose)
    return pd.DataFrame(records)


@pytest.mark.parametrize(("share", "lag"), [(1, 0), (0.7, 5.5)])
def test_random_records_act_as_in_a_simulator_of_one_at_a_time(share, lag):
    rng, start, expected = np.random.default_rng(3), [0, 1, 2], 0.0
    frame = random_records(rng, 12)
    assert ({*frame.EVID}, {*frame.SS}) == ({0, 1, 2, 3, 4}, {0, 1, 2})
    for _, rows in frame.groupby("ID"):
        patient = Patient(start, rows.TIME.iloc[0], share, lag)
        for row in rows.itertuples():
            patient.take(row, start)
            if row.EVID == 0:
                frame.loc[row.Index, "DV"] = patient.x[1] + (error := rng.normal(0, SD))
                expected += norm.logpdf(error, 0, SD)
    nonmem = {"bioavailability": {"depot": "F"}, "lag": {"depot": "late"}} if lag else {}
    result = run(
        frame.to_csv(index=False),
        model=ORAL,
        nonmem=nonmem,
        initial={"central": 1, "tissue": 2},
        parameters=at(k=K, F=share, late=lag) if lag else at(k=K),
    )
    assert result.loglik == pytest.approx(expected, abs=1e-3)
    assert not codes(result) & {"set_twice", "covariate_conflict"}


def test_steady_states_are_the_geometric_series():
    peak = 100 / (1 - math.exp(-K * 12))
    end_of_infusion = 25 / K * (1 - math.exp(-K * 4)) / (1 - math.exp(-K * 12))
    found = amounts(
        "ID,TIME,AMT,RATE,SS,II,DV 1,0,100,0,1,12,. 1,0,.,.,.,.,1 1,5,.,.,.,.,1 "
        "2,0,100,25,1,12,. 2,4,.,.,.,.,1 3,0,0,7,1,0,. 3,0,.,.,.,.,1 3,2,.,.,.,.,1"
    )
    expected = [peak, peak * math.exp(-5 * K), end_of_infusion, 7 / K, 7 / K * math.exp(-2 * K)]
    assert [found[i] for i in (1, 2, 4, 6, 7)] == pytest.approx(expected, rel=1e-7)


def test_a_steady_state_leaves_a_running_total_alone_and_empties_an_idle_depot():
    drift = {"depot": "-depot", "A": "depot - k*A", "area": "A"}
    table = run(
        "ID,TIME,AMT,CMT,SS,II,DV 1,0,100,2,1,12,. 1,12,.,.,.,.,1",
        kind="simulate",
        model=DECAY | {"states": list(drift), "drift": drift},
        initial={"depot": 50, "area": 1},
    ).simulations
    assert table.states["area"][1] == pytest.approx(1 + 100 / K)


def test_rows_at_one_time_act_in_order_and_keep_their_time():
    rows = "id,time,amt,dv 1,0,.,1 1,0,10,. 1,0,.,1 1,0,5,. 1,0,.,1 1,3,.,1"
    table = run(rows, kind="simulate").simulations
    assert table.time == [0, 0, 0, 0, 0, 3]
    assert table.states["A"] == pytest.approx([0, 0, 10, 10, 15, 15 * math.exp(-3 * K)])


def test_a_reset_may_turn_the_clock_back():
    rows = "ID,TIME,EVID,AMT,DV 1,0,1,10,. 1,4,0,.,5 1,0,4,20,. 1,1,0,.,16"
    result = run(rows)
    means = 10 * math.exp(-4 * K), 20 * math.exp(-K)
    assert result.loglik == pytest.approx(norm.logpdf([5, 16], means, SD).sum())
    assert "time_restarts" in codes(result)
    assert "so t has no single meaning" in refusal(
        plan, rows, model=DECAY | {"drift": {"A": "-k*t"}}
    )


def test_cens_and_dvid_and_a_column_made_from_dv():
    rows = (
        "ID,TIME,AMT,MDV,DVID,CENS,DV 1,0,10,1,.,.,0 1,1,.,0,1,0,8 1,1,.,0,2,0,17 "
        "1,2,.,1,1,0,BLQ 1,3,.,0,2,-1,11 1,9,.,0,1,1,2"
    )
    observe = {f"DV[{n}]": {"of": f"{n}*A", "error": "normal", "sd": SD} for n in (1, 2)}
    a = 10 * np.exp(-K * np.arange(10))
    expected = norm.logpdf([8, 17], [a[1], 2 * a[1]], SD).sum()
    expected += norm.logsf(11, 2 * a[3], SD) + norm.logcdf(2, a[9], SD)
    for data in ({}, {"pivot": "DVID"}):
        assert run(rows, observe=observe, data=data).loglik == pytest.approx(expected)
    assert 'its own name: "DV[1]", "DV[2]"' in refusal(plan, rows)
    logged = run(
        "ID,TIME,AMT,DV 1,0,10,0 1,1,0,8",
        data={"columns": {"y": "log(DV)"}},
        observe={"y": {"of": "log(A)", "error": "normal", "sd": SD}},
    )
    assert logged.loglik == pytest.approx(norm.logpdf(math.log(8), math.log(a[1]), SD))


@pytest.mark.parametrize("method", [{}, {"name": "guided", "paths": 4000, "substeps": 64}])
def test_a_diffusion_has_its_gaussian_likelihood(method):
    rows = "ID,TIME,AMT,RATE,DV 1,0,10,0,. 1,0,.,.,10.3 1,2,.,.,6 1,2,6,4,. 1,2,3,0,."
    rows += " 1,2,.,.,9.4 1,5,.,.,9"
    times, sigma = np.array([0, 2, 2, 5]), 0.4
    means = 10 * np.exp(-K * times) + [0, 0, 3, 3 * math.exp(-3 * K)]
    means[3] += 4 / K * (1 - math.exp(-1.5 * K)) * math.exp(-1.5 * K)
    apart, together = abs(times[:, None] - times), times[:, None] + times
    covariance = sigma**2 / (2 * K) * (np.exp(-K * apart) - np.exp(-K * together))
    expected = multivariate_normal.logpdf([10.3, 6, 9.4, 9], means, covariance + SD**2 * np.eye(4))
    result = run(rows, model=DECAY | {"diffusion": {"A": sigma}}, method=method)
    assert result.loglik == pytest.approx(expected, abs=0.05 if method else 1e-5)


def test_a_models_own_step_infuses_the_whole_amount():
    kept = DECAY | {"drift": {"A": "0*k"}, "step": 1}
    assert amounts("TIME,AMT,RATE,DV 0,10,4,. 5,.,.,1", model=kept) == pytest.approx([0, 10])


def test_doses_are_written_into_a_job_only_once():
    made = plan("TIME,AMT,RATE,DV 0,10,4,. 1,5,0,. 5,.,.,1")
    once = with_doses(made.job, panel := made.problem.timeline.panel)
    assert len(once.events) == 1
    assert with_doses(once, panel) == once


def test_jumps_count_their_doses():
    deaths = {"states": ["A"], "parameters": ["k"], "dynamics": "jump"}
    deaths["reactions"] = [{"rate": "k*A", "change": {"A": -1}}]
    rows = "ID,TIME,AMT,DV 1,0,6,. 1,2,3,. 1,2,.,7.2"
    alive = np.arange(7)
    expected = binom.pmf(alive, 6, math.exp(-2 * K)) @ norm.pdf(7.2, alive + 3, SD)
    assert run(rows, model=deaths).loglik == pytest.approx(math.log(expected), abs=1e-4)


def population():
    rng, lines = np.random.default_rng(0), ["ID,ARM,TIME,AMT,SS,II,ADDL,DV"]
    for patient in range(6):
        k = K * (1 + patient % 2)
        lines += [f"{patient},{'ab'[patient % 2]},0,20,1,8,9,."]
        for time in (0, 2, 5, 8):
            value = 20 * math.exp(-k * time) / (1 - math.exp(-8 * k)) + rng.normal(0, SD)
            lines += [f"{patient},{'ab'[patient % 2]},{time},.,.,.,.,{value}"]
    return " ".join(lines)


def test_each_individual_has_its_own_steady_state():
    frame = pd.read_csv(io.StringIO("\n".join(population().split())), na_values=".").dropna(
        subset="DV"
    )
    nodes, weights = np.linspace(-7, 7, 20001, retstep=True)
    k, expected = 0.3 * np.exp(0.3 * nodes)[:, None], 0.0
    for _, rows in frame.groupby("ID"):
        means = 20 * np.exp(-k * rows.TIME.to_numpy()) / (1 - np.exp(-8 * k))
        density = np.exp(norm.logpdf(rows.DV, means, SD).sum(axis=1))
        expected += math.log(weights * density @ norm.pdf(nodes))
    parameters = {"k": {"start": 0.3, "random": "lognormal"}, "k_sd": {"start": 0.3}}
    assert run(population(), parameters=parameters).loglik == pytest.approx(expected, abs=0.02)


def test_a_forecast_goes_on_with_the_additional_doses():
    parameters = {"k": {"start": 0.3, "lower": 0, "by": "ARM"}}
    result = run(
        population(), kind="forecast", parameters=parameters, forecast={"horizon": 12, "step": 3}
    )
    k, table = result.estimates["k[a]"], result.forecast
    assert (k, result.estimates["k[b]"]) == pytest.approx((K, 2 * K), rel=0.1)
    assert table.time[:4] == pytest.approx([11, 14, 17, 20])
    expected = 20 * np.exp(-k * np.array([3, 6, 1, 4])) / (1 - math.exp(-8 * k))
    assert table.states["A"].mean[:4] == pytest.approx(expected, rel=0.02)


def test_a_bootstrap_and_a_study_draw_only_the_samples():
    rows = "ID,TIME,AMT,MDV,DV 1,0,20,1,0 1,0,.,0,20.2 1,2,.,0,13 1,3,.,1,0 1,5,.,0,7.7"
    result = run(
        rows, kind="bootstrap", parameters=positive(k=K), bootstrap={"replicates": 200}, states=True
    )
    times, k = np.array([2, 5]), result.estimates["k"]
    error = SD / np.linalg.norm(20 * times * np.exp(-k * times))
    low, high = result.intervals["k"]
    assert (high - low) / 3.92 == pytest.approx(error, rel=0.2)
    assert "<html" in result.report()
    design = plan("ID,TIME,AMT,MDV,DV 1,0,20,1,. 1,2,.,0,. 1,3,.,1,. 1,5,.,0,.", kind="study")
    assert design.problem.scored[:, 0].tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    ("items", "cells", "words"),
    [
        ("RATE", "-1", "row 2: RATE is -1"),
        ("RATE", "-2", "row 2: RATE is -2"),
        ("EVID", "5", "EVID is 5"),
        ("EVID", "0", "only a row with EVID 1 or 4"),
        ("MDV", "100", "MDV is 100"),
        ("CMT", "2", 'CMT is 2, but compartments has only "A"'),
        ("CMT", "-1", "turning a compartment off"),
        ("ADDL", "2", "II is empty, but ADDL"),
        ("ADDL,II", "-3,1", "ADDL is -3"),
        ("ADDL,II", "1e7,1", "the limit is 2,000,000"),
        ("SS", "1", "II is empty, but SS"),
        ("SS,II", "4,1", "SS is 4"),
        ("DUR", "2", "only RATE makes an infusion"),
        ("DATE", "1/2", "a date beside TIME"),
        ("CONT", "1", "CONT is 1"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(items, cells, words):
    rows = f"ID,TIME,AMT,DV,{items} 1,0,10,.,{cells} 1,1,.,8{',.' * len(items.split(','))}"
    message = refusal(plan, rows)
    assert message.startswith("data.nonmem: ")
    assert words in message


def test_a_job_that_does_not_fit_the_rows_is_refused():
    steady = "ID,TIME,AMT,SS,II,RATE,DV 1,0,10,1,8,5,. 1,1,.,.,.,.,8"
    saturating = DECAY | {"drift": {"A": "-k*A/(1 + A)"}}
    assert 'the drift of "A" is not linear' in refusal(plan, steady, model=saturating)
    assert "data.nonmem.lag.A: only a bolus" in refusal(plan, steady, nonmem={"lag": {"A": 1}})
    bolus = steady.replace("8,5", "8,0")
    assert "shorter than II" in refusal(plan, bolus, nonmem={"lag": {"A": 8}})
    assert "data.nonmem.compartments: " in refusal(plan, steady, nonmem={"compartments": ["B"]})
    assert "LIMIT is 0" in refusal(plan, "ID,TIME,AMT,CENS,LIMIT,DV 1,0,10,0,.,. 1,1,.,1,0,8")
    assert "row 3: CENS is 1" in refusal(plan, "ID,TIME,AMT,CENS,DV 1,0,10,0,. 1,1,.,1,. 1,2,.,0,3")
    delayed = DECAY | {"drift": {"A": "-k*delay(A, 1)"}}
    assert "row 2 is a reset" in refusal(plan, "TIME,EVID,AMT,DV 0,4,9,. 1,0,.,8", model=delayed)
    marked = "C,ID,TIME,AMT,DV .,1,0,10,. C,1,1,.,80 .,1,2,.,7"
    assert "row 3: C is C" in refusal(plan, marked)
    assert plan(marked, data={"where": 'C != "C"'}).problem.scored.sum() == 1


def test_likely_mistakes_are_warned_of():
    rows = "ID,TIME,EVID,AMT,DV 1,0,1,10,0 1,1,0,0,8"
    plain, event = {"nonmem": None, "time": "TIME"}, [{"when": "AMT", "change": {"A": "AMT"}}]
    found = warned(rows, data=plain, events=event, initial={"A": 0})["mdv_scored"]
    assert found.severity == "serious"
    assert "row 2, which MDV" in found.message
    assert not warned(rows.replace("10,0", "10,."), data=plain, events=event, initial={"A": 0})
    assert not warned(rows)
    assert "dosed_twice" in warned(rows, events=event)
    assert "no_doses" in warned(rows, data={"where": "EVID == 0"})
    assert "id_reused" in warned(rows + " 2,0,1,10,0 1,0,1,10,0")
    repeated = "ID,TIME,AMT,ADDL,II,DV 1,0,9,3,0.1,. 1,0.3,.,.,.,8"
    assert "row 3" in warned(repeated)["sample_at_dose"].message
    assert not warned(repeated.replace("0.3", "0.29"))
    noisy = DECAY | {"diffusion": {"A": 1}}
    assert "steady_state_mean" in warned(
        "ID,TIME,AMT,SS,II,DV 1,0,9,1,8,. 1,1,.,.,.,8", model=noisy
    )


def test_init_recognises_the_format_and_a_builtin_is_not_dosed_twice(tmp_path):
    path = tmp_path / "d.csv"
    path.write_text("ID,TIME,AMT,DOSE,DV\n1,0,50,50,0\n1,1,0,50,2.9\n1,3,0,50,3.6\n1,9,0,50,2\n")
    text, fault = job_template("pk1", path, tmp_path)
    job = tomllib.loads(text)
    assert (fault, job["data"]["nonmem"]) == (None, {"compartments": ["depot", "central"]})
    assert job["observe"]["DV"]["of"] == "concentration"
    del job["events"]
    job |= {"kind": "simulate", "data": job["data"] | {"path": str(path)}}
    depot = psml_core.run(job).simulations.states["depot"]
    assert depot[1:] == pytest.approx(50 * np.exp([-1, -3, -9]))


def test_a_forecast_has_its_values_though_the_last_row_is_a_dose():
    job = {
        "kind": "forecast",
        "model": {"states": ["A"], "drift": {"A": "-A/2"}},
        "data": {
            "csv": "ID,TIME,AMT,DV\n1,0,8,.\n1,1,.,5\n1,2,4,.\n",
            "nonmem": {"compartments": ["A"]},
        },
        "observe": {"DV": {"of": "A", "error": "normal", "sd": 0.01}},
        "initial": {"A": 0},
        "forecast": {"horizon": 3, "step": 2},
        "seed": 1,
    }
    found = psml_core.run(job).forecast.observations["DV"].mean[-1]
    assert found == pytest.approx(8 * np.exp(-2) + 4 * np.exp(-1), abs=0.01)


def test_zeros_before_any_dose_leave_an_additive_error_without_a_maximum():
    rows = ["0,.,.", "1,.,0", "2,100,.", "3,.,9.3", "5,.,7.1", "8,.,5.9", "12,.,3.4"]
    job = {
        "model": {"states": ["A"], "parameters": ["k"], "drift": {"A": "-k*A"}},
        "data": {"csv": "ID,TIME,AMT,DV\n" + "".join(f"1,{row}\n" for row in rows)},
        "observe": {"DV": {"of": "A/10", "error": "normal", "sd": "a + 0.05*expected"}},
        "initial": {"A": 0},
        "parameters": {"k": {"start": 0.1, "lower": 0}, "a": {"start": 0.3, "lower": 0}},
    }
    job["data"] |= {"nonmem": {"compartments": ["A"]}}
    result = psml_core.run(job | {"seed": 1})
    assert "unbounded_likelihood" in {warning.code for warning in result.warnings}
