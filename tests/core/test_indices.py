"""Indices and constants: what the manual says of them, against answers found another way."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import psml_core
from psml_core import limits
from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import evaluate, lift, rewrite
from psml_core.expressions.draws import at_means, draws_in, loadings_of
from psml_core.indices import formulas
from psml_core.indices.expansion import with_labelled_settings, written_out
from psml_core.job.arguments import load_job
from psml_core.model.build import build_model
from psml_core.model.builtins import Template
from psml_core.plan.plan import read_panel
from psml_core.problem.assemble import assemble
from psml_core.problem.templates import check_template
from tests.core.indexed import CONSTANTS, INDICES, LABELS, SIZE, STEP, Drawer, Point
from tests.core.support import at, codes, refusal

AGES = ["child", "adult", "senior"]
CONTACTS = np.array([[6, 4, 1], [1.6, 6, 1.2], [0.67, 2, 3]])
MODEL = {
    "indices": {"a": AGES, "b": "a", "k": 2, "old": AGES[1:]},
    "constants": {"N[a]": [20, 50, 30], "C[a, b]": CONTACTS},
    "states": ["X[a]"],
    "parameters": ["r"],
    "drift": {"X[a]": "-r*X[a]"},
}
X, R = np.array([2.0, 3.0, 5.0]), 0.3
POINT = {f"X[{age}]": x for age, x in zip(AGES, X, strict=True)} | {"r": R, "t": 1.5}
CHAIN = {"indices": {"k": 3}, "states": ["E[k]"], "parameters": ["r"]}


def job_of(model=None, whole=None, **more):
    """`model` changes the usual one, and `whole` replaces it."""
    model = whole or {key: x for key, x in (MODEL | (model or {})).items() if x is not None}
    job = {"kind": "simulate", "seed": 1, "model": model, "parameters": at(r=R)}
    job |= {"data": {"csv": "t\n1\n2\n", "time": "t", "start": 0}}
    return job | {"initial": dict.fromkeys(model["states"], 1)} | more


def expanded(model=None, whole=None, **more):
    return written_out(load_job(job_of(model, whole, **more))[0])


def problem_of(model=None, whole=None, **more):
    job = load_job(job_of(model, whole, **more))[0]
    return assemble(job, read_panel(job.data, None, None))


def values(roots, point=POINT):
    return np.array(evaluate(roots, point), dtype=float)


def drift(formula, **model):
    return values(problem_of({"drift": {"X[a]": formula}} | model).model.drift)


def covariance(model, point=POINT):
    found = np.zeros((len(model.states),) * 2)
    for variance, loadings in model.noises:
        column = values([loadings.get(state, lift(0)) for state in model.states], point)
        found += values([variance], point) * np.outer(column, column)
    return found


def last_states(result):
    return {name: column[-1] for name, column in result.simulations.states.items()}


# Random expressions.

_NAMED = {f"{name}[{'a, b' if x.ndim > 1 else 'a'}]": x for name, x in CONSTANTS.items()}
_WIDE = {"indices": INDICES, "constants": _NAMED, "states": ["X[a]"], "parameters": ["g", "p[a]"]}
_WIDE |= {"covariates": ["u[a]"], "drift": {"X[a]": "u[a]"}}
_COLUMNS = ",".join(f"u_{label}" for label in LABELS)
_OF_WIDE = {
    "parameters": at(g=1) | {"p[a]": {"start": 1}},
    "data": {"csv": f"t,{_COLUMNS}\n0{',1' * SIZE}\n2{',1' * SIZE}\n", "time": "t"},
}
_SHOCKS = {"define": {"shock[a]": "normal(1, 1)"}}


def _of_model(**parts):
    return build_model(expanded(whole={k: x for k, x in (_WIDE | parts).items() if x}).model)


def _of_job(**parts):
    return problem_of(whole=_WIDE, **_OF_WIDE | parts)


def _in_drift(text):
    return _of_model(drift={"X[a]": text}).drift


def _in_rate(text):
    # The last term keeps every reaction in the list.
    reactions = _of_model(reactions=[{"rate": f"{text} + g", "change": {"X[a]": 1}}]).reactions
    return [reaction.rate - _in_drift("g")[0] for reaction in reactions]


def _in_noise(text):
    noises = _of_model(diffusion={"X[a]": {"weather": text}}).noises
    return [noises[0].loadings.get(f"X[{label}]", lift(0)) for label in LABELS]


def _in_next(text):
    return _of_model(drift=None, dynamics="map", next={"X[a]": text}, **_SHOCKS).next


def _in_event(text):
    [change] = _of_job(events=[{"at": [1], "set": {"X[a]": text}}], **_SHOCKS).model.changes
    return list(change.replaced.values())


def _in_observe(text):
    problem = _of_job(observe={"y[a]": {"of": f"{text} + X[x]", "error": "normal", "sd": 1}})
    return [column.mean - _in_drift("X[x]")[0] for column in problem.observations]


_FIELDS = {
    "drift": (_in_drift, "Xpu", ["t", "delay"]),
    "rate": (_in_rate, "Xpu", ["t", "delay"]),
    "noise": (_in_noise, "Xpu", ["t"]),
    "next": (_in_next, "Xpu", ["t", "delay", "draw"]),
    "event": (_in_event, "Xp", ["t", "draw"]),
    "observe": (_in_observe, "Xpu", ["t"]),
    "initial": (lambda text: _of_job(initial={"X[a]": text}).initial.formulas, "pu", []),
    "derived": (lambda text: list(_of_job(derived={"R[a]": text}).derived.values()), "p", []),
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("field", _FIELDS)
def test_a_random_expression_has_the_value_and_slopes_of_a_direct_sum(field, seed):
    rng = np.random.default_rng([seed, *field.encode()])
    read, vectors, extras = _FIELDS[field]
    text, direct = Drawer(rng, vectors, extras).whole()
    given = {name: rng.uniform(0.5, 1.5, SIZE) for name in "Xpu"} | {"g": 0.7, "t": 1.3}
    point = {f"{n}[{label}]": given[n][i] for n in "Xpu" for i, label in enumerate(LABELS)} | given
    drawn = rewrite(
        read(text), lambda node, args: args[0] * args[1] if node.op == "delay" else None
    )
    roots = at_means(drawn)
    assert values(roots, point) == pytest.approx([direct(Point(given), a) for a in range(SIZE)]), (
        text
    )

    name, direction = vectors[0], rng.normal(size=SIZE)
    moved = given | {name: given[name] + STEP * direction}
    slopes = jacobian(roots, [f"{name}[{label}]" for label in LABELS])
    found = values([x for row in slopes for x in row], point).reshape(SIZE, SIZE) @ direction
    expected = [(direct(Point(moved), a) / STEP).real for a in range(SIZE)]
    assert found == pytest.approx(expected, abs=1e-9), text

    if "draw" in extras:
        direct(seen := Point(given), 1)
        variance = sum((direct(Point(given, key), 1) / STEP).real ** 2 for key in seen.draws)
        assert (values(loadings_of(drawn[1:2])[0], point) ** 2).sum() == pytest.approx(variance)


def test_a_dense_matrix_shares_one_vector_and_a_sparse_one_does_not():
    dense, sparse = (
        expanded(whole=_WIDE | {"drift": {"X[a]": f"sum(b, {name}[a, b]*X[b]/N[b])"}}).model
        for name in "DW"
    )
    assert (len(dense.define), len(sparse.define)) == (1, 0)


def test_a_shared_vector_leaves_out_a_group_that_nobody_meets():
    matrix, sizes = CONSTANTS["D"] * (np.arange(SIZE) > 0), np.arange(SIZE)
    model = _of_model(
        constants={"D[a, b]": matrix, "N[a]": sizes}, drift={"X[a]": "sum(b, D[a, b]*X[b]/N[b])"}
    )
    found = values(model.drift, {f"X[{label}]": 1.0 for label in LABELS})
    assert found == pytest.approx(matrix[:, 1:] @ (1 / sizes[1:]))


def test_a_sum_of_constants_is_a_number_however_dense():
    rate = {"rate": "g", "change": {"X[a]": 1}, "where": "sum(b, D[a, b]*N[b]) > 7"}
    kept = [next(iter(x.change)) for x in _of_model(reactions=[rate]).reactions]
    expected = [f"X[{x}]" for x in np.compress(CONSTANTS["D"] @ CONSTANTS["N"] > 7, LABELS)]
    assert kept == expected
    assert 0 < len(kept) < SIZE


def test_a_dense_sum_runs_in_a_kernel():
    matrix, start = CONSTANTS["D"][:8, :8] / 8, CONSTANTS["N"][:8]
    model = {"indices": {"a": 8, "b": "a"}, "constants": {"D[a, b]": matrix, "N[a]": start}}
    model |= {"states": ["X[a]"], "parameters": ["r"], "dynamics": "map"}
    model |= {"next": {"X[a]": "r*sum(b, D[a, b]*(X[b] + t))"}}
    result = psml_core.run(job_of(whole=model, initial={"X[a]": "N[a]"}))
    expected = R * matrix @ (R * matrix @ start + 1)
    assert list(last_states(result).values()) == pytest.approx(expected)


# Indices and subscripts.


def test_an_indexed_ode_has_the_likelihood_of_its_matrix_exponential():
    rates = R * CONTACTS / [20, 50, 30] - np.eye(3)
    means, counts = [linalg.expm(rates * t) @ [20, 50, 7] for t in (1, 2)], [[9, 20, 3], [3, 8, 2]]
    rows = [(t + 1, age, counts[t][i]) for i, age in enumerate(AGES) for t in (0, 1)]
    result = psml_core.loglik(
        MODEL | {"drift": {"X[a]": "r*sum(b, C[a, b]*X[b]/N[b]) - X[a]"}},
        pd.DataFrame(rows[::-1], columns=["t", "age", "y"]),
        time="t",
        start=0,
        pivot="age",
        observe={"y[a]": {"of": "X[a]", "error": "poisson"}},
        initial={"X[senior]": 7, "X[a]": "N[a]"},
        parameters=at(r=R),
    )
    assert result.loglik == pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-4)
    assert not codes(result)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("X[a]", X),
        ("X[ adult ]", [3] * 3),
        ("a*r", [R, 2 * R, 3 * R]),
        ("sum(old, X[old])", [8] * 3),
        ("sum(old, old*N[old])", [110] * 3),
        ("X[a]/sum(a, X[a])", X / 10),
        ("sum(b, C[a, b]*X[b])", CONTACTS @ X),
        ("sum(b, C[b, a]*X[b])", X @ CONTACTS),
        ("sum(a, sum(b, C[a, b]))", [CONTACTS.sum()] * 3),
        ("C[a, a]*C[child, senior]", [6, 6, 3]),
        ("X[mod(a, 3) + 1]", [3, 5, 2]),
        ("ifelse(a > 1, X[a - 1], 0)", [0, 2, 3]),
        ("ifelse(N[a] == 30, 0, X[a + 1])", [3, 5, 0]),
        ("a < 3 & X[a + 1] > 4", [0, 1, 0]),
        ("sum(b, ifelse(a == b, 0, X[b]/(a - b)))", [-5.5, -3, 4]),
        ("sum(b, (a != b)*X[b]/abs(a - b))", [5.5, 7, 4]),
    ],
)
def test_a_subscript_or_a_sum_means_what_the_manual_says(formula, expected):
    assert drift(formula) == pytest.approx(expected)


def test_names_have_no_space_and_a_number_is_a_label():
    model = {"indices": {"a": AGES[:2], "k": [2, 1, 0.5]}, "states": ["E[a, k]"]}
    model = problem_of(
        whole=model | {"parameters": ["r"], "drift": {"E[a, k]": "E[a, 1] + k"}}
    ).model
    assert model.states == [f"E[{age},{k}]" for age in AGES[:2] for k in (2, 1, 0.5)]
    assert list(values(model.drift, {"E[child,1]": 10, "E[adult,1]": 20})) == [
        11,
        12,
        13,
        21,
        22,
        23,
    ]


@pytest.mark.parametrize(
    "drifts",
    [
        {"E[k]": "ifelse(k > 1, r*E[k - 1], 0) - r*E[k]"},
        {"E[k]": "r*E[k - 1] - r*E[k]", "E[1]": "-r*E[1]"},
        {"E[1]": "-r*E[1]", "E[k]": "r*E[k - 1] - r*E[k]"},
        {"E[k]": "F[k - 1] - F[k]"},
    ],
)
def test_an_end_is_guarded_by_an_ifelse_or_an_entry_of_its_own(drifts):
    defined = {"F[k]": "r*E[k]", "F[0]": 0} if "F" in drifts["E[k]"] else {}
    model = problem_of(whole=CHAIN | {"drift": drifts, "define": defined}).model
    assert values(model.drift, {"E[1]": 2, "E[2]": 3, "E[3]": 7, "r": 1}) == pytest.approx(
        [-2, -1, -4]
    )


def test_an_entry_for_some_labels_overrules_one_for_all():
    found = drift(None, drift={"X[old]": 2, "X[a]": 1, "X[senior]": 3})
    assert list(found) == [1, 2, 3]


def test_a_jobs_indices_and_constants_override_the_models():
    job = {"indices": {"a": ["p", "q"]}, "constants": {"N[b]": [1, 2], "C[a, b]": 3, "N[q]": 4}}
    model = problem_of({"drift": {"X[a]": "sum(b, C[a, b]*N[b]) + N[a]"}}, **job).model
    assert (model.states, list(values(model.drift))) == (["X[p]", "X[q]"], [16, 19])


def test_every_list_and_key_that_the_manual_names_takes_an_index():
    job = job_of(
        {"parameters": ["r[k]"], "covariates": ["u[k]"], "nonnegative": ["X[old]"]},
        parameters={"r[k]": {"start": 1}},
        correlated=[["r[k]"]],
        history={"X[a]": "N[a]"},
        define={"d[k]": "k"},
        derived={"q[k]": "r[k]"},
        profile={"parameters": ["q[k]"]},
        study={"truth": {"r[k]": 2, "r[1]": 3}},
        forecast={"covariates": {"u[k]": 4}},
        data={"nonmem": {"compartments": ["X[old]"], "lag": {"X[old]": "N[old]"}}},
    )
    job["model"]["drift"] = {"X[a]": 0}
    job = written_out(with_labelled_settings(load_job(job)[0]))
    olds = ["X[adult]", "X[senior]"]
    assert job.model.nonnegative == job.data.nonmem.compartments == olds
    assert job.data.nonmem.lag == {"X[adult]": 50, "X[senior]": 30}
    assert job.model.parameters == job.correlated[0] == list(job.parameters) == ["r[1]", "r[2]"]
    assert job.profile.parameters == list(job.derived) == ["q[1]", "q[2]"]
    assert job.model.covariates == list(job.forecast.covariates) == ["u[1]", "u[2]"]
    assert (job.study.truth, job.define) == ({"r[1]": 3, "r[2]": 2}, {"d[1]": 1, "d[2]": 2})
    assert list(job.history.values()) == [20, 50, 30]


def test_each_label_has_its_own_delay_and_history():
    model = {"indices": {"k": 2}, "constants": {"lag[k]": [1, 2]}, "states": ["X[k]"]}
    model |= {"parameters": ["r"], "dynamics": "map", "next": {"X[k]": "r*delay(X[k], lag[k])"}}
    result = psml_core.run(job_of(whole=model, history={"X[k]": "10*k + t"}))
    assert last_states(result) == pytest.approx({"X[1]": R * 1, "X[2]": R * 19})


def test_two_labels_formulas_are_never_taken_for_one():
    first, second, _ = expanded().model.drift.values()
    assert len({first, second}) == 2
    assert first != second
    assert pickle.loads(pickle.dumps(second)) == second


def test_a_parameter_may_still_be_called_sum():
    model = {"parameters": ["sum"], "drift": {"X[a]": "sum*sum(b, X[b])"}}
    found = problem_of(model, parameters=at(sum=1)).model.drift
    assert list(values(found, POINT | {"sum": 2})) == [20] * 3


# Reactions and events.

MOVE = {"rate": "r*C[a, b]*X[a]", "change": {"X[a]": -1, "X[b]": 1}, "where": "a != b"}


@pytest.mark.parametrize("where", ["a != b", "sum(k, a - b) != 0", None])
def test_a_reaction_repeats_over_its_free_indices(where):
    model = problem_of({"drift": None, "reactions": [MOVE | {"where": where}]}).model
    flows = R * CONTACTS * X[:, None] * (1 - np.eye(3))
    both = flows + flows.T
    assert len(model.reactions) == 6
    assert values(model.drift) == pytest.approx(flows.sum(axis=0) - flows.sum(axis=1))
    assert covariance(model) == pytest.approx(np.diag(both.sum(axis=0)) - both)


def test_where_acts_before_subscripts_are_checked():
    step = {"rate": "r*E[k]", "change": {"E[k]": -1, "E[k + 1]": 1}}
    found = problem_of(whole=CHAIN | {"reactions": [step | {"where": "k < 3"}]}).model.reactions
    assert [x.change for x in found] == [{"E[1]": -1, "E[2]": 1}, {"E[2]": -1, "E[3]": 1}]
    for rate in ("r*E[k]", "(k < 3)*E[k]"):
        message = refusal(problem_of, whole=CHAIN | {"reactions": [step | {"rate": rate}]})
        assert message.startswith("model.reactions[0].change")
        assert "for k = 3" in message


def test_two_changes_of_one_state_add_up():
    birth = {"rate": "r", "change": {"X[a]": "N[a]", "X[child]": 1}}
    found = [x.change for x in problem_of({"reactions": [birth]}).model.reactions]
    assert found[:2] == [{"X[child]": 21}, {"X[adult]": 50, "X[child]": 1}]


def test_a_zero_rate_is_left_out_and_its_state_is_still_a_count():
    constants = {"C[a, b]": [[0, 1, 0], [0, 0, 0], [0, 0, 0]]}
    model = {"drift": None, "dynamics": "jump", "reactions": [MOVE], "constants": constants}
    model = problem_of(model).model
    assert np.count_nonzero(values([x.rate for x in model.reactions])) == 1
    assert len(model.reactions) == 2
    assert len(model.jumping) == 3


def test_one_patch_needs_no_migration():
    job = {"indices": {"a": ["child"]}, "constants": {"N[a]": 1, "C[a, b]": 1}}
    assert values(problem_of({"reactions": [MOVE]}, **job).model.drift) == pytest.approx([-2 * R])


def _after(events, csv="t\n1\n2\n", **constants):
    model = {"drift": {"X[a]": 0}, "constants": {"N[a]": [20, 50, 30]} | constants}
    data = {"csv": csv, "time": "t", "start": 0}
    result = psml_core.run(job_of(model, events=events, initial={"X[a]": "N[a]"}, data=data))
    return np.array(list(result.simulations.states.values())).T.tolist()


def test_the_repeats_of_an_event_read_the_states_before_it():
    ageing = {"at": [0.5], "every": 1, "set": {"X[a]": "X[a - 1]", "X[child]": 0}}
    assert _after([ageing]) == [[0, 20, 50], [0, 0, 20]]
    mixing = {"at": [1.5], "change": {"X[a]": "-X[a]/2", "X[b]": "X[a]/2"}, "where": "a != b"}
    assert _after([mixing]) == [[20, 50, 30], [40, 25, 35]]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ({"at": ["own[a]"]}, [[21, 50, 31], [21, 51, 31]]),
        ({"at": [0], "lag": "own[a]"}, [[21, 50, 31], [21, 51, 31]]),
        ({"at": [0.1], "every": "own[a]"}, [[22, 51, 32], [24, 52, 33]]),
        ({"when": "dose[a]"}, [[20, 50, 30], [21, 50, 30]]),
        ({"when": "dose [mg]"}, [[20, 50, 30], [21, 51, 31]]),
    ],
)
def test_an_index_in_an_events_times_gives_each_label_its_own(times, expected):
    csv = "t,dose_child,dose_adult,dose_senior,dose [mg]\n1,1,0,0,1\n2,0,1,0,0\n"
    assert _after([times | {"change": {"X[a]": 1}}], csv, **{"own[a]": [0.5, 1.5, 0.7]}) == expected


# Noise.


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("X[a]", np.diag(X**2)),
        (["X[a]", 1], np.diag(X**2 + 1)),
        ({"weather": "X[a]", "local[a]": 1}, np.outer(X, X) + np.eye(3)),
        ({"w[b]": "C[a, b]"}, CONTACTS @ CONTACTS.T),
        ({"flux[a]": 1, "flux[mod(a, 3) + 1]": -1}, 3 * np.eye(3) - 1),
        # A noise's name is no formula, even where a constant has the same one.
        ({"ones[a]": 1, "local noise[a]": 1}, 2 * np.eye(3)),
    ],
)
def test_one_name_is_one_noise(row, expected):
    model = problem_of({"diffusion": {"X[a]": row}}, constants={"ones[a]": 1}).model
    assert covariance(model) == pytest.approx(expected)


def test_lists_share_their_noises_within_a_label():
    model = {"states": ["X[a]", "Y[a]"], "diffusion": {"X[a]": [1, 0], "Y[b]": [2, 3]}}
    assert covariance(problem_of(model).model) == pytest.approx(
        np.kron([[1, 2], [2, 13]], np.eye(3))
    )


@pytest.mark.parametrize(
    ("formula", "count"),
    [("normal(0, 1)", 3), ("own[a] + own[child]", 3), ("shared", 1), ("sum(k, normal(0, 1))", 6)],
)
def test_each_label_draws_for_itself_unless_a_definition_has_no_subscript(formula, count):
    defined = {"own[a]": "normal(0, 1)", "shared": "normal(0, 1)"}
    model = {"define": defined, "drift": None, "dynamics": "map", "next": {"X[a]": formula}}
    assert len(draws_in(problem_of(model).model.next)) == count
    event = {"at": [1], "change": {"X[a]": formula}}
    [change] = problem_of({"define": defined}, events=[event]).model.changes
    assert len(draws_in(change.formulas)) == count


# Constants.


@pytest.mark.parametrize(
    ("constants", "formula", "expected"),
    [
        ({"c": 0.33}, "c", [0.33] * 3),
        ({"c": "1/4"}, "c", [0.25] * 3),
        ({"c[a]": 2}, "c[a]", [2] * 3),
        ({"c[child]": 9, "c[a]": [1, 2, 3]}, "c[a]", [9, 2, 3]),
        ({"c[a, b]": CONTACTS, "c[a, a]": 0}, "sum(b, c[a, b])", [5, 2.8, 2.67]),
        ({"c[a, b]": 1, "c[child, b]": 0, "c[a, child]": 0}, "sum(b, c[a, b])", [0, 2, 2]),
        ({"c[adult, adult]": 5, "c[a, a]": 0, "c[a, b]": 1}, "c[a, a]", [0, 5, 0]),
        ({"c[a, k, old]": np.arange(12).reshape(3, 2, 2)}, "c[a, 2, adult]", [2, 6, 10]),
    ],
)
def test_a_constant_means_what_the_manual_says(constants, formula, expected):
    assert drift(formula, constants=constants) == pytest.approx(expected)


def test_a_term_that_a_zero_multiplies_is_left_out():
    model = {"constants": {"C[a, b]": np.eye(3)}, "drift": {"X[a]": "sum(b, C[a, b]*log(X[b]))"}}
    assert [x.names for x in expanded(model).model.drift.values()] == [[x] for x in [*POINT][:3]]


def test_a_constant_needs_no_index_and_may_stand_for_a_covariate():
    model = {"states": ["X"], "parameters": ["r"], "covariates": ["u"], "drift": {"X": "r*u"}}
    assert values(problem_of(whole=model, constants={"u": 5}).model.drift) == pytest.approx([5 * R])


# Data and parameters by label.


def _observed(labels, frame, **more):
    model = {"indices": {"a": labels}, "states": ["X[a]"], "drift": {"X[a]": "-r*X[a]"}}
    data = {"csv": frame.to_csv(index=False), "time": "t", "start": 0} | more.pop("data", {})
    more = {"observe": {"y[a]": {"of": "X[a]", "error": "poisson"}}, "kind": "loglik"} | more
    return problem_of(whole=model | {"parameters": ["r"]}, data=data, **more)


@pytest.mark.parametrize(
    ("labels", "written"),
    [
        (["0-4", "65+", "São Paulo"], None),
        (["<5", "5 to 17", "a.b (c)"], None),
        (["0-4", "Île", "São Paulo"], ["0–4", "île", "Sa\u0303o  Paulo"]),
        (["Sa\u0303o", "x", "y"], ["São", "x", "y"]),
        (3, None),
        (3, ["1.0", "2.0", "3.0"]),
        (3, ["01", "02", "03"]),
        ([10, 0.5, -1], ["10", "0,50", "-1"]),
        (["2020-03", "2020-04", "1e3"], None),
    ],
)
def test_a_long_tables_labels_match_the_index(labels, written):
    written = written or ([1, 2, 3] if labels == 3 else labels)
    frame = pd.DataFrame({"t": 1, "age": written, "y": [4, 5, 6]})[::-1]
    problem = _observed(labels, frame, data={"pivot": "age"})
    assert problem.values[-1].tolist() == [4, 5, 6]
    assert not problem.warnings


@pytest.mark.parametrize("form", ["y[{}]", "y_{}", "Y_{}"])
def test_a_wide_table_names_its_columns_by_label(form):
    labels = ["0-4", "65+", "São Paulo"]
    frame = pd.DataFrame({"t": [1]} | {form.format(x): 6 - i for i, x in enumerate(labels[::-1])})
    assert _observed(labels, frame).values[-1].tolist() == [4, 5, 6]


def test_two_indices_take_a_wide_table_and_covariates_a_long_one():
    frame = pd.DataFrame({"t": [1], "y_x_2": 5, "y_x_1": 4})
    observe = {"y[a, k]": {"of": "X[a]*k", "error": "poisson"}}
    assert _observed(["x"], frame, indices={"k": 2}, observe=observe).values[-1].tolist() == [4, 5]
    csv = "t,age,u\n" + "".join(f"{t},{x},{i}\n" for t in (0, 2) for i, x in enumerate(AGES))
    model = {"covariates": ["u[a]"], "drift": {"X[a]": "r*u[a]"}}
    result = psml_core.run(job_of(model, covariates={"csv": csv, "pivot": "age"}))
    assert list(last_states(result).values()) == pytest.approx([1, 1 + 2 * R, 1 + 4 * R])


def test_labels_that_an_indexed_column_leaves_out_are_named():
    frame = pd.DataFrame({"t": 1, "age": [*AGES, "unknown"], "y": [4, 5, 6, None]})
    long, counted = {"pivot": "age"}, {"of": "X[child]", "error": "poisson"}
    [warning] = _observed(AGES[:2], frame, data=long).warnings
    assert (warning.code, warning.severity) == ("labels_unobserved", "caution")
    assert warning.message.startswith('"y" has values for "senior", which "y[a]" does not cover')
    meant = [
        {"data": long | {"where": 'age != "senior"'}},
        {"data": long, "observe": {"y[child]": counted}},
        {"data": long, "observe": {"y[a]": counted, "y[senior]": counted}},
    ]
    assert not any(_observed(AGES[:2], frame, **job).warnings for job in meant)


@pytest.mark.parametrize(
    ("condition", "is_doubtful"),
    [("a != old", True), ("age >= 5", True), ("7 > age", True), ("age - 5 >= 0", True)]
    + [(x, False) for x in ("a != b", "a > k", "k < 2", "age > 1", "age < 3", "a == 2")],
)
def test_a_position_that_may_be_meant_as_a_label_is_warned_of(condition, is_doubtful):
    reaction = {"rate": "r", "change": {"X[a]": 1}, "where": condition}
    reactions = [reaction, {"rate": "r", "change": {"X[a]": 1}}]
    problem = problem_of({"reactions": reactions}, indices={"age": [0, 5, 10]})
    assert codes(problem) == ({"index_is_position"} if is_doubtful else set())


def test_a_models_lists_follow_its_own_labels():
    model = {"indices": {"a": ["u", "v"], "b": "a"}, "constants": {"M[a, b]": [[1, 2], [3, 4]]}}
    model |= {"states": ["X[a]"], "parameters": ["r"], "drift": {"X[a]": "r*M[a, u]"}}
    swapped = problem_of(whole=model, indices={"a": ["v", "u"]}).model
    assert dict(zip(swapped.states, values(swapped.drift, {"r": 1}), strict=True)) == {
        "X[u]": 1,
        "X[v]": 3,
    }
    assert 'gives "a" others' in refusal(problem_of, whole=model, indices={"a": ["u", "w"]})


def test_a_built_ins_made_up_constants_are_named():
    job = {"model": "seir-age", "kind": "simulate", "initial": {"I[a]": 1}, "seed": 1}
    job["data"] = {"csv": "t\n1\n", "time": "t", "start": 0}
    [warning] = psml_core.run(job | {"constants": {"N[a]": 500}, "step": 1}).warnings
    assert (warning.code, '"contacts"' in warning.message) == ("placeholder", True)
    assert '"N"' not in warning.message


def test_an_index_that_counts_up_goes_on_past_its_start():
    model = CHAIN | {"indices": {"k": 3, "j": [2, 3]}, "drift": {"E[1]": "r", "E[j]": "E[j - 1]"}}
    point = {"r": 5, "E[1]": 7, "E[2]": 9}
    assert list(values(problem_of(whole=model, initial={"E[k]": 0}).model.drift, point)) == [
        5,
        7,
        9,
    ]


def test_labels_that_differ_only_in_case_read_their_own_columns():
    model = {"indices": {"a": ["AA", "Aa"]}, "states": ["X[a]"], "covariates": ["n[a]"]}
    job = {"model": model | {"drift": {"X[a]": "n[a]"}}, "kind": "simulate", "initial": {"X[a]": 0}}
    data = {"time": "t", "interpolation": {"n[a]": "linear"}}
    result = psml_core.run(job | {"data": data | {"csv": "t,n_Aa,n_AA\n0,0,0\n1,4,8\n"}})
    assert last_states(result) == pytest.approx({"X[AA]": 4, "X[Aa]": 2})
    assert "both read" in refusal(
        psml_core.run, job | {"data": data | {"csv": "t,n_AA\n0,0\n1,8\n"}}
    )


def _parameters(given, **more):
    data = {"csv": "t,id\n1,herd1\n1,herd2\n", "time": "t", "series": "id", "start": 0}
    model = {"parameters": ["r[old]"], "drift": {"X[old]": "-r[old]*X[old]"}}
    problem = problem_of(model, data=data, parameters=given, **more)
    return {p.name: (p.start, p.lower, p.fixed) for p in problem.parameters}, problem


def test_a_labels_settings_keep_the_general_ones_unless_it_is_fixed():
    general = {"r[old]": {"start": 1, "lower": 0}}
    found, _ = _parameters({"r[adult]": {"start": 2}} | general)
    assert found == {"r[adult]": (2, 0, False), "r[senior]": (1, 0, False)}
    found, _ = _parameters(general | {"r[adult]": {"fixed": -1}})
    assert found["r[adult]"] == (-1, -np.inf, True)


def test_random_and_by_name_their_parameters_as_the_manual_says():
    random = {"r[old]": {"start": 1, "random": "lognormal"}, "r_sd[old]": {"start": 0.2}}
    found, _ = _parameters(random, correlated=[["r[old]"]])
    assert list(found)[2:] == ["r_sd[adult]", "r_sd[senior]", "corr_r_r[adult,senior]"]
    assert found["r_sd[senior]"][0] == 0.2
    by = {"r[old]": {"start": 1, "by": "id"}, "r[senior, herd2]": {"start": 4}}
    found, problem = _parameters(by, derived={"q[old]": "2*r[old]", "w": "sum(old, r[old, herd2])"})
    starts = {name: x[0] for name, x in found.items()}
    assert starts == {f"r[{a},herd{h}]": 1 for a in AGES[1:] for h in (1, 2)} | {
        "r[senior,herd2]": 4
    }
    derived = dict(zip(problem.derived, values(problem.derived.values(), starts), strict=True))
    assert (derived["q[senior,herd2]"], derived["q[adult,herd2]"], derived["w"]) == (8, 2, 5)


def test_a_condition_sums_over_labels_and_over_rows():
    frame = pd.DataFrame({"t": [1, 2], "y_1": [1, 2], "y_2": [3, 4]})
    assert _observed(2, frame, condition="sum(a, sum(y[a])) == 10").condition.binds.all()
    assert "no series" in refusal(_observed, 2, frame, condition="sum(a, max(y[a])) != 6")


def test_a_job_overrules_a_saved_models_entries_for_the_labels_that_it_covers():
    model = load_job(job_of({"parameters": ["r[a]"], "drift": {"X[a]": "r[a]"}}))[0].model
    settings = {"r[a]": {"start": 1, "lower": 0}, "r[child]": {"start": 2, "upper": 9}}
    saved = Template(model=model, parameters=settings, initial={"X[a]": 1.0, "X[child]": 2.0})
    check_template(saved)

    def found(index):
        own = {"parameters": {f"r[{index}]": {"start": 5}}, "initial": {f"X[{index}]": 5}}
        job = written_out(saved.written_into(load_job(job_of(**own))[0]))
        starts = [job.parameters[f"r[{age}]"].start for age in AGES]
        assert starts == [job.initial[f"X[{age}]"] for age in AGES]
        assert [x.lower for x in job.parameters.values()] == [0] * 3
        assert job.parameters["r[child]"].upper == 9
        return starts

    assert (found("b"), found("old"), found("adult")) == ([5, 5, 5], [2, 5, 5], [2, 5, 1])


def test_a_nonmem_data_set_doses_and_resets_each_label_by_its_own_formula():
    csv = "ID,TIME,AMT,CMT,EVID,DV\n1,0,10,2,1,\n1,1,,,0,4\n1,2,10,1,4,\n1,3,,,0,5\n"
    doses = {"compartments": ["X[old]"], "bioavailability": {"X[old]": "r*old"}}
    doses |= {"lag": {"X[old]": "r/old"}}
    job = job_of(
        kind="loglik",
        data={"csv": csv, "nonmem": doses},
        initial={"X[a]": "r*N[a]"},
        observe={"DV": {"of": "sum(old, X[old])", "error": "normal", "sd": 20}},
    )
    means = np.exp(-R) * (R * 80 + 10 * R * np.array([2 * np.exp(R * R / 2), np.exp(R * R)]))
    expected = stats.norm.logpdf([4, 5], means, 20).sum()
    assert psml_core.run(job).loglik == pytest.approx(expected, abs=1e-4)


def test_a_fit_estimates_one_value_for_each_label():
    model = {"indices": {"a": AGES[:2]}, "states": ["X[a]"], "parameters": ["r[a]"]}
    job = job_of(
        whole=model | {"drift": {"X[a]": "r[a]"}},
        kind="profile",
        data={"csv": "t,y_child,y_adult\n1,3,9\n2,9,15\n", "time": "t", "start": 0},
        initial={"X[a]": 0},
        observe={"y[a]": {"of": "X[a]", "error": "poisson"}},
        parameters={"r[a]": {"start": 1, "lower": 0}},
        derived={"share[a]": "r[a]/sum(a, r[a])"},
        profile={"parameters": ["share[a]"], "points": 9},
    )
    result = psml_core.run(job)
    shares = {"share[child]": 1 / 3, "share[adult]": 2 / 3}
    assert result.estimates == pytest.approx({"r[child]": 4, "r[adult]": 8} | shares, rel=1e-3)
    assert list(result.profiles) == list(shares)


# Refusals.


def _drift(formula):
    return {"drift": {"X[a]": formula}}


def _constants(**constants):
    return {"constants": constants}


_DRIFT = "model.drift.X[a]"
_IN_MODEL = [
    (_drift("X[aa]"), _DRIFT, 'Did you mean "a"'),
    (_drift("X[chld]"), _DRIFT, 'Did you mean "child"'),
    (_drift("N[chld]"), _DRIFT, 'Did you mean "child"'),
    (_drift("rr*X[a]"), _DRIFT, 'Did you mean "r"'),
    (_drift("Y[a]"), _DRIFT, 'unknown name "Y[child]"'),
    (_drift("X[1]"), _DRIFT, "neither an index nor one of its labels"),
    (_drift("X[b]"), _DRIFT, 'which label of "b"'),
    (_drift("X"), _DRIFT, '"X" needs 1 subscript'),
    (_drift("C[a]"), _DRIFT, '"C" has 2 subscripts'),
    (_drift("a[a]"), _DRIFT, "takes no subscript"),
    (_drift("X[a + 1]"), _DRIFT, "for a = senior"),
    (_drift("X[a/2]"), _DRIFT, "for a = child"),
    (_drift("ifelse(t > 1, X[a - 1], 0)"), _DRIFT, "for a = child"),
    (_drift("sum(k, X[k])"), _DRIFT, '"X[1]", which does not exist'),
    (_drift("X[a + r]"), _DRIFT, "only indices and constants"),
    (_drift("X[N[a]]"), _DRIFT, "cannot hold another"),
    (_drift("1/(N[a] - 50)"), _DRIFT, "division by zero. That is for a = adult"),
    (_drift("sum(bb, X[bb])"), _DRIFT, '"bb" is not an index'),
    (_drift("sum(X[b])"), _DRIFT, "sum(b, …)"),
    (_drift("sum(X[a])"), _DRIFT, "sum(b, expression)"),
    (_drift("sum(a, b, 1)"), _DRIFT, "one sum inside another"),
    (_drift("ifelse(a == child, 1, 0)"), _DRIFT, "its position"),
    ({"drift": {"X": 1}}, "model.drift", "has subscripts"),
    ({"drift": {"X[aa]": "X[a]"}}, "model.drift", 'Did you mean "a"'),
    ({"drift": {"X[a]": 1, "X[chld]": 0}}, "model.drift", "child"),
    ({"drift": {"X[a + 1]": "X[a]"}}, "model.drift", "neither an index nor a label"),
    ({"drift": {"X[a]": 1, "X[b]": 2}}, "model.drift", "both give"),
    ({"states": ["X[aa]"]}, "model.states", 'Did you mean "a"'),
    ({"states": ["X[a]", "X[old]"]}, "model.states", "already"),
    ({"nonnegative": ["X"]}, "model.nonnegative", "has subscripts"),
    ({"define": {"f[a]": 1, "f[chld]": 0}}, "model.define", 'Did you mean "child"'),
    ({"define": {"f[a]": 1, "f[1]": 0}}, "model.define.f[1]", "nothing reads it"),
    ({"define": {"X[a]": 1}}, "model.define", "has this name"),
    ({"diffusion": {"X[a]": {"local[aa]": 1}}}, "model.diffusion.X[a]", 'Did you mean "a"'),
    ({"diffusion": {"X[a]": {"w[a]": 1, "w[b]": 1}}}, "model.diffusion.X[a]", "twice"),
    ({"reactions": [MOVE | {"where": "X[a] > 0"}]}, "model.reactions[0].where", "only indices"),
    ({"reactions": [MOVE | {"rate": "rr*X[a]"}]}, "model.reactions[0].rate", 'mean "r"'),
    ({"reactions": [MOVE | {"change": {"X[aa]": 1}}]}, "model.reactions[0].change", 'mean "a"'),
    ({"reactions": [MOVE | {"change": {"X": 1}}]}, "model.reactions[0].change", "subscript"),
    ({"reactions": [MOVE | {"change": {"Y[a]": 1}}]}, "model.reactions[0].change", "not a state"),
    ({"reactions": [{"rate": "r"}]}, "model.reactions[0].change", "give change"),
    ({"reactions": [MOVE | {"where": 0}], "drift": None}, "model.reactions", "none is left"),
]
_IN_JOB = [
    ({"indices": {"c": "d"}}, "indices.c", "no index with labels"),
    ({"indices": {"c": "d", "d": "c"}}, "indices.d", "no index with labels"),
    ({"indices": {"c": [1, "1"]}}, "indices.c", "listed twice"),
    ({"indices": {"c": ["x,y"]}}, "indices.c", "cannot be a label"),
    ({"indices": {"c": ["x[1]"]}}, "indices.c", "cannot be a label"),
    ({"indices": {"c": 0}}, "indices.c", "a list of labels"),
    ({"indices": {"c": limits.INDEX_LABELS + 1}}, "indices.c", "up to 1,000"),
    ({"indices": {"child": 2}}, "indices.child", "also a label"),
    ({"indices": {"r": 2}}, "indices.r", "a parameter already"),
    ({"indices": {"t": 2}}, "indices.t", "the time"),
    (_constants(r=1), "constants.r", 'give it "fixed"'),
    (_constants(X=1), "constants.X", "a state already"),
    (_constants(k=1), "constants.k", "an index already"),
    (_constants(c=[1, 2]), "constants.c", "needs an index"),
    ({"constants": {"N[a]": [1, 2]}}, "constants.N[a]", "needs 3 numbers"),
    ({"constants": {"N[aa]": [1, 2, 3]}}, "constants", 'Did you mean "a"'),
    ({"constants": {"N[chld]": 1}}, "constants", 'Did you mean "child"'),
    ({"constants": {"N[1]": 1}}, "constants.N[1]", 'there is no "N[1]"'),
    ({"constants": {"c[child]": 1}}, "constants.c[child]", "give all"),
    ({"constants": {"N[a]": 1, "N[b]": 2}}, "constants.N[b]", "twice"),
    ({"constants": {"C[a, b]": [1, 2, 3]}}, "constants.C[a, b][0]", "needs 3 numbers"),
    ({"constants": {"C[a, b]": [[1, 2, 3]]}}, "constants.C[a, b]", "needs 3 rows"),
    ({"constants": {"C[child, b]": 0, "C[a, adult]": 1}}, "constants.C[a, adult]", "of its own"),
    ({"constants": {"N[a]": [1, np.nan, 3]}}, "constants.N[a][1]", "finite"),
    ({"initial": {"X": 1}}, "initial", "has subscripts"),
    ({"initial": {"X[a]": 1, "X[chld]": 2}}, "initial", "child"),
    ({"history": {"X[chld]": 2}}, "history", "child"),
    ({"parameters": {"r[a]": {"start": 1}}}, "parameters.r[child]", "has `by`"),
    ({"derived": {"q": "N[a]"}}, "derived.q", 'which label of "a"'),
    ({"observe": {"y": {"of": "X[a]"}}}, "observe.y.of", 'which label of "a"'),
    ({"events": [{"at": [1], "set": {"X[child]": "N[a]"}}]}, "events[0].set", "more than one"),
    ({"events": [{"at": [1], "change": {"X[a]": 1, "X[child]": 2}}]}, "events[0].change", "each"),
    ({"events": [{"at": ["a/2"], "set": {"X[a]": 1, "X[child]": 2}}]}, "events[0].set", "each"),
    ({"events": [{"at": ["a"], "set": {"X[a]": 1}}]}, "events[0] (a = senior).at[0]", "outside"),
]


@pytest.mark.parametrize(
    ("job", "field", "cause"),
    [({"model": model}, *rest) for model, *rest in _IN_MODEL] + _IN_JOB,
    ids=str,
)
def test_a_slip_is_told_with_its_field_and_its_cause(job, field, cause):
    message = refusal(problem_of, **job)
    assert message.startswith(field), message
    assert cause in message


def test_a_subscript_or_a_where_with_no_indices_says_so():
    model = {"states": ["X"], "parameters": ["r"]}
    assert "`indices`" in refusal(problem_of, whole=model | {"drift": {"X": "r[a]"}})
    reactions = [{"rate": "r", "change": {"X": 1}, "where": "a > 1"}]
    assert "has none" in refusal(problem_of, whole=model | {"reactions": reactions})


# Size. No test is timed, so these count the terms that are written.

_LARGE = {"indices": {"i": 1000, "j": "i", "m": "i"}, "states": ["X[i]"], "parameters": ["r"]}
_LARGE |= {"drift": {"X[i]": "r"}}


@pytest.fixture
def written(monkeypatch):
    counts, write = [0], formulas._Writer.written

    def counted(*arguments):
        counts[0] += 1
        return write(*arguments)

    monkeypatch.setattr(formulas._Writer, "written", counted)
    return counts


@pytest.mark.parametrize(
    ("model", "job", "field"),
    [
        ({"drift": {"X[i]": "sum(j, sum(m, X[j]*X[m]))"}}, {}, "model.drift.X[i]"),
        (
            {"drift": {"X[i]": "sum(k, " * 15 + "r" + ")" * 15}},
            {"indices": {"k": 7}},
            "model.drift.X[i]",
        ),
        ({"drift": {"X[i]": "sum(j, sum(m, i*j*m))"}}, {}, "model.drift.X[i]"),
        ({"drift": {"X[i]": "sum(j, sum(m, m*X[j]*X[m]))"}}, {}, "model.drift.X[i]"),
        ({"drift": {"X[i]": "sum(j, exp(-abs(i - j)/99)*(X[j] - X[i]))"}}, {}, "model.drift.X[i]"),
        ({}, {"derived": {"q[i]": "r/sum(j, r^j)"}}, "derived.q[i]"),
        ({"diffusion": {"X[i]": {"w[j, m]": "r"}}}, {}, "model.diffusion.X[i]"),
        ({"states": ["X[i, j]"]}, {}, "model.states"),
        ({"states": ["X[i]", "Y[i]"]}, {}, "model.states"),
        ({"define": {"f[i, j, m]": 1}}, {}, "model.define"),
        ({"constants": {"c[i, j, m]": 1}}, {}, "model.constants.c[i, j, m]"),
        ({"reactions": [{"rate": "X[j]*X[m]", "change": {"X[i]": 1}}]}, {}, "model.reactions[0]"),
        ({"reactions": [{"rate": "X[j]", "change": {"X[i]": 1}}]}, {}, "model.reactions[0]"),
        ({}, {"events": [{"at": [1], "change": {"X[i]": "X[j]"}}]}, "events[0]"),
        ({}, {"events": [{"at": ["i"], "change": {"X[i]": 1}}]}, "events[0]"),
        ({}, {"observe": {"y[i]": {"of": "X[i]"}}}, "observe"),
    ],
)
def test_too_much_is_refused_before_it_is_written(model, job, field, written):
    message = refusal(expanded, whole=_LARGE | model, **job)
    assert message.startswith(field + ":")
    assert "limit" in message
    assert written[0] <= 1000


def test_a_total_and_a_sparse_network_cost_little(written):
    network = "sum(j, (abs(i - j) == 1)*(X[j] - X[i])) + X[i]/sum(j, X[j])"
    job = expanded(whole=_LARGE | {"drift": {"X[i]": network}})
    assert written[0] < 50_000
    assert len(job.model.define) == 1
    assert sum(len(x.names) for x in job.model.drift.values()) == 4000 - 2


def test_a_large_model_is_written_in_proportion_to_what_is_not_zero(written):
    near = np.abs(np.subtract.outer(range(400), range(400))) <= 10
    model = _LARGE | {"indices": {"i": 400, "j": "i"}, "constants": {"W[i, j]": near * 1.0}}
    move = {"rate": "r*W[i, j]*X[i]", "change": {"X[i]": -1, "X[j]": 1}, "where": "i != j"}
    model |= {"reactions": [move], "drift": {"X[i]": "sum(j, exp(-abs(i - j)/99)*X[j])"}}
    assert len(expanded(whole=model).model.reactions) == near.sum() - 400
    assert written[0] < 6 * near.sum()
