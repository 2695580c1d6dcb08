"""The API's own process does no work that grows with a request; and previews end in time.

No test is timed. Helpers are frozen instead, which makes their work endless.
"""

import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import pytest

from psml_api.helpers.pool import Helper
from psml_core import limits
from tests.service.harness import (
    CSV,
    Service,
    bootstrap_job,
    local,
    numbers,
    ou_job,
    problem,
    result,
    submit,
    until,
)
from tests.service.rigging import rigged_service
from tests.service.scratch import scratch_settings

ONE_BACKEND = True
LONG_CSV = "t,X\n" + "".join(f"{t},{t % 7}.123456789\n" for t in range(70_000))


def helpers_of(service):
    [api] = service.pids("api")
    return [helper for forker in psutil.Process(api).children() for helper in forker.children()]


@contextmanager
def helpers_frozen(service):
    """Those that exist. Yields a function that lists the ones which have been ended since."""
    for helper in (frozen := helpers_of(service)):
        with suppress(psutil.NoSuchProcess):
            helper.suspend()
    frozen = [helper for helper in frozen if helper.is_running()]
    try:
        yield lambda: [helper for helper in frozen if not helper.is_running()]
    finally:
        for helper in frozen:
            with suppress(psutil.NoSuchProcess):
                helper.resume()


def draft_on(http, table, **changes):
    dataset = http.post("/v1/datasets", content=table).json()["id"]
    return {"model": "ou", "data": {"dataset": dataset, "time": "t"}} | changes


def marks(view):
    return {mark["label"] for mark in view["chart"]["panels"][0]["marks"]}


