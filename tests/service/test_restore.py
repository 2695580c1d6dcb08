"""`psml backup` and `psml restore`."""

import fcntl
import json
import os
import random
import shutil
import sqlite3
import stat
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from psml_core.errors import PsmlError
from psml_db import datasets, jobs, users
from psml_db.backup import back_up, restore
from psml_db.database import Database, checkpoint
from psml_db.migrate import migrate
from psml_db.sqlite_files import copy_whole
from tests.service.harness import CSV, PSML, Service, inherited_environment, ou_job, result, submit
from tests.service.rigging import RiggedJob, rigged_service
from tests.service.scratch import BACKENDS, scratch_settings


def psml(settings, *arguments):
    environment = inherited_environment() | settings.environment()
    return subprocess.run([*PSML, *arguments], env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_a_backup_taken_in_mid_job_restores_everything_to_the_other_backend(
    backend, settings, tmp_path
):
    with rigged_service(settings) as service, service.client(token := service.new_token()) as http:
        dataset = http.post("/v1/datasets", content=CSV).headers["location"]
        finished = submit(http, ou_job())
        published = result(http, finished)
        job = RiggedJob(service, http, "gate").hold()
        assert (
            "data sets: 1, models: 0, jobs: 2"
            in psml(settings, "backup", tmp_path / "backup").stderr
        )
        job.release()
    with scratch_settings(BACKENDS[BACKENDS.index(backend) - 1], tmp_path / "elsewhere") as fresh:
        assert psml(fresh, "restore", tmp_path / "backup").returncode == 0
        with Service(fresh, workers=1) as service, service.client(token) as http:
            assert http.get(f"{dataset}/content").text == CSV
            assert result(http, finished) == published
            job.assert_undisturbed(http)
            assert service.new_token()


def test_a_missing_or_empty_database_is_not_backed_up(settings, tmp_path):
    with pytest.raises(PsmlError, match=r"no database|is empty"):
        back_up(settings, tmp_path / "backup")
    assert not settings.home.exists()
    for prepare in (lambda _: None, migrate):
        with closing(Database(settings)) as database:
            prepare(database)
        with pytest.raises(PsmlError, match="is empty"):
            back_up(settings, tmp_path / "backup")
    assert [path for path in tmp_path.iterdir() if path != settings.home] == []


@pytest.fixture
def backup(database, tmp_path):
    user = users.authenticate(database, users.add(database, "ann")).id
    datasets.add(database, user, "d.csv", b"precious " * 5000)
    back_up(database.settings, path := tmp_path / "50% a?backup")
    return path


def test_nothing_is_overwritten(database, backup):
    with pytest.raises(PsmlError, match="exists already"):
        back_up(database.settings, backup)
    with pytest.raises(PsmlError, match="has users"):
        restore(database.settings, backup)
    assert backup.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x.replace(b"precious", b"precioUs", 1),
        lambda x: x[: len(x) // 2],
        lambda x: b"",
        lambda x: b"text" * 999,
    ],
    ids=["a bit", "cut short", "empty", "foreign"],
)
def test_a_damaged_backup_is_refused(backup, tmp_path, damage):
    backup.write_bytes(damage(backup.read_bytes()))
    with (
        scratch_settings("sqlite", tmp_path / "new") as fresh,
        pytest.raises(PsmlError, match=r"damaged|empty|Cannot restore"),
    ):
        restore(fresh, backup)
    assert not fresh.home.exists()


def test_the_first_releases_database_is_backed_up_as_it_is_and_restored_whole(settings, tmp_path):
    with scratch_settings("sqlite", tmp_path / "old") as old:
        old.home.mkdir(parents=True)
        with closing(sqlite3.connect(old.home / "psml.sqlite")) as connection:
            connection.executescript((Path(__file__).parent / "databases" / "0001.sql").read_text())
            stored = connection.execute(
                "SELECT user_id, id, content FROM jobs JOIN documents ON id = job_id "
                "WHERE role = 'result'"
            ).fetchall()
            back_up(old, tmp_path / "backup")
            assert connection.execute("SELECT * FROM alembic_version").fetchall() == [("0001",)]
    restore(settings, tmp_path / "backup")
    with closing(Database(settings)) as database:
        assert stored
        for user, job, content in stored:
            assert jobs.result(database, user, job).startswith(content[:-1] + ',"verdict":')


def users_restored_from(file, settings):
    restore(settings, file)
    with closing(Database(settings)) as database:
        return [user.name for user in users.everyone(database)]


