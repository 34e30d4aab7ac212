"""Labels are honoured for every argument, and every way of running a problem gives the same numbers."""

import pickle
import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from c_filter import CFilter, needs_gcc
from common import identity_model
from generated_models import SMOOTH, expression, function_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.problem.traces.trace import Trace

EKF, UNIT = pe.Pipeline("ekf"), pe.Gaussian(0.0, 1.0)
NAMED = pe.Model(
    lambda x, u, dt, t: [x[0] + dt * x[1] + u[0], 0.9 * x[1] + u[1] * np.cos(t)],
    lambda x, u: [x[0], 2 * x[1] + u[0]],
    lambda dt: 0.1 * dt,
    1.0,
    states=["p", "v"],
    outputs=["y", "z"],
    inputs=["a", "b"],
)
# As many runs as steps, so that no shape can tell the axes apart.
LABELS = {"run": ["r", "s", "t"], "step": [1, 2, 3], "state": ["p", "v"], "output": ["y", "z"], "input": ["a", "b"]}


def labelled(rng, *dims):
    labels = {dim: LABELS[dim.removesuffix("_other")] for dim in dims}
    return xr.DataArray(rng.uniform(0.1, 1, [len(each) for each in labels.values()]), labels)


def spread(rng, *dims):
    values = labelled(rng, *dims)
    return values.copy(data=values.values @ values.values.mT + np.eye(2))


def shuffled(data, rng, fixed=()):
    data = data.isel({dim: rng.permutation(size) for dim, size in data.sizes.items() if dim not in fixed})
    return data.transpose(*rng.permutation(list(data.dims)).tolist())


@given(seed=st.integers(0, 2**32))
def test_permuting_any_labelled_axis_of_any_argument_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    z = labelled(rng, "run", "step", "output")
    arguments = {
        "mean": labelled(rng, "run", "state"),
        "covariance": spread(rng, "run", "state", "state_other"),
        "inputs": labelled(rng, "run", "step", "input"),
        "times": 1 + labelled(rng, "run", "step").cumsum("step"),
        "start_time": labelled(rng, "run"),
        "noise": spread(rng, "run", "step", "output", "output_other"),
    }

    def run(z, mean, covariance, **options):
        return EKF.run(NAMED, z, pe.Gaussian(mean, covariance), **options)

    expected = run(z.values, **{name: each.values for name, each in arguments.items()}).assign_coords(run=LABELS["run"])
    # The order of the measurements' steps is that of the rows, which all else follows.
    found = run(shuffled(z, rng, ["step"]), **{name: shuffled(each, rng) for name, each in arguments.items()})
    xr.testing.assert_allclose(found.sortby("run"), expected)

    inputs, times = arguments["inputs"], 9 + arguments["times"]
    ahead = EKF.forecast(
        NAMED, shuffled(found, rng), inputs=shuffled(inputs, rng, ["step"]), times=shuffled(times, rng)
    )
    xr.testing.assert_allclose(
        ahead.sortby("run"), EKF.forecast(NAMED, expected, inputs=inputs.values, times=times.values)
    )


def test_a_fit_and_a_live_filter_match_labels_too():
    rng = np.random.default_rng(1)
    z, u, mean = (
        labelled(rng, "run", "step", "output"),
        labelled(rng, "run", "step", "input"),
        labelled(rng, "run", "state"),
    )
    fit = lambda u, mean: pe.fit(EKF, NAMED, 5 * z, pe.Gaussian(mean, 0.1), inputs=u, parameters="measurement_noise")
    backwards = slice(None, None, -1)
    assert fit(u[backwards, backwards, backwards], mean[backwards, backwards].T).values == pytest.approx(
        fit(u.values, mean.values).values
    )
    covariance = spread(rng, "state", "state_other")
    live = EKF.start(NAMED, pe.Gaussian(mean[0, backwards], covariance[:, backwards]), engine="numpy")
    assert_allclose(live.covariance, covariance)


