"""The job description that the library, the command and the service share."""

import json
import secrets
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from psml_core import limits
from psml_core.data.spec import DataSpec
from psml_core.errors import InputError, quote
from psml_core.model.spec import ModelSpec, ParameterSpec
from psml_core.schema import ARM, Formula, Spec, Text, expecting, validate

Kind = Literal["fit", "bootstrap", "loglik", "simulate", "profile", "forecast"]
ErrorName = Literal["exact", "rounded", "normal", "lognormal", "poisson", "negbin"]
MethodName = Literal["pedersen", "mbb", "regularized", "psml-mbb", "psml-reg", "guided", "auto"]

_Penalty = Annotated[float, Field(ge=0)]
_Penalties = Annotated[list[_Penalty], Field(min_length=1, max_length=limits.LAMBDAS)]


class ObservationSpec(Spec):
    """How one column measures the states."""

    of: Text | None = None
    error: ErrorName = "exact"
    resolution: float | None = Field(None, gt=0)
    sd: Formula | None = None
    size: Formula | None = None
    increment: bool = False


class SearchSpec(Spec):
    """Algorithm 1's λ₀, δ_λ, ε₀ and δ_ε."""

    start: float = Field(0.25, ge=0)
    step: float = Field(0.025, gt=0)
    target_error: float = Field(0.0, ge=0)
    min_improvement: float | None = Field(None, ge=0)


class MethodSpec(Spec):
    name: MethodName = "auto"
    paths: int | None = Field(None, ge=1, le=limits.PATHS)
    substeps: int | None = Field(None, ge=1, le=limits.SUBSTEPS)
    max_step: float | None = Field(None, gt=0)
    rho: float | None = Field(None, ge=0, le=1)
    penalty: Annotated[
        _Penalty | _Penalties | Literal["grid", "search"] | None,
        expecting(f'"grid", "search", a number from 0 up, or a list of up to {limits.LAMBDAS}'),
    ] = Field(None, alias="lambda")
    search: SearchSpec | None = None
    max_evaluations: int | None = Field(None, ge=10, le=1_000_000)
    budget: float | None = Field(None, gt=0, le=limits.BUDGET)


class BootstrapSpec(Spec):
    replicates: int = Field(1000, ge=2, le=limits.REPLICATES)
    level: float = Field(0.95, gt=0, lt=1)


class ProfileSpec(Spec):
    """`parameters` may name derived quantities too. Default: every estimated parameter."""

    parameters: list[Text] | None = Field(None, min_length=1, max_length=limits.PARAMETERS)
    points: int = Field(21, ge=9, le=limits.PROFILE_POINTS)
    level: float = Field(0.95, gt=0, le=0.9999)


class ForecastSpec(Spec):
    """Times count from each series' last observation, in the data's unit."""

    horizon: float | None = Field(None, gt=0, lt=1e100)
    step: float | None = Field(None, gt=0, lt=1e100)
    covariates: dict[Text, float] = Field({}, max_length=limits.PARAMETERS)
    level: float = Field(0.95, gt=0, lt=1)


class Job(Spec):
    """One request. A forecast runs a bootstrap first if `bootstrap` is given."""

    kind: Kind = "fit"
    name: Text | None = Field(None, max_length=200)
    model: Annotated[
        Annotated[Text, Tag(ARM + "name")] | Annotated[ModelSpec, Tag(ARM + "model")],
        Discriminator(lambda model: ARM + ("name" if isinstance(model, str) else "model")),
    ]
    data: DataSpec
    observe: dict[Text, ObservationSpec] | None = Field(
        None, min_length=1, max_length=limits.OBSERVED_COLUMNS
    )
    initial: dict[Text, Formula] = Field({}, max_length=limits.STATES)
    parameters: dict[Text, ParameterSpec] = Field({}, max_length=limits.PARAMETERS)
    method: MethodSpec = MethodSpec()
    bootstrap: BootstrapSpec = BootstrapSpec()
    profile: ProfileSpec = ProfileSpec()
    forecast: ForecastSpec = ForecastSpec()
    states: bool | None = None
    repeats: int | None = Field(None, ge=1, le=limits.REPEATS)
    derived: dict[Text, Formula] = Field({}, max_length=limits.PARAMETERS)
    seed: int | None = Field(None, ge=0, le=2**31 - 1)

    def seeded(self) -> "Job":
        """This job with its seed, drawn now if it had none."""
        if self.seed is not None:
            return self
        return self.model_copy(update={"seed": secrets.randbelow(2**31)})

    @property
    def bootstraps(self) -> bool:
        is_given = "bootstrap" in self.model_fields_set
        return self.kind == "bootstrap" or (self.kind == "forecast" and is_given)

    def to_json(self) -> str:
        return self.model_dump_json(exclude_unset=True)


def parse_job(description: object) -> Job:
    """Check the shape of a job given as plain values."""
    return validate(Job, description)


def parse_json(text: str | bytes) -> Any:
    """Read JSON. NaN passes, so that the check of the job can name the field that holds it."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except RecursionError:
        raise InputError("the JSON is nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"the key {quote(key)} appears twice in one JSON object.")
        found[key] = value
    return found


def read_job(path: Path) -> Job:
    """Read a job file: TOML if its name ends in .toml, otherwise JSON."""
    content = read_file(path, None)
    if path.suffix.lower() != ".toml":
        return parse_job(parse_json(content))
    marked_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        description = tomllib.loads(content.decode("utf-16" if marked_utf16 else "utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML in UTF-8: {error}.") from None
    return parse_job(description)


def read_data_file(job: Job, folder: Path) -> bytes | None:
    """The bytes of `data.path`, relative to `folder`; None if the job names no file."""
    if job.data.path is None:
        return None
    return read_file(folder / Path(job.data.path).expanduser(), "data.path")


def read_file(path: Path, field: str | None) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {quote(path, 300)}: {error.strerror}.", field) from None
    if len(content) > limits.FILE_BYTES:
        raise InputError(
            f"{quote(path.name)} is larger than the limit of {limits.FILE_BYTES >> 20} MiB.", field
        )
    return content
