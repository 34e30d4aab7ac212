import pytest
from typer.testing import CliRunner

from probe_estimation.cli import app


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run ``probe-estimation filter`` in a scratch folder. Return what it printed, or raise what it raised."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        outcome = CliRunner().invoke(app, ["filter", *map(str, arguments)], catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    return run