def test_what_grows_with_a_request_is_done_in_a_helper_that_ends_when_the_client_leaves(service):
    formula = "+".join(["a"] * (limits.EXPRESSION_LENGTH // 2))
    with service.client(service.new_token(admin=True)) as http:
        dataset = (draft := draft_on(http, LONG_CSV))["data"]["dataset"]
        inline = {"csv": LONG_CSV, "time": "t"}
        job = ou_job(kind="simulate", data=inline, covariates=inline)
        result(http, job_id := submit(http, job | {"method": {"name": "mbb", "substeps": 1}}))
        define = {f"d{n}": " " * 1990 + "1" for n in range(150)}
        model = {"states": ["X"], "drift": {"X": "-X"}, "define": define}
        assert http.post("/v1/models", json={"name": "long", "model": model}).status_code == 201
        requests = [
            ("POST", "/page/typeset", {"formulas": [formula]}),
            ("POST", "/page/preview", draft),
            ("POST", "/v1/check", ou_job()),
            ("GET", f"/v1/datasets/{dataset}/content", None),
            ("GET", "/v1/models", None),
            ("GET", "/v1/models/long", None),
            *(("GET", f"/v1/jobs/{job_id}/{x}", None) for x in ("result", "job", "data")),
            ("GET", f"/v1/jobs/{job_id}/covariates", None),
        ]
        assert http.get(f"/v1/jobs/{job_id}/data").text == LONG_CSV
        for verb, path, body in requests:
            # This also leaves the user an idle helper, which the next request gets.
            assert http.request(verb, path, json=body).status_code == 200, path
            with helpers_frozen(service) as ended:
                with pytest.raises(httpx.ReadTimeout):
                    http.request(verb, path, json=body, timeout=0.3)
                assert http.get("/v1/jobs").status_code == 200
                assert len(until(ended)) == 1, path


def test_a_submission_goes_on_when_the_client_leaves(service, http):
    assert http.post("/v1/check", json=ou_job()).status_code == 200
    with helpers_frozen(service):
        with pytest.raises(httpx.ReadTimeout):
            http.post("/v1/jobs", json=ou_job(), timeout=1)
        with pytest.raises(httpx.ReadTimeout):  # Well past the grace that other work gets.
            http.post("/v1/check", json=ou_job(), timeout=1)
    until(lambda: http.get("/v1/jobs").json()["items"])


def test_many_replicates_come_in_parts_that_join_up(http):
    result(http, job_id := submit(http, bootstrap_job(2, states=False)))
    # Each extension adds at least one batch, and a part is twenty.
    for total in range(3, 25):
        job_id = http.post(f"/v1/jobs/{job_id}/extend", json={"replicates": total}).json()["id"]
        result(http, job_id)
    headings, *rows = http.get(f"/v1/jobs/{job_id}/replicates").text.splitlines()
    assert headings.startswith("replicate,theta1")
    assert [row.split(",")[0] for row in rows] == [str(n) for n in range(1, 25)]


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    """A service whose previews may take longer than any test waits."""
    folder = tmp_path_factory.mktemp("patient")
    with scratch_settings("sqlite", folder, preview_seconds=600) as found, Service(found, 0) as one:
        yield one


@pytest.mark.slow
def test_a_preview_holds_up_no_upload_and_gives_way_to_a_newer_one(patient):
    with patient.client() as http, patient.client() as other, ThreadPoolExecutor(1) as pool:
        draft = draft_on(http, CSV)
        for helper in helpers_of(patient):
            helper.kill()
        until(lambda: not helpers_of(patient))
        assert "simulated" in marks(http.post("/page/preview", json=draft).json())
        with helpers_frozen(patient) as ended:
            older = pool.submit(http.post, "/page/preview", json=draft)
            assert http.post("/v1/datasets", content=LONG_CSV).status_code == 201
            assert "simulated" in marks(
                other.post("/page/preview", json=draft_on(other, CSV)).json()
            )
            assert not older.done()
            newer = http.post("/page/preview", json=draft).json()
            assert older.result().json()["stopped"] == "replaced"
            assert (len(until(ended)), "simulated" in marks(newer)) == (1, True)


@pytest.mark.slow
def test_a_preview_that_compiles_for_ever_is_stopped_and_shows_what_was_ready(tmp_path):
    states = [f"X{n}" for n in range(6)]
    chain = {"states": states, "drift": {x: f"{states[n - 1]} - {x}" for n, x in enumerate(states)}}
    chain["diffusion"] = {"X0": "0.1*X0"}  # So that its steps are laid, and not the solver's.
    with (
        scratch_settings("sqlite", tmp_path) as settings,
        rigged_service(settings, 0, SABOTAGE_PREVIEWS="1") as service,
        service.client() as http,
    ):
        draft = draft_on(http, CSV, model=chain, initial=dict.fromkeys(states, 1))
        draft["observe"] = {"X": {"of": "X0", "error": "normal", "sd": 0.1}}
        # Any kernel; and then only what measures the steps, which a sketch does without.
        for endless, drawn in (("Kernel", {"data"}), ("Moments", {"data", "simulated"})):
            (settings.home / "endless").write_text(endless)
            view = http.post("/page/preview", json=draft).json()
            assert view["stopped"] == "late"
            assert marks(view) - {"95% of simulated values"} == drawn
            assert "<math" in view["equations"]
            stuck = int((settings.home / "stuck").read_text())
            until(lambda stuck=stuck: not psutil.pid_exists(stuck))
        sketch = http.post("/page/preview?sketch=true", json=draft).json()
        assert "stopped" not in sketch
        assert "not checked" in sketch["chart"]["note"]


@pytest.mark.slow
def test_a_cleaned_temporary_folder_costs_only_time(tmp_path_factory):
    """Its name is short enough for the broker's socket to be in it."""
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as parent,
        scratch_settings("sqlite", tmp_path_factory.mktemp("cleaned")) as settings,
    ):
        (folder := Path(parent, "tmp")).mkdir()
        with Service(settings, 1, TMPDIR=str(folder)) as service, service.client() as http:
            result(http, submit(http, ou_job()))
            assert list(folder.glob("*/broker"))

            def cleaned_on_the_way():
                yield LONG_CSV.encode() * 20
                shutil.rmtree(folder)
                yield b"70000,1\n"

            assert http.post("/v1/datasets", content=cleaned_on_the_way()).status_code == 201
            for sent in ({"content": LONG_CSV}, {"files": {"file": LONG_CSV + "70000,1\n"}}):
                shutil.rmtree(folder, ignore_errors=True)
                assert http.post("/v1/datasets", **sent).json()["rows"] >= 70_000
            assert numbers(result(http, submit(http, ou_job(seed=2)))) == local(ou_job(seed=2))
            until(lambda: http.get("/healthz").json()["status"] == "ok")

            # Where it cannot be made again, that is said.
            folder.rename(folder.with_name("away"))
            folder.touch()
            assert "temporary folder" in problem(http.post("/v1/datasets", content=LONG_CSV), 503)
            assert "temporary folder: unusable" in problem(http.get("/healthz?strict=true"), 503)
            folder.unlink()
            until(lambda: http.get("/healthz").json()["status"] == "ok")


def test_helpers_are_made_again_after_their_parent_dies(service, http):
    assert http.post("/v1/check", json=ou_job()).status_code == 200
    family = psutil.Process(service.pids("api")[0]).children(recursive=True)
    for process in family:
        process.kill()
    until(lambda: all(not p.is_running() or p.status() == "zombie" for p in family))
    assert http.post("/v1/check", json=ou_job()).status_code == 200


def test_a_helper_that_is_dead_but_not_yet_reaped_is_not_lent():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as child:
        helper = Helper(None, None)
        helper._process = psutil.Process(child.pid)
        assert helper.is_alive
        child.kill()
        until(lambda: helper._process.status() == "zombie")
        assert not helper.is_alive
