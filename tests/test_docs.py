"""Every Python, shell and TOML block of the README and the manual runs."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pages
import pytest

import probe_estimation as pe
from probe_estimation.registry import plugins

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))] if pages.blocks(page)]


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


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^::: probe_estimation\.(\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(pe.__all__)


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
