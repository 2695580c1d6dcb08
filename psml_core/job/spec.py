"""The job description that the library, the command and the service share."""

import secrets
from typing import Annotated, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from psml_core import limits
from psml_core.job.data import DataSpec
from psml_core.job.events import EventSpec
from psml_core.job.initial import InitialSpec
from psml_core.job.model import ConstantSpec, Dynamics, IndexSpec, ModelSpec, ParameterSpec, Step
from psml_core.job.schema import ARM, Formula, Number, Span, Spec, Text, Whole, expecting, validate

Kind = Literal["fit", "bootstrap", "loglik", "simulate", "profile", "forecast", "study"]
IntervalKind = Literal["wald", "profile", "calibrated", "bootstrap"]
AUTO, KALMAN = "auto", "kalman"

_Penalty = Annotated[Number, Field(ge=0)]
_Penalties = Annotated[list[_Penalty], Field(min_length=1, max_length=limits.LAMBDAS)]
_Correlated = Annotated[list[Text], Field(min_length=1, max_length=limits.RANDOM_PARAMETERS)]


class ObservationSpec(Spec):
    """How one column measures the states."""

    of: Formula | None = None
    error: Text = "exact"
    resolution: Number | None = Field(None, gt=0)
    sd: Formula | None = None
    size: Formula | None = None
    df: Formula | None = None
    below: Formula | None = None
    above: Formula | None = None
    increment: Annotated[bool | Literal["accumulate"], expecting('true, false or "accumulate"')] = (
        False
    )

    @property
    def settings(self) -> dict[str, str | float]:
        """The keys given that belong to the error."""
        others = {"of", "error", "increment", "below", "above"}
        return {key: x for key, x in self if key not in others and x is not None}

    @property
    def formulas(self) -> list[str | float | None]:
        return [self.of, *self.settings.values(), self.below, self.above]


class SearchSpec(Spec):
    """Algorithm 1's λ₀, δ_λ, ε₀ and δ_ε."""

    start: Number = Field(0.25, ge=0)
    step: Number = Field(0.025, gt=0)
    target_error: Number = Field(0.0, ge=0)
    min_improvement: Number | None = Field(None, ge=0)


class MethodSpec(Spec):
    name: Text = AUTO
    paths: Whole | None = Field(None, ge=1, le=limits.PATHS)
    substeps: Whole | None = Field(None, ge=1, le=limits.SUBSTEPS)
    max_step: Number | None = Field(None, gt=0)
    # In continuous time: the fewest pieces into which a delay's longest lag is cut.
    delay_cells: Whole | None = Field(None, ge=2, le=limits.PAST_VALUES)
    rho: Number | None = Field(None, ge=0, le=1)
    penalty: Annotated[
        _Penalty | _Penalties | Literal["grid", "search"] | None,
        expecting(f'"grid", "search", a number from 0 up, or a list of up to {limits.LAMBDAS}'),
    ] = Field(None, alias="lambda")
    search: SearchSpec | None = None
    max_evaluations: Whole | None = Field(None, ge=10, le=1_000_000)
    starts: Whole | None = Field(None, ge=1, le=limits.STARTS)
    budget: Number | None = Field(None, gt=0, le=limits.BUDGET)

    @property
    def is_auto(self) -> bool:
        """Whether psml chooses the starts and the accuracy. With a sampler's name it does not."""
        return self.name in (AUTO, KALMAN)

    @property
    def fixes_steps(self) -> bool:
        return self.substeps is not None or self.max_step is not None

    @property
    def lays_steps(self) -> bool:
        """Whether the steps follow the model. If not, they are Euler's chain."""
        return self.is_auto and not self.fixes_steps


_NAME_AS_METHOD = BeforeValidator(lambda x: {"name": x} if isinstance(x, str) else x)


class BootstrapSpec(Spec):
    replicates: Whole = Field(1000, ge=2, le=limits.REPLICATES)
    level: Number = Field(0.95, gt=0, lt=1)


class ProfileSpec(Spec):
    """`parameters` may name derived quantities too. Default: all that is estimated or derived."""

    parameters: list[Text] | None = Field(None, min_length=1, max_length=limits.PARAMETERS)
    points: Whole = Field(21, ge=9, le=limits.PROFILE_POINTS)
    level: Number = Field(0.95, gt=0, le=0.9999)
    # Replicates for each end of each interval.
    calibrate: Whole | None = Field(None, ge=1, le=limits.CALIBRATION)


