"""pypomp's side of `benchmarks.versus_pypomp`, run by the Python that has pypomp.

Each line of stdin is a request in JSON; the answer is its log-likelihoods and the CPU time of one.
"""

import json
import sys
import time

import jax

jax.config.update("jax_enable_x64", True)

import jax.numpy as jnp  # noqa: E402
import pandas as pd  # noqa: E402
import pypomp  # noqa: E402


@pypomp.vectorized
def lorenz_step(X_, theta_, key, covars, t, dt):
    x, y, z = X_["X1"], X_["X2"], X_["X3"]
    shocks = theta_["sigma"] * jnp.sqrt(dt) * jax.random.normal(key, (3, len(x)))
    return {
        "X1": x + theta_["s"] * (y - x) * dt + shocks[0],
        "X2": y + (theta_["r"] * x - y - x * z) * dt + shocks[1],
        "X3": z + (x * y - theta_["b"] * z) * dt + shocks[2],
    }


@pypomp.vectorized
def sir_step(X_, theta_, key, covars, t, dt):
    well, sick = jnp.maximum(X_["S"], 0), jnp.maximum(X_["I"], 0)
    events = jnp.stack([theta_["beta"] * well / 763 * sick, theta_["gamma"] * sick]) * dt
    infected, recovered = events + jnp.sqrt(events) * jax.random.normal(key, events.shape)
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered}


def make_model(case):
    frame = pd.DataFrame(case["data"]).set_index("t")

    def start(theta_, key, covars, t0):
        return {state: float(x) for state, x in case["initial"].items() if state != "R"}

    def normal(Y_, X_, theta_, covars, t):
        return sum(jax.scipy.stats.norm.logpdf(Y_[c], X_[c], case["sd"]) for c in frame.columns)

    def poisson(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["cases"], jnp.maximum(X_["I"], 1e-300))

    is_sir = case["model"] == "sir"
    return pypomp.Pomp(
        ys=frame.iloc[1:],
        theta=pypomp.PompParameters(case["theta"]),
        statenames=[state for state in case["initial"] if state != "R"],
        t0=0.0,
        rinit=start,
        rproc=sir_step if is_sir else lorenz_step,
        dmeas=poisson if is_sir else normal,
        nstep=case["substeps"],
    )


def measure(case, setting, paths, repeats):
    model = make_model(case)
    theta = model.theta.to_jax_array(model.canonical_param_names)
    struct = model.to_struct()

    @jax.jit
    def once(key):
        found = pypomp.functional.pfilter(struct, theta, paths, key[None, None], setting["thresh"])
        return found["logLik"].sum()

    keys = list(jax.random.split(jax.random.key(paths, impl=setting["generator"]), repeats))
    once(keys[0]).block_until_ready()
    started = time.process_time()
    logliks = [float(once(key)) for key in keys]
    return logliks, (time.process_time() - started) / repeats


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(measure(**json.loads(line))), flush=True)
