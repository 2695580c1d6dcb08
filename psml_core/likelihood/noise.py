"""Common random numbers: the same normals at every evaluation, kept or drawn again."""

from collections.abc import Iterable, Iterator

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.routine import LANES

# Up to this many normals stay in memory.
KEPT_VALUES = 2**25
_BLOCK_VALUES = 2**19
# The cost of drawing one, in kernel instructions.
_WORK_PER_NORMAL = 15

# The normals of gaps first to stop - 1.
Block = tuple[Floats, int, int]


def generator(seed: np.random.SeedSequence) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


def child(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """An independent stream, fixed by `seed` and `key` alone."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))


class Normals:
    """`per_step` normals for each step of each gap, in blocks of whole gaps.

    With `mirrored`, the second half of each pack's lanes is the negative of the first.
    """

    def __init__(
        self,
        seed: np.random.SeedSequence,
        first_step: Integers,
        per_step: int,
        *,
        reused: bool,
        mirrored: bool = False,
    ) -> None:
        self._seed, self._mirrored = seed, mirrored
        self._offsets = first_step * per_step
        # Counting a step without noise as one value bounds the work between checkpoints.
        block = first_step[:-1] * max(per_step, LANES) // _BLOCK_VALUES
        self._cuts = [*np.flatnonzero(np.diff(block, prepend=-1)).tolist(), len(block)]
        self.kept = bool(reused and self._offsets[-1] <= KEPT_VALUES)
        self.work = float(self._offsets[-1]) * _WORK_PER_NORMAL / (1 + mirrored)
        self._blocks = list(self._draw()) if self.kept else None

    def blocks(self) -> Iterable[Block]:
        return self._blocks or self._draw()

    def _draw(self) -> Iterator[Block]:
        rng = generator(self._seed)
        for first, stop in zip(self._cuts, self._cuts[1:], strict=False):
            count = int(self._offsets[stop] - self._offsets[first])
            if self._mirrored:
                half = rng.standard_normal((count // LANES, LANES // 2))
                yield np.concatenate([half, -half], axis=1).ravel(), first, stop
            else:
                yield rng.standard_normal(count), first, stop
