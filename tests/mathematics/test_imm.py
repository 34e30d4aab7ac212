"""Interacting multiple models against FilterPy, exact Bayes, and the single filters that they must reduce to."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from common import PRESETS, RULES, assert_engines_agree, identity_model, ranging
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe

SWITCHING, INITIAL = np.array([[0.9, 0.07, 0.03], [0.2, 0.8, 0], [0.3, 0.1, 0.6]]), np.array([0.5, 0.3, 0.2])
LINEAR = {  # A, H, Q and R
    "cruise": ([[1, 1], [0, 1]], [[1, 0], [0, 1]], [1e-3, 1e-3], [1, 0.5]),
    "brake": ([[1, 0.8], [0, 0.6]], [[1, 0], [0.1, 1]], [0.1, 0.2], [1, 0.5]),
    "jink": ([[1, 1], [0, 1]], [[1, 0], [0, 1]], [0.5, 2], [3, 1]),
}
PRIOR = pe.Gaussian([0, 1], [[2, 0.3], [0.3, 1]])
Z = np.column_stack([np.minimum(np.arange(1.0, 21), 11), np.arange(20) < 10])
Z = Z + 0.7 * np.random.default_rng(0).standard_normal(Z.shape)


def linear(A, H, Q, R):
    return pe.Model(lambda x, p: p.A @ x, lambda x, p: p.H @ x, Q, R, parameters={"A": A, "H": H})


MODES = pe.SwitchingModel({name: linear(*each) for name, each in LINEAR.items()}, SWITCHING, INITIAL)


@pytest.mark.parametrize(
    ("rule", "engine"), [("ekf", "compiled"), ("ckf", "compiled"), ("ekf", "numpy"), ("gh", "numpy")]
)
def test_on_linear_modes_it_is_filterpys(rule, engine):
    filterpy = pytest.importorskip("filterpy.kalman")

    def their_filter(A, H, Q, R):
        one = filterpy.KalmanFilter(2, 2)
        one.x, one.P = np.array(PRIOR.mean), np.array(PRIOR.covariance)
        one.F, one.H, one.Q, one.R = np.array(A, float), np.array(H, float), np.diag(Q), np.diag(R)
        return one

    theirs = filterpy.IMMEstimator([their_filter(*each) for each in LINEAR.values()], INITIAL, SWITCHING)
    ours = pe.Pipeline(rule).run(MODES, Z, PRIOR, engine=engine)
    assert ours.mode_probability.dims == ("step", "mode")
    assert list(ours.mode.values) == list(LINEAR)
    for step, z in enumerate(Z, start=1):
        theirs.predict()
        chances = theirs.cbar
        theirs.update(z)
        assert_allclose(ours.estimate[step], theirs.x, atol=1e-9, rtol=0)
        assert_allclose(ours.covariance[step], theirs.P, atol=1e-9, rtol=0)
        assert_allclose(ours.mode_probability[step], theirs.mu, atol=1e-9, rtol=0)
        assert ours.log_likelihood[step] == pytest.approx(np.log(chances @ theirs.likelihood), abs=1e-9)


def test_modes_that_never_switch_are_a_bank_of_filters_weighted_by_bayes_rule():
    z = np.where(np.random.default_rng(1).random(Z.shape) < 0.3, np.nan, Z)
    bank = pe.Pipeline().run(MODES.with_parameters(switching=np.eye(3)), z, PRIOR, engine="numpy")
    alone = [pe.Pipeline().run(mode, z, PRIOR, engine="numpy") for mode in MODES.modes.values()]
    weights = INITIAL * np.exp([each.log_likelihood.cumsum() for each in alone]).T
    weights /= weights.sum(axis=1, keepdims=True)
    assert_allclose(bank.mode_probability, weights, atol=1e-12)
    assert_allclose(bank.estimate, np.einsum("sm,msn->sn", weights, [each.estimate for each in alone]), atol=1e-12)


APART = pe.SwitchingModel({"near": identity_model(), "far": pe.Model(lambda x: x, lambda x: x + 40, 0, 1)}, np.eye(2))


@pytest.mark.parametrize("gate", [None, 0.999])
def test_a_mode_whose_probability_underflowed_comes_back(gate, engine):
    pipeline, prior = pe.Pipeline("ekf", gate=gate), pe.Gaussian(0, 0)
    result = pipeline.run(APART, [0, 40, 40], prior, engine=engine)
    assert_allclose(result.mode_probability[1:], [[1, 0], [0.5, 0.5], [0, 1]], atol=1e-12)
    assert result.log_likelihood.sum() == pytest.approx(-800 - np.log(2) - 1.5 * np.log(2 * np.pi))
    assert_allclose(pipeline.forecast(APART, result, 1, engine="numpy").mode_probability, [[0, 1]] * 2)


def test_such_a_mode_keeps_its_own_past_even_through_a_pickle():
    live, z = pe.Pipeline("ekf").start(APART, pe.Gaussian(0, 0.01), engine="numpy"), [0, 0, 40, 40, 40]
    for reading in z:
        live = pickle.loads(pickle.dumps(live))
        live.predict()
        live.update(reading)
    assert live.mean == pytest.approx(-80 / 105)


@pytest.mark.parametrize(("preset", "rule"), list(zip(PRESETS[:-1], RULES, strict=True)))
def test_equal_modes_are_the_single_filter(preset, rule):
    model, prior, z = ranging()
    twins, pipeline = (
        pe.SwitchingModel({"a": model, "b": model}, [[0.7, 0.3], [0.4, 0.6]]),
        pe.Pipeline.preset(preset, rule),
    )
    keep = ["covariance", "gain", "predicted_estimate", "innovation_covariance"]
    both, one = (pipeline.run(each, z, prior, engine="numpy", keep=keep) for each in (twins, model))
    for name in one.data_vars:
        assert_allclose(both[name], one[name], rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("preset", ["F4", "robust"])
def test_the_engines_agree_on_nonlinear_modes(preset):
    model, prior, z = ranging()
    modes = pe.SwitchingModel({"calm": model, "gusty": model.with_parameters(process_noise=1.0)}, [[0.9, 0.1]] * 2)
    assert_engines_agree(pe.Pipeline.preset(preset, gate=0.999), modes, z, prior, tolerance=1e-7)


@given(st.permutations(range(3)))
def test_the_order_of_the_modes_does_not_matter(order):
    names = [list(LINEAR)[k] for k in order]
    labelled = pd.DataFrame(SWITCHING, index=list(LINEAR), columns=list(LINEAR))
    shuffled = pe.SwitchingModel(
        {name: MODES.modes[name] for name in names}, labelled, dict(zip(LINEAR, INITIAL, strict=True))
    )
    ours, plain = (pe.Pipeline("ekf").run(modes, Z[:5], PRIOR, engine="numpy") for modes in (shuffled, MODES))
    assert_allclose(ours.covariance, plain.covariance, atol=1e-12)
    assert_allclose(ours.mode_probability.sel(mode=list(LINEAR)), plain.mode_probability, atol=1e-12)


def test_live_batch_and_single_runs_agree(engine):
    pipeline = pe.Pipeline("ekf")
    single = pipeline.run(MODES, Z, PRIOR, engine=engine)
    batch = pipeline.run(MODES, np.stack([Z[::-1], Z, Z, Z]), PRIOR, engine=engine)
    live = pipeline.start(MODES, PRIOR, engine=engine)
    for step, z in enumerate(Z):
        live = pickle.loads(pickle.dumps(live)) if step == 7 else live
        live.predict()
        live.update(z)
    assert_allclose(batch.mode_probability[1], single.mode_probability, atol=1e-12)
    assert_allclose(live.mode_probability, single.mode_probability[-1], atol=1e-12)
    assert_allclose(live.covariance, single.covariance[-1], atol=1e-12)


def test_a_reading_is_gated_only_if_no_mode_explains_it_and_then_leaves_no_mark(engine):
    modes = pe.SwitchingModel({"still": identity_model(0.01), "leap": identity_model(100)}, [[0.9999, 1e-4]] * 2)
    run = lambda middle: pe.Pipeline(gate=0.999).run(modes, [0, middle, 0.5], pe.Gaussian(0, 1), engine=engine)
    leap, outlier, empty = run(20), run(200), run(np.nan)
    assert not leap.gated[2]
    assert leap.mode_probability[2, 1] > 0.99
    assert outlier.gated[2]
    for name in ("estimate", "covariance", "mode_probability"):
        assert_allclose(outlier[name], empty[name], rtol=1e-12)


def test_modes_switch_only_when_time_passes():
    result = pe.Pipeline().run(MODES, np.full((3, 2), np.nan), PRIOR, times=[0, 1, 1], engine="numpy")
    assert_allclose(result.mode_probability, [INITIAL, INITIAL, INITIAL @ SWITCHING, INITIAL @ SWITCHING])


def test_modes_that_stand_for_bad_readings_warn_when_readings_share_an_instant(engine):
    modes = {"good": identity_model(0, 1), "bad": identity_model(0, 1e4)}
    model, prior, z = pe.SwitchingModel(modes, [[0.9, 0.1]] * 2, [0.9, 0.1]), pe.Gaussian(0, 100), [0, 100, 0, 0]
    with pytest.warns(pe.EstimationWarning, match="same time.*in one mode.*GaussianMixture"):
        pe.Pipeline().run(model, z, prior, times=[0, 1, 1, 2], engine=engine)
    apart = pe.Pipeline().run(model, [np.nan, *z], prior, times=[0, 0, 1, 2, 3], engine=engine)
    assert apart.covariance[-1].item() == pytest.approx(0.4, abs=0.1)

    live = pe.Pipeline().start(model, prior, engine=engine)
    with pytest.warns(pe.EstimationWarning, match="same time"):
        list(map(live.update, z))


@pytest.mark.filterwarnings("error")
def test_modes_that_last_or_that_share_their_sensor_do_not():
    for other, stays in ((identity_model(0, 1e4), 0.9), (identity_model(5, 1), 0.1)):
        model = pe.SwitchingModel({"a": identity_model(0, 1), "b": other}, [[0.9, 0.1], [1 - stays, stays]])
        assert pe.Pipeline().run(model, [0, 0], pe.Gaussian(0, 1), times=[0, 0], engine="numpy").estimate[-1] == 0


def test_headings_are_mixed_the_short_way_round(engine):
    def turning(rate):
        return pe.Model(lambda x: x + rate, lambda x: x, 1e-4, 1, states=["a"], outputs=["b"], angles=["a", "b"])

    modes = pe.SwitchingModel({"left": turning(0.2), "right": turning(-0.2)}, np.full((2, 2), 0.5))
    result = pe.Pipeline().run(modes, [np.nan, 3.1], pe.Gaussian(3.1, 0), engine=engine)
    assert_allclose(result.estimate[:, 0], 3.1)
    assert result.covariance[1, 0, 0] == pytest.approx(0.0401)


def test_a_mode_that_fails_is_reported_unless_it_is_impossible(engine):
    modes = {"sound": identity_model(), "broken": pe.Model(lambda x: x, np.log, 0, 1)}
    run = lambda chance: pe.Pipeline("ekf").run(
        pe.SwitchingModel(modes, [[1 - chance, chance]] * 2), [-1, -1], pe.Gaussian(-1, 1), engine=engine
    )
    assert_allclose(run(0.0).covariance[:, 0, 0], [1, 1 / 2, 1 / 3])
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        run(0.1)


def test_a_mode_that_cannot_be_traced_is_called_in_python():
    opaque = attrs.evolve(MODES.modes["brake"], transition=lambda x, p: p.A @ np.fft.ifft(np.fft.fft(x)).real)
    with pytest.warns(pe.EstimationWarning, match="in Python"):
        result = pe.Pipeline().run(pe.SwitchingModel(MODES.modes | {"brake": opaque}, SWITCHING, INITIAL), Z, PRIOR)
    assert_allclose(result.estimate, pe.Pipeline().run(MODES, Z, PRIOR).estimate, atol=1e-10)


def test_a_study_simulates_the_switching(tmp_path):
    scenario = pe.Scenario(MODES, PRIOR, PRIOR, steps=20)
    study = pe.Study(scenario, {"IMM": pe.Pipeline("ekf")}, runs=2000)
    result = study.run().squeeze()
    truth = result.true_mode.values
    counts = np.histogram2d(truth[:, :-1].ravel(), truth[:, 1:].ravel(), bins=[np.arange(4)] * 2)[0]
    assert_allclose(counts / counts.sum(axis=1, keepdims=True), SWITCHING, atol=0.02)
    assert_allclose(np.bincount(truth[:, 0]) / 2000, INITIAL, atol=0.03)
    assert_allclose(result.mode_probability.mean(["run", "step"]), np.bincount(truth.ravel()) / truth.size, atol=0.01)
    assert pe.summarize(result).anees == pytest.approx(1, abs=0.05)

    stored = attrs.evolve(study, runs=10).run(store=tmp_path / "store", runs_per_piece=4).squeeze()
    assert_allclose(stored.mode_probability, result.mode_probability[:10])
    cruising = attrs.evolve(scenario, model=MODES.modes["cruise"], true_model=MODES)
    assert_allclose(attrs.evolve(study, system=cruising, runs=10).run().truth[0], result.truth[:10])


PLAIN = identity_model()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([PLAIN], [[1]]), "modes is list"),
        (({"a": 1}, [[1]]), r"modes\['a'\] is int"),
        (({"a": PLAIN, "b": identity_model(states=["y"])}, np.eye(2)), "Give every mode the same"),
        (({"a": PLAIN, "b": PLAIN}, [[0.9, 0.2], [0.1, 0.8]]), "Row i holds"),
        (({"a": PLAIN, "b": PLAIN}, [[1.1, -0.1], [0, 1]]), "not negative"),
        (({"a": PLAIN, "b": PLAIN}, np.eye(3)), r"Give shape \(2, 2\)"),
        (({"a": PLAIN, "b": PLAIN}, np.eye(2), [1, 1]), "initial is"),
        (({"a": PLAIN, "b": PLAIN}, np.eye(2), {"c": 1}), "initial: Unknown mode 'c'"),
    ],
)
def test_a_bad_switching_model_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pe.SwitchingModel(*arguments)


def test_what_does_not_apply_is_refused():
    with pytest.raises(ValueError, match=r"smooth.*SwitchingModel"):
        pe.Pipeline().run(MODES, Z, PRIOR, smooth=True)
    with pytest.raises(ValueError, match="truth that switches"):
        pe.Study(pe.Scenario(MODES, PRIOR, PRIOR, steps=2), {"IMM": pe.Pipeline()}).run(bound=True)
    uneven = pe.SwitchingModel({"a": PLAIN, "b": pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0, 1)}, np.eye(2))
    with pytest.raises(ValueError, match=r"return \[1, 2\] outputs"):
        pe.Pipeline().run(uneven, [1.0], pe.Gaussian(0, 1))
