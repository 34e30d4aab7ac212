"""A user's script passes mypy and pyright, and its misspelt names do not."""

import ast
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import probe_estimation as pe

SCRIPT, PACKAGE = Path(__file__).with_name("users_script.py"), Path(pe.__file__).parent
WRONG = {k for k, line in enumerate(SCRIPT.read_text(encoding="utf-8").splitlines(), 1) if line.endswith("# wrong")}


def check(folder, *command):
    """Run a checker away from the project's own settings."""
    shutil.copy(SCRIPT, folder)
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    arguments = [sys.executable, "-m", *command, SCRIPT.name]
    return subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)


def test_mypy(tmp_path, pytestconfig):
    pytest.importorskip("mypy")
    cache = pytestconfig.rootpath / ".mypy_cache" / "users_script"
    # pandas ships no types, which mypy would report of any script that imports it.
    options = ["--strict", "--disable-error-code=import-untyped", f"--cache-dir={cache}"]
    printed = check(tmp_path, "mypy", *options).stdout
    assert {int(line) for line in re.findall(rf"^{SCRIPT.name}:(\d+): error", printed, re.MULTILINE)} == WRONG, printed


def test_pyright(tmp_path):
    if importlib.util.find_spec("pyright") is None or shutil.which("node") is None:
        pytest.skip("pyright and Node.js are not both installed")
    printed = check(tmp_path, "pyright", "--outputjson", "--pythonpath", sys.executable).stdout
    found = json.loads(printed[printed.index("{") :])["generalDiagnostics"]
    assert {each["range"]["start"]["line"] + 1 for each in found} == WRONG, [each["message"] for each in found]


def test_type_checkers_see_exactly_the_public_names():
    tree = ast.parse((PACKAGE / "__init__.py").read_text(encoding="utf-8"))
    assert {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias) and node.asname} == set(pe.__all__)
