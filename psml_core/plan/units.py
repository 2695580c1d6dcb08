"""The pieces that a job is cut into, for whoever runs and stores them."""

from typing import NamedTuple, Self

from pydantic import BaseModel, ConfigDict, JsonValue

from psml_core.report.progress import outlook


class Message(BaseModel):
    """What passes between stages and processes. It can be stored as strict JSON."""

    # A job uses few of them, and building all would delay every process that starts.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    def but(self, **changes: object) -> Self:
        """Return a copy with these fields changed."""
        return self.model_copy(update=changes)


class Usage(NamedTuple):
    evaluations: int = 0
    work: float = 0.0
    compile_s: float = 0.0
    compute_s: float = 0.0


class Unit(Message):
    """What one unit of work found."""

    usage: Usage = Usage()


class Failure(Unit):
    failure: str
    # Whether the job is at fault, rather than the computation.
    bad_start: bool = False


# The name of a bootstrap's last stage, whose units the service shows as they come.
REPLICATES = "replicates"


class Replicate(Unit):
    estimates: dict[str, float | None]
    converged: bool
    left_out: int = 0


class StageStart(Message):
    """A job at the start of a stage, whose `units` are independent and numbered from 0."""

    name: str
    units: int
    # How many more units are expected after this stage, for progress bars.
    units_after: int = 0
    # For a long search: the CPU time that it has left, and the best log-likelihood so far.
    seconds_left: float | None = None
    best_loglik: float | None = None
    # What the earlier stages gave, by name. Each stage reads its own typed view of it.
    context: dict[str, JsonValue] = {}

    def outlook(self, workers: int) -> str | None:
        """A line for someone who waits for a long search."""
        return outlook(
            self.name, self.seconds_left and self.seconds_left / workers, self.best_loglik
        )
