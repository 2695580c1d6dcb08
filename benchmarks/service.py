"""Measure the service against its targets: python -m benchmarks.service [CASE ...]

It runs on SQLite and the embedded broker or, with PSML_TEST_DATABASE_URL and PSML_TEST_BROKER_URL,
on PostgreSQL and Redis. It needs two idle cores and the test dependencies.
"""

import argparse
import http.client
import json
import os
import re
import signal
import subprocess
import tempfile
import threading
import time
import tomllib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import httpx
import numpy as np
import psutil

from psml_core.version import __version__
from tests.service.harness import (
    Service,
    bootstrap_job,
    numbers,
    ou_job,
    result,
    status,
    submit,
    until,
)
from tests.service.scratch import BACKENDS, scratch_settings

EXAMPLES = Path(__file__).parents[1] / "examples"
LONG_PATHS = 1500
ROLES = ("api", "dispatcher", "worker")

Figures = dict[str, Any]


@contextmanager
def serving(workers: int) -> Iterator[Service]:
    """A service with the default lease, which has run one job."""
    with (
        tempfile.TemporaryDirectory() as folder,
        scratch_settings(BACKENDS[-1], Path(folder), lease_seconds=15, log_level="ERROR") as found,
        Service(found, workers) as service,
    ):
        if workers:
            with service.client() as client:
                until(lambda: client.get("/healthz").json()["workers"] == workers)
                result(client, submit(client, bootstrap_job(50)))
        yield service


def timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    found = action(*arguments, **options)
    return time.perf_counter() - started, found


def tbill(replicates: int) -> dict[str, Any]:
    job = tomllib.loads((EXAMPLES / "tbill.toml").read_text())
    data = {"csv": (EXAMPLES / "tbill.csv").read_text(), "time": "year"}
    method = {"name": "mbb", "paths": 8, "substeps": 4}
    return job | {"data": data, "method": method, "bootstrap": {"replicates": replicates}}


@contextmanager
def busy_service() -> Iterator[tuple[Service, str, str]]:
    """Two workers on 100,000 replicates; also the owner's token and the job's id."""
    with serving(2) as service, service.client(token := service.new_token()) as client:
        huge = submit(client, tbill(100_000))
        until(lambda: status(client, huge)["progress"]["done"] > 100)
        yield service, token, huge


def overhead(rounds: int = 3) -> Figures:
    """Whole commands, taking turns, on 2,000 replicates."""
    seconds: dict[str, list[float]] = {"run_2": [], "service_2": [], "service_1": []}
    answers = set()
    with serving(2) as two, serving(1) as one:
        path = two.settings.home / "job.json"
        path.write_text(json.dumps(tbill(2000)))
        commands = {
            "run_2": (two, ["run", "--workers", 2], ""),
            "service_2": (two, ["submit", "--wait"], two.new_token()),
            "service_1": (one, ["submit", "--wait"], one.new_token()),
        }
        for _ in range(rounds):
            for name, (service, command, token) in commands.items():
                done: subprocess.CompletedProcess[str]
                took, done = timed(service.psml, *command, path, "--json", token=token)
                seconds[name].append(took)
                answers.add(json.dumps(numbers(json.loads(done.stdout))))
    typical = {name: median(times) for name, times in seconds.items()}
    return {
        "seconds": seconds,
        "service_over_run": typical["service_2"] / typical["run_2"],
        "two_over_one": typical["service_1"] / typical["service_2"],
        "identical": len(answers) == 1,
    }


def long_units() -> dict[str, Any]:
    """A bootstrap whose replicates take about ten seconds each."""
    return tbill(1000) | {
        "method": {"name": "mbb", "paths": LONG_PATHS, "substeps": 16},
        "states": False,
    }


SMALL_METHODS = {"mbb": {"name": "mbb", "paths": 64, "substeps": 8}, "auto": {}}


def _small_job_seconds(client: httpx.Client, method: str) -> float:
    job = tbill(2) | {"kind": "fit", "method": SMALL_METHODS[method]}
    sent, job_id = time.time(), submit(client, job)
    result(client, job_id)
    return datetime.fromisoformat(status(client, job_id)["finished_at"]).timestamp() - sent


