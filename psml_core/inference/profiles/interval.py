"""Choose a profile's points from its brackets, and read the interval off them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.errors import quote
from psml_core.inference.profiles.adjustment import (
    FEWEST_POINTS,
    Cutoffs,
    adjusted_interval,
    plain_cutoff,
)
from psml_core.inference.profiles.constrained import ConstrainedFit
from psml_core.inference.profiles.points import Bracket, Point
from psml_core.inference.profiles.scales import Scale
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import Interval
from psml_core.results.records import Profile

# Points this far beyond the cutoff would only bend the smoother.
_CLIFF = 12.0
# In log-likelihood units; at the 95% cutoff, this moves an end by a tenth of its distance.
_MATTERS = 0.4


@dataclass(frozen=True)
class ProfileGrid:
    fit: ConstrainedFit
    below: Bracket
    above: Bracket

    @property
    def _name(self) -> str:
        return quote(self.fit.name)

    @cached_property
    def _even_scale(self) -> Scale:
        """One on which the profile is roughly a parabola."""
        scale, top = self.fit.scale, self.below.points[0]
        low, high = self.below.points[-1], self.above.points[-1]
        if self.below.closed and self.above.closed:
            falls = np.array([(top.loglik, p.loglik) for p in (low, high)], dtype=float) @ [1, -1]
            roots = np.sqrt(np.nan_to_num(falls, nan=_CLIFF).clip(1, _CLIFF))
            return scale.balanced(low.value, top.value, high.value, roots[1] / roots[0])
        # A profile that is flat down to zero would be all plateau on the log scale.
        outer, end = (self.above, high) if scale.unit > 0 else (self.below, low)
        return Scale(abs(end.value) / 3) if scale.logarithmic and outer.closed else scale

    def places(self, count: int) -> list[float]:
        """Return places on `fit.scale`. On an open side they are denser near the top."""
        fit, even, brackets = self.fit, self._even_scale, (self.below, self.above)
        centre = even.of(self.below.points[0].value)
        low, high = (even.of(bracket.points[-1].value) - centre for bracket in brackets)
        # A side that hardly leaves the estimate, as at a bound, needs few points.
        share = -low / (high - low) if high > low else 0.5
        lower = round((count - 1) * (0.5 if 0.02 < share < 0.98 else min(max(share, 0), 1)))
        found = [centre]
        for end, bracket, number in zip(
            (low, high), brackets, (lower, count - 1 - lower), strict=True
        ):
            found += list(centre + end * np.linspace(0, 1, number + 1)[1:] ** (2 - bracket.closed))
        places = np.array([fit.scale.of(even.back(place)) for place in sorted(found)])
        ends = [bracket.points[-1].asked for bracket in brackets]
        return list(np.clip(np.nan_to_num(places, nan=ends[fit.scale.unit < 0]), ends[0], ends[1]))

    def read(
        self, points: list[Point], level: float, cutoffs: Cutoffs | None = None
    ) -> tuple[Profile, Interval | None, list[Notice]]:
        """`cutoffs` are calibrated ones, in place of χ²'s."""
        cutoffs = cutoffs or (plain_cutoff(level), plain_cutoff(level))
        by_value, even = {point.value: point for point in points}, self._even_scale
        # A soft constraint can leave the outermost point short of where the bracket ended.
        for bracket, side in ((self.below, -1), (self.above, 1)):
            end = bracket.points[-1]
            if bracket.closed and all(side * (end.value - x) > 1e-6 * abs(x) for x in by_value):
                by_value[end.value] = end
        points = [by_value[value] for value in sorted(by_value)]
        values, logliks, errors = np.array(
            [(p.value, p.loglik, p.loglik_se) for p in points], dtype=float
        ).T
        places, smoothed = np.array([even.of(x) for x in values]), np.full(len(points), np.nan)
        lowest = np.nanmax(logliks, initial=-np.inf) - max(cutoffs) - _CLIFF
        used = (logliks > lowest) & np.isfinite(places)
        found, interval = None, None
        if used.sum() < FEWEST_POINTS:
            warnings = [catalogue.PROFILE_FAILED(name=self._name)]
        else:
            found = adjusted_interval(places[used], logliks[used], errors[used], cutoffs)
            smoothed[used] = found.smoothed
            first, last = np.flatnonzero(used)[[0, -1]]
            low, low_doubts = self._end(found.low, values[first::-1], -1)
            high, high_doubts = self._end(found.high, values[last:], 1)
            interval, warnings = (low, high), low_doubts + high_doubts
            # The points inside the interval, and the first ones outside.
            inside = smoothed >= found.maximum - found.widening * max(cutoffs)
            near = np.convolve(inside, np.ones(3), "same") > 0
            deciding = list(compress(points, near))
            for fault in filter(None, (_fault(deciding, smoothed[near]), _too_low(deciding))):
                warnings.append(catalogue.PROFILE_UNRELIABLE(name=self._name, fault=fault))
        profile = Profile(
            value=values.tolist(),
            loglik=nullable(logliks),
            loglik_se=nullable(np.where(np.isnan(logliks), np.nan, errors)),
            smoothed=nullable(smoothed),
            maximum=None if found is None else found.maximum,
            cutoff=None if found is None else found.widening * plain_cutoff(level),
        )
        return profile, interval, warnings

    def _end(
        self, crossing: float | None, outwards: Floats, side: int
    ) -> tuple[float | None, list[Notice]]:
        """`outwards` has the last value that was smoothed on this side, and any beyond a cliff."""
        if crossing is not None:
            return self._even_scale.back(crossing), []
        bracket, name = (self.above, "upper") if side > 0 else (self.below, "lower")
        if bracket.closed:
            fault = f"does not show just where its {name} end is"
            doubt = catalogue.PROFILE_UNRELIABLE(name=self._name, fault=fault)
            return float(outwards[1] if len(outwards) > 1 else bracket.points[-1].value), [doubt]
        bound = getattr(self.fit.parameter, name, np.inf)
        if bound == 0 and self.fit.parameter and self.fit.parameter.is_spread:
            return 0.0, []  # That the series may not differ is a finding like any other.
        notice = catalogue.OPEN_INTERVAL(side=name, name=self._name, value=outwards[0])
        return float(bound) if np.isfinite(bound) else None, [notice]


def _too_low(points: list[Point]) -> str | None:
    """Say if points may lie below the profile. They can do so smoothly, with no other sign."""
    # The log of a noisy mean is low too. Few repeats understate that, so all the variance counts.
    most = max(
        (p.unclimbed + p.loglik_se**2 for p in points if p.unclimbed is not None), default=0.0
    )
    if most <= _MATTERS:
        return None
    return (
        f"may give too narrow an interval: the filter's noise may have left its points as much as "
        f"{most:.2g} too low in log-likelihood. A larger method.budget lets them climb further"
    )


def _fault(points: list[Point], smoothed: Floats) -> str | None:
    logliks, errors, finer, converged = np.array(
        [(p.loglik, p.loglik_se, p.finer, p.converged) for p in points], dtype=float
    ).T
    noise, changes = np.sqrt(np.mean(errors**2)), (finer - logliks)[~np.isnan(finer - logliks)]
    if np.isnan(logliks).any():
        return "ends where no path could follow the data"
    if (np.abs(logliks - smoothed) > _MATTERS + 4 * np.maximum(errors, noise)).any():
        return "is too irregular for its points"
    if changes.size and np.abs(changes - np.median(changes)).max() > _MATTERS + 6 * noise:
        return "changes its shape with shorter Euler steps"
    return "has many points that did not converge" if converged.mean() < 0.75 else None
