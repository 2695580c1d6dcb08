"""Pictures, the report and the tables."""

import base64
import csv
import io
import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.dates import num2date

import psml_core
from psml_core.job.spec import parse_job
from psml_core.model.builtins import BUILTINS
from psml_core.report import wording
from psml_core.report.equations import model_lines
from psml_core.report.methods import methods_of
from psml_core.report.tables import csv_chunks, table_csv, table_names, table_of
from tests.core.support import CWD_JOB, herds, numbers, ou_frame

MARKUP = ["</pre><script>x</script>", r"$\nonsense{$ 疫"]
QUICK = {"time": "t", "method": {"name": "mbb", "paths": 4, "substeps": 2}, "seed": 1}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def forecast():
    frame = herds().rename(columns={"deaths": MARKUP[1]}).replace({"A": MARKUP[0]})
    job = CWD_JOB | {"observe": {MARKUP[1]: {"of": "C"}}, "name": MARKUP[0], "seed": 1}
    method = {"name": "psml-mbb", "paths": 16, "substeps": 4, "lambda": [0.1, 0.3]}
    future = {"horizon": 3, "covariates": {"a": 5, "m": 0.15}, "replicates": 10}
    return psml_core.forecast("cwd", frame, method=method, **future, **job)


def test_the_pictures_show_the_results_numbers(forecast):
    figures = forecast.figures()
    assert list(figures) == [
        "fitted",
        "forecast",
        "trajectories",
        "states",
        "bootstrap",
        "lambda",
        "residuals",
    ]
    [simulated], [data] = (axes := figures["trajectories"].axes[1]).collections, axes.lines
    assert sum(len(path) > 1 for path in simulated.get_paths()) == 30
    assert data.get_ydata().tolist() == herds().deaths[8:].tolist()
    infected = next(axes for axes in figures["states"].axes if axes.get_ylabel() == "I")
    assert infected.lines[1].get_ydata().tolist() == forecast.states.smoothed["I"].mean[:8]
    errors = [point.prediction_error for point in forecast.lambda_path]
    assert figures["lambda"].axes[0].lines[0].get_ydata().tolist() == errors
    assert sum((bars := forecast.histograms["mu"]).counts) + bars.outside == 10


def test_the_report_is_self_contained_and_keeps_text_as_text(forecast):
    page, pictures = Page(forecast.report()), []
    for tag, attributes in page.tags:
        assert tag not in ("script", "link", "a", "iframe")
        if "src" in attributes:
            svg = base64.b64decode(attributes["src"].removeprefix("data:image/svg+xml;base64,"))
            pictures.append(list(ElementTree.fromstring(svg).itertext()))
    assert len(pictures) == 7
    [narrow] = [attributes["srcset"] for tag, attributes in page.tags if tag == "source"]
    drawn = ElementTree.fromstring(base64.b64decode(narrow.partition(",")[2]))
    assert float(drawn.attrib["width"].removesuffix("pt")) < 360
    assert set(MARKUP) <= set(pictures[1])
    assert MARKUP[0] in page.texts
    assert "dI=(r3−r4−r5)dt+r3dW3−r4dW4−r5dW5" in "".join(page.texts)
    assert [text for text in page.texts if text.strip()][3:6:2] == ["Unreliable.", "The fit"]
    assert wording.estimate(forecast, "beta") in Page(forecast._repr_html_()).texts


def test_the_reports_job_reproduces_it(tmp_path):
    frame = ou_frame(15)
    result = psml_core.profile("ou", frame, of="theta3", **QUICK | {"seed": None})
    [text] = [text for text in Page(result.report()).texts if text.startswith("{")]
    (tmp_path / "job.json").write_text(text)
    frame.to_csv(tmp_path / json.loads(text)["data"]["path"], index=False)
    assert numbers(psml_core.run(tmp_path / "job.json")) == numbers(result)


