"""Any drawn job, written again with an index of patches.

The last patch is the job itself. Where it is the only one, the reference's answer still holds.
Beside a second patch, which it feeds, the job must give what it gives when it is written out.
"""

import re
from copy import deepcopy

from tests.pairs.jobs import as_csv
from tests.pairs.tables import OWN_NAMES, TABLES
from tests.reference.series import cells_of

ONE, WIDE, LONG = "one patch", "patches in columns", "patches in rows"
_LABELS = (["north", "south"], [1, 2], ["Île", "São"])
_WORDS = ("error", "increment", "when", "at")


def own_name(name):
    """What a job with no index calls a state or a column of the last patch."""
    name = re.sub(rf"\[({'|'.join(str(labels[-1]) for labels in _LABELS)})\]$", "", name)
    return OWN_NAMES.get(name, name)


def in_patches(job, level, rng):
    return _Patches(deepcopy(job), level, rng).job()


class _Patches:
    def __init__(self, job, level, rng):
        self._job, self._rng, self._is_alone = job, rng, level == ONE
        self._every = _LABELS[rng.integers(len(_LABELS))]
        self._labels = self._every[self._is_alone :]
        self._is_long = level == LONG or (self._is_alone and rng.random() < 0.5)
        # A twin that edits its tables keeps them, and observes the last patch.
        self._has_own_tables = bool({"where", "columns", "pivot", "nonmem"} & set(job["data"]))
        model = job["model"]
        self._indexed = [*model["states"], *model.get("define", {}), "k"]
        self._indexed += [] if self._has_own_tables else ["c"]
        source = "abs(X[j])" if "reactions" in model or "next" in model else "X[j]"
        self._inflow = f"(a*size[i] + sum(j, M[i, j]*{source}))"

    def _written(self, part, index="i"):
        if isinstance(part, dict):
            return {
                self._named(key, index): x if key in _WORDS else self._written(x, index)
                for key, x in part.items()
            }
        if isinstance(part, list):
            return [self._written(x, index) for x in part]
        if not isinstance(part, str):
            return part
        return re.sub(
            r"\w+", lambda x: self._inflow if x[0] == "a" else self._named(x[0], index), part
        )

    def _named(self, name, index="i"):
        return f"{name}[{index}]" if name in self._indexed else name

    def job(self):
        job, first, last = self._job, *self._every
        own = self._labels if self._is_alone else "every"
        every = 2 if last == 2 else self._every
        indices = {"every": every, "other": "every", "i": own, "j": "i", "home": [last]}
        constants = {"size[every]": [0.8, 1], "M[every, other]": [[0, 0.05], [0, 0]]}
        constants |= {"late[every]": [1, 0], "common[every]": [0.3, 0 if self._is_alone else 0.2]}
        self._model()
        job |= {key: self._written(job[key]) for key in ("initial", "history") if key in job}
        job["events"] = list(map(self._event, job["events"]))
        self._parameters()
        if not self._is_alone and isinstance(job["initial"]["X[i]"], int):
            job["initial"][f"X[{first}]"] = 6
        if "covariates" in job.get("forecast", {}):
            job["forecast"]["covariates"] = self._written(job["forecast"]["covariates"])
        if self._has_own_tables:
            indices |= self._observe_the_last()
        else:
            self._observe_each()
        holder = job if self._rng.random() < 0.5 else job["model"]
        holder |= {"indices": indices, "constants": constants}
        return job

    def _model(self):
        model = self._job["model"]
        for key in ("states", "parameters", "covariates", "nonnegative"):
            model[key] = list(map(self._named, model[key]))
        for key in {"drift", "diffusion", "next", "define", "reactions"} & set(model):
            model[key] = self._written(model[key])
        if "diffusion" in model and self._rng.random() < 0.5:
            noise = model["diffusion"]["X[i]"]
            model["diffusion"]["X[i]"] = {"local[i]": noise, "weather": "common[i]"}
        if "reactions" in model:
            move = {"rate": "M[i, j]*abs(X[i])", "change": {"X[i]": -1, "X[j]": 1}}
            model["reactions"].append(move | {"where": "i != j"})

    def _event(self, event):
        is_late = "lag" not in event and self._rng.random() < 0.3
        return self._written(event) | ({"lag": "late[i]"} if is_late else {})

    def _parameters(self):
        names = {"k": "k[i]", "k_sd": "k_sd[i]", "k[treated]": "k[i, treated]"}
        given = self._job["parameters"]
        found = self._job["parameters"] = {names.get(key, key): x for key, x in given.items()}
        # A fixed value would take the place of the general entry's `by` and `random` too.
        if not self._is_alone and ("start" in given["k"] or not {"by", "random"} & set(given["k"])):
            found[f"k[{self._every[0]}]"] = {"start" if "start" in given["k"] else "fixed": 0.33}

    def _observe_the_last(self):
        """Returns any further index."""
        job, last = self._job, self._every[-1]
        job["observe"] = {key: self._written(x, last) for key, x in job["observe"].items()}
        if nonmem := job["data"].get("nonmem"):
            job["data"]["nonmem"] = self._written(nonmem, "home")
        if "pivot" not in job["data"]:
            return {}
        labels = [key[-2] for key in job["observe"]]
        job["observe"] = {key.replace("[y]", "[which]"): x for key, x in job["observe"].items()}
        return {"which": labels}

    def _observe_each(self):
        """Each patch has the same values, and the first a lower covariate."""
        job, spread = self._job, [*self._job["observe"], "c"]
        job["observe"] = {f"{key}[i]": self._written(x) for key, x in job["observe"].items()}

        def cell(row, key, label):
            return float(row[key]) * 0.9 if key == "c" and row[key] and label == first else row[key]

        first = self._every[0]
        for name, table in ((name, job[name]) for name in TABLES if name in job):
            rows = cells_of(table)
            keys = [key for key in spread if key in rows[0]]
            if self._is_long and name == "data":
                table["pivot"] = "patch"
                rows = [
                    row | {"patch": label} | {key: cell(row, key, label) for key in keys}
                    for row in rows
                    for label in self._labels
                ]
            else:
                rows = [
                    {key: x for key, x in row.items() if key not in keys}
                    | {f"{key}_{x}": cell(row, key, x) for key in keys for x in self._labels}
                    for row in rows
                ]
            table["csv"] = as_csv(rows)
