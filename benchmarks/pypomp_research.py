"""pypomp's side of `benchmarks.research`, run by the Python that has pypomp.

Its argument is a request in JSON, and it prints the answer likewise. Compiling is never timed.
"""

import json
import sys
import time

import jax

jax.config.update("jax_enable_x64", True)

import numpy as np  # noqa: E402
import pypomp  # noqa: E402
from pypomp.models import UKMeasles, dacca, spx  # noqa: E402

PATHS = 1000
# The usual recipe: the walk's sd, and that of what only sets initial states.
WALK, INITIAL_WALK = 0.02, 0.16
CHOLERA_NAMES = {"eps": "epsilon", "trend": "beta_trend"} | {
    f"{ours}{k}": f"{theirs}{k}"
    for ours, theirs in (("b", "bs"), ("w", "omegas"))
    for k in range(1, 7)
}


class Study:
    """Speaks of parameters by psml's names."""

    def __init__(self, name):
        self.names = CHOLERA_NAMES if name == "cholera" else {}
        if name == "cholera":
            self.model = dacca()
        elif name == "heston":
            self.model = spx()
        else:
            theta = UKMeasles.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": 0.976}
            self.model = UKMeasles.pomp("London", pypomp.PompParameters(theta), "001", clean=True)
        self.published = self.model.theta.params(as_list=True)[0]

    def renamed(self, values):
        return {self.names.get(name, name): value for name, value in values.items()}

    def at(self, points):
        return pypomp.PompParameters([self.published | self.renamed(point) for point in points])

    def score(self, point, paths=PATHS, repeats=6):
        """The log-likelihoods at a point, and the CPU time of one."""
        logliks, seconds = [], []
        for key in jax.random.split(jax.random.key(paths), repeats + 1):
            started = time.process_time()
            self.model.pfilter(paths, key=key, theta=self.at([point]))
            logliks.append(float(self.model.results()["logLik"].iloc[0]))
            seconds.append(time.process_time() - started)
        return {"logliks": logliks[1:], "seconds": float(np.median(seconds[1:]))}

    def search(self, start, passes, seed):
        """IF2 from one start. The walk's sd falls to a fifth."""
        walks = {name: INITIAL_WALK if name.endswith("_0") else WALK for name in start}
        walk = pypomp.RWSigma(
            dict.fromkeys(self.published, 0.0) | self.renamed(walks),
            init_names=[name for name in self.published if name.endswith("_0")],
        ).geometric_cooling(0.2 ** (50 / passes))
        self.model.mif(PATHS, passes, walk, key=jax.random.key(seed), theta=self.at([start]))
        end = self.model.theta.params(as_list=True)[0]
        ours = {theirs: name for name, theirs in self.names.items()}
        return {ours.get(name, name): float(value) for name, value in end.items()}

    def searches(self, starts, seconds):
        """The ends of searches that share this much CPU time."""
        for _ in range(2):
            started = time.process_time()
            self.search(starts[0], 2, seed=0)
        passes = int(seconds / len(starts) / ((time.process_time() - started) / 2))
        ends = [self.search(start, passes, seed) for seed, start in enumerate(starts)]
        return {"passes": passes, "ends": ends}


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    print(json.dumps(getattr(Study(request.pop("study")), request.pop("do"))(**request)))