def fairness() -> Figures:
    """A small fit on an idle service and behind two users' long units, and what those lose."""
    with serving(2) as service, service.client() as small, ExitStack() as stack:
        idle = {m: median(_small_job_seconds(small, m) for _ in range(5)) for m in SMALL_METHODS}
        owners = [stack.enter_context(service.client()) for _ in range(2)]
        jobs = [submit(owner, long_units()) for owner in owners]

        def progress() -> list[dict[str, Any]]:
            return [status(*pair)["progress"] for pair in zip(owners, jobs, strict=True)]

        until(lambda: all(one["stage"] == "replicates" for one in progress()), 900)
        workers = [psutil.Process(pid) for pid in service.pids("worker")[1:3]]

        def cores_during(action: Callable[[], Any]) -> tuple[float, Any]:
            before = sum(sum(worker.cpu_times()[:2]) for worker in workers)
            took, found = timed(action)
            return (sum(sum(worker.cpu_times()[:2]) for worker in workers) - before) / took, found

        def every_ten_seconds(method: str) -> list[float]:
            found = []
            for _ in range(4):
                found.append(_small_job_seconds(small, method))
                time.sleep(max(10 - found[-1], 0))
            return found

        done, started = sum(one["done"] for one in progress()), time.perf_counter()
        alone, figures = cores_during(lambda: time.sleep(15))[0], {}
        for method, seconds in idle.items():
            shared, behind = cores_during(partial(every_ten_seconds, method))
            figures[method] = {
                "idle_s": seconds,
                "behind_s": [median(behind), max(behind)],
                "over_idle": median(behind) / seconds,
                "others_lose": 1 - shared / alone,
            }
        units = sum(one["done"] for one in progress()) - done
        return figures | {"others_unit_s": 2 * (time.perf_counter() - started) / units}


def checks() -> Figures:
    """A small check on an idle service, and while two users' 10 MiB jobs are being checked."""
    rows = "".join(f"{t},{t % 7}.123456789\n" for t in range(560_000))
    large = json.dumps(ou_job(data={"csv": "t,X\n" + rows, "time": "t"}))
    with serving(2) as service, ThreadPoolExecutor(2) as pool, ExitStack() as stack:
        small, *others = (stack.enter_context(service.client()) for _ in range(3))

        def check() -> float:
            took, response = timed(small.post, "/v1/check", json=ou_job())
            response.raise_for_status()
            return took

        idle, during = [check() for _ in range(9)], []
        sent = [pool.submit(timed, other.post, "/v1/check", content=large) for other in others]
        while not all(request.done() for request in sent):
            during.append(check())
            time.sleep(0.2)
    return {
        "large_s": [request.result()[0] for request in sent],
        "idle_s": median(idle),
        "longest_s": max(during),
        "over_idle": median(during) / median(idle),
    }


def start() -> Figures:
    """CPU seconds of all its processes, with warm caches: until it is ready, and after one job."""

    def spent(service: Service) -> float:
        pids = [service.process.pid, *service.descendants()]
        return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)

    found = []
    for _ in range(4):
        with (
            tempfile.TemporaryDirectory() as folder,
            scratch_settings(BACKENDS[-1], Path(folder)) as settings,
            Service(settings, 2) as service,
            service.client() as client,
        ):
            until(lambda: client.get("/healthz").json()["workers"] == 2)
            ready = spent(service)
            result(client, submit(client, ou_job()))
            found.append((ready, spent(service)))
    return dict(zip(("ready_s", "after_a_job_s"), np.median(found[1:], axis=0), strict=True))


def scale() -> Figures:
    return {str(replicates): _run_watched(replicates) for replicates in (10_000, 100_000)}


def _run_watched(replicates: int) -> Figures:
    """A whole bootstrap, on a fresh service."""
    with serving(2) as service, service.client() as client, service.broker() as redis:
        submits = []
        for _ in range(9):
            took, job_id = timed(submit, client, bootstrap_job(replicates))
            client.delete(f"/v1/jobs/{job_id}")
            submits.append(took)
        watched = {role: service.pids(role) for role in ROLES}
        queue = f"{service.settings.broker_prefix}batches-{__version__}"
        polls, longest_queue = [], 0
        job_id = submit(client, bootstrap_job(replicates))
        job = status(client, job_id)
        while job["status"] in ("queued", "running"):
            took, job = timed(status, client, job_id)
            polls.append(took)
            longest_queue = max(longest_queue, redis.llen(queue))
            time.sleep(0.2)
        return {
            "status": job["status"],
            "submit_ms": 1000 * median(submits),
            "poll_ms": 1000 * median(polls),
            "peak_mib": {role: max(map(_peak_mib, pids)) for role, pids in watched.items()},
            "longest_queue": longest_queue,
        }


def _peak_mib(pid: int) -> float:
    """Linux's own high-water mark, which misses no moment."""
    [kib] = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kib) / 1024


def polling() -> Figures:
    """Fifty clients with one token, at two paces."""
    figures = {}
    with busy_service() as (service, token, huge):

        def poll(client: int, period: float) -> list[tuple[float, int]]:
            headers, found = {"Authorization": f"Bearer {token}"}, []
            time.sleep(period * client / 50)
            with closing(http.client.HTTPConnection(service.url.removeprefix("http://"))) as line:
                deadline = time.perf_counter() + 20
                while (started := time.perf_counter()) < deadline:
                    line.request("GET", f"/v1/jobs/{huge}", headers=headers)
                    response = line.getresponse()
                    response.read()
                    found.append((time.perf_counter() - started, response.status))
                    time.sleep(max(0, period - found[-1][0]))
            return found

        for period in (1.0, 0.1):
            with ThreadPoolExecutor(50) as pool:
                seen = [x for found in pool.map(poll, range(50), [period] * 50) for x in found]
            p50, p99 = 1000 * np.quantile([took for took, _ in seen], [0.5, 0.99])
            errors = sum(code != 200 for _, code in seen)
            figures[f"every_{period}_s"] = {
                "requests": len(seen),
                "errors": errors,
                "p50_ms": p50,
                "p99_ms": p99,
            }
    return figures


