"""What can go wrong, and the wording that messages share."""

import difflib
from collections.abc import Iterable, Sequence


class PsmlError(Exception):
    """A failure whose message is meant for the user."""


class InputError(PsmlError, ValueError):
    """The job or its data is at fault. `field` is the path of the job's field, if there is one."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message, field)
        self.message = message
        self.field = field

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class FitError(PsmlError):
    """The input was acceptable, but the computation gave no usable answer."""


class BugError(RuntimeError):
    """A fault in psml itself. It is no PsmlError, so that nothing takes it for a failed fit."""


def printable(text: object) -> str:
    """Users' text with its control characters spelt out, so that no terminal obeys them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def quote(text: object, limit: int = 60) -> str:
    """Users' text as a message shows it: quoted, short, and without control characters."""
    shown = str(text)
    if len(shown) > limit:
        shown = shown[:limit] + "…"
    return f'"{printable(shown)}"'


def listed(names: Sequence[str], most: int = 20) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + more


def percent(share: float) -> str:
    """A share of a whole, which rounding never turns into none or all."""
    if 0 < share < 0.01:
        return f"{100 * share:.2g}%" if share >= 1e-4 else "under 0.01%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def unknown(name: str, known: Iterable[str], field: str) -> InputError:
    return InputError(f"{quote(name)} is not known. {suggest(name, known)}", field)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in reversed(names)}
    nearest = difflib.get_close_matches(name.casefold()[:100], by_folded, n=1)
    if nearest:
        return f"Did you mean {quote(by_folded[nearest[0]])}?"
    if not names:
        return "There are none to choose from."
    more = ", …" if len(names) > 20 else ""
    return f"Choose from {', '.join(quote(candidate) for candidate in names[:20])}{more}."
