"""A routine as a list of instructions for `interpreter`, for one too large to compile.

LLVM takes about 100 µs for each instruction, and more in a long function. A tape takes a few, and
runs about three times slower. Every value is a vector in a register in memory, and costly
operations, such as exp or a binomial count, call compiled code that all tapes share.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from psml_core import limits
from psml_core.codegen.expr import Expr, Weights, nodes
from psml_core.codegen.instructions import Block
from psml_core.codegen.interpreter import (
    BACKWARDS,
    BY_PACK,
    BY_STEP,
    OPERATIONS,
    ROWS_FOR_STEPS,
    RUN,
    WORDS,
)
from psml_core.codegen.routine import LANES, Carried, Routine, Slot, Store
from psml_core.errors import InputError

_REGISTER_BYTES = 8 * LANES
# The time of one instruction, and of one term of a weighted sum, in compiled instructions.
_WORK, _TERM_WORK = 3, 1
_SIMPLE = {op: op for op in ("add", "sub", "mul", "div", "neg", "abs", "sqrt")} | {"change": "sub"}
_SECTIONS = Block.CALL, Block.PACK, Block.STEP, Block.FINAL


class Subroutine(NamedTuple):
    """Compiled code for one operation, and the instructions that it runs."""

    address: int
    work: int


# From an operation or a formula's function, and its number of arguments.
Subroutines = Callable[[Any, int], Subroutine]


class Tape:
    """`registers` begins with the addresses of the interpreter and of the instructions.

    They are its own, so a tape serves one thread at a time.
    """

    def __init__(self, routine: Routine, interpreter: int, subroutines: Subroutines) -> None:
        recorder = _Recorder(routine, subroutines)
        self.instructions = dict.fromkeys(Block, 0) | recorder.work
        places, count = _allocated(recorder)
        self._code = _assembled(recorder, places)
        spare = np.zeros((count + 1) * LANES)
        first = -spare.ctypes.data % _REGISTER_BYTES // 8
        self.registers = spare[first : first + count * LANES].reshape(count, LANES)
        words = self.registers.view(np.int64)
        words[0, :2] = interpreter, self._code.ctypes.data
        for value, number in recorder.constants.items():
            (words if isinstance(number, int) else self.registers)[places[value]] = number


class _Instruction(NamedTuple):
    """`values` are read from registers. `numbers` has the other operands, by their place."""

    op: str
    result: int
    values: tuple[int, ...]
    numbers: tuple[tuple[int, Any], ...] = ()


class _Recorder:
    """Each numbered value is computed once, in the outermost section that has its operands."""

    def __init__(self, routine: Routine, subroutines: Subroutines) -> None:
        self.routine, self._subroutines = routine, subroutines
        self.code: dict[Block, list[_Instruction]] = {section: [] for section in _SECTIONS}
        self.work = dict.fromkeys(_SECTIONS, 0)
        # A whole number among them is an address.
        self.constants: dict[int, float | int] = {}
        # Each value's section. The first is the registers' own heading.
        self.sections, self._known = [Block.CALL], dict[Hashable, int]()
        self.zero = self._constant(0.0)
        self._carried = {carried: self._new(Block.STEP) for carried in routine.carried}
        self.kept = {0, *self._carried.values()}
        self._has_steps = bool(routine.carried or routine.step_stores or routine.last_step_apart)
        self._section([c.initial for c in routine.carried], [], Block.PACK)
        self._section([c.following for c in routine.carried], routine.step_stores, Block.STEP)
        self._section([], routine.final_stores, Block.FINAL)

    def _new(self, section: Block) -> int:
        if len(self.sections) > limits.KERNEL_OPERATIONS:
            raise InputError(
                f"one step of this model takes more than the limit of {limits.KERNEL_OPERATIONS:,} "
                'operations. Use fewer states or observed columns, or the method "plain", whose '
                "step is the simplest.",
                "model",
            )
        self.sections.append(section)
        return len(self.sections) - 1

    def _constant(self, number: float | int) -> int:
        if (key := (type(number), repr(number))) not in self._known:
            self._known[key] = self._new(Block.CALL)
            self.constants[self._known[key]] = number
        return self._known[key]

    def _section(self, following: list[Expr], stores: list[Store], section: Block) -> None:
        self._now = section
        values = self._values([*following, *(x for _, x in stores)])
        # Every load comes first, so a routine may overwrite the row that it reads.
        for (slot, _), value in zip(stores, values[len(following) :], strict=True):
            op, offset = self._access("store", slot)
            self._act(_Instruction(op, 0, (self._row(slot), 0, value), ((1, offset),)))
        own = set(self._carried.values())
        moves = [
            (place, self._write("copy", (x,), section, ((1, place),)) if x in own else x)
            for place, x in zip(self._carried.values(), values[: len(following)], strict=False)
            if place != x
        ]
        for place, value in moves:
            self._act(_Instruction("copy", place, (value,)))

    def _act(self, instruction: _Instruction) -> None:
        self.code[self._now].append(instruction)
        self.work[self._now] += _WORK

    def _write(
        self,
        op: str,
        values: tuple[int, ...],
        section: Block = Block.CALL,
        numbers: tuple[tuple[int, Any], ...] = (),
        work: int = 0,
    ) -> int:
        for value in values:
            section = max(section, self.sections[value])
        if section >= Block.STEP or (section == Block.PACK and not self._has_steps):
            section = self._now
        if (found := self._known.get(key := (op, values, section, numbers))) is None:
            found = self._known[key] = self._new(section)
            self.code[section].append(_Instruction(op, found, values, numbers))
            self.work[section] += _WORK + work
        return found

    def _values(self, roots: list[Expr]) -> list[int]:
        order, found = list(nodes(roots)), dict[Expr, Any]()
        uses = Counter([*roots, *(arg for node in order for arg in node.args)])
        fused = {
            next((x for x in node.args[::-1] if x.op == "mul" and uses[x] == 1), None)
            for node in order
            if node.op in ("add", "sub")
        }
        for node in order:
            if node not in fused and node.op not in ("less", "equal", "held"):
                found[node] = self._value(node, found)
        return [found[root] for root in roots]

    def _value(self, node: Expr, found: dict[Expr, Any]) -> Any:
        op, args, read = node.op, node.args, found.__getitem__
        if op in ("add", "sub") and not (args[0] in found and args[1] in found):
            product, other = args if args[1] in found else args[::-1]
            form = "a b + c" if op == "add" else "a b - c" if product is args[0] else "c - a b"
            return self._write(form, (*map(read, product.args), read(other)))
        if op in _SIMPLE:
            return self._write(_SIMPLE[op], tuple(map(read, args)))
        match op:
            case "constant":
                return self._constant(float(node.value))
            case "symbol":
                return self._read(node.value)
            case "where":
                return self._write(args[0].op, tuple(map(read, (*args[0].args, *args[1:]))))
            case "guarded":  # It only saves time.
                return read(args[1])
            case "vector":
                self.kept.update(entries := list(map(read, args)))
                return np.array(entries), max(self.sections[entry] for entry in entries)
            case "weighted":
                (entries, section), weights = read(args[1]), args[0].value
                terms = Weights(entries[weights.places], weights.values)
                return self._write(op, (), section, ((0, terms),), _TERM_WORK * len(terms.places))
        what, args = (args[0].value, args[1:]) if op == "subroutine" else (op, args)
        address, work = self._subroutines(what, len(args))
        values = *map(read, args), *[self.zero] * (3 - len(args)), self._constant(address)
        return self._write("call", values, work=work)

    def _read(self, key: Slot | Carried) -> int:
        if isinstance(key, Carried):
            return self._carried[key]
        op, offset = self._access("load", key)
        return self._write(op, (self._row(key),), numbers=((1, offset),))

    def _access(self, op: str, slot: Slot) -> tuple[str, int]:
        is_wide = slot.buffer.per_path and self.routine.lanes > 1
        return (op, slot.index * _REGISTER_BYTES) if is_wide else (f"{op} one", slot.index * 8)

    def _row(self, slot: Slot) -> int:
        buffer, routine = slot.buffer, self.routine
        flags = BY_PACK * buffer.per_path + ROWS_FOR_STEPS * buffer.per_step
        if buffer.per_step and self._now != Block.PACK:
            flags += BY_STEP + BACKWARDS * routine.backwards
        size = 8 * buffer.width * (routine.lanes if buffer.per_path else 1)
        section = Block.STEP if buffer.per_step else Block.PACK if buffer.per_path else Block.CALL
        numbers = tuple(enumerate((routine.buffers.index(buffer.name), size, flags)))
        return self._write("row", (), section, numbers)


def _allocated(recorder: _Recorder) -> tuple[list[int], int]:
    """Return each value's register, and their number. One that a section alone uses is reused."""
    places, kept = [0] * len(recorder.sections), recorder.kept | set(recorder.constants)
    last: dict[int, _Instruction] = {}
    for section, code in recorder.code.items():
        for instruction in code:
            for value in instruction.values:
                last[value] = instruction
                if recorder.sections[value] != section:
                    kept.add(value)
    for count, value in enumerate(sorted(kept)):
        places[value] = count
    count, free = len(kept), list[int]()
    for code in recorder.code.values():
        for instruction in code:
            for value in set(instruction.values):
                if last[value] is instruction and value not in kept:
                    free.append(places[value])
            if instruction.result not in kept:
                places[instruction.result], count = (
                    (free.pop(), count) if free else (count, count + 1)
                )
    return places, count


