"""A job before it is fitted: its data, under simulations at the starting values.

The rows, steps and paths are bounded, and so is the size of what is compiled. The web page also
bounds the time, and shows the last of `better_charts` that was ready by then.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from psml_core.arrays import Flags, Floats, Integers, nullable
from psml_core.data.constant_files import with_constant_files
from psml_core.data.covariate_table import read_covariate_table
from psml_core.data.frames import with_covariate_text
from psml_core.data.panel import Panel
from psml_core.data.preview import observable_columns
from psml_core.indices.expansion import data_to_read
from psml_core.inference.curves import Ensemble, simulated
from psml_core.inference.settings import SIMULATION_SUBSTEPS, STEP_WORK, sampling_of, unit_stepping
from psml_core.job.arguments import AnyJob, load_job
from psml_core.job.files import read_covariate_file, read_data_file
from psml_core.job.spec import Job
from psml_core.kernels.design import Design
from psml_core.kernels.layout.cuts import lay_steps
from psml_core.kernels.layout.error import SIMULATION
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.faults import computing
from psml_core.plan.plan import read_panel
from psml_core.problem.assemble import assemble
from psml_core.problem.problem import Problem
from psml_core.problem.selection import select
from psml_core.problem.timeline import Timeline
from psml_core.report import time_charts
from psml_core.report.charts import Chart
from psml_core.results.records import Fitted, Numbers, Preview, Simulations, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

T = TypeVar("T")

_PANELS, _PATHS, _INDIVIDUALS, _LINES = 6, 256, 48, 12
# In kernel instructions.
_WORK = 3e8
_KEPT_DESIGNS, _FEWEST_POINTS = 8, 100
# Steps that follow the model take time to compile, as the cube of the states. Above the first
# number that is over a second, so Euler's steps give a first picture; above the second, the only,
# unless the model is large enough to have steps in loops.
_STATES_FOR_A_SKETCH, _STATES_FOR_EULER = 5, 12
_TOO_LONG = "The steps are too long for these values"
_UNCHECKED = "The steps were not checked, and may be too long"


@dataclass(frozen=True)
class Size:
    """In all panels: the most rows that are simulated, points of a curve, and rows times paths.

    Quantities with indices have up to so many `panels`.
    """

    rows: int
    points: int
    path_rows: int
    panels: int


# For a file or a notebook; and for following a slider, at about the cost of a short series.
STILL, LIVE = Size(20_000, 1500, 1_000_000, 20), Size(1000, 500, 64_000, 8)


def preview_job(job: AnyJob, data: "DataFrame | None" = None) -> "Figure":
    from psml_core.report.canvas import draw

    job, folder = load_job(with_covariate_text(job))
    job = with_constant_files(job, folder)
    content = read_data_file(job, folder) if data is None else data
    panel = read_panel(data_to_read(job), content, None)
    spec, file = job.covariates, read_covariate_file(job, folder)
    with np.errstate(all="ignore"):
        table = read_covariate_table(spec, file, panel) if spec else None
    return draw(preview_chart(job, problem_of(job, panel, table)))


def problem_of(job: Job, panel: Panel, covariates: Panel | None) -> Problem:
    """It need not have anything to estimate yet."""
    kind = job.kind if job.kind in ("simulate", "study") else "loglik"
    with np.errstate(all="ignore"):
        return assemble(job.as_kind(kind), panel, covariates)


def data_chart(panel: Panel, columns: Sequence[str]) -> Chart | None:
    """Without a model: those of `columns` that hold numbers, or else the first that do."""
    wanted = list(filter(None, map(panel.find, columns)))
    numeric = observable_columns(panel, wanted)
    if not (names := [name for name in wanted if name in numeric]):
        numeric = observable_columns(panel)
        for name in filter(None, (panel.spec.time, panel.spec.series)):
            numeric.pop(panel.find(name) or "", None)
        names = [name for name, x in numeric.items() if np.nanmin(x) < np.nanmax(x)][:_PANELS]
    if not names:
        return None
    timeline = Timeline.of(panel)
    values = {name: numeric[name][timeline.source] for name in names}
    shown = np.flatnonzero(timeline.series < _series_shown(len(names)))
    data, note = _data(timeline, values, shown, LIVE)
    return time_charts.preview(
        Preview(data=data, note=note), time_charts.View(panel.spec), LIVE.panels
    )


class Recent(Generic[T]):
    """The last few things that were made, by their keys."""

    def __init__(self, most: int) -> None:
        self._most, self._kept = most, dict[object, T]()

    def __contains__(self, key: object) -> bool:
        return key in self._kept

    def get(self, key: object, make: Callable[[], T]) -> T:
        self._kept[key] = found = self._kept.pop(key) if key in self._kept else make()
        if len(self._kept) > self._most:
            del self._kept[next(iter(self._kept))]
        return found


class Designs:
    """Those of the last few previews. Writing kernels takes longer than running them."""

    def __init__(self) -> None:
        self._recent = Recent[Design](_KEPT_DESIGNS)

    def of(self, job: Job, problem: Problem) -> Design:
        """For its kernels alone. A table that the job names must not have changed."""
        return self._recent.get(_key(job, problem), lambda: Design(problem))

    def has(self, job: Job, problem: Problem) -> bool:
        return _key(job, problem) in self._recent


def _key(job: Job, problem: Problem) -> object:
    """All that the kernels depend on."""
    kinds = tuple((p.name, p.fixed, p.start == 0) for p in problem.pooled.parameters)
    model = problem.model
    at_zero = [sorted(states) for states in (model.square_root, model.sinking, model.reflected)]
    # How much of the past is kept follows from a lag's value or its bounds.
    lags = [(p.start, p.lower, p.upper) for p in problem.pooled.parameters if p.name in model.lags]
    return job.model_dump_json(exclude={"parameters"}), kinds, str(at_zero), str(lags)


def _lays_steps(job: Job, problem: Problem) -> bool:
    """A delay's past makes many states, but none of them is costly."""
    return job.method.lays_steps and problem.model.step is None and not problem.model.has_delays


