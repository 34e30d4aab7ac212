"""No value is made up for a missing input, and one that only missing outputs read does no harm."""

import cmath
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.core.belief import Belief
from probe_estimation.data.missing_inputs import NEVER
from probe_estimation.model.equation import Context
from probe_estimation.problem.binding import BoundEquation, Notices

EKF, PRIOR, NAN = pe.Pipeline("ekf"), pe.Gaussian(0, 1), np.nan
BEYOND_FIVE = pe.Model(lambda x: x + 3, lambda x, u: x + u if x[0] > 5 else x, 0, 1)


def live_estimate(pipeline, model, z, u, prior=PRIOR, engine="auto"):
    live = pipeline.start(model, prior, engine=engine)
    for reading, inputs in zip(z, u, strict=True):
        live.predict(u=inputs)
        live.update(reading, u=inputs)
    return live.mean


def test_an_input_behind_a_branch_marks_the_run_when_the_branch_is_taken(engine):
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        result = EKF.run(BEYOND_FIVE, [3, 6, 9], PRIOR, inputs=[NAN] * 3, engine=engine)
    assert result.status[1:3].values.tolist() == [pe.Status.OK, pe.Status.NON_FINITE]
    with pytest.warns(pe.EstimationWarning, match="finite"):
        assert np.isnan(live_estimate(EKF, BEYOND_FIVE, [3, 6], [NAN] * 2, engine=engine))
    assert EKF.run(BEYOND_FIVE, [3, 7], PRIOR, inputs=[NAN, 1], engine=engine).estimate[-1] == pytest.approx(6)


def test_an_input_behind_a_flag_is_refused_only_where_the_flag_is_set():
    model = pe.Model(lambda x: x, lambda x, u: x + (u[1] if u[0] else 0), 0, 1)
    assert EKF.run(model, [3, 5], PRIOR, inputs=[[0, NAN], [1, 2]]).estimate[-1] == pytest.approx(2)
    with pytest.raises(ValueError, match=r"index \(1, 1\)"):
        EKF.run(model, [3, 5], PRIOR, inputs=[[0, 2], [1, NAN]])


@pytest.mark.parametrize(
    "measurement",
    [
        lambda x, u: x + np.where(u[0] > 1e9, 1.0, 0.0),
        lambda x, u: x + np.maximum(u[0], x),
        lambda x, u: x + np.nan_to_num(np.where(u[0] > 0, NAN, 1.0)),
        lambda x, u: cmath.sin(x[0]).real + u[0],
    ],
    ids=["a far threshold", "a maximum", "a NaN that is mended", "untraceable"],
)
def test_a_use_is_refused(measurement):
    with pytest.raises(ValueError, match=r"index \(1, 0\) of run 1"):
        EKF.run(pe.Model(lambda x: x, measurement, 0, 1), np.ones((2, 2, 1)), PRIOR, inputs=[[[1], [1]], [[1], [NAN]]])


PLACES = [np.array([3.0, 0.5]), np.array([-2.0, 4.0])]
MIXING = np.kron(np.eye(2), np.ones((1, 40)))
# In each, output k and its noise read only input k.
TWO_SENSORS = {
    "ranges": (lambda x, u: np.hypot(x - u, 2), 1),
    "math": (lambda x, u: [math.sqrt(each + x[0] ** 2 + 1) for each in u], 1),
    "look-up": (lambda x, u: [np.hypot(x[0] - PLACES[int(each)][0], 1) for each in u], 1),
    "dense product": (lambda x, u: MIXING @ (x[0] ** 2 * np.repeat(u, 40)), 1),
    "correlated": (lambda x: [x[0], x[0] ** 2], lambda u: np.outer(u + 1, u + 1) * [[1, 0.5], [0.5, 1]]),
    "distributions": (lambda x: [x[0], x[0]], lambda u: [pe.noise.GaussianMixture([1], [each], [1]) for each in u]),
    "inner noise": (lambda x, v: x + v, lambda u: u + 1),
}
Z, U = np.array([[NAN, 2], [3, NAN], [2, 2.5], [NAN, NAN]]), np.array([[NAN, 1], [0, NAN], [1, 0], [NAN, NAN]])


@pytest.mark.parametrize("name", TWO_SENSORS)
def test_the_input_of_a_missing_output_changes_nothing(name):
    # This rule has a negative weight, so it factors all outputs together.
    pipeline = pe.Pipeline(pe.rules.Unscented(alpha=0.5))
    model, options = pe.Model(lambda x: x, TWO_SENSORS[name][0], 0.1, TWO_SENSORS[name][1]), {"engine": "numpy"}
    expected = pipeline.run(model, Z, PRIOR, inputs=np.nan_to_num(U), **options).estimate
    assert_allclose(pipeline.run(model, Z, PRIOR, inputs=U, **options).estimate, expected, rtol=1e-12)
    assert_allclose(live_estimate(pipeline, model, Z, U, **options), expected[-1], rtol=1e-12)
    with pytest.raises(ValueError, match=r"index \(0, 0\)"):
        pipeline.run(model, np.nan_to_num(Z), PRIOR, inputs=U, **options)


