"""Backups made as docs/deployment.md says, and the databases of past releases."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from psml_core.result import Result, with_job
from psml_db import contents, datasets, jobs, models, users
from psml_db.database import Database
from psml_db.migrate import migrate
from psml_db.settings import Settings
from tests.service.harness import CSV, Service, ou_job, result, submit
from tests.service.rigging import RiggedJob, rigged_service
from tests.service.scratch import scratch_settings

RELEASED = sorted(Path(__file__).with_name("databases").glob("*.sql"))
SQLITE_BACKUP = (
    "import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('VACUUM INTO ?', sys.argv[2:])"
)


def back_up(settings, path):
    if settings.database_url is None:
        command = [sys.executable, "-c", SQLITE_BACKUP, settings.home / "psml.sqlite", path]
    else:
        command = ["pg_dump", "--format=custom", "--file", path, settings.database_url]
    subprocess.run(command, check=True)


def restore(path, settings):
    if settings.database_url is None:
        settings.home.mkdir(parents=True)
        shutil.copy(path, settings.home / "psml.sqlite")
    else:
        options = ["--no-owner", "--single-transaction", "--dbname", settings.database_url]
        subprocess.run(["pg_restore", *options, path], check=True)


def test_a_backup_taken_in_mid_job_restores_everything(backend, settings, tmp_path):
    with rigged_service(settings) as service, service.client(token := service.new_token()) as http:
        dataset = http.post("/v1/datasets", content=CSV).headers["location"]
        finished = submit(http, ou_job())
        published = result(http, finished)
        job = RiggedJob(service, http, "gate").hold()
        back_up(settings, tmp_path / "backup")
        job.release()
    with scratch_settings(backend, tmp_path / "elsewhere") as fresh:
        restore(tmp_path / "backup", fresh)
        with Service(fresh, workers=1) as service, service.client(token) as http:
            assert http.get(f"{dataset}/content").text == CSV
            assert result(http, finished) == published
            job.assert_undisturbed(http)


@pytest.mark.parametrize("dump", RELEASED, ids=lambda path: path.stem)
def test_a_past_releases_database_opens(dump, tmp_path):
    """Never change a dump: add one for each new schema."""
    with closing(sqlite3.connect(tmp_path / "psml.sqlite")) as connection:
        connection.executescript(dump.read_text())
    with closing(Database(Settings(home=tmp_path, database_url=None))) as database:
        migrate(database)
        user = users.named(database, "ann").id
        found = {job.kind: job for job in jobs.page(database, user, 10, 0)}
        assert found.keys() == {"bootstrap", "profile", "forecast", "fit"}
        for kind in ("bootstrap", "profile", "forecast"):
            stored = jobs.result(database, user, found[kind].id)
            job, _, _ = contents.read_inputs(database, found[kind].id)
            opened = with_job(Result.model_validate_json(stored), job)
            assert opened.model_dump(mode="json", exclude_unset=True) == json.loads(stored)
            assert "<h2>Residuals</h2>" in opened.report()
        done = found["bootstrap"]
        assert json.loads(jobs.result(database, user, done.id))["replicates"]["requested"] == 5
        assert len(list(contents.read_outputs(database, done.id, done.stage_number))) == 5
        job, data, _ = contents.read_inputs(database, found["fit"].id)
        assert datasets.read(database, user, job.data.dataset)[1] == data
        assert models.names(database, user) == ["decay"]
