"""A worker that meets a bug fails the job, and says whose fault it is."""

from contextlib import closing, nullcontext
from unittest.mock import MagicMock

from psml_core.job.spec import parse_job
from psml_core.plan.plan import Plan
from psml_db import jobs, processes, scheduling, submissions, users
from psml_worker import executor
from tests.service.harness import ou_job

ONE_BACKEND = True


def test_a_bug_fails_the_job_and_is_logged(settings, database, monkeypatch, caplog):
    processes.announce(database, "worker", 600)
    job, user = parse_job(ou_job()), users.authenticate(database, users.add(database, "ann")).id
    job_id = submissions.add(database, user, job, Plan(job).first_stage()).id
    monkeypatch.setattr(
        "psml_core.engines.particles.engine.ParticleFilter.evaluate", lambda *_: int("a slip")
    )
    # A real watchdog would take over this process's signals and timers.
    monkeypatch.setattr(executor, "Watchdog", lambda *_: MagicMock(watching=nullcontext))
    with closing(executor.Executor(settings, is_express=False)) as worker:
        worker.run(scheduling.queue_next(database, 60).batch_id)
    found = jobs.get(database, user, job_id)
    assert found.status == "failed"
    assert "psml stopped on a bug of its own" in found.error
    assert "a slip" in caplog.text
