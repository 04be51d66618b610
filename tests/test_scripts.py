"""Run the code in the README, the manual, the examples and the benchmarks.

These are slow, so they are left out unless asked for: `pytest -m "manual or benchmarks"`.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def code_of(page):
    return "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))


def run(script, folder, as_module=False):
    quick = ["--quick"] if '"--quick"' in script.read_text(encoding="utf-8") else []
    command, environment = [script], None
    if as_module:
        command = ["-m", ".".join(script.relative_to(ROOT).with_suffix("").parts)]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *command, *quick],
        cwd=folder, env=environment, capture_output=True, text=True, timeout=600,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr


def each(paths):
    paths = sorted(paths)
    return pytest.mark.parametrize(
        "path", paths, ids=[str(path.relative_to(ROOT)) for path in paths]
    )


@pytest.mark.manual
@each(page for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")] if code_of(page))
def test_page(path, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code_of(path), encoding="utf-8")
    run(script, tmp_path)


@pytest.mark.manual
@each(ROOT.glob("examples/*.py"))
def test_example(path, tmp_path):
    run(path, tmp_path)


@pytest.mark.benchmarks
@each(path for path in ROOT.glob("benchmarks/*/*.py") if '"--quick"' in path.read_text("utf-8"))
def test_benchmark(path, tmp_path):
    run(path, tmp_path, as_module=True)
