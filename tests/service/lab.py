"""A lab of several machines, made of network namespaces: a server, and hosts for workers.

Nothing here is joined to this machine's own network. Each workers' host has its own name, and its
own disk where the server has the lab's folder.
"""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from glob import glob
from pathlib import Path

import psutil
import redis
from sqlalchemy import text

from psml_cli.supervisor import Child
from psml_core.codegen.cache import LOOPS, cache_folder
from psml_db import monitoring
from psml_db.database import Database
from psml_db.settings import Settings
from tests.service.harness import PSML, Service, until
from tests.service.rigging import rigging

SERVER = "10.0.0.1"
PORTS = {"database": 5432, "broker": 6379}
_CLONE_NEWNET = 0x40000000
_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin", *glob("/usr/lib/postgresql/*/bin")])


def obstacle(*more_tools):
    """Why no lab can be made here, or None."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "network namespaces can be made only by root, on Linux"
    tools = "unshare", "nsenter", "setpriv", "ip", "nft", "initdb", "redis-server", *more_tools
    if missing := [tool for tool in tools if not shutil.which(tool, path=_PATH)]:
        return f"a lab of network namespaces needs {', '.join(missing)}"
    trial = ["unshare", "--net", "--mount", "sh", "-ec", "ip link add type veth; nft add table t"]
    if subprocess.run(trial, env={"PATH": _PATH}, capture_output=True).returncode:
        return "network namespaces cannot be made here"
    return None


class Host:
    """Its namespaces last as long as the process that sleeps in them."""

    def __init__(self, name, stack, hidden=None):
        self.name, self._stack = name, stack
        setup = f"ip link set lo up; echo {name} > /proc/sys/kernel/hostname; "
        setup += 'mount -t tmpfs none "$0"; ' * bool(hidden) + "exec sleep infinity"
        command = ["unshare", "--net", "--uts", "--mount", "sh", "-ec", setup, str(hidden)]
        holder = Child(name, command, {"PATH": _PATH}, ())
        stack.callback(holder.stop)
        self.pid = holder.process.pid
        until(lambda: psutil.Process(self.pid).name() == "sleep")

    def command(self, *words):
        return ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount", *map(str, words)]

    def run(self, script):
        subprocess.run(self.command("sh", "-ec", script), env={"PATH": _PATH}, check=True)

    def start(self, *words, **environment):
        child = Child(self.name, self.command(*words), {"PATH": _PATH} | environment, ())
        self._stack.callback(child.stop)
        return child

    @contextmanager
    def entered(self):
        """This thread's new sockets and processes are on the host's network."""
        with open("/proc/thread-self/ns/net") as ours, open(f"/proc/{self.pid}/ns/net") as theirs:
            _set_network(theirs)
            try:
                yield
            finally:
                _set_network(ours)


def _set_network(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")


class WorkerHost(Host):
    def __init__(self, name, number, lab):
        super().__init__(name, lab.stack, hidden=lab.folder)
        self.address, self._lab = f"10.0.0.{number}", lab
        # Its own disk, as the test sees it.
        self.disk = Path(f"/proc/{self.pid}/root{lab.folder}")
        lab.server.run(
            f"ip link add {name} type veth peer name wire netns {self.pid}; "
            f"ip link set {name} master lan up"
        )
        self.run(f"ip address add {self.address}/24 dev wire; ip link set wire up")
        # A copy only saves the time of compiling them again.
        with suppress(OSError):
            shutil.copytree(cache_folder() / LOOPS.name, self.disk / "cache" / LOOPS.name)

    def start_workers(self, count=1):
        folder = str(self._lab.folder)
        own = {"PSML_HOME": folder, "PSML_CACHE_DIR": f"{folder}/cache", "TMPDIR": folder}
        environment = self._lab.settings.environment() | rigging(folder) | own
        self.workers = self.start(*PSML, "worker", "--workers", count, **environment)

    def kill_workers(self):
        top = psutil.Process(self.workers.process.pid)
        for process in [top, *top.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()

    @contextmanager
    def cut_off_from(self, *services):
        """Packets are dropped as they arrive, so neither end is told."""
        ports = ", ".join(str(PORTS[service]) for service in services)
        rules = {
            self: f"tcp sport {{ {ports} }}",
            self._lab.server: f"ip saddr {self.address} tcp dport {{ {ports} }}",
        }
        chain = "chain arriving { type filter hook input priority 0; %s drop; }"
        for host, rule in rules.items():
            host.run(f"nft 'table ip {self.name} {{ {chain % rule}; }}'")
        try:
            yield
        finally:
            for host in rules:
                host.run(f"nft delete table ip {self.name}")

    def units_run(self):
        """See sabotage/sitecustomize.py: how often each unit of each job has begun here."""
        log = self.disk / "units"
        return Counter(log.read_text().splitlines() if log.exists() else ())


class Lab:
    """The API, PostgreSQL and Redis on `server`. Use it within `server.entered()`."""

    def __init__(self, stack, **settings):
        self.stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="psml-lab-")))
        self.server = Host("server", stack)
        self.server.run(
            f"ip link add lan type bridge; ip address add {SERVER}/24 dev lan; ip link set lan up"
        )
        self.settings = Settings(
            home=self.folder / "home",
            database_url=f"postgresql://psml@{SERVER}/postgres",
            broker_url=f"redis://{SERVER}",
            **settings,
        )
        self._start_postgresql()
        options = "--bind", SERVER, "--protected-mode", "no", "--save", "", "--dir", self.folder
        self.server.start("redis-server", *options)
        self.database = stack.enter_context(closing(Database(self.settings)))
        with self.server.entered():
            until(self._servers_answer)
            self.service = stack.enter_context(Service(self.settings, workers=0))
        self.hosts = [WorkerHost(name, 2 + n, self) for n, name in enumerate(("near", "far"))]

    def _start_postgresql(self):
        """It refuses to run as root."""
        (data := self.folder / "postgresql").mkdir()
        self.folder.chmod(0o711)
        shutil.chown(data, "nobody")
        nobody = "setpriv", "--reuid=nobody", "--regid=65534", "--clear-groups"
        initdb = "initdb", "-D", data, "-U", "psml", "-E", "UTF8", "--no-locale", "--no-sync"
        subprocess.run(
            [*nobody, *initdb], env={"PATH": _PATH}, cwd=data, check=True, capture_output=True
        )
        (data / "pg_hba.conf").write_text(f"host all all {SERVER}/24 trust\n")
        options = "-D", data, "-h", SERVER, "-k", "", "-N", 300, "-c", "log_min_messages=panic"
        self.server.start(*nobody, "postgres", *options)

    def _servers_answer(self):
        with suppress(Exception), redis.Redis(SERVER) as broker:
            self.database.ping()
            return broker.ping()
        return False

    def hosts_at_work(self):
        """Those whose ordinary and express processes the scheduler can count on."""
        found = Counter(one.host for one in monitoring.hosts(self.database))
        return {host.name for host in self.hosts if found[host.name] == 2}

    def database_connections(self, host):
        query = text("SELECT count(*) FROM pg_stat_activity WHERE host(client_addr) = :address")
        with self.database.read() as connection:
            return connection.scalar(query, {"address": host.address})


@contextmanager
def running_lab(**settings):
    with ExitStack() as stack:
        yield Lab(stack, **settings)