@pytest.mark.parametrize(
    "make",
    [
        lambda: psml_core.loglik("ou", ou_frame(3), **QUICK),
        lambda: psml_core.simulate("ou", ou_frame(5)[["t"]], initial={"X": 1}, **QUICK),
        lambda: psml_core.forecast("ou", ou_frame(5), horizon=1, **QUICK),
        lambda: psml_core.fit("ou", ou_frame(60).assign(s=np.arange(60) // 2), series="s", **QUICK),
        lambda: psml_core.bootstrap(
            "ou", ou_frame(9), replicates=2, derived={"c": 1, "u": "log(-theta3)"}, **QUICK
        ),
        lambda: psml_core.profile("ou", ou_frame(4), of=["c", "theta2"], derived={"c": 1}, **QUICK),
        lambda: psml_core.simulate(
            {"states": ["X"], "drift": {"X": "X^3"}, "diffusion": {"X": 1}},
            pd.DataFrame({"t": range(9), "X": 2}),
            **QUICK,
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_odd_results_still_make_a_report_and_tables(make):
    result = make()
    assert (
        psml_core.Result.model_validate_json(result.model_dump_json()).report().endswith("</html>")
    )
    for name in table_names(result):
        rows = list(csv.reader(io.StringIO("".join(table_csv(table_of(result, name))))))
        assert len({len(row) for row in rows}) == 1


@pytest.mark.parametrize("name", BUILTINS)
def test_every_state_has_its_equation(name):
    job = parse_job({"model": name, "data": {}})
    lines = ["".join(Page("".join(part for _, part in line)).texts) for line in model_lines(job)]
    for state in BUILTINS[name].model.states:
        state = state.replace("[", "").replace("]", "")
        assert sum(line.startswith((f"d{state}=", f"{state}(t+")) for line in lines) == 1


@settings(derandomize=True, max_examples=200)
@given(st.text(), st.floats(allow_nan=False))
def test_a_cell_is_never_a_formula_and_a_number_keeps_its_digits(text, number):
    [heading], [cell], [digits] = csv.reader(
        io.StringIO("".join(csv_chunks(["x"], [[text], [number]])))
    )
    assert (heading, float(digits)) == ("x", number)
    assert cell.isprintable()
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1.084731, 0.118, "1.08"),
        (663.02, 3.4, "663.0"),
        (12345.678, 420, "12350"),
        (0.5, 0.0996, "0.50"),
        (-0.00031, 0.5, "-0.0003"),
        (1.234567e-8, 3e-11, "1.2346e-08"),
        (1000000.123456, 0.002, "1000000.1235"),
        (2.5e9, 1e8, "2.50e+09"),
    ],
)
def test_digits_follow_the_error(value, error, shown):
    assert wording.number(value, error) == shown


def test_the_methods_say_what_ran_and_cite_it(forecast):
    paragraph, references = methods_of(forecast, forecast._job)
    for words in (
        "12 observations",
        "16 paths",
        "at least 4 Euler",
        "10 replicates",
        "from 2 values",
    ):
        assert words in paragraph
    assert [reference.split(",")[0] for reference in references] == ["Durham", "Sun"]


def test_fits_are_compared_side_by_side():
    frame = ou_frame(40)
    fits = {
        MARKUP[0]: psml_core.fit("ou", frame, **QUICK),
        "b": psml_core.fit("cir", frame, **QUICK),
    }
    found = psml_core.compare(fits)
    *curves, data = found.figures()["fitted"].axes[0].lines
    assert [line.get_label() for line in curves] == [fit.name for fit in found.fits]
    assert data.get_ydata().tolist() == frame.X.tolist()
    assert len(found.figures()["estimates"].axes) == 6
    page = Page(found._repr_html_())
    assert MARKUP[0] in page.texts
    assert any(text.startswith(wording.estimate(fits["b"], "kappa") + " ± ") for text in page.texts)
    assert psml_core.Comparison.model_validate_json(found.model_dump_json()) == found


@pytest.mark.parametrize(
    ("unit", "dates", "following"),
    [
        ("days", pd.date_range("2024-02-20", periods=15), "2024-03-06"),
        ("years", pd.date_range("2023-11-06", periods=15, freq="7D"), "2024-02-19"),
        ("years", pd.date_range("2022-11-30", periods=15, freq="ME"), "2024-02-29"),
        ("months", pd.date_range("1969-01-01", periods=15, freq="MS"), "1970-04-01"),
        ("weeks", pd.date_range("2024-01-01 06:30", periods=15, freq="8h"), "2024-01-06T06:30:00"),
    ],
)
def test_dates_stay_dates(unit, dates, following):
    frame = ou_frame(15).assign(t=dates)
    result = psml_core.forecast("ou", frame, time="t", time_unit=unit, seed=1)
    assert result.forecast.date[0] == following
    for name in ("states", "residuals"):
        assert pd.to_datetime(table_of(result, name)["date"]).tolist() == dates.tolist()
    assert set(dates) < set(curve := pd.to_datetime(result.fitted.date))
    assert curve.is_monotonic_increasing
    assert result.simulations.date[15:30] == result.states.date
    assert following in result.report()
    drawn = result.figures()["fitted"].axes[0].lines[-1].get_xdata()
    assert [moment.replace(tzinfo=None) for moment in num2date(drawn)] == dates.tolist()
