"""The live model, the examples, job files, figures and first contact, in headless Chromium."""

import json
import re
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from playwright.sync_api import expect

import psml_core
from psml_api.page.charts import encoded
from psml_cli.template import job_template
from psml_core.examples import FOLDER
from psml_core.report.canvas import draw
from psml_core.report.charts import BLUE, INK, Axis, Chart, Panel
from tests.service.browsing import (
    COLUMN,
    MARKS,
    NAME,
    SERIES,
    SHEET,
    download,
    field,
    look,
    press,
    settled,
    sign_in,
    traces,
    unfold,
    upload,
)
from tests.service.harness import CSV, Service, local, numbers, ou_job, result, submit, until
from tests.service.scratch import scratch_settings

pytestmark, ONE_BACKEND = MARKS, True


def exported(page):
    return tomllib.loads(download(page, "Export job file"))


def test_a_nonmem_file_is_recognised_and_reshaped(page, service):
    rows = ["0,50,.,.", "1,.,1,2.9", "1,.,2,40", "3,.,1,3.6", "9,.,1,2"]
    text = "ID,TIME,AMT,DVID,DV\n" + "".join(f"{i},{row}\n" for i in (1, 2, 3) for row in rows)
    sign_in(page, service, service.new_token(), "#new")
    field(page, "Model").select_option("pk1")
    upload(page, text)
    expect(field(page, "It is a NONMEM data set")).to_be_checked()
    expect(field(page, "DV[1] measures")).to_have_value("concentration")
    unfold(page, "Rows to keep")
    where, made = 'ID != 3 & ID != "a;b"', {"DV": "2*`DV`", "a=b": 'ifelse(ID == 1, "x;y", "z")'}
    field(page, "Keep the rows where").fill("ID >")
    field(page, "Keep the rows where").blur()
    expect(field(page, "Keep the rows where")).to_have_accessible_description(re.compile("it ends"))
    field(page, "Keep the rows where").fill(where)
    field(page, "Keep the rows where").blur()
    expect(page.get_by_text("Kept 10 of 15 rows")).to_be_visible()
    field(page, "Make columns, one on a line").fill(f"DV = {made['DV']}\n`a=b` = {made['a=b']}")
    field(page, "Make columns, one on a line").blur()
    expect(page.get_by_text("Replaced the column")).to_be_visible()
    field(page, "Lag of doses").fill("depot = tlag")
    settled(page)
    assert [y for y in traces(page, "data")[0][1] if y is not None] == [5.8, 7.2, 4]
    look(page, "nonmem")
    job = exported(page)
    assert (job["data"]["where"], job["data"]["columns"]) == (where, made)
    assert job["data"]["nonmem"] == {"compartments": ["depot", "central"], "lag": {"depot": "tlag"}}
    assert "tlag" in job["parameters"]

    job["data"] |= {"pivot": "DVID", "csv": text}
    del job["data"]["path"]
    page.get_by_role("button", name="Start over").click()
    upload(page, json.dumps(job), "job.json", "Import a job file")
    expect(field(page, "Spread by the labels of")).to_have_value("DVID")
    again = exported(page)["data"]
    assert again | {"csv": text} == job["data"] | {"path": again["path"]}


