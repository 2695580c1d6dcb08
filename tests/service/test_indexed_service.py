"""Indices and constants through the client, the command, REST and the web page."""

import json
import tomllib

import pandas as pd
import pytest
from playwright.sync_api import expect

import psml_core
from psml_client import Client
from tests.service.browsing import (
    MARKS,
    download,
    field,
    look,
    settled,
    sign_in,
    traces,
    unfold,
    upload,
)
from tests.service.harness import result, submit

ONE_BACKEND = True
ROWS = [(t, p, n) for t in range(1, 7) for p, n in (("north", 100 - 9 * t), ("5-17", 5 * t))]
CSV = pd.DataFrame(ROWS, columns=["t", "place", "n"]).to_csv(index=False)
MATRIX = ",5-17,north\n5-17,0,0.5\nnorth,1,0\n"
MODEL = {
    "indices": {"p": ["north", "5-17"], "q": "p"},
    "constants": {"W[p, q]": [[0, 1], [0.5, 0]]},
    "states": ["X[p]"],
    "parameters": ["m", "loss[p]"],
    "drift": {"X[p]": "m*sum(q, W[q, p]*X[q] - W[p, q]*X[p]) - loss[p]*X[p]"},
}
JOB = {
    "model": MODEL,
    "data": {"csv": CSV, "time": "t", "start": 0, "pivot": "place"},
    "observe": {"n[p]": {"of": "X[p]", "error": "poisson"}},
    "initial": {"X[p]": 0, "X[north]": 100},
    "parameters": {"m": {"start": 0.1, "lower": 0}, "loss[p]": {"start": 0.05}},
    "seed": 1,
}


def in_a_browser(test):
    for mark in MARKS:
        test = mark(test)
    return test


def test_a_constant_from_a_file_or_a_frame_reaches_the_service(service, tmp_path):
    token, expected = service.new_token(), psml_core.run(JOB).estimates
    other = JOB | {"model": MODEL | {"constants": {"W[p, q]": 7}}}
    (tmp_path / "w.csv").write_text(MATRIX)
    path = tmp_path / "job.json"
    path.write_text(json.dumps(other | {"constants": {"W[p, q]": {"path": "w.csv"}}}))
    frame = pd.read_csv(tmp_path / "w.csv", index_col=0)
    with Client(service.url, token) as client:
        by_command = client.wait(service.psml("submit", str(path), token=token).stdout.strip())
        by_frame = client.run(other | {"constants": {"W[p, q]": frame}})
    assert by_command.estimates == by_frame.estimates == pytest.approx(expected)
    assert "north,1,0" in by_command.report()


def test_a_saved_model_and_tidy_tables(http):
    saved = {key: JOB[key] for key in ("model", "parameters", "initial")}
    assert http.post("/v1/models", json=saved | {"name": "ponds"}).status_code == 201
    assert http.get("/v1/models/ponds").json()["model"] == MODEL
    job = {"model": "ponds", "data": JOB["data"], "observe": JOB["observe"], "seed": 1}
    found = result(http, job_id := submit(http, job))
    assert found["indices"]["names"] == ["X[p]", "loss[p]", "n[p]"]
    tables = f"/v1/jobs/{job_id}/tables"
    assert http.get(f"{tables}/estimates").text.startswith("name,quantity,p,estimate,")
    assert http.get(f"{tables}/fitted").text.startswith("time,n[north],n[north]_low,")
    assert http.get(f"{tables}/fitted?tidy=true").text.startswith("time,name,quantity,p,mean,")


def exported(page):
    settled(page)
    return tomllib.loads(download(page, "Export job file"))


def panels(page):
    layout = page.locator(".js-plotly-plot").first.evaluate("plot => plot.layout.annotations")
    return [one["text"] for one in layout]


