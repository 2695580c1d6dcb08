"""The routes that serve the page: whose they are, and that no draft breaks them."""

import httpx
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from psml_api.helpers.serving import Allowance
from psml_api.page import live
from psml_core.codegen import jit
from psml_core.data import panel
from psml_db import datasets, users
from psml_db.keys import new_id
from tests.service.harness import CSV, ou_job, problem, result, status, submit

ONE_BACKEND = True
ODD = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 2)
    | st.sampled_from(["", "X", "t", "X^", "<b>", "\0"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["X", "of", "states", "at", "start", "error"]), inner, max_size=2
        )
    ),
    max_leaves=4,
)
FIELDS = [
    "kind",
    "model",
    "data",
    "observe",
    "initial",
    "parameters",
    "events",
    "define",
    "covariates",
]


@pytest.fixture
def draft(http):
    return {
        "model": "ou",
        "data": {"dataset": http.post("/v1/datasets", content=CSV).json()["id"], "time": "t"},
    }


def test_they_need_a_token_and_keep_to_its_user(service, http, draft):
    result(http, job_id := submit(http, draft | {"kind": "loglik"}))
    assert (status(http, job_id)["model"], status(http, job_id)["verdict"]["level"]) == (
        "ou",
        "sound",
    )
    assert "chart" in http.post("/page/preview", json=draft).json()
    with service.client() as other:
        problem(other.get(f"/page/jobs/{job_id}"), 404)
        found = other.post("/page/preview", json=draft).json()
        assert (found["chart"], found["fault"]["field"]) == (None, "data.dataset")
    with httpx.Client(base_url=service.url, trust_env=False) as nobody:
        for route in ("preview", "guess", "typeset", "import", "export", "examples/yeast"):
            problem(nobody.post(f"/page/{route}", json=draft), 401)
        problem(nobody.post("/page/welcome"), 403)
    assert not [path for path in http.get("/openapi.json").json()["paths"] if "page" in path]


def test_a_preview_reads_no_path_and_queues_nothing(http):
    found = http.post("/page/preview", json=ou_job(data={"path": "data.csv"})).json()
    assert "reads no paths" in found["fault"]["message"]
    assert "at most 20" in problem(http.post("/page/typeset", json={"formulas": ["a"] * 21}), 422)
    assert http.get("/v1/jobs").json()["items"] == []


def view_of(database, user, draft):
    *_, last = live.better_views(database, user, draft, is_sketch=False)
    return last


def stored(database, content):
    user = users.authenticate(database, users.add(database, new_id())).id
    return user, {"dataset": datasets.add(database, user, "d.csv", content)[0].id, "time": "t"}


def test_a_sliders_move_reads_no_cell_and_compiles_nothing(database, monkeypatch):
    rows = "".join(f"{t},{t % 7}.5,{t % 3}\n" for t in range(60_000))
    user, data = stored(database, f"t,X,u\n{rows}".encode())
    second = {"dataset": datasets.add(database, user, "w.csv", b"t,w\n0,1\n60000,1\n")[0].id}
    model = {"states": ["X"], "parameters": ["k"], "covariates": ["u", "w"]}
    model |= {"drift": {"X": "k*w + 0*u"}}
    draft = {"model": model, "data": data, "covariates": second, "initial": {"X": 0}}
    draft["observe"] = {"X": {"error": "normal", "sd": 1}}

    def slope_at(k):
        view = view_of(database, user, draft | {"parameters": {"k": {"start": k}}})
        assert view["chart"].note == "The first 1,000 rows"
        line = view["chart"].panels[0].marks[1]
        return line.y[100] / line.x[100]

    assert slope_at(2) == pytest.approx(2)
    for module, name in [(datasets, "read"), (panel, "read_numbers"), (panel, "read_limited")]:
        monkeypatch.delattr(module, name)
    monkeypatch.delattr(jit, "emit")
    assert slope_at(3) == pytest.approx(3)


def test_a_remembered_table_serves_only_its_owner_and_keeps_no_warning(database):
    user, data = stored(database, b"t,X,Y\n0,1,1\n1,2,-999\n2,1,3\n")
    drafts = [{"model": "ou", "data": data, "observe": {y: {"of": "X"}}} for y in "YXY"]
    codes = [[w["code"] for w in view_of(database, user, x)["warnings"]] for x in drafts]
    assert codes == [["missing_marker"], [], ["missing_marker"]]
    datasets.remove(database, user, data["dataset"])
    for asker in (user, stored(database, b"t\n")[0]):
        view = view_of(database, asker, drafts[0])
        assert (view["chart"], view["fault"]["field"]) == (None, "data.dataset")


def test_reading_a_table_has_time_of_its_own_once_and_says_so(database):
    """Newest first, so that only the whole table tells where the series starts."""
    user, data = stored(database, ("t,X\n" + "".join(f"{-t},1\n" for t in range(3000))).encode())
    draft = {"model": "ou", "data": data}
    first, again = (list(live.better_views(database, user, draft, False)) for _ in range(2))
    assert first[0]["reading"] == "A table could not be read within 15 s."
    assert first[1:3] == [Allowance(15), Allowance(5)]
    assert not any(isinstance(view, Allowance) or "reading" in view for view in first[3:] + again)
    assert again[-1]["chart"].panels[0].marks[-1].x[0] == -2999


@settings(
    derandomize=True, max_examples=120, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.dictionaries(st.sampled_from(FIELDS), ODD, min_size=1, max_size=2))
def test_an_odd_draft_gets_an_answer(http, draft, changes):
    assert http.post("/page/preview", json=draft | changes).status_code == 200
    for route in ("guess", "export"):
        assert http.post(f"/page/{route}", json=draft | changes).status_code in (200, 422)
