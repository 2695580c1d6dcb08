"""Headless Chromium, and the steps that every journey through the page takes."""

import os
import shutil
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.harness import CSV

CHROMIUM = os.environ.get("PSML_TEST_CHROMIUM") or shutil.which("chromium")
MARKS = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed"),
]

NAME = '<img src=x onerror="window.hit=1"> $5 & "more"'
COLUMN, SERIES = "<b>y</b>.$x$", ["<script>window.hit=1</script>", "=1+1"]
VALUES = [line.split(",")[1].replace(".", ",") for line in CSV.splitlines()[1:]]
SHEET = f"group;t;{COLUMN};__proto__\n" + "".join(
    f"{SERIES[row // 6]};{row % 6};{value};0,05\n" for row, value in enumerate(VALUES)
)
expect.set_options(timeout=60_000)


def browser():
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-quic", "--no-proxy-server"]
        yield driver.chromium.launch(executable_path=CHROMIUM, args=quiet)


def page(browser, service):
    """Afterwards: no script failed or got in, no policy was broken, and no other host asked."""
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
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
    for _ in range(300):
        if target.evaluate("element => element === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    pytest.fail(f"the keyboard cannot reach {name}")


def download(page, name):
    with page.expect_download() as started:
        press(page, name)
    return Path(started.value.path()).read_text(encoding="utf-8")


def settled(page):
    """The live picture has caught up with the form."""
    page.wait_for_timeout(100)
    expect(page.locator("aside")).to_have_attribute("aria-busy", "false")


def upload(page, text, name="d.csv", label="Upload a table"):
    content = text if isinstance(text, bytes) else text.encode()
    page.get_by_label(label).set_input_files(
        {"name": name, "mimeType": "text/csv", "buffer": content}
    )


def unfold(page, summary):
    page.locator("summary", has_text=summary).first.evaluate("one => one.parentElement.open = true")


def traces(page, name):
    """The values of the first chart's traces of this name."""
    found = page.locator(".js-plotly-plot").first.evaluate("plot => plot.data")
    return [(trace["x"], trace["y"]) for trace in found if trace["name"] == name]


# What reaches past the screen's edge, unless it is in a table of the file's rows, which scrolls.
CLIPPED = """() => [...document.querySelectorAll("body *")]
    .filter((one) => one.checkVisibility() && !one.closest(".preview, svg, math"))
    .filter((one) => one.getBoundingClientRect().right > document.documentElement.clientWidth + 1
        || (one.matches(".equations p") && one.scrollWidth > one.clientWidth + 1))
    .map((one) => one.outerHTML.slice(0, 80))"""


def look(page, name):
    """Every control has a name, and nothing is clipped at a desktop's width or a phone's.

    PSML_TEST_PICTURES is a folder for screenshots.
    """
    # Found and read in one go: a control that the page removes in between loses its label.
    unnamed = page.evaluate(
        """() => [...document.querySelectorAll("input, select, textarea, progress")]
            .filter((c) => !c.labels.length && !c.ariaLabel).map((c) => c.outerHTML)"""
    )
    assert unnamed == [], unnamed
    for screen, width in (("phone", 375), ("desktop", 1280)):
        page.set_viewport_size({"width": width, "height": 900})
        for place in page.locator("[data-chart]").all():
            place.scroll_into_view_if_needed()
            expect(place.locator(".main-svg").first).to_be_visible()
        page.evaluate("scrollTo(0, 0)")
        page.wait_for_timeout(300)
        deadline = time.monotonic() + 10
        while clipped := page.evaluate(CLIPPED):  # Charts take a moment to follow.
            assert time.monotonic() < deadline, clipped
        if folder := os.environ.get("PSML_TEST_PICTURES"):
            page.screenshot(path=Path(folder, f"{name}-{screen}.png"), full_page=True)
