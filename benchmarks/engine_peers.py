"""The peers' side of `benchmarks.engines`, which runs in their own environment."""

import json
import sys
import tempfile
import time
from contextlib import chdir

import numpy as np


def state_space(y, runs):
    """An AR(1) with a constant and measurement error is the same model at whole times."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    def model():
        return SARIMAX(np.array(y), order=(1, 0, 0), trend="c", measurement_error=True)

    times = []
    for _ in range(runs + 1):
        started = time.process_time()
        found = model().fit(disp=False)
        _ = found.bse
        times.append(time.process_time() - started)
    # Its default stops short of six digits. That is what is timed, and this is what is compared.
    exact = model()
    exact.ssm.tolerance = 0
    options = {"xtol": 1e-10, "ftol": 1e-13, "maxiter": 5000, "disp": False}
    found = exact.fit(found.params, method="nm", **options)
    constant, decay, error, variance = found.params
    k = -np.log(decay)
    estimates = {"k": k, "mu": constant / (1 - decay), "tau": np.sqrt(error)}
    estimates["s"] = np.sqrt(2 * k * variance / (1 - decay**2))
    return {"loglik": found.llf, "estimates": estimates, "seconds": np.median(times[1:])}


def multistart(yaml, seconds):
    """Starts by fides with AMICI's sensitivities, for so many CPU seconds after compiling."""
    import pypesto.optimize
    import pypesto.petab

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        problem = pypesto.petab.PetabImporter.from_yaml(yaml).create_problem(verbose=False)
        optimizer, logliks = pypesto.optimize.FidesOptimizer(verbose=0), []
        np.random.seed(1)
        started = time.process_time()
        while time.process_time() - started < seconds:
            found = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
            logliks.append(-found.optimize_result.fval[0])
        return {"logliks": logliks, "seconds": time.process_time() - started}


if __name__ == "__main__":
    do = {"state_space": state_space, "multistart": multistart}[sys.argv[1]]
    print(json.dumps(do(**json.load(sys.stdin))))
