"""A job's model and observations, typeset in the user's own names. Each line is MathML."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

from psml_core.data.dates import is_like_a_date
from psml_core.expressions.names import renamed, split_name
from psml_core.job.data import NonmemSpec
from psml_core.job.events import EventSpec
from psml_core.job.initial import STATIONARY, InitialLaw
from psml_core.job.model import ModelSpec, ReactionSpec
from psml_core.job.spec import Job, ObservationSpec
from psml_core.model.builtins import template_of
from psml_core.model.measurement import ERRORS
from psml_core.report.chains import chain_name, own_step, step_text
from psml_core.report.subscripts import constant_lines, free_indices, index_lines
from psml_core.report.typesetting import (
    Line,
    Piece,
    bracketed,
    expression,
    has_draw,
    is_word,
    line,
    loosely_bracketed,
    name,
    node,
    row,
    separated,
    subscripted,
    summed,
    thin_space,
    words,
)

T = TypeVar("T")
_Pieces = list[Piece]

_BY_RATES = (
    "Each reaction adds its rate times its change to a state's drift, and has a noise of its own, "
    "whose variance is the rate times the square of the change"
)
_BY_JUMPS = "Each reaction fires by itself at its rate, and then makes its changes"
_RANDOM_LAWS = {
    "normal": "normal(mean {name}, sd {sd})",
    "lognormal": "lognormal(median {name}, sd of the log {sd})",
    "gamma": "gamma(mean {name}, sd {sd})",
    "logitnormal": "logit-normal(median {name}, sd of the logit {sd})",
}


def _equation(left: Piece, right: Sequence[Piece]) -> Line:
    return line("{whole}", whole=[left, "=", *right])


def _change_of(quantity: Piece) -> Piece:
    is_long = not isinstance(quantity, str) and is_word(quantity)
    return row(words("d"), *[thin_space()] * is_long, quantity)


def _numbered(letter: str, index: object, labels: Sequence[str] = ()) -> Piece:
    return subscripted(name(letter), index, labels)


def model_lines(job: Job) -> Iterator[Line]:
    template = template_of(job)
    spec = template.model.model_copy(update={"indices": template.model.indices | job.indices})
    yield from index_lines(spec)
    yield from constant_lines(job, spec)
    for defined, formula in (spec.define | job.define).items():
        yield _equation(name(defined), expression(formula))
    step = own_step(job)
    if spec.dynamics == "map":
        yield from _map_lines(spec, expression(step_text(step or 1)))
    else:
        yield from _continuous_lines(spec)
        if step is not None:
            yield line(
                f"The model is the {chain_name(job)} chain of these equations, with each gap cut "
                "into the fewest equal steps of at most {step}",
                step=expression(step_text(step)),
            )
    if spec.nonnegative:
        yield line("{states}: taken as 0 when below it", states=_names(spec.nonnegative))
    yield from map(_event, template.completed(job).events or [])
    if job.data.nonmem is not None:
        yield from _doses(job.data.nonmem)


def _at(state: str, *time: Piece) -> Piece:
    return row(name(state), bracketed(name("t"), *time))


def _map_lines(spec: ModelSpec, step: _Pieces) -> Iterator[Line]:
    following = spec.next or {}
    for state in spec.states:
        if (own := _entry(following, state)) is not None or not _others(following, state, spec):
            yield _equation(_at(state, "+", *step), expression(state if own is None else own))
        for key in _others(following, state, spec):
            yield _equation(_at(key, "+", *step), expression(following[key]))
    yield line("All states move together, from their values at {t}", t=[name("t")])


def _compact(key: str) -> str:
    return key.replace(" ", "")


def _entry(part: Mapping[str, T] | None, state: str) -> T | None:
    return next((x for key, x in (part or {}).items() if _compact(key) == _compact(state)), None)


def _others(keys: Iterable[str], state: str, spec: ModelSpec) -> list[str]:
    """Return the keys that name this state with other subscripts, as E[1] does for E[k]."""
    base, labels = split_name(state)
    if not labels:
        return []
    declared = [_compact(other) for other in spec.states if split_name(other)[0] == base]
    own = [key for key in keys if split_name(key)[0] == base and _compact(key) not in declared]
    return own if _compact(state) == declared[0] else []


def _continuous_lines(spec: ModelSpec) -> Iterator[Line]:
    reactions, drift, diffusion = spec.reactions or [], spec.drift or {}, spec.diffusion or {}
    repeats = [_repeated_over(reaction, spec) for reaction in reactions]
    for number, (reaction, free) in enumerate(zip(reactions, repeats, strict=True), 1):
        yield _reaction(number, reaction, free) + _where(reaction.where)
    is_implied = False
    for state in spec.states:
        moved = [*_by_reactions(state, spec, repeats)]
        if not _is_term_by_term(state, spec, repeats):
            moved, is_implied = ["+", words("(its reactions)")], True
        if terms := [*moved, *_written_out(state, spec)]:
            yield _equation(_change_of(name(state)), terms[terms[0] == "+" :])
        elif not _others([*drift, *diffusion], state, spec):
            yield _equation(_change_of(name(state)), expression(0))
        for key in _others(drift, state, spec):
            yield line("For {key}, the drift is {x}", key=[name(key)], x=expression(drift[key]))
        for key in _others(diffusion, state, spec):
            noise = [*_noise(key, spec)][1:] or expression(0)
            yield line("For {key}, the noise is {x}", key=[name(key)], x=noise)
    if is_implied:
        yield line(_BY_JUMPS if spec.dynamics == "jump" else _BY_RATES)
    noises = [key for own in diffusion.values() if isinstance(own, dict) for key in own]
    if noises:
        yield line("Independent Brownian motions: {names}", names=_names([*dict.fromkeys(noises)]))
    for state, entries in zip(spec.states, spec.covariance or (), strict=False):
        for other, entry in zip(spec.states[: spec.states.index(state) + 1], entries, strict=False):
            pair = separated(_change_of(_numbered("B", *split_name(one))) for one in (state, other))
            yield _equation(row(name("cov"), bracketed(*pair)), _term(entry, name("t"))[1:])


def _repeated_over(reaction: ReactionSpec, spec: ModelSpec) -> list[str]:
    effects = [x for part in (reaction.change, reaction.set) for pair in part.items() for x in pair]
    return free_indices([reaction.rate, reaction.noise, reaction.where, *effects], spec.indices)


def _is_term_by_term(state: str, spec: ModelSpec, repeats: list[list[str]]) -> bool:
    """Whether each reaction that moves it does so in the same way for each of its labels."""
    base = split_name(state)[0]
    return all(
        _compact(key) == _compact(state) and reaction.where is None
        for reaction, free in zip(spec.reactions or (), repeats, strict=True)
        for key in reaction.change | reaction.set
        if split_name(key)[0] == base and (free or key != state)
    )


def _where(condition: str | float | None) -> Line:
    return [] if condition is None else line(", where {it}", it=expression(condition))


def _doses(nonmem: NonmemSpec) -> Iterator[Line]:
    for number, state in enumerate(nonmem.compartments, 1):
        share, lag = nonmem.bioavailability.get(state), nonmem.lag.get(state)
        text = f"Doses with CMT {number} go into {{state}}"
        text += ", times {share}" * (share is not None) + ", delayed by {lag}" * (lag is not None)
        yield line(text, state=[name(state)], share=expression(share), lag=expression(lag))


def _names(names: Sequence[str]) -> _Pieces:
    return separated(map(name, names))


def _reaction(number: int, reaction: ReactionSpec, free: list[str]) -> Line:
    """One that only moves fixed numbers is an arrow. Any other says what becomes of each state."""
    fixed = {state: by for state, by in reaction.change.items() if not isinstance(by, str)}

    def side(sign: int) -> Piece:
        moved = [(s, sign * by) for s, by in fixed.items() if sign * by > 0]
        return row(*[p for s, by in moved for p in _signed(by, name(s))][1:] or [words("∅")])

    what: _Pieces = [side(-1), "→", side(1)]
    if reaction.set or len(fixed) < len(reaction.change):
        what = _assignments(reaction.change, reaction.set)
    return line(
        "{what} at the rate {rate}" + ", with noise {noise}" * bool(reaction.noise),
        what=what,
        rate=[_numbered("r", number, free), "=", *expression(reaction.rate)],
        noise=expression(reaction.noise),
    )


def _assignments(change: Mapping[str, str | float], set_to: Mapping[str, str | float]) -> _Pieces:
    effects = [row(name(state), "←", name(state), *_added(x)) for state, x in change.items()]
    effects += [row(name(state), "←", *expression(x)) for state, x in set_to.items()]
    return separated(effects)


def _added(amount: str | float) -> _Pieces:
    if not isinstance(amount, str) and amount < 0:
        return ["−", *expression(-amount)]
    return ["+", *expression(amount, as_factor=True)]


def _signed(factor: str | float, *term: Piece) -> _Pieces:
    if isinstance(factor, str):
        return ["+", *expression(factor, as_factor=True), thin_space(), *term]
    size = [*expression(abs(factor)), thin_space()] * (abs(factor) != 1)
    return ["−" if factor < 0 else "+", *size, *term]


def _term(factor: str | float, of: Piece) -> _Pieces:
    return ["+", *expression(factor, as_factor=True), thin_space(), _change_of(of)]


def _by_reactions(state: str, spec: ModelSpec, repeats: list[list[str]]) -> Iterator[Piece]:
    """Repeats over an index that the state lacks are added up."""
    own = free_indices([state], spec.indices)
    drift: list[_Pieces] = []
    noise: _Pieces = []
    for n, (reaction, free) in enumerate(zip(spec.reactions or (), repeats, strict=True), 1):
        by, set_to = _entry(reaction.change, state), _entry(reaction.set, state)
        spare = [index for index in free if index not in own]
        rate, firing, white, extra = (partial(_numbered, x, n, free) for x in "rNWV")
        if spec.dynamics == "jump":
            if by:
                noise += _over(spare, _signed(by, _change_of(firing())))
            if set_to is not None:
                jump = loosely_bracketed(*expression(set_to), "−", name(state))
                noise += _over(spare, ["+", *jump, thin_space(), _change_of(firing())])
        elif by:
            drift.append(_over(spare, _signed(by, rate())))
            root = node("msqrt", rate())
            noise += _over(spare, _signed(by, root, thin_space(), _change_of(white())))
            if reaction.noise:
                scaled = _term(reaction.noise, extra())[1:]
                noise += _over(spare, _signed(by, rate(), thin_space(), *scaled))
    if rates := [piece for term in drift for piece in term]:
        whole = ["+", *loosely_bracketed(*rates[rates[0] == "+" :])] if drift[1:] else rates
        yield from (*whole, thin_space(), _change_of(name("t")))
    yield from noise


def _over(indices: list[str], signed: _Pieces) -> _Pieces:
    sign, *term = signed
    for index in reversed(indices):
        term = [summed(index, term)]
    return [sign, *term]


def _written_out(state: str, spec: ModelSpec) -> Iterator[Piece]:
    if (drift := _entry(spec.drift, state)) is not None:
        yield from _term(drift, name("t"))
    if spec.covariance is not None:
        yield from ("+", _change_of(_numbered("B", *split_name(state))))
    else:
        yield from _noise(state, spec)


def _noise(state: str, spec: ModelSpec) -> Iterator[Piece]:
    noise, (base, labels) = _entry(spec.diffusion, state), split_name(state)
    if isinstance(noise, list):
        for j, loading in enumerate(noise, 1):
            if loading != 0:
                yield from _term(loading, _numbered("U" if spec.reactions else "W", j, labels))
    elif isinstance(noise, dict):
        own = free_indices([state], spec.indices)
        for key, loading in noise.items():
            spare = [index for index in free_indices([key], spec.indices) if index not in own]
            yield from _over(spare, _term(loading, name(key)))
    elif noise:
        yield from _term(noise, _numbered("W", base, labels))


def _time(written: str | float) -> list[Piece]:
    is_date = isinstance(written, str) and is_like_a_date(written)
    return [words(str(written))] if is_date else expression(written)


def _event(event: EventSpec) -> Line:
    when = "In each row with a {column}" if event.at is None else "At {times}"
    when += ", and every {every} from then on" * (event.every is not None)
    when += ", delayed by {lag}" * (event.lag is not None)
    return line(
        when + ": {effects}" + ", where {condition}" * (event.where is not None),
        condition=expression(event.where),
        column=[words(event.when or "")],
        times=[name("t"), "=", *separated(row(*_time(x)) for x in event.at or ())],
        every=expression(event.every),
        lag=expression(event.lag),
        effects=_assignments(event.change, event.set),
    )


def observation_lines(job: Job, columns: list[str]) -> Iterator[Line]:
    """`columns` are those that were observed, for a job that does not list them."""
    model = template_of(job).model
    has_indices = bool(model.indices or job.indices)
    if has_indices:  # They are named like states.
        general = {split_name(state)[0]: state for state in model.states}
        columns = [general.get(split_name(column)[0], column) for column in columns]
    for column, spec in (job.observe or dict.fromkeys(columns, ObservationSpec())).items():
        if spec.error in ERRORS:
            is_labelled = has_indices and split_name(column)[1]
            subject = line("{it} ", it=[name(column)]) if is_labelled else [(False, column + " ")]
            yield subject + _law(column, spec)
    for state, initial in template_of(job).completed(job).initial.items():
        yield _start(state, initial)
    for state, past in job.history.items():
        yield line("Before the start, {whole}", whole=[_at(state), "=", *expression(past)])
    for key, parameter in job.parameters.items():
        named = {
            "name": [name(key)],
            "sd": [name(renamed(key, "_sd"))],
            "by": [words(parameter.by or "")],
        }
        if parameter.by is not None:
            yield line("{name} has a value for each {by}", **named)
        if parameter.random:
            yield line("Each series' {name} ~ " + _RANDOM_LAWS[parameter.random], **named)
    for names in job.correlated:
        laws = {job.parameters[key].random for key in names if key in job.parameters}
        copula = ", by a Gaussian copula" * bool(laws & {"gamma", "logitnormal"})
        yield line("{names} are correlated" + copula, names=_names(names))
    for key, formula in job.derived.items():
        yield _equation(name(key), expression(formula))


def _law(column: str, spec: ObservationSpec) -> Line:
    error = ERRORS[spec.error]
    settings: dict[str, str | float | None] = {"resolution": error.default_resolution}
    settings |= dict.fromkeys(error.keys, "?")
    settings |= {
        "of": column if spec.of is None else spec.of,
        "below": spec.below,
        "above": spec.above,
        **spec.settings,
    }
    law, counted = error.law, f"{{{error.counted_key or 'of'}}}"
    if spec.increment:
        since = " since its last value" * (spec.increment == "accumulate")
        law = law.replace(counted, f"the change in {counted}{since}")
    law += ", rounded to {resolution}" * bool(spec.resolution and not error.default_resolution)
    law += ", censored at or below {below}" * (spec.below is not None)
    law += ", censored at or above {above}" * (spec.above is not None)
    return line(law, **{key: expression(value) for key, value in settings.items()})


def _start(state: str, initial: str | float | InitialLaw) -> Line:
    subject = [name(state)]
    if initial == STATIONARY:
        return line("{state} starts from its stationary law", state=subject)
    if not isinstance(initial, InitialLaw):
        how = "from a draw of" if has_draw(initial) else "at"
        return line("{state} starts " + how + " {value}", state=subject, value=expression(initial))
    law = "normal(mean {mean}, sd {sd})"
    if initial.mean is None:
        law = "lognormal(median {median}, sd of the log {log_sd})"
    return line("{state} starts ~ " + law, state=subject, **{k: expression(x) for k, x in initial})
