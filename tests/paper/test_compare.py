import json

import attrs
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import probe_estimation as pe
from probe_estimation.cli import app
from probe_estimation.paper import comparison, score_tables

UNITS = {"level": "m", "z": "mm"}


@attrs.frozen
class Walk:
    measurement_std: float = 1.0

    def model(self):
        return pe.Model(
            lambda x: x, lambda x: x, 1.0, self.measurement_std**2, states=["level"], outputs=["z"], units=UNITS
        )

    def scenario(self):
        return pe.Scenario(self.model(), [0.0], 1.0, steps=20)


@attrs.frozen
class Fixed:
    def model(self):
        return Walk().model()


class Plugin:
    @pe.hookimpl
    def probe_system_models(self):
        return {"walk": Walk, "fixed": Fixed}


@pytest.fixture(autouse=True)
def plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pe.register(registered := Plugin())
    yield
    pe.unregister(registered)


def compare(*arguments):
    return CliRunner().invoke(app, ["compare", "--rule", "ekf", "--runs", "50", *arguments], catch_exceptions=False)


def row(text, label):
    (line,) = (line for line in text.splitlines() if line.startswith(f"{label}  "))
    return [float(cell) for cell in line.removeprefix(label).split()]


def test_a_plugins_linear_system_makes_every_method_the_kalman_filter(tmp_path):
    result = compare("walk", "--noise", "2", "--seed", "3", "--out", "scores.nc", "--plot", "errors.png")
    saved = xr.load_dataset("scores.nc")
    assert (saved.measurement_std.item(), saved.attrs["seed"], saved.sizes["run"]) == (2, 3, 50)
    errors = saved.rmse.values[0, 0]
    expected = [np.sqrt(np.mean(errors**2)), *np.percentile(errors, [50, 95]), saved.mean_nees.values[0].mean()]
    for method in ("F0", "F1", "F2", "F3", "F4", "IPLF", "robust (ours)"):
        assert row(result.stdout, method) == pytest.approx(expected, rel=1e-3)
    steady = (np.sqrt(17) - 1) / 2  # P = 4 (P + 1) / (P + 5)
    assert row(result.stdout, "Cramer-Rao bound") == pytest.approx([np.sqrt(steady)], rel=1e-3)
    assert "Failed" not in result.stdout
    assert result.stderr == ""
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")
    assert {path.name for path in tmp_path.iterdir()} == {"scores.nc", "errors.png"}


def test_errors_and_the_noise_have_their_units():
    printed = compare("walk").stdout
    assert all(words in printed for words in ("measurement_std 1 mm,", "RMS (m)", "Median (m)", "of level (m)."))


def test_no_filter_beats_the_bound_on_the_terrain():
    # F4 is efficient here, and two states are scored, so a bound that averaged them in another order would lose.
    study = pe.Study("terrain", {"F4": pe.Pipeline.preset("F4", "ekf2")}, [{"prior_scale": 0.1}], runs=2000)
    summary = score_tables.summary(study.run(keep="scores", bound=True))
    assert 1 < summary.rmse_rms.item() / summary.bound_rmse.item() < 1.15


@pytest.mark.parametrize("keys", [1, 2, 5])
def test_the_scored_bound_is_met_by_independent_errors_that_do_not_change_within_a_run(keys):
    sizes = np.abs(np.random.default_rng(0).normal(0, 3.0, (200_000, keys))).mean(axis=1)
    scores = {"rmse": ("run", sizes), "mean_nees": ("run", sizes), "worst_status": ("run", 0 * sizes)}
    results = xr.Dataset(scores | {"bound_rmse": 3.0}, attrs={"key_states": json.dumps(list("abcde"[:keys]))})
    summary = score_tables.summary(results)
    assert summary.bound_rmse.item() == pytest.approx(summary.rmse_rms.item(), rel=0.005)


def test_chance_is_named_where_it_puts_a_filter_under_the_bound():
    results = comparison.run("walk", "ekf", None, 50, 0)
    results["rmse"][:] = results.bound_rmse.item() * np.sqrt([0.31, 1.31] * 25)
    assert "10.0% under it, and with this many runs has a standard error of 4.0%" in comparison.as_text(results, "ekf")
    assert "under it" not in comparison.as_text(results.assign(rmse=2 * results.rmse), "ekf")


def test_a_perfect_sensor_has_no_bound_but_is_still_compared():
    with pytest.warns(pe.EstimationWarning, match="bound is left out"):
        printed = compare("walk", "--noise", "0").stdout
    assert row(printed, "F0")[0] == pytest.approx(0, abs=1e-12)
    assert "Cramer" not in printed


def test_failed_runs_are_counted():
    results = comparison.run("walk", "ekf", None, 50, 0)
    for name, value in (("rmse", np.inf), ("mean_nees", np.inf), ("worst_status", pe.Status.NON_FINITE)):
        results[name][0, 0, :2] = value
    text = comparison.as_text(results, "ekf")
    assert row(text, "F0")[::4] == [np.inf, 2]
    assert row(text, "F4")[4] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["walks"], "Did you mean 'walk'"),
        (["fixed"], "no scenario"),
        (["fixed", "--noise", "1"], "does not have"),
        (["walk", "--seed", "-1"], "--seed"),
        (["walk", "--out", "missing/a.nc"], "--out .* cannot be written"),
        (["walk", "--out", "."], "not a regular file"),
        (["walk", "--plot", "a.txt"], "ends in .png"),
        (["walk", "--plot", "a.png", "--out", "a.png"], "its own file"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message, monkeypatch):
    monkeypatch.setattr(pe.Study, "run", lambda *_, **__: pytest.fail("the study ran"))
    with pytest.raises((ValueError, OSError), match=message):
        compare(*arguments)
