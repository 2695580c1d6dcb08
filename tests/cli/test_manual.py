"""The README's and the tutorial's examples, as they stand."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from scipy.stats import chi2

from psml_core import __version__

ROOT = Path(__file__).parents[2]
README, TUTORIAL = (
    (ROOT / name).read_text(encoding="utf-8") for name in ("README.md", "docs/tutorial.md")
)
NUMBER = r"-?\d+\.?\d*(?:e-?\d+)?"


@pytest.fixture
def shell(tmp_path):
    """In a copy of the examples, with a `./run` that installs nothing."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "run").write_text('#!/bin/sh\nexec "$PYTHON" -m psml_cli "$@"\n')
    (tmp_path / "run").chmod(0o755)
    environment = os.environ | {"PYTHON": sys.executable}
    options = {"cwd": tmp_path, "env": environment, "text": True}
    return lambda script: subprocess.check_output(["sh", "-ec", script], **options)


@pytest.mark.slow
def test_the_readmes_commands(shell, tmp_path):
    commands = re.findall(r"^    (\./run (?!test|serve).*)", README, re.MULTILINE)
    printed = shell("\n".join(commands))
    assert re.findall(r"^(Sound|Caution|Unreliable)\.", printed, re.MULTILINE) == [
        "Sound",
        "Unreliable",
    ]
    assert len(list(tmp_path.glob("psml-demo/*.html"))) == 3
    assert "SIMULATED" in printed
    assert re.search(r">0\.6\d+</td>", (tmp_path / "tbill-cir.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("jumps", "populations", "discrete", "delays", "indices")),
    ],
)
def test_a_pages_python(shell, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    exec(example, names := {})
    assert names["result"].converged


SETUP, *RECIPES = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/cookbook.md").read_text("utf-8"), re.DOTALL
)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES, ids=range(len(RECIPES)))
def test_the_cookbook_recovers_what_it_simulates(recipe):
    exec(SETUP + recipe, names := {})
    result = names["result"]
    assert "serious" not in {warning.severity for warning in result.warnings}
    truth = {name: spec["start"] for name, spec in names["job"]["parameters"].items()}
    # The likelihood bends at every row in a change point, so that takes a likelihood ratio.
    if "change" in truth:
        exec(SETUP + recipe.replace("psml_core.fit(", "psml_core.loglik("), at_truth := {})
        assert 0 < 2 * (result.loglik - at_truth["result"].loglik) < chi2.ppf(0.999, len(truth))
    for name in result.estimates:  # One start serves every label.
        if (key := re.sub(r"\[.*", "[", name)) != name:
            [truth[name]] = {x for general, x in truth.items() if general.startswith(key)}
    for name in truth.keys() & result.estimates.keys() - {"change"}:
        assert abs(result.estimates[name] - truth[name]) < 3.5 * result.standard_errors[name]


@pytest.mark.slow
def test_the_tutorial(shell, tmp_path):
    printed = everything = ""
    for prose, language, text in re.findall(r"(.*?)```(\w+)\n(.*?)```", TUTORIAL, re.DOTALL):
        if language == "toml":
            [name] = re.findall(r"this (?:as|to) `(.+?)`", prose)
            with (tmp_path / name).open("a", encoding="utf-8") as file:
                file.write(text)
        elif language == "sh":
            everything += (printed := shell(text))
        else:  # The first numbers of each line shown; the others are Monte Carlo errors.
            for shown, line in zip(text.splitlines(), printed.splitlines(), strict=False):
                expected, found = (re.findall(rf"(?<= ){NUMBER}", x)[:2] for x in (shown, line))
                assert list(map(float, found)) == pytest.approx(list(map(float, expected)), rel=0.1)
                assert line.split()[:1] == shown.split()[:1]
    interval = re.search(rf"R0 lies between ({NUMBER}) and ({NUMBER})\.", TUTORIAL).groups()
    found = re.findall(r"^R0,.*,(.+),(.+)$", everything, re.MULTILINE)[0]
    assert list(map(float, found)) == pytest.approx(list(map(float, interval)), abs=0.1)
    assert len((tmp_path / "states.csv").read_text().splitlines()) == 14
    assert "To reproduce this" in (tmp_path / "outbreak.html").read_text(encoding="utf-8")
    assert (tmp_path / "figures" / "forecast.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *(ROOT / "docs").glob("*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_version_is_the_same_everywhere(shell):
    assert shell("./run --version") == f"psml {__version__}\n"
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
    assert f"## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
