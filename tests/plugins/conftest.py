import sys
import textwrap

import pytest

from probe_estimation.registry import plugins


@pytest.fixture(autouse=True)
def _fresh_registry(monkeypatch):
    monkeypatch.setattr(plugins, "_registry", None)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install a distribution of one module, as pip would lay it out, on a temporary path."""
    site, modules = tmp_path / "site", []
    site.mkdir()

    def install(name, source, version="1.2.3"):
        module = name.replace("-", "_")
        header = "import attrs\nimport numpy as np\nimport probe_estimation as pe\n"
        (site / f"{module}.py").write_text(header + textwrap.dedent(source))
        info = site / f"{module}-{version}.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
        (info / "entry_points.txt").write_text(f"[probe_estimation]\n{module} = {module}\n")
        monkeypatch.syspath_prepend(site)
        modules.append(module)

    yield install
    for module in modules:
        sys.modules.pop(module, None)
