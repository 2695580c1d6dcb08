"""A job's model and observations, typeset in the user's own names. Each line is MathML."""

from collections.abc import Iterator, Mapping, Sequence
from string import Formatter

from psml_core.data.dates import is_like_a_date
from psml_core.job.data import NonmemSpec
from psml_core.job.events import EventSpec
from psml_core.job.initial import STATIONARY, InitialLaw
from psml_core.job.model import ModelSpec, ReactionSpec
from psml_core.job.spec import Job, ObservationSpec
from psml_core.model.builtins import template_of
from psml_core.model.measurement import ERRORS
from psml_core.report.chains import chain_name, own_step, step_text
from psml_core.report.typesetting import (
    Piece,
    bracketed,
    expression,
    has_draw,
    loosely_bracketed,
    markup,
    name,
    node,
    row,
    separated,
    subscripted,
    thin_space,
    words,
)

# Words, and formulas. A browser breaks lines only in the words and between formulas.
Line = list[tuple[bool, str]]
_Pieces = list[Piece]

_RANDOM_LAWS = {
    "normal": "normal(mean {name}, sd {sd})",
    "lognormal": "lognormal(median {name}, sd of the log {sd})",
    "gamma": "gamma(mean {name}, sd {sd})",
    "logitnormal": "logit-normal(median {name}, sd of the logit {sd})",
}


def _line(template: str, **formulas: Sequence[Piece]) -> Line:
    """Each part is marked as a formula or not."""
    parts = []
    for text, key, _, _ in Formatter().parse(template):
        parts += [(False, text)] * bool(text)
        parts += [(True, markup(formulas[key]))] if key else []
    return parts


def _equation(left: Piece, right: Sequence[Piece]) -> Line:
    return _line("{whole}", whole=[left, "=", *right])


def _change_of(quantity: Piece) -> Piece:
    is_word = not isinstance(quantity, str) and len(quantity.text or "") > 1
    return row(words("d"), *[thin_space()] * is_word, quantity)


def _numbered(letter: str, index: object) -> Piece:
    return subscripted(name(letter), index)


def model_lines(job: Job) -> Iterator[Line]:
    template = template_of(job)
    spec = template.model
    for defined, formula in (spec.define | job.define).items():
        yield _equation(name(defined), expression(formula))
    step = own_step(job)
    if spec.dynamics == "map":
        yield from _map_lines(spec, expression(step_text(step or 1)))
    else:
        yield from _continuous_lines(spec)
        if step is not None:
            yield _line(
                f"The model is the {chain_name(job)} chain of these equations, with each gap cut "
                "into the fewest equal steps of at most {step}",
                step=expression(step_text(step)),
            )
    if spec.nonnegative:
        yield _line("{states}: taken as 0 when below it", states=_names(spec.nonnegative))
    yield from map(_event, template.completed(job).events or [])
    if job.data.nonmem is not None:
        yield from _doses(job.data.nonmem)


def _at(state: str, *time: Piece) -> Piece:
    return row(name(state), bracketed(name("t"), *time))


def _map_lines(spec: ModelSpec, step: _Pieces) -> Iterator[Line]:
    for state in spec.states:
        yield _equation(_at(state, "+", *step), expression((spec.next or {}).get(state, state)))
    yield _line("All states move together, from their values at {t}", t=[name("t")])


def _continuous_lines(spec: ModelSpec) -> Iterator[Line]:
    for number, reaction in enumerate(spec.reactions or (), 1):
        yield _reaction(number, reaction)
    for state in spec.states:
        terms = [*_by_reactions(state, spec), *_written_out(state, spec)]
        yield _equation(_change_of(name(state)), terms[terms[:1] == ["+"] :] or expression(0))
    for state, entries in zip(spec.states, spec.covariance or (), strict=False):
        for other, entry in zip(spec.states[: spec.states.index(state) + 1], entries, strict=False):
            pair = separated(_change_of(_numbered("B", one)) for one in (state, other))
            yield _equation(row(name("cov"), bracketed(*pair)), _term(entry, name("t"))[1:])


def _doses(nonmem: NonmemSpec) -> Iterator[Line]:
    for number, state in enumerate(nonmem.compartments, 1):
        share, lag = nonmem.bioavailability.get(state), nonmem.lag.get(state)
        text = f"Doses with CMT {number} go into {{state}}"
        text += ", times {share}" * (share is not None) + ", delayed by {lag}" * (lag is not None)
        yield _line(text, state=[name(state)], share=expression(share), lag=expression(lag))


def _names(names: Sequence[str]) -> _Pieces:
    return separated(map(name, names))


