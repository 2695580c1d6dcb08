"""Single LLVM instructions, each placed in the outermost block that has its operands."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from itertools import islice

from psml_core.codegen.counting import count_function
from psml_core.codegen.special import SPECIAL_FUNCTIONS

_TWO_TO_52 = 0x4330000000000000


class Block(IntEnum):
    """The parts of a routine, in the order that they run. The last three repeat by pack."""

    CALL = 0
    SHARED_STEP = 1
    SHARED_FINAL = 2
    PACK = 3
    STEP = 4
    FINAL = 5


@dataclass(frozen=True)
class Value:
    name: str
    block: Block
    vector: bool
    element: str = "double"
    # For a product: what was multiplied, a scalar first.
    factors: "tuple[Value, Value] | None" = None


def literal(number: float) -> Value:
    return Value("0x" + struct.pack(">d", number).hex().upper(), Block.CALL, False)


class TooLongError(Exception):
    """A writer has reached its most instructions."""


class Writer:
    def __init__(self, lanes: int, most: int) -> None:
        self.lanes, self._most = lanes, most
        self.code: dict[Block, list[str]] = {block: [] for block in Block}
        self.declarations: dict[str, None] = {}
        # For each scalar of the shared steps that packs need: its place in a row of the scratch.
        self.scratch: dict[str, int] = {}
        self._count = 0
        self._written: dict[tuple[Block, str], Value] = {}

    def type(self, vector: bool, element: str = "double") -> str:
        return f"<{self.lanes} x {element}>" if vector else element

    def _typed(self, value: Value) -> str:
        return f"{self.type(value.vector, value.element)} {value.name}"

    def write(self, text: str, block: Block, vector: bool, element: str = "double") -> Value:
        """Add an instruction, unless the block has the same one already."""
        if (block, text) not in self._written:
            if self._count >= self._most:
                raise TooLongError
            name, self._count = f"%v{self._count}", self._count + 1
            self.code[block].append(f"{name} = {text}")
            self._written[block, text] = Value(name, block, vector, element)
        return self._written[block, text]

    def load(self, address: Value, vector: bool, element: str = "double") -> Value:
        text = f"load {self.type(vector, element)}, ptr {address.name}, align 8"
        return self.write(text, address.block, vector, element)

    def store(self, value: Value, address: Value, block: Block) -> None:
        self.code[block].append(f"store {self._typed(value)}, ptr {address.name}, align 8")

    def broadcast(self, value: Value, vector: bool = True) -> Value:
        if value.vector or not vector or self.lanes == 1:
            return value
        if value.block == Block.SHARED_STEP:
            value = self._through_scratch(value)
        kind, place = self.type(True, value.element), (value.block, True, value.element)
        one = self.write(f"insertelement {kind} poison, {self._typed(value)}, i32 0", *place)
        everywhere = f"{self.type(True, 'i32')} zeroinitializer"
        return self.write(f"shufflevector {kind} {one.name}, {kind} poison, {everywhere}", *place)

    def _through_scratch(self, value: Value) -> Value:
        def address(step: str, block: Block) -> Value:
            row = self.write(f"mul i64 {step}, %scratch.width", block, False, "i64")
            text = f"[1 x double], ptr %b.scratch, i64 {row.name}, i64 {self.scratch[value.name]}"
            return self.write(f"getelementptr {text}", block, False, "ptr")

        if value.name not in self.scratch:
            self.scratch[value.name] = len(self.scratch)
            self.store(value, address("%u", Block.SHARED_STEP), Block.SHARED_STEP)
        return self.load(address("%s", Block.STEP), False, value.element)

    def unless_none(self, condition: Value, compute: Callable[[], list[Value]]) -> Value:
        """Branch around what `compute` writes in a step, if the condition holds in no lane."""
        if not condition.vector or condition.block != Block.STEP:
            return compute()[0]
        block, word, earlier = Block.STEP, f"i{self.lanes}", len(self._written)
        code, label, self._count = self.code[block], f"g{self._count}", self._count + 1
        code += [
            f"br label %{label}.test",
            f"{label}.test:",
            f"%{label}.bits = bitcast {self._typed(condition)} to {word}",
            f"%{label}.any = icmp ne {word} %{label}.bits, 0",
            f"br i1 %{label}.any, label %{label}.body, label %{label}.end",
            f"{label}.body:",
        ]
        value = self.broadcast(compute()[0])
        code += [
            f"br label %{label}.last",
            f"{label}.last:",
            f"br label %{label}.end",
            f"{label}.end:",
        ]
        for key in list(islice(reversed(self._written), len(self._written) - earlier)):
            if key[0] == block:  # It may not have run, so nothing later can reuse it.
                del self._written[key]
        both = f"[zeroinitializer, %{label}.test], [{value.name}, %{label}.last]"
        return self.write(f"phi {self.type(True)} {both}", block, True)

    def _alike(self, args: list[Value]) -> tuple[list[Value], Block, bool]:
        vector = any(arg.vector for arg in args)
        args = [self.broadcast(arg, vector) for arg in args]
        return args, max(arg.block for arg in args), vector

    def instruction(self, name: str, args: list[Value]) -> Value:
        args, block, vector = self._alike(args)
        return self.write(f"{name} {', '.join(map(self._typed, args))}", block, vector)

    def binary(self, name: str, a: Value, b: Value, element: str = "double") -> Value:
        (a, b), block, vector = self._alike([a, b])
        return self.write(f"{name} {self._typed(a)}, {b.name}", block, vector, element)

    def intrinsic(self, name: str, args: list[Value]) -> Value:
        vector = any(arg.vector for arg in args)
        kind, name = self.type(vector), f"llvm.{name}.{f'v{self.lanes}' if vector else ''}f64"
        self.declarations[f"declare {kind} @{name}({', '.join([kind] * len(args))})"] = None
        args, block, _ = self._alike(args)
        return self.write(
            f"call {kind} @{name}({', '.join(map(self._typed, args))})", block, vector
        )

    def call_c(self, name: str, args: list[Value]) -> Value:
        """A function of the C library, or of SciPy's, which takes one lane at a time."""
        args, block, vector = self._alike(args)
        if not vector:
            # Cython's functions end with a flag of their own.
            given = [*map(self._typed, args), *["i32 0"] * (name in SPECIAL_FUNCTIONS)]
            kinds = ", ".join(argument.split()[0] for argument in given)
            self.declarations[f"declare double @{name}({kinds})"] = None
            return self.write(f"call double @{name}({', '.join(given)})", block, False)
        result = args[0]
        for lane in range(self.lanes):
            taken = (f"extractelement {self._typed(x)}, i32 {lane}" for x in args)
            one = self.call_c(name, [self.write(text, block, False) for text in taken])
            text = f"insertelement {self._typed(result)}, {self._typed(one)}, i32 {lane}"
            result = self.write(text, block, True)
        return result

    def count(self, args: list[Value]) -> Value:
        self.declarations[count_function(self.lanes)] = None
        args, block, _ = self._alike(args)
        text = f"call {self.type(True)} @count({', '.join(map(self._typed, args))})"
        return self.write(text, block, True)

    def bits(self, op: str, x: Value, *others: Value) -> Value:
        """`two_to` of a whole number; the `exponent` and `mantissa` of a positive normal one.

        "bits NAME" is LLVM's instruction on doubles taken as integers; its operand may follow it.
        """

        def cast(value: Value, element: str) -> Value:
            text = f"bitcast {self._typed(value)} to {self.type(value.vector, element)}"
            return self.write(text, value.block, value.vector, element)

        def bitwise(name: str, value: Value, operand: int) -> Value:
            return self.binary(name, value, Value(str(operand), Block.CALL, False, "i64"), "i64")

        if op.startswith("bits "):
            _, name, *operand = op.split()
            if operand:
                return cast(bitwise(name, cast(x, "i64"), int(operand[0])), "double")
            return cast(self.binary(name, cast(x, "i64"), cast(others[0], "i64"), "i64"), "double")
        # Next to 2^52 a double's low bits are its value as an integer.
        bias = literal(2.0**52 + 1023)
        if op == "two_to":
            return cast(bitwise("shl", cast(self.binary("fadd", x, bias), "i64"), 52), "double")
        if op == "exponent":
            biased = bitwise("or", bitwise("lshr", cast(x, "i64"), 52), _TWO_TO_52)
            return self.binary("fsub", cast(biased, "double"), bias)
        if op == "mantissa":
            fraction = bitwise("and", cast(x, "i64"), 2**52 - 1)
            return cast(bitwise("or", fraction, 1023 << 52), "double")
        raise NotImplementedError(op)
