"""Read a job's `by`, `random` and `correlated`, and make the parameters that they call for."""

import unicodedata
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations

import numpy as np

from psml_core import limits
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.names import labelled, renamed, split_name
from psml_core.job.model import ParameterSpec
from psml_core.job.spec import Job
from psml_core.model.builtins import Template
from psml_core.model.parameters import Parameter, resolve, with_default
from psml_core.problem.first_start import first_start
from psml_core.problem.links import LINKS
from psml_core.problem.population import Population
from psml_core.problem.timeline import Timeline

# The default start of an sd: of a logarithm or a logit, or as a share of the parameter's start.
_USUAL_SPREAD = 0.3


class Variation:
    def __init__(self, job: Job, template: Template, timeline: Timeline) -> None:
        nothing, self._series = ParameterSpec(), timeline.count
        self._specs = template.parameters | {
            name: with_default(spec, template.parameters.get(name, nothing))
            for name, spec in job.parameters.items()
        }
        self._links = {name: LINKS[s.random] for name, s in self._specs.items() if s.random}
        self._random = list(self._links)
        self._pairs = _pairs(job, self._random)
        self._made = [renamed(name, "_sd") for name in self._random]
        self._made += [_correlation_name(a, b) for a, b in self._pairs]
        self._own = {*template.model.parameters}
        self._bases = {name for name, spec in self._specs.items() if spec.by is not None}
        self._check(job)
        self.groupings = {
            name: timeline.panel.grouping(spec.by, f"parameters.{name}.by")
            for name, spec in self._specs.items()
            if spec.by is not None
        }
        if (count := sum(len(g.labels) for g in self.groupings.values())) > limits.LABELS:
            raise InputError(
                f"with `by` these have {count:,} values; the limit is {limits.LABELS}. For so "
                "many series, make a parameter random instead.",
                "parameters",
            )
        self._of_labels = {
            self._known_label(name): spec
            for name, spec in self._specs.items()
            if self._base_of(name)
        }

    @property
    def names(self) -> set[str]:
        """Of the parameters that differ between series."""
        return {*self._random, *self.groupings}

    def is_made(self, name: str) -> bool:
        return name in self._made or bool(self._base_of(name))

    def _base_of(self, name: str) -> str | None:
        """Return the parameter of which this is the value for one label of its `by`, if it is."""
        if not name.endswith("]") or name in self._own or name in self._made:
            return None
        for base in self._bases:
            if name.startswith(base[:-1] + "," if base.endswith("]") else base + "["):
                return base
        plain = name.partition("[")[0]
        return plain if plain in self._specs or plain in self._own or plain in self._made else None

    def check_unused(self, taken: Collection[str]) -> None:
        """Refuse a name that psml makes, if it is among the job's own."""
        for name in self._made:
            if name in taken or self._made.count(name) > 1:
                meaning = (
                    "a correlation" if name.startswith("corr_") else "the sd of a random parameter"
                )
                raise InputError(
                    f"psml needs the name {quote(name)} for {meaning}, but the job uses it for "
                    "something else. Rename that.",
                    "parameters",
                )

    def _check(self, job: Job) -> None:
        for name, spec in self._specs.items():
            key, field = "random" if spec.random else "by", f"parameters.{quote(name)[1:-1]}"
            if (spec.random or spec.by is not None) and job.data.series is None:
                raise InputError(
                    "this lets series differ, so name their column in data.series.",
                    f"{field}.{key}",
                )
            if (spec.random and self.is_made(name)) or (spec.by and self._base_of(name)):
                raise InputError("only a parameter of the model can have this.", f"{field}.{key}")
        if len(self._random) > limits.RANDOM_PARAMETERS:
            raise InputError(
                f"{len(self._random)} are random; the limit is {limits.RANDOM_PARAMETERS}.",
                "parameters",
            )

    def _known_label(self, name: str) -> str:
        base = self._base_of(name) or ""
        label = name[len(base) + (not base.endswith("]")) : -1]
        field = f"parameters.{quote(name)[1:-1]}"
        if base not in self.groupings:
            raise InputError(
                f"only a parameter that has `by` has labels, and {quote(base)} has not.", field
            )
        labels = {unicodedata.normalize("NFKC", x): x for x in self.groupings[base].labels}
        if (found := labels.get(unicodedata.normalize("NFKC", label))) is None:
            raise InputError(f"no series has this label. {suggest(label, labels.values())}", field)
        return labelled(base, [found])

    def population(self, own: list[Parameter]) -> tuple[list[Parameter], Population]:
        """With the parameters that are estimated in place of the model's `own`."""
        names = [p.name for p in own]
        own = [self._supported(p) for p in own]
        random = [names.index(name) for name in self._random]
        local = [
            *own,
            *(self._spread(own[i]) for i in random),
            *map(self._correlation, self._made[len(random) :]),
        ]
        parameters: list[Parameter] = []
        places = np.empty((self._series, len(local)), dtype=np.int64)
        for j, p in enumerate(local):
            grouping = self.groupings.get(p.name)
            places[:, j] = len(parameters) + (grouping.of_series if grouping else 0)
            parameters += (
                [self._labelled(p, label) for label in grouping.labels] if grouping else [p]
            )
        population = Population(
            [replace(p, fixed=p.fixed and p.name not in self.names) for p in own],
            places,
            random,
            list(self._links.values()),
            [(self._random.index(a), self._random.index(b)) for a, b in self._pairs],
        )
        if population.correlations(np.array([p.start for p in parameters])[places])[1].max() > 1e-9:
            raise InputError("no law has the correlations that these start from.", "correlated")
        return parameters, population

    def _supported(self, p: Parameter) -> Parameter:
        """Return it with bounds no wider than its law allows."""
        base = self._base_of(p.name) or p.name
        if (link := self._links.get(base)) is None:
            return p
        low, high = p.range or (p.start, p.start)
        if not (link.lower < p.start < link.upper and link.lower <= low <= high <= link.upper):
            raise InputError(
                f"a {self._specs[base].random} parameter is {link.support}. Start it there, or "
                'make it "normal".',
                f"parameters.{quote(p.name)[1:-1]}",
            )
        return replace(p, lower=max(p.lower, link.lower), upper=min(p.upper, link.upper))

    def _spread(self, p: Parameter) -> Parameter:
        link = self._links[p.name]
        # A gamma's shape rests on this ratio, so it is taken at the first start that is tried.
        first = first_start(p) if link.is_score else p.start
        size = (abs(first) or 1) if link.has_units else 1
        return replace(
            self._within(renamed(p.name, "_sd"), _USUAL_SPREAD * size, 0, np.inf), is_spread=True
        )

    def _correlation(self, name: str) -> Parameter:
        return self._within(name, 0, -1, 1)

    def _within(self, name: str, start: float, lower: float, upper: float) -> Parameter:
        """Bounds that the job gives can only narrow these."""
        spec = self._specs.get(name, ParameterSpec())
        lower = max(lower, -np.inf if spec.lower is None else spec.lower)
        upper = min(upper, np.inf if spec.upper is None else spec.upper)
        bounds = {"lower": lower, "upper": upper if upper < np.inf else None}
        return resolve(
            name, spec.model_copy(update=bounds), ParameterSpec(start=min(max(start, lower), upper))
        )

    def _labelled(self, p: Parameter, label: str) -> Parameter:
        name = labelled(p.name, [label])
        if name in self._of_labels:
            lower, upper = (x if np.isfinite(x) else None for x in (p.lower, p.upper))
            default = ParameterSpec(start=p.start, lower=lower, upper=upper, fixed=p.fixed)
            own = resolve(name, self._of_labels[name], default)
            p = self._supported(
                replace(
                    own,
                    is_spread=p.is_spread,
                    lower=max(own.lower, 0) if p.is_spread else own.lower,
                )
            )
        return replace(p, name=name, is_labelled=True)


def _correlation_name(a: str, b: str) -> str:
    (one, first), (other, second) = split_name(a), split_name(b)
    return labelled(f"corr_{one}_{other}", first + second)


def _pairs(job: Job, random: list[str]) -> list[tuple[str, str]]:
    named = [name for group in job.correlated for name in group]
    if any(len(group) < 2 for group in job.correlated):
        raise InputError("each list needs at least two parameters.", "correlated")
    for name in named:
        if name not in random:
            raise InputError(
                f"{quote(name)} is not a random parameter. {suggest(name, random)}", "correlated"
            )
        if named.count(name) > 1:
            raise InputError(
                f"{quote(name)} is listed twice. Put all that are correlated in one list.",
                "correlated",
            )
    return [pair for group in job.correlated for pair in combinations(group, 2)]
