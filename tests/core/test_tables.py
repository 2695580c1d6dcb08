"""A table's `where`, `columns` and `pivot`, against Python's arithmetic and small tables."""

import math
import random

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import psml_core
from psml_core import limits
from psml_core.errors import InputError
from psml_core.expressions.syntax import read_data_term, read_term
from psml_core.job.data import DataSpec
from psml_core.job.spec import parse_job
from psml_core.plan.plan import Plan, read_panel
from tests.core.support import refusal

NAN = math.nan
SITES = """A survey
site,day,x,flag
North,1,1.5,ok
South,1,7,ok
North,2,0,
North,3,,bad
North,4,BLQ,ok
"""
AGES = "t,age,y,heat\n1,child,3,20\n1,adult,5,20\n2,adult,6,\n2,adult,7,21\n2,child,4,21\n3,,,22\n"
LINE = {"states": ["X"], "drift": {"X": 1}}


def panel(csv, **spec):
    return read_panel(DataSpec(csv=csv, **{"time": "day"} | spec), None, None)


def column(csv, name, **spec):
    return panel(csv, **spec).numbers(name, "observe").tolist()


def rows(csv, where, **spec):
    return list(panel(csv, where=where, **spec).table.row_names)


def same(values):
    return pytest.approx(values, nan_ok=True)


def warned(found):
    return {warning.code for warning in found.table.warnings}


def random_formula(rng, depth):
    """Return an expression, and a function that computes it in one row; None is an empty cell."""
    if depth == 0:
        name = rng.choice(["a", "b c", "x`y", None, 2])
        if isinstance(name, str):
            return "`" + name.replace("`", "``") + "`", lambda row: row[name]
        return ("(NA + 0)" if name is None else "2"), lambda _: name
    (a, f), (b, g), (c, h) = (random_formula(rng, rng.randrange(depth)) for _ in range(3))
    strict = {
        f"({a} + {b})": lambda x, y: x + y,
        f"({a} - 2*{b})": lambda x, y: x - 2 * y,
        f"({a}*{b})": lambda x, y: x * y,
        f"max({a}, -{b})": lambda x, y: max(x, -y),
        f"({a} <= {b})": lambda x, y: x <= y,
        f"({a} != {b})": lambda x, y: x != y,
    }
    choices = [
        (text, lambda r, op=op: None if None in (f(r), g(r)) else op(f(r), g(r)))
        for text, op in strict.items()
    ]
    choices += [
        (f"ifelse({a}, {b}, {c})", lambda r: None if f(r) is None else g(r) if f(r) else h(r)),
        (f"({a} & {b})", lambda r: 0 if 0 in (f(r), g(r)) else None if None in (f(r), g(r)) else 1),
        (f"({a} | {b})", lambda r: 1 if f(r) or g(r) else None if None in (f(r), g(r)) else 0),
        (f"(!{a})", lambda r: None if f(r) is None else not f(r)),
        (f"is_na({a})", lambda r: f(r) is None),
    ]
    return rng.choice(choices)


def test_random_formulas_agree_with_python_row_by_row():
    rng, names = random.Random(1), ["a", "b c", "x`y"]
    table = [{name: rng.choice([None, -1, 0, 0, 2, 3.5]) for name in names} for _ in range(30)]
    csv = pd.DataFrame(table).to_csv(index_label="day")
    for _ in range(200):
        text, compute = random_formula(rng, 4)
        expected = [NAN if (x := compute(row)) is None else float(x) for row in table]
        assert column(csv, "made", columns={"made": text}) == same(expected), text


def test_any_text_survives_its_quotes():
    rng = random.Random(2)
    for _ in range(500):
        text = "".join(rng.choices(["`", '"', "'", " ", "a", "é", "(", "\\", "2020-01-02"], k=5))
        for mark, kind in (("`", "column"), ('"', "text"), ("'", "text")):
            quoted = mark + text.replace(mark, 2 * mark) + mark
            term = read_data_term(f"{quoted} == {quoted}", "field")
            assert [(part.kind, part.text) for part in term.parts] == [(kind, text)] * 2
            with pytest.raises(InputError):
                read_term(quoted, "field")


