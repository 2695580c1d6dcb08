"""A series' model, as functions of named values."""

import numpy as np
from scipy import special, stats

from tests.reference.formulas import formulas_in, has_draw, lags_in, names_in, value
from tests.reference.series import SAME_TIME

# The trapezoidal rule over a standard normal reaches this far each way.
_REACH = 5.0
# A series' value, from the population's value, its sd and a standard normal.
_RANDOM = {
    "normal": lambda centre, sd, z: centre + sd * z,
    "lognormal": lambda centre, sd, z: centre * np.exp(sd * z),
    "logitnormal": lambda centre, sd, z: special.expit(special.logit(centre) + sd * z),
    "gamma": lambda centre, sd, z: np.interp(z, _SCORES, _gamma_quantiles(centre, sd)),
}
_SCORES = np.linspace(-6, 6, 1201)


def _gamma_quantiles(mean, sd):
    return stats.gamma.ppf(stats.norm.cdf(_SCORES), (mean / sd) ** 2, scale=sd**2 / mean)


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
        self.next, self._definitions = model.get("next", {}), model.get("define", {})
        self.step = value(self.job.get("step", model.get("step", 1 if self.next else None)))
        self._random = {k: x["random"] for k, x in self.job["parameters"].items() if "random" in x}
        texts = formulas_in(
            [self.job.get(key) for key in ("model", "initial", "events", "observe")]
        )
        self.lags = sorted({lag for text in texts for lag in lags_in(text, series.parameters)})
        self._has_draws = any(map(has_draw, texts))
        moved = {state for r in self.reactions for _, state, _ in self.effects(r)}
        moved |= {*self._drift, *self._diffusion}
        self.counts = [state for state in self.states if self.jumps and state not in moved]

    @property
    def needs_paths(self):
        has_effects = any(map(self.effects, self.reactions))
        return bool(self.step or self.lags or self._has_draws or has_effects)

    @property
    def has_chance(self):
        has_law = any(isinstance(x, dict) for x in self.job["initial"].values())
        return bool(self.is_noisy or self._has_draws or self._random or has_law)

    def is_linear(self, more=()):
        """Whether the drift and the formulas in `more` are, and the noise is additive."""
        line = np.outer([1, 4, 7], 1 + np.arange(len(self.states)))
        points = [self.named(self.series.start, self.series.parameters, x) for x in line]
        means = [self.drift(point) + [value(x, point) for x in more] for point in points]
        variances = [self.variances(point) for point in points]
        return np.allclose(np.diff(means, 2, axis=0), 0) and not np.ptp(variances, axis=0).any()

    def stops(self, start, end):
        """The times between two rows at which one move ends and the next begins."""
        times = self.series.breakpoints
        if self.step:
            steps = (end - start) / self.step
            count = round(steps) if self.next else int(np.ceil(steps - 1e-9))
            even = np.linspace(start, end, count + 1).round(10)
            times = sorted({*even, *(happening.time for happening in self.series.happenings)})
        return [time for time in times if start + SAME_TIME < time < end - SAME_TIME]

    def defined(self, formulas, names):
        """`names` with the definitions that the formulas use, each drawn once."""
        for name in sorted(set().union(*map(names_in, formulas)) & set(self._definitions)):
            if name not in names:
                names = self.defined([self._definitions[name]], names)
                names = names | {name: value(self._definitions[name], names)}
        return names

    def parameters(self, count):
        """At `count` nodes of the one random parameter, if there is one; and the nodes' weights."""
        nodes, weights = normal_nodes(count)
        return self.parameters_at(nodes), weights if self._random else np.ones(1)

    def parameters_at(self, scores):
        found = self.series.parameters
        return found | {
            name: _RANDOM[law](found[name], found[f"{name}_sd"], scores)
            for name, law in self._random.items()
        }

    def named(self, time, parameters, x):
        """`x` has a value for each state. Formulas see a nonnegative one as zero or more."""
        pairs = zip(self.states, x, strict=True)
        states = {s: np.maximum(y, 0) if s in self.nonnegative else y for s, y in pairs}
        late = self.step / 20 if self.next else 0
        return {"t": time} | parameters | self.series.covariates(time, late=late) | states

    def changes(self, reaction):
        """Those that are plain numbers."""
        changes = (reaction.get("change", {}).get(state, 0) for state in self.states)
        return [0 if names_in(change) else value(change) for change in changes]

    def effects(self, reaction):
        """What else a jump does: triples of `set` or `change`, a state and a formula."""
        return [
            (key, state, formula)
            for key in ("set", "change")
            for state, formula in reaction.get(key, {}).items()
            if key == "set" or names_in(formula)
        ]

    def drift(self, names, with_reactions=True):
        found = [value(self._drift.get(state, 0.0), names) for state in self.states]
        for reaction in self.reactions if with_reactions else ():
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
        scopes = [
            self.defined(formulas_in([event.get("set"), event.get("change")]), names | columns)
            for _, event, columns in happenings
        ]
        for key in ("set", "change"):
            for (_, event, _), scope in zip(happenings, scopes, strict=True):
                for state, formula in event.get(key, {}).items():
                    kept = found[state] if key == "change" else 0 * found[state]
                    found[state] = kept + value(formula, scope)
        for state in self.states:
            if state in self.counts:
                found[state] = np.round(found[state])
            if state in self.counts or state in self.nonnegative:
                found[state] = np.maximum(found[state], 0)
        return list(found.values())
