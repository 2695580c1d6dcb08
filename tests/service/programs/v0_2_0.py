"""A program against what psml 0.2.0 added to its library, client, command and routes.

Never change it. Its data are made up.
"""

import json
import math
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import httpx
import pandas as pd

import psml_core
from psml_client import Client

DEATHS = pd.DataFrame({"t": range(7), "N": [40, 31, 22, 18, 12, 10, 7]})
DYING = {"states": ["N"], "parameters": ["k"], "reactions": [{"rate": "k*N", "change": {"N": -1}}]}
RATE = {"k": {"start": 0.5, "lower": 0}}
FIELDS = {"time": "t", "dynamics": "jump", "parameters": RATE, "seed": 2}
JOB = {
    "model": DYING,
    "dynamics": "jump",
    "data": {"path": "deaths.csv", "time": "t"},
    "parameters": RATE,
    "seed": 2,
}
# Each survives a year with the same chance, so the estimate has a closed form.
K = -math.log(sum(DEATHS.N[1:]) / sum(DEATHS.N[:-1]))
RESULT_FIELDS = "verdict fitted individuals study searches"
METHOD_FIELDS = "scheme steps nodes"
STATUS_FIELDS = "verdict model data"


def psml(*arguments):
    return subprocess.check_output([sys.executable, "-m", "psml_cli", *arguments], text=True)


def library():
    fit = psml_core.fit(DYING, DEATHS, **FIELDS)
    assert abs(fit.estimates["k"] - K) < 1e-3, fit
    written = json.loads(fit.model_dump_json())
    assert set(RESULT_FIELDS.split()) <= written.keys()
    assert set(METHOD_FIELDS.split()) <= written["method"].keys()
    assert fit.verdict.level in ("sound", "caution", "unreliable")
    assert all(w.severity and w.cause for w in fit.warnings)
    assert any(w.next_step and w.next_step.changes for w in fit.warnings)
    assert {"time", "N", "N_low", "N_high"} <= set(fit.fitted.to_frame())
    assert psml_core.preview(DYING, DEATHS, **FIELDS).axes
    assert psml_core.preview("job.json").axes

    calibrated = psml_core.profile(DYING, DEATHS, points=9, calibrate=19, **FIELDS)
    assert len(calibrated.profiles["k"].calibration) == 2
    study = psml_core.study(
        DYING, DEATHS, replicates=3, truth={"k": 0.3}, condition="max(N) >= 5", **FIELDS
    )
    assert (study.study[0].succeeded, study.estimates["k"]) == (3, 0.3)
    assert study.study[0].coverage["wald"].keys() == {"k"}

    tank = {"states": ["X"], "covariates": ["u"], "drift": {"X": "inflow"}}
    filled = psml_core.simulate(
        tank | {"define": {"inflow": "2*u"}},
        pd.DataFrame({"t": [0, 1, 2]}),
        time="t",
        initial={"X": 0},
        covariates={"frame": pd.DataFrame({"t": [0, 2], "u": [1, 1]}), "interpolation": "linear"},
        events=[{"at": [0.5], "every": 1, "change": {"X": 10}}],
    )
    assert [round(x, 6) for x in filled.simulations.states["X"]] == [0, 12, 24]

    rates = [0.15, 0.5, 0.25, 0.3, 0.2, 0.6]
    rows = [
        (unit, "ab"[unit % 2], t, round(200 * math.exp(-rate * t)))
        for unit, rate in enumerate(rates)
        for t in range(4)
    ]
    mixed = psml_core.fit(
        {"states": ["N"], "parameters": ["k"], "drift": {"N": "-k*N"}},
        pd.DataFrame(rows, columns=["unit", "arm", "t", "count"]),
        time="t",
        series="unit",
        initial={"N": 200},
        observe={"count": {"of": "N", "error": "poisson"}},
        parameters={"k": {"start": 0.3, "by": "arm", "random": "lognormal"}},
        derived={"effect": "k[b]/k[a]"},
        seed=1,
    )
    assert {"k[a]", "k[b]", "k_sd", "effect"} == mixed.estimates.keys()
    assert mixed.individuals["1"]["k"].low < 0.5 < mixed.individuals["1"]["k"].high


def client():
    with Client() as service:
        first = service.submit("job.json")
        assert abs(service.wait(first.id).estimates["k"] - K) < 1e-3
        assert service.status(first.id).verdict.level
        again = service.rerun(first.id, {"kind": "loglik"})
        assert service.wait(again.id).kind == "loglik"
        profile = service.add_profile(first.id, points=9, calibrate=19)
        assert service.wait(profile.id).profiles["k"].calibration
        study = service.study(DYING, DEATHS, replicates=2, progress=False, **FIELDS)
        assert study.study[0].succeeded == 2
        return first.id


def command_and_routes(job_id):
    assert psml("--version").split() == ["psml", psml_core.__version__]
    assert json.loads(psml("run", "job.json", "--set", "kind=loglik", "--json"))["kind"] == "loglik"
    assert json.loads(psml("submit", job_id, "--set", "seed=3", "--wait", "--json"))["seed"] == 3
    psml("preview", "job.json", "-o", "preview.png")
    assert Path("preview.png").read_bytes().startswith(b"\x89PNG")
    assert psml("table", job_id, "fitted").startswith("time,")
    psml("backup", "lab.backup")
    elsewhere = {key: value for key, value in os.environ.items() if key != "PSML_DATABASE_URL"}
    restore = [sys.executable, "-m", "psml_cli", "restore", "lab.backup", "--home", "restored"]
    subprocess.run(restore, env=elsewhere, check=True)
    headers = {"Authorization": f"Bearer {os.environ['PSML_TOKEN']}"}
    with httpx.Client(base_url=os.environ["PSML_URL"], headers=headers) as http:
        assert set(STATUS_FIELDS.split()) <= http.get(f"/v1/jobs/{job_id}").json().keys()
        assert "get" in http.get("/openapi.json").json()["paths"]["/v1/jobs/{id}/covariates"]
        # As 0.2.0's own client reads a download's name.
        disposition = http.get(f"/v1/jobs/{job_id}/data").headers["Content-Disposition"]
        assert unquote(disposition.partition("''")[2]) == "deaths.csv"
        sent = [http.post("/v1/datasets", content=b"t,X\n0,1\n").json() for _ in range(2)]
        assert [one["existing"] for one in sent] == [False, True]
        saved = {"name": "dying", "model": DYING, "parameters": RATE, "initial": {"N": 40}}
        assert http.post("/v1/models", json=saved).json()["initial"] == {"N": 40}


if __name__ == "__main__":
    DEATHS.to_csv("deaths.csv", index=False)
    Path("job.json").write_text(json.dumps(JOB))
    library()
    command_and_routes(client())
