"""Workers on other machines: python -m benchmarks.hosts [delay] [capacity]

It runs as root, in network namespaces that it makes, and needs two idle cores. Besides the tools of
the partition tests it needs Debian's vde-switch and vde-wirefilter, which delay the packets.
"""

import socket
import sys
import time
from contextlib import contextmanager
from statistics import median

from benchmarks.common import arguments, print_table
from benchmarks.service import tbill, timed
from tests.service.harness import bootstrap_job, numbers, result, status, submit, until
from tests.service.lab import PORTS, SERVER, obstacle, running_lab

NAP_SECONDS = 0.05


def delay(lab, host, milliseconds):
    """Put a wire that delays each direction between the host and the server's bridge."""
    name, folder = host.name, lab.folder / f"wire-{host.name}"
    lab.server.run(
        f"for end in a b; do ip tuntap add dev {name}-$end mode tap; ip link set {name}-$end up; "
        f"done; ip link add {name}-lan up type bridge; ip link set {name} master {name}-lan; "
        f"ip link set {name}-a master {name}-lan; ip link set {name}-b master lan"
    )
    # Each would end with its input.
    endless = "sh", "-c", 'sleep infinity | "$@"', "sh"
    lab.server.start(*endless, "vde_switch", "--hub", "--tap", f"{name}-a", "--sock", folder)
    until((folder / "ctl").exists)
    lab.server.start(*endless, "wirefilter", "-v", f"{folder}:tap://{name}-b", "-d", milliseconds)


def round_trip_ms(host):
    with host.entered(), socket.create_connection((SERVER, PORTS["broker"]), 30) as line:
        times = [timed(lambda: (line.sendall(b"PING\r\n"), line.recv(99)))[0] for _ in range(21)]
    return 1000 * median(times)


@contextmanager
def working(round_trip, workers_each):
    """A client of a lab whose two hosts are so many milliseconds there and back from the server."""
    with running_lab(log_level="ERROR") as lab, lab.server.entered(), lab.service.client() as http:
        for host in lab.hosts:
            if round_trip:
                delay(lab, host, round_trip / 2)
            host.start_workers(workers_each)
        until(lambda: http.get("/healthz").json()["workers"] == 2 * workers_each, 600)
        yield lab, http


def delay_rows():
    """One worker on each host. Times are medians of three, after a run that compiles."""
    jobs = [tbill(1000), tbill(2) | {"kind": "fit", "method": {}}]
    base, answers = None, []
    for round_trip in (0, 20):
        with working(round_trip, 1) as (lab, http):

            def run(job, http=http):
                return timed(lambda: numbers(result(http, submit(http, job))))

            run(tbill(20)), run(jobs[1])
            runs = [[run(job) for _ in range(3)] for job in jobs]
            seconds = [median(took for took, _ in three) for three in runs]
            base = base or seconds
            answers.append([three[0][1] for three in runs])
            assert answers[-1] == answers[0]
            cells = (f"{x:.1f} s ({x / y:.2f})" for x, y in zip(seconds, base, strict=True))
            yield f"{round_trip_ms(lab.hosts[0]):.1f} ms", *cells


def capacity_rows():
    """The workers are real, but their replicates sleep, so that two cores can hold many."""
    for workers in (16, 64):
        yield workers, *(f"{busy_workers(workers, round_trip):.1f}" for round_trip in (0, 20))


def busy_workers(workers, round_trip):
    """The time that one job's units take in each second, over half a minute."""
    with working(round_trip, workers // 2) as (lab, http):
        for host in lab.hosts:
            (host.disk / "nap").write_text(str(NAP_SECONDS))
        job_id = submit(http, bootstrap_job(1_000_000, states=False))
        until(lambda: status(http, job_id)["progress"]["done"] > 20 * workers, 600)
        time.sleep(15)  # For the batches to reach their full length, and fall out of step.
        before, started = status(http, job_id)["progress"]["done"], time.perf_counter()
        time.sleep(30)
        done = status(http, job_id)["progress"]["done"] - before
        return done * NAP_SECONDS / (time.perf_counter() - started)


if __name__ == "__main__":
    parts = arguments(__doc__).only or ["delay", "capacity"]
    if reason := obstacle("vde_switch", "wirefilter"):
        sys.exit(reason)
    if "delay" in parts:
        print_table(["Round trip", "1,000 replicates", "A fit by auto"], delay_rows())
    if "capacity" in parts:
        print_table(["Workers", "Kept busy", "Kept busy, 20 ms away"], capacity_rows())
