"""Rank fits by AIC, if their likelihoods are of the same thing."""

import math
from collections.abc import Iterator, Mapping

from psml_core.errors import InputError, quote
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import ResultFields, Scored
from psml_core.results.records import Column, Record, Tabular

# Warnings that put a maximised log-likelihood in doubt.
_DOUBTS = {
    catalogue.BETTER_OPTIMUM.code,
    catalogue.COLLAPSED_WEIGHTS.code,
    catalogue.EXACT_COUNTS.code,
    catalogue.EXACT_REPEATS.code,
    catalogue.LONE_OPTIMUM.code,
    catalogue.MOVED_SWITCH.code,
    catalogue.NOISY_LOGLIK.code,
    catalogue.NOT_CONVERGED.code,
    catalogue.UNBOUNDED_LIKELIHOOD.code,
    catalogue.ZERO_LIKELIHOOD.code,
}


class Ranked(Record):
    """`weight` is Akaike's. `delta_se` is the Monte Carlo error of either difference."""

    name: str
    parameters: int
    loglik: float
    aic: float
    delta_aic: float
    weight: float
    bic: float
    delta_bic: float
    delta_se: float | None


class Ranking(Tabular):
    fits: list[Ranked]
    warnings: list[Notice]

    def _columns(self) -> Iterator[Column]:
        for field in Ranked.model_fields:
            yield field, [getattr(fit, field) for fit in self.fits]


def rank(results: Mapping[str, ResultFields]) -> Ranking:
    if not isinstance(results, Mapping) or len(results) < 2:
        raise InputError("give two or more results, each under a name of its own.")
    criteria = {name: _criteria(name, result) for name, result in results.items()}
    first, *others = results
    for other in others:
        if reason := _difference(results[first].scored or [], results[other].scored or []):
            raise InputError(f"{quote(first)} and {quote(other)} cannot be compared: {reason}.")
    order = sorted(results, key=lambda name: criteria[name][1])
    best_aic, best_bic = criteria[order[0]][1], min(bic for _, _, bic in criteria.values())
    total = sum(math.exp((best_aic - aic) / 2) for _, aic, _ in criteria.values())
    fits = []
    for name in order:
        loglik, aic, bic = criteria[name]
        errors = [results[n].loglik_se for n in (name, order[0])]
        known = [error for error in errors if error is not None]
        ranked = Ranked(
            name=name,
            parameters=round(aic / 2 + loglik),
            loglik=loglik,
            aic=aic,
            delta_aic=aic - best_aic,
            weight=math.exp((best_aic - aic) / 2) / total,
            bic=bic,
            delta_bic=bic - best_bic,
            delta_se=2 * math.hypot(*known) if len(known) == 2 and name != order[0] else None,
        )
        fits.append(ranked)
    return Ranking(fits=fits, warnings=list(_warnings(results, fits)))


def _criteria(name: str, result: ResultFields) -> tuple[float, float, float]:
    if result.loglik is None or result.aic is None or result.bic is None:
        raise InputError(f"{quote(name)} has no maximised likelihood, so it has no AIC.")
    return result.loglik, result.aic, result.bic


def _difference(ours: list[Scored], theirs: list[Scored]) -> str | None:
    """Columns are matched by their values, whatever their names."""
    ours, theirs = (sorted(side, key=lambda c: (c.sha256, c.column)) for side in (ours, theirs))
    if [c.sha256 for c in ours] != [c.sha256 for c in theirs]:
        mismatch = _mismatch(_unmatched(ours, theirs), _unmatched(theirs, ours))
        return f"their likelihoods are of different values: {mismatch}"
    for a, b in zip(ours, theirs, strict=True):
        if a.resolution != b.resolution:
            return f"one scores {quote(a.column)} by {_scale(a)}, and the other by {_scale(b)}"
    return None


def _unmatched(ours: list[Scored], theirs: list[Scored]) -> list[Scored]:
    """Our columns that are left once each of theirs has taken one with the same values."""
    left = list(ours)
    for column in theirs:
        if same := [c for c in left if c.sha256 == column.sha256]:
            left.remove(min(same, key=lambda c: c.column != column.column))
    return left


def _mismatch(ours: list[Scored], theirs: list[Scored]) -> str:
    """What differs between columns that have no match, and what to do about it."""
    one, other = (
        " and ".join(f"{c.values:,} of {quote(c.column)}" for c in side) for side in (ours, theirs)
    )
    if not (ours and theirs):
        return (
            f"only the {'first' if ours else 'second'} scores {one or other}. Fit the same columns"
        )
    if sorted(c.values for c in ours) == sorted(c.values for c in theirs):
        counted = f"both score {one}" if one == other else f"they score {one} and {other}"
        return (
            f"{counted}, but not the same numbers in the same order. Look for other units, a "
            "logarithm, edited cells, other rows or limits of detection, or relabelled series"
        )
    return (
        f"the first scores {one}, and the second {other}. Fit the same columns and rows. An exact "
        "or rounded column's first row is not scored, and a noisy one's is: to leave it out, empty "
        "that cell"
    )


def _scale(column: Scored) -> str:
    if column.resolution is None:
        return "a density"
    return f"the probability of a cell {column.resolution:.15g} wide"


def _warnings(results: Mapping[str, ResultFields], fits: list[Ranked]) -> Iterator[Notice]:
    for name, result in results.items():
        doubts = sorted(_DOUBTS & {warning.code for warning in result.warnings})
        doubts += ["a penalty"] if result.penalty else []
        if doubts:
            yield catalogue.DOUBTFUL_LOGLIK(name=quote(name), doubts=", ".join(doubts))
    if fits[1].delta_se is None or fits[1].delta_aic < 2 * fits[1].delta_se:
        yield catalogue.TOO_CLOSE(first=quote(fits[0].name), second=quote(fits[1].name))