def test_random_signs_are_read_or_refused_by_their_field():
    rng, read, fields = random.Random(3), 0, set()
    words = [
        "x",
        "site",
        "day",
        "`flag`",
        '"ok"',
        "'2020-01-01'",
        "NA",
        "1",
        "0",
        "log(",
        "ifelse(",
    ]
    words += ["is_na(", "(", ")", ")", ",", "==", "<", "&", "|", "!", "-", "/", "^", "=", '"', "`"]
    for _ in range(1500):
        text = " ".join(rng.choices(words, k=rng.randint(1, 4)))
        try:
            panel(SITES, columns={"y": text})
            read += 1
        except InputError as error:
            fields.add(error.field)
    assert fields == {"data.columns.y"}
    assert read > 50


def test_where_keeps_the_files_row_numbers_and_reads_only_what_it_needs():
    assert rows(SITES, 'site == "North" & flag != "bad"') == [3, 5, 7]
    assert rows(SITES, "day < 4 & x > 1") == [3, 4]
    assert "where_undecided" in warned(panel(SITES, where="day < 4 & x > 1"))
    assert not warned(panel(SITES, where="day < 4 & !is_na(x) & x > 1"))
    assert "text_not_found" in warned(panel(SITES, where='site != "south"'))
    assert "text_nearly_found" in warned(panel(SITES + "north,5,1,ok", where='site == "North"'))
    assert 'row 7: "x" is "BLQ"' in refusal(column, SITES, "x", where="day > 2")
    even = {"time": None, "dt": 1.0, "series": "site"}
    assert "where_closes_gaps" in warned(panel(SITES, where='flag == "ok"', **even))
    assert not warned(panel(SITES, where='site == "North"', **even))


def test_dates_compare_as_dates_and_the_whole_file_settles_their_form():
    csv = "day;x\n25/12/2020;0,5\n02/01/2021;1,234\n01/02/2021;2\n"
    found = panel(csv, where='day >= "2021-01-01"', time_unit="days")
    assert (found.time.tolist(), found.numbers("x", "").tolist()) == ([0, 30], [1.234, 2])
    assert rows(csv, 'day < "01/02/2021"', time_unit="days") == [2, 3]
    assert rows("day,x\n20201225,1\n20210102,2\n", 'day > "2021-01-01"', time_unit="days") == [3]
    assert rows("day,a,b\n1,2020-02-01,3 Jan 2020\n2,2020-01-01,4 Jan 2020\n", "a > b") == [2]


def test_columns_act_in_turn_and_the_branch_not_taken_may_hold_anything():
    made = {"x": 'ifelse(x == "BLQ", 0.1, x)', "y": "ifelse(x > 0, log(x), NA)", "day": "day*24"}
    found = panel(SITES, where='site == "North"', columns=made)
    assert found.numbers("y", "").tolist() == same([math.log(1.5), NAN, NAN, math.log(0.1)])
    assert found.time.tolist() == [24, 48, 72, 96]
    labelled = panel(SITES, columns={"half": 'ifelse(day < 3, "early", "late")'}, series="half")
    assert labelled.labels == ["early", "late"]
    limited = panel("day,x\n1,<2\n2,3\n", columns={"y": "x"}).limited("y", "")
    assert (limited[0].tolist(), limited[1]) == ([2, 3], ["<", ""])


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"where": 'site == "north"'}, "data.where: none of the 5 rows"),
        ({"where": "site == North"}, "Put text in quotes"),
        ({"where": "day"}, "data.where: this must be a condition"),
        ({"where": "day > 2020-01-01"}, "Put it in quotes"),
        ({"where": 'day > "2"'}, "needs two numbers or two dates"),
        ({"where": "x == NA"}, "write is_na"),
        ({"where": "y > 0", "columns": {"y": "day"}}, "It is made later"),
        ({"where": '__import__("os")'}, 'unknown function "__import__"'),
        ({"columns": {"y": "2*x"}}, 'data.columns.y: data.csv row 7: "x" is "BLQ"'),
        (
            {"columns": {"y": "log(day - 1)"}},
            "data.columns.y: this gives no finite number in data.csv row 3",
        ),
        ({"columns": {"y": "`x"}}, "never closed"),
        ({"pivot": "sight"}, 'data.pivot: data.csv has no column "sight"'),
        ({"pivot": "site", "time": None, "dt": 1.0}, "every label as many rows"),
    ],
)
def test_bad_input_names_its_field(spec, words):
    assert words in refusal(column, SITES, "y", **spec)


