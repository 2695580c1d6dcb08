"""Constants as R, pandas, NumPy and spreadsheets give them."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import psml_core
from psml_core.data.constant_files import with_constant_files
from psml_core.indices.constants import read_constants
from psml_core.indices.expansion import indices_of
from psml_core.job.arguments import load_job
from tests.core.support import refusal

AGES = ["0-4", "São Paulo"]
MATRIX, VECTOR = [[6, 4.25], [1.5, 1200]], [2000, 0.5]
FRAME = pd.DataFrame(MATRIX, index=AGES, columns=AGES)


def job_of(key, spec, labels=AGES):
    model = {"indices": {"a": labels, "b": "a"}, "states": ["X[a]"], "drift": {"X[a]": "c[a]"}}
    job = {"kind": "simulate", "model": model, "constants": {key: spec}, "initial": {"X[a]": 0}}
    return job | {"data": {"csv": "t\n1\n", "time": "t", "start": 0}}


def read(key, spec, labels=AGES, folder=None):
    job, here = load_job(job_of(key, spec, labels))
    job = with_constant_files(job, folder or here)
    return read_constants({"constants": job.constants}, indices_of(job))["c"].values.tolist()


@pytest.mark.parametrize(
    "text",
    [
        ",0-4,São Paulo\n0-4,6,4.25\nSão Paulo,1.5,1200\n",
        "age,São Paulo,0-4\r\nSão Paulo,1200,1.5\r\n0-4,4.25,6\r\n",
        '"","0-4","São Paulo"\n"0-4",6,4.25\n"São Paulo",1.5,1.2e+03\n',
        '"0-4" "São Paulo"\n"0-4" 6 4.25\n"São Paulo" 1.5 1200\n',
        "0-4,São Paulo\n0-4,6,4.25\nSão Paulo,1.5,1200\n",
        '"","age","0-4","São Paulo"\n"1","0-4",6,4.25\n"2","São Paulo",1.5,1200\n',
        "\ufeffsep=;\n;0–4;SÃO PAULO\n0–4;6;4,25\nSão Paulo;1,5;1.200\n",
        "Contacts, 2008\n\n,,0-4,São Paulo,,note\n,0-4,6,4.25,,rough\n,São Paulo,1.5,1200\nBy us",
        "# A comment\n0-4\tSão Paulo\tage\n6\t4.25\t0-4\n1.5\t1 200\tSão Paulo\n",
    ],
)
def test_a_matrix_is_matched_by_its_labels(text):
    assert read("c[a, b]", {"csv": text}) == MATRIX


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("age,people\nSão Paulo,0.5\n0-4,2000\n", {}),
        ("0-4,2000\nSão Paulo,0.5\n", {}),
        ('"x"\n"0-4" 2000\n"São Paulo" 0.5\n', {}),
        (",0\n0-4,2000\nSão Paulo,0.5\n", {}),
        (",age,people\n0,0-4,2000\n1,São Paulo,0.5\n", {}),
        ("age,area,c\n0-4,1,2000\nSão Paulo,2,0.5\n", {}),
        ("age,people,\n0-4,2000,7\nSão Paulo,0.5,8\n", {"column": "people"}),
        ("age;people;area\n;heads;km²\n0-4;2.000;1\nSão Paulo;0,5;2\n", {"column": "people"}),
        ('age,people\n0-4,"2,000"\nSão Paulo,5e-1\n', {"decimal": "."}),
        ("2000\n0,5\n", {"has_labels": False}),
    ],
)
def test_a_vector_is_one_column(text, more):
    assert read("c[a]", {"csv": text} | more) == VECTOR


def test_labels_that_are_numbers_are_not_taken_for_the_rows_numbers():
    assert read("c[a]", {"csv": ",stage,n\n0,2,0.5\n1,1,2000\n"}, 2) == VECTOR
    assert read("c[a]", {"csv": ",stage,c\n1,1,2000\n2,2,0.5\n"}, 2) == VECTOR
    assert "different orders" in refusal(read, "c[a]", {"csv": ",stage,c\n1,2,7\n2,1,8\n"}, 2)
    assert read("c[a]", {"csv": ",n\n1,2\n2,1\n"}, 2) == [2, 1]
    assert read("c[a]", {"csv": ",c,d\n1,2,7\n2,1,8\n"}, 2) == [2, 1]
    assert read("c[a, b]", {"csv": ",1,2\n1,2,3\n2,1,4\n"}, 2) == [[2, 3], [1, 4]]
    assert read("c[a, b]", {"csv": ";2,0;01\n2;1200;1,5\n1;4,25;6\n"}, 2) == MATRIX
    assert read("c[a, b]", {"csv": "6 4.25\n1.5 1200\n", "has_labels": False}, 2) == MATRIX


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("c[a]", "age,n\n0-4,1\n", 'no row "São Paulo"'),
        ("c[a]", "age,n\n0-4,1\n0-4,2\nSão Paulo,3\n", "twice"),
        ("c[a]", "age,n\nRio,5\n0-4,1\nSão Paulo,3\n", 'no labels of the index: "Rio"'),
        ("c[a]", "Rio,5\n0-4,1\nSão Paulo,3\n", "needs a header"),
        ("c[a]", "age,n\n0-4,\nSão Paulo,3\n", "row 2 has no number"),
        ("c[a]", "age,n\n0-4,few\nSão Paulo,3\n", '"few"'),
        ("c[a]", "age,m,n\n0-4,1,2\nSão Paulo,3,4\n", "`column`"),
        ("c[a]", "age,n,area\n0-4,2k,2\nSão Paulo,3k,4\n", "`column`"),
        ("c[a]", "age,n\n0-4,2,5\nSão Paulo,3,1\n", "the header has 2 cells"),
        ("c[a]", "age;n\n0-4;2,000\nSão Paulo;3\n", "Set `decimal`"),
        ("c[a]", "", "needs a header"),
        ("c[a, b]", "6,4\n1,2\n3,4\n", "has_labels"),
        ("c[a, b]", ",0-4\n0-4,1\nSão Paulo,2\n", 'no column "São Paulo"'),
        ("c[a, b]", ",0-4,São Paulo,all\n0-4,1,2,3\nSão Paulo,2,2,4\n", '"all"'),
        ("c", "age,n\n0-4,1\n", "one index"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(key, text, cause):
    message = refusal(read, key, {"csv": text})
    assert message.startswith(f"constants.{key}: ")
    assert cause in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_lies_beside_the_job(tmp_path, encoding):
    (tmp_path / "n.csv").write_text("age;n\n0-4;2000\nSão Paulo;0,5\n", encoding=encoding)
    (tmp_path / "job.json").write_text(json.dumps(job_of("c[a]", {"path": "n.csv"})))
    states = psml_core.run(tmp_path / "job.json").simulations.states
    assert [column[-1] for column in states.values()] == pytest.approx(VECTOR)


def test_a_workbook_may_have_several_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "m.xlsx") as book:
        FRAME.to_excel(book, sheet_name="home", startrow=2, startcol=1)
        FRAME.mask(FRAME == 1.5).to_excel(book, sheet_name="work", startrow=2)
    assert read("c[a, b]", {"path": "m.xlsx", "sheet": "home"}, folder=tmp_path) == MATRIX
    assert "].sheet: " in refusal(read, "c[a, b]", {"path": "m.xlsx"}, folder=tmp_path)
    assert "row 5" in refusal(read, "c[a, b]", {"path": "m.xlsx", "sheet": "work"}, folder=tmp_path)


def test_a_formula_that_was_never_calculated_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["age", "n"], [AGES[0], "=1+1"], [AGES[1], 2]):
        book.active.append(row)
    book.save(tmp_path / "n.xlsx")
    assert "recalculate" in refusal(read, "c[a]", {"path": "n.xlsx"}, folder=tmp_path)


@pytest.mark.parametrize(
    "matrix",
    [
        np.array(MATRIX),
        np.array(MATRIX, dtype=np.float32),
        [np.array(row) for row in MATRIX],
        pd.DataFrame(MATRIX),
        FRAME.iloc[::-1, ::-1],
        FRAME.iloc[::-1].reset_index(),
        FRAME.stack()[::-1],
    ],
)
def test_python_gives_a_matrix_in_order_or_by_labels(matrix):
    assert read("c[a, b]", matrix) == MATRIX


def test_python_gives_a_vector_in_order_or_by_labels():
    series = pd.Series(VECTOR, index=AGES)
    for vector in (
        tuple(VECTOR),
        series.values,
        pd.Series(VECTOR),
        series[::-1],
        series.to_frame(),
    ):
        assert read("c[a]", vector) == VECTOR
    assert read("c[a]", pd.Series([1.234, 1 / 3], index=[2, 1]), 2) == [1 / 3, 1.234]
    assert read("c", np.int64(3)) == 3
    assert "no number" in refusal(read, "c[a]", series.where(series > 1))


def test_truth_values_are_ones_and_zeros():
    for matrix in (FRAME > 5, (FRAME > 5).values):
        assert read("c[a, b]", matrix) == [[1, 0], [0, 1]]


def test_an_array_may_be_larger_than_a_jobs_lists():
    matrix = np.random.default_rng(0).normal(size=(450, 450))
    assert read("c[a, b]", matrix, 450) == matrix.tolist()
    assert "449 rows" in refusal(read, "c[a, b]", matrix, 449)


def test_python_gives_an_indexs_labels():
    def found(labels):
        return list(indices_of(load_job(job_of("c[a]", 1, labels))[0]).labels["b"])

    categories = pd.Series(AGES * 2, dtype="category").unique()
    for labels in (
        np.array(AGES),
        dict.fromkeys(AGES).keys(),
        FRAME.index,
        pd.Series(AGES),
        categories,
    ):
        assert found(labels) == AGES
    for labels in (np.int64(2), np.array([1.0, 2.0]), range(1, 3)):
        assert found(labels) == ["1", "2"]
    assert "a list of labels" in refusal(found, set(AGES))


def test_labels_that_are_numbers_are_never_guessed_between_two_columns():
    rows = "\n1,3,900\n2,1,500\n3,2,100\n"
    assert read("c[a]", {"csv": "id,a,c" + rows}, 3) == [500, 100, 900]
    assert read("c[a]", {"csv": "a,rank,c" + rows}, 3) == [900, 500, 100]
    assert read("c[a]", {"csv": "people,a\n1,2\n2,1\n"}, 2) == [2, 1]
    assert "two of the table's columns" in refusal(read, "c[a]", {"csv": "id,rank,c" + rows}, 3)


def test_a_pandas_index_with_a_name_holds_labels():
    people = pd.Series([5, 6, 7], index=pd.RangeIndex(3, name="age"))
    assert read("c[a]", people, [2, 1, 0]) == [7, 6, 5]
    assert 'no row "3"' in refusal(read, "c[a]", people, 3)


def test_a_square_matrix_may_have_its_labels_in_its_header_alone():
    assert read("c[a, b]", {"csv": "São Paulo,0-4\n1200,1.5\n4.25,6\n"}) == MATRIX