def bystander() -> Figures:
    """One user's `GET /v1/jobs`, over its idle time, while another keeps three requests going."""
    formulas = ["+".join(f"a{n}*x^2/(1+b)" for n in range(130))] * 20
    rows = "".join(f"{t},{t % 7}.123456789\n" for t in range(560_000))
    with serving(2) as service, service.client() as small, service.client() as other:
        content = other.post("/v1/datasets", content="t,X\n" + rows).headers["location"]
        inline = submit(other, ou_job(data={"csv": "t,X\n" + rows, "time": "t"}))
        other.post(f"/v1/jobs/{inline}/cancel")
        result(other, resampled := submit(other, bootstrap_job(3000)))
        loads = {
            "typeset": partial(other.post, "/page/typeset", json={"formulas": formulas}),
            "preview": partial(other.post, "/page/preview", json=ring_draft(other, 21, 5000)),
            "data_set": partial(other.get, f"{content}/content"),
            "inline_data": partial(other.get, f"/v1/jobs/{inline}/data"),
            "replicates": partial(other.get, f"/v1/jobs/{resampled}/replicates"),
        }

        def listings() -> list[float]:
            found, deadline = [], time.monotonic() + 5
            while time.monotonic() < deadline or len(found) < 9:
                found.append(timed(small.get, "/v1/jobs")[0])
                time.sleep(0.02)
            return found

        def keep_asking(load: Callable[[], httpx.Response], done: threading.Event) -> None:
            while not done.is_set():
                load().raise_for_status()

        figures: Figures = {"idle_ms": 1000 * (idle := median(listings()))}
        for name, load in loads.items():
            with ThreadPoolExecutor(3) as pool:
                done = threading.Event()
                asking = [pool.submit(keep_asking, load, done) for _ in range(3)]
                figures[name] = (np.quantile(listings(), [0.5, 0.95]) / idle).round(1).tolist()
                done.set()
                for one in asking:
                    one.result()
    return figures


def ring_draft(client: httpx.Client, states: int, rows: int) -> dict[str, Any]:
    """A nonlinear model that no cache has seen, over made-up data."""
    names, power = [f"X{n}" for n in range(states)], 1 + np.random.default_rng().random()
    table = "t,y\n" + "".join(f"{t},{4 + t % 3}.123456789\n" for t in range(rows))
    drift = {x: f"k*({names[n - 1]} - {x}) + 1 - ({x}/5)^{power}" for n, x in enumerate(names)}
    noise = {x: f"0.1*{x}" for x in names}
    return {
        "model": {"states": names, "parameters": ["k"], "drift": drift, "diffusion": noise},
        "data": {"dataset": client.post("/v1/datasets", content=table).json()["id"], "time": "t"},
        "observe": {"y": {"of": "X0", "error": "normal", "sd": 1}},
        "initial": dict.fromkeys(names, 4),
        "parameters": {"k": {"start": 0.5}},
    }


def previews() -> Figures:
    """By states and rows: the seconds of a first preview, and the median of a slider's moves."""
    figures = {}
    with serving(2) as service, service.client() as client:
        for states, rows in ((1, 20), (1, 1000), (1, 60_000), (12, 5000), (21, 5000), (32, 5000)):
            draft = ring_draft(client, states, rows)
            first, *moves = (
                timed(
                    client.post, "/page/preview", json=draft | {"parameters": {"k": {"start": k}}}
                )[0]
                for k in np.linspace(0.5, 0.6, 16 if states == 1 else 4)
            )
            figures[f"{states} by {rows}"] = round(first, 2), round(median(moves), 3)
    return figures


def recovery() -> Figures:
    """Seconds from a SIGKILL to the end of a job that had about two seconds of work left."""
    figures = {}
    with serving(2) as service, service.client() as client:
        victims = {
            "nothing": lambda: [],
            "child": lambda: service.pids("worker")[1:2],
            "worker": lambda: service.pids("worker"),
        }
        for name, find in victims.items():
            pids, job_id = find(), submit(client, bootstrap_job(1000))
            until(lambda job_id=job_id: status(client, job_id)["progress"]["done"] > 200)
            for pid in pids:
                os.kill(pid, signal.SIGKILL)
            figures[name] = timed(result, client, job_id)[0]
    return figures


def main() -> None:
    cases = {
        c.__name__: c
        for c in (overhead, fairness, checks, start, scale, polling, bystander, previews, recovery)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(cases))
    for name in parser.parse_args().cases or cases:
        print(BACKENDS[-1], name, json.dumps(cases[name]()), flush=True)


if __name__ == "__main__":
    main()
