"""The one compiled function that runs any tape: see `tape`.

It is called as f(registers, packs, steps, buffers). The first registers hold the addresses of this
function and of the tape. An instruction is an operation, its result and four operands; each of
those is a register's offset in bytes, unless its operation says otherwise.
"""

from psml_core.codegen.emit import ENTRY_POINT
from psml_core.codegen.routine import LANES

# Of 32 bits, in an instruction.
WORDS = 6
# What a buffer's row goes by.
BY_PACK, BY_STEP, ROWS_FOR_STEPS, BACKWARDS = 1, 2, 4, 8
# The terms of a weighted sum come in runs of this many, which do not wait for each other.
RUN = 4

_V, _FLAGS = f"<{LANES} x double>", f"<{LANES} x i1>"


def _intrinsic(name: str, *arguments: str) -> str:
    return f"call {_V} @llvm.{name}.v{LANES}f64({', '.join(f'{_V} {x}' for x in arguments)})"


def _splat(name: str, scalar: str) -> str:
    return (
        f"{name}.one = insertelement {_V} poison, double {scalar}, i32 0\n"
        f"{name} = shufflevector {_V} {name}.one, {_V} poison, <{LANES} x i32> zeroinitializer"
    )


def _flag(name: str, bit: int) -> str:
    return f"{name}.bit = and i64 $c.n, {bit}\n{name} = icmp ne i64 {name}.bit, 0"


def _partial_sum(k: int) -> str:
    return f"$sum.{k} = phi {_V} [zeroinitializer, $begin], [$next.{k}, $run]"


def _term(k: int) -> str:
    return f"""$place.{k} = getelementptr i64, ptr $terms, i64 {2 * k}
$offset.{k} = load i64, ptr $place.{k}
$where.{k} = getelementptr i8, ptr %registers, i64 $offset.{k}
$x.{k} = load {_V}, ptr $where.{k}
$number.{k} = getelementptr double, ptr $place.{k}, i64 1
$weight.{k} = load double, ptr $number.{k}
{_splat(f"$w.{k}", f"$weight.{k}")}
$next.{k} = {_intrinsic("fmuladd", f"$w.{k}", f"$x.{k}", f"$sum.{k}")}"""


_IN_ROW = "$row = load ptr, ptr $a.at\n$cell = getelementptr i8, ptr $row, i64 $b.n\n"
_NEWLINE = "\n"
# In each, $a to $d are the operands' values, $a.at their addresses, and $a.n the numbers
# themselves. $result is stored, and $jump is the offset of the next instruction.
_OPERATIONS = {
    "add": f"$result = fadd {_V} $a, $b",
    "sub": f"$result = fsub {_V} $a, $b",
    "mul": f"$result = fmul {_V} $a, $b",
    "div": f"$result = fdiv {_V} $a, $b",
    "neg": f"$result = fneg {_V} $a",
    "abs": f"$result = {_intrinsic('fabs', '$a')}",
    "sqrt": f"$result = {_intrinsic('sqrt', '$a')}",
    "copy": f"$result = bitcast {_V} $a to {_V}",
    "a b + c": f"$result = {_intrinsic('fmuladd', '$a', '$b', '$c')}",
    "a b - c": f"$minus = fneg {_V} $c\n$result = {_intrinsic('fmuladd', '$a', '$b', '$minus')}",
    "c - a b": f"$minus = fneg {_V} $a\n$result = {_intrinsic('fmuladd', '$minus', '$b', '$c')}",
    "less": f"$is = fcmp olt {_V} $a, $b\n$result = select {_FLAGS} $is, {_V} $c, {_V} $d",
    "equal": f"$is = fcmp oeq {_V} $a, $b\n$result = select {_FLAGS} $is, {_V} $c, {_V} $d",
    # The register a holds a row's address, and b is the offset in that row.
    "load": f"{_IN_ROW}$result = load {_V}, ptr $cell, align 8",
    "load one": f"{_IN_ROW}$one = load double, ptr $cell\n{_splat('$result', '$one')}",
    "store": f"{_IN_ROW}store {_V} $c, ptr $cell, align 8",
    "store one": f"{_IN_ROW}$one = load double, ptr $c.at\nstore double $one, ptr $cell",
    # The address of the present row of the buffer numbered a, whose rows are b bytes long.
    "row": f"""{_flag("$by.pack", BY_PACK)}
{_flag("$by.step", BY_STEP)}
{_flag("$has.steps", ROWS_FOR_STEPS)}
{_flag("$backwards", BACKWARDS)}
$pack = load i64, ptr %pack
$step = load i64, ptr %step
$back = sub i64 %last, $step
$turned = select i1 $backwards, i64 $back, i64 $step
$within = select i1 $by.step, i64 $turned, i64 0
$packs = select i1 $by.pack, i64 $pack, i64 0
$each = select i1 $has.steps, i64 %steps, i64 1
$before = mul i64 $packs, $each
$rows = add i64 $before, $within
$bytes = mul i64 $rows, $b.n
$given = getelementptr ptr, ptr %buffers, i64 $a.n
$buffer = load ptr, ptr $given
$row = getelementptr i8, ptr $buffer, i64 $bytes
store ptr $row, ptr $out.at""",
    # The register d holds a compiled function's address.
    "call": """$function = load ptr, ptr $d.at
call void $function(i64 1, i64 1, ptr $a.at, ptr $b.at, ptr $c.at, ptr $out.at)""",
    # After the tape, from the offset a to b, are pairs of a register and a weight.
    "weighted": f"""$first = getelementptr i8, ptr %tape, i64 $a.n
$stop = getelementptr i8, ptr %tape, i64 $b.n
br label $run
@run:
$terms = phi ptr [$first, $begin], [$rest, $run]
{_NEWLINE.join(map(_partial_sum, range(RUN)))}
{_NEWLINE.join(map(_term, range(RUN)))}
$rest = getelementptr i64, ptr $terms, i64 {2 * RUN}
$more = icmp ult ptr $rest, $stop
br i1 $more, label $run, label $summed
@summed:
$half.0 = fadd {_V} $next.0, $next.1
$half.1 = fadd {_V} $next.2, $next.3
$result = fadd {_V} $half.0, $half.1""",
    # Go on to a, once all steps but the last b are taken.
    "test step": """$step = load i64, ptr %step
$limit = sub i64 %steps, $b.n
$more = icmp slt i64 $step, $limit
$jump = select i1 $more, i64 $c.n, i64 $a.n""",
    "next step": """$step = load i64, ptr %step
$next = add i64 $step, 1
store i64 $next, ptr %step
$jump = add i64 $a.n, 0""",
    "next pack": """$pack = load i64, ptr %pack
$next = add i64 $pack, 1
store i64 $next, ptr %pack
store i64 0, ptr %step
$more = icmp slt i64 $next, %packs
br i1 $more, label $again, label %done
@again:
$jump = add i64 $a.n, 0""",
}
OPERATIONS = {name: number for number, name in enumerate(_OPERATIONS)}


