"""What importing costs, what is exported, and which way imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import medsample as ms
from medsample import doe

PACKAGE = Path(ms.__file__).parent
LAYERS = [
    "_api",
    "_interop",
    "_drivers",
    "_isep",
    "_evidence",
    "_med",
    "_surrogate",
    "_modes",
    "_mixture",
    "doe",
    "_target",
    "_execution",
    "_core",
    "_version",
]


def test_import_loads_no_heavy_library():
    script = (
        "import sys; from medsample import *; import medsample.doe;"
        "print(*sorted({'pymc', 'emcee', 'arviz', 'matplotlib'} & set(sys.modules)))"
    )
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == ""


def test_imports_point_down_the_layers():
    upward = []
    for path in PACKAGE.glob("*/**/*.py"):
        layer = LAYERS.index(path.relative_to(PACKAGE).parts[0])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("medsample"):
                parts = [*node.module.split("."), node.names[0].name]
                if parts[1] not in LAYERS[layer:]:
                    upward.append(f"{path.name}: {node.module}")
    assert not upward


PUBLIC = [(ms, name) for name in dir(ms) if not name.startswith("_") and name != "doe"]
PUBLIC += [(doe, name) for name in doe.__all__]


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_public_names_have_an_example_and_are_in_the_reference(module, name):
    assert ">>>" in getattr(module, name).__doc__
    pages = Path(__file__).parents[1].glob("docs/api*.md")
    assert any(f"::: {module.__name__}.{name}\n" in page.read_text() for page in pages)