@pytest.mark.parametrize(
    "mean",
    [
        xr.DataArray([[1.0], [2.0]], {"run": ["a", "b"]}, ("run", "state")),
        xr.DataArray([2.0, 1.0], {"run": ["b", "a"]}),
        pd.Series([2.0, 1.0], pd.Index(["b", "a"], name="run")),
        xr.DataArray([1.0, 2.0], {"run": [0, 1]}),
    ],
    ids=["with a state axis", "without", "pandas", "merely counted"],
)
def test_the_runs_of_a_one_state_prior(mean):
    z = xr.DataArray(np.zeros((2, 1)), {"run": ["a", "b"]}, ("run", "step"))
    result = EKF.run(identity_model(), z, pe.Gaussian(mean, 1.0), engine="numpy")
    assert_allclose(result.estimate.sel(run=["a", "b"], step=1, state="x0"), [0.5, 1])
    with pytest.raises(ValueError, match="prior lacks some of the run labels of measurements"):
        EKF.run(identity_model(), z, pe.Gaussian(xr.DataArray([1.0, 2.0], {"run": ["a", "c"]}), 1.0))


@needs_gcc
@settings(max_examples=max(settings.default.max_examples // 6, 1))
@given(seed=st.integers(0, 2**32), preset=st.sampled_from(["F0", "F1", "F4"]), rule=st.sampled_from(["ekf", "ckf"]))
def test_every_way_of_running_agrees(tmp_path_factory, seed, preset, rule):
    rng, terms = np.random.default_rng(seed), random.Random(seed)
    f, g, h = (function_of(expression(terms, 2, SMOOTH)) for _ in range(3))
    model = pe.Model(
        lambda x, u, dt, t: [x[0] + dt * f([*x, t]), x[1] + dt * g([*x, u[0]])],
        lambda x, u, dt: [x[0] * (1 + dt), x[1] + h([*x, u[0]])],
        lambda dt: 0.05 * dt,
        0.3,
        inputs=["u"],
    )
    pipeline, prior, steps = (
        pe.Pipeline.preset(preset, rule),
        pe.Gaussian([0.3, -0.2], 0.5),
        rng.choice([0, 0.1, 0.4], 7),
    )
    times, u = np.cumsum(steps), rng.standard_normal(7)
    scenario = pe.Scenario(model, prior, prior, inputs=u, times=times, start_time=0.0)
    study = pe.Study(scenario, {"only": pipeline}, runs=1, seed=seed).run().squeeze()
    z, options = study.measurement.values[1:].copy(), {"inputs": u, "times": times, "start_time": 0.0}
    agree = lambda found, expected: assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    agree(pipeline.run(model, z, prior, **options).covariance, study.covariance)

    z[rng.random(z.shape) < 0.2], z[5:] = np.nan, np.nan
    whole = pipeline.run(model, z, prior, **options)
    start = pipeline.run(model, z[:5], prior, inputs=u[:5], times=times[:5], start_time=0.0)
    agree(pipeline.forecast(model, start, inputs=u[5:], times=times[5:]).covariance, whole.covariance[5:])

    live, late = pipeline.start(model, prior), pipeline.start(model, prior, window=9)
    exported = CFilter(tmp_path_factory.mktemp("c"), pipeline, model, prior)
    instants = rng.permutation(7)[np.searchsorted(times, times)]  # Readings of one instant arrive in their order.
    for k, delayed in enumerate(np.argsort(instants, kind="stable")):
        live.update(z[k], u[k], time=times[k])
        late.update(z[delayed], u[delayed], time=times[delayed])
        exported.predict(steps[k], [u[k]])
        exported.update(z[k])
    for each in (live, late, exported):
        agree(each.mean, whole.estimate[-1])
        agree(np.reshape(each.covariance, (2, 2)), whole.covariance[-1])


def test_a_second_reading_at_one_time_sees_no_step(engine):
    model = pe.Model(lambda x: x, lambda x, dt: x * (1 + dt), lambda dt: 0.1 * dt, 0.1)
    live = EKF.start(model, pe.Gaussian(1, 1), engine=engine)
    live.update(1, time=1)
    live.update(2, time=1)
    assert live.mean == pytest.approx(0.8036, abs=1e-4)


def test_each_model_of_a_list_has_its_own_step():
    models = [pe.Model(lambda x, dt=dt: x + dt, lambda x: x, 0, 1) for dt in (0.1, 0.5)]
    for logs in ([np.nan], [[np.nan, np.nan], [np.nan]]):
        assert_allclose(EKF.run(models, logs, UNIT, engine="numpy").estimate[:, 1, 0], [0.1, 0.5])
    ahead = EKF.forecast(models, EKF.run(models, [np.nan], UNIT, engine="numpy"), 2, engine="numpy")
    assert_allclose(ahead.estimate[:, -1, 0], [0.3, 1.5])
    assert_allclose(ahead.time[:, -1], [0.3, 1.5])


def changed_speed(engine):
    box = {"speed": 1.0}
    model = pe.Model(lambda x, dt: x + dt * box["speed"], lambda x: x, 0, 1)
    live = EKF.start(model, UNIT, window=9, engine=engine)
    live.predict(2)
    box["speed"] = 5.0
    live.predict(1)
    return live


def test_a_late_reading_repeats_the_past_as_it_was():
    live = changed_speed("compiled")
    live.update(np.nan, time=0.5)
    assert live.mean == pytest.approx(7)
    live.update(9.0)
    assert live.smoothed(3).mean == pytest.approx(1)


@pytest.mark.parametrize(
    "make", [lambda: changed_speed("numpy"), lambda: pickle.loads(pickle.dumps(changed_speed("compiled")))]
)
def test_a_past_that_cannot_be_repeated_is_warned_of(make):
    with pytest.warns(pe.EstimationWarning, match="has changed since the time of a late reading"):
        make().update(np.nan, time=0.5)


def test_a_late_reading_that_adds_a_whole_steps_noise_is_warned_of():
    live = EKF.start(identity_model(1.0), UNIT, window=9, engine="numpy")
    for time in (1, 2, 3, 4, 2):
        live.update(np.nan, time=time)
    assert live.covariance == pytest.approx(5)
    with pytest.warns(pe.EstimationWarning, match="splits it in two.*use dt"):
        live.update(np.nan, time=2.5)


def test_a_forecast_of_a_forecast_goes_on_counting_t(tmp_path):
    model, dates = pe.Model(lambda x: x, lambda x, t: x + t, 0, 1), pd.date_range("2024-01-01", periods=3, freq="s")
    result = EKF.run(model, [0.0, 1, 2], UNIT, times=dates, engine="numpy")
    pe.save(EKF.forecast(model, result, 2, dt=1, engine="numpy"), tmp_path / "ahead.nc")
    further = EKF.forecast(model, pe.load(tmp_path / "ahead.nc"), 2, dt=1, engine="numpy")
    assert further.predicted_measurement[-1] == pytest.approx(6)


def test_a_forecast_from_a_covariance_that_has_lost_its_digits_is_warned_of():
    model = pe.Model(lambda x: x, lambda x: x[0] + x[1], 0, 1e-4)
    ahead = lambda variance: EKF.forecast(model, EKF.run(model, [1, 1], pe.Gaussian([0, 0], variance)), 1)
    assert ahead(1e6).innovation_covariance[-1] == pytest.approx(1.5e-4, rel=1e-3)
    with pytest.warns(pe.EstimationWarning, match="nearly singular"):
        ahead(1e12)


def test_a_study_says_that_it_does_not_call_a_subclasss_run():
    class Own(pe.Pipeline):
        def run(self, *arguments, **options): ...

    with pytest.warns(pe.EstimationWarning, match="run method of its own.*pe.score"):
        pe.Study("terrain", {"own": Own()})


def test_a_summary_of_some_steps_says_that_it_scores_all():
    results = pe.Study(pe.Scenario(identity_model(), [0.0], 1.0, 12), {"ekf": EKF}, runs=2).run(engine="numpy")
    with pytest.warns(pe.EstimationWarning, match="selection of steps.*pe.score"):
        pe.summarize(results.sel(step=slice(0, 10)))


def test_a_gate_that_rejects_most_readings_of_a_short_run_is_warned_of():
    model, gated = identity_model(0.0, 1e-4), pe.Pipeline("ekf", gate=0.99)
    scenario = pe.Scenario(model, [0.0], 1e-6, 50, true_model=identity_model())
    with pytest.warns(pe.EstimationWarning, match=r"gate rejected \d+% .* pipeline 'gated'"):
        pe.Study(scenario, {"gated": gated}, runs=2).run(engine="numpy")
    with pytest.warns(pe.EstimationWarning, match="gate rejected 80%"):
        gated.run(model, [0, 1, 1, 1, 1] * 10, pe.Gaussian(0, 1e-6), engine="numpy")


def test_an_absurd_nis_is_warned_of():
    with pytest.warns(pe.EstimationWarning, match=r"median NIS of a run is 2\.5e\+07"):
        EKF.run(identity_model(0.0, 1e-4), np.arange(200.0), UNIT)


def test_the_components_of_a_switching_model_make_up_its_estimate(engine):
    modes = {name: pe.Model(lambda x: x, lambda x, b=b: x**2 + b, 0.01, 0.1) for name, b in (("low", 0), ("high", 1))}
    model, robust = (
        pe.SwitchingModel(modes, [[0.9, 0.1], [0.2, 0.8]]),
        pe.Pipeline.preset("robust", mixture={"components": 4}),
    )
    result = robust.run(model, [2.0, 2.5], pe.Gaussian(0.3, 2.0), components=True, engine=engine)
    assert result.sizes["component"] == 8
    assert_allclose((result.component_weight * result.component_estimate).sum("component"), result.estimate)
    assert_allclose(result.component_weight[:, :4].sum("component"), result.mode_probability.sel(mode="low"))


def test_a_prior_may_be_a_function_of_the_parameters():
    model, prior = identity_model(parameters={"start": 4.0}), lambda p: pe.Gaussian(p.start, 1.0)
    assert_allclose(EKF.run([model, model.with_parameters(start=2.0)], [0.0], prior).estimate[:, 1, 0], [2, 1])
    assert EKF.start(model, prior, engine="numpy").mean == 4


def test_a_new_number_is_not_traced_again_and_a_changed_global_is(monkeypatch):
    made, box, trace = [], {"offset": 0.0}, Trace.__init__
    monkeypatch.setattr(Trace, "__init__", lambda *arguments: made.append(1) or trace(*arguments))
    model = pe.Model(lambda x, p: p.gain * x + box["offset"], lambda x: x, 0.0, 1.0, parameters={"gain": 2.0})
    moved = lambda gain: EKF.run(model.with_parameters(gain=gain), [np.nan], pe.Gaussian(1, 1)).estimate[1].item()
    live = EKF.start(model, pe.Gaussian(1, 1))
    assert moved(2.0) == 2
    made.clear()
    live.set_parameters(gain=5.0)
    live.predict()
    assert (moved(3.0), live.mean, made) == (3, 5, [])
    box["offset"] = 0.5
    assert moved(3.0) == 3.5


def test_a_result_is_what_xarrays_public_constructor_makes(monkeypatch):
    log = pd.DataFrame({"z": [1.0, 2.0]}, pd.date_range("2024-01-01", periods=2, name="time"))
    quick = EKF.run(identity_model(), [log, log[:1]], UNIT, times="time", engine="numpy")
    public = xr.Dataset(quick.data_vars, quick.coords, quick.attrs)
    xr.testing.assert_identical(quick, public)
    assert (quick.sizes, set(quick.xindexes)) == (public.sizes, set(public.xindexes))
