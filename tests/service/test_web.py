"""The web page in headless Chromium, with markup in every name that a user gives."""

import csv
import functools
import io
import json
import os
import re
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.harness import CSV, bootstrap_job, local, numbers, ou_job, result, submit

CHROMIUM = os.environ.get("PSML_TEST_CHROMIUM") or shutil.which("chromium")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed"),
]

ONE_BACKEND = True
NAME = '<img src=x onerror="window.hit=1"> $5 & "more"'
COLUMN, SERIES = "<b>y</b>.$x$", ["<script>window.hit=1</script>", "=1+1"]
VALUES = [line.split(",")[1].replace(".", ",") for line in CSV.splitlines()[1:]]
SHEET = f"group;t;{COLUMN};__proto__\n" + "".join(
    f"{SERIES[row // 6]};{row % 6};{value};0,05\n" for row, value in enumerate(VALUES)
)
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-quic", "--no-proxy-server"]
        yield driver.chromium.launch(executable_path=CHROMIUM, args=quiet)


@pytest.fixture
def page(browser, service):
    """Afterwards: no script failed or got in, no policy was broken, and no other host asked."""
    with browser.new_context(viewport={"width": 1100, "height": 800}) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda note: "Content Security" in note.text and faults.append(note.text)
        )
        ours = (service.url, "data:", "blob:")
        page.on("request", lambda sent: sent.url.startswith(ours) or faults.append(sent.url))
        page.on("dialog", lambda dialog: dialog.accept())
        yield page
        assert (faults, page.evaluate("window.hit")) == ([], None)
        assert page.locator("main script, main b, main img[src=x]").count() == 0


def sign_in(page, service, token, place=""):
    page.goto(f"{service.url}/{place}")
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type(token)
    page.keyboard.press("Enter")


def field(page, label):
    return page.get_by_label(label, exact=True)


def press(page, name, role="button"):
    """Reach it with the Tab key alone."""
    target = page.get_by_role(role, name=name, exact=True)
    expect(target).to_be_visible()
    for _ in range(150):
        if target.evaluate("element => element === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    pytest.fail(f"the keyboard cannot reach {name}")


def download(page, name):
    with page.expect_download() as started:
        press(page, name)
    return Path(started.value.path()).read_text(encoding="utf-8")


def look(page, name):
    """Every control has a name; PSML_TEST_PICTURES is a folder for screenshots."""
    unnamed = "all => all.filter(c => !c.labels.length && !c.ariaLabel).map(c => c.outerHTML)"
    assert page.locator("input, select, progress").evaluate_all(unnamed) == []
    if folder := os.environ.get("PSML_TEST_PICTURES"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def test_the_whole_journey(page, service):
    sign_in(page, service, "psml_wrong")
    expect(page.get_by_role("alert")).to_contain_text("not known")
    look(page, "sign-in")
    sign_in(page, service, token := service.new_token())
    press(page, "New job", "link")
    file = {"name": "<i>a.csv", "mimeType": "text/csv", "buffer": SHEET.encode("utf-16")}
    page.get_by_label("Upload a table").set_input_files(file)
    expect(page.get_by_text("<i>a.csv: 12 rows")).to_contain_text("semicolons")
    expect(page.locator(".preview tbody tr").nth(1)).to_have_text(f"{SERIES[0]}10.720.05")
    expect(field(page, "Series column")).to_have_value("group")

    field(page, "Model").select_option("ou")
    field(page, "Model").select_option("Write my own…")
    field(page, "Parameters").fill("k, s")
    field(page, "Drift of X").fill("-kk*X")
    field(page, "Diffusion of X").fill("s")
    field(page, f"{COLUMN} measures").fill("X")
    field(page, "Job name").fill(NAME)
    press(page, "Submit")
    expect(field(page, "Drift of X")).to_be_focused()
    expect(field(page, "Drift of X")).to_have_accessible_description(re.compile('Did you mean "k"'))
    look(page, "error")
    field(page, "Drift of X").fill("-k*X")
    field(page, "start of k").fill("0.5")
    field(page, "start of s").fill("0,2")
    press(page, "Check")
    expect(field(page, "start of s")).to_have_accessible_description(re.compile("valid number"))
    field(page, "start of s").fill("0.2")
    field(page, "lower of s").fill("0")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="The job can run: 12 rows in 2 series")).to_be_visible()

    field(page, "Kind").select_option("fit, with bootstrap intervals")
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
    assert (
        page.locator("article img").evaluate_all("all => all.map(i => i.naturalWidth > 0)")
        == [True] * 3
    )
    look(page, "result")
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
    for box in page.get_by_role("checkbox").all():
        box.press("Space")
    press(page, "Compare ticked fits")
    expect(page.get_by_role("columnheader", name="ΔAIC")).to_be_visible()
    look(page, "jobs")
    press(page, "Sign out")
    expect(field(page, "Token")).to_be_visible()
    assert token not in page.evaluate(
        "JSON.stringify([sessionStorage, localStorage, document.cookie])"
    )


