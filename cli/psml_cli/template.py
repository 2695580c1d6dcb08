"""The commented job file that `psml init` writes. Every guess in it says that it is one."""

import os
from collections.abc import Iterator
from pathlib import Path

from psml_core.data.reading import read_table
from psml_core.job.data import DataSpec
from psml_core.job.files import File, read_file
from psml_core.job.texts import toml_pair, toml_value
from psml_core.model.builtins import Builtin, find_builtin
from psml_core.plan.guess import Part, guess_job

_MADE_UP = "  # CHECK: a placeholder."
_ONE_DOSE = "One dose, at the start: see [initial]."
_DOSE_ROWS = "This is a NONMEM data set, whose rows give the doses."
_ABOUT_DATA = {
    "time": "  # A guess. Rates are per unit of this time.",
    "time_unit": '  # A guess: "years", "months", "weeks", "days" or "hours".',
    "dt": '  # CHECK: the time between rows. Or name a column, as time = "COLUMN".',
    "series": "  # A guess.",
    "pivot": "  # A guess: its labels spread the other columns, as in cases[child].",
    "nonmem": "  # CHECK: the states that CMT numbers. Without CMT, doses go to the first.",
}


def job_template(model: str, data: Path, folder: Path) -> tuple[str, str | None]:
    """And why it is refused as it stands, if it is."""
    builtin, file = find_builtin(model), File(data.name, read_file(data, None))
    job, refusal = guess_job(builtin, file, DataSpec())
    columns = read_table(file.content, file.name, DataSpec()).columns
    lines = [
        f"# {builtin.summary}.",
        "# `psml preview FILE` draws this job over the data, and `psml run FILE` fits it.",
        "",
        'kind = "fit"  # Or "profile", "bootstrap", "forecast", "loglik", "simulate" or "study".',
        f"{toml_pair('model', model)}  # `psml models {model}` shows its equations.",
        "seed = 1",
        *[toml_pair("step", job.get("step")) + _MADE_UP] * ("step" in job),
        *[f"events = []  # {_DOSE_ROWS if 'nonmem' in job['data'] else _ONE_DOSE}"]
        * ("events" in job),
        "",
        "[data]",
        f"# Its columns are {toml_value([column for column in columns if column])}.",
        toml_pair("path", _relative(data, folder)),
        *(toml_pair(key, value) + _ABOUT_DATA[key] for key, value in job["data"].items()),
        *['# series = "COLUMN"  # If there are several.'] * ("series" not in job["data"]),
        *_model_lines(builtin, job),
    ]
    return "\n".join(lines) + "\n", refusal


def _relative(data: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(data.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        return data.resolve().as_posix()


def _model_lines(builtin: Builtin, job: Part) -> Iterator[str]:
    made_up, given = job.get("placeholders", {}), job.get("parameters", {})
    defaults = {name: p.model_dump(exclude_none=True) for name, p in builtin.parameters.items()}
    parameters = {name: defaults.get(name, {}) | given.get(name, {}) for name in defaults | given}

    def section(name: str, entries: Part, *comments: str) -> Iterator[str]:
        yield from ("", *(f"# {comment}" for comment in comments), f"[{name}]")
        for key, value in entries.items():
            is_made_up = any(f"{name}.{key}{part}" in made_up for part in ("", ".fixed", ".sd"))
            yield toml_pair(key, value) + _MADE_UP * is_made_up

    if builtin.model.indices:
        own = builtin.model.model_dump(include={"indices", "constants"})
        yield from section("indices", job.get("indices", own["indices"]))
        about = 'CHECK: these are made up. Give lists, or a table as { path = "FILE.csv" }.'
        yield from section("constants", job.get("constants", own["constants"]), about)
    yield from section(
        "observe",
        job.get("observe", {}),
        f"CHECK what each column measures. The states are {', '.join(builtin.model.states)}.",
        'Errors: "exact", "rounded" for whole counts, "poisson" or "negbin" (with size) for',
        'sampled counts, "normal" or "lognormal" (with sd). For new cases in each period, add',
        "increment = true.",
    )
    yield from section(
        "initial",
        job.get("initial", {}),
        "Each state at the first row: a number, a column, or a parameter to estimate.",
        "An exact or rounded column gives its own.",
    )
    about = "Rough starting values and bounds. To hold one, write { fixed = VALUE }."
    yield from section("parameters", parameters, about)
    if made_up:
        about = "A result names each of these that is unchanged. If one is right, delete it here."
        yield from section("placeholders", made_up, about)