def test_simulations_follow_the_equations_and_the_sliders(page, service):
    def end_of_curve():
        settled(page)
        (x, y), _ = traces(page, "simulated")
        assert x[-2] == 5
        return y[-2]

    sign_in(page, service, service.new_token(), "#new")
    expect(page.get_by_role("heading", name="New job")).to_be_visible()
    look(page, "empty")
    field(page, "Model").select_option("Write my own…")
    field(page, "States").fill("")
    upload(page, SHEET, f"{NAME}.csv")
    expect(page.locator(".plot")).to_contain_text(COLUMN)
    assert traces(page, "data")[0] == ([0, 1, 2, 3, 4, 5], [1, 0.72, 0.61, 0.33, 0.41, 0.12])

    for _ in range(2):
        page.get_by_role("button", name="Remove").first.click()
    field(page, "States").fill("X")
    unfold(page, "Drift and noise")
    field(page, "Drift of X").press_sequentially("-lambda*X/")
    expect(field(page, "Drift of X")).to_have_accessible_description(re.compile("it ends where"))
    field(page, "Drift of X").press_sequentially("2")
    expect(page.locator(".typeset mfrac")).to_have_text("−λX2")
    field(page, f"{COLUMN} measures").fill("X")
    field(page, f"Error of {COLUMN}").select_option("normal")
    field(page, "X starts at").fill("3")
    expect(page.locator(".sliders label")).to_have_text(["lambda", "sd"])
    assert end_of_curve() == pytest.approx(3 * np.exp(-2.5), rel=1e-3)
    expect(page.locator("aside .equations").first).to_contain_text("dX=(−λX2)dt")

    page.get_by_role("slider", name="lambda").fill("50")
    rate = float(field(page, "start of lambda").input_value())
    assert rate == pytest.approx(20**-0.5, rel=0.01)
    assert end_of_curve() == pytest.approx(3 * np.exp(-2.5 * rate), rel=1e-3)

    unfold(page, "Doses, harvests")
    press(page, "Add an event")
    field(page, "Times (event 1)").fill("4")
    field(page, "It adds (event 1)").fill("X = dose")
    assert end_of_curve() == pytest.approx(3 * np.exp(-2.5 * rate) + np.exp(-rate / 2), rel=1e-3)
    look(page, "live")
    field(page, "Times (event 1)").fill("40")
    expect(field(page, "Times (event 1)")).to_have_accessible_description(re.compile("outside"))
    expect(field(page, "Times (event 1)")).to_be_focused()
    assert (traces(page, "simulated"), len(traces(page, "data"))) == ([], 2)


def test_a_map_with_a_draw_and_a_delay_is_written_on_the_page(page, service):
    sign_in(page, service, service.new_token(), "#new")
    field(page, "Model").select_option("sv")
    upload(page, "t,y\n0,1\n1,-0.7\n2,0.6\n3,-0.3\n4,0.4\n")
    expect(field(page, "y measures")).to_have_value("0")
    press(page, "Change its equations")
    following = "phi*delay(h, 2) + gamma(mean=m, sd=sigma_eta)"
    field(page, "Next h").fill(following)
    field(page, "The start of h is").select_option("known, or to estimate")
    field(page, "h starts at").fill("uniform(0, 1)")
    field(page, "The model's own step").fill("1/2")
    unfold(page, "Before the start")
    field(page, "Each delayed state's history").fill("h = old")
    expect(page.locator(".sliders label")).to_have_text(["phi", "sigma_eta", "beta", "m", "old"])
    settled(page)
    assert traces(page, "simulated")
    look(page, "map")
    job = exported(page)
    assert (job["model"]["next"], job["history"]) == ({"h": following}, {"h": "old"})
    assert (
        psml_core.run(
            job | {"kind": "loglik", "data": {"csv": "t,y\n0,1\n1,2\n", "time": "t"}}
        ).method.step
        == 0.5
    )


def test_the_page_guesses_as_init_does_and_draws_the_librarys_picture(page, service):
    path = FOLDER / "outbreak-simulated.xlsx"
    sign_in(page, service, service.new_token(), "#new")
    upload(page, path.read_bytes(), path.name)
    expect(page.get_by_text("is made up")).to_be_visible()
    settled(page)
    job, written = exported(page), tomllib.loads(job_template("sir", path, FOLDER)[0])
    for key in ("data", "observe", "initial", "placeholders"):
        assert job[key] == written[key]
    figure = psml_core.preview(job | {"data": job["data"] | {"path": str(path)}})
    [(dates, values)] = traces(page, "simulated")
    assert dates[0] == "2024-01-08T00:00:00.000"
    first = figure.axes[0].collections[1].get_paths()[0].vertices[:, 1]
    assert values[: len(first)] == pytest.approx(first)
    look(page, "guessed")
    press(page, "It is right")
    assert "placeholders" not in exported(page)


def test_each_example_opens_with_its_data(page, service):
    sign_in(page, service, service.new_token(), "#new")
    expect(page.locator(".chip")).to_have_count(8)
    for number in range(8):
        unfold(page, "Worked examples")
        key = (link := page.locator(".chip").nth(number)).get_attribute("href").partition("/")[2]
        name = link.inner_text()
        link.click()
        expect(field(page, "Job name")).to_have_value(name)
        settled(page)
        assert traces(page, "simulated")
        ours = exported(page)
        theirs = tomllib.loads((FOLDER / f"{key.replace('-', '/')}.toml").read_text("utf-8"))
        for part in ("data", "initial", "parameters", "method", "study", "derived"):
            assert ours.get(part) == theirs.get(part), (key, part)
        if key in ("doses", "cwd"):
            look(page, f"example-{key}")


