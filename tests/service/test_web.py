"""The web page in headless Chromium, with markup in every name that a user gives."""

import csv
import functools
import io
import json
import re
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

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
    unfold,
    upload,
)
from tests.service.harness import CSV, bootstrap_job, local, numbers, ou_job, result, submit

pytestmark, ONE_BACKEND = MARKS, True


def test_the_whole_journey(page, service):
    sign_in(page, service, "psml_wrong")
    expect(page.get_by_role("alert")).to_contain_text("not known")
    look(page, "sign-in")
    sign_in(page, service, token := service.new_token())
    press(page, "New job", "link")
    upload(page, SHEET.encode("utf-16"), "<i>a.csv")
    expect(page.get_by_text("<i>a.csv: 12 rows")).to_contain_text("semicolons")
    expect(page.locator(".preview tbody tr").nth(1)).to_have_text(f"{SERIES[0]}10.720.05")
    expect(field(page, "Series column")).to_have_value("group")

    field(page, "Model").select_option("ou")
    expect(field(page, f"{COLUMN} measures")).to_have_value("X")
    press(page, "Change its equations")
    field(page, "Drift of X").fill("-k*X)")
    field(page, "Noise of X").fill("s")
    field(page, "Job name").fill(NAME)
    press(page, "Submit")
    expect(field(page, "Drift of X")).to_be_focused()
    expect(field(page, "Drift of X")).to_have_accessible_description(re.compile("at character 5"))
    look(page, "error")
    field(page, "Drift of X").fill("-k*X")
    field(page, "start of k").fill("0.5")
    field(page, "lower of k").fill("")
    field(page, "start of s").fill("0,2")
    press(page, "Check")
    expect(field(page, "start of s")).to_have_accessible_description(re.compile("be a number"))
    field(page, "start of s").fill("0.2")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="The job can run: 12 rows in 2 series")).to_be_visible()

    field(page, "What to do").select_option("fit, with bootstrap intervals")
    field(page, "Replicates").fill("200000")
    look(page, "form")
    press(page, "Submit")
    expect(page.get_by_role("heading", level=1)).to_have_text(NAME)
    expect(page.get_by_role("status")).to_have_text("running (replicates)")
    look(page, "running")
    press(page, "Cancel job")
    expect(page.get_by_role("status")).to_have_text("cancelled")

    press(page, "Rerun with changes")
    expect(field(page, "start of s")).to_have_value("0.2")
    field(page, "Replicates").fill("20")
    press(page, "Submit")
    expect(page.get_by_role("heading", name="Residuals")).to_be_visible()
    look(page, "result")
    expect(page.locator(".plot").first).to_contain_text(SERIES[0])
    unfold(page, "Download")
    found = json.loads(download(page, "result (JSON)"))
    assert numbers(found) == local(
        {
            "kind": "bootstrap",
            "model": {
                "states": ["X"],
                "parameters": ["k", "s"],
                "drift": {"X": "-k*X"},
                "diffusion": {"X": "s"},
            },
            "data": {"csv": SHEET, "time": "t", "series": "group"},
            "observe": {COLUMN: {"of": "X"}},
            "parameters": {"k": {"start": 0.5}, "s": {"start": 0.2, "lower": 0}},
            "bootstrap": {"replicates": 20},
            "seed": found["seed"],
        }
    )
    rows = list(csv.DictReader(io.StringIO(download(page, "residuals (CSV)"))))
    assert (rows[1][COLUMN], rows[-1]["series"]) == ("0.72", "'=1+1")
    assert "&lt;img src=x" in download(page, "report (HTML)")

    page.get_by_text("Go on from this fit").press("Enter")
    field(page, "How far ahead").fill("2")
    press(page, "Forecast")
    expect(page.get_by_role("heading", name="Forecast")).to_be_visible()
    press(page, "Jobs", "link")
    expect(page.get_by_role("link", name=NAME)).to_have_count(3)
    expect(page.get_by_role("row").nth(1)).to_contain_text("own model of X<i>a.csv")
    expect(page.locator(".badge")).to_have_text([re.compile("caution|unreliable")] * 2)
    look(page, "jobs")
    for box in page.get_by_role("checkbox").all():
        box.press("Space")
    press(page, "Compare ticked fits")
    expect(page.get_by_role("columnheader", name="ΔAIC")).to_be_visible()
    expect(page.get_by_role("row", name="verdict")).to_be_visible()
    look(page, "comparison")
    expect(page.locator(".plot").first).to_contain_text("1. <img src=x")
    press(page, "Sign out")
    expect(field(page, "Token")).to_be_visible()
    assert token not in page.evaluate(
        "JSON.stringify([sessionStorage, localStorage, document.cookie])"
    )


