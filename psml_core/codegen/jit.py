"""Compile routines with LLVM, or make tapes of the large ones."""

import threading
import time
from collections.abc import Callable
from functools import cache

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.cache import KERNELS
from psml_core.codegen.emit import ENTRY_POINT, Listing, emit
from psml_core.codegen.expr import Expr, apply
from psml_core.codegen.instructions import Block
from psml_core.codegen.interpreter import interpreter_module
from psml_core.codegen.routine import Buffer, Routine
from psml_core.codegen.special import link_special_functions
from psml_core.codegen.tape import Subroutine, Tape

# Instructions: in all, which take two seconds; and between two branches, beyond which LLVM's
# scheduling and register allocation take quadratic time.
_MOST_COMPILED, _LONGEST_RUN = 24_000, 6_000
# A tape's values are all vectors, so for one lane even unoptimised code is far quicker.
_MOST_UNOPTIMISED = 100_000


class _Clock(threading.local):
    seconds = 0.0


# Time that this thread has spent compiling, for a result's `timing`.
compile_clock = _Clock()


class _MachineCode:
    """LLVM IR as code at `address`, for as long as this object lives."""

    def __init__(self, text: str, effort: int = 3) -> None:
        self._text = text
        recipe = "\n".join([llvmlite.__version__, *_host(), str(effort), text])
        if (code := KERNELS.read(recipe)) is None:
            started = time.perf_counter()
            code = _machine(effort).emit_object(self._module())
            compile_clock.seconds += time.perf_counter() - started
            KERNELS.write(recipe, code)
        link_special_functions(text)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(ENTRY_POINT)

    def assembly(self) -> str:
        machine = _machine()
        machine.set_asm_verbosity(True)
        return str(machine.emit_assembly(self._module()))

    def _module(self) -> llvm.ModuleRef:
        module = llvm.parse_assembly(self._text)
        module.triple = llvm.get_process_triple()
        module.verify()
        return module


class Kernel:
    """A routine that `call_kernel` can run at `address`, for as long as this object lives.

    It is machine code, unless it is too large or the caller says that it is not `worth_compiling`.
    Then it is a tape, whose address is odd.
    """

    def __init__(self, routine: Routine, worth_compiling: bool = True) -> None:
        self._last_step_apart, self._scratch_width = routine.last_step_apart, 0
        self.code: _MachineCode | Tape
        is_scalar = routine.lanes == 1
        most = _MOST_UNOPTIMISED if is_scalar else _MOST_COMPILED
        listing = emit(routine, most) if worth_compiling else None
        if listing and (is_scalar or _is_short(listing)):
            self.code = _MachineCode(listing.text, 3 * _is_short(listing))
            self._instructions, self._scratch_width = listing.instructions, listing.scratch_width
            self.address = self.code.address
        else:
            self.code = Tape(routine, _interpreter().address, _subroutine)
            self._instructions = self.code.instructions
            self.address = self.code.registers.ctypes.data + 1

    def work(self, packs: int, steps: int, gaps: int) -> float:
        """The instructions that it runs through, over `gaps` calls."""
        counts = self._instructions
        looped = steps - gaps * self._last_step_apart
        per_step = counts[Block.SHARED_STEP] + packs * counts[Block.STEP]
        per_gap = counts[Block.SHARED_FINAL] + packs * (counts[Block.PACK] + counts[Block.FINAL])
        return float(looped * per_step + gaps * per_gap)

    def scratch(self, steps: int) -> Floats:
        """Room for a call of up to this many steps."""
        return np.empty(steps * self._scratch_width)


def _is_short(listing: Listing) -> bool:
    is_few = sum(listing.instructions.values()) <= _MOST_COMPILED
    return is_few and listing.longest_run <= _LONGEST_RUN


@cache
def _interpreter() -> _MachineCode:
    return _MachineCode(interpreter_module())


def _subroutine(what: str | Callable[..., Expr], arguments: int) -> Subroutine:
    kernel = _operation_kernel(what, arguments)
    return Subroutine(kernel.address, int(kernel.work(1, 1, 1)))


@cache
def _operation_kernel(what: str | Callable[..., Expr], arguments: int) -> Kernel:
    """Its buffers have a row for each step, since only a step can skip a branch."""
    names = "a", "b", "c", "result"
    *given, result = (Buffer(name, 1, per_step=True, per_path=True) for name in names)
    values = [buffer.row()[0] for buffer in given[:arguments]]
    found = apply(what, *values) if isinstance(what, str) else what(*values)
    return Kernel(Routine(names, step_stores=result.store([found])))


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