def test_the_lists_have_limits():
    many = {f"c{i}": 1 for i in range(limits.MADE_COLUMNS + 1)}
    assert "data.columns" in refusal(parse_job, {"model": "ou", "data": {"columns": many}})
    csv = "day,g\n" + "".join(f"1,{i}\n" for i in range(limits.PIVOT_LABELS + 1))
    assert "data.pivot: " in refusal(panel, csv, pivot="g")


def test_a_pivot_joins_rows_and_keeps_repeats_and_rows_with_no_label():
    found = panel(AGES, time="t", pivot="age")
    assert found.time.tolist() == [1, 2, 2, 3]
    assert found.numbers("y[child]", "").tolist() == same([3, 4, NAN, NAN])
    assert found.numbers("y_adult", "").tolist() == same([5, 6, 7, NAN])
    assert found.numbers("heat", "").tolist() == [20, 21, 21, 22]
    assert found.where(1, "y[child]") == "data.csv row 6"
    assert '"y" differs between data.csv row 2 and data.csv row 3' in refusal(
        found.numbers, "y", ""
    )
    even = panel("age,y\na,1\na,2\nb,3\nb,4\n", time=None, dt=2.0, pivot="age")
    assert (even.time.tolist(), even.numbers("y[b]", "").tolist()) == ([0, 2], [3, 4])


def test_a_pivot_is_scored_as_its_cells():
    observe = {
        "y[child]": {"of": "X", "error": "normal", "sd": 1},
        "y[adult]": {"of": "X + heat/10", "error": "normal", "sd": 2},
    }
    job = {"kind": "loglik", "model": LINE, "observe": observe, "initial": {"X": 2}}
    result = psml_core.run(job | {"data": {"csv": AGES + "3,,9,22\n", "time": "t", "pivot": "age"}})
    expected = norm.logpdf([3, 4, 5, 6, 7], [2, 3, 4, 5.1, 5.1], [1, 1, 2, 2, 2]).sum()
    assert result.loglik == pytest.approx(expected)
    assert "unlabelled_values" in {warning.code for warning in result.warnings}


def test_one_frame_serves_as_both_tables():
    frame = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=4), "y": [1.0, 2, 4, 8]})
    frame = pd.concat([frame.assign(kind="a"), frame.assign(kind="b", y=1.0)], ignore_index=True)
    job = {
        "kind": "loglik",
        "model": LINE | {"covariates": ["u_a"], "drift": {"X": "u_a"}},
        "data": {"time": "date", "time_unit": "days", "columns": {"y": "y + 1"}}
        | {"where": 'kind == "a" & date >= "2020-01-02"'},
        "covariates": {"frame": frame, "columns": {"u": "y/2"}, "pivot": "kind"},
        "observe": {"y": {"of": "X", "error": "normal", "sd": 1}},
        "initial": {"X": 3},
    }
    expected = norm.logpdf([3, 5, 9], np.cumsum([3, 1, 2])).sum()
    assert psml_core.run(job, frame).loglik == pytest.approx(expected)


def test_check_says_what_was_done_to_each_table():
    data = {"csv": AGES, "time": "t", "where": "t < 3", "columns": {"z": "2*y"}, "pivot": "age"}
    job = {"kind": "loglik", "model": LINE, "initial": {"X": 0}, "data": data, "seed": 1}
    job |= {"observe": {"z[child]": {"of": "X", "error": "poisson"}}}
    second = {"csv": "t,u\n0,1\n9,2\n", "columns": {"v": "-u"}}
    notes = " ".join(Plan(parse_job(job | {"covariates": second})).summary()["notes"])
    for words in ("Kept 5 of 6 rows", '"z" as 2*y', '"adult", "child"', "In covariates: Made"):
        assert words in notes
    wrong = job | {"covariates": second | {"where": "u > 5"}}
    assert refusal(Plan, parse_job(wrong)).startswith("covariates.where: none")
