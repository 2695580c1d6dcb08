"""Models in discrete time: a map, or a chain whose step is part of the model."""

from psml_core.job.spec import Job
from psml_core.model.builtins import template_of


def is_map(job: Job | None) -> bool:
    return job is not None and template_of(job).model.dynamics == "map"


def own_step(job: Job | None) -> float | None:
    """Return the step that defines the job's model, or None in continuous time."""
    if job is None:
        return None
    return job.step or template_of(job).model.step or (1.0 if is_map(job) else None)


def step_text(step: float) -> str:
    """Write a step so that it can be typed again: a twelfth is 1/12, and not 0.0833333."""
    short, inverse = f"{step:.6g}", f"{1 / step:.6g}"
    if float(short) != step and abs(float(inverse) * step - 1) < 1e-12:
        return f"1/{inverse}"
    return f"{step:.12g}"


def chain_name(job: Job) -> str:
    """Return the usual name of the chain that a `step` makes of a model in continuous time."""
    spec = template_of(job).model
    if spec.dynamics == "jump":
        return "Euler-multinomial"
    return "Euler–Maruyama" if spec.reactions or spec.diffusion or spec.covariance else "Euler"
