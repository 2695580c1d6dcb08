"""Write a routine as LLVM IR.

Values that differ between paths are explicit vectors, so vectorisation is certain rather than an
optimiser's choice. The others stay scalars, and each is computed in the outermost loop that knows
it. No fast-math flag is set: NaN is a result. The text holds numbers and our own names only.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum

from psml_core import limits
from psml_core.codegen.elementary import EXPANSIONS
from psml_core.codegen.expr import Expr, nodes, symbol
from psml_core.codegen.routine import BUFFERS, Carried, Routine, Slot, Store
from psml_core.errors import InputError

ENTRY_POINT = "kernel"

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"less": "fcmp olt", "equal": "fcmp oeq"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "sin": "sin", "cos": "cos"}
_C_FUNCTIONS = ("tanh", "lgamma")
_TWO_TO_52 = 0x4330000000000000


class _Block(IntEnum):
    CALL = 0
    PACK = 1
    STEP = 2
    FINAL = 3


@dataclass(frozen=True)
class _Value:
    name: str
    block: _Block
    vector: bool
    element: str = "double"


@dataclass(frozen=True)
class Listing:
    """The IR, and how many instructions a pack runs in each step and besides its steps."""

    text: str
    per_step: int
    per_pack: int


def emit(routine: Routine) -> Listing:
    emitter = _Emitter(routine)
    text = emitter.module()
    counts = {block: len(lines) for block, lines in emitter.code.items()}
    per_step = counts[_Block.STEP]
    per_pack = counts[_Block.PACK] + counts[_Block.FINAL] - routine.last_step_apart * per_step
    return Listing(text, per_step, per_pack)


def _literal(number: float) -> _Value:
    return _Value("0x" + struct.pack(">d", number).hex().upper(), _Block.CALL, False)


class _Emitter:
    def __init__(self, routine: Routine) -> None:
        self.routine = routine
        self.wide = routine.lanes > 1
        self.code: dict[_Block, list[str]] = {block: [] for block in _Block}
        self.written: dict[tuple[_Block, str], _Value] = {}
        self.declarations: dict[str, None] = {}
        self.numbers = {carried: number for number, carried in enumerate(routine.carried)}

    def module(self) -> str:
        routine, double = self.routine, self._type(self.wide)
        initial = self._lanes([carried.initial for carried in routine.carried], _Block.PACK)
        following = self._lanes(
            [symbol(c) if c.next is None else c.next for c in routine.carried], _Block.STEP
        )
        self._store(routine.step_stores, _Block.STEP)
        self._store(routine.final_stores, _Block.FINAL)
        phis = [
            f"%c{number} = phi {double} [{first.name}, %pack], [{later.name}, %step]"
            for number, (first, later) in enumerate(zip(initial, following, strict=True))
        ]
        arguments = "".join(f", ptr %b{position}" for position in range(BUFFERS))
        lines = [
            *self.declarations,
            f"define void @{ENTRY_POINT}(i64 %packs, i64 %steps{arguments}) nounwind {{",
            "call:",
            "%last = sub i64 %steps, 1",
            *self.code[_Block.CALL],
            "br label %pack",
            "pack:",
            "%p = phi i64 [0, %call], [%p.next, %final]",
            *self.code[_Block.PACK],
            "br label %loop",
            "loop:",
            "%s = phi i64 [0, %pack], [%s.next, %step]",
            *phis,
            "%s.backwards = sub i64 %last, %s",
            f"%more = icmp slt i64 %s, {'%last' if routine.last_step_apart else '%steps'}",
            "br i1 %more, label %step, label %final",
            "step:",
            *self.code[_Block.STEP],
            "%s.next = add i64 %s, 1",
            "br label %loop",
            "final:",
            *self.code[_Block.FINAL],
            "%p.next = add i64 %p, 1",
            "%again = icmp slt i64 %p.next, %packs",
            "br i1 %again, label %pack, label %done",
            "done:",
            "ret void",
            "}",
        ]
        return "\n".join(lines)

    def _type(self, vector: bool, element: str = "double") -> str:
        return f"<{self.routine.lanes} x {element}>" if vector else element

    def _typed(self, value: _Value) -> str:
        return f"{self._type(value.vector, value.element)} {value.name}"

    def _write(self, text: str, block: _Block, vector: bool, element: str = "double") -> _Value:
        """Add an instruction, unless the block has the same one already."""
        if (block, text) not in self.written:
            if len(self.written) >= limits.KERNEL_OPERATIONS:
                raise InputError(
                    f"one step of this model takes more than the limit of "
                    f"{limits.KERNEL_OPERATIONS:,} operations. Use fewer states or observed "
                    'columns, or the method "mbb", whose step is the simplest.',
                    "model",
                )
            name = f"%v{len(self.written)}"
            self.code[block].append(f"{name} = {text}")
            self.written[block, text] = _Value(name, block, vector, element)
        return self.written[block, text]

    def _broadcast(self, value: _Value, vector: bool = True) -> _Value:
        if value.vector or not (vector and self.wide):
            return value
        kind, place = self._type(True, value.element), (value.block, True, value.element)
        one = self._write(f"insertelement {kind} poison, {self._typed(value)}, i32 0", *place)
        everywhere = f"{self._type(True, 'i32')} zeroinitializer"
        return self._write(f"shufflevector {kind} {one.name}, {kind} poison, {everywhere}", *place)

    def _address(self, slot: Slot, block: _Block) -> _Value:
        buffer = slot.buffer
        home = block if buffer.per_step else _Block.PACK if buffer.per_path else _Block.CALL

        def integer(text: str) -> str:
            return self._write(text, home, False, "i64").name

        row = "%p" if buffer.per_path else "0"
        if buffer.per_step:
            step = "%s.backwards" if self.routine.backwards else "%s"
            first = integer(f"mul i64 {row}, %steps")
            row = first if block == _Block.PACK else integer(f"add i64 {first}, {step}")
        lanes = self.routine.lanes if buffer.per_path else 1
        rows = f"[{buffer.width * lanes} x double], ptr %b{buffer.position}, i64 {row}"
        return self._write(f"getelementptr {rows}, i64 {slot.index * lanes}", home, False, "ptr")

    def _store(self, stores: list[Store], block: _Block) -> None:
        # Every load comes first, so a routine may overwrite the row that it reads.
        values = self._lanes([value for _, value in stores], block)
        for (slot, _), value in zip(stores, values, strict=True):
            address = self._address(slot, block)
            self.code[block].append(f"store {self._typed(value)}, ptr {address.name}, align 8")

    def _lanes(self, roots: list[Expr], block: _Block) -> list[_Value]:
        return [self._broadcast(value) for value in self._values(roots, block)]

    def _values(self, roots: list[Expr], block: _Block) -> list[_Value]:
        found: dict[Expr, _Value] = {}
        for node in nodes(roots):
            if node.op == "constant":
                found[node] = _literal(node.value)
            elif node.op == "symbol":
                found[node] = self._read(node.value, block)
            else:
                found[node] = self._operation(node.op, [found[arg] for arg in node.args], block)
        return [found[root] for root in roots]

    def _read(self, key: Slot | Carried | _Value, block: _Block) -> _Value:
        if isinstance(key, _Value):
            return key
        if isinstance(key, Carried):
            return _Value(f"%c{self.numbers[key]}", block, self.wide)
        address, vector = self._address(key, block), key.buffer.per_path and self.wide
        text = f"load {self._type(vector)}, ptr {address.name}, align 8"
        return self._write(text, address.block, vector)

    def _operation(self, op: str, args: list[_Value], block: _Block) -> _Value:
        if op in EXPANSIONS:
            return self._values([EXPANSIONS[op](*map(symbol, args))], block)[0]
        if op == "div" and args[0].vector and not args[1].vector:
            # One scalar division and a vector product cost less than a vector division.
            reciprocal = self._operation("div", [_literal(1), args[1]], block)
            return self._operation("mul", [args[0], reciprocal], block)
        if op == "where" and args[0].element != "i1":
            raise TypeError("where() needs a comparison")
        vector, home = any(arg.vector for arg in args), max(arg.block for arg in args)
        args = [self._broadcast(arg, vector) for arg in args]
        first, kind = self._typed(args[0]), self._type(vector)
        if op in _ARITHMETIC:
            return self._write(f"{_ARITHMETIC[op]} {first}, {args[1].name}", home, vector)
        if op in _COMPARISONS:
            return self._write(f"{_COMPARISONS[op]} {first}, {args[1].name}", home, vector, "i1")
        if op == "neg":
            return self._write(f"fneg {first}", home, vector)
        if op == "where":
            return self._write(f"select {', '.join(map(self._typed, args))}", home, vector)
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{f'v{self.routine.lanes}' if vector else ''}f64"
            self.declarations[f"declare {kind} @{name}({kind})"] = None
            return self._write(f"call {kind} @{name}({first})", home, vector)
        if op in _C_FUNCTIONS:
            return self._call_c(op, args[0])
        return self._bits(op, args[0], block)

    def _call_c(self, name: str, x: _Value) -> _Value:
        self.declarations[f"declare double @{name}(double)"] = None
        if not x.vector:
            return self._write(f"call double @{name}(double {x.name})", x.block, False)
        result = x
        for lane in range(self.routine.lanes):
            one = self._write(f"extractelement {self._typed(x)}, i32 {lane}", x.block, False)
            text = f"{self._typed(result)}, {self._typed(self._call_c(name, one))}, i32 {lane}"
            result = self._write(f"insertelement {text}", x.block, True)
        return result

    def _bits(self, op: str, x: _Value, block: _Block) -> _Value:
        """`two_to` of a whole number; the `exponent` and `mantissa` of a positive normal one."""

        def cast(value: _Value, element: str) -> _Value:
            text = f"bitcast {self._typed(value)} to {self._type(x.vector, element)}"
            return self._write(text, x.block, x.vector, element)

        def bitwise(instruction: str, value: _Value, operand: int) -> _Value:
            other = self._broadcast(_Value(str(operand), _Block.CALL, False, "i64"), x.vector)
            text = f"{instruction} {self._typed(value)}, {other.name}"
            return self._write(text, x.block, x.vector, "i64")

        # Next to 2^52 a double's low bits are its value as an integer.
        bias = _literal(2.0**52 + 1023)
        if op == "two_to":
            biased = cast(self._operation("add", [x, bias], block), "i64")
            return cast(bitwise("shl", biased, 52), "double")
        if op == "exponent":
            biased = bitwise("or", bitwise("lshr", cast(x, "i64"), 52), _TWO_TO_52)
            return self._operation("sub", [cast(biased, "double"), bias], block)
        if op == "mantissa":
            fraction = bitwise("and", cast(x, "i64"), 2**52 - 1)
            return cast(bitwise("or", fraction, 1023 << 52), "double")
        raise NotImplementedError(op)
