"""Standard normals made by a kernel, eight at a time: Box and Muller's method on xoshiro256+.

Each lane has a generator of its own, whose four words are kept in the bits of doubles.
"""

import math
from functools import cache

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound, call_kernel, compiled, row_address
from psml_core.codegen.elementary import log_of_normal, polynomial
from psml_core.codegen.expr import Expr, apply, sqrt
from psml_core.codegen.jit import Kernel
from psml_core.codegen.matrix import Vector
from psml_core.codegen.routine import LANES, Buffer, Routine
from psml_core.kernels.buffers import NoiseBuffers

# They come in runs of this many, so an array that is filled needs that much to spare.
RUN = 2 * LANES
# The cost of one, in kernel instructions.
WORK_PER_NORMAL = 4
_ONE = 1023 << 52


class VectorNormals:
    def __init__(self, seed: np.random.SeedSequence) -> None:
        self.kernel = _kernel().address
        self.words: Floats = seed.generate_state(4 * LANES, np.uint64).view(np.float64)
        self._fill = bound(fill_normals, 0, self.words, self.words, 0)

    def standard_normal(self, out: Floats) -> None:
        self._fill(self.kernel, self.words, out, len(out))


@compiled
def fill_normals(kernel: int, words: Floats, normals: Floats, count: int) -> None:
    buffers = NoiseBuffers(words=row_address(words, 0), normals=row_address(normals, 0))
    call_kernel(kernel, 1, (count + RUN - 1) // RUN, buffers)


@cache
def _kernel() -> Kernel:
    routine, stored = Routine(NoiseBuffers._fields), Buffer("words", 4, per_path=True)
    words = routine.carry(stored.row())
    bits, last = _next(words)
    # The high 40 bits give the radius, and the low 24 the angle; each as a number from 1 up to 2.
    high = apply(f"bits or {_ONE | 1 << 11}", apply("bits shl 12", apply("bits lshr 24", bits)))
    low = apply(f"bits or {_ONE | 1 << 27}", apply("bits lshr 12", apply("bits shl 40", bits)))
    radius, angle = sqrt(-2 * log_of_normal(2 - high, terms=6)), math.pi * (low - 1.5)
    # Half the angle lies where Taylor's series are quick.
    terms = [(-1) ** (n // 2) / math.factorial(n) for n in range(14)]
    sine = angle * polynomial(angle * angle, terms[1::2])
    cosine = polynomial(angle * angle, terms[::2])
    pair = [radius * (1 - 2 * sine * sine), radius * (2 * sine * cosine)]
    routine.step_stores = Buffer("normals", 2, per_step=True, per_path=True).store(pair)
    routine.update(words, last)
    routine.final_stores = stored.store(words)
    return Kernel(routine)


def _next(words: Vector) -> tuple[Expr, Vector]:
    """Return random bits, and the generator's next words."""
    a, b, c, d = words
    bits = apply("bits add", a, d)
    c, d = apply("bits xor", c, a), apply("bits xor", d, b)
    return bits, [
        apply("bits xor", a, d),
        apply("bits xor", b, c),
        apply("bits xor", c, apply("bits shl 17", b)),
        apply("bits or", apply("bits shl 45", d), apply("bits lshr 19", d)),
    ]