def interpreter_module() -> str:
    """Return its LLVM IR. Each operation jumps to the next itself, which is predicted best."""
    labels = [f"op{number}.begin" for number in OPERATIONS.values()]
    addresses = ", ".join(f"ptr blockaddress(@{ENTRY_POINT}, %{label})" for label in labels)
    targets = ", ".join(f"label %{label}" for label in labels)
    ends = ["start", *(label.replace("begin", "end") for label in labels)]
    arrivals = ", ".join(f"[%{end}.following, %{end}]" for end in ends)

    def dispatch(block: str) -> str:
        return f"""%{block}.code = load i32, ptr %{block}.following
%{block}.entry = getelementptr ptr, ptr @operations, i32 %{block}.code
%{block}.target = load ptr, ptr %{block}.entry
indirectbr ptr %{block}.target, [{targets}]"""

    cases = []
    for number, body in enumerate(_OPERATIONS.values()):
        lines = ["@begin:", f"$here = phi ptr {arrivals}"]
        for place, name in enumerate(("out", "a", "b", "c", "d"), 1):
            lines += [
                f"${name}.word = getelementptr i32, ptr $here, i64 {place}",
                f"${name}.short = load i32, ptr ${name}.word",
                f"${name}.n = zext i32 ${name}.short to i64",
                f"${name}.at = getelementptr i8, ptr %registers, i64 ${name}.n",
            ]
            if any(f"${name}{after}" in body + "\n" for after in ",) \n"):
                lines.append(f"${name} = load {_V}, ptr ${name}.at")
        lines += [body, *[f"store {_V} $result, ptr $out.at"] * ("$result =" in body)]
        following = "%tape, i64 $jump" if "$jump" in body else f"$here, i64 {4 * WORDS}"
        lines += ["br label $end", "@end:", f"$end.following = getelementptr i8, ptr {following}"]
        text = "\n".join(lines).replace("$", f"%op{number}.")
        cases += [("\n" + text).replace("\n@", f"\nop{number}."), dispatch(f"op{number}.end")]
    return f"""
declare {_V} @llvm.fabs.v{LANES}f64({_V})
declare {_V} @llvm.sqrt.v{LANES}f64({_V})
declare {_V} @llvm.fmuladd.v{LANES}f64({_V}, {_V}, {_V})
@operations = private constant [{len(labels)} x ptr] [{addresses}]
define void @{ENTRY_POINT}(ptr %registers, i64 %packs, i64 %steps, ptr %buffers) nounwind {{
start:
%pack = alloca i64
%step = alloca i64
store i64 0, ptr %pack
store i64 0, ptr %step
%last = sub i64 %steps, 1
%second = getelementptr ptr, ptr %registers, i64 1
%tape = load ptr, ptr %second
%start.following = getelementptr i8, ptr %tape, i64 0
{dispatch("start")}
{_NEWLINE.join(cases)}
done:
ret void
}}"""
