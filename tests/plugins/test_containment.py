"""Installed plugins are found, and their faults go no further than themselves."""

import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import probe_estimation as pe
from probe_estimation.cli import app

MODEL = pe.Model(lambda x: 0.9 * x, lambda x: np.sin(x[0]) + x[1] ** 2, 0.01, 0.1)
PRIOR = pe.Gaussian([0.2, 0.5], 0.3)
READINGS = [0.5, 0.3, 0.6]

BRANCHING = """
    def moments(self, g, mean, factor):
        return super().moments(g, mean, factor if factor[0, 0] >= 0 else -factor)
"""


def rule_named(name, body="    pass"):
    return f"""
@attrs.frozen
class Mine(pe.rules.Cubature):
{body}

@pe.hookimpl
def probe_moment_rules():
    return {{{name!r}: Mine}}
"""


def command(*arguments):
    return CliRunner().invoke(app, ["plugins", *arguments])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import a_module_that_is_missing", "ModuleNotFoundError"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("def probe_moment_rules(): return {}", "Mark its hook functions"),
        ("@pe.hookimpl\ndef probe_moment_rule(): return {}", "probe_moment_rule"),
        ("@pe.hookimpl\ndef probe_moment_rules(): return {'a': pe.rules.Cubature()}", "not an instance"),
        (rule_named("half") + "@pe.hookimpl\ndef probe_gain_stages(): return 1 / 0", "ZeroDivisionError"),
    ],
)
def test_a_plugin_that_fails_to_load_is_named_and_the_rest_works(install, source, cause):
    install("bad-apple", source)
    install("good-apple", rule_named("mine"))
    with pytest.warns(pe.EstimationWarning, match=f"package bad-apple failed to load.*{cause}"):
        pipeline = pe.Pipeline(rule="mine")
    assert np.isfinite(pipeline.run(MODEL, READINGS, PRIOR, engine="numpy").estimate).all()
    with pytest.raises(ValueError, match="Unknown rule 'half'"):
        pe.Pipeline(rule="half")


def test_a_name_claimed_twice_names_both_and_spoils_no_other(install):
    install("first-claim", rule_named("mine"), "1.0")
    install("second-claim", rule_named("mine"), "2.0")
    with pytest.raises(ValueError, match="claimed by both") as raised:
        pe.Pipeline(rule="mine")
    assert "first-claim 1.0" in str(raised.value)
    assert "second-claim 2.0" in str(raised.value)
    assert pe.Pipeline(rule="ukf").rule == pe.rules.Unscented()


def test_a_plugin_cannot_silently_replace_a_built_in(install):
    install("usurper", rule_named("ukf"))
    with pytest.raises(ValueError, match=r"both probe-estimation .* and usurper 1\.2\.3"):
        pe.Pipeline(rule="ukf")


def test_a_plugin_may_build_pipelines_while_the_user_imports_it(install):
    install("eager", "DEFAULT = pe.Pipeline.preset('F4')\n" + rule_named("mine"))
    eager = importlib.import_module("eager")
    assert pe.Pipeline(rule="mine").rule == eager.Mine()


@pytest.mark.parametrize("engine", ["auto", "compiled"])
def test_an_untraceable_plugin_runs_on_numpy_with_a_warning(install, engine):
    install("branching", rule_named("mine", BRANCHING))
    with pytest.warns(pe.EstimationWarning, match=r"NumPy engine.*cannot be traced"):
        result = pe.Pipeline.preset("F4", "mine").run(MODEL, READINGS, PRIOR, engine=engine)
    assert result.attrs["engine"] == "numpy"
    expected = pe.Pipeline.preset("F4", "ckf").run(MODEL, READINGS, PRIOR, engine="numpy")
    np.testing.assert_allclose(result.estimate, expected.estimate)


def test_a_result_opens_without_its_plugin_and_records_it(install, tmp_path):
    install("short-lived", rule_named("mine"), "4.5.6")
    results = pe.Study("terrain", {"mine": pe.Pipeline(rule="mine")}, runs=2).run(engine="numpy")
    pe.save(results, tmp_path / "study.nc")
    script = (
        "import importlib.util, json, sys, probe_estimation as pe\n"
        "assert importlib.util.find_spec('short_lived') is None\n"
        "results = pe.load(sys.argv[1])\n"
        "print(json.dumps([results.attrs['plugins'], pe.summarize(results).rmse_rms.item()]))"
    )
    plugins, score = json.loads(subprocess.check_output([sys.executable, "-c", script, tmp_path / "study.nc"]))
    assert json.loads(plugins)["short-lived"] == "4.5.6"
    assert score == pe.summarize(results).rmse_rms.item()


def test_the_command_lists_parts_with_their_packages(install):
    install("good-apple", rule_named("mine"))
    listed = command()
    rows = [line.split() for line in listed.output.splitlines()]
    assert listed.exit_code == 0
    assert ["rule", "mine", "Mine", "good-apple", "1.2.3"] in rows
    assert ["back_out", "damped", "DampedBackOut", "probe-estimation", pe.__version__] in rows


def test_the_check_counts_what_it_could_not_check(install):
    install("good-apple", rule_named("mine"))
    checked = command("--check", "good-apple", "cell")
    assert checked.exit_code == 0
    assert "not checked: it needs the options ocv" in checked.output
    assert "1 passed, 0 failed, 1 not checked." in checked.output


@pytest.mark.filterwarnings("ignore:The plugin")
@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        (rule_named("mine", "    degree = 5"), "FAILED: Mine fails 'exact to its declared degree"),
        (rule_named("mine", "    def __attrs_post_init__(self): 1 / 0"), "FAILED: ZeroDivisionError"),
        (rule_named("ukf"), "CONFLICT: the name is also claimed by probe-estimation"),
        ("import a_module_that_is_missing", "bad-apple FAILED to load: ModuleNotFoundError"),
    ],
)
def test_the_check_fails_on_any_fault_and_checks_the_rest(install, source, complaint):
    install("bad-apple", source)
    checked = command("--check", "--numpy-only", "bad-apple", "ckf")
    assert checked.exit_code == 1
    assert complaint in checked.output
    assert "1 passed, 1 failed" in checked.output


def test_the_check_can_accept_a_rule_for_numpy_alone(install):
    install("branching", rule_named("mine", BRANCHING))
    assert command("--check", "mine").exit_code == 1
    assert command("--check", "--numpy-only", "mine").exit_code == 0


def test_the_tutorials_rule_is_short_and_works_once_installed(install):
    page = (Path(__file__).parents[2] / "docs" / "tutorials" / "rule.md").read_text(encoding="utf-8")
    source = re.search(r"^```python.*?\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1]
    assert len(source.splitlines()) < 25
    install("graded-rule", source, "0.1.0")
    assert f"```text\n{command('--check', 'graded').output}```" in page
    graded, ckf = (pe.Pipeline.preset("F4", rule).run(MODEL, READINGS, PRIOR) for rule in ("graded", "ckf"))
    assert graded.attrs["engine"] == "compiled"
    assert 1e-6 < abs(graded.estimate - ckf.estimate).max() < 0.1