def test_the_form_submits_what_it_shows_and_loses_nothing(page, service):
    sign_in(page, service, token := service.new_token(), "#new")
    upload(page, "t,I,n\n0,1,4\n1,?,3\n2,0.5,5\n")
    unfold(page, "Columns that measure nothing")
    expect(page.get_by_text("I is not read as numbers")).to_be_attached()
    unfold(page, "how it is read")
    field(page, "Codes for missing (a; b)").fill("?; 0.72")
    page.keyboard.press("Tab")
    expect(page.get_by_text("I is not read as numbers")).to_have_count(0)
    field(page, "R starts at").fill("")
    press(page, "Check")
    expect(field(page, "R starts at")).to_be_focused()

    upload(page, CSV)
    expect(field(page, "X measures")).to_have_value("I")
    field(page, "Model").select_option("Write my own…")
    expect(field(page, "start of gamma")).to_have_value("0.5")
    field(page, "Reaction 2").fill("I => R")
    press(page, "Submit")
    expect(field(page, "Reaction 2")).to_have_accessible_description(re.compile("one arrow"))
    field(page, "Reaction 2").fill("I -> R")
    unfold(page, "Keep this model")
    field(page, "A name, to keep it").fill("mine")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_contain_text('saved as "mine"')
    field(page, "Model").select_option("mine")
    press(page, "Delete this saved model")
    expect(page.get_by_role("option", name="mine")).to_have_count(0)
    field(page, "Model").select_option("ckls")
    expect(field(page, "X measures")).to_have_value("X")
    expect(field(page, "start of gamma")).to_have_value("1")
    field(page, "X measures").fill("")
    press(page, "Check")
    expect(field(page, "X measures")).to_have_accessible_description(re.compile("at least one"))
    field(page, "X measures").fill("X")
    unfold(page, "Derived quantities")
    field(page, "Derived quantities").fill("level = -a/bb")
    press(page, "Check")
    expect(field(page, "Derived quantities")).to_have_accessible_description(re.compile('mean "b"'))
    field(page, "Derived quantities").fill("level = -a/b")
    field(page, "What to do").select_option("simulate at the starts")
    field(page, "Data sets").fill("1")
    field(page, "What to do").select_option("log-likelihood at the starts")

    press(page, "Jobs", "link")
    page.go_back()
    page.reload()
    expect(field(page, "Derived quantities")).to_have_value("level = -a/b")
    settled(page)
    press(page, "Submit")
    page.wait_for_url("**/#job/*")
    with service.client(token) as http:
        path = f"/v1/jobs/{page.url.rpartition('/')[2]}"
        job = http.get(f"{path}/job").json()
        http.delete(path)
    del job["seed"], job["data"]["dataset"]
    assert job == {
        "kind": "loglik",
        "model": "ckls",
        "data": {"time": "t"},
        "observe": {"X": {"of": "X"}},
        "derived": {"level": "-a/b"},
    }


REACTIONS = {
    "states": ["X"],
    "parameters": ["b", "d"],
    "nonnegative": ["X"],
    "reactions": [{"rate": "b", "change": {"X": 1}}, {"rate": "d*X", "change": {"X": -1}}],
}