@in_a_browser
def test_the_editor_loses_nothing(page, service):
    model = {
        "indices": {"p": ["north", "5-17"], "q": "p", "k": 2, "year": [2020, "07"], "one": ["a;b"]},
        "constants": {"W[p, q]": {"csv": MATRIX}, "W[p, p]": 0, "N[p]": [100, 1e-3], "c": 0.5},
        "states": ["X[p]", "E[p, k]"],
        "parameters": ["m", "loss[p]", "s"],
        "nonnegative": ["X[north]", "E[p, k]"],
        "reactions": [
            {"rate": "m*W[p, q]*X[p]", "change": {"X[p]": -1, "X[q]": 1}, "where": "p != q"},
            {"rate": "E[p, k]", "change": {"E[p, k]": -1, "E[p, k + 1]": 1}, "where": "k < 2"},
        ],
        "drift": {"X[q]": "-loss[q]*X[q]", "E[north, 1]": "c"},
        "diffusion": {"X[p]": {"weather": "s", "local[p]": 0.1}},
    }
    job = JOB | {
        "model": model,
        "constants": {"N[north]": 90},
        "initial": {"X[p]": "N[p]", "X[5-17]": 1, "E[p, k]": 0},
        "events": [{"at": [3], "change": {"X[p]": 1}, "where": "p > 1"}],
        "parameters": JOB["parameters"] | {"loss[north]": {"fixed": 0}, "s": {"start": 1}},
        "derived": {"life[p]": "1/(m + loss[p])"},
    }
    sign_in(page, service, service.new_token(), "#new")
    upload(page, json.dumps(job), "job.json", "Import a job file")
    expect(field(page, "Reaction 2")).to_have_value("E[p, k] -> E[p, k + 1]")
    # Typing a field's own text again reads it again.
    for control in page.locator("fieldset [data-type]:visible").all():
        control.fill(control.input_value())
    again = exported(page)
    assert again.pop("data")["pivot"] == job.pop("data")["pivot"]
    assert again == job
    expect(page.locator("aside")).not_to_contain_text("Not simulated")
    look(page, "indices-imported")


@in_a_browser
def test_a_model_with_indices_is_written_and_fitted(page, service):
    sign_in(page, service, service.new_token(), "#new")
    field(page, "Model").select_option("Write my own…")
    while page.get_by_role("button", name="Remove").count():
        page.get_by_role("button", name="Remove").first.click()
    field(page, "States").fill("X[p]")
    unfold(page, "Indices and constants")
    field(page, "The model's indices, one on each line").fill("p = north, 5-17\nq = p")
    field(page, "The model's constants, one on each line").fill("W[p, q] = table")
    upload(page, MATRIX, "w.csv", "Table of W[p, q]")
    expect(page.get_by_text("has a table of 2 rows")).to_be_visible()
    unfold(page, "Drift and noise")
    field(page, "Drift of X[p]").fill(MODEL["drift"]["X[p]"])
    upload(page, CSV)
    expect(field(page, "Spread by the labels of")).to_have_value("place")
    expect(field(page, "n[p] measures")).to_have_value("X[p]")
    field(page, "Error of n[p]").select_option("Poisson")
    field(page, "X[p] starts at").fill("5")
    page.get_by_label("Labels that need").fill("X[north]")
    field(page, "X[north] starts at").fill("90")
    settled(page)
    assert panels(page) == ["north", "5-17", "total"]
    assert traces(page, "data")[2][1] == [100 - 4 * t for t in range(1, 7)]
    before = traces(page, "simulated")
    field(page, "loss[p]").fill("10")
    settled(page)
    assert traces(page, "simulated") != before
    job = exported(page)
    assert job["model"] == MODEL | {"constants": {"W[p, q]": {"csv": MATRIX}}, "nonnegative": []}
    assert (list(job["parameters"]), job["initial"]) == (
        ["loss[p]", "m"],
        {"X[p]": 5, "X[north]": 90},
    )
    unfold(page, "Keep this model")
    field(page, "A name, to keep it").fill("ponds")
    page.get_by_role("button", name="Save model").click()
    expect(page.get_by_text('are saved as "ponds"')).to_be_visible()
    look(page, "indices-written")
    page.get_by_role("button", name="Submit").click()
    expect(page.get_by_role("columnheader", name="p", exact=True)).to_be_visible()
    look(page, "indices-result")
    unfold(page, "Download")
    assert download(page, "fitted-tidy (CSV)").startswith("time,name,quantity,p,")


@in_a_browser
def test_a_built_in_takes_a_tables_labels(page, service):
    sign_in(page, service, service.new_token(), "#new")
    field(page, "Model").select_option("seir-age")
    upload(page, CSV)
    expect(field(page, "The job's indices, one on each line")).to_have_value("a = north, 5-17")
    expect(field(page, "n[a] measures")).to_have_value("I[a]")
    expect(page.get_by_text("N[a] = 3000 is made up")).to_be_visible()
    field(page, "The job's constants, one on each line").fill("N[a] = 500, 900\ncontacts[a, b] = 3")
    job = exported(page)
    assert job["constants"] == {"N[a]": [500, 900], "contacts[a, b]": 3}
    assert "placeholders" not in job
    look(page, "indices-built-in")
    field(page, "Model").select_option("sir")
    expect(field(page, "S starts at")).to_be_visible()
    assert {"indices", "constants"}.isdisjoint(exported(page))
