"""Names with labels, such as S[child] and E[child,2]."""

import unicodedata
from collections.abc import Iterable


def as_label(value: str | float) -> str:
    """Return it without its padding, and with each accent written in one way."""
    return (
        unicodedata.normalize("NFC", value.strip()) if isinstance(value, str) else f"{value:.15g}"
    )


def labelled(name: str, labels: Iterable[str]) -> str:
    """Return the name with these labels, after any that it has."""
    base, own = split_name(name)
    every = [*own, *labels]
    return f"{base}[{','.join(every)}]" if every else base


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """Return the part before the brackets, and what stands between their commas."""
    base, bracket, rest = name.partition("[")
    if not (bracket and rest.endswith("]")):
        return name, ()
    if "(" not in rest:
        return base, tuple(rest[:-1].split(","))
    parts, depth = [""], 0
    for character in rest[:-1]:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return base, tuple(parts)


def renamed(name: str, suffix: str) -> str:
    """Return beta_sd[child], for beta[child] and the suffix _sd."""
    base, labels = split_name(name)
    return labelled(base + suffix, labels)
