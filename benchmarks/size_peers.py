"""The peers' side of `benchmarks.size`, run by a Python that has diffrax, pypomp and statsmodels.

Its argument is a request in JSON, and it prints the answer likewise. Times are CPU seconds.
"""

import json
import sys
import time

import numpy as np


def timed(function):
    started = time.process_time()
    return function(), time.process_time() - started


def jax_with_doubles():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def negbin(jax, cases, mean, size):
    gammaln, log = jax.scipy.special.gammaln, jax.numpy.log
    ways = gammaln(cases + size) - gammaln(size) - gammaln(cases + 1)
    return ways + size * log(size / (size + mean)) + cases * log(mean / (size + mean))


def diffrax_fit(people, contacts, onset, seeded, times, cases, start):
    """One climb by L-BFGS on reverse-mode gradients, and the Hessian for standard errors."""
    import diffrax
    from scipy.optimize import minimize

    jax, jnp = jax_with_doubles()
    people, contacts, times, cases = map(jnp.array, (people, contacts, times, cases))

    def rates(_, x, theta):
        infections = theta[0] * contacts @ (x[2] / people) * x[0]
        onsets = onset * x[1]
        return jnp.stack([-infections, infections - onsets, onsets - theta[1] * x[2], onsets])

    def cost(logs):
        theta, ones = jnp.exp(logs), jnp.ones_like(people)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            t0=0,
            t1=times[-1],
            dt0=None,
            y0=jnp.stack([people - 2 * seeded, seeded * ones, seeded * ones, 0 * ones]),
            args=theta,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-7),
        )
        means = theta[2] * jnp.diff(solution.ys[:, 3], axis=0, prepend=0)
        return -negbin(jax, cases, jnp.maximum(means, 1e-12), theta[3]).sum()

    def fit():
        slope = jax.jit(jax.value_and_grad(cost))
        bounds = [(x - 3, x + 3) for x in np.log(start)]
        found = minimize(slope, np.log(start), jac=True, method="L-BFGS-B", bounds=bounds)
        for move in 1e-4 * np.eye(len(start)):
            np.asarray(slope(found.x + move)[1])
        return -float(found.fun)

    loglik, seconds = timed(fit)
    return {"loglik": loglik, "seconds": seconds}


def pypomp_pass(people, contacts, onset, seeded, times, cases, theta, step):
    """The quicker of its two generators, with 1,000 particles. Compiling is not timed."""
    jax, jnp = jax_with_doubles()
    import pandas as pd
    import pypomp
    from pypomp.random import fast_binomial

    people, contacts, groups = jnp.array(people), jnp.array(contacts), range(len(people))
    names = [f"{state}{a}" for state in "SEIC" for a in groups]

    @pypomp.vectorized
    def move(X_, theta_, key, covars, t, dt):
        well, exposed, sick, total = jnp.stack([X_[x] for x in names]).reshape(4, len(people), -1)
        force = theta_["beta"] * (contacts @ (sick / people[:, None]))
        hazards = jnp.stack(jnp.broadcast_arrays(force, onset, theta_["gamma"]))
        counts = fast_binomial(key, jnp.stack([well, exposed, sick]), -jnp.expm1(-hazards * dt))
        infections, onsets, recoveries = counts
        ends = well - infections, exposed + infections - onsets, sick + onsets - recoveries
        return dict(zip(names, jnp.concatenate([*ends, total + onsets]), strict=True))

    def start(theta_, key, covars, t0):
        ones = jnp.ones(len(people))
        values = jnp.concatenate([people - 2 * seeded, seeded * ones, seeded * ones, 0 * ones])
        return dict(zip(names, values, strict=True))

    def density(Y_, X_, theta_, covars, t):
        means = theta_["rho"] * jnp.stack([X_[f"C{a}"] for a in groups])
        seen = jnp.stack([Y_[f"cases{a}"] for a in groups])
        return negbin(jax, seen, jnp.maximum(means, 1e-300), theta_["phi"]).sum()

    model = pypomp.Pomp(
        ys=pd.DataFrame(cases, index=times, columns=[f"cases{a}" for a in groups], dtype=float),
        theta=pypomp.PompParameters(theta),
        statenames=names,
        accumvars=tuple(names[-len(people) :]),
        t0=0.0,
        rinit=start,
        rproc=move,
        dmeas=density,
        dt=step,
    )
    values, struct = model.theta.to_jax_array(model.canonical_param_names), model.to_struct()

    @jax.jit
    def once(key):
        return pypomp.functional.pfilter(struct, values, 1000, key[None, None], 0)["logLik"].sum()

    trials = []
    for generator in ("threefry2x32", "rbg"):
        keys = jax.random.split(jax.random.key(1, impl=generator), 6)
        runs = [timed(lambda key=key: float(once(key))) for key in keys][1:]
        trials.append(np.median(runs, axis=0).tolist())
    loglik, seconds = min(trials, key=lambda trial: trial[1])
    return {"loglik": loglik, "seconds": seconds}


def statsmodels_loglik(rates, push, noise, start, seen, sd, values):
    """The rows are one unit apart. The step's matrices are found once for each likelihood."""
    from scipy.linalg import expm
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    rates, size = np.array(rates), len(start)
    model = MLEModel(np.array(values), k_states=size)
    model["design"], model["obs_cov"] = np.eye(size)[seen], sd**2 * np.eye(len(seen))
    model["selection"] = np.eye(size)
    model.ssm.initialize_known(np.array(start), np.zeros((size, size)))

    def loglik():
        # Van Loan's method, on a short step that is then doubled, since it overflows on a long one.
        blocks = expm(np.block([[-rates, noise**2 * np.eye(size)], [0 * rates, rates.T]]) / 4)
        transition = blocks[size:, size:].T
        covariance = transition @ blocks[:size, size:]
        for _ in range(2):
            covariance = covariance + transition @ covariance @ transition.T
            transition = transition @ transition
        model["transition"], model["state_cov"] = transition, covariance
        model["state_intercept"] = np.linalg.solve(rates, (transition - np.eye(size)) @ push)
        return float(model.ssm.loglike())

    runs = [timed(loglik) for _ in range(30)]
    filters = [timed(model.ssm.loglike)[1] for _ in range(30)]
    return {"loglik": runs[0][0], "seconds": min(x for _, x in runs), "filter": min(filters)}


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    print(json.dumps(globals()[request.pop("do")](**request)))
