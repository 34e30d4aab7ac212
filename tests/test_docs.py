"""Every Python, shell and TOML block of the README and the manual runs, and their links and signatures are true."""

import inspect
import pkgutil
import re
import sys
import unicodedata
from pathlib import Path

import attrs
import griffe
import matplotlib.pyplot as plt
import numpy as np
import pages
import pytest

import probe_estimation as pe
from probe_estimation.registry import plugins

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [page for page in MANUAL if pages.blocks(page)]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """A function that runs a page in an empty folder. What the page registers or imports is forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plugins, "_registry", None)
    yield lambda page: pages.run(page, monkeypatch)
    plt.close("all")
    for script in tmp_path.glob("*.py"):
        if getattr(sys.modules.get(script.stem), "__file__", None) == str(script):
            del sys.modules[script.stem]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_run(page, follow):
    follow(page)
    assert pages.untested(page) == []


def shown_callables(entry):
    """Yield the functions and classes that the API reference shows for one of its entries."""
    if entry.is_function or (entry.is_class and "__init__" in entry.all_members):
        yield entry
    if entry.is_module or entry.is_class:
        for name, member in entry.all_members.items():
            if not name.startswith("_") and (entry.is_class or name in (entry.exports or ())):
                yield from shown_callables(member)


def test_the_api_reference_shows_the_true_defaults():
    extensions = griffe.load_extensions(str(ROOT / "docs" / "attrs_signatures.py"))
    package = griffe.load("probe_estimation", search_paths=[ROOT], extensions=extensions, docstring_parser="numpy")
    compared = 0
    for entry in (each for name in pe.__all__ for each in shown_callables(package[name])):
        for name, true in inspect.signature(pkgutil.resolve_name(entry.canonical_path)).parameters.items():
            if true.default is not true.empty and true.default is not attrs.NOTHING:
                shown = eval(str(entry.parameters[name].default), {"nan": np.nan, "Simplex": pe.stages.Simplex})
                assert repr(shown) == repr(true.default), f"{entry.path}({name}=)"
                compared += 1
        for section in entry.docstring.parsed if entry.docstring else ():
            if isinstance(section, griffe.DocstringSectionParameters):
                assert all(each.default is None for each in section.value), f"{entry.path} guesses a default"
    assert compared > 200


def prose(page):
    return pages.BLOCK.sub("", page.read_text(encoding="utf-8"))


def headings(page):
    """Return a page's headings by their anchors, its title first."""
    found = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    plain = (unicodedata.normalize("NFKD", each).encode("ascii", "ignore").decode().lower() for each in found)
    return {"-".join(re.sub(r"[^\w\s-]", "", each).split()): text for each, text in zip(plain, found, strict=True)}


def misleading_links(page):
    """List the links to no heading, and those that name another title than that of their page or section."""
    found = []
    for text, file, anchor in re.findall(r"(?<!!)\[([^]]+)\]\(([\w./]+\.md)?(?:#([^)]+))?\)", prose(page)):
        text, titles = " ".join(text.split()), headings(page.parent / file if file else page)
        known = not anchor or anchor in titles or file.endswith("api.md")
        is_title = re.match("A |[A-Z][a-z]", text)  # Unlike a phrase in a sentence, or a term such as F4.
        if not known or (is_title and text not in (next(iter(titles.values())), titles.get(anchor))):
            found.append(f"[{text}]({file}#{anchor})")
    return found


def test_links_name_their_pages():
    assert {page.name: found for page in MANUAL if (found := misleading_links(page))} == {}


@pytest.mark.parametrize(("link", "faults"), [("[Filters](page.md)", 0), ("[Models](page.md)", 1), ("[it](#gone)", 1)])
def test_a_misleading_link_is_noticed(link, faults, tmp_path):
    assert len(misleading_links(written(tmp_path, f"# Filters\n\n{link}\n"))) == faults


def written(folder, text):
    (folder / "page.md").write_text(text, encoding="utf-8")
    return folder / "page.md"


def test_blocks_of_every_kind_share_one_folder(tmp_path, follow):
    text = '```toml title="a/b.toml"\nc = 1\n```\n\n- A list:\n\n    ```sh\n    cp a/b.toml d\n    ```\n\n'
    text += "<!-- not run: it would fail -->\n```sh\nfalse\n```\n<!-- run as: cat d d > e -->\n```sh\nfalse\n```\n"
    follow(written(tmp_path, text + "```python\nimport os\n```\n```python\nos.rename('e', 'f')\n```\n"))
    assert (tmp_path / "f").read_text() == "c = 1\n" * 2


@pytest.mark.parametrize("block", ["sh\nfalse\ntrue", "sh\nfalse | true", "python\nassert False"])
def test_a_failing_block_is_noticed(block, tmp_path, follow):
    with pytest.raises(AssertionError):
        follow(written(tmp_path, f"```{block}\n```\n"))


@pytest.mark.parametrize("opening", ["toml", 'toml title="unused.toml"', "py", "bash"])
def test_a_block_that_would_not_run_is_noticed(opening, tmp_path):
    assert pages.untested(written(tmp_path, f"```{opening}\na = 1\n```\n```sh\necho unused\n```\n"))


def test_the_terrain_example_passes_its_own_health_check(follow, capsys):
    follow(ROOT / "docs" / "examples" / "terrain.md")
    nis, low, high = map(
        float, re.search(r"NIS +([\d.]+) .* of ([\d.]+) to ([\d.]+)", capsys.readouterr().out).groups()
    )
    assert low < nis < high
    np.testing.assert_allclose(pe.load("terrain.nc").estimate, sys.modules["__main__"].result.estimate, atol=1e-6)
