"""What past releases stored, and programs written against them. Add dumps; never change one."""

import json
import sqlite3
import statistics
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from psml_api.routes import bootstraps
from psml_core import Result
from psml_core.report.shortcuts import with_job
from psml_db import contents, datasets, jobs, models, users
from psml_db.database import Database
from psml_db.migrate import migrate
from psml_db.settings import Settings
from tests.service.harness import CSV, Service, local, numbers, result

ONE_BACKEND = True
HERE = Path(__file__).parent
# What 0.2.0's migration made of the results in 0001.sql.
WEAK = "The data say too little about some parameters, and the"
ROUGH = f"{WEAK} simulated replicates give only rough figures, with 1 more doubt."
REASONS = {"bootstrap": ROUGH, "forecast": ROUGH, "profile": f"{WEAK} computation is too coarse."}


def restored(name, home):
    with closing(sqlite3.connect(home / "psml.sqlite")) as connection:
        connection.executescript((HERE / "databases" / name).read_text())
    return Settings(home=home, database_url=None, broker_url=None)


def test_a_past_releases_database_opens(tmp_path):
    with closing(Database(restored("0001.sql", tmp_path))) as database:
        with closing(sqlite3.connect(tmp_path / "psml.sqlite")) as connection:
            as_stored = dict(
                connection.execute("SELECT job_id, content FROM documents WHERE role = 'result'")
            )
        migrate(database)
        user = users.named(database, "ann").id
        found = {job.kind: job for job in jobs.page(database, user, 10, 0)}
        assert found.keys() == {"bootstrap", "profile", "forecast", "fit"}
        for kind in ("bootstrap", "profile", "forecast"):
            stored = jobs.result(database, user, found[kind].id)
            job, *_ = contents.read_inputs(database, found[kind].id)
            opened = with_job(Result.model_validate_json(stored), job)
            assert opened.model_dump(mode="json", exclude_unset=True) == json.loads(stored)
            assert stored.startswith(as_stored[found[kind].id][:-1])
            assert (opened.verdict.level, found[kind].model) == (found[kind].verdict_level, "ou")
            assert opened.verdict.model_dump() == {"level": "caution", "reason": REASONS[kind]}
            assert "<h2>Residuals</h2>" in opened.report()
        done = found["bootstrap"]
        assert json.loads(jobs.result(database, user, done.id))["replicates"]["requested"] == 5
        assert len(list(contents.read_outputs(database, done.id, done.stage_number))) == 5
        job, data, *_ = contents.read_inputs(database, found["fit"].id)
        assert datasets.read(database, user, job.data.dataset)[1] == data
        assert models.names(database, user) == ["decay"]


def test_a_database_left_in_mid_job_is_served_and_its_job_finished(tmp_path):
    settings = restored("0001-in-mid-job.sql", tmp_path)
    with closing(Database(settings)) as database:
        migrate(database)
        token = users.add_token(database, user := users.named(database, "ann").id)
        *finished, running = sorted(jobs.page(database, user, 10, 0), key=lambda j: j.created_at)
        stored = {job.id: jobs.result(database, user, job.id) for job in finished}
    assert (len(finished), running.status, running.stage_done) == (7, "running", 15)
    with Service(settings, workers=1) as service, service.client(token) as http:
        for job in finished:
            path = f"/v1/jobs/{job.id}"
            assert http.get(f"{path}/result").text == stored[job.id]
            assert http.get(f"{path}/data").text == CSV
            assert f"<title>{job.name}</title>" in http.get(f"{path}/report").text
            if job.kind == "bootstrap":
                assert len(http.get(f"{path}/replicates").text.splitlines()) == 6
                [warning] = Result.model_validate_json(stored[job.id]).warnings[-1:]
                assert (warning.code, warning.severity) == ("few_replicates", "caution")
        description = http.get(f"/v1/jobs/{running.id}/job").json()
        assert numbers(result(http, running.id)) == local(description)
        bootstrap = next(job for job in finished if job.kind == "bootstrap")
        assert_goes_on(http, bootstrap.id, "extend", {"replicates": 7})
        assert_goes_on(http, bootstrap.id, "profile", {"parameters": ["theta3"], "points": 9})
        assert_goes_on(http, bootstrap.id, "forecast", {"horizon": 2})


