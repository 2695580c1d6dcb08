"""Common random numbers: the same normals at every evaluation, kept or drawn again."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.call import bound, compiled
from psml_core.codegen.routine import LANES
from psml_core.kernels.vector_noise import RUN, WORK_PER_NORMAL, VectorNormals

# Up to this many normals stay in memory.
KEPT_VALUES = 2**25
_BLOCK_VALUES, _CACHED_VALUES = 2**19, 2**17
# The cost of drawing one, in kernel instructions.
_WORK_PER_NORMAL = 15
# For fewer, seeding the kernel takes as long as it saves.
_WORTH_A_KERNEL = 2**15

Seed = np.random.SeedSequence
# The normals of gaps first to stop - 1.
Block = tuple[Floats, int, int]


def generator(seed: Seed) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


def child(seed: Seed, *key: int) -> Seed:
    """Return an independent stream, fixed by `seed` and `key` alone."""
    return Seed(seed.entropy, spawn_key=(*seed.spawn_key, *key))


def normals_from(rng: np.random.Generator, count: int) -> Floats:
    """Return standard normals. Where they are many, a kernel makes them sooner than `rng` would."""
    if count < _WORTH_A_KERNEL:
        return rng.standard_normal(count)
    found = np.empty(count + RUN)[:count]
    VectorNormals(Seed(int(rng.integers(2**63)))).standard_normal(out=found)
    return found


class Normals:
    """`per_step` normals for each step of each gap, in blocks of whole gaps.

    A block begins at each gap marked in `pauses`. With `mirrored`, the second half of each
    pack's lanes is the negative of the first. Those made `in_vectors` are too cheap to keep.
    """

    def __init__(
        self,
        first_step: Integers,
        per_step: int,
        *,
        reused: bool,
        mirrored: bool = False,
        in_vectors: bool = False,
        pauses: Flags | bool = False,
    ) -> None:
        self._mirrored, self._offsets = mirrored, first_step * per_step
        # Counting a step without noise as one value bounds the work between checkpoints.
        block = (
            first_step[:-1]
            * max(per_step, LANES)
            // (_CACHED_VALUES if in_vectors else _BLOCK_VALUES)
        )
        self._cuts = [
            *np.flatnonzero((np.diff(block, prepend=-1) > 0) | pauses).tolist(),
            len(block),
        ]
        self.kept = bool(reused and self._offsets[-1] <= KEPT_VALUES and not in_vectors)
        self._source = VectorNormals if in_vectors else generator
        each = WORK_PER_NORMAL if in_vectors else _WORK_PER_NORMAL
        self.work = float(self._offsets[-1]) * each / (1 + mirrored)
        # One allocation serves every seed: fresh pages cost as much as the numbers in them.
        longest = np.diff(self._offsets[self._cuts]).max()
        self._buffer = np.empty((self._offsets[-1] if self.kept else longest) + RUN)
        self._mirror = bound(_mirror, self._buffer)

    def reseed(self, seed: Seed) -> None:
        self._seed = seed
        self._blocks = list(self._draw()) if self.kept else None

    def blocks(self) -> Iterable[Block]:
        """Return the normals in blocks.

        Unless they are kept, each block overwrites the one before.
        """
        return self._blocks or self._draw()

    def _draw(self) -> Iterator[Block]:
        rng = self._source(self._seed)
        for first, stop in pairwise(self._cuts):
            start = self._offsets[first] if self.kept else 0
            normals = self._buffer[start : start + self._offsets[stop] - self._offsets[first]]
            rng.standard_normal(out=normals[: len(normals) // (1 + self._mirrored)])
            if self._mirrored:
                self._mirror(normals)
            yield normals, first, stop


@compiled
def _mirror(normals: Floats) -> None:
    """Spread the first half over all the packs; from the end, so that none is overwritten early."""
    half = LANES // 2
    for pack in range(len(normals) // LANES - 1, -1, -1):
        for lane in range(half):
            z = normals[pack * half + lane]
            normals[pack * LANES + lane] = z
            normals[pack * LANES + half + lane] = -z
