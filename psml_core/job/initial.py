"""Where a state starts, as users write it: a value, or the law that it is drawn from."""

from typing import Annotated, Any

from pydantic import Discriminator, Tag

from psml_core.job.schema import ARM, Formula, Spec

STATIONARY = "stationary"


class InitialLaw(Spec):
    """Normal, with `mean` and `sd`; or lognormal, with `median` and `log_sd`."""

    mean: Formula | None = None
    sd: Formula | None = None
    median: Formula | None = None
    log_sd: Formula | None = None


def _arm(value: Any) -> str:
    return ARM + ("law" if isinstance(value, dict | InitialLaw) else "value")


InitialSpec = Annotated[
    Annotated[Formula, Tag(ARM + "value")] | Annotated[InitialLaw, Tag(ARM + "law")],
    Discriminator(_arm),
]


def formulas_of(initial: str | float | InitialLaw) -> list[str | float | None]:
    return list(dict(initial).values()) if isinstance(initial, InitialLaw) else [initial]