def with_tables(http, job_id):
    """The job, as one that can be run here."""
    job = http.get(f"/v1/jobs/{job_id}/job").json()
    for table in ("data", "covariates"):
        if job.get(table, {}).pop("dataset", None):
            job[table]["csv"] = http.get(f"/v1/jobs/{job_id}/{table}").text
    return job


def assert_goes_on(http, job_id, route, settings):
    """With the numbers of a job that asked this release for all of it at once."""
    job = with_tables(http, job_id)
    if route == "extend":
        job["bootstrap"] |= settings
    else:
        job |= {"kind": route, route: settings}
        if route == "profile":
            job.pop("bootstrap", None)
    sent = http.post(f"/v1/jobs/{job_id}/{route}", json=settings)
    assert sent.status_code == 202, sent.text
    assert numbers(result(http, sent.json()["id"])) == local(job)


@pytest.mark.slow
def test_the_second_releases_database_is_served_whole_and_gone_on_from(tmp_path):
    """Its data are simulated. Two of its data sets were deleted after a job had used them."""
    settings = restored("0004-in-mid-job.sql", tmp_path)
    with closing(sqlite3.connect(tmp_path / "psml.sqlite")) as connection:
        ids = dict(connection.execute("SELECT name, id FROM jobs"))
        query = "SELECT job_id, content FROM documents WHERE role = 'result'"
        stored = dict(connection.execute(query))
    with closing(Database(settings)) as database:
        migrate(database)
        token = users.add_token(database, users.named(database, "ann").id)
    with Service(settings, workers=2) as service, service.client(token) as http:
        assert len(stored) == 6
        for job_id, content in stored.items():
            assert http.get(f"/v1/jobs/{job_id}/result").text == content
            opened = Result.model_validate_json(content)
            assert opened.model_dump(mode="json", exclude_unset=True) == json.loads(content)
            for view in ("v1/jobs/{}/report", "v1/jobs/{}/tables/estimates", "page/jobs/{}"):
                assert http.get(view.format(job_id)).status_code == 200
        assert http.get("/v1/models/decay").json()["initial"] == {"N": 200}
        for name in ("unfinished study", "unfinished population", "unfinished calibration"):
            assert numbers(result(http, ids[name])) == local(with_tables(http, ids[name]))
        assert_goes_on(http, ids["bootstrap"], "extend", {"replicates": 7})
        assert_goes_on(http, ids["population"], "profile", {"parameters": ["k_sd"], "points": 9})
        assert_goes_on(http, ids["events"], "forecast", {"horizon": 3})
        said = service.psml("forecast", ids["jumps"], "--horizon", 1, token=token).stderr
        assert "psml 0.2.0 ran that job, so this release fits it again" in said
        named = http.get(f"/v1/jobs/{ids['jumps']}/result").headers["content-disposition"]
        assert named == f'inline; filename="result-{ids["jumps"]}.json"'
        # What 0.2.0 answered.
        look = http.get(f"/v1/jobs/{ids['cancelled']}/provisional").json()
        assert look["estimates"]["theta2"] == 0.5204473325853983
        assert look["intervals"]["theta2"] == pytest.approx([0.5922065107, 0.6454671353])
        assert "euler_bias" in [warning["code"] for warning in look["warnings"]]


def test_the_first_releases_cancelled_bootstrap_still_gives_a_look(tmp_path):
    with closing(Database(restored("0001-in-mid-job.sql", tmp_path))) as database:
        migrate(database)
        [job_id] = jobs.cancel_all(database, user := users.named(database, "ann").id)
        stage = jobs.get(database, user, job_id).stage_number
        values = [x["estimates"]["theta2"] for x in contents.read_outputs(database, job_id, stage)]
        look = json.loads(bootstraps._look(database, user, job_id).body)
    assert look["replicates_used"] == len(values) == 15
    assert look["standard_errors"]["theta2"] == pytest.approx(statistics.stdev(values))


@pytest.mark.slow
@pytest.mark.parametrize("program", sorted(HERE.glob("programs/*.py")), ids=lambda p: p.stem)
def test_a_program_written_against_a_past_release_runs(program, service, tmp_path):
    settings = {"PSML_URL": service.url, "PSML_TOKEN": service.new_token(), "no_proxy": "*"}
    environment = service.environment | settings
    subprocess.run([sys.executable, program], cwd=tmp_path, env=environment, check=True)
