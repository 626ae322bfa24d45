"""The package as a whole: its rooms, its wording, what importing it loads, and an unbuilt checkout."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyinla
from pyinla.errors import unknown_name

PACKAGE = Path(pyinla.__file__).parent
#: Imports point down this list.
ROOMS = [
    {"api", "options"},
    {"results", "plots", "datasets"},
    {"formula", "execution"},
    {"inference", "sampling"},
    {"model"},
    {"components", "likelihoods", "priors", "spde"},
    {"gmrf"},
    {"graph"},
    {"linalg"},
    {"errors", "arrays", "arguments", "caching", "version"},
]
LEVEL = {room: level for level, rooms in enumerate(ROOMS) for room in rooms}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("room", sorted(LEVEL))
def test_imports_point_down(room):
    files = [*(PACKAGE / room).rglob("*.py"), *PACKAGE.glob(f"{room}.py")]
    found = [(path.name, name.split(".")) for path in files for name in imports(path)]
    assert files
    assert [pair for pair in found if pair[1][0] == "pyinla" and LEVEL[pair[1][1]] < LEVEL[room]] == []
    if room in ("inference", "sampling", "model", "linalg"):
        assert [pair for pair in found if pair[1][0] == "pandas"] == []


def test_names_that_differ_in_case_are_all_offered():
    assert str(unknown_name("term", "z", ["t", "T"])).endswith("Valid choices: T, t.")


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_importing_loads_nothing_heavy(tmp_path):
    loaded = set(python("import sys, pyinla; print(*sys.modules)", tmp_path).stdout.split())
    assert "pyinla.api" in loaded
    assert not loaded & {"matplotlib", "xarray", "scipy.stats", "scipy.optimize", "scipy.interpolate", "tqdm", "dask"}


def test_an_unbuilt_checkout_says_what_to_do(tmp_path):
    shutil.copytree(
        PACKAGE, tmp_path / "pyinla", ignore=shutil.ignore_patterns("*.so", "*.pyd", "__pycache__", "_data")
    )
    # An editable install would otherwise supply the missing modules.
    code = "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'ditable' not in repr(f)]; import pyinla"
    assert "pip install -e ." in python(code, tmp_path).stderr
