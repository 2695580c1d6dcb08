"""The joint law of the states that start at random: monotone functions of a normal vector.

So every kind of start is drawn from standard normals, moves smoothly with the parameters, and can
be conditioned on the values that a first row gives.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import Expr, evaluate
from psml_core.model.measurement.base import LOG_ROOT_TWO_PI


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
class StartLaw:
    """At one set of parameters. `fixed` is series by all states, of which `states` are random."""

    fixed: Floats
    states: list[int]
    mean: Floats
    covariance: Floats
    links: list[Link]
    # The states that are rounded to counts.
    whole: tuple[int, ...]

    @classmethod
    def of(
        cls, laws: tuple[Law, ...], values: Mapping[str, Any], fixed: Floats, whole: tuple[int, ...]
    ) -> "StartLaw":
        parts = [law.normals(values, len(fixed)) for law in laws]
        states = [state for law in laws for state in law.states]
        covariance, done = np.zeros((len(fixed), len(states), len(states))), 0
        for part in parts:
            block = slice(done, done := done + len(part.links))
            covariance[:, block, block] = part.covariance
        mean = np.hstack([part.mean for part in parts])
        is_sound = np.isfinite(covariance.sum(axis=(1, 2)))[:, None]
        mean = np.where(is_sound, mean, np.nan)
        covariance = np.where(is_sound[:, None], covariance, 0)
        return cls(
            fixed, states, mean, covariance, [link for part in parts for link in part.links], whole
        )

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
        return replace(self, mean=mean, covariance=np.nan_to_num(covariance)), log_density

    @cached_property
    def _loading(self) -> Floats:
        """By the correlations' symmetric root, which is continuous even where they are singular."""
        sds = np.sqrt(np.abs(np.diagonal(self.covariance, axis1=1, axis2=2)))[:, :, None]
        if len(self.states) == 1:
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
            if state in self.whole:
                found[:, :, state] = found[:, :, state].round().clip(0)
        return found

    def slopes(self, noise: Floats) -> Floats:
        """Of all states by the standard normals, at one point for each series."""
        normals = self.mean + (self._loading @ noise[:, :, None])[:, :, 0]
        found = np.zeros((*self.fixed.shape, len(self.states)))
        for j, (state, link) in enumerate(zip(self.states, self.links, strict=True)):
            found[:, state] = link.slope(normals[:, j, None]) * self._loading[:, j]
        return found

    @property
    def linearised_covariance(self) -> Floats:
        """Of all states, shape (series, states, states). It is exact for a normal law."""
        slopes = self.slopes(np.zeros_like(self.mean))
        return np.asarray(slopes @ slopes.swapaxes(1, 2))

    @property
    def medians(self) -> Floats:
        return self.draws(np.zeros_like(self.mean)[:, None])[:, 0]
