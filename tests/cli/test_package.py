"""The wheel holds all of psml, and nothing else that lies in a checkout."""

import shutil
import subprocess
import tarfile
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[2]
PLACES = {"psml_core": "psml_core/", "examples": "psml_core/example_files/"}
PLACES |= dict.fromkeys(("api", "cli", "client", "db", "worker"), "")
STRAYS = [
    "examples/patients.csv",
    "examples/mine.toml",
    "examples/published/dacca-cholera.csv",
    "examples/studies/result.json",
    "psml_core/notes.csv",
    "api/psml_api/static/herd.xlsx",
    "lab.backup",
]


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="git tells which files are psml's")
def test_packages_hold_what_is_tracked_and_no_stray_file(tmp_path):
    listing = subprocess.check_output(["git", "ls-files", *PLACES], cwd=ROOT, text=True).split()
    for name in [*listing, "pyproject.toml", "README.md"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(ROOT / name, tmp_path / name)
    for name in STRAYS:
        (tmp_path / name).write_text("private")
    [wheel], [source] = (
        builder(str(tmp_path)).build(versions=["standard"])
        for builder in (WheelBuilder, SdistBuilder)
    )
    with zipfile.ZipFile(wheel) as packed:
        found = {name for name in packed.namelist() if ".dist-info/" not in name}
    assert found == {PLACES[top] + rest for top, rest in (x.split("/", 1) for x in listing)}
    with tarfile.open(source) as packed:
        found = {name.split("/", 1)[1] for name in packed.getnames()}
    assert found == {*listing, "pyproject.toml", "README.md", "PKG-INFO"}