@pytest.mark.parametrize("left", ["open", "linked", "-wal", "-wal -shm"])
def test_what_is_only_in_sqlites_log_is_restored(settings, tmp_path, left):
    """While it is open; or as a crash, or a copy of its folder, leaves it."""
    with scratch_settings("sqlite", tmp_path / "old") as old, closing(Database(old)) as database:
        migrate(database)
        users.add(database, "ann")
        assert checkpoint(database)
        users.add(database, "only-in-the-log")
        assert b"only-in-the-log" not in subprocess.check_output(["cat", database.file])
        (folder := tmp_path / "copy").mkdir()
        file = database.file if left == "open" else folder / "psml.sqlite"
        if left == "linked":
            file.symlink_to(database.file)
        elif left != "open":
            for suffix in ("", *left.split()):
                shutil.copyfile(f"{database.file}{suffix}", f"{file}{suffix}")
        before = {path: path.read_bytes() for path in folder.glob("*") if "-shm" not in path.name}
        assert users_restored_from(file, settings) == ["ann", "only-in-the-log"]
        assert before == {x: x.read_bytes() for x in folder.glob("*") if "-shm" not in x.name}


def test_a_change_that_a_crash_cut_short_is_not_restored(backup, tmp_path):
    """Without the write-ahead log, the file is changed first and a journal undoes that."""
    with closing(sqlite3.connect(backup)) as connection:
        connection.execute("PRAGMA cache_size = 1")
        connection.execute("UPDATE users SET name = 'never committed'")
        connection.execute("UPDATE datasets SET content = zeroblob(999999)")
        for suffix in ("", "-journal"):
            shutil.copyfile(f"{backup}{suffix}", tmp_path / f"crashed{suffix}")
    assert b"never committed" in (tmp_path / "crashed").read_bytes()
    with scratch_settings("sqlite", tmp_path / "new") as fresh:
        assert users_restored_from(tmp_path / "crashed", fresh) == ["ann"]


@pytest.mark.slow
def test_a_stopped_services_file_holds_everything_by_itself(tmp_path):
    with scratch_settings("sqlite", tmp_path) as old:
        with Service(old, workers=1) as service, service.client() as http:
            published = result(http, job_id := submit(http, ou_job()))
        shutil.copyfile(old.home / "psml.sqlite", tmp_path / "alone")
    with scratch_settings("sqlite", tmp_path / "new") as fresh:
        assert "jobs: 1." in psml(fresh, "restore", tmp_path / "alone").stderr
        with closing(Database(fresh)) as database:
            assert json.loads(jobs.result(database, 1, job_id)) == published


def test_a_backup_is_flushed_through_a_handle_that_may_write(database, tmp_path, monkeypatch):
    """Windows refuses any other."""
    modes = []

    def fsync(handle):
        if stat.S_ISREG(os.fstat(handle).st_mode):
            modes.append(fcntl.fcntl(handle, fcntl.F_GETFL) & os.O_ACCMODE)

    monkeypatch.setattr(os, "fsync", fsync)
    users.add(database, "ann")
    back_up(database.settings, tmp_path / "backup")
    assert modes == [os.O_RDWR]


def test_damage_in_the_log_is_refused_wherever_sqlite_would_drop_a_commit(tmp_path):
    """SQLite is the judge of what is lost. The log has been reused, so old frames end it."""
    with closing(sqlite3.connect(live := tmp_path / "live", isolation_level=None)) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x)")
        for count in (30, 10):
            connection.execute("PRAGMA wal_checkpoint(RESTART)")
            for _ in range(count):
                connection.execute("INSERT INTO t VALUES (zeroblob(3000))")
        main, log = (subprocess.check_output(["cat", f"{live}{end}"]) for end in ("", "-wal"))
    outcomes = set()
    for place in [0, 17, 40, *random.Random(1).sample(range(len(log)), 40)]:
        (file := tmp_path / f"damaged-{place}").write_bytes(main)
        Path(f"{file}-wal").write_bytes(log[:place] + bytes([log[place] ^ 1]) + log[place + 1 :])
        try:
            copy_whole(file, tmp_path / f"copy-{place}")
            is_refused = False
        except PsmlError as error:
            is_refused = "is damaged at byte" in str(error)
        with closing(sqlite3.connect(file)) as connection:
            assert is_refused == (connection.execute("SELECT count(*) FROM t").fetchone() != (40,))
        outcomes.add(is_refused)
    assert outcomes == {True, False}


def test_restore_says_when_a_log_may_be_missing_and_names_a_wrong_path(backup, tmp_path, caplog):
    with (
        scratch_settings("sqlite", tmp_path / "a") as a,
        scratch_settings("sqlite", tmp_path / "b") as b,
    ):
        restore(a, backup)
        assert not caplog.messages
        with pytest.raises(PsmlError, match="is a folder"):
            restore(b, a.home)
        with pytest.raises(PsmlError, match="no folder"):
            back_up(a, tmp_path / "missing" / "backup")
        restore(b, a.home / "psml.sqlite")
        assert "the last jobs may be in it" in caplog.text
