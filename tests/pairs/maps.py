"""A model's Euler step, written as a map."""


def as_map(model, step):
    """With jumps it is the Euler-multinomial step, where no two reactions take from one count."""
    moves, defined = {state: [state] for state in model["states"]}, dict(model.get("define", {}))
    for state, drift in model.get("drift", {}).items():
        moves[state].append(f"({step})*({drift})")
    for state, noise in model.get("diffusion", {}).items():
        moves[state].append(f"normal(0, sqrt({step})*({noise}))")
    for number, reaction in enumerate(model.get("reactions", [])):
        name, mean = f"flow{number}", f"({step})*({reaction['rate']})"
        source = next((state for state, x in reaction["change"].items() if x < 0), None)
        if model["dynamics"] != "jump":
            defined[name] = f"normal({mean}, sqrt(abs({mean})))"
        elif source:
            # Those who stay are drawn, so that a count which an event has split is whole again.
            defined[f"{source}_left"] = f"binomial({source}, exp(-{mean}/max({source}, 1e-9)))"
            defined[name], moves[source][0] = f"round({source}) - {source}_left", f"{source}_left"
        else:
            defined[name] = f"poisson({mean})"
        for state, change in reaction["change"].items():
            if change > 0 or model["dynamics"] != "jump":
                moves[state].append(name if change == 1 else f"({change})*{name}")
    moved = {state: " + ".join(terms) for state, terms in moves.items()}
    used = {name: x for name, x in defined.items() if "flow" not in name or name in str(moved)}
    kept = {key: x for key, x in model.items() if key not in ("drift", "diffusion", "reactions")}
    return kept | {"dynamics": "map", "next": moved, "define": used}
