"""Whole services that stop, die, run side by side, and change their release."""

import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from tests.service.harness import (
    PSML,
    Service,
    bootstrap_job,
    living_processes,
    local,
    numbers,
    ou_job,
    problem,
    result,
    status,
    submit,
    until,
)
from tests.service.outages import own_redis
from tests.service.rigging import RiggedJob, rigged_service
from tests.service.scratch import BACKENDS, scratch_settings

pytestmark, ONE_BACKEND = pytest.mark.slow, True


def assert_all_end(family):
    until(lambda: not family.keys() & living_processes().keys())


@pytest.fixture(params=BACKENDS)
def on_each_backend(request, tmp_path):
    with scratch_settings(request.param, tmp_path) as found:
        yield found


def test_everything_is_killed_and_started_again(on_each_backend):
    settings = on_each_backend
    with rigged_service(settings) as service, service.client(token := service.new_token()) as http:
        job = RiggedJob(service, http, "gate").hold()
        family = service.descendants()
        for pid in (service.process.pid, *family):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        assert_all_end(family)
    with rigged_service(settings, workers=1) as service, service.client(token) as http:
        job.assert_undisturbed(http)
        family = service.descendants()
        service.process.send_signal(signal.SIGINT)
        assert service.process.wait(60) == 0
        assert_all_end(family)


def test_two_instances_serve_as_one_and_outlive_each_other(settings, tmp_path):
    with own_redis(tmp_path) as redis_url:
        shared = settings.model_copy(update={"broker_url": redis_url})
        with rigged_service(shared, 1) as first, rigged_service(shared, 1) as second:
            token = first.new_token()
            with first.client(token) as one, second.client(token) as two:

                def send(http):
                    return http.post("/v1/jobs", json=ou_job(), headers={"Idempotency-Key": "k"})

                with ThreadPoolExecutor(4) as pool:
                    [job_id] = {sent.json()["id"] for sent in pool.map(send, [one, two] * 2)}
                assert result(one, job_id) == result(two, job_id)
                RiggedJob(first, one, "gate").hold().assert_undisturbed(two)
                job = RiggedJob(first, one, "gate").hold()
                family = first.descendants()
                first.process.kill()
                assert_all_end(family)
                job.assert_undisturbed(two)


def test_an_upgrade_starts_jobs_again_and_mixes_no_numbers(settings, tmp_path):
    with own_redis(tmp_path) as redis_url:
        shared = settings.model_copy(update={"broker_url": redis_url})
        old = rigged_service(shared, 1, SABOTAGE_VERSION="0.0.1")
        with old, old.client(token := old.new_token()) as http:
            finished = submit(http, bootstrap_job(5))
            assert result(http, finished)["version"] == "0.0.1"
            job = RiggedJob(old, http, "gate").hold(workers=1)
            old.process.kill()
        job.release()
        worker = [*PSML, "worker", "--workers", "1"]
        with Service(shared, workers=0) as new, new.client(token) as http:
            workers = [subprocess.Popen(worker, env=old.environment)]
            try:
                until(lambda: status(http, job.id)["progress"]["stage"] == "restart")
                check = [*PSML, "worker", "--check"]
                until(lambda: subprocess.run(check, env=old.environment).returncode == 0)
                assert http.get("/healthz").json()["workers"] == 0
                assert "workers: 0" in problem(http.get("/healthz?strict=true"), 503)
                # Only the old release's workers log their units.
                by_old = job.runs()
                workers.append(subprocess.Popen(worker, env=new.environment))
                assert numbers(result(http, job.id)) == local(job.description)
                assert job.runs() == by_old
                longer = http.post(f"/v1/jobs/{finished}/extend", json={"replicates": 9}).json()
                assert numbers(result(http, longer["id"])) == local(bootstrap_job(9))
            finally:
                for process in workers:
                    process.terminate()
                codes = [process.wait(60) for process in workers]
            assert codes == [0, 0]


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_workers_start_in_each_of_pythons_ways(tmp_path, method):
    stray = {"CELERY_BROKER_URL": "memory://", "CELERY_BROKER_READ_URL": "memory://"}
    with scratch_settings("sqlite", tmp_path) as settings:
        service = rigged_service(settings, 1, SABOTAGE_START_METHOD=method, **stray)
        with service, service.client() as http:
            assert numbers(result(http, submit(http, job := bootstrap_job(5)))) == local(job)
            [parent], family = service.pids("worker"), service.descendants()
            assert any(
                f"multiprocessing.{method}" in line
                for above, line in family.values()
                if above == parent
            )
    assert_all_end(family)


def test_a_small_job_ends_while_every_worker_is_in_another_users_unit(settings):
    with rigged_service(settings) as service, service.client() as http, service.client() as other:
        held = RiggedJob(service, http, "gate").hold()
        small = ou_job(method={})
        assert numbers(result(other, submit(other, small))) == local(small)
        assert len(held.holders()) == 2
        held.assert_undisturbed(http)


def test_an_idle_connection_outlasts_a_clients_own_limit(service):
    """httpx reuses a connection for 5 s. If the server closed it then, a request could be lost."""
    with closing(HTTPConnection(urlsplit(service.url).netloc)) as connection:
        for pause in (0, 6):
            time.sleep(pause)
            connection.request("GET", "/healthz")
            assert b"workers" in connection.getresponse().read()