EVERYTHING = ou_job(
    kind="loglik",
    model={
        "states": ["X", "Y"],
        "parameters": ["b", "d", "s", "a"],
        "covariates": ["rain"],
        "define": {"season": "1 + a*cos(2*pi*t/6)"},
        "reactions": [{"rate": "b*season*rain", "change": {"X": 2}, "noise": 0.1}],
        "drift": {"X": "-d*X", "Y": "-Y"},
        "diffusion": {"X": [0.1, 0], "Y": [0, "s"]},
    },
    data={"csv": SHEET, "time": "t", "series": "group"},
    covariates={"csv": "t,rain\n0,1\n9,2\n", "time": "t", "interpolation": {"rain": "linear"}},
    define={"half": "X/2"},
    observe={
        COLUMN: {"of": "half + Y", "error": "student", "sd": 0.3, "df": 4, "below": 0.1},
        "__proto__": {"of": "Y", "error": "normal", "sd": 1, "resolution": 0.05},
    },
    initial={"X": {"median": 2, "log_sd": 0.1}, "Y": {"mean": 0, "sd": "s"}},
    events=[{"at": [1.5], "every": 2, "lag": "a", "change": {"X": "-h*X"}, "set": {"Y": 0}}],
    parameters={
        "b": {"range": [0.01, 0.2], "lower": 0},
        "d": {"start": 0.5, "by": "group"},
        "s": {"start": 0.2, "random": "lognormal"},
        "s_sd": {"start": 0.1},
        "a": {"fixed": 0.2},
        "h": {"start": 0.1, "fixed": True},
    },
)


@pytest.mark.parametrize(
    "job",
    [
        ou_job(model="cir", parameters={"mu": {"fixed": 0.2}}, states=False, repeats=3),
        ou_job(
            model=REACTIONS,
            data={"csv": CSV.replace("X", "__proto__"), "time": "t", "missing": ["0.05"]},
            observe={"__proto__": {"of": "X/size", "error": "normal", "sd": "1e-1"}},
            initial={"X": "X0"},
            parameters={name: {"start": 2, "lower": 0} for name in ("b", "d", "X0")}
            | {"size": {"fixed": 20}},
            derived={"level": "b/d", "half": "max(level, 0)/2"},
            method={"name": "psml-reg", "lambda": [0.1], "substeps": 4, "max_evaluations": 50},
        ),
        EVERYTHING,
    ],
    ids=["built-in", "reactions", "everything"],
)
def test_a_rerun_without_changes_gives_the_same_numbers(page, service, job):
    with service.client(token := service.new_token()) as http:
        first = result(http, job_id := submit(http, job))
        sign_in(page, service, token, f"#new/{job_id}")
        settled(page)
        expect(page.locator("aside")).not_to_contain_text("Not simulated")
        look(page, f"rerun-{len(job)}")
        press(page, "Submit")
        page.wait_for_url("**/#job/*")
        assert numbers(result(http, page.url.rpartition("/")[2])) == numbers(first)


def test_the_api_pages_work_under_their_policy(page, service):
    page.goto(f"{service.url}/docs")
    expect(page.get_by_text("/v1/jobs/{id}/report")).to_be_visible()


def test_an_admin_sees_the_queue_and_the_workers(page, service, http):
    job_id, user = submit(http, bootstrap_job(200_000)), http.get("/v1/me").json()["name"]
    sign_in(page, service, service.new_token(admin=True))
    press(page, "Queue and workers", "link")
    expect(page.get_by_role("row", name=user)).to_contain_text("bootstrap")
    expect(page.get_by_role("row", name="worker").get_by_role("cell").last).to_have_text("2")
    look(page, "admin")
    page.get_by_role("row", name=user).get_by_role("button").press("Enter")
    expect(page.get_by_role("row", name=user)).to_have_count(0)
    assert http.get(f"/v1/jobs/{job_id}").json()["status"] == "cancelled"


def test_the_page_runs_no_inline_script_and_lends_another_site_nothing(browser, service, tmp_path):
    (tmp_path / "index.html").write_text(f'<iframe src="{service.url}/"></iframe>')
    files = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as other, browser.new_page() as page:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        sign_in(page, service, token := service.new_token())
        expect(page.get_by_role("heading", name="Jobs")).to_be_visible()
        page.evaluate(
            "document.body.append(Object.assign(document.createElement('script'), {text: 'hit=1'}))"
        )
        assert page.evaluate("window.hit") is None
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        assert page.frames[1].locator("nav").count() == 0
        with page.expect_request("**/v1/jobs") as sent:
            page.evaluate(
                "([url, body]) => fetch(url, {method: 'POST', mode: 'no-cors', credentials: "
                "'include', body})",
                [f"{service.url}/v1/jobs", json.dumps(ou_job())],
            )
        assert sent.value.response().status == 401
        other.shutdown()
    with service.client(token) as api:
        assert api.get("/v1/jobs").json()["items"] == []
