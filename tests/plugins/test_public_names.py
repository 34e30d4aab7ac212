"""The packages under plugins/ use public names only, and the manual covers every public name and hook."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import probe_estimation as pe
from probe_estimation.registry.plugins import KINDS, Hooks

ROOT = Path(__file__).parents[2]
SUBPACKAGES = [name for name in pe.__all__ if inspect.ismodule(getattr(pe, name))]
PUBLIC = {*pe.__all__, *(f"{package}.{name}" for package in SUBPACKAGES for name in getattr(pe, package).__all__)}


def private_uses(source):
    """List what a module takes from the library beyond its public names, and others' attributes with an underscore."""
    nodes, found = list(ast.walk(ast.parse(source))), []
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            line = ast.unparse(node)
            found += [line] * ("probe_estimation" in line and line != "import probe_estimation as pe")
        elif isinstance(node, ast.Attribute):
            root, *path = ast.unparse(node).split(".")
            name = ".".join(path[: 2 if path[0] in SUBPACKAGES else 1]).partition("(")[0]
            # A named tuple's _replace is public Python.
            private = node.attr.startswith("_") and node.attr != "_replace" and ast.unparse(node.value) != "self"
            found += [ast.unparse(node)] * (private or (root == "pe" and name not in PUBLIC))
    return found


@pytest.mark.parametrize("package", ["more_estimators", "more_rules", "navigation", "tracking"])
def test_a_plugin_uses_public_names_only(package):
    files = [
        path for folder in (f"probe_{package}", "tests") for path in (ROOT / "plugins" / package / folder).glob("*.py")
    ]
    assert files
    assert [use for path in files for use in private_uses(path.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize(
    "source",
    ["from probe_estimation.core import checks", "pe.core.linalg", "pe.stages.geometry.probe", "update._compare(z)"],
)
def test_a_private_use_would_be_noticed(source):
    assert private_uses(source)


@pytest.mark.parametrize("hook", [name for name in vars(Hooks) if not name.startswith("_")])
def test_every_hook_is_documented(hook):
    page = (ROOT / "docs" / "hooks.md").read_text(encoding="utf-8")
    section = re.search(rf"^## `{hook}`\n(.*?)(?=^## |\Z)", page, re.MULTILINE | re.DOTALL)
    method = next(kind.method for kind in KINDS.values() if kind.hook == hook)
    assert section, f"docs/hooks.md has no section for {hook}"
    assert f"def {method}(" in section[1], f"the section for {hook} has no example of {method}"
    assert getattr(Hooks, hook).__doc__


def test_the_api_reference_lists_exactly_the_public_names():
    # A subpackage's entry brings in all of its __all__.
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: probe_estimation\.(\S+)$", page, re.MULTILINE)) == sorted(pe.__all__)


def test_every_page_is_in_the_navigation():
    listed = set(re.findall(r"(\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.MULTILINE))
    assert listed == {page.relative_to(ROOT / "docs").as_posix() for page in (ROOT / "docs").rglob("*.md")}
