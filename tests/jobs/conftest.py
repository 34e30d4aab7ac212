from functools import partial

import pytest
from typer.testing import CliRunner

from probe_estimation.cli import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run ``probe-estimation`` in a scratch folder. Return what it printed, or raise what it raised."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    return run


@pytest.fixture
def command(cli):
    """Run ``probe-estimation filter``."""
    return partial(cli, "filter")
