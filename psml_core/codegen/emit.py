"""Write a routine as LLVM IR.

Values that differ between paths are explicit vectors, so vectorisation is certain rather than an
optimiser's choice. The others stay scalars, and are computed once for all packs: a first loop over
the steps leaves them in a scratch table. No fast-math flag is set, because NaN is a result. The
text holds numbers and our own names only.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

from psml_core.codegen.elementary import EXPANSIONS
from psml_core.codegen.expr import Expr, nodes, symbol
from psml_core.codegen.instructions import Block, TooLongError, Value, Writer, literal
from psml_core.codegen.routine import Carried, Routine, Slot, Store
from psml_core.codegen.special import SPECIAL_FUNCTIONS

ENTRY_POINT = "kernel"

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "change": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"less": "fcmp olt", "equal": "fcmp oeq"}
_INTRINSICS = {op: op for op in ("sqrt", "floor", "sin", "cos")} | {"abs": "fabs", "round": "rint"}
_C_FUNCTIONS = ("tanh", "lgamma", *SPECIAL_FUNCTIONS)
_SHARED = {Block.STEP: Block.SHARED_STEP, Block.FINAL: Block.SHARED_FINAL}


@dataclass(frozen=True)
class Listing:
    """The IR, its number of instructions in each block, and its scratch values for each step."""

    text: str
    instructions: dict[Block, int]
    scratch_width: int

    @property
    def longest_run(self) -> int:
        """The most instructions between two labels."""
        return max(run.count("\n") for run in self.text.split(":\n"))


def emit(routine: Routine, most: int) -> Listing | None:
    """Return None if it takes more than the `most` instructions."""
    try:
        emitter = _Emitter(routine, most)
        text, writer = emitter.module(), emitter.writer
    except TooLongError:
        return None
    counts = {block: len(lines) for block, lines in writer.code.items()}
    return Listing(text, counts, len(writer.scratch))


class _Emitter:
    def __init__(self, routine: Routine, most: int) -> None:
        self.routine, self.writer = routine, Writer(routine.lanes, most)
        self.wide = routine.lanes > 1
        self.numbers = {carried: number for number, carried in enumerate(routine.carried)}
        self.shared = set(routine.carried) - routine.varying() if self.wide else set()

    def module(self) -> str:
        routine, code = self.routine, self.writer.code
        initial = self._carried([c.initial for c in routine.carried], Block.PACK)
        following = self._carried([c.following for c in routine.carried], Block.STEP)
        self._store(routine.step_stores, Block.STEP)
        self._store(routine.final_stores, Block.FINAL)

        limit = "%last" if routine.last_step_apart else "%steps"

        def loop(index: str, before: str, body: Block, after: Block) -> list[str]:
            head, inside = f"{index}.loop", f"{index}.step"
            phis = [
                f"%c{n} = phi {self.writer.type(a.vector)} "
                f"[{a.name}, %{before}], [{b.name}, %{index}.end]"
                for n, (c, a, b) in enumerate(zip(routine.carried, initial, following, strict=True))
                if (c in self.shared) == (body == Block.SHARED_STEP)
            ]
            return [
                f"br label %{head}",
                f"{head}:",
                f"%{index} = phi i64 [0, %{before}], [%{index}.next, %{index}.end]",
                *phis,
                f"%{index}.backwards = sub i64 %last, %{index}",
                f"%{index}.more = icmp slt i64 %{index}, {limit}",
                f"br i1 %{index}.more, label %{inside}, label %{index}.final",
                f"{inside}:",
                *code[body],
                f"br label %{index}.end",
                f"{index}.end:",
                f"%{index}.next = add i64 %{index}, 1",
                f"br label %{head}",
                f"{index}.final:",
                *code[after],
            ]

        pointers = ", ".join(f"ptr %b.{name}" for name in routine.buffers)
        shared = loop("u", "call", Block.SHARED_STEP, Block.SHARED_FINAL) if self.wide else []
        lines = [
            *self.writer.declarations,
            f"define void @{ENTRY_POINT}(i64 %packs, i64 %steps, {pointers}) nounwind {{",
            "call:",
            "%last = sub i64 %steps, 1",
            f"%scratch.width = add i64 0, {len(self.writer.scratch)}",
            *code[Block.CALL],
            *shared,
            "br label %pack",
            "pack:",
            f"%p = phi i64 [0, %{'u.final' if shared else 'call'}], [%p.next, %s.final]",
            *code[Block.PACK],
            *loop("s", "pack", Block.STEP, Block.FINAL),
            "%p.next = add i64 %p, 1",
            "%again = icmp slt i64 %p.next, %packs",
            "br i1 %again, label %pack, label %done",
            "done:",
            "ret void",
            "}",
        ]
        return "\n".join(lines)

    def _address(self, slot: Slot, block: Block) -> Value:
        buffer, writer = slot.buffer, self.writer
        if not buffer.per_step:
            block = Block.PACK if buffer.per_path else Block.CALL
        elif self.wide and not buffer.per_path:
            block = _SHARED[block]
        row = "%p" if buffer.per_path else "0"
        if buffer.per_step:
            step = ("%u" if block < Block.PACK else "%s") + ".backwards" * self.routine.backwards
            row = writer.write(f"mul i64 {row}, %steps", block, False, "i64").name
            if block != Block.PACK:
                row = writer.write(f"add i64 {row}, {step}", block, False, "i64").name
        lanes = self.routine.lanes if buffer.per_path else 1
        rows = f"[{buffer.width * lanes} x double], ptr %b.{buffer.name}, i64 {row}"
        return writer.write(f"getelementptr {rows}, i64 {slot.index * lanes}", block, False, "ptr")

    def _store(self, stores: list[Store], block: Block) -> None:
        # Every load comes first, so a routine may overwrite the row that it reads.
        values = list(map(self.writer.broadcast, self._values([x for _, x in stores], block)))
        for (slot, _), value in zip(stores, values, strict=True):
            self.writer.store(value, self._address(slot, block), block)

    def _carried(self, roots: list[Expr], block: Block) -> list[Value]:
        pairs = zip(self._values(roots, block), self.routine.carried, strict=True)
        return [self.writer.broadcast(x, carried not in self.shared) for x, carried in pairs]

    def _values(
        self, roots: list[Expr], block: Block, known: Mapping[Expr, Value] | None = None
    ) -> list[Value]:
        found = dict(known or {})
        for node in nodes(roots, into_guards=False):
            if node in found:
                continue
            if node.op in ("held", "vector"):
                continue
            if node.op == "weighted":
                weights, entries = node.args[0].value, node.args[1].args
                terms = (
                    self._operation("mul", [literal(weight), found[entries[place]]])
                    for place, weight in zip(weights.places, weights.values, strict=True)
                )
                found[node] = reduce(lambda a, b: self._operation("add", [a, b]), terms)
            elif node.op == "subroutine":
                arguments = (symbol(found[arg]) for arg in node.args[1:])
                [found[node]] = self._values([node.args[0].value(*arguments)], Block.CALL)
            elif node.op == "guarded":
                compute = partial(self._values, [node.args[1]], block, found)
                found[node] = self.writer.unless_none(found[node.args[0]], compute)
            elif node.op == "constant":
                found[node] = literal(node.value)
            elif node.op == "symbol":
                found[node] = self._read(node.value, block)
            elif node.op == "floor" and node.args[0].op == "div":
                # By a reciprocal, 49 / 49 would be just below 1.
                above, below = node.args[0].args
                ratio = self.writer.binary("fdiv", found[above], found[below])
                found[node] = self._operation("floor", [ratio])
            else:
                found[node] = self._operation(node.op, [found[arg] for arg in node.args])
        return [found[root] for root in roots]

    def _read(self, key: Slot | Carried | Value, block: Block) -> Value:
        if isinstance(key, Value):
            return key
        if isinstance(key, Slot):
            return self.writer.load(self._address(key, block), key.buffer.per_path and self.wide)
        name = f"%c{self.numbers[key]}"
        return (
            Value(name, _SHARED[block], False)
            if key in self.shared
            else Value(name, block, self.wide)
        )

    def _operation(self, op: str, args: list[Value]) -> Value:
        if op in EXPANSIONS:
            return self._values([EXPANSIONS[op](*map(symbol, args))], Block.CALL)[0]
        if cheaper := self._cheaper(op, args):
            return cheaper
        writer = self.writer
        if op in _ARITHMETIC:
            value = writer.binary(_ARITHMETIC[op], args[0], args[1])
            a, b = sorted(args, key=lambda arg: arg.vector)
            return replace(value, factors=(a, b)) if op == "mul" else value
        if op in _COMPARISONS:
            return writer.binary(_COMPARISONS[op], args[0], args[1], "i1")
        if op == "neg":
            return writer.instruction("fneg", args)
        if op == "where":
            return writer.instruction("select", args)
        if op in _INTRINSICS:
            return writer.intrinsic(_INTRINSICS[op], args)
        if op in _C_FUNCTIONS:
            return writer.call_c(op, args)
        return writer.count(args) if op == "count" else writer.bits(op, *args)

    def _cheaper(self, op: str, args: list[Value]) -> Value | None:
        """Rearrangements that change rounding. Deciding them here makes all processors agree."""
        vector = any(arg.vector for arg in args)
        if op == "div" and args[0].vector and not args[1].vector:
            return self._operation("mul", [args[0], self._operation("div", [literal(1), args[1]])])
        if op == "mul" and args[0].vector != args[1].vector:
            scalar, wide = sorted(args, key=lambda arg: arg.vector)
            if wide.factors and not wide.factors[0].vector:  # a (b x) as (a b) x
                scalar = self._operation("mul", [scalar, wide.factors[0]])
                return self._operation("mul", [scalar, wide.factors[1]])
        for side in (1, 0) if op in ("add", "sub") else ():  # a b ± c as one instruction
            product, other = args[side], args[1 - side]
            if product.factors and product.vector == vector and product.block >= other.block:
                a, b = product.factors
                if op == "sub" and side:
                    a = self._operation("neg", [a])
                elif op == "sub":
                    other = self._operation("neg", [other])
                return self.writer.intrinsic("fmuladd", [a, b, other])
        return None
