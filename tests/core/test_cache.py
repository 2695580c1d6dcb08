"""A cache that is damaged, full, read-only or shared costs only time."""

import os
import random
import shutil
import subprocess
import sys

import pytest

from psml_core.codegen.cache import Shelf

# One loop and one kernel. It prints their answers, and how many of the two it had to compile.
SCRIPT = """
import numpy
from psml_core.codegen.jit import Kernel, compile_clock
from psml_core.kernels.noise import _mirror
from psml_core.kernels.routines import exponential
Kernel(exponential())
_mirror(z := numpy.arange(1.0, 9))
print(z[4], (compile_clock.seconds > 0) + len(_mirror.stats.cache_misses))
"""
NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"


def start(cache, before="", under=(), **environment):
    environment = os.environ | {"PSML_CACHE_DIR": str(cache)} | environment
    command = [*under, sys.executable, "-B", "-c", before + SCRIPT]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def compiled_by(process):
    answer, compiled = process.communicate()[0].split()
    assert (process.returncode, float(answer)) == (0, -1)
    return int(compiled)


def files_of(cache):
    return sorted(path for path in cache.rglob("*") if path.is_file())


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    assert compiled_by(start(cache)) == 2
    return cache


def test_files_that_are_cut_short_are_compiled_again_and_mended(filled, tmp_path):
    shutil.copytree(filled, cache := tmp_path / "cache")
    for path in files_of(cache):
        os.truncate(path, path.stat().st_size // 2)
    assert [compiled_by(start(cache)) for _ in range(2)] == [2, 0]


def test_no_damage_passes_for_code(tmp_path, monkeypatch):
    monkeypatch.setenv("PSML_CACHE_DIR", str(tmp_path))
    shelf, rng = Shelf("shelf", 10), random.Random(1)
    shelf.write("other", b"other code")
    [other] = files_of(tmp_path)
    shelf.write("recipe", code := rng.randbytes(50))
    [path] = set(files_of(tmp_path)) - {other}
    whole = path.read_bytes()
    assert shelf.read("recipe") == code
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(len(whole))]
    cut = [whole[:i] for i in range(len(whole))]
    for damaged in [*flipped, *cut, whole + b"\0", bytes(len(whole)), other.read_bytes()]:
        path.write_bytes(damaged)
        assert shelf.read("recipe") is None


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_with_no_room_nothing_is_left_behind(tmp_path):
    assert compiled_by(start(tmp_path, NO_ROOM)) == 2
    assert files_of(tmp_path) == []


def test_a_cache_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert compiled_by(start(tmp_path / "file" / "cache")) == 2


def test_a_read_only_cache_is_still_read(filled):
    private = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    mount = 'mount --bind -o ro "$0" "$0"'
    if not shutil.which("unshare") or subprocess.run([*private, mount, filled]).returncode:
        pytest.skip("no file system can be mounted")
    assert compiled_by(start(filled, under=[*private, f'{mount}; exec "$@"', filled])) == 0


def test_two_kinds_of_processor_fill_it_at_once_and_each_gets_its_own_code(tmp_path):
    kinds = [{}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}]
    for process in [start(tmp_path, **kind) for kind in kinds]:
        assert compiled_by(process) >= 1
    first, second = files_of(tmp_path / "loops")
    assert [compiled_by(start(tmp_path, **kind)) for kind in kinds] == [0, 0]
    # As a race between them could leave it, were they to choose their files' names in turn.
    first.write_bytes(second.read_bytes())
    assert sorted(compiled_by(start(tmp_path, **kind)) for kind in kinds) == [0, 1]


def test_it_keeps_what_was_used_last(tmp_path, monkeypatch):
    monkeypatch.setenv("PSML_CACHE_DIR", str(tmp_path))
    shelf = Shelf("shelf", 8)
    shelf.write("in use", b"code")
    for number in range(30):
        shelf.write(str(number), b"")
        for path in files_of(tmp_path):
            os.utime(path, (0, path.stat().st_mtime - 1))
        assert shelf.read("in use") == b"code"
    assert len(files_of(tmp_path)) <= 8
    assert (shelf.read("0"), shelf.read("29")) == (None, b"")


@pytest.mark.skipif(os.name == "nt", reason="the service does not run on Windows")
def test_a_machine_that_hangs_while_it_warms_up_holds_up_no_other(tmp_path, monkeypatch):
    import fcntl

    from psml_core.plan import plan

    monkeypatch.setenv("PSML_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(plan, "_LOCK_SECONDS", 0.2)
    monkeypatch.setattr(plan, "_run_small_jobs", (tmp_path / "warm").touch)
    with (tmp_path / "warm-up.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        plan.warm_up()
    assert (tmp_path / "warm").exists()
