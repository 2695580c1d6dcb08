"""Answers found without psml: a Kalman filter, the paper's matrix formulas, and quadrature."""

import numpy as np
from scipy import stats
from scipy.linalg import expm


def kalman_loglik(drift, offset, covariance, start, times, substeps, values, loads, variances):
    """For the Euler chain of dX = (offset + drift X) dt + g dW, seen as loads X + noise.

    `values` has a row for each time, NaN where missing; `substeps` is a number or one for each gap.
    """
    mean, spread, total = np.array(start, float), np.zeros_like(covariance), 0.0
    counts = np.broadcast_to(substeps, len(times) - 1)
    for gap, count, row in zip(np.diff(times, prepend=times[0]), [1, *counts], values, strict=True):
        step = np.eye(len(mean)) + drift * gap / count
        for _ in range(count):
            mean = step @ mean + offset * gap / count
            spread = step @ spread @ step.T + covariance * gap / count
        for value, load, variance in zip(row, loads, variances, strict=True):
            predicted = load @ spread @ load + variance
            if np.isnan(value) or predicted == 0:
                continue
            total += stats.norm.logpdf(value, load @ mean, np.sqrt(predicted))
            gain = spread @ load / predicted
            mean, spread = (
                mean + gain * (value - load @ mean),
                spread - np.outer(gain, load @ spread),
            )
    return total


def kalman_smoother(drift, offset, covariance, start, times, substeps, values, load, variance):
    """The same chain with one column: by row, the states' laws, and the value's score and density.

    The smoother is Rauch, Tung and Striebel's.
    """
    mean, spread, rows = np.array(start, float), np.zeros_like(covariance), []
    for gap, value in zip(np.diff(times, prepend=times[0]), values, strict=True):
        step = np.eye(len(mean)) + drift * gap / substeps
        for _ in range(substeps):
            mean = step @ mean + offset * gap / substeps
            spread = step @ spread @ step.T + covariance * gap / substeps
        row = {"move": np.linalg.matrix_power(step, substeps), "prior": (mean, spread)}
        sd = np.sqrt(load @ spread @ load + variance) if not np.isnan(value) else np.nan
        row["score"] = (value - load @ mean) / sd
        row["loglik"] = stats.norm.logpdf(row["score"]) - np.log(sd)
        if not np.isnan(value):
            gain = spread @ load / sd
            mean, spread = mean + gain * row["score"], spread - np.outer(gain, gain)
        rows.append(row | {"filtered": (mean, spread), "smoothed": (mean, spread)})
    for row, later in zip(rows[-2::-1], rows[:0:-1], strict=True):
        (mean, spread), prior, known = row["filtered"], later["prior"], later["smoothed"]
        gain = spread @ later["move"].T @ np.linalg.inv(prior[1])
        row["smoothed"] = (
            mean + gain @ (known[0] - prior[0]),
            spread + gain @ (known[1] - prior[1]) @ gain.T,
        )
    found = {key: np.array([row[key] for row in rows]) for key in ("score", "loglik")}
    for key in ("filtered", "smoothed"):
        found[key] = np.array([row[key][0] for row in rows])
        found[f"{key}_sd"] = np.sqrt(np.abs([np.diag(row[key][1]) for row in rows]))
    return found


def paper_path(name, rho, drift, covariance, x, target, length, normals):
    """One path across a gap by the paper's η, Σ and V, with the observed states first.

    Returns its end and log weight. Δ_obs has M - m, where the paper prints M - m - 1.
    """
    steps, seen, hidden = len(normals), slice(len(target)), slice(len(target), None)
    delta, log_weight = length / steps, 0.0
    for m, z in enumerate(normals[:-1]):
        f, g, left = drift(x), covariance(x), steps - m
        link = g[hidden, seen] @ np.linalg.inv(g[seen, seen])
        miss = target - (x[seen] + f[seen] * left * delta)
        eta = np.concatenate([target - x[seen], f[hidden] * delta * left + link @ miss])
        eta /= delta * left
        sigma = g * (left - 1) / left
        sigma[hidden, hidden] = g[hidden, hidden] - link @ g[seen, hidden] / left
        share = {"pedersen": 0, "mbb": 1, "psml-mbb": 1}.get(
            name, left / (left + rho * (left - 1) ** 2)
        )
        mean = x + ((1 - share) * f + share * eta) * delta
        spread = ((1 - share) * g + share * sigma) * delta * (rho if name == "psml-mbb" else 1)
        moved = mean + np.linalg.cholesky(spread) @ z
        log_weight += stats.multivariate_normal.logpdf(moved, x + f * delta, g * delta)
        log_weight -= stats.multivariate_normal.logpdf(moved, mean, spread)
        x = moved
    mean, spread = x + drift(x) * delta, covariance(x) * delta
    log_weight += stats.multivariate_normal.logpdf(target, mean[seen], spread[seen, seen])
    link = spread[hidden, seen] @ np.linalg.inv(spread[seen, seen])
    root = np.linalg.cholesky(spread[hidden, hidden] - link @ spread[seen, hidden])
    rest = mean[hidden] + link @ (target - mean[seen]) + root @ normals[-1][hidden]
    return np.concatenate([target, rest]), log_weight


