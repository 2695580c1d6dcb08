"""Tell a computation that the numbers defeated from a bug of ours.

The first is a FitError, which may count as one failed replicate. A bug stops the job, since leaving
out the replicates that meet it would bias the answer.
"""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pydantic import ValidationError

from psml_core.errors import BugError, FitError, PsmlError, quote

# NumPy, SciPy and Python raise the same types for a wrong shape, so only the words tell.
_NO_SOLUTION = re.compile(r"singular|not converge|not positive definite|infs or NaNs", re.I)
_NOT_FINITE = re.compile(
    r"cannot convert float NaN|infs or NaNs|contains? NaN|is NaN|not finite|value too large", re.I
)
_OUTSIDE_DOMAIN = re.compile(r"math domain error|expected a .* input")
# The square of a number beyond this overflows, and that of its reciprocal is lost.
_EXTREME = 1e150


class CallerError(Exception):
    """Carries what the caller's own code raised through `computing`."""

    def __init__(self, error: Exception) -> None:
        self.error = error


@contextmanager
def computing(stage: str) -> Iterator[None]:
    """NaN and infinity are results. What they break is a failure, and any other error a bug."""
    try:
        with np.errstate(all="ignore"):
            yield
    except CallerError as carrier:
        raise carrier.error from carrier.error.__cause__
    except (PsmlError, BugError, MemoryError, OSError):
        raise
    except Exception as error:
        place = f"in the stage {quote(stage)} ({type(error).__name__})"
        if _is_numerical(error):
            raise FitError(
                f"the numbers left the range that can be computed with, {place}. Bound the "
                "parameters, or rescale the data or the time."
            ) from error
        raise BugError(
            f"psml stopped on a bug of its own, {place}. This is not your fault, nor your data's. "
            "Please report it, with the job."
        ) from error


def _is_numerical(error: Exception) -> bool:
    match error:
        case OverflowError() | FloatingPointError():
            return True
        case np.linalg.LinAlgError():
            return bool(_NO_SOLUTION.search(str(error)))
        case ValidationError():
            # A default that is made from other fields is skipped once one of them is refused.
            kinds = {found["type"] for found in error.errors()} - {"default_factory_not_called"}
            return kinds == {"finite_number"}
        case ZeroDivisionError():
            return _met_extremes(error)
        case ValueError() if _OUTSIDE_DOMAIN.match(str(error)):
            return _met_extremes(error)
    return type(error) is ValueError and bool(_NOT_FINITE.search(str(error)))


def _met_extremes(error: Exception) -> bool:
    """Whether the function that failed held a number at or beyond the ends of floats' range.

    Without one, the log of a negative number or a division by zero is a slip of ours.
    """
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    for value in frame.f_locals.values():
        if isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f":
            sizes = np.abs(np.extract(value != 0, value))
            if not ((sizes > 1 / _EXTREME) & (sizes < _EXTREME)).all():
                return True
    return False
