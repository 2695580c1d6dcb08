"""A series' model, as functions of named values."""

import numpy as np

from tests.reference.formulas import value

# The trapezoidal rule over a standard normal reaches this far each way.
_REACH = 5.0


def normal_nodes(count):
    nodes = np.linspace(-_REACH, _REACH, count)
    return nodes, np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()


class Dynamics:
    """`names` hold the time, the states, the parameters and the covariates, as arrays or not."""

    def __init__(self, series):
        self.series, self.job, model = series, series.job, series.job["model"]
        self.states, self.reactions = model["states"], model.get("reactions", [])
        self.nonnegative, self.jumps = model.get("nonnegative", []), model.get("dynamics") == "jump"
        self._drift, self._diffusion = model.get("drift", {}), model.get("diffusion", {})
        self.is_noisy = bool(self._diffusion or self.reactions)

    def parameters(self, count):
        """At `count` nodes of the one random parameter, if there is one; and the nodes' weights."""
        found = self.series.parameters
        for name, spec in self.job["parameters"].items():
            if "random" in spec:
                nodes, weights = normal_nodes(count)
                moves, centre = nodes * found[f"{name}_sd"], found[name]
                own = centre + moves if spec["random"] == "normal" else centre * np.exp(moves)
                return found | {name: own}, weights
        return found, np.ones(1)

    def named(self, time, parameters, x):
        """`x` has a value for each state. Formulas see a nonnegative one as zero or more."""
        pairs = zip(self.states, x, strict=True)
        states = {s: np.maximum(y, 0) if s in self.nonnegative else y for s, y in pairs}
        return {"t": time} | parameters | self.series.covariates(time) | states

    def changes(self, reaction):
        return [value(reaction["change"].get(state, 0)) for state in self.states]

    def drift(self, names):
        found = [value(self._drift.get(state, 0.0), names) for state in self.states]
        for reaction in self.reactions:
            rate = value(reaction["rate"], names)
            found = [f + c * rate for f, c in zip(found, self.changes(reaction), strict=True)]
        return found

    def variances(self, names):
        """Each state's noise is its own."""
        found = [value(self._diffusion.get(state, 0.0), names) ** 2 for state in self.states]
        for reaction in self.reactions:
            rate = abs(value(reaction["rate"], names))
            found = [v + c * c * rate for v, c in zip(found, self.changes(reaction), strict=True)]
        return found

    def after(self, happenings, names):
        """The states after events that share an instant."""
        found = {state: names[state] for state in self.states}
        for key in ("set", "change"):
            for _, event, columns in happenings:
                for state, formula in event.get(key, {}).items():
                    kept = found[state] if key == "change" else 0 * found[state]
                    found[state] = kept + value(formula, names | columns)
        for state in self.states:
            if self.jumps or state in self.nonnegative:
                found[state] = np.maximum(np.round(found[state]) if self.jumps else found[state], 0)
        return list(found.values())