def better_charts(
    job: Job, problem: Problem, designs: Designs, is_sketch: bool = False
) -> Iterator[Chart]:
    """For the web page. Each takes longer than the one before."""
    is_slow = _STATES_FOR_A_SKETCH < len(problem.model.states) <= _STATES_FOR_EULER
    if _lays_steps(job, problem) and is_slow and not (is_sketch or designs.has(job, problem)):
        yield preview_chart(job, problem, designs, LIVE, is_sketch=True)
    yield preview_chart(job, problem, designs, LIVE, is_sketch)


def preview_chart(
    job: Job,
    problem: Problem,
    designs: Designs | None = None,
    size: Size = STILL,
    is_sketch: bool = False,
) -> Chart:
    """The job's seed, or 0, fixes the noise, so that paths move smoothly with the parameters.

    A sketch takes Euler's steps, which compile quickly, and does not check them.
    """
    timeline, columns = problem.timeline, [o.column for o in problem.observations]
    totals = (problem.column_totals if columns else problem.state_totals).places
    count = min(_series_shown(len(columns or problem.model.states) + len(totals)), timeline.count)
    series, most_rows = np.arange(count), size.rows // count
    rows, part = timeline.rows_of(series, most_rows), select(problem, series, most_rows)
    kept = timeline.up_to_last(np.any(problem.scored, axis=1) | (job.kind == "simulate"))[rows]
    design = (designs or Designs()).of(job, problem).at_rows_of(part)
    first = sampling_of(job.model_copy(update={"kind": "simulate"}), part, design)
    is_too_slow = len(problem.model.states) > _STATES_FOR_EULER and not problem.has_many_states
    is_sketch = _lays_steps(job, problem) and (is_sketch or is_too_slow)
    if is_sketch:
        first = replace(first, stepping=unit_stepping(part).refined(SIMULATION_SUBSTEPS))
    with computing("preview"):
        each = _each_series(job, Workspace(design, part), first, kept, size)
        tables, bands, doubts = zip(*each, strict=True)
    data, note = _data(timeline, dict(zip(columns, problem.values.T, strict=True)), rows, size)
    notes = dict.fromkeys([note, _UNCHECKED * is_sketch, *doubts])
    found = Preview(
        data=data,
        simulations=joined(tables),
        band=joined(bands),
        note=". ".join(filter(None, notes)),
    )
    view = time_charts.View(job.data, labelling=problem.labelling)
    return time_charts.preview(found, view, size.panels)


