"""The one operation with a loop of its own: a count, by inverting its distribution function.

count(u, first, a, b) is the least k whose probabilities up to it reach u, where the first is given
and each next one is (a - b k) / (k + 1) times the last. That covers Poisson's law and the binomial.
"""


def count_function(lanes: int) -> str:
    """As LLVM IR. It runs until every lane is done, which a NaN or a vanished term is at once.

    Each round takes two terms, since the test of all lanes costs as much as a term.
    """
    vector, flags = f"<{lanes} x double>", f"<{lanes} x i1>"
    one, tiny = (f"<{', '.join([f'double {x}'] * lanes)}>" for x in ("1.0", "0x39B0000000000000"))

    def term(n: int) -> str:
        return f"""
%is.less.{n} = fcmp olt {vector} %term.{n}, {tiny}
%left.{n} = select {flags} %is.less.{n}, {vector} zeroinitializer, {vector} %rest.{n}
%goes.{n} = fcmp ogt {vector} %left.{n}, zeroinitializer
%more.{n} = select {flags} %goes.{n}, {vector} {one}, {vector} zeroinitializer
%k.{n + 1} = fadd {vector} %k.{n}, %more.{n}
%inverse.{n} = fdiv double 1.0, %below.{n}
%lane.{n} = insertelement {vector} poison, double %inverse.{n}, i32 0
%share.{n} = shufflevector {vector} %lane.{n}, {vector} poison, <{lanes} x i32> zeroinitializer
%ratio.{n} = fmul {vector} %above.{n}, %share.{n}
%term.{n + 1} = fmul {vector} %term.{n}, %ratio.{n}
%rest.{n + 1} = fsub {vector} %rest.{n}, %term.{n + 1}
%above.{n + 1} = fsub {vector} %above.{n}, %b
%below.{n + 1} = fadd double %below.{n}, 1.0"""

    return f"""
define internal {vector} @count({vector} %u, {vector} %first, {vector} %a, {vector} %b) nounwind {{
start:
%rest = fsub {vector} %u, %first
br label %round
round:
%rest.0 = phi {vector} [%rest, %start], [%rest.2, %round]
%term.0 = phi {vector} [%first, %start], [%term.2, %round]
%above.0 = phi {vector} [%a, %start], [%above.2, %round]
%k.0 = phi {vector} [zeroinitializer, %start], [%k.2, %round]
%below.0 = phi double [1.0, %start], [%below.2, %round]{term(0)}{term(1)}
%bits = bitcast {flags} %goes.1 to i{lanes}
%any = icmp ne i{lanes} %bits, 0
br i1 %any, label %round, label %done
done:
ret {vector} %k.2
}}"""
