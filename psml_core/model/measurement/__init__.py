"""Observation errors. Each is one class, and is listed here."""

from psml_core.model.measurement.base import DirectError, NoisyError
from psml_core.model.measurement.continuous import Lognormal, Normal, Student
from psml_core.model.measurement.counts import Binomial, NegativeBinomial, Poisson
from psml_core.model.measurement.direct import Exact, Rounded

_ALL = Exact, Rounded, Normal, Lognormal, Student, Poisson, NegativeBinomial, Binomial
ERRORS: dict[str, type[DirectError | NoisyError]] = {error.name: error for error in _ALL}
