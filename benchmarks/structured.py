"""Jobs of any size, with simulated data: an epidemic by age, and heat along a chain."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

ONSET, SEEDED, WEEKS, STEP = 0.33, 20, 20, 0.5
EPIDEMIC = {"beta": 0.5, "gamma": 0.25, "rho": 0.4, "phi": 20.0}
FIRST_GUESS = {"beta": 0.7, "gamma": 0.3, "rho": 0.5, "phi": 5.0}
HEAT = {"D": 4.0, "loss": 0.04, "sigma": 0.6, "s": 0.25}
HOT = 20


def csv_of(columns):
    rows = zip(*columns.values(), strict=True)
    return "\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]) + "\n"


def ages(groups, is_noisy=False, seed=1):
    """Return the people, the contacts, and the weeks' times and cases."""
    rng = np.random.default_rng(seed)
    people = rng.integers(10, 30, groups) * 1000.0
    contacts = rng.uniform(0.2, 1, (groups, groups))
    contacts = 0.6 * contacts / contacts.sum(axis=1, keepdims=True) + 0.4 * np.eye(groups)

    def rates(_, x):
        well, exposed, sick, _ = x.reshape(4, groups)
        infections = EPIDEMIC["beta"] * contacts @ (sick / people) * well
        onsets = ONSET * exposed
        return np.hstack(
            [-infections, infections - onsets, onsets - EPIDEMIC["gamma"] * sick, onsets]
        )

    times, start = (
        7.0 * np.arange(WEEKS + 1),
        [people - 2 * SEEDED, *np.outer([SEEDED, SEEDED, 0], np.ones(groups))],
    )
    path = solve_ivp(rates, times[[0, -1]], np.hstack(start), t_eval=times, rtol=1e-9, atol=1e-9)
    totals = _by_jumps(start, contacts / people, rng) if is_noisy else path.y[-groups:].T
    means, size = EPIDEMIC["rho"] * np.diff(totals, axis=0), EPIDEMIC["phi"]
    return people, contacts, times[1:], rng.negative_binomial(size, size / (size + means))


def _by_jumps(start, contacts, rng):
    """Return the onsets so far at each week's end, by binomial steps."""
    well, exposed, sick, total = np.array(start, dtype=int)
    found = [total]
    for _ in range(round(7 * WEEKS / STEP)):
        hazards = EPIDEMIC["beta"] * contacts @ sick, ONSET, EPIDEMIC["gamma"]
        infections, onsets, recoveries = (
            rng.binomial(count, -np.expm1(-STEP * hazard))
            for count, hazard in zip((well, exposed, sick), hazards, strict=True)
        )
        well, exposed = well - infections, exposed + infections - onsets
        sick = sick + onsets - recoveries
        found.append(found[-1] + onsets)
    return found[:: round(7 / STEP)]


def epidemic_job(groups, dynamics, kind="fit", seen=None):
    """`dynamics` is ode, diffusion or jump. The first `seen` groups are observed, or else all."""
    people, contacts, times, cases = ages(groups, dynamics != "ode")
    seen, states = min(seen or groups, groups), ["S[a]", "E[a]", "I[a]", "C[a]"]
    model = {
        "indices": {"a": groups, "b": "a", "c": seen},
        "constants": {"onset": ONSET, "N[a]": people.tolist(), "M[a, b]": contacts.tolist()},
        "states": states,
        "parameters": ["beta", "gamma"],
        "define": {"force[a]": "beta*sum(b, M[a, b]*I[b]/N[b])"},
    }
    if dynamics == "ode":
        changes = "-force[a]*S[a]", "force[a]*S[a] - onset*E[a]", "onset*E[a] - gamma*I[a]"
        model["drift"] = dict(zip(states, [*changes, "onset*E[a]"], strict=True))
    else:
        model |= {"dynamics": dynamics, "nonnegative": states}
        model |= {"step": STEP} if dynamics == "jump" else {}
        model["reactions"] = [
            {"rate": "force[a]*S[a]", "change": {"S[a]": -1, "E[a]": 1}},
            {"rate": "onset*E[a]", "change": {"E[a]": -1, "I[a]": 1, "C[a]": 1}},
            {"rate": "gamma*I[a]", "change": {"I[a]": -1}},
        ]
    columns = {"day": times} | {f"cases_{a + 1}": cases[:, a] for a in range(seen)}
    starts = FIRST_GUESS if kind == "fit" else EPIDEMIC
    parameters = {name: {"start": start, "lower": 0} for name, start in starts.items()}
    parameters["rho"]["upper"] = 1
    return {
        "kind": kind,
        "model": model,
        "data": {"csv": csv_of(columns), "time": "day", "start": 0},
        "observe": {
            "cases[c]": {"of": "rho*C[c]", "increment": True, "error": "negbin", "size": "phi"}
        },
        "initial": {"S[a]": f"N[a] - {2 * SEEDED}", "E[a]": SEEDED, "I[a]": SEEDED, "C[a]": 0},
        "parameters": parameters,
        "seed": 1,
    }


def heat(size, rows=41, seed=1):
    """Return A, b, the start, the places that are seen, and their values at each time from 0."""
    rng, unit = np.random.default_rng(seed), np.eye(size)
    rates = HEAT["D"] * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * unit) - HEAT["loss"] * unit
    push, start = (
        HEAT["D"] * HOT * unit[0],
        10 * np.sin(3 * np.pi * np.arange(1, size + 1) / (size + 1)),
    )
    speeds, modes = np.linalg.eigh(rates)
    root = modes * HEAT["sigma"] * np.sqrt(np.expm1(2 * speeds) / (2 * speeds))
    transition, rest, path = expm(rates), np.linalg.solve(rates, -push), [start]
    for _ in range(rows - 1):
        path.append(rest + transition @ (path[-1] - rest) + root @ rng.standard_normal(size))
    seen = np.arange(size // 20, size, size // 10)
    return (
        rates,
        push,
        start,
        seen,
        np.array(path)[:, seen] + HEAT["s"] * rng.standard_normal((rows, len(seen))),
    )


def heat_job(size, kind="fit"):
    *_, seen, values = heat(size)
    sides = f"ifelse(i > 1, T[i - 1], {HOT}) + ifelse(i < {size}, T[i + 1], 0)"
    columns = {"t": range(len(values))} | {
        f"at{i + 1}": x for i, x in zip(seen, values.T, strict=True)
    }
    return {
        "kind": kind,
        "model": {
            "indices": {"i": size},
            "states": ["T[i]"],
            "parameters": ["D", "loss", "sigma"],
            "drift": {"T[i]": f"D*({sides} - 2*T[i]) - loss*T[i]"},
            "diffusion": {"T[i]": "sigma"},
        },
        "data": {"csv": csv_of(columns), "time": "t"},
        "observe": {
            f"at{i + 1}": {"of": f"T[{i + 1}]", "error": "normal", "sd": "s"} for i in seen
        },
        "initial": {"T[i]": f"10*sin(3*pi*i/{size + 1})"},
        "parameters": {
            name: {"start": x * (1.5 if kind == "fit" else 1), "lower": 0}
            for name, x in HEAT.items()
        },
        "seed": 1,
    }
