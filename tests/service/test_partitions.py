"""Workers on other machines are cut off or killed in mid-job. The numbers are a local run's."""

import functools

import numpy as np
import pytest
from sqlalchemy import text

from psml_db.recovery import ATTEMPTS
from tests.service.harness import bootstrap_job, local, numbers, result, status, submit, until
from tests.service.lab import obstacle, running_lab

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("lab")]


def large_search():
    """Simulated counts, too large and too many for anything but the search."""
    rng, count, rows = np.random.default_rng(1), 4000, []
    for t in range(1, 111):
        count = rng.binomial(count, np.exp(-0.2)) + rng.poisson(4000 * (1 - np.exp(-0.2)))
        rows.append(f"{t},{rng.poisson(count)}\n")
    reactions = [{"rate": "b", "change": {"N": 1}}, {"rate": "d*N", "change": {"N": -1}}]
    return {
        "model": {"states": ["N"], "parameters": ["b", "d"], "reactions": reactions},
        "dynamics": "jump",
        "data": {"csv": "t,y\n" + "".join(rows), "time": "t", "start": 0},
        "observe": {"y": {"of": "N", "error": "poisson"}},
        "initial": {"N": 4000},
        "parameters": {"b": {"range": [500, 1200]}, "d": {"range": [0.1, 0.3]}},
        "method": {"starts": 4, "budget": 3},
        "states": False,
        "seed": 1,
    }


# Each job, and the stage in which it is disturbed.
JOBS = {"bootstrap": (bootstrap_job(200), "replicates"), "search": (large_search(), "starts")}


@functools.cache
def expected(kind):
    return local(JOBS[kind][0])


@pytest.fixture(scope="module")
def running():
    if reason := obstacle():
        pytest.skip(reason)
    for kind in JOBS:  # First, so that the hosts can copy the compiled loops.
        expected(kind)
    with running_lab(lease_seconds=4) as found:
        # The server gives a silent connection up within seconds, as it would after a long outage.
        found.server.run(
            "cd /proc/sys/net/ipv4; echo 3 > tcp_retries2; echo 1 > tcp_orphan_retries"
        )
        for host in found.hosts:
            host.start_workers()
        yield found


@pytest.fixture
def lab(running):
    with running.server.entered():
        until(lambda: running.hosts_at_work() == {"near", "far"})
        yield running


@pytest.fixture
def http(lab):
    with lab.service.client() as client:
        yield client


def caught_in_mid_unit(lab, http, kind, name):
    """Submit a job, and wait until each host is held at the start of one of its units."""
    job, stage = JOBS[kind]
    for host in lab.hosts:
        (host.disk / "held").unlink(missing_ok=True)
        (host.disk / "hold").write_text(stage)
    job_id = submit(http, job | {"name": name})
    until(lambda: all((host.disk / "held").exists() for host in lab.hosts))
    return job_id


def release(lab):
    for host in lab.hosts:
        (host.disk / "hold").unlink(missing_ok=True)


def assert_undisturbed(http, job_id, kind):
    """A unit that counted twice would show in the evaluations, which are among the numbers."""
    assert numbers(result(http, job_id)) == expected(kind)
    progress = status(http, job_id)["progress"]
    assert progress["done"] == progress["total"]


def test_the_hosts_share_no_disk(lab):
    (lab.folder / "on the server").touch()
    (lab.hosts[0].disk / "on one host").touch()
    assert [[path.name for path in host.disk.glob("on *")] for host in lab.hosts] == [
        ["on one host"],
        [],
    ]


@pytest.mark.parametrize("kind", JOBS)
@pytest.mark.parametrize("services", ["broker", "database", "broker database"])
def test_a_worker_is_cut_off_and_comes_back_by_itself(lab, http, kind, services):
    near, far = lab.hosts
    job_id = caught_in_mid_unit(lab, http, kind, name := f"{kind}, cut off from {services}")
    with far.cut_off_from(*services.split()):
        release(lab)
        assert_undisturbed(http, job_id, kind)
        until(lambda: http.get("/healthz").json()["workers"] == 1)
        assert lab.hosts_at_work() == {"near"}
        if "database" in services:
            assert near.units_run().keys() & far.units_run().keys() & units_of(lab, name)
            until(lambda: lab.database_connections(far) == 0)
    # Both hosts must take part in this one. The healed one first tries to store its stale work.
    following = caught_in_mid_unit(lab, http, "bootstrap", f"after {name}")
    release(lab)
    assert_undisturbed(http, following, "bootstrap")
    assert_undisturbed(http, job_id, kind)


def units_of(lab, name):
    return {unit for host in lab.hosts for unit in host.units_run() if unit.startswith(f"{name}:")}


@pytest.mark.parametrize("kind", JOBS)
def test_a_host_dies_without_a_word(lab, http, kind):
    far = lab.hosts[1]
    job_id = caught_in_mid_unit(lab, http, kind, f"{kind}, killed")
    with far.cut_off_from("broker", "database"):
        far.kill_workers()
        release(lab)
        assert_undisturbed(http, job_id, kind)
    far.start_workers()


def test_outages_use_up_none_of_a_units_attempts(lab, http):
    """The only worker loses the same unit more often than one that kills its process may."""
    near, far = lab.hosts

    def attempts():
        query = text("SELECT attempts FROM batches WHERE state = 'running'")
        with lab.database.read() as connection:
            return connection.scalars(query).all()

    with near.cut_off_from("broker", "database"):
        until(lambda: lab.hosts_at_work() == {"far"})
        (far.disk / "hold").write_text("fit")
        job_id = submit(http, JOBS["bootstrap"][0])
        for _ in range(ATTEMPTS):
            until(lambda: attempts() == [1])
            with far.cut_off_from("database"):
                until(lambda: not attempts())
        release(lab)
    assert_undisturbed(http, job_id, "bootstrap")
