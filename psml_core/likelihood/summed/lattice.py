"""A set of states, and where each move leads from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.likelihood.design import packed

# Where a move leads if not into the set: to a state that the data rule out, or to one left out.
RULED_OUT, LEFT_OUT = -2, -1


def keys_of(states: Integers) -> Integers:
    """One number for each state. Two share one with a chance of about 1 in 10¹⁹."""
    return np.asarray(states @ _MULTIPLIERS[: states.shape[-1]])


_MULTIPLIERS = np.random.default_rng(0).integers(2**62, size=2048) * 2 + 1


@dataclass(frozen=True)
class Lattice:
    """`states` are in the order of their keys. Those outside `box` are ruled out."""

    states: Integers
    keys: Integers
    moves: Integers
    box: Floats

    @classmethod
    def of(cls, states: Integers, moves: Integers, box: Floats) -> "Lattice":
        keys, firsts = np.unique(keys_of(states), return_index=True)
        return cls(states[firsts], keys, moves, box)

    @cached_property
    def targets(self) -> Integers:
        """States by moves."""
        return self.find(self.states[:, None] + self.moves)

    @cached_property
    def has_source(self) -> Flags:
        """States by moves: whether that move leads here from within the set."""
        return np.asarray(self.find(self.states[:, None] - self.moves) >= 0)

    @cached_property
    def sources(self) -> Integers:
        return self.find(self.states[:, None] - self.moves).clip(0)

    @cached_property
    def inflows(self) -> Integers:
        """Where each source's rate stands in a flattened array of states by moves."""
        return self.sources * len(self.moves) + np.arange(len(self.moves))

    @cached_property
    def counts(self) -> Floats:
        """By state, then for each of the set."""
        return self.states.T.astype(float)

    @cached_property
    def packed(self) -> Floats:
        return np.ascontiguousarray(packed(self.counts.T))

    @cached_property
    def is_possible(self) -> Flags:
        """States by moves: whether it leaves no count below zero."""
        return np.asarray((self.states[:, None] + self.moves >= 0).all(axis=2))

    def find(self, states: Integers) -> Integers:
        wanted = keys_of(states)
        places = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return np.where(
            self.keys[places] == wanted, places, np.where(self.admits(states), LEFT_OUT, RULED_OUT)
        )

    def looked_up(self, values: Floats, states: Integers) -> Floats:
        """From a value for each of the set; 0 for a state outside it."""
        places = self.find(states)
        return np.where(places >= 0, values[places.clip(0)], 0)

    def admits(self, states: Integers) -> Flags:
        return np.asarray(((self.box[0] <= states) & (states <= self.box[1])).all(axis=-1))

    def beyond(self, frontier: Integers, steps: Integers, depth: int) -> Integers:
        """The states, with `frontier` and all that are within `depth` of these `steps` from it."""
        found, known = [self.states], self.keys
        for _ in range(depth + 1):
            keys, firsts = np.unique(keys_of(frontier), return_index=True)
            is_new = ~np.isin(keys, known, assume_unique=True) & self.admits(frontier[firsts])
            found.append(frontier[firsts[is_new]])
            known = np.append(known, keys[is_new])
            frontier = (found[-1][:, None] + steps).reshape(-1, steps.shape[1])
        return np.concatenate(found)