def _each_series(
    job: Job, whole: Workspace, first: Sampling, kept: Flags, size: Size
) -> Iterator[tuple[Simulations, Fitted, str]]:
    """Its simulations and band, and any doubt about its steps."""
    problem, seed = whole.data, Seed(job.seed or 0)
    count, states = problem.timeline.count, len(problem.model.own_states)
    thetas = np.tile(problem.start, (count, 1, 1))
    if problem.population is not None:
        thetas = problem.population.draws(problem.start, _INDIVIDUALS, generator(child(seed, 0)))
    # Steps for 16 paths. One that is linearised multiplies matrices, and counts as `weight`.
    most = _WORK / (STEP_WORK * states * count)
    weight = 1 if first.stepping.is_euler else max(states / 4, 1) ** 2
    most_paths = min(size.path_rows / max(kept.sum(), 1), _PATHS)
    crowd = -(-(len(problem.observations) or states) // size.panels)
    points = max(size.points // (count * crowd), _FEWEST_POINTS)
    for series in range(count):
        part, sampling = whole.pooled.of_series(np.array([series]), first)
        own, rows = thetas[series], kept[problem.timeline.rows_of(np.array([series]))]
        part = replace(part, design=part.design.up_to(rows))
        sampling, doubt = _affordable(part, sampling, np.median(own, axis=0), most, weight)
        steps = part.design.step_counts(sampling.stepping)[0]
        paths = int(np.clip(16 * most / (weight * steps), 8, most_paths))
        own = own[: max(paths // 8, 2)] if len(own) > 1 else own
        found = simulated(part, sampling.stepping, own, paths, rows, child(seed, 1, series))
        yield *_thinned(found, points, child(seed, 2)), doubt


def _affordable(
    workspace: Workspace, sampling: Sampling, theta: Floats, most: float, weight: float
) -> tuple[Sampling, str]:
    stepping, doubt = sampling.stepping, ""
    if stepping.is_model:
        return sampling, doubt
    if (excess := weight * workspace.design.step_counts(stepping)[0] / most) > 1:
        stepping, doubt = stepping.refined(max(1 / excess, 1 / stepping.substeps)), _UNCHECKED
        stepping = replace(stepping, max_step=None)
    elif not (stepping.is_euler or stepping.adapts):
        stepping, error = lay_steps(workspace, sampling, theta, SIMULATION, most / 50)
        doubt = _TOO_LONG if error.size > SIMULATION.serious else ""
    return replace(sampling, stepping=stepping), doubt


def _thinned(found: Ensemble, points: int, seed: Seed) -> tuple[Simulations, Fitted]:
    found = found.every(-(-len(found.states) // points))
    problem, lines = found.dense.problem, min(found.states.shape[1], _LINES)
    labels = problem.timeline.labels(np.ones(len(found.states), dtype=bool), to_days=False)
    states = np.moveaxis(problem.model.as_seen(found.states), 2, 0)

    def column(values: Floats) -> Numbers:
        return nullable(values[:, :lines].T.ravel())

    table = Simulations(
        series=labels["series"] and labels["series"] * lines,
        time=labels["time"] * lines,
        date=labels["date"] and labels["date"] * lines,
        repeat=np.repeat(np.arange(1, lines + 1), len(found.states)).tolist(),
        states={
            n: column(x)
            for n, x in zip(problem.model.own_states, states, strict=False)
            if not problem.observations
        },
        observations={
            o.column: column(found.formulas(c)[0]) for c, o in enumerate(problem.observations)
        },
    )
    return table, found.table(seed)


def _series_shown(quantities: int) -> int:
    return min(max(_PANELS // quantities, 1), 4)


def _data(
    timeline: Timeline, columns: dict[str, Floats], shown: Integers, size: Size
) -> tuple[Simulations, str]:
    """Of the rows that are `shown`, few enough to draw; and a note of what is left out."""
    count, measured = int(timeline.series[shown[-1]]) + 1, shown[~timeline.added[shown]]
    every, rows = -(-len(measured) // (4 * size.points)), np.zeros(len(timeline.time), dtype=bool)
    rows[measured[::every]] = True
    values = {name: nullable(column[rows]) for name, column in columns.items()}
    notes = [
        f"The first {count} of {timeline.count:,} series" * (count < timeline.count),
        f"The first {len(shown):,} rows" * int(len(shown) < timeline.offsets[count]),
        f"One row in {every}" * (every > 1),
    ]
    table = Simulations(**timeline.labels(rows), repeat=[], states={}, observations=values)
    return table, ". ".join(filter(None, notes))