def test_a_live_filter_that_has_seen_the_gaps_before():
    model = pe.Model(lambda x: x, TWO_SENSORS["ranges"][0], 0.1, 1)
    z, u = np.tile(Z, (3, 1)), np.tile(U, (3, 1))
    live = EKF.start(model, PRIOR)
    for reading, inputs in zip(z, u, strict=True):
        live.predict()
        live.update(reading, u=inputs)
    assert_allclose(live.mean, EKF.run(model, z, PRIOR, inputs=np.nan_to_num(u)).estimate[-1])
    live.update(Z[2], u=U[2])
    live.update(Z[0], u=U[0])
    # The placeholder of the last call is not the latest input.
    for inputs, complaint in ((None, "nan"), (U[0], "nan"), (U[0] * np.inf, "inf")):
        with pytest.raises(ValueError, match=complaint):
            live.update(Z[0 if complaint == "inf" else 2], u=inputs)


@pytest.mark.parametrize("rule", ["ekf", "ckf", "ukf"])
def test_an_untraceable_model_is_given_the_nan_itself(rule):
    def measurement(x, u):
        return cmath.sin(x[0]).real + u

    model = pe.Model(lambda x: x, measurement, 0.1, TWO_SENSORS["correlated"][1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Calling the model in Python")
        found, expected = (pe.Pipeline(rule).run(model, Z, PRIOR, inputs=u).estimate for u in (U, np.nan_to_num(U)))
    assert_allclose(found, expected, rtol=1e-7)


FORMS = ["{} + {}", "np.sin({}) * {}", "max({}, {})", "{} if {} > 0 else x[0]", "np.where(x[0] > 0, {}, {})"]
FORMS += ["math.sqrt(abs({})) + {}", "np.fmax(np.where({} > 0, np.nan, 1.0), {})"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x[0]", "u[0]", "u[1]", "u[2]", "0.5"]),
    lambda parts: st.builds(lambda form, a, b: f"({form.format(a, b)})", st.sampled_from(FORMS), parts, parts),
    max_leaves=4,
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(EXPRESSIONS, EXPRESSIONS)
def test_an_input_that_the_graph_calls_unread_changes_nothing_in_python(first, second):
    function = eval(f"lambda x, u: [{first}, {second}]")
    row = Context(np.ones(3), np.float64(1), np.float64(0))
    model = pe.Model(lambda x: x, function, 0, 1)
    use = BoundEquation(model, "measurement", Belief(np.ones(1), np.eye(1)), [row], Notices()).input_use(np.eye(2) > 0)
    for output, text in enumerate((first, second)):
        unread = use[output] == NEVER
        assert all(unread[k] for k in range(3) if f"u[{k}]" not in text)
        for x, u, other in np.random.default_rng(0).normal(size=(20, 3, 3)):
            assert function(x, u)[output] == function(x, np.where(unread, other, u))[output]


def test_nothing_is_predicted_from_a_placeholder():
    model = pe.Model(lambda x: x, TWO_SENSORS["ranges"][0], 0.1, 1)
    result = EKF.run(model, Z[:3], PRIOR, inputs=U[:3], horizons=[1], engine="numpy").isel(horizon=0)
    assert np.isnan(result.horizon_measurement[1:]).values.tolist() == np.isnan(Z[:3]).tolist()
    assert np.isnan(result.horizon_covariance[1]).values.tolist() == [[True, True], [True, False]]


def test_a_held_input_goes_on_through_a_row_in_which_a_missing_output_reads_it():
    model = pe.Model.continuous(lambda x, u: u, lambda x, u: [x[0] + u[0], x[0]], 0, 1, hold="forward")
    z, u = [[NAN, 0]] * 4, [2, NAN, 7, NAN]
    result = EKF.run(model, z, pe.Gaussian(0, 0), inputs=u, times=[0, 1, 2, 3], engine="numpy")
    assert_allclose(result.estimate[1:, 0], [0, 2, 4, 11])


def test_a_live_filter_holds_the_latest_number_through_gaps_that_it_has_seen_before():
    model = pe.Model.continuous(lambda x, u: [u[1]], lambda x, u: [x[0], x[0] + u[1]], 0, 1, hold="forward")
    live = EKF.start(model, pe.Gaussian(0, 0), engine="numpy")
    for value in (1, NAN, 5, NAN):
        live.update([0, NAN], np.array([0.0, value]))
    live.predict(1.0)
    assert_allclose(live.mean, 5)


@pytest.mark.parametrize(("table", "numbers"), [(dict, [10, 20]), (lambda pairs: pd.Series(dict(pairs)), [1, 2])])
def test_the_number_of_a_landmark_that_was_not_seen_may_be_missing(table, numbers):
    places, ckf, options = table(zip(numbers, [2.0, 5.0], strict=True)), pe.Pipeline(), {"engine": "numpy"}
    model = pe.Model(lambda x: x, lambda x, u: [x[0], places[int(u[0])] - x[0]], 0, 1)
    z, u = np.array([[1, 1], [2, NAN], [NAN, NAN], [NAN, 2]]), np.array([numbers[0], NAN, NAN, numbers[1]])
    expected = (1 + (2 - 1) + 2 + (5 - 2)) / 5
    result = ckf.run(model, z, PRIOR, inputs=u, keep="predicted_measurement", **options)
    assert_allclose([result.estimate[-1], live_estimate(ckf, model, z, u[:, None], **options)], expected)
    assert np.isnan(result.predicted_measurement[2:4, 1]).all()
    with pytest.raises(ValueError, match=r"index \(1, 0\)"):
        ckf.run(model, z[:, ::-1], PRIOR, inputs=u, **options)
