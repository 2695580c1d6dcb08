"""The joint law of the states that start at random: monotone functions of a normal vector.

So every kind of start is drawn from standard normals, moves smoothly with the parameters, and can
be conditioned on the values that a first row gives.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.derivative import is_linear, jacobian
from psml_core.codegen.expr import ZERO, Expr, evaluate, substitute, symbol
from psml_core.expressions.draws import Draw, by_quantiles, drawn, draws_in
from psml_core.expressions.inversion import log_density_of
from psml_core.expressions.laws import LOG_ROOT_TWO_PI, Lognormal, Normal

_KNOWN = "the known start"


class Link:
    """From a normal coordinate to its state. Arrays have a row for each series."""

    def state(self, normal: Floats) -> Floats:
        return normal

    def slope(self, normal: Floats) -> Floats:
        return np.ones_like(normal)

    def inverse(self, state: Floats) -> Floats:
        return state


class Exponential(Link):
    def state(self, normal: Floats) -> Floats:
        return np.exp(normal)

    slope = state

    def inverse(self, state: Floats) -> Floats:
        return np.log(state)


IDENTITY, EXPONENTIAL = Link(), Exponential()


class Normals(NamedTuple):
    """Series by coordinates, and by coordinates again. The mean is NaN where there is no law."""

    mean: Floats
    covariance: Floats
    links: list[Link]


@dataclass(frozen=True)
class Law(ABC):
    """Of some `states`, independently of the others. `formulas` are all that it depends on."""

    states: list[int]
    formulas: list[Expr]

    @property
    def noises(self) -> int:
        """The number of its coordinates."""
        return len(self.states)

    @property
    def is_random(self) -> bool:
        return True

    @abstractmethod
    def normals(self, values: Mapping[str, Any], series: int) -> Normals: ...


@dataclass(frozen=True)
class Independent(Law):
    """One state, whose formulas are its median and the sd of its normal coordinate."""

    link: Link

    def normals(self, values: Mapping[str, Any], series: int) -> Normals:
        median, sd = (np.broadcast_to(x, series) for x in evaluate(self.formulas, values))
        mean = np.where(sd >= 0, self.link.inverse(median), np.nan)
        return Normals(mean[:, None], (sd * sd)[:, None, None], [self.link])


@dataclass(frozen=True)
class Written(Law):
    """States whose formulas hold any draws. Its coordinates are those draws' standard normals."""

    @cached_property
    def draws(self) -> list[Draw]:
        return draws_in(self.formulas)

    @property
    def noises(self) -> int:
        return len(self.draws)

    @cached_property
    def _quantiles(self) -> list[Expr]:
        return by_quantiles(self.formulas)

    @cached_property
    def densities(self) -> list[Expr | None]:
        """Each state's log density at the symbol `_KNOWN`, if no other shares its draw."""
        counts = Counter(each for formula in self.formulas for each in draws_in([formula]))
        return [
            log_density_of(x, symbol(_KNOWN))
            if all(counts[d] == 1 for d in draws_in([x]))
            else None
            for x in self.formulas
        ]

    def normals(self, values: Mapping[str, Any], series: int) -> Normals:
        size = len(self.draws)
        is_sound = np.isfinite(self.at(values, np.zeros((series, 1, size)))).all(axis=(1, 2))
        mean = np.where(np.reshape(is_sound, (-1, 1)), np.zeros(size), np.nan)
        return Normals(mean, np.broadcast_to(np.eye(size), (series, size, size)), [])

    def at(self, values: Mapping[str, Any], normals: Floats) -> Floats:
        """Return the shape (series, paths, states), for normals as (series, paths, draws)."""
        known: dict[Any, Any] = {name: np.reshape(x, (-1, 1)) for name, x in values.items()}
        known |= zip(self.draws, np.moveaxis(normals, 2, 0), strict=True)
        found = evaluate(self._quantiles, known)
        return np.stack([np.broadcast_to(x, normals.shape[:2]) for x in found], axis=2)

    def log_density(self, values: Mapping[str, Any], known: Floats) -> Floats:
        found = np.zeros(len(known))
        for density, column in zip(self.densities, known[:, self.states].T, strict=True):
            if density is not None and not np.isnan(column).all():
                [each] = evaluate([density], {**values, _KNOWN: column})
                found += np.where(np.isnan(column), 0, each)
        return found


