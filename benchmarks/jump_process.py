"""The exact maximum likelihood estimate of the CWD jump process, as a yardstick for diffusions.

The forward equation is solved by uniformisation, over (S, I, this year's deaths). It shares
nothing with psml.
"""

import numpy as np
from numba import njit
from scipy import optimize

from benchmarks.designs import ADDED, DYING

# A herd's mean size is at most 35; it passes this about once in 10,000 years.
LARGEST_HERD = 60
# The work grows with β. A median error does not care how far beyond this an estimate is.
LARGEST_BETA = 0.3


@njit(cache=True)
def _a_year(mass, deaths, beta, mu):
    """The chance of each (S, I) a year on, together with exactly this many deaths."""
    size = LARGEST_HERD + 1
    pace = ADDED + (DYING + mu) * size + beta * size * size / 4
    now = np.zeros((deaths + 2, size + 1, size + 1))
    now[0] = mass
    chance, found = np.exp(-pace), np.zeros_like(mass)
    for events in range(int(pace + 6 * np.sqrt(pace)) + 1):
        found += chance * now[deaths]
        chance *= pace / (events + 1)
        following = np.zeros_like(now)
        for d in range(deaths + 1):
            for s in range(size):
                for i in range(size - s):
                    p = now[d, s, i] / pace
                    leaving = ADDED + DYING * (s + i) + beta * s * i + mu * i
                    following[d, s, i] += p * (pace - leaving)
                    following[d, s + 1, i] += p * ADDED
                    following[d, s - 1, i] += p * DYING * s
                    following[d, s - 1, i + 1] += p * beta * s * i
                    following[d, s, i - 1] += p * DYING * i
                    following[d + 1, s, i - 1] += p * mu * i
        now = following
    return found


def cwd_loglik(frame, beta, mu):
    total = 0.0
    for _, herd in frame.groupby("herd"):
        mass = np.zeros((LARGEST_HERD + 2, LARGEST_HERD + 2))
        mass[herd.S0.iloc[0], herd.I0.iloc[0]] = 1
        for deaths in np.diff(herd.deaths).astype(int):
            mass = _a_year(mass, deaths, beta, mu)
            total += np.log(mass.sum())
            mass /= mass.sum()
    return total


def cwd_mle(frame):
    """The better of the optima found from a low β and from a high one."""
    ends = [
        optimize.minimize(
            lambda x: -cwd_loglik(frame, *np.exp(x)),
            np.log(start),
            method="SLSQP",
            bounds=np.log([(1e-4, LARGEST_BETA), (1e-3, 3)]),
            tol=1e-4,
        )
        for start in [(0.02, 0.3), (0.08, 0.1)]
    ]
    return np.exp(min(ends, key=lambda end: end.fun).x)


def cwd_profile_falls(frame, truth):
    """How far each parameter's profile is below its maximum, at the true value."""

    def held(index):
        def cost(x):
            return -cwd_loglik(frame, *np.insert([np.exp(x)], index, truth[index]))

        around = np.log(truth[1 - index]) + np.array([-3, 1.5])
        return optimize.minimize_scalar(cost, bounds=around, options={"xatol": 0.03}).fun

    return cwd_loglik(frame, *cwd_mle(frame)) + np.array([held(0), held(1)])
