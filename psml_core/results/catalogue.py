"""Every warning that psml gives. docs/warnings.md is this list, and a test keeps it so.

A note changes no number. With a caution the numbers may mislead, and with a serious warning they
should not be used. Entries that share a code share a severity and a cause.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args

from pydantic import Field, JsonValue

from psml_core.results.records import Record

Severity = Literal["note", "caution", "serious"]


def _entry_of(notice: dict[str, Any]) -> "Entry":
    """For results that were stored with only a code and a message."""
    code = notice.get("code", "")
    unknown = Entry("it has a warning that this release does not know", "caution", code, "", "")
    return next((entry for entry in ENTRIES if entry.code == code), unknown)


class NextStep(Record):
    """`changes` to the job, as a JSON merge patch: a null removes its key."""

    label: str
    changes: dict[str, JsonValue]


class Notice(Record):
    """A warning: `code` is for programs, and `message` says what was found and what to do."""

    code: str
    message: str
    severity: Severity = Field(default_factory=lambda notice: _entry_of(notice).severity)
    cause: str = Field(default_factory=lambda notice: _entry_of(notice).cause)
    next_step: NextStep | None = None


@dataclass(frozen=True)
class Entry:
    """Call it with the values for the braces in its finding and its advice."""

    cause: str
    severity: Severity
    code: str
    finding: str
    advice: str

    def __call__(self, **values: object) -> Notice:
        message = f"{self.finding} {self.advice}".format(**values)
        return Notice(code=self.code, message=message, severity=self.severity, cause=self.cause)


class _Cause:
    """Warnings of one cause are shown together, and a verdict names the causes."""

    def __init__(self, clause: str) -> None:
        self.clause = clause
        self.note, self.caution, self.serious = (
            partial(Entry, clause, severity) for severity in get_args(Severity)
        )


# What is to be mended first comes first.
_MADE_UP = _Cause("the job still has values that were made up for it")
_MISREAD = _Cause("the data may have been misread")
_UNMEANT = _Cause("the job may not say what was meant")
_MISFIT = _Cause("the model does not fit the data")
_UNCHECKED = _Cause("the model was not checked against the data")
_MISSED = _Cause("the search may have missed the best fit")
_WEAK = _Cause("the data say too little about some parameters")
_EDGE = _Cause("an estimate is at the edge of its range")
_ROUGH_ERRORS = _Cause("the standard errors are only rough")
_REPLICATES = _Cause("the simulated replicates give only rough figures")
_PERCENTILES = _Cause("the bootstrap's intervals miss the truth too often")
_PROFILE = _Cause("a profile could not be traced well")
_CROWDED = _Cause("too much is observed at once for a particle filter")
_COARSE = _Cause("the computation is too coarse")
_FEW = _Cause("a diffusion is rough so near zero")
_LOST = _Cause("simulations leave the model's domain")
_NARROW = _Cause("the forecast's bands are too narrow")
_RANKING = _Cause("the ranking is in doubt")
CAUSES = [cause.clause for cause in list(globals().values()) if isinstance(cause, _Cause)]


# Reading the data.
ROWS_SKIPPED = _MISREAD.caution(
    "rows_skipped",
    "Skipped {place}: {file} {rows}, beginning {text}.",
    "If that is data, {remedy}.",
)
SUMMARY_ROWS = _MISREAD.caution(
    "summary_rows",
    "{file} seems to have a total or an average in {rows}, which was read as data.",
    "If it is a summary, remove it and any others.",
)
SHORT_ROWS = _MISREAD.caution(
    "short_rows",
    "{file} has fewer cells than column names in {rows}.",
    "The last cells were taken as empty; check that none is missing from the middle.",
)
EMPTY_ROWS = _MISREAD.caution(
    "empty_rows",
    "{file} is empty in {rows}, which was not counted as a step of dt.",
    "Write NA there for a missing value, or remove the row.",
)
MISSING_MARKER = _MISREAD.caution(
    "missing_marker",
    "{column} is {value:g} in {rows}, and was read as that number.",
    'If it means missing, set data.missing to ["{value:g}"].',
)
DOUBTFUL_SERIES = _MISREAD.caution(
    "doubtful_series",
    "{label} in {row} was taken as a series of its own{other}.",
    "If it is not one, correct the file.",
)
FORMULAS_ARE_ZERO = _MISREAD.caution(
    "formulas_are_zero",
    "Every formula in {column} has the stored result 0, from {file} cell {cell} on.",
    "If that is wrong, recalculate the workbook and save it again.",
)
CODED_TIME = _MISREAD.caution(
    "coded_time",
    "{column} was read as plain numbers. It looks like {code}.",
    "If so, the gaps between rows are wrong: write the times as valid dates, such as 1990-12-31.",
)
TIME_UNIT_UNUSED = _MISREAD.caution(
    "time_unit_unused",
    "{column} holds numbers, not dates, so data.time_unit has no effect.",
    "If they are a spreadsheet's serial dates, they count days; to convert them, set "
    'data.date_format to "serial".',
)
ZONE_MISSING = _MISREAD.caution(
    "zone_in_doubt",
    "The time in {place} has no zone, though the data's times have one. It was read as their "
    "local time.",
    "Write its zone, as in 1990-12-31T08:00+02:00.",
)
ZONE_IGNORED = _MISREAD.caution(
    "zone_in_doubt",
    "The time in {place} has a zone, though the data's times have none. It was read as written, "
    "as if both were in one zone.",
    "Give the data's times their zone, or write this one in their local time without a zone.",
)
WHERE_UNDECIDED = _MISREAD.caution(
    "where_undecided",
    "data.where left out {file} {rows}, where an empty cell leaves its condition undecided.",
    "Say what is meant with is_na, as in is_na(x) | x > 0 or !is_na(x) & x > 0.",
)
WHERE_CLOSES_GAPS = _MISREAD.caution(
    "where_closes_gaps",
    "data.where left out {file} {rows}, and the rows on either side are now one dt apart.",
    "If time passed there, keep those rows and empty their cells with data.columns.",
)
TEXT_NOT_FOUND = _MISREAD.caution(
    "text_not_found", "{field} compares {column} with {text}, which no row has.", "{advice}"
)
TEXT_NEARLY_FOUND = _MISREAD.caution(
    "text_nearly_found",
    "{field} compares {column} with {text}, and took {other} as something else.",
    "If they are the same, correct the file, or compare with each.",
)
UNLABELLED_VALUES = _MISREAD.caution(
    "unlabelled_values",
    "{column} has a value in {file} {rows}, but {pivot} has no label there, so it was left out.",
    "Give those rows their labels.",
)
MDV_SCORED = _MISREAD.serious(
    "mdv_scored",
    "{column} was taken as measured in {file} {rows}, which MDV, EVID or AMT marks as no "
    "observation.",
    "If this is a NONMEM data set, set data.nonmem. Otherwise leave those cells empty.",
)
MDV_HIDES_VALUES = _MISREAD.caution(
    "mdv_hides_values",
    "{column} has a value in {file} {rows}, which was left out because of MDV or EVID.",
    "If it was measured, give it a row with MDV = 0 and EVID = 0.",
)
NO_DOSES = _MISREAD.caution(
    "no_doses",
    "{file} is read as a NONMEM data set, but no row gives a dose.",
    "If another column holds the amounts, name it in data.columns as AMT. If there is a "
    "data.where, let it keep the dose rows.",
)
ID_REUSED = _MISREAD.caution(
    "id_reused",
    "{row} goes back to an earlier {column} and to an earlier time. It was taken as the same "
    "individual, where NONMEM would begin a new one.",
    "If it is another individual, give it its own label. Otherwise sort the file.",
)
TIME_RESTARTS = _MISREAD.note(
    "time_restarts",
    "The time goes back at a reset, first in {row}. Each such occasion was moved to begin where "
    "the one before it ends.",
    "Times in the result are on that longer clock.",
)

# Joining them to the model.
SEVERAL_COMPARTMENTS = _UNMEANT.caution(
    "several_compartments",
    "The samples have different values of CMT, but {column} measures the same thing in all.",
    'If they differ, set data.pivot to "CMT" and observe each, as in DV[2].',
)
DOSED_TWICE = _UNMEANT.caution(
    "dosed_twice",
    "{event} adds to {state} in {row}, and so does that row's AMT.",
    "If that is one dose, remove the event.",
)
SAMPLE_AT_DOSE = _UNMEANT.caution(
    "sample_at_dose",
    "The sample in {row} is at the very time of an additional or a lagged dose into {state}, and "
    "was taken to come before it. Other programs may put it after.",
    "Move its time a little, to say which is meant.",
)
STEADY_STATE_MEAN = _UNMEANT.caution(
    "steady_state_mean",
    "A dose with SS puts {state} at its mean in the steady state, without the spread that its "
    "noise would have built up.",
    "To include that, write the earlier doses with ADDL instead.",
)
COVARIATE_HELD = _UNMEANT.note(
    "covariate_held",
    "{name} changes in {row}, and that value holds from then on. NONMEM would use it already from "
    "the row before.",
    "To follow NONMEM, move each value up by one row.",
)
PLACEHOLDER = _MADE_UP.caution(
    "placeholder",
    "The result rests on {values}, which psml made up to get the job started.",
    "Put in what you know; if a value is right as it is, take it out of `placeholders`.",
)
MADE_UP_CONSTANTS = _MADE_UP.caution(
    "placeholder",
    "The result rests on the built-in model's {names}, which psml made up as an example.",
    "Give your own in `constants`.",
)
SETTING_UNUSED = _UNMEANT.note(
    "setting_unused",
    "The method {method} does not use method.{setting}.",
    "Remove it, or set method.name to {users}.",
)
STEP_OVERRUN = _UNMEANT.caution(
    "step_overrun",
    "{count:,} gaps are only a little longer than a whole number of the model's steps, so each "
    "takes one step more. The first is {span}.",
    "If the times or the step were rounded, give them more digits, or make `step` a little longer.",
)
STEPS_UNUSED = _UNMEANT.note(
    "setting_unused",
    "The model has a step of its own, so method.{setting} is not used.",
    "Remove it.",
)
SECTION_UNUSED = _UNMEANT.note(
    "setting_unused", "The kind {kind} does not use {section}.", 'Set kind to "{section}".'
)
COVARIATE_FILLED = _UNMEANT.note(
    "covariate_filled",
    "The covariate {name} has {count} empty cell(s), first at {row}; they were {how}.",
    "Fill them in if that is wrong.",
)
COVARIATE_CONFLICT = _UNMEANT.caution(
    "covariate_conflict",
    "At {when} the covariate {name} is {first:.10g} in {row} and {second:.10g} in {other}. The "
    "second is used from then on, so the result hangs on the order of the rows.",
    "Give it one value at that time.",
)
SD_OF_RUNNING_TOTAL = _UNMEANT.caution(
    "sd_of_running_total",
    "{column} is an increment, but its {key} uses {state}, which is the running total: from {row} "
    "on, the error follows all that came before, not that row's change.",
    "For an error that follows the change, write it in terms of `expected`.",
)
STATE_NEVER_MOVES = _UNMEANT.caution(
    "state_never_moves",
    "No drift, diffusion, reaction or event names the state {state}, so it keeps its first value.",
    "If that is meant, give it a drift of 0.",
)
TABLE_POOLED = _UNMEANT.caution(
    "table_pooled",
    "The covariate table has a column {column}, but all its rows were given to every series.",
    "If they belong to separate series, set covariates.series.",
)
SERIES_UNMATCHED = _UNMEANT.caution(
    "series_unmatched",
    "The covariate table has no rows for {ours}, but has some for {theirs}, which the data lack.",
    "If those are one series, spell them alike.",
)
LABELS_UNOBSERVED = _UNMEANT.caution(
    "labels_unobserved",
    "{column} has values for {labels}, which {entry} does not cover, so they were left out.",
    "Add them to the index; or if that is meant, leave their rows out with data.where.",
)
INDEX_IS_POSITION = _UNMEANT.caution(
    "index_is_position",
    "In {field}, {index} stands for its position, from 1, and not for its label.",
    "To go by labels, use a constant that has a number for each.",
)
INCREMENT_RESET = _UNMEANT.caution(
    "increment_reset",
    "An event sets {state}, and the increment {column} counts that as a change.",
    "An increment begins afresh by itself, so remove an event that only resets it.",
)
SET_TWICE = _UNMEANT.caution(
    "set_twice",
    "At {when}, {events} set {state} to different values, and only the last of them counts.",
    "Remove one, or move it to another time.",
)
EVENT_NEVER_HAPPENS = _UNMEANT.caution(
    "event_never_happens",
    "{column} is empty or 0 in every row of the series, so {event} never happens.",
    "Check the column, and that its series are labelled as the data's are.",
)
STATIONARY_AT_FIRST_VALUE = _UNMEANT.note(
    "stationary_at_first_value",
    "The covariate {name} changes, so the stationary start is that for its first value.",
    "If it was different before then, begin earlier with data.start.",
)
INITIAL_OVERRULED = _UNMEANT.caution(
    "initial_overruled",
    '{row} starts "{state}" at {value:.10g}, so initial.{state} is not used there.',
    "If the model starts earlier, set data.start.",
)
FIRST_INCREMENT_UNSCORED = _UNMEANT.note(
    "first_increment_unscored",
    "{row}: {column} is an increment, and its value at the start of a series covers no time, so "
    "it is not scored.",
    "To use it, set data.start to the beginning of its period.",
)
NEGATIVE_VALUE = _MISREAD.caution(
    "negative_value",
    "{row}: {column} is below zero, but {state} is nonnegative.",
    "If the value means missing, empty the cell.",
)
NOT_ROUNDED = _UNMEANT.caution(
    "not_rounded",
    "{column} is not in multiples of its resolution, {resolution:g}.",
    "Set resolution to the step it was rounded to.",
)
EXACT_ZERO = _UNMEANT.caution(
    "exact_zero",
    "{row}: {column} is exactly 0, where {state} never stays. It was taken as less than a "
    "millionth of the column's usual change, and the estimates depend on that.",
    'If it was rounded to 0, set {field}.error to "rounded", and give its resolution.',
)
_STANDS_STILL = (
    "{column} is taken as exact, but does not change between some rows. The density of no change "
    "has no upper bound as the noise vanishes, which can mislead the fit."
)
EXACT_COUNTS = _UNMEANT.caution(
    "exact_counts", _STANDS_STILL, 'For counts, set {field}.error to "rounded".'
)
EXACT_MULTIPLES = _UNMEANT.caution(
    "exact_counts",
    _STANDS_STILL,
    'Its values are multiples of {step:.12g}, so set {field}.error to "rounded", with that '
    "resolution.",
)
EXACT_REPEATS = _UNMEANT.caution(
    "exact_repeats",
    _STANDS_STILL,
    "If a value was only carried forward, empty its cell. If the values are that coarse, set "
    '{field}.error to "normal", with the sd of their precision.',
)

# The search for the maximum.
NOT_CONVERGED = _MISSED.serious(
    "not_converged",
    "The optimiser stopped before it converged, so these may not be the maximum.",
    "Start again from them, with more paths or a higher method.max_evaluations.",
)
MOVED_SWITCH = _MISSED.serious(
    "moved_switch",
    "A condition on a state switches at a time that depends on {names}. On a fixed grid the "
    "likelihood then goes in steps, so the estimates may not be its maximum, and their standard "
    "errors are false.",
    'Use the method "auto" with no steps set, from a known start. Or write the condition in terms '
    "of t, as in t < dose/rate, or smooth it, as A/(A + 0.01) does for A > 0.",
)
LONE_OPTIMUM = _MISSED.caution(
    "lone_optimum",
    "{cause}, so a higher one may exist.",
    "Run again from these estimates and from other starting values, and compare the "
    "log-likelihoods.",
)
SEARCH_CUT_SHORT = _MISSED.caution(
    "search_cut_short",
    "The budget allowed {share} of the usual search, with {starts} start(s) and shorter climbs.",
    "Remove method.budget, or raise it to {usual:.0f}.",
)
SEVERAL_OPTIMA = _WEAK.caution(
    "several_optima",
    "Quite different values fit about as well: {values}.",
    "The data do not settle every parameter; fix or bound those that you know something about.",
)
UNBOUNDED_LIKELIHOOD = _EDGE.serious(
    "unbounded_likelihood",
    "The sd of {column} went to nearly zero. If the initial state matches the first row, or an "
    "empty state a 0, the likelihood then has no upper bound, and its value means nothing.",
    "Give the sd a lower bound or a fixed value. Zeros may need a limit of detection, `below`, and "
    'a column with no error should be "exact".',
)
AT_BOUND = _EDGE.caution(
    "at_bound",
    "{name} ended at its bound, {bound:g}, where intervals are not reliable.",
    "Widen the bound, or fix the parameter there.",
)
NEAR_BOUND = _EDGE.caution(
    "at_bound",
    "{name} ended at {value:g}, next to its bound, {bound:g}, where intervals are not reliable.",
    "Widen the bound, or fix the parameter there.",
)
FLAT_TO_BOUND = _WEAK.caution(
    "weakly_identified",
    "{name} ended at {value:g}, but the data cannot tell that from its bound, {bound:g}.",
    'Use the kind "profile", or fix what you know from elsewhere.',
)
NO_VARIATION = _EDGE.note(
    "no_variation",
    "{name} is zero: the series differ no more than their own noise explains.",
    'The kind "profile" says how large it could be.',
)
NO_CORRELATION = _EDGE.note(
    "no_variation",
    "{name} is undefined, since one of the two does not vary.",
    "Leave that one out of correlated.",
)
LABELS_UNDETERMINED = _WEAK.serious(
    "label_undetermined",
    "The data cannot determine {names}: those values are at a bound or arbitrary.",
    "Merge those labels with others, fix their values, or make the parameter random.",
)
MANY_LABELS = _WEAK.caution(
    "many_labels",
    "With {labels} values by label from {values} observations, the shared parameters can be biased "
    "by much of a standard error or more: noises too low, and rates of return too high.",
    "Make the parameter random, or measure the bias with a bootstrap.",
)
SINGULAR_CORRELATIONS = _EDGE.caution(
    "at_bound",
    "The correlations are as strong as they can be together, where intervals are not reliable.",
    "Estimate fewer of them.",
)
ROUGH_INTEGRAL = _COARSE.caution(
    "rough_integral",
    "The average over the random parameters may move {subject} by {size}.",
    "Raise method.budget, or make fewer parameters random.",
)
ROUGH_GRID = _COARSE.caution(
    "rough_integral",
    "The spacing of the hidden state's grid may move {subject} by {size}.",
    "Raise method.budget, or set method.paths to use paths instead.",
)
SECOND_MODE = _COARSE.serious(
    "second_mode",
    "In {series}, the random parameters' posterior is too far from normal to integrate: it has a "
    "second mode or a long tail. The log-likelihood may be off by {size:.2g}.",
    "Write the model so that one set of values fits a series, or use `by` instead.",
)
RAN_OFF = _WEAK.serious(
    "ran_off",
    "{name} ran from {start:g} to {value:.3g}; the data may set no limit to it.",
    "Give it a bound or a better start, or simplify the model.",
)
NEVER_MOVED = _WEAK.serious(
    "never_moved",
    "{name} never moved from its start, {start:g}, so that is no estimate.",
    "Start it elsewhere; if the data say nothing about it, fix it.",
)
PREDICTION_FAILED = _LOST.caution(
    "prediction_failed",
    "Simulations from the fitted model blew up, so there is no prediction error to choose lambda "
    "by.",
    "Use more substeps, or bound the parameters.",
)

# Paths and steps.
EXTENDED_KALMAN = _COARSE.caution(
    "approximate_likelihood",
    "The model is not linear with normal errors, so the Kalman filter is the extended one. Its "
    "likelihood is an approximation, whose error is not measured.",
    'Use the method "auto" for a figure to publish, or to compare with other fits.',
)
FOLDED_COLUMN = _COARSE.serious(
    "folded_column",
    "Far-apart states give the same {column}, and this sampler steers towards only one of them. So "
    "the likelihood may be too low by much more than its Monte Carlo error.",
    'Use the method "auto" or "plain", with an error for every column.',
)
MONTE_CARLO_ERROR = _COARSE.caution(
    "monte_carlo_error",
    "Monte Carlo error moves the estimates by about {error:.2g} standard errors.",
    'Use more paths, or the method "auto".',
)
NOISY_SEARCH = _COARSE.caution(
    "monte_carlo_error",
    "Monte Carlo error moves the estimates by about {error:.2g} standard errors.",
    "Set a method.budget above what the search took.",
)
# Fixed steps may be meant as the model, which shorter ones would change.
_IF_MEANT = " But if these steps are the model, as in discrete time, give their length as `step`."
EULER_BIAS = _COARSE.caution(
    "euler_bias",
    "The length of the Euler steps moves the estimates by about {error:.2g} standard errors.",
    'For continuous time, use more substeps, or the method "auto".' + _IF_MEANT,
)
_SHORT = "{error} may move {subject} by {size}; the aim is {aim:g}."
TOO_FEW_PATHS = _COARSE.caution("monte_carlo_error", _SHORT, "Leave the paths to auto.")
TOO_FEW_STEPS = _COARSE.caution(
    "euler_bias", _SHORT, "For continuous time, leave the steps to auto." + _IF_MEANT
)
SHORT_OF_AIM = _COARSE.note(
    "short_of_aim", _SHORT, "If that matters, raise method.budget from {budget:g}."
)
PATHS_OVER_BUDGET = _COARSE.serious(
    "budget_exhausted", _SHORT, "Raise method.budget from {budget:g}."
)
STEPS_OVER_BUDGET = _COARSE.serious(
    "budget_exhausted",
    "The steps that the budget allows cannot follow {fault}, which may move {subject} by {size}.",
    "Raise method.budget from {budget:g}, or replace what is much faster than the rows by its "
    "average or its equilibrium.",
)
_MISSES = "The Euler steps do not follow {fault}, which may move {subject} by {size}."
EULER_MISSES = _COARSE.serious(
    "step_error",
    _MISSES,
    'For continuous time, use more substeps, or the method "auto" with none set.' + _IF_MEANT,
)
FIXED_STEPS_MISS = _COARSE.serious(
    "step_error",
    _MISSES,
    "For continuous time, remove method.substeps and method.max_step, or make the steps shorter."
    + _IF_MEANT,
)
_COARSE_PAST = "The cells in which a delay keeps the past may move {subject} by {size}."
_MORE_CELLS = "Set method.delay_cells to {cells}, or bound an estimated lag more closely."
DELAY_BIAS = _COARSE.caution("delay_bias", _COARSE_PAST, _MORE_CELLS)
DELAY_ERROR = _COARSE.serious("delay_error", _COARSE_PAST, _MORE_CELLS)
ZERO_LIKELIHOOD = _COARSE.serious(
    "zero_likelihood",
    "The likelihood was zero in {count} of {repeats} repeats with fresh random numbers{cause}.",
    "{remedy}.",
)
COLLAPSED_WEIGHTS = _COARSE.serious(
    "collapsed_weights",
    "Only about {effective:.1f} of {paths} paths count at {when}, so the log-likelihood may be "
    "far too low.",
    "{remedy}, and check that row for an outlier.",
)
TOO_MUCH_OBSERVED = _CROWDED.serious(
    "too_much_observed",
    "Every path must agree with {columns} columns at once at {when}, which is too much for a "
    "particle filter: the paths that it needs grow exponentially with their number.",
    'More paths will hardly help. Use the method "kalman" if the counts are large, observe totals '
    "over groups, or fit groups that are hardly linked as separate series.",
)
NOISY_LOGLIK = _COARSE.serious(
    "noisy_loglik",
    "The log-likelihood varies by {sd:.3g} (sd) with the random numbers, so it is probably too "
    "low, by more than its stated error.",
    "{remedy}.",
)
DEBT = _UNMEANT.serious(
    "negative_debt",
    "On Euler's chain {state} goes on falling below zero, where it counts as zero, and must make "
    "that up before it rises again. That debt changes {subject}.",
    'For a state that stops at zero, use the method "auto" with no steps set.',
)
DEBT_OF_MODEL = _UNMEANT.serious(
    "negative_debt",
    DEBT.finding,
    "Stopping it at zero changes the model: remove `step`, or write a map with max(…, 0).",
)
BOUNDARY = _FEW.caution(
    "boundary",
    "In {share} of steps a nonnegative state was below zero and counted as zero.",
    'A diffusion describes very small counts only roughly. For reactions, set dynamics to "jump".',
)
NEGATIVE_RATE = _LOST.caution(
    "negative_rate",
    "In {share} of steps a reaction's rate was below zero, and counted as zero.",
    "Write what it takes away as a reaction of its own, or use max(rate, 0) if that is meant.",
)
STATES_LEFT_OUT = _COARSE.serious(
    "states_left_out",
    "The counts can reach too many states to sum over, so the log-likelihood may be too low.",
    "Bound the parameters, or set method.max_step so that paths are used.",
)
SMALL_COUNTS = _FEW.caution(
    "small_counts",
    "{state} is often below {count} here, which a diffusion describes only roughly.",
    'If it counts individuals, set dynamics to "jump".',
)
PATHS_LOST = _LOST.caution(
    "paths_lost",
    "Of the paths, {share} blew up or left the model's domain, and got no weight.",
    "List states under nonnegative, or bound the parameters. Shorten any steps that you set.",
)
SIMULATIONS_LOST = _LOST.caution(
    "paths_lost",
    "{count} of {repeats} simulations blew up, left the model's domain or cycled too fast to "
    "follow, and are empty from there on.",
    "List states under nonnegative, or bound the parameters. Shorten any steps that you set.",
)
MOST_SIMULATIONS_LOST = _LOST.serious(
    "simulations_failed",
    "Most simulations are empty from {when} on, so the rest are no fair sample.",
    "Look there for a term that overflows, or for the root or log of a negative number.",
)

# Standard errors, states and residuals.
WEAKLY_IDENTIFIED = _WEAK.caution(
    "weakly_identified",
    "{name} is weakly identified: {reason}.",
    "Standard errors and bootstrap intervals then mislead, for the other parameters too. Use the "
    'kind "profile", or fix what you know from elsewhere.',
)
WEAKLY_INFORMED = _WEAK.caution(
    "weakly_identified",
    "The data say little of {names}, so those standard errors are only rough.",
    'Use the kind "profile", or fix what you know from elsewhere.',
)
TOO_WEAK_FOR_SCORES = _WEAK.caution(
    "weakly_identified",
    "The data say so little of {names} that the scores give no standard error to be believed.",
    'Use the kind "profile", or fix what you know from elsewhere.',
)
FEW_VALUES = _WEAK.caution(
    "few_values",
    "{values} values for {parameters} parameter(s) are too few to check the model, and the "
    "standard errors may be too small.",
    'Use the kind "profile" with profile.calibrate.',
)
NOISY_SCORES = _ROUGH_ERRORS.caution(
    "rough_standard_errors",
    "The scores are noisy, so the standard error that they give {names} may be off by {share:.0%}.",
    'Use the kind "profile", or a larger method.budget.',
)
WIDE_SCORES = _ROUGH_ERRORS.caution(
    "rough_standard_errors",
    "The filter's noise called for wide differences, so along a curved ridge the standard errors "
    "from the scores may be too small.",
    'Use the kind "profile" for an interval to publish.',
)
EXPECTED_INFORMATION = _ROUGH_ERRORS.caution(
    "rough_standard_errors",
    "With {count} parameters the standard errors come from the expected information, which takes "
    "the model as right and its errors as normal. With small counts they may be too small.",
    'Use the kind "profile" for an interval to publish.',
)
STAND_IN_INFORMATION = _ROUGH_ERRORS.caution(
    "rough_standard_errors",
    "The particle filter is too noisy to show the likelihood's curvature, so the standard errors "
    "are the extended Kalman filter's. With small counts they may be too small.",
    "Raise method.budget, or check them with a bootstrap.",
)
FAR_ENDS = _ROUGH_ERRORS.caution(
    "understated_errors",
    "Starts that fit about as well ended far apart in {names}. The errors from the scores would be "
    "too small, so there are none.",
    'Use the kind "profile" for them.',
)
NOISY_CURVATURE = _ROUGH_ERRORS.caution(
    "rough_standard_errors",
    "The likelihood's curvature is noisy, so the standard error that it gives {names} may be off "
    "by {share:.0%}.",
    'Use the kind "profile", or more paths if there are any.',
)
NOT_QUADRATIC = _ROUGH_ERRORS.caution(
    "rough_standard_errors",
    "The log-likelihood is far from quadratic around the estimates, so the standard errors from "
    "its curvature may be far off.",
    'Use the kind "profile".',
)
CHANGE_POINT = _ROUGH_ERRORS.caution(
    "rough_standard_errors",
    "The likelihood bends wherever the change at {names} passes a row, so its standard error may "
    "be much too small.",
    'Use the kind "profile".',
)
NO_STANDARD_ERRORS = _ROUGH_ERRORS.caution(
    "no_standard_errors",
    "The likelihood is often zero right beside the estimates, so its curvature could not be "
    "measured.",
    "Use more paths. If the model is undefined there, bound the parameters.",
)
POOR_FIT = _MISFIT.caution(
    "poor_fit",
    "The residuals of {column} {faults}. The model or its error may be wrong, and then so are the"
    " standard errors.",
    "Look at their plot.",
)
MODEL_UNCHECKED = _UNCHECKED.caution(
    "model_unchecked",
    "With over {rows:,} rows the residuals are left out, so a wrong model would go unnoticed.",
    "Set states to true.",
)
ROUGH_STATES = _COARSE.caution(
    "rough_states",
    "The states and residuals rest on about {effective:.0f} of {paths:,} paths at {when}, so "
    "bands near there are too narrow or missing.",
    "Use more paths than that, and check the row for an outlier.",
)
NO_STATES = _UNCHECKED.caution(
    "no_states", "The states and residuals could not be found:", "{cause}"
)

# The bootstrap.
REPLICATES_FAILED = _REPLICATES.caution(
    "replicates_failed",
    "{count} of {requested} replicates failed, most often because {cause}. The intervals describe"
    " only the others, and may be too narrow.",
    "Try more paths. Shorten any steps that you set.",
)
REPLICATES_NOT_CONVERGED = _REPLICATES.caution(
    "replicates_not_converged",
    "{count} of {requested} replicates stopped before converging; the intervals use where they "
    "stopped.",
    "If they are many, use more paths, or raise method.max_evaluations.",
)
FEW_REPLICATES = _REPLICATES.caution(
    "few_replicates",
    "{count} replicates are too few to place the ends of a {percent:g}% interval.",
    "Use {enough:.0f} or more for publication.",
)
BIASED_REPLICATES = _PERCENTILES.caution(
    "biased_replicates",
    "Over {share:.0%} of the replicates fall on one side of the estimate of {names}. The "
    "estimator is biased there, so the interval covers the truth less often than it says.",
    'Use the kind "profile" with profile.calibrate, and no penalty.',
)
PERCENTILES_TOO_SHORT = _PERCENTILES.serious(
    "percentiles_too_short",
    "The bootstrap's interval for {names} leaves out values that fit the data well, so it holds "
    "the truth much less often than it says.",
    'Use the kind "profile" with profile.calibrate.',
)
HEAVY_TAILS = _REPLICATES.caution(
    "heavy_tails",
    "A few extreme replicates dominate the bootstrap's standard error of {names}.",
    "Report the interval instead.",
)
UNDEFINED_DERIVED = _REPLICATES.caution(
    "undefined_derived",
    "{name} is not finite in some replicates, so it has no interval.",
    "Bound the parameters that it depends on.",
)

# Profiles.
OPEN_INTERVAL = _WEAK.caution(
    "open_interval",
    "No {side} limit to {name} was found: {value:.3g} still fits.",
    "That end of the interval is its bound, or null if it has none.",
)
PROFILE_UNRELIABLE = _PROFILE.caution(
    "profile_unreliable",
    "The profile of {name} {fault}.",
    "Run it again with more paths and points. Shorten any steps that you set.",
)
NOT_CALIBRATED = _REPLICATES.serious(
    "not_calibrated",
    "Too few replicates succeeded to calibrate {names}, so an end there has χ²'s cutoff.",
    "Use more replicates or more paths.",
)
ROUGH_CALIBRATION = _REPLICATES.caution(
    "few_replicates",
    "With {count} replicates the calibrated cutoffs are rough: another seed would move the ends.",
    "Set profile.calibrate to {enough} or more.",
)
PROFILE_FAILED = _PROFILE.serious(
    "profile_failed",
    "The profile of {name} has too few usable points for an interval.",
    "Run it again with more paths and points. Shorten any steps that you set.",
)
NOTHING_TO_PROFILE = _PROFILE.serious(
    "profile_failed",
    "{name} is not finite, or depends on nothing that is estimated.",
    "Leave it out of profile.parameters.",
)
BETTER_OPTIMUM = _MISSED.serious(
    "better_optimum",
    "A profile found a higher likelihood than the estimates have, at {values}.",
    "Start again from there, with a method that has no penalty.",
)

# Forecasts.
PARAMETERS_TAKEN_AS_KNOWN = _NARROW.caution(
    "parameters_taken_as_known",
    "The forecast takes the estimates as the truth, so its bands are too narrow.",
    "Add a bootstrap to include their uncertainty.",
)
FORECAST_PATHS_LOST = _LOST.caution(
    "forecast_paths_lost",
    "Of the forecast's paths, {share} blew up. The bands describe only the others, and are "
    "empty where too many are gone.",
    "Use a shorter horizon. Shorten any steps that you set.",
)
REPLICATES_RULED_OUT = _REPLICATES.caution(
    "replicates_ruled_out",
    "The forecast leaves out {count} of {replicates} replicates, whose parameters the real data "
    "rule out; an outbreak that died at once gives such a one.",
    'The bootstrap\'s own intervals include them, so prefer the kind "profile" for parameters.',
)

# Comparisons.
DOUBTFUL_LOGLIK = _RANKING.serious(
    "doubtful_loglik",
    "The log-likelihood of {name} may not be its true maximum ({doubts}), and then its rank means"
    " little.",
    "Mend that fit first.",
)
FITS_FAILED = _REPLICATES.caution(
    "fits_failed",
    "{count} of {requested} fits by {method} failed, most often because {cause}. Its figures "
    "describe only the others.",
    "Allow for that when you compare methods.",
)
TOO_CLOSE = _RANKING.note(
    "too_close",
    "Monte Carlo error could swap {first} and {second}.",
    "Use more paths or repeats, if so small a difference matters.",
)

ENTRIES = [entry for entry in list(globals().values()) if isinstance(entry, Entry)]