@dataclass(frozen=True)
class StartLaw:
    """At one set of parameters. `fixed` is series by all states.

    The first coordinates lead to `states` by their links, and any others belong to `written`.
    """

    fixed: Floats
    states: list[int]
    mean: Floats
    covariance: Floats
    links: list[Link]
    # The states that are rounded to counts.
    whole: tuple[int, ...]
    # Pairs of a delay's further state, and the state whose start it shares.
    copies: tuple[tuple[int, int], ...]
    written: Written | None
    values: Mapping[str, Any]
    # Series by all states: what `written` has been told, and NaN for the rest.
    known: Floats | None = None

    @classmethod
    def of(
        cls,
        laws: tuple[Law, ...],
        values: Mapping[str, Any],
        fixed: Floats,
        whole: tuple[int, ...],
        copies: tuple[tuple[int, int], ...],
    ) -> "StartLaw":
        """A law that is `Written` must come last."""
        parts = [law.normals(values, len(fixed)) for law in laws]
        written = laws[-1] if isinstance(laws[-1], Written) else None
        states = [state for law in laws if law is not written for state in law.states]
        size = sum(part.mean.shape[1] for part in parts)
        covariance, done = np.zeros((len(fixed), size, size)), 0
        for part in parts:
            block = slice(done, done := done + part.mean.shape[1])
            covariance[:, block, block] = part.covariance
        mean = np.hstack([part.mean for part in parts])
        is_sound = np.isfinite(covariance.sum(axis=(1, 2)))[:, None]
        mean = np.where(is_sound, mean, np.nan)
        covariance = np.where(is_sound[:, None], covariance, 0)
        links = [link for part in parts for link in part.links]
        return cls(fixed, states, mean, covariance, links, whole, copies, written, values)

    def given(self, known: Floats) -> tuple["StartLaw", Floats]:
        """Given `known` (series by all states, NaN for the rest), and their log density."""
        mean, covariance, log_density = self.mean, self.covariance, np.zeros(len(known))
        for j, (state, link) in enumerate(zip(self.states, self.links, strict=True)):
            if not (is_known := ~np.isnan(known[:, state])).any():
                continue
            normal, variance = link.inverse(known[:, state, None]), covariance[:, j, j]
            miss = np.where(is_known, normal[:, 0] - mean[:, j], 0)
            found = -0.5 * (miss * miss / variance + np.log(variance)) - LOG_ROOT_TWO_PI
            log_density += np.where(is_known, found - np.log(link.slope(normal)[:, 0]), 0)
            gain = np.where(is_known[:, None], covariance[:, j] / variance[:, None], 0)
            mean = mean + gain * miss[:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, j]
        if self.written is not None:
            log_density += self.written.log_density(self.values, known)
        covariance = np.nan_to_num(covariance)
        return replace(self, mean=mean, covariance=covariance, known=known), log_density

    @cached_property
    def _loading(self) -> Floats:
        """By the correlations' symmetric root, which is continuous even where they are singular."""
        sds = np.sqrt(np.abs(np.diagonal(self.covariance, axis1=1, axis2=2)))[:, :, None]
        if sds.shape[1] == 1:
            return np.asarray(sds)
        scales = np.where(sds > 0, sds, 1)
        values, vectors = np.linalg.eigh(self.covariance / scales / scales.swapaxes(1, 2))
        return np.asarray(
            sds * (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
        )

    def draws(self, noise: Floats) -> Floats:
        """From series by paths by standard normals, to series by paths by all states."""
        normals = self.mean[:, None] + noise @ self._loading.swapaxes(1, 2)
        found = np.repeat(self.fixed[:, None], noise.shape[1], axis=1)
        for j, (state, link) in enumerate(zip(self.states, self.links, strict=True)):
            found[:, :, state] = link.state(normals[:, :, j])
        if self.written is not None:
            found[:, :, self.written.states] = self._written(self.written, normals)
        for state in set(self.whole).intersection(self._random):
            found[:, :, state] = found[:, :, state].round().clip(0)
        for copy, state in self.copies:
            found[:, :, copy] = found[:, :, state]
        return found

    @property
    def _random(self) -> list[int]:
        return self.states + (self.written.states if self.written else [])

    def _written(self, law: Written, normals: Floats) -> Floats:
        own = normals[:, :, len(self.states) :]
        found = np.where(np.isnan(own[:, :, :1]), np.nan, law.at(self.values, np.nan_to_num(own)))
        known = np.nan if self.known is None else self.known[:, None, law.states]
        return np.where(np.isnan(known), found, known)

    def slopes(self, noise: Floats) -> Floats:
        """Of all states by the standard normals, at one point for each series."""
        normals = self.mean + (self._loading @ noise[:, :, None])[:, :, 0]
        found = np.zeros((*self.fixed.shape, size := self.mean.shape[1]))
        for j, (state, link) in enumerate(zip(self.states, self.links, strict=True)):
            found[:, state] = link.slope(normals[:, j, None]) * self._loading[:, j]
        if (law := self.written) is not None:  # Over an sd either way, since counts have no slope.
            up, down = (self._written(law, normals[:, None] + x * np.eye(size)) for x in (1, -1))
            found[:, law.states] = (up - down).swapaxes(1, 2) / 2
        for copy, state in self.copies:
            found[:, copy] = found[:, state]
        return found

    @property
    def linearised_covariance(self) -> Floats:
        """Of all states, shape (series, states, states). It is exact for a normal law."""
        slopes = self.slopes(np.zeros_like(self.mean))
        return np.asarray(slopes @ slopes.swapaxes(1, 2))

    @property
    def medians(self) -> Floats:
        return self.draws(np.zeros_like(self.mean)[:, None])[:, 0]


def laws_of(formulas: dict[int, Expr]) -> Iterator[Law]:
    """Yield the laws of states whose formulas hold draws.

    One that is normal or lognormal by itself is `Independent`, which exact methods can serve.
    """
    counts = Counter(each for formula in formulas.values() for each in draws_in([formula]))
    others = {}
    for state, formula in formulas.items():
        [first, *more] = draws_in([formula])
        if not more and counts[first] == 1 and (law := _independent(state, formula, first)):
            yield law
        else:
            others[state] = formula
    if others:
        yield Written(list(others), list(others.values()))


def _independent(state: int, formula: Expr, only: Draw) -> Independent | None:
    if not isinstance(only.law, Normal | Lognormal):
        return None
    [value] = drawn([formula], iter([symbol(only)]))
    inner, link = (value.args[0], EXPONENTIAL) if value.op == "exp" else (value, IDENTITY)
    if not is_linear([inner], [only]):
        return None
    median, sd = substitute([value, jacobian([inner], [only])[0][0]], {only: ZERO})
    return Independent([state], [median, abs(sd)], link)