def test_a_job_file_goes_in_and_comes_out_as_python(page, service, tmp_path, monkeypatch):
    job = (
        'model = "ou"\nseed = 3\n[data]\npath = "in/my data.csv"\ntime = "t"\nmissing = ["0.05"]\n'
    )
    sign_in(page, service, token := service.new_token(), "#new")
    upload(page, "model = 3 3", "bad.toml", "Import a job file")
    expect(page.get_by_role("alert")).to_contain_text("not valid TOML")
    upload(page, f"name = '{NAME}'\n{job}", "job.toml", "Import a job file")
    expect(page.get_by_text("This job reads my data.csv")).to_be_visible()
    upload(page, CSV, "my data.csv")
    expect(page.locator(".plot")).to_contain_text("simulated")
    press(page, "Show as Python")
    code = page.locator("form pre").inner_text()
    look(page, "python")
    press(page, "Submit")
    page.wait_for_url("**/#job/*")
    monkeypatch.chdir(tmp_path)
    Path("my data.csv").write_text(CSV)
    exec(code, names := {})
    assert (names["job"]["name"], names["job"]["data"]["missing"]) == (NAME, ["0.05"])
    with service.client(token) as http:
        assert numbers(result(http, page.url.rpartition("/")[2])) == local(names["job"])


def test_a_figure_zooms_shows_values_switches_scale_and_saves(page, service):
    data = {"csv": SHEET, "time": "t", "series": "group"}
    with service.client(token := service.new_token()) as http:
        job_id = submit(
            http, ou_job(data=data, observe={COLUMN: {"of": "X"}}, method={}, name=NAME)
        )
    sign_in(page, service, token, f"#job/{job_id}")
    figure = page.locator("figure").first
    plot, axis = figure.locator(".js-plotly-plot"), "plot => plot._fullLayout.xaxis.range"
    expect(page.locator("article > *").first).to_have_class(re.compile("verdict"))
    point = plot.locator(".point").nth(2).bounding_box()
    assert point["y"] < 900
    page.mouse.move(x := point["x"] + 3, y := point["y"] + 3)
    expect(plot.locator(".hovertext")).to_contain_text("0.61")
    whole = plot.evaluate(axis)
    page.mouse.down()
    page.mouse.move(x + 90, y + 60, steps=4)
    page.mouse.up()
    assert until(lambda: plot.evaluate(axis)[0] > 1.9, 10)
    figure.get_by_role("button", name="Reset zoom").click()
    assert until(lambda: plot.evaluate(axis) == whole, 10)
    figure.get_by_role("button", name="Log scale").click()
    assert until(lambda: plot.evaluate("plot => plot._fullLayout.yaxis.type") == "log", 10)
    saved = {}
    for kind in ("SVG", "PNG"):
        with page.expect_download() as started:
            figure.get_by_role("button", name=f"Save {kind}").click()
        saved[kind] = Path(started.value.path()).read_bytes()
    assert {COLUMN, *SERIES} <= set(ElementTree.fromstring(saved["SVG"]).itertext())
    assert saved["PNG"].startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("label", "changes"),
    [
        ("Find profile intervals", {"kind": "profile", "profile": {}}),
        ("Let psml choose paths and steps, in continuous time", {"method": None}),
    ],
)
def test_a_warnings_button_takes_its_step(page, service, label, changes):
    job = ou_job(method={"name": "pedersen", "paths": 8, "substeps": 2}, forecast={})
    with service.client(token := service.new_token()) as http:
        sign_in(page, service, token, f"#job/{(first := submit(http, job))}")
        expect(page.get_by_text("does not use forecast")).to_be_attached()
        expect(page.get_by_text("does not use forecast")).to_be_hidden()
        look(page, "warnings")
        page.get_by_role("button", name=label).first.click()
        page.wait_for_url(lambda url: first not in url)
        taken = http.get(f"/v1/jobs/{page.url.rpartition('/')[2]}/job").json()
    assert (taken.get("kind"), "method" in taken) == (changes.get("kind"), "method" not in changes)
    assert taken["seed"] == job["seed"]


def test_the_first_link_signs_in_once(browser, backend, tmp_path):
    with scratch_settings(backend, tmp_path) as settings:
        with Service(settings, 0) as service, browser.new_page() as page:
            [link] = until(lambda: re.findall(r"once: (\S+)", service.log.read_text()))
            page.goto(link[:-1])
            expect(page.get_by_role("alert")).to_contain_text("Sign in with a token")
            page.goto(link)
            expect(page.get_by_role("heading", name="New job")).to_be_visible()
            assert "welcome" not in page.url
            look(page, "welcome")
            with service.client(page.locator("#notice code").inner_text()) as http:
                assert http.get("/v1/me").json()["admin"]
            press(page, "Sign out")
            page.goto(link)
            expect(page.get_by_role("alert")).to_contain_text("has been used")
        with Service(settings, 0) as service, service.client() as http:
            assert http.get("/v1/me").is_success
        assert "welcome" not in service.log.read_text()