def test_the_form_submits_what_it_shows_and_loses_nothing(page, service):
    def upload(text):
        file = {"name": "d.csv", "mimeType": "text/csv", "buffer": text.encode()}
        page.get_by_label("Upload a table").set_input_files(file)

    sign_in(page, service, token := service.new_token(), "#new")
    upload("t,I\n0,1\n1,?\n2,0.5\n")
    expect(page.get_by_text("(not all numbers)")).to_be_visible()
    page.get_by_text("If it was misread").click()
    page.get_by_label("Codes for missing").fill("?; 0.72")
    page.keyboard.press("Tab")
    expect(page.get_by_text("(not all numbers)")).to_be_hidden()
    field(page, "S starts at").fill("9")
    press(page, "Check")
    expect(field(page, "R starts at")).to_be_focused()

    upload(CSV)
    expect(page.get_by_text("12 rows")).to_be_visible()
    field(page, "Model").select_option("Write my own…")
    expect(field(page, "start of gamma")).to_have_value("0.5")
    field(page, "A name, to keep it").fill("mine")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_contain_text('saved as "mine"')
    field(page, "Model").select_option("mine")
    press(page, "Delete this saved model")
    expect(page.get_by_role("option", name="mine")).to_have_count(0)
    field(page, "Model").select_option("ckls")
    expect(field(page, "start of gamma")).to_have_value("")
    field(page, "X measures").fill("")
    press(page, "Check")
    expect(field(page, "X measures")).to_have_accessible_description(re.compile("at least one"))
    field(page, "X measures").fill("X")
    field(page, "Derived quantities").fill("level = -a/bb")
    press(page, "Check")
    expect(field(page, "Derived quantities")).to_have_accessible_description(re.compile('mean "b"'))
    field(page, "Derived quantities").fill("level = -a/b")
    field(page, "Kind").select_option("simulate at the starts")
    field(page, "Data sets").fill("1")
    field(page, "Kind").select_option("log-likelihood at the starts")

    press(page, "Jobs", "link")
    page.go_back()
    page.reload()
    expect(field(page, "Derived quantities")).to_have_value("level = -a/b")
    press(page, "Submit")
    page.wait_for_url("**/#job/*")
    with service.client(token) as http:
        job = http.get(f"/v1/jobs/{page.url.rpartition('/')[2]}/job").json()
    del job["seed"], job["data"]["dataset"]
    assert job == {
        "kind": "loglik",
        "model": "ckls",
        "data": {"time": "t"},
        "observe": {"X": {"of": "X"}},
        "initial": {},
        "parameters": {},
        "derived": {"level": "-a/b"},
    }


REACTIONS = {
    "states": ["X"],
    "parameters": ["b", "d"],
    "nonnegative": ["X"],
    "reactions": [{"rate": "b", "change": {"X": 1}}, {"rate": "d*X", "change": {"X": -1}}],
}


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
    ],
    ids=["built-in", "reactions"],
)
def test_a_rerun_without_changes_gives_the_same_numbers(page, service, job):
    with service.client(token := service.new_token()) as http:
        first = result(http, job_id := submit(http, job))
        sign_in(page, service, token, f"#new/{job_id}")
        expect(page.get_by_role("heading", name="Initial states")).to_be_visible()
        look(page, "rerun")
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
