"""Loaded by each Python process of a rigged service, to make its replicates misbehave on cue.

A job named after a folder of `SABOTAGE_FOLDER` follows the files there. Numbers are not touched,
except that with the file `nap` a replicate only sleeps for the seconds that it holds.
"""

import os
import signal
import sys
import time
import types
from contextlib import suppress
from pathlib import Path

GATED_FROM = 20


def rig_units(root):
    from psml_core.plan.plan import Plan
    from psml_core.plan.units import Replicate

    run_unit = Plan.run_unit

    def rigged(plan, stage, index, checkpoint=None):
        folder = root / (plan.job.name or "unnamed")
        if stage.name == "replicates" and folder.is_dir():
            misbehave(folder, index)
        if stage.name == "replicates" and (root / "nap").exists():
            time.sleep(float((root / "nap").read_text()))
            return Replicate(estimates=plan.problem.estimates(plan.problem.start), converged=True)
        log_and_hold(root, plan.job.name, stage.name, index)
        return run_unit(plan, stage, index, checkpoint)

    Plan.run_unit = rigged


def log_and_hold(root, job, stage, index):
    """For a whole host: any job's unit waits while the file `hold` names its stage."""

    def is_held():
        with suppress(FileNotFoundError):
            return (root / "hold").read_text() == stage

    with (root / "units").open("a") as log:
        log.write(f"{job}: {stage} {index}\n")
    while is_held():
        (root / "held").touch()
        time.sleep(0.05)


def misbehave(folder, index):
    with (folder / "ran").open("a") as log:
        log.write(f"{index}\n")
    if (folder / "gate").exists():
        # Slow enough that there are several batches.
        time.sleep(0.06)
    if index >= GATED_FROM and (folder / "gate").exists():
        (folder / f"held-{os.getpid()}").touch()
        while (folder / "gate").exists():
            time.sleep(0.05)
    if (folder / f"crash-{index}").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    if (folder / f"hang-{index}").exists():
        time.sleep(600)
    if (folder / f"bloat-{index}").exists():
        ballast = b"x" * (int(os.environ["PSML_UNIT_MEMORY_MIB"]) << 20)
        time.sleep(600)
        del ballast


def rig_compiling(root):
    """Making an object of the class that the file `endless` names never ends, as if in LLVM."""
    from psml_core.codegen.jit import Kernel
    from psml_core.kernels.moments import Moments

    def rig(kind, make):
        def rigged(*arguments):
            if (root / "endless").exists() and (root / "endless").read_text() == kind.__name__:
                (root / "stuck").write_text(str(os.getpid()))
                signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
                time.sleep(600)
            make(*arguments)

        kind.__init__ = rigged

    for kind in (Kernel, Moments):
        rig(kind, kind.__init__)


def shift_clock(path):
    """By the seconds in that file. As in a laptop's sleep, the monotonic clock does not notice."""
    true_time = time.time
    time.time = lambda: true_time() + (float(path.read_text()) if path.exists() else 0)


if version := os.environ.get("SABOTAGE_VERSION"):
    module = sys.modules["psml_core.version"] = types.ModuleType("psml_core.version")
    module.__version__ = version
if "psml_cli.component" in sys.orig_argv and "worker" in sys.orig_argv:
    rig_units(Path(os.environ["SABOTAGE_FOLDER"]))
if os.environ.get("SABOTAGE_PREVIEWS") and "psml_api.helpers.forker" in sys.orig_argv:
    rig_compiling(Path(os.environ["SABOTAGE_FOLDER"]))
if method := os.environ.get("SABOTAGE_START_METHOD"):
    import multiprocessing

    multiprocessing.set_start_method(method)
if "psml_cli.component" in sys.orig_argv:
    shift_clock(Path(os.environ["SABOTAGE_FOLDER"], "clock"))