def quadrature_loglik(drift, sd, start, edges, step, substeps, likelihoods):
    """For the Euler chain of one state, on cells with these edges. `likelihoods` has one function
    of the state for each gap."""
    x = (edges[1:] + edges[:-1]) / 2

    def transition(points):
        means, sds = points + drift(points) * step, sd(points) * np.sqrt(step)
        return stats.norm.pdf(x, means[:, None], sds[:, None]) * np.diff(edges)

    matrix, mass, total = transition(x), None, 0.0
    for likelihood in likelihoods:
        for _ in range(substeps):
            mass = transition(np.array([start], float))[0] if mass is None else mass @ matrix
        mass = mass * likelihood(x)
        total += np.log(mass.sum())
        mass /= mass.sum()
    return total


def ou_loglik(theta, times, x):
    decay, level = np.exp(-theta[1] * np.diff(times)), theta[0] / theta[1]
    sd = theta[2] * np.sqrt((1 - decay**2) / (2 * theta[1]))
    return stats.norm.logpdf(x[1:], level + (x[:-1] - level) * decay, sd).sum()


def ou_mle(x, gap=1.0):
    """The exact maximum likelihood estimate, from the regression of each value on the last."""
    slope, intercept = np.polyfit(x[:-1], x[1:], 1)
    variance, speed = np.var(x[1:] - slope * x[:-1]), -np.log(slope) / gap
    return np.array(
        [speed * intercept / (1 - slope), speed, np.sqrt(2 * speed * variance / (1 - slope**2))]
    )


def cir_loglik(kappa, mu, sigma, times, x):
    decay = np.exp(-kappa * np.diff(times))
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    return stats.ncx2.logpdf(
        x[1:], 4 * kappa * mu / sigma**2, x[:-1] * decay / scale, 0, scale
    ).sum()


class Kalman:
    """The exact filter of dX = (offset + drift X) dt + g dW, driven by hand.

    With `step` it is the filter of Euler's chain, whose steps are about that long.
    """

    def __init__(self, drift, offset, noise, mean, spread=0.0, time=0.0, step=None):
        self.drift, self.noise = np.atleast_2d(drift), np.atleast_2d(noise)
        self.offset, self.mean = np.atleast_1d(offset), np.array(mean, dtype=float, ndmin=1)
        self.spread, self.time, self.step = spread + np.zeros(self.noise.shape), time, step
        self.loglik = 0.0

    def until(self, time):
        size, span, self.time = len(self.mean), time - self.time, time
        if self.step:
            for _ in range(round(span / self.step)):
                self.change(np.eye(size) + self.drift * self.step, self.offset * self.step)
                self.spread = self.spread + self.noise * self.step
            return self
        affine = expm(
            span * np.block([[self.drift, self.offset[:, None]], [np.zeros((1, size + 1))]])
        )
        blocks = expm(span * np.block([[-self.drift, self.noise], [0 * self.noise, self.drift.T]]))
        self.change(affine[:size, :size], affine[:size, size])
        self.spread = self.spread + affine[:size, :size] @ blocks[:size, size:]
        return self

    def change(self, matrix=None, added=0.0):
        matrix = np.eye(len(self.mean)) if matrix is None else np.atleast_2d(matrix)
        self.mean, self.spread = matrix @ self.mean + added, matrix @ self.spread @ matrix.T

    def observe(self, value, load=1.0, sd=0.0):
        load = np.atleast_1d(load)
        link, miss = self.spread @ load, value - load @ self.mean
        variance = load @ link + sd**2
        self.loglik += stats.norm.logpdf(miss, 0, np.sqrt(variance))
        self.mean = self.mean + link * miss / variance
        self.spread = self.spread - np.outer(link, link) / variance


def standard_errors(loglik, best, share=1e-3):
    """From the Hessian of `loglik`, by differences of this share of each parameter."""
    moves = np.diag(share * np.abs(best))
    signs = [(i, j) for i in (1, -1) for j in (1, -1)]
    falls = [
        [sum(-i * j * loglik(best + i * a + j * b) for i, j in signs) / 4 for a in moves]
        for b in moves
    ]
    return np.sqrt(np.diag(moves @ np.linalg.inv(falls) @ moves))
