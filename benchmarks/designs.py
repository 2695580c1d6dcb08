"""The simulated studies: their data, made without psml, and the jobs that fit them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

OU_TRUTH = (0.0187, 0.2610, 0.0224)
LORENZ_TRUTH = (10, 28, 8 / 3, 2)
CWD_TRUTH = (0.03, 0.2)
# (S, I, years) of each herd, which gains ADDED animals a year and loses a share DYING.
HERDS = {"A": (30, 5, 11), "B": (25, 4, 10)}
ADDED, DYING = 5, 0.15
CWD_CHANGES = np.array([[1, 0, 0], [-1, 0, 0], [-1, 1, 0], [0, -1, 0], [0, -1, 1]])
SIR_TRUTH = (1.8, 0.5)


def ou_data(rng, rows=101):
    a, b, sigma = OU_TRUTH
    decay, x = np.exp(-b), [1.0]
    for shock in rng.normal(0, sigma * np.sqrt((1 - decay**2) / (2 * b)), rows - 1):
        x.append(a / b + (x[-1] - a / b) * decay + shock)
    return pd.DataFrame({"t": np.arange(rows, dtype=float), "X": x})


def ou_mle(frame):
    """The exact estimate, from the regression of each value on the one before."""
    x = frame.X.to_numpy()
    slope, intercept = np.polyfit(x[:-1], x[1:], 1)
    variance, speed = np.var(x[1:] - slope * x[:-1]), -np.log(slope)
    return speed * intercept / (1 - slope), speed, np.sqrt(2 * speed * variance / (1 - slope**2))


def lorenz_data(rng, substeps=10, gap=0.05):
    s, r, b, sigma = LORENZ_TRUTH
    step, (x, y, z), rows = gap / substeps, (-10.0, -10.0, 30.0), [(-10, -10, 30)]
    for shocks in rng.normal(0, sigma * np.sqrt(step), (20, substeps, 3)).tolist():
        for u, v, w in shocks:
            x, y, z = (
                x + s * (y - x) * step + u,
                y + (r * x - y - x * z) * step + v,
                z + (x * y - b * z) * step + w,
            )
        rows.append((x, y, z))
    return pd.DataFrame(rows, columns=["X1", "X2", "X3"]).assign(t=gap * np.arange(21))


def _cwd_rates(x):
    well, sick = max(x[0], 0), max(x[1], 0)
    beta, mu = CWD_TRUTH
    return np.array([ADDED, DYING * well, beta * well * sick, DYING * sick, mu * sick])


def _diffuse_a_year(rng, x):
    for _ in range(12):
        events = _cwd_rates(x) / 12
        x = x + rng.normal(events, np.sqrt(events)) @ CWD_CHANGES
    return x


def _jump_a_year(rng, x):
    left = 1.0
    while (left := left - rng.exponential(1 / (rates := _cwd_rates(x)).sum())) > 0:
        x = x + CWD_CHANGES[rng.choice(len(rates), p=rates / rates.sum())]
    return x


def cwd_data(rng, counts=False):
    """With `counts`, from the jump process (Gillespie's algorithm) instead of the diffusion."""
    rows = []
    for herd, (well, sick, years) in HERDS.items():
        x = np.array([well, sick, 0.0])
        for year in range(years + 1):
            rows.append((herd, year, x[2], well, sick))
            x = (_jump_a_year if counts else _diffuse_a_year)(rng, x)
    frame = pd.DataFrame(rows, columns=["herd", "year", "deaths", "S0", "I0"])
    return frame.assign(a=ADDED, m=DYING)


def sir_data(rng):
    """Poisson counts of the infected on 14 days, in a school of 763."""
    (beta, gamma), (well, sick), rows = SIR_TRUTH, (753.0, 10.0), [(0, np.nan)]
    for day in range(1, 15):
        for _ in range(20):
            events = np.array([beta * max(well, 0) / 763, gamma]) * max(sick, 0) / 20
            infected, recovered = rng.normal(events, np.sqrt(events))
            well, sick = well - infected, sick + infected - recovered
        rows.append((day, rng.poisson(max(sick, 0))))
    return pd.DataFrame(rows, columns=["t", "cases"])


@dataclass(frozen=True)
class Study:
    """`reference` gives the values that a data set's estimates are compared with."""

    model: str
    names: tuple[str, ...]
    make: Callable[[np.random.Generator], pd.DataFrame]
    reference: Callable[[pd.DataFrame], tuple[float, ...]]
    options: dict[str, Any]

    def data(self, number):
        return self.make(np.random.default_rng([*self.model.encode(), number]))

    def errors(self, frame, result):
        return np.array([result.estimates[name] for name in self.names]) - self.reference(frame)


def _cwd(counts, error):
    options = {
        "time": "year",
        "series": "herd",
        "observe": {"deaths": {"of": "C", "error": error}},
        "initial": {"S": "S0", "I": "I0"},
    }
    return Study(
        "cwd", ("beta", "mu"), lambda rng: cwd_data(rng, counts), lambda _: CWD_TRUTH, options
    )


def _lorenz(substeps):
    names = ("s", "r", "b", "sigma")
    return Study(
        "lorenz63",
        names,
        lambda rng: lorenz_data(rng, substeps),
        lambda _: LORENZ_TRUTH,
        {"time": "t"},
    )


# The built-ins' default starts are the paper's.
STUDIES = {
    "ou": Study("ou", ("theta1", "theta2", "theta3"), ou_data, ou_mle, {"time": "t"}),
    "lorenz": _lorenz(10),
    "lorenz-fine": _lorenz(1000),
    "cwd": _cwd(False, "exact"),
    "cwd-counts-exact": _cwd(True, "exact"),
    "cwd-counts": _cwd(True, "rounded"),
}
