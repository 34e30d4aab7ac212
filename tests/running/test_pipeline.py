"""Pipelines as values, the forms that data may take, and the live filter."""

import copy
import json
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import PRESETS, RULES, identity_model, ranging
from numpy.testing import assert_allclose, assert_array_equal

import probe_estimation as pe

TWO = pe.Model(
    lambda x, u: x + u[0] - u[1], lambda x: [x[0], 2 * x[0]], 1, 1, outputs=["a", "b"], inputs=["up", "down"]
)
PRIOR, Z, U = pe.Gaussian(0, 1), np.array([[1.0, 3.0], [2.0, np.nan], [0.0, 1.0]]), np.array([[1.0, 0.0]] * 3)


def test_a_preset_is_only_a_choice_of_parts():
    assert pe.Pipeline.preset("F4", rule="ckf") == pe.Pipeline(
        rule=pe.rules.Cubature(), gain="probe", recalibration="probe", back_out="normalized_trace", predictor="ckf"
    )
    assert attrs.evolve(pe.Pipeline.preset("F0"), rule="ekf").prediction_rule == pe.rules.Extended()
    for rule, predictor in {"ekf2": "ekf", "ekf3": "ekf2", "gh": "ukf", "ckf5": "ckf"}.items():
        assert pe.Pipeline.preset("control", rule=rule).predictor == pe.Pipeline(predictor).rule


