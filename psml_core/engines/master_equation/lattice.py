"""A set of states, and where each move leads from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.call import bound, compiled
from psml_core.engines.master_equation.uniformization import Windows, windows_of
from psml_core.kernels.design import packed

# Where a move leads if not into the set: to a state that the data rule out, or to one left out.
RULED_OUT, LEFT_OUT = -2, -1
_MULTIPLIERS = np.random.default_rng(0).integers(2**62, size=2048) * 2 + 1


class Links(NamedTuple):
    """Moves by states: where each leads, and whether it leaves no count below zero."""

    targets: Integers
    is_possible: Flags


@dataclass(frozen=True)
class Lattice:
    """`states` are in the order of their keys. Those outside `box` are ruled out.

    A key is a state times the `multipliers`. Two share one with a chance of about 1 in 10¹⁹.
    """

    states: Integers
    keys: Integers
    multipliers: Integers
    moves: Integers
    box: Floats

    @classmethod
    def of(cls, states: Integers, moves: Integers, box: Floats) -> "Lattice":
        multipliers = _in_lines(states, moves)
        keys, firsts = np.unique(states @ multipliers, return_index=True)
        return cls(np.asarray(states.take(firsts, axis=0)), keys, multipliers, moves, box)

    @cached_property
    def links(self) -> Links:
        shape = len(self.moves), len(self.states)
        links = Links(np.empty(shape, dtype=np.int64), np.empty(shape, dtype=bool))
        arguments = self.states, self.keys, self.moves, self.moves @ self.multipliers, self.box
        bound(_link, *arguments, links)(*arguments, links)
        return links

    @cached_property
    def exits(self) -> tuple[Integers, Integers]:
        """The moves that lead to a state which is left out, and the states that they leave."""
        return np.divmod(np.flatnonzero(self.links.targets == LEFT_OUT), len(self.states))

    @cached_property
    def forwards(self) -> Windows:
        return windows_of(self.links.targets, backwards=False)

    @cached_property
    def backwards(self) -> Windows:
        return windows_of(self.links.targets, backwards=True)

    @cached_property
    def counts(self) -> Floats:
        """The counts as floats, shape (the model's states, the set's members)."""
        return np.ascontiguousarray(self.states.T, dtype=float)

    @cached_property
    def packed(self) -> Floats:
        return np.ascontiguousarray(packed(self.counts.T))

    def find(self, states: Integers) -> Integers:
        wanted = states @ self.multipliers
        places = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        if (absent := np.flatnonzero(self.keys[places] != wanted)).size:
            places[absent] = np.where(self.admits(states[absent]), LEFT_OUT, RULED_OUT)
        return places

    def looked_up(self, values: Floats, states: Integers) -> Floats:
        """Look states up among the set's values. A state outside the set gets 0."""
        places = self.find(states)
        return np.where(places >= 0, values[places.clip(0)], 0)

    def admits(self, states: Integers) -> Flags:
        bounds = zip(states.T, *self.box, strict=True)
        return np.asarray(np.all([(low <= x) & (x <= high) for x, low, high in bounds], axis=0))

    def beyond(self, frontier: Integers, steps: Integers, depth: int, most: int) -> Integers | None:
        """Return the states, and those at most `depth` of the `steps` from `frontier`.

        Return None as soon as they are more than `most`.
        """
        found, known = [self.states], self.keys
        for _ in range(depth + 1):
            keys, firsts = np.unique(frontier @ self.multipliers, return_index=True)
            places = np.asarray(np.searchsorted(known, keys))
            is_new = (known.take(places, mode="clip") != keys) & self.admits(frontier)[firsts]
            found.append(frontier.take(firsts[is_new], axis=0))
            known = np.insert(known, places[is_new], keys[is_new])
            if len(known) > most:
                return None
            frontier = (found[-1] + steps[:, None]).reshape(-1, steps.shape[1])
        return np.concatenate(found)


def _in_lines(states: Integers, moves: Integers) -> Integers:
    """Return multipliers with which the move that has the most room adds 1 to a key.

    States then lie in lines, and neighbours in a line have neighbours as their sources.
    """
    multipliers, widths = _MULTIPLIERS[: states.shape[1]].copy(), [np.ptp(x) for x in states.T]
    room = np.where(moves != 0, widths, np.inf).min(axis=1)
    if (usable := np.flatnonzero((np.abs(moves) == 1).any(axis=1))).size:
        move = moves[usable[room[usable].argmax()]]
        axis = int(np.argmax(np.abs(move) == 1))
        multipliers[[axis]] += (1 - move[None] @ multipliers) * move[axis]
    return multipliers


@compiled
def _link(
    states: Integers, keys: Integers, moves: Integers, shifts: Integers, box: Floats, links: Links
) -> None:
    """A move adds its shift to every key, so one pass through them finds all its targets."""
    for m in range(len(moves)):
        place, previous = 0, keys[0] + shifts[m]
        for i in range(len(keys)):
            wanted = keys[i] + shifts[m]
            if wanted < previous:  # The sum has wrapped round.
                place = 0
            while place < len(keys) - 1 and keys[place] < wanted:
                place += 1
            previous, is_possible, is_admitted = wanted, True, True
            for s in range(states.shape[1]):
                count = states[i, s] + moves[m, s]
                is_possible &= count >= 0
                is_admitted &= (box[0, s] <= count) & (count <= box[1, s])
            absent = LEFT_OUT if is_admitted else RULED_OUT
            links.targets[m, i] = place if keys[place] == wanted else absent
            links.is_possible[m, i] = is_possible
