"""Typeset formulas mean what was typed, and job texts read back as they were."""

import ast
import json
import tomllib
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psml_core.codegen.expr import evaluate
from psml_core.expressions.parser import parse
from psml_core.job.changes import as_settings, patched, with_settings
from psml_core.job.spec import parse_job
from psml_core.job.texts import as_file, as_python
from psml_core.report.typesetting import expression, markup
from tests.core.support import refusal

QUICK = settings(derandomize=True, max_examples=200, deadline=None)
SIGNS = str.maketrans("−⋅×", "-**")


def typeset(formula):
    return ElementTree.fromstring(f"<mrow>{markup(expression(formula))}</mrow>")


def as_read(node):
    """As a reader would take it, in Python."""
    parts = list(map(as_read, node))
    forms = {"mfrac": "(({})/({}))", "msup": "(({})**({}))", "msqrt": "({})**0.5", "mspace": "*"}
    if node.tag in forms:
        return forms[node.tag].format(*parts)
    return "".join(parts) or node.text.translate(SIGNS)


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "rate", "2", "1.5e-2"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("({})".format, inner)
        | st.builds("-{}".format, inner)
        | st.builds("({})^2".format, inner)
        | st.builds("{}*a^-b".format, inner)
    ),
)


@QUICK
@given(FORMULAS)
def test_a_typeset_formula_has_the_same_value(formula):
    values = {"a": 1.37, "b": 0.71, "rate": 2.93}
    try:
        expected = eval(formula.replace("^", "**"), dict(values))
    except ZeroDivisionError:
        return
    assert evaluate([parse(formula, values, "")], values)[0] == pytest.approx(expected)
    assert eval(as_read(typeset(formula)), dict(values)) == pytest.approx(expected)


def test_names_are_set_as_in_print():
    assert "".join(typeset("beta*S0 - sigma_prey/Lambda + betas").itertext()) == "βS0−σpreyΛ+betas"
    assert len(typeset("beta*S0 - sigma_prey").findall(".//msub")) == 2


@QUICK
@given(st.text() | st.text("<>&x[]\"'(+"))
def test_any_text_stays_text(text):
    tags = {node.tag for node in typeset(text).iter()}
    assert all(tag.startswith("m") for tag in tags)


TEXTS = st.text(max_size=8) | st.text("\"'\\.= #\n[]{}é\u2028", max_size=6)
LEAVES = (
    TEXTS | st.booleans() | st.integers(-9, 9) | st.floats(allow_nan=False, allow_infinity=False)
)
VALUES = st.recursive(
    LEAVES, lambda x: st.lists(x, max_size=3) | st.dictionaries(TEXTS, x, max_size=3)
)


@QUICK
@given(st.dictionaries(TEXTS, VALUES, min_size=1, max_size=4))
def test_a_job_reads_back_from_its_file_and_its_python(job):
    assert tomllib.loads(as_file(job)[1]) == job
    assert ast.literal_eval(ast.parse(as_python(job)).body[1].value) == job


def test_a_lifted_bound_survives_export():
    job = {"model": "ou", "parameters": {"theta2": {"lower": None}}}
    suffix, text = as_file(job)
    assert (suffix, json.loads(text)) == (".json", job)


@QUICK
@given(st.text(st.characters(categories=["L", "P", "S", "Zs", "N"]), min_size=1, max_size=8))
def test_changes_read_back_from_a_command_line(name):
    job = {"model": "ou", "data": {}, "method": {"paths": 3}, "observe": {name: {"of": "X"}}}
    changes = {"name": name, "method": None, "observe": {name: {"sd": 0.5}}}
    found = with_settings(parse_job(job), list(as_settings(changes)))
    assert found == parse_job(patched(job, changes))
    assert (found.name, found.observe[name].of, found.method.paths) == (name, "X", None)


def test_a_bad_change_is_named():
    job = parse_job({"model": "ou", "data": {}})
    assert "KEY=VALUE" in refusal(with_settings, job, ["profile"])
    assert 'Did you mean "kind"' in refusal(with_settings, job, ["knid=fit"])