def test_nothing_that_was_typed_is_lost_or_changed_in_silence(page, service):
    sign_in(page, service, service.new_token(), "#example/outbreak")
    field(page, "Fix beta").check()
    field(page, "start of beta").fill("")
    field(page, "start of beta").fill("0.7")
    field(page, "Reactions move").select_option("whole individuals (jumps)")
    field(page, "Model").select_option("ou")
    expect(field(page, "In bed measures")).to_have_value("X")
    assert "dynamics" not in exported(page)
    field(page, "Model").select_option("sir")
    job = exported(page)
    assert (job["parameters"], job["dynamics"]) == ({"beta": {"fixed": 0.7}}, "jump")
    assert (job["initial"]["S"], job["observe"]["In bed"]["error"]) == (595, "poisson")

    press(page, "Change its equations")
    field(page, "Reaction 1").fill("S - I")
    unfold(page, "how it is read")
    field(page, "The model starts at").fill("2024-01-01")
    page.reload()
    expect(field(page, "Reaction 1")).to_have_value("S - I")
    expect(field(page, "Reaction 1")).to_have_accessible_description(re.compile("one arrow"))
    field(page, "Reaction 1").fill("S -> I")
    assert exported(page)["data"]["start"] == "2024-01-01"
    upload(page, CSV)
    expect(field(page, "X measures")).to_have_value("S")
    assert exported(page)["data"] == {"path": "d.csv", "time": "t"}
    unfold(page, "Worked examples")
    with page.expect_event("dialog"):
        page.get_by_role("link", name="Yeast in a flask").click()


DRAWN_RANGE = """async ([chart, isLog]) => {
    const { Figure } = await import("./static/chart.js");
    const figure = Object.assign(new Figure("Rules"), { isLog });
    document.querySelector("main").append(figure.element);
    await figure.draw(chart);
    return [figure.plot._fullLayout.xaxis.range, figure.plot.layout.shapes.length];
}"""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("span", [None, (0, 10)])
def test_a_rule_at_zero_does_not_stretch_a_log_axis(page, service, span):
    panel = Panel(Axis("sd", log=True, span=span), Axis("replicates"))
    panel.upright(0, INK, "estimate")
    panel.upright(1, INK, "interval")
    panel.band([0.01, 1, 10], [0, 0, 0], [1, 3, 2], BLUE)
    chart = Chart([panel], scales="x")
    [axes] = draw(chart).axes
    assert np.log10(axes.get_xlim()) == pytest.approx([-2, 1], abs=0.3)
    assert [text.get_text() for text in axes.figure.legends[0].texts] == ["interval"]
    sign_in(page, service, service.new_token())
    expect(page.get_by_role("heading", name="Jobs")).to_be_visible()
    sent = json.loads(encoded({"chart": chart}))["chart"]
    assert page.evaluate(DRAWN_RANGE, [sent, None]) == [pytest.approx([-2, 1], abs=0.3), 1]
    assert page.evaluate(DRAWN_RANGE, [sent, False])[1] == 2


def test_a_slow_preview_is_abandoned_for_a_newer_one_and_a_stopped_one_says_so(page, service):
    sign_in(page, service, service.new_token(), "#example/yeast")
    settled(page)
    waiting, failed = [], []
    page.route("**/page/preview*", lambda route: waiting.append(route))
    page.on("requestfailed", failed.append)

    def move_slider(place, requests):
        page.locator("[type=range]").first.fill(str(place))
        until(lambda: page.wait_for_timeout(50) or len(waiting) == requests, 30)

    move_slider(90, 1)
    move_slider(95, 2)
    assert failed == [waiting[0].request]
    waiting[1].fulfill(json=waiting[1].fetch().json() | {"stopped": "late"})
    expect(page.locator("aside")).to_contain_text("The preview ran out of time")
    move_slider(99, 3)
    assert [one.request.url.rpartition("=")[2] for one in waiting] == ["false", "false", "true"]
    waiting[2].continue_()
    expect(page.locator("aside")).to_contain_text("The steps were not checked")
