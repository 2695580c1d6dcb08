"""Whether to trust a result, at a glance: its warnings merged, put in order, and summed up."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, get_args

from psml_core.results.catalogue import CAUSES, Notice, Severity
from psml_core.results.records import Record

_SENTENCE_END = re.compile(r'(?<=\.) (?=[A-Z"])')
_REASONS_GIVEN = 2


class Verdict(Record):
    """`unreliable` with a serious warning, `caution` with a caution, and otherwise `sound`."""

    level: Literal["sound", "caution", "unreliable"]
    reason: str


def verdict_of(fields: dict[str, Any]) -> Verdict:
    """From a result's other fields."""
    groups = [
        group for group in by_cause(fields.get("warnings", [])) if group[0].severity != "note"
    ]
    if not groups:
        return Verdict(level="sound", reason=_why_sound(fields))
    clauses = [group[0].cause for group in groups]
    more = len(clauses) - _REASONS_GIVEN
    reason = ", and ".join(clauses[:_REASONS_GIVEN])
    reason += f", with {more} more doubt{'s' * (more > 1)}" * (more > 0)
    is_serious = groups[0][0].severity == "serious"
    return Verdict(level="unreliable" if is_serious else "caution", reason=sentence(reason))


def _why_sound(fields: dict[str, Any]) -> str:
    if fields.get("converged") is None:
        return "Nothing casts doubt on the computation, which takes the parameters as given."
    searches, outcome = fields.get("searches") or [], "The fit converged"
    if agreeing := sum(search.agrees for search in searches):
        outcome = (
            f"The fit converged to a maximum that {agreeing} of {len(searches)} starts confirmed"
        )
    if fields.get("residuals") is None:
        return f"{outcome}, and its parameters are well determined; no residuals were checked."
    return f"{outcome}, its parameters are well determined, and its residuals show no misfit."


def sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def merged(warnings: Iterable[Notice]) -> list[Notice]:
    """One for each code, the worst first."""
    return [
        group[0].model_copy(update={"message": " ".join(said_once(group))})
        for group in _grouped(warnings, lambda warning: warning.code)
    ]


def by_cause(warnings: Iterable[Notice]) -> list[list[Notice]]:
    """The worst first. Notes stay apart from the warnings of their cause."""
    return _grouped(merged(warnings), lambda warning: (warning.cause, warning.severity == "note"))


def said_once(warnings: Sequence[Notice]) -> list[str]:
    """Their messages. Advice that several give is left to the last of them."""
    said, messages = set[str](), []
    for warning in reversed(warnings):
        sentences = _SENTENCE_END.split(warning.message)
        messages.append(" ".join(one for one in sentences if one not in said))
        said.update(sentences)
    return [message for message in reversed(messages) if message]


def _grouped(warnings: Iterable[Notice], key: Callable[[Notice], object]) -> list[list[Notice]]:
    groups: dict[object, list[Notice]] = {}
    for warning in sorted(warnings, key=_urgency):
        groups.setdefault(key(warning), []).append(warning)
    return list(groups.values())


def _urgency(warning: Notice) -> tuple[int, int]:
    place = CAUSES.index(warning.cause) if warning.cause in CAUSES else len(CAUSES)
    return -get_args(Severity).index(warning.severity), place
