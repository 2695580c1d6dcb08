"""The Python client, and the manual's examples for other languages."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

import psml_core
from psml_client import Client, ServiceError
from psml_core import InputError
from tests.core.support import numbers, ou_frame
from tests.service.harness import CSV, bootstrap_job, local, ou_job, until
from tests.service.harness import numbers as without_timing

ONE_BACKEND = True
ROOT = Path(__file__).parents[2]
QUICK = {"method": {"name": "mbb", "paths": 8, "substeps": 2}, "seed": 1}


@pytest.fixture
def client(service):
    with Client(service.url, service.new_token()) as found:
        yield found


def awkward_frames():
    frame = ou_frame(12)
    dated = frame.drop(columns="t").set_index(pd.date_range("2020-01-31", periods=12, freq="36h"))
    labels = np.repeat(["#1", 'a,"b"\nc', "=1+1"], 4)
    gappy = frame.assign(X=frame.X.mask(frame.t == 5))
    return {
        "dates": (dated, {"time": "date", "time_unit": "days"}),
        "labels": (frame.assign(s=labels)[["s", "t", "X"]], {"time": "t", "series": "s"}),
        "numbered": (frame.assign(s=frame.index // 6), {"time": "t", "series": "s"}),
        "lone": (gappy[["X"]], {"dt": 1}),
        "thousandths": (frame.assign(X=(frame.X + 1).round(3)), {"time": "t"}),
    }


@pytest.mark.parametrize("case", awkward_frames())
def test_a_data_frame_gives_the_librarys_result(client, case, capsys):
    frame, options = awkward_frames()[case]
    remote = client.fit("ou", frame, **options, **QUICK)
    assert numbers(remote) == numbers(psml_core.fit("ou", frame, **options, **QUICK))
    assert not capsys.readouterr().err


def test_progress_is_drawn_in_a_terminal_alone(client, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    client.run(ou_job())
    assert re.search(r"(\d+)/\1.*succeeded", capsys.readouterr().err)


def test_a_remote_result_makes_the_whole_report(client):
    fit = client.submit(ou_job())
    client.wait(fit.id, progress=False)
    forecast = client.wait(client.add_forecast(fit.id, horizon=2).id, progress=False)
    assert all(part in forecast.report() for part in ("<mi>θ</mi>", "Forecast"))
    client.delete(fit.id)
    with pytest.raises(ServiceError, match=fit.id):
        client.status(fit.id)


def test_a_running_bootstrap_can_be_looked_at_and_cancelled(client):
    job = client.submit(bootstrap_job(100_000))

    def replicates_used():
        # Progress counts any batch, but only an unbroken run from the first is used.
        with suppress(ServiceError):
            return client.provisional(job.id)["replicates_used"]

    until(lambda: (replicates_used() or 0) > 50)
    low, high = client.provisional(job.id)["intervals"]["theta3"]
    assert low < local(ou_job())["estimates"]["theta3"] * 0.9 < high
    client.cancel(job.id)
    with pytest.raises(ServiceError, match="cancelled"):
        client.wait(job.id, progress=False)


@pytest.mark.slow
def test_waiting_rides_out_a_restart(service, client):
    job = client.submit(bootstrap_job(300))
    os.kill(service.pids("api")[0], signal.SIGKILL)
    found = client.wait(job.id, progress=False).model_dump(mode="json")
    assert without_timing(found) == local(bootstrap_job(300))


def test_a_submission_whose_answer_was_lost_makes_one_job(client, monkeypatch):
    client.jobs()
    send, lost = httpx.Client.send, []

    def lose_once(*arguments, **options):
        response = send(*arguments, **options)
        if not lost:
            lost.append(response.json()["id"])
            raise httpx.ReadError("reset")
        return response

    monkeypatch.setattr(httpx.Client, "send", lose_once)
    assert [client.submit(ou_job()).id] == lost == [job.id for job in client.jobs()]


@pytest.mark.parametrize(
    ("language", "command"),
    [("python", [sys.executable, "-"]), ("sh", ["sh", "-e"]), ("r", ["Rscript", "-"])],
)
@pytest.mark.slow
def test_the_manuals_examples(service, tmp_path, language, command):
    if not shutil.which({"sh": "curl"}.get(language, command[0])):
        pytest.skip(f"{language} is not installed")
    if (
        language == "r"
        and subprocess.run([command[0], "-e", "library(httr); library(jsonlite)"]).returncode
    ):
        pytest.skip("R lacks the packages httr and jsonlite")
    manual = (ROOT / "docs" / "clients.md").read_text(encoding="utf-8")
    script = "\n".join(re.findall(f"```{language}\n(.*?)```", manual, re.DOTALL))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    settings = {"PSML_URL": service.url, "PSML_TOKEN": service.new_token(), "no_proxy": "*"}
    environment = service.environment | settings
    done = subprocess.run(
        command, input=script, cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"0\.6[5-7]\d", done.stdout)
    assert "<h2>Residuals</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_covariates_travel_as_a_frame_or_a_file(client, tmp_path):
    table = pd.DataFrame({"t": [0, 2.5, 99], "push": [0, 0.1, 0]})
    table.to_csv(tmp_path / "push.csv", index=False)
    model = {"states": ["X"], "parameters": ["k"], "covariates": ["push"]}
    model |= {"drift": {"X": "push - k*X"}, "diffusion": {"X": 0.1}}
    job = QUICK | {"time": "t", "parameters": {"k": {"start": 0.5}}}
    expected = numbers(psml_core.fit(model, ou_frame(9), covariates=table, **job))
    for given in (table, {"path": str(tmp_path / "push.csv")}):
        assert (
            numbers(client.fit(model, ou_frame(9), covariates=given, progress=False, **job))
            == expected
        )


def test_submitting_a_file_leaves_a_kept_copy_of_it_alone(service, tmp_path):
    (tmp_path / "d.csv").write_text(CSV)
    job = ou_job(data={"path": str(tmp_path / "d.csv"), "time": "t"})
    with Client(service.url, token := service.new_token()) as client, service.client(token) as http:
        kept = client.upload(CSV.encode(), "kept.csv")
        with pytest.raises(InputError):
            client.submit(job | {"model": "absent"})
        client.delete(client.submit(job).id)
        assert [item["id"] for item in http.get("/v1/datasets").json()["items"]] == [kept]


def test_a_job_is_run_again_with_changes_though_its_upload_is_gone(client, tmp_path):
    (path := tmp_path / "d é;.csv").write_text(CSV)
    first = client.submit(ou_job(data={"path": str(path), "time": "t"}))
    again = client.rerun(first.id, {"seed": 8, "name": "x"}, {"name": None})
    assert (again.data, again.name) == (path.name, None)
    assert numbers(client.wait(again.id)) == numbers(psml_core.run(ou_job(seed=8)))
    with pytest.raises(InputError, match="seed"):
        client.rerun(first.id, {"seed": "none"})


def test_a_study_is_the_librarys(service):
    frame, options = pd.DataFrame({"t": range(9)}), {"time": "t", "initial": {"X": 1}, "seed": 1}
    options |= {"methods": [ou_job()["method"]], "replicates": 3}
    with Client(service.url, service.new_token()) as client:
        served = client.study("ou", frame, progress=False, **options)
    assert served.study == psml_core.study("ou", frame, **options).study
