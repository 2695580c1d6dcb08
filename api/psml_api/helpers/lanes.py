"""Kinds of request that never wait for each other, and how a request finds its kind."""

import math
from dataclasses import dataclass

from psml_db.database import HELPERS


@dataclass(frozen=True)
class Lane:
    name: str
    # A user has one request at a time in all the lanes that share a `turn`.
    turn: str
    # A request with more bytes of input moves on to its next lane.
    most_bytes: float = math.inf
    # Helpers that stay between requests, unless they have more memory than `kept_bytes`. Only a
    # process that ends gives its memory back.
    kept: int = 0
    kept_bytes: int = 400 * 2**20
    # Whether a helper remembers things for its user, who should therefore get the same one.
    is_personal: bool = False
    niceness: int = 0

    @property
    def helpers(self) -> int:
        return HELPERS[self.name]


# The API's own process, for so little that asking a helper would cost about as much.
OWN = Lane("own", "", most_bytes=2**18)
SMALL = Lane("small", "computing", most_bytes=2**20, kept=2)
# Few run at once and none is kept, which bounds their memory.
LARGE = Lane("large", "computing", niceness=3)
# Nothing here compiles, so it is never held up for long.
LIGHT = Lane("light", "light", kept=HELPERS["light"])
PREVIEW = Lane("preview", "preview", kept=HELPERS["preview"], kept_bytes=2**30, is_personal=True)

# The lanes that a request tries, in order.
COMPUTING, READING = (SMALL, LARGE), (OWN, LIGHT)

_lane = OWN


class TooHeavyError(Exception):
    """The request belongs in its next lane."""


def enter(lane: Lane) -> None:
    """Say which lane this process serves."""
    global _lane
    _lane = lane


def weigh(size: int) -> None:
    """Work calls this before it loads so many bytes, and before it changes anything."""
    if size > _lane.most_bytes:
        raise TooHeavyError


def weigh_items(count: int) -> None:
    """For a list. A page of the default length, 100, stays in the API's own process."""
    weigh(count * 2**11)
