"""The one operation with a loop of its own: a count, by inverting its distribution function.

count(u, first, a, b) is the least k whose probabilities up to it reach u, where the first is given
and each next one is (a - b k) / (k + 1) times the last. That covers Poisson's law and the binomial.
"""


def count_function(lanes: int) -> str:
    """As LLVM IR. It runs until every lane is done, which a NaN or a vanished term is at once."""
    vector, flags = f"<{lanes} x double>", f"<{lanes} x i1>"

    def everywhere(value: str) -> str:
        return f"<{', '.join([value] * lanes)}>"

    one, tiny = everywhere("double 1.0"), everywhere("double 0x39B0000000000000")
    return f"""
define internal {vector} @count({vector} %u, {vector} %first, {vector} %a, {vector} %b) nounwind {{
start:
%rest.0 = fsub {vector} %u, %first
br label %test
test:
%rest = phi {vector} [%rest.0, %start], [%rest.1, %next]
%term = phi {vector} [%first, %start], [%term.1, %next]
%above = phi {vector} [%a, %start], [%above.1, %next]
%k = phi {vector} [zeroinitializer, %start], [%k.1, %next]
%below = phi double [1.0, %start], [%below.1, %next]
%went = phi {flags} [{everywhere("i1 true")}, %start], [%goes, %next]
%short = fcmp ogt {vector} %rest, zeroinitializer
%alive = fcmp ogt {vector} %term, {tiny}
%both = and {flags} %short, %alive
%goes = and {flags} %both, %went
%bits = bitcast {flags} %goes to i{lanes}
%any = icmp ne i{lanes} %bits, 0
br i1 %any, label %next, label %done
next:
%more = select {flags} %goes, {vector} {one}, {vector} zeroinitializer
%k.1 = fadd {vector} %k, %more
%inverse = fdiv double 1.0, %below
%lane = insertelement {vector} poison, double %inverse, i32 0
%share = shufflevector {vector} %lane, {vector} poison, <{lanes} x i32> zeroinitializer
%ratio = fmul {vector} %above, %share
%term.1 = fmul {vector} %term, %ratio
%rest.1 = fsub {vector} %rest, %term.1
%above.1 = fsub {vector} %above, %b
%below.1 = fadd double %below, 1.0
br label %test
done:
ret {vector} %k
}}"""