def _reaction(number: int, reaction: ReactionSpec) -> Line:
    """One that only moves fixed numbers is an arrow. Any other says what becomes of each state."""
    fixed = {state: by for state, by in reaction.change.items() if not isinstance(by, str)}

    def side(sign: int) -> Piece:
        moved = [(s, sign * by) for s, by in fixed.items() if sign * by > 0]
        return row(*[p for s, by in moved for p in _signed(by, name(s))][1:] or [words("∅")])

    what: _Pieces = [side(-1), "→", side(1)]
    if reaction.set or len(fixed) < len(reaction.change):
        what = _assignments(reaction.change, reaction.set)
    return _line(
        "{what} at the rate {rate}" + ", with noise {noise}" * bool(reaction.noise),
        what=what,
        rate=[_numbered("r", number), "=", *expression(reaction.rate)],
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


def _by_reactions(state: str, spec: ModelSpec) -> Iterator[Piece]:
    changes = [
        (n, r.change[state], r.noise)
        for n, r in enumerate(spec.reactions or (), 1)
        if r.change.get(state)
    ]
    if spec.dynamics == "jump":
        for n, reaction in enumerate(spec.reactions or (), 1):
            firing = _change_of(_numbered("N", n))
            if by := reaction.change.get(state):
                yield from _signed(by, firing)
            if state in reaction.set:
                jump = loosely_bracketed(*expression(reaction.set[state]), "−", name(state))
                yield from ("+", *jump, thin_space(), firing)
        return
    if rates := [piece for n, by, _ in changes for piece in _signed(by, _numbered("r", n))]:
        drift = ["+", *loosely_bracketed(*rates[rates[0] == "+" :])] if len(changes) > 1 else rates
        yield from (*drift, thin_space(), _change_of(name("t")))
    for n, by, noise in changes:
        rate = _numbered("r", n)
        yield from _signed(by, node("msqrt", rate), thin_space(), _change_of(_numbered("W", n)))
        if noise:
            yield from _signed(by, rate, thin_space(), *_term(noise, _numbered("V", n))[1:])


def _written_out(state: str, spec: ModelSpec) -> Iterator[Piece]:
    if spec.drift and state in spec.drift:
        yield from _term(spec.drift[state], name("t"))
    noise = (spec.diffusion or {}).get(state, 0)
    if spec.covariance is not None:
        yield from ("+", _change_of(_numbered("B", state)))
    elif isinstance(noise, list):
        for j, loading in enumerate(noise, 1):
            if loading != 0:
                yield from _term(loading, _numbered("U" if spec.reactions else "W", j))
    elif isinstance(noise, dict):
        for key, loading in noise.items():
            yield from _term(loading, name(key))
    elif noise != 0:
        yield from _term(noise, _numbered("W", state))


def _time(written: str | float) -> list[Piece]:
    is_date = isinstance(written, str) and is_like_a_date(written)
    return [words(str(written))] if is_date else expression(written)


def _event(event: EventSpec) -> Line:
    when = "In each row with a {column}" if event.at is None else "At {times}"
    when += ", and every {every} from then on" * (event.every is not None)
    when += ", delayed by {lag}" * (event.lag is not None)
    return _line(
        when + ": {effects}",
        column=[words(event.when or "")],
        times=[name("t"), "=", *separated(row(*_time(x)) for x in event.at or ())],
        every=expression(event.every),
        lag=expression(event.lag),
        effects=_assignments(event.change, event.set),
    )


def observation_lines(job: Job, columns: list[str]) -> Iterator[Line]:
    """`columns` are those that were observed, for a job that does not list them."""
    for column, spec in (job.observe or dict.fromkeys(columns, ObservationSpec())).items():
        if spec.error in ERRORS:
            yield [(False, column + " "), *_law(column, spec)]
    for state, initial in template_of(job).completed(job).initial.items():
        yield _start(state, initial)
    for state, past in job.history.items():
        yield _line("Before the start, {whole}", whole=[_at(state), "=", *expression(past)])
    for key, parameter in job.parameters.items():
        named = {"name": [name(key)], "sd": [name(f"{key}_sd")], "by": [words(parameter.by or "")]}
        if parameter.by is not None:
            yield _line("{name} has a value for each {by}", **named)
        if parameter.random:
            yield _line("Each series' {name} ~ " + _RANDOM_LAWS[parameter.random], **named)
    for names in job.correlated:
        laws = {job.parameters[key].random for key in names if key in job.parameters}
        copula = ", by a Gaussian copula" * bool(laws & {"gamma", "logitnormal"})
        yield _line("{names} are correlated" + copula, names=_names(names))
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
    return _line(law, **{key: expression(value) for key, value in settings.items()})


def _start(state: str, initial: str | float | InitialLaw) -> Line:
    subject = [name(state)]
    if initial == STATIONARY:
        return _line("{state} starts from its stationary law", state=subject)
    if not isinstance(initial, InitialLaw):
        how = "from a draw of" if has_draw(initial) else "at"
        return _line("{state} starts " + how + " {value}", state=subject, value=expression(initial))
    law = "normal(mean {mean}, sd {sd})"
    if initial.mean is None:
        law = "lognormal(median {median}, sd of the log {log_sd})"
    return _line("{state} starts ~ " + law, state=subject, **{k: expression(x) for k, x in initial})