def _assembled(recorder: _Recorder, places: list[int]) -> np.ndarray:
    """Return the instructions with their loops, followed by the weighted sums' terms."""
    call, pack, step, final = recorder.code.values()
    size, offsets = 4 * WORDS, np.array(places) * _REGISTER_BYTES
    test = len(call) + len(pack)
    loop = (
        (0, size * (test + len(step) + 2)),
        (1, recorder.routine.last_step_apart),
        (2, size * (test + 1)),
    )
    code = [
        *call,
        *pack,
        _Instruction("test step", 0, (), loop),
        *step,
        _Instruction("next step", 0, (), ((0, size * test),)),
        *final,
        _Instruction("next pack", 0, (), ((0, size * len(call)),)),
    ]
    words, tables, end, in_bytes = list[int](), [], size * len(code), offsets.tolist()
    for op, result, values, numbers in code:
        operands = [*map(in_bytes.__getitem__, values), 0, 0, 0, 0][:4]
        if op == "weighted":
            [(_, terms)] = numbers
            table = np.zeros((-(-len(terms.places) // RUN) * RUN, 2), dtype=np.int64)
            table[:, 0] = offsets[recorder.zero]
            table[: len(terms.places)].T[:] = offsets[terms.places], terms.values.view(np.int64)
            tables.append(table.ravel().view(np.int32))
            numbers = (0, end), (1, end := end + table.nbytes)
        for place, number in numbers:
            operands[place] = number
        words += OPERATIONS[op], in_bytes[result], *operands
    return np.concatenate([np.array(words, dtype=np.int32), *tables])
