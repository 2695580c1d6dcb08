"""The README's examples, as they stand."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_commands_for_your_own_data(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for line in re.findall(r"^    \./run ((?:init|check|run) [^#\n]+)", README, re.MULTILINE):
        command = [sys.executable, "-m", "psml_cli", *line.split()]
        printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert re.search(r"^sigma +0\.6", printed, re.MULTILINE)


def test_the_python_example(monkeypatch):
    monkeypatch.chdir(ROOT)
    [example] = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    exec(example, names := {})
    assert names["result"].converged
