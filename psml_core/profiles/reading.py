"""Choose a profile's points from its trails, and read the interval off them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.errors import quote
from psml_core.profiles.adjustment import FEWEST_POINTS, adjusted_interval, plain_cutoff
from psml_core.profiles.ridge import Ridge, Scale
from psml_core.profiles.trail import Point, Trail
from psml_core.records import Profile
from psml_core.result import Interval, Notice

# Points this far beyond the cutoff would only bend the smoother.
_CLIFF = 12.0
# In log-likelihood units; at the 95% cutoff, this moves an end by a tenth of its distance.
_MATTERS = 0.4


@dataclass(frozen=True)
class Layout:
    ridge: Ridge
    below: Trail
    above: Trail

    def _even_scale(self) -> Scale:
        """One on which the profile is roughly a parabola."""
        scale, ends = self.ridge.scale, (self.below.points[-1].value, self.above.points[-1].value)
        if scale.unit is None:
            # A profile that is flat down to zero would be all plateau on the log scale.
            return Scale(ends[1] / 3) if self.above.closed and not self.below.closed else scale
        is_closed = self.below.closed and self.above.closed
        return Scale(max(scale.unit, *map(abs, ends))) if is_closed else scale

    def places(self, count: int) -> list[float]:
        """On the ridge's scale: even on a closed side, and denser near the top on an open one."""
        ridge, even = self.ridge, self._even_scale()
        low, centre, high = (
            even.of(ridge.scale.back(place))
            for place in (self.below.points[-1].asked, ridge.centre, self.above.points[-1].asked)
        )
        share = (centre - low) / (high - low) if high > low else 0.5
        if self.below.closed != self.above.closed:
            share = min(share, 0.5) if self.above.closed else max(share, 0.5)
        lower = round((count - 1) * share)
        found = [centre]
        for end, trail, number in ((low, self.below, lower), (high, self.above, count - 1 - lower)):
            spacing = np.linspace(0, 1, number + 1)[1:] ** (1 if trail.closed else 2)
            found += (centre + (end - centre) * spacing).tolist()
        places = np.array([ridge.scale.of(even.back(place)) for place in sorted(found)])
        return list(np.clip(places, self.below.points[-1].asked, self.above.points[-1].asked))

    def read(
        self, points: list[Point], level: float
    ) -> tuple[Profile, Interval | None, list[Notice]]:
        by_value, even = {point.value: point for point in points}, self._even_scale()
        points = [by_value[value] for value in sorted(by_value)]
        values, logliks, errors, finer = np.array(
            [(p.value, p.loglik, p.loglik_se, p.finer) for p in points], dtype=float
        ).T
        places, smoothed = np.array([even.of(x) for x in values]), np.full(len(points), np.nan)
        used = logliks > np.nanmax(logliks, initial=-np.inf) - plain_cutoff(level) - _CLIFF
        found, interval = None, None
        if used.sum() < FEWEST_POINTS:
            warnings = [self._notice("profile_failed", "has too few usable points for an interval")]
        else:
            found = adjusted_interval(places[used], logliks[used], errors[used], level)
            smoothed[used] = found.smoothed
            first, last = np.flatnonzero(used)[[0, -1]]
            # Where the points stop at a cliff, the first one over it is a safe end.
            cliffs = np.pad(values, 1, constant_values=np.nan)[[first, last + 2]]
            ends = [
                c if x is None else even.back(x)
                for x, c in zip((found.low, found.high), cliffs, strict=True)
            ]
            interval = self._at_bound(ends[0], -1), self._at_bound(ends[1], 1)
            warnings = [*self._open_ends(ends, values)]
            warnings += self._doubts(
                points, found.maximum - smoothed - found.cutoff, finer - logliks
            )
        profile = Profile(
            value=values.tolist(),
            loglik=nullable(logliks),
            loglik_se=nullable(np.where(np.isnan(logliks), np.nan, errors)),
            smoothed=nullable(smoothed),
            maximum=None if found is None else found.maximum,
            cutoff=None if found is None else found.cutoff,
        )
        return profile, interval, warnings

    def _at_bound(self, end: float, side: int) -> float | None:
        if np.isnan(end) and (p := self.ridge.parameter) is not None:
            # A trail that closed says that there is an end, and that it is no further than this.
            trail = self.above if side > 0 else self.below
            end = trail.points[-1].value if trail.closed else p.upper if side > 0 else p.lower
        return float(end) if np.isfinite(end) else None

    def _open_ends(self, ends: list[float], values: Floats) -> Iterator[Notice]:
        trails = self.below, self.above
        for end, last, side, trail in zip(
            ends, values[[0, -1]], ("lower", "upper"), trails, strict=True
        ):
            if np.isnan(end) and trail.closed:
                yield self._notice("profile_unreliable", f"is too noisy to place its {side} end")
            elif np.isnan(end):
                yield Notice(
                    code="open_interval",
                    message=f"No {side} limit to {quote(self.ridge.name)} was found: {last:.3g} "
                    "still fits. That end of the interval is its bound, or null if it has none.",
                )

    def _doubts(self, points: list[Point], beyond: Floats, changes: Floats) -> Iterator[Notice]:
        """`beyond` is each point's depth below the cutoff; `changes`, what finer steps add."""
        # The points inside the interval, and the first one outside it on each side.
        near = np.convolve(beyond <= 0, np.ones(3), "same") > 0
        errors = np.array([point.loglik_se for point in points])
        noise = 2 * np.sqrt(np.mean(errors[near] ** 2))
        if any(points[i].loglik is None for i in np.flatnonzero(near)):
            yield self._notice("profile_unreliable", "ends where no path could follow the data")
        elif (
            np.nanmax(np.abs(changes[near] - np.nanmedian(changes[near])), initial=0)
            > _MATTERS + 3 * noise
        ):
            yield self._notice("profile_unreliable", "changes its shape with shorter Euler steps")
        elif sum(not points[i].converged for i in np.flatnonzero(near)) > near.sum() / 4:
            yield self._notice("profile_unreliable", "has many points that did not converge")

    def _notice(self, code: str, fault: str) -> Notice:
        return Notice(
            code=code,
            message=f"The profile of {quote(self.ridge.name)} {fault}. Run it again with more "
            "paths and substeps.",
        )
