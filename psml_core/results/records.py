"""The parts of a result that are tables: columns of equal length, with null for what is unknown."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel, ConfigDict

if TYPE_CHECKING:
    from pandas import DataFrame

Numbers = list[float | None]
Column = tuple[str, Sequence[str | float | None]]


class Record(BaseModel):
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, serialize_by_alias=True, validate_by_name=True
    )


class Tabular(Record):
    @abstractmethod
    def _columns(self) -> Iterator[Column]: ...

    def columns(self) -> dict[str, Sequence[str | float | None]]:
        """A column whose name is taken gets a `_` after it."""
        found: dict[str, Sequence[str | float | None]] = {}
        for name, column in self._columns():
            while name in found:
                name += "_"
            found[name] = column
        return found

    def to_frame(self) -> "DataFrame":
        return frame_of(self.columns())


def frame_of(columns: Mapping[str, Sequence[str | float | None]]) -> "DataFrame":
    from pandas import DataFrame

    nan = float("nan")
    return DataFrame({name: [nan if x is None else x for x in xs] for name, xs in columns.items()})


class Timed(Tabular):
    """`series` is None for data without a series column, and `date` for data without dates."""

    series: list[str] | None
    time: list[float]
    date: list[str] | None = None

    def _columns(self) -> Iterator[Column]:
        return self.places()

    def places(self) -> Iterator[Column]:
        """Yield the columns that tell the rows apart."""
        if self.series is not None:
            yield "series", self.series
        yield "time", self.time
        if self.date is not None:
            yield "date", self.date


TimedT = TypeVar("TimedT", bound=Timed)


def joined(tables: Sequence[TimedT]) -> TimedT:
    """The rows of all of them. What is not a column is the first one's."""
    if len(tables) == 1:
        return tables[0]

    def join(parts: list[Any]) -> Any:
        if isinstance(parts[0], dict):
            return {key: join([part[key] for part in parts]) for key in parts[0]}
        return list(chain(*parts)) if isinstance(parts[0], list) else parts[0]

    return type(tables[0]).model_validate(join([table.model_dump() for table in tables]))


class Simulations(Timed):
    repeat: list[int]
    states: dict[str, Numbers]
    observations: dict[str, Numbers]

    def places(self) -> Iterator[Column]:
        yield "repeat", self.repeat
        yield from super().places()

    def _columns(self) -> Iterator[Column]:
        yield from super()._columns()
        yield from self.observations.items()
        for name, column in self.states.items():
            yield name + "_state" * (name in self.observations), column


class Band(Record):
    mean: Numbers
    low: Numbers
    high: Numbers


def _band_columns(bands: dict[str, Band], suffix: str) -> Iterator[Column]:
    for name, band in bands.items():
        yield f"{name}{suffix}", band.mean
        yield f"{name}{suffix}_low", band.low
        yield f"{name}{suffix}_high", band.high


class Banded(Timed):
    """For each of its fields of bands, `totals` has those of sums over indices, such as S[*]."""

    totals: dict[str, dict[str, Band]] = {}

    def with_totals(self, field: str) -> dict[str, Band]:
        return {**getattr(self, field), **self.totals.get(field, {})}


class States(Banded):
    """At the estimates: given the data up to each row (filtered), and given all (smoothed)."""

    level: float
    filtered: dict[str, Band]
    smoothed: dict[str, Band]

    def _columns(self) -> Iterator[Column]:
        yield from super()._columns()
        yield from _band_columns(self.smoothed, "_smoothed")
        yield from _band_columns(self.filtered, "_filtered")


class Prediction(Record):
    """`predicted` is the median given earlier rows, and `quantile` where `observed` fell.

    Under the right model a quantile is uniform, and its normal score, `residual`, standard normal.
    """

    observed: Numbers
    predicted: Numbers
    quantile: Numbers
    residual: Numbers


class Residuals(Timed):
    """`loglik` and `effective_sample_size` (of `paths`) are those of the gap before each row."""

    paths: int
    loglik: Numbers
    effective_sample_size: Numbers
    observations: dict[str, Prediction]

    def _columns(self) -> Iterator[Column]:
        yield from super()._columns()
        yield "loglik", self.loglik
        yield "effective_sample_size", self.effective_sample_size
        for name, prediction in self.observations.items():
            yield name, prediction.observed
            yield f"{name}_predicted", prediction.predicted
            yield f"{name}_quantile", prediction.quantile
            yield f"{name}_residual", prediction.residual


class Fitted(Banded):
    """What would be observed at and between the rows, given all the data and the estimates."""

    level: float
    observations: dict[str, Band]

    def _columns(self) -> Iterator[Column]:
        yield from super()._columns()
        yield from _band_columns(self.observations, "")


class Forecast(Banded):
    """`parameter_sets` counts the bootstrap replicates mixed, or is 1 for the estimates alone."""

    level: float
    parameter_sets: int
    # In standard deviations.
    step_error: float | None = None
    states: dict[str, Band]
    observations: dict[str, Band]

    def _columns(self) -> Iterator[Column]:
        yield from super()._columns()
        yield from _band_columns(self.observations, "")
        yield from _band_columns(self.states, "_state")


class Calibration(Record):
    """One end of an interval, from data that were simulated with the quantity at `value`.

    `cutoff` is None if too few succeeded. `left_out` counts series that failed the condition.
    """

    value: float
    cutoff: float | None
    cutoff_se: float | None
    succeeded: int
    failed: int
    left_out: int


class Profile(Tabular):
    """The interval is where `smoothed` is within `cutoff` of its maximum.

    With a `calibration`, each end has a cutoff of its own; one that is plainly open has None.
    """

    value: list[float]
    loglik: Numbers
    loglik_se: Numbers
    smoothed: Numbers
    maximum: float | None
    cutoff: float | None
    calibration: tuple[Calibration | None, Calibration | None] | None = None

    def _columns(self) -> Iterator[Column]:
        for name in ("value", "loglik", "loglik_se", "smoothed"):
            yield name, getattr(self, name)


class Preview(Record):
    """A job before it is fitted. `simulations` are of expected values, and `band` adds the errors.

    `note` says what was left out.
    """

    data: Simulations
    simulations: Simulations | None = None
    band: Fitted | None = None
    note: str = ""