class ForecastSpec(Spec):
    """Times count from each series' last observation, in the data's unit."""

    horizon: Span | None = None
    step: Span | None = None
    covariates: dict[Text, Number] = Field({}, max_length=limits.PARAMETERS)
    level: Number = Field(0.95, gt=0, lt=1)


class StudySpec(Spec):
    """Data are simulated at `truth` where that is given, and otherwise at the starts."""

    replicates: Whole = Field(100, ge=2, le=limits.STUDY_REPLICATES)
    methods: list[Annotated[MethodSpec, _NAME_AS_METHOD]] | None = Field(
        None, min_length=1, max_length=limits.STUDY_METHODS
    )
    intervals: list[IntervalKind] = Field(["wald"], max_length=4)
    level: Number = Field(0.95, gt=0, le=0.9999)
    truth: dict[Text, Number] = Field({}, max_length=limits.PARAMETERS + limits.LABELS)


class Job(Spec):
    """One request. A forecast runs a bootstrap first if `bootstrap` is given."""

    kind: Kind = "fit"
    name: Text | None = Field(None, max_length=200)
    model: Annotated[
        Annotated[Text, Tag(ARM + "name")] | Annotated[ModelSpec, Tag(ARM + "model")],
        Discriminator(lambda model: ARM + ("name" if isinstance(model, str) else "model")),
    ]
    # In place of the model's.
    dynamics: Dynamics | None = None
    step: Step | None = None
    indices: dict[Text, IndexSpec] = Field({}, max_length=limits.INDICES)
    constants: dict[Text, ConstantSpec] = Field({}, max_length=limits.PARAMETERS)
    data: DataSpec
    covariates: DataSpec | None = None
    define: dict[Text, Formula] = Field({}, max_length=limits.DEFINITIONS)
    # None stands for a built-in model's own.
    events: list[EventSpec] | None = Field(None, max_length=limits.EVENTS)
    observe: dict[Text, ObservationSpec] | None = Field(
        None, min_length=1, max_length=limits.OBSERVED_COLUMNS
    )
    initial: dict[Text, InitialSpec] = Field({}, max_length=limits.STATES)
    # What delays see before the start.
    history: dict[Text, Formula] = Field({}, max_length=limits.STATES)
    parameters: dict[Text, ParameterSpec] = Field({}, max_length=limits.PARAMETERS + limits.LABELS)
    correlated: list[_Correlated] = Field([], max_length=limits.RANDOM_PARAMETERS)
    method: MethodSpec = MethodSpec()
    bootstrap: BootstrapSpec = BootstrapSpec()
    profile: ProfileSpec = ProfileSpec()
    forecast: ForecastSpec = ForecastSpec()
    study: StudySpec = StudySpec()
    # What a simulated series must meet to stand in for a real one.
    condition: Formula | None = None
    states: bool | None = None
    repeats: Whole | None = Field(None, ge=1, le=limits.REPEATS)
    derived: dict[Text, Formula] = Field({}, max_length=limits.PARAMETERS)
    seed: int | None = Field(None, ge=0, le=2**31 - 1)
    # Fields, such as initial.S, and what was made up for them. A result names those that remain.
    placeholders: dict[Text, Formula] = Field({}, max_length=limits.PARAMETERS)

    def seeded(self) -> "Job":
        """This job with its seed, drawn now if it had none."""
        if self.seed is not None:
            return self
        return self.model_copy(update={"seed": secrets.randbelow(2**31)})

    def as_kind(self, kind: str) -> "Job":
        """A forecast keeps its horizon, in which some events may lie."""
        kept = {"forecast": self.forecast} if self.kind == "forecast" else {}
        return self.model_copy(update={"kind": kind, **kept})

    @property
    def bootstraps(self) -> bool:
        is_given = "bootstrap" in self.model_fields_set
        return self.kind == "bootstrap" or (self.kind == "forecast" and is_given)

    @property
    def placeholders_left(self) -> dict[str, str | float]:
        parts = {"data", "step", "observe", "initial", "parameters", "constants"}
        description = self.model_dump(include=parts & {x.split(".")[0] for x in self.placeholders})

        def value_of(field: str) -> object:
            found: object = description
            for key in field.split("."):
                found = found.get(key) if isinstance(found, dict) else None
            return found

        return {field: x for field, x in self.placeholders.items() if value_of(field) == x}

    def to_json(self) -> str:
        return self.model_dump_json(exclude_unset=True)


def parse_job(description: object) -> Job:
    """Check the shape of a job given as plain values."""
    return validate(Job, description)