def test_pipelines_hash_pickle_and_round_trip_through_plain_data():
    pipelines = [pe.Pipeline.preset(preset, rule=rule) for preset in PRESETS for rule in RULES]
    geometry = pe.stages.ProbeGain([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    turned = pe.stages.ProbeRecalibration(pe.stages.Simplex(0.3))
    pipelines.append(pe.Pipeline(pe.rules.Unscented(alpha=1), geometry, turned, gate=0.99, mixture=pe.Mixture(4)))
    assert len(set(pipelines)) == len(pipelines)
    for pipeline in pipelines:
        assert pickle.loads(pickle.dumps(pipeline)) == pipeline
        assert pe.Pipeline.from_dict(json.loads(json.dumps(pipeline.to_dict()))) == pipeline


def test_labelled_data_is_matched_by_name():
    expected = pe.Pipeline().run(TWO, Z, PRIOR, inputs=U)
    frame = pd.DataFrame(
        {"note": "text", "b": pd.array(Z[:, 1], "Float64"), "down": U[:, 1], "a": Z[:, 0], "up": U[:, 0]}
    )
    array = xr.DataArray(Z.T[::-1], {"sensor": ["b", "a"]}, ("sensor", "time"))
    dataset = xr.Dataset({"b": ("row", Z[:, 1]), "a": ("row", Z[:, 0])})
    for measurements in (frame, array, dataset, np.ma.masked_equal(np.nan_to_num(Z, nan=-99), -99)):
        xr.testing.assert_identical(pe.Pipeline().run(TWO, measurements, PRIOR, inputs=frame), expected)


def test_a_batch_is_its_runs(engine):
    rng = np.random.default_rng(0)
    z, u, means = rng.normal(size=(5, 3, 2)), rng.normal(size=(5, 3, 2)), rng.normal(size=(5, 1))
    labelled = xr.DataArray(z, {"run": list("vwxyz")}, ("run", "step", "output")).transpose("step", "output", "run")
    batch = pe.Pipeline().run(TWO, labelled, pe.Gaussian(means, 1), inputs=u, smooth=True, engine=engine)
    assert batch.estimate.dims == ("run", "step", "state")
    for k, label in enumerate("vwxyz"):
        alone = pe.Pipeline().run(TWO, z[k], pe.Gaussian(means[k], 1), inputs=u[k], smooth=True, engine=engine)
        xr.testing.assert_allclose(batch.sel(run=label, drop=True), alone, rtol=1e-12)


def test_dates_count_in_seconds():
    model, dates = identity_model(lambda dt: dt), pd.to_datetime(["2024-01-01 00:00:00", "2024-01-01 00:01:30"])
    dated, plain = (pe.Pipeline().run(model, [1, 2], PRIOR, times=times) for times in (dates, [0, 90]))
    assert_array_equal(dated.estimate, plain.estimate)
    assert_array_equal(dated.time[1:], dates)


@pytest.mark.parametrize("preset", ["F4", "IPLF", "robust"])
def test_live_equals_batch(preset, engine):
    model, prior, ranges = ranging()
    ranges[4], times = np.nan, np.cumsum([0, 1, 0.5, 0, 2, 1, 1, 0.1, 1, 0, 1, 1])
    pipeline = pe.Pipeline.preset(preset, gate=0.999)
    result, live = (
        pipeline.run(model, ranges, prior, times=times, engine=engine),
        pipeline.start(model, prior, engine=engine),
    )
    for step, (z, dt) in enumerate(zip(ranges, np.diff(times, prepend=0), strict=True), 1):
        live.predict(dt)
        live.update(z)
        for name in ("covariance", "innovation", "nis", "log_likelihood", "backed_out", "gated", "status"):
            assert_allclose(getattr(live, name), result[name][step], rtol=1e-9, atol=1e-15)
        assert_allclose(live.mean, result.estimate[step], rtol=1e-9)


def test_live_inputs(engine):
    model = pe.Model(lambda x: x, lambda x, u: x[0] - u[0] * u[1], 0, 1)
    live = pe.Pipeline().start(model, PRIOR, engine=engine)
    live.predict()
    with pytest.raises(ValueError, match="u is not given"):
        live.update(0.0)
    with pytest.raises(ValueError, match="1 input"):
        live.update(0.0, u=3)
    live.update(0.0, u=[2, 3])
    twin = copy.deepcopy(live)
    for each in (live, twin):
        each.update(0.0)
        assert each.mean == pytest.approx(4)


def test_a_refused_call_changes_nothing():
    live, twin = (pe.Pipeline().start(TWO, PRIOR) for _ in range(2))
    for each in (live, twin):
        each.predict(u=[1, 0])
    calls = {
        "z holds inf": lambda: live.update([1, np.inf]),
        r"z has shape \(3,\)": lambda: live.update([1, 2, 3]),
        "z must be": lambda: live.update(["1", "2"]),
        "dt is -1": lambda: live.predict(-1.0, u=[5, 0]),
        "u holds nan": lambda: live.predict(u=[np.nan, 0]),
        "u is not given": live.predict,
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
    for each in (live, twin):
        each.update([1, 2])
    assert (live.mean, live.time) == (twin.mean, twin.time)


def run(model=TWO, measurements=Z, prior=PRIOR, **options):
    return pe.Pipeline().run(model, measurements, prior, **{"inputs": U, **options})


BAD_INPUT = {
    "covariance is not symmetric.*M.T": lambda: pe.Gaussian([0, 0], [[1, 0.5], [0, 1]]),
    "covariance is not positive semidefinite.*eigenvalue is -1": lambda: pe.Gaussian([0, 0], [[1, 2], [2, 1]]),
    "covariance is not positive semidefinite": lambda: pe.Gaussian([0, 0], [[1e12, 2], [2, 1e-12]]),
    r"covariance.*shape \(3, 3\).*2 component": lambda: pe.Gaussian([0, 0], np.eye(3)),
    "mean holds inf at index 1": lambda: pe.Gaussian([0, np.inf], 1),
    "mean must be.*complex": lambda: pe.Gaussian([1j], 1),
    "process_noise.*negative variance": lambda: identity_model(-1),
    r"measurement_noise has shape \(3,\)": lambda: identity_model(1, [1, 1, 1], outputs=["a", "b"]),
    "transition takes the argument 'k'.*parameters=": lambda: pe.Model(lambda x, k: x, lambda x: x, 1, 1),
    "angles.*Did you mean 'heading'": lambda: identity_model(states=["heading"], angles=["headng"]),
    r"bounds\['a'\]": lambda: identity_model(states=["a"], bounds={"a": (1, 0)}),
    "states repeats": lambda: identity_model(states=["a", "a"]),
    r"parameters\['k'\] holds nan": lambda: identity_model(parameters={"k": np.nan}),
    "Unknown rule 'ukff'. Did you mean 'ukf'.*ckf5": lambda: pe.Pipeline("ukff"),
    "Unknown preset 'f4'. Did you mean 'F4'": lambda: pe.Pipeline.preset("f4"),
    "Unknown option 'alpa'. Did you mean 'alpha'": lambda: pe.Pipeline({"name": "ukf", "alpa": 1}),
    "gain is .* no correct method": lambda: pe.Pipeline(gain=pe.rules.Cubature()),
    "gate is 9": lambda: pe.Pipeline(gate=9),
    "geometry must have zero mean": lambda: pe.stages.ProbeGain([[1], [2]]),
    "kappa = -1 is too small": lambda: pe.Pipeline(pe.rules.Unscented(kappa=-1)).start(TWO, PRIOR),
    r"measurements holds inf at index \(0, 1\).*NaN": lambda: run(measurements=Z * [1, np.inf]),
    r"measurements has 3 row\(s\) of 1.*2 output": lambda: run(measurements=Z[:, 0]),
    "measurements has shape": lambda: run(measurements=[]),
    "measurements: Unknown column 'b'": lambda: run(measurements=pd.DataFrame(Z, columns=["a", "c"])),
    r"inputs has 2 row\(s\)": lambda: run(inputs=U[:2]),
    "inputs is not given": lambda: run(inputs=None),
    "inputs holds nan": lambda: run(inputs=Z),
    "times runs backwards at index 2": lambda: run(times=[0, 2, 1]),
    "start_time is 1.0, after": lambda: run(times=[0, 1, 2], start_time=1),
    "numbers of runs differ": lambda: run(measurements=np.zeros((2, 3, 2)), prior=pe.Gaussian(np.zeros((3, 1)), 1)),
    "Unknown engine 'jit'": lambda: run(engine="jit"),
    "prior is tuple": lambda: run(prior=(0, 1)),
    r"prior has 1 state\(s\), but the model has 2": lambda: run(ranging()[0]),
    r"transition returned 2 value\(s\), but must return 1": lambda: run(attrs.evolve(TWO, transition=lambda x: [1, 2])),
    "measurement failed.*None": lambda: run(attrs.evolve(TWO, measurement=lambda x: None)),
    "process_noise.*not positive": lambda: run(attrs.evolve(TWO, process_noise=lambda dt: -dt)),
    "components=True needs": lambda: run(components=True),
    "grid needs two or more knots in strict order": lambda: pe.Table([0, 2, 1], [0, 1, 2]),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_names_the_argument(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_INPUT[message]()


def test_labels_decide_for_runs_and_for_live_rows():
    z = xr.DataArray(np.stack([Z, Z]), {"run": ["p", "q"]}, ("run", "step", "output"))
    u = xr.DataArray(np.stack([U, 2 * U]), {"run": ["p", "q"]}, ("run", "step", "input"))
    xr.testing.assert_identical(run(measurements=z, inputs=u.sel(run=["q", "p"])), run(measurements=z, inputs=u))
    live = pe.Pipeline().start(TWO, PRIOR)
    live.predict(u={"down": 0, "up": 1})
    live.update(pd.Series({"b": 3.0, "a": 1.0}))
    assert_allclose(live.mean, run().estimate[1])


def test_a_gate_that_shuts_the_data_out_is_warned_of():
    with pytest.warns(pe.EstimationWarning, match="gated, 100 updates in a row.*widen it"):
        pe.Pipeline(gate=0.999).run(identity_model(1e-4), [0] * 20 + [50] * 100, PRIOR)
