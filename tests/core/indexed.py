"""Random expressions with indices, each with a function that computes it directly."""

from itertools import count

import numpy as np

LABELS = ["0-4", "65+", "São Paulo", "x", "y", "z", "7", "2020-03", "w (rural)"]
INDICES = {"a": LABELS, "b": "a", "c": "b", "few": ["z", "65+", "x"]}
SIZE, PLACES = len(LABELS), {"few": [LABELS.index(label) for label in INDICES["few"]]}
PLACES |= dict.fromkeys("abc", range(SIZE))
# A complex step gives a derivative with no rounding error.
STEP = 1e-30j

_rng = np.random.default_rng(0)
CONSTANTS = {
    "C": _rng.uniform(0.1, 1, (SIZE, SIZE)) * (1 - np.eye(SIZE)),
    "D": _rng.uniform(0.1, 1, (SIZE, SIZE)),
    "W": _rng.uniform(0.1, 1, (SIZE, SIZE)) * (_rng.random((SIZE, SIZE)) < 0.3),
    "N": _rng.uniform(1, 2, SIZE),
    "Z": np.arange(SIZE) % 3 / 2,
}


class Point(dict):
    """The values of the names, by label. The draw called `moved` is one step from its mean."""

    def __init__(self, values, moved=None):
        super().__init__(values)
        self.moved, self.numbers, self.draws = moved, count(), set()

    def normal(self, key=None):
        self.draws.add(key := next(self.numbers) if key is None else key)
        return STEP * (key == self.moved)


class Drawer:
    """`vectors` are the names with a subscript, and `extras` any of t, delay and draw.

    A function takes a `Point`, and the position of each index from 0.
    """

    def __init__(self, rng, vectors, extras=()):
        self._rng, self._vectors, self._extras = rng, vectors, extras

    def _pick(self, options):
        return options[self._rng.integers(len(options))]

    def _subscript(self, bound):
        index, place = self._pick(bound), int(self._rng.integers(SIZE))
        size, places = len(PLACES[index]), PLACES[index]
        own = index, lambda at: places[at[index]]
        ring = f"mod({index}, {size}) + 1", lambda at: places[(at[index] + 1) % size]
        mirror = f"{size + 1} - {index}", lambda at: places[-1 - at[index]]
        return self._pick([*[own] * 5, ring, mirror, (LABELS[place], lambda at: place)])

    def _vector(self, bound):
        name, (text, place) = self._pick(self._vectors), self._subscript(bound)
        return f"{name}[{text}]", lambda p, at: p[name][place(at)]

    def _number(self, bound):
        index, name = self._pick(bound), self._pick(list(CONSTANTS))
        texts, places = zip(*(self._subscript(bound) for _ in CONSTANTS[name].shape), strict=True)
        constant = (
            f"{name}[{', '.join(texts)}]",
            lambda p, at: CONSTANTS[name][tuple(place(at) for place in places)],
        )
        position = f"({index}/4)", lambda p, at: (at[index] + 1) / 4
        return self._pick([constant, constant, constant, position])

    def _leaf(self, bound):
        (text, place), index, name = self._subscript(bound), self._pick(bound), self._vectors[0]
        before = (
            f"ifelse({index} > 1, {name}[{index} - 1], 0.3)",
            lambda p, at: p[name][PLACES[index][at[index] - 1]] if at[index] else 0.3,
        )
        extras = {
            "t": [("t", lambda p, at: p["t"])],
            # The test reads a delay as the state times the lag.
            "delay": [(f"delay(X[{text}], 2)", lambda p, at: 2 * p["X"][place(at)])],
            "draw": [
                ("normal(g, 0.5)", lambda p, at: p["g"] + 0.5 * p.normal()),
                (f"shock[{text}]", lambda p, at: 1 + p.normal(LABELS[place(at)])),
            ],
        }
        usual = [self._vector(bound), self._vector(bound), self._number(bound), before]
        more = [leaf for key in self._extras for leaf in extras[key]]
        return self._pick([*usual, ("g", lambda p, at: p["g"]), *more])

    def _sum(self, bound, depth, sums):
        index = self._pick(list(INDICES))
        text, inner = self.expression([*bound, index, index], depth - 1, sums - 1)
        return f"sum({index}, {text})", lambda p, at: sum(
            inner(p, at | {index: i}) for i in range(len(PLACES[index]))
        )

    def matrix_product(self, bound, depth, sums):
        """A row of a matrix times a vector, with a factor on each side."""
        row, matrix = self._pick(bound), self._pick("CDDW")
        index = self._pick([x for x in "abc" if x != row])
        own = [index] if self._rng.random() < 0.8 else [index, *bound]
        (one, entry), (other, outside) = (
            self.expression(own, depth - 1, sums - 1),
            self._leaf([row]),
        )
        text = f"sum({index}, {other}*{matrix}[{row}, {index}]*({one})/N[{index}])"
        return text, lambda p, at: sum(
            outside(p, at) * weight * entry(p, at | {index: i}) / CONSTANTS["N"][i]
            for i, weight in enumerate(CONSTANTS[matrix][PLACES[row][at[row]]])
        )

    def expression(self, bound, depth, sums):
        kind = self._rng.integers(4 + 3 * (sums > 0)) if depth else -1
        if kind < 0:
            return self._leaf(bound)
        if kind > 3:
            return (self._sum if kind == 4 else self.matrix_product)(bound, depth, sums)
        (one, f), (other, g) = (self.expression(bound, depth - 1, sums) for _ in range(2))
        (test, number), index = self._number(bound), self._pick(bound)
        options = [
            (f"({one} + {other})", lambda p, at: f(p, at) + g(p, at)),
            (f"({one} - -{other}/3)", lambda p, at: f(p, at) + g(p, at) / 3),
            (f"{one}*{other}", lambda p, at: f(p, at) * g(p, at)),
            (f"{one}/(2 + sin({other}))", lambda p, at: f(p, at) / (2 + np.sin(g(p, at)))),
            (f"{test}*({one})^2", lambda p, at: number(p, at) * f(p, at) ** 2),
            (
                f"ifelse({test} > 0.5 | {index} == 2, {one}, {other})",
                lambda p, at: (f if number(p, at) > 0.5 or at[index] == 1 else g)(p, at),
            ),
        ]
        return self._pick(options)

    def whole(self):
        """One in which only `a` is free."""
        (one, f), (other, g) = self.matrix_product(["a"], 2, 2), self.expression(["a"], 2, 2)
        return f"{one} + {other}", lambda p, a: f(p, {"a": a}) + g(p, {"a": a})
