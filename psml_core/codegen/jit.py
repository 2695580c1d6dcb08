"""Compile routines with LLVM."""

import threading
import time
from functools import cache

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.cache import KERNELS
from psml_core.codegen.emit import ENTRY_POINT, emit
from psml_core.codegen.instructions import Block
from psml_core.codegen.routine import Routine
from psml_core.codegen.special import link_special_functions

# Instructions. LLVM's scheduling and register allocation take quadratic time beyond this.
_OPTIMISED_UP_TO = 6_000


class _Clock(threading.local):
    seconds = 0.0


# Time that this thread has spent compiling, for a result's `timing`.
compile_clock = _Clock()


class Kernel:
    """A routine's machine code, at `address` for as long as this object lives."""

    def __init__(self, routine: Routine) -> None:
        self._listing, self._last_step_apart = emit(routine), routine.last_step_apart
        effort = 0 if sum(self._listing.instructions.values()) > _OPTIMISED_UP_TO else 3
        recipe = "\n".join([llvmlite.__version__, *_host(), str(effort), self._listing.text])
        if (code := KERNELS.read(recipe)) is None:
            started = time.perf_counter()
            code = _machine(effort).emit_object(self._module())
            compile_clock.seconds += time.perf_counter() - started
            KERNELS.write(recipe, code)
        link_special_functions(self._listing.text)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(ENTRY_POINT)

    def work(self, packs: int, steps: int, gaps: int) -> float:
        """The instructions that it runs through, over `gaps` calls."""
        counts = self._listing.instructions
        looped = steps - gaps * self._last_step_apart
        per_step = counts[Block.SHARED_STEP] + packs * counts[Block.STEP]
        per_gap = counts[Block.SHARED_FINAL] + packs * (counts[Block.PACK] + counts[Block.FINAL])
        return float(looped * per_step + gaps * per_gap)

    def scratch(self, steps: int) -> Floats:
        """Room for a call of up to this many steps."""
        return np.empty(steps * self._listing.scratch_width)

    def assembly(self) -> str:
        machine = _machine()
        machine.set_asm_verbosity(True)
        return str(machine.emit_assembly(self._module()))

    def _module(self) -> llvm.ModuleRef:
        module = llvm.parse_assembly(self._listing.text)
        module.triple = llvm.get_process_triple()
        module.verify()
        return module


@cache
def _host() -> tuple[str, str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Where LLVM cannot list them, the processor's name implies them.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine(effort: int = 3) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, processor, features = _host()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=processor, features=features, opt=effort, jit=True)
