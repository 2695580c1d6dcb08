"""Starting, stopping and killing a service of the test's own."""

import json
import os
import signal
import subprocess

from psml_core.runner import run
from tests.service.harness import (
    PSML,
    Service,
    bootstrap_job,
    living_processes,
    numbers,
    ou_job,
    result,
    status,
    submit,
    until,
)


def test_a_job_outlives_every_way_of_stopping_and_no_process_does(settings):
    job, token, job_id = bootstrap_job(200), None, None
    for stop in (signal.SIGKILL, signal.SIGINT):
        with Service(settings, workers=1) as service:
            token = token or service.new_token()
            with service.client(token) as http:
                job_id = job_id or submit(http, job)
                until(lambda: status(http, job_id)["progress"]["done"] > 1)  # noqa: B023
            family = service.descendants()
            assert len(family) >= 4
            service.process.send_signal(stop)
            assert service.process.wait(60) == (0 if stop == signal.SIGINT else -stop)
            until(lambda: not family.keys() & living_processes().keys(), 10)  # noqa: B023
    with Service(settings, workers=1) as service, service.client(token) as http:
        assert numbers(result(http, job_id)) == numbers(json.loads(run(job).model_dump_json()))
        family = service.descendants()
    assert service.process.returncode == 0
    until(lambda: not family.keys() & living_processes().keys(), 10)


def test_a_worker_joins_and_a_killed_dispatcher_returns(settings):
    with Service(settings, workers=0) as service, service.client() as http:
        job_id = submit(http, ou_job())
        family = service.descendants()
        os.kill(next(pid for pid in family if "dispatcher" in family[pid][1]), signal.SIGKILL)
        assert status(http, job_id)["status"] == "queued"
        worker = subprocess.Popen([*PSML, "worker", "--workers", "1"], env=service.environment)
        try:
            assert result(http, job_id)["estimates"]
        finally:
            worker.terminate()
        assert worker.wait(60) == 0
