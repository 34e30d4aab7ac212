import ctypes

import attrs
import inertial_flight as inertial
import numpy as np
import pytest
from c_filter import CFilter, gaps, history, largest_gap, needs_gcc, recorded_cell, simulated

import probe_estimation as pe

pytestmark = needs_gcc
F4 = pe.Pipeline.preset("F4")
RULES = ["ekf", "ekf2", "ekf3", "ckf", "ckf5", "gh", pe.rules.Unscented(alpha=1.0)]


@pytest.mark.parametrize("system", ["battery", "terrain"])
@pytest.mark.parametrize(
    ("preset", "rule"), [("F0", "ekf"), ("IPLF", "ekf"), *(("F4", rule) for rule in RULES)], ids=str
)
def test_the_papers_systems(system, preset, rule, tmp_path):
    assert largest_gap(tmp_path, pe.Pipeline.preset(preset, rule), *simulated(system), engine="numpy")[0] < 1e-9


@pytest.mark.parametrize("system", ["battery", "terrain"])
def test_the_narrow_ukf_differs_only_as_rounding_does(system, tmp_path):
    pipeline, (model, prior, *log) = pe.Pipeline.preset("F4", "ukf"), simulated(system)
    nudged = pe.Gaussian(prior.mean * (1 + 1e-15), prior.covariance)
    runs = [history(pipeline.start(model, each, engine="compiled"), *log) for each in (prior, nudged)]
    assert largest_gap(tmp_path, pipeline, model, prior, *log)[0] < 10 * max(gaps(*runs).values()) < 1e-4


@pytest.mark.parametrize("pipeline", [pe.Pipeline(rule="ekf"), attrs.evolve(F4, back_out="damped")], ids=["F0", "F4"])
def test_a_recorded_cell_log(recorded, pipeline, tmp_path):
    assert largest_gap(tmp_path, pipeline, *recorded_cell(recorded))[0] < 1e-9


def rover():
    """A model with angles, bounds, a 2-D table, an uneven 1-D one, and noise that depends on x, u, dt and t."""
    grid = np.linspace(-8, 8, 9)
    ground = pe.Table((grid, grid), np.sin(grid[:, None] / 3) * np.cos(grid / 4), method="cubic")
    grip = pe.Table([0, 0.3, 1.1, 4], [1, 0.9, 0.8, 0.5], beyond="hold")
    return pe.Model(
        lambda x, u, dt: x + dt * np.array([grip(u[0]) * np.cos(x[2]), grip(u[0]) * np.sin(x[2]), u[1]]),
        lambda x, u, p, t: [ground(x[0], x[1]) + p.drift * t, x[2] + 0.1 * u[1], np.hypot(x[0] - 9, x[1])],
        process_noise=lambda u, dt: dt * np.array([1e-3, 1e-3, 1e-3 * (1 + u[1] ** 2)]),
        measurement_noise=lambda x, dt: [0.01 + 1e-3 * dt, 0.01, 0.02 + 1e-3 * np.abs(x[0])],
        states=["x", "y", "heading"],
        outputs=["height", "compass", "range"],
        angles=["heading", "compass"],
        parameters={"drift": 0.01},
        bounds={"y": (None, 0.1)},
    )


@pytest.mark.parametrize(("preset", "rule"), [("F4", "ckf"), ("IPLF", "ekf")])
def test_gaps_angles_bounds_tables_and_a_gate(preset, rule, tmp_path):
    model, prior, rng = rover(), pe.Gaussian([0, 0, 2.5], [0.1, 0.1, 0.05]), np.random.default_rng(0)
    dts, inputs = rng.choice([0.0, 0.1, 0.25], 50), rng.uniform(0.2, 1.5, (50, 2))
    scenario = pe.Scenario(model, prior.mean, prior, inputs=inputs, times=7 + np.cumsum(dts), start_time=7)
    simulation = pe.Study(scenario, {"": pe.Pipeline(rule="ekf")}, runs=1).run(engine="numpy")
    z = simulation.measurement.values[0, 0, 1:].copy()
    z[rng.random(z.shape) < 0.3] = np.nan
    z[10], z[20] = np.nan, 50.0
    pipeline = pe.Pipeline.preset(preset, rule, gate=0.999)
    gap, found = largest_gap(tmp_path, pipeline, model, prior, z, inputs, dts, engine="numpy", start_time=7, u=[1, 0])
    assert gap < 1e-9
    assert found["gated"][20]
    assert found["mean"][:, 1].max() == 0.1
    assert np.abs(np.diff(found["mean"][:, 2])).max() > 5  # The heading went round.


def test_every_function_that_traces(tmp_path):
    unary = "exp expm1 log log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh sqrt abs sign"
    unary += " floor ceil square reciprocal"
    binary = "arctan2 hypot power fmod copysign minimum maximum fmin fmax"

    def measurement(x):
        values = [getattr(np, name)(x[0]) for name in unary.split()] + [np.arccosh(1 + x[0])]
        values += [getattr(np, name)(x[0], x[1]) for name in binary.split()]
        values += [np.where((x[0] < 1) & (x[1] != 2) | (x[0] == 3), x[0], np.inf)]
        return np.linspace(1, 2, len(values)) @ np.array(values)

    model = pe.Model(lambda x: x, measurement, 1e-6, 1.0)
    prior = pe.Gaussian([0.4, 0.7], 1e-4)
    log = [measurement(prior.mean) + 1] * 3
    assert largest_gap(tmp_path, pe.Pipeline(rule="ekf2"), model, prior, log, engine="numpy")[0] < 1e-9


def test_statuses_and_bad_input(tmp_path):
    model = pe.Model(lambda x, u: x + u, lambda x, u: np.sqrt(x) + 0 * u, 0.0, 1.0, inputs=["push"])
    c = CFilter(tmp_path, pe.Pipeline(rule="ekf"), model, pe.Gaussian([4.0], 1.0))
    before = bytes(c.struct)
    refused = [c.update(2.0), c.predict(1.0), c.predict(1.0, np.nan), c.update(np.inf, 1.0), c.update(None, 1.0)]
    refused += [c.update(2.0, np.inf), *(c.predict(dt, 1.0) for dt in (-1.0, np.nan, np.inf))]
    assert refused == [-1] * 9
    assert bytes(c.struct) == before
    assert (c.predict(0.0, 5.0), c.mean[0]) == (pe.Status.OK, 4)
    assert (c.update(2.0), c.covariance[0]) == (pe.Status.OK, pytest.approx(16 / 17))
    assert c.predict(1.0, -9.0) == pe.Status.OK
    assert c.update(2.0) == c.worst_status == pe.Status.NON_FINITE


def test_only_the_half_that_reads_the_input_needs_it(tmp_path):
    c = CFilter(tmp_path, F4, pe.Model(lambda x, u: x + u, lambda x: x, 0, 1, inputs=["push"]), pe.Gaussian(0, 1))
    assert (c.update(2.0), c.predict(1.0), c.predict(1.0, 3.0)) == (pe.Status.OK, -1, pe.Status.OK)
    assert c.mean[0] == pytest.approx(4)


def test_a_repair_is_reported(tmp_path):
    model = pe.Model(lambda x: x, lambda x: (x**4).sum(), 0.0, 1.0)
    with pytest.warns(pe.EstimationWarning, match="repaired"):
        gap, found = largest_gap(tmp_path, pe.Pipeline(rule="ckf5"), model, pe.Gaussian(np.zeros(6), 1.0), [18.0])
    assert gap < 1e-9
    assert found["status"] == pe.Status.REPAIRED


@pytest.mark.parametrize(("preset", "rule"), [("F0", "ekf"), ("F4", "ckf")])
def test_fifteen_states_with_a_rotation_and_inner_noise(preset, rule, tmp_path):
    mean, u, fixes = inertial.log(8)
    fixes[2], fixes[4, 1] = np.nan, np.nan
    prior = pe.Gaussian({name: mean[3 * k : 3 * k + 3] for k, name in enumerate(inertial.STATES)}, std=inertial.STD)
    problem = (pe.Pipeline.preset(preset, rule), inertial.model(), prior, fixes, u, [inertial.DT] * 8)
    assert largest_gap(tmp_path, *problem, engine="numpy", u=u[0])[0] < 1e-9
    assert (tmp_path / "f.c").stat().st_size < 100_000
    assert "F_STATE_ATTITUDE_Z" in (tmp_path / "f.h").read_text()


def test_a_mixture_splits_as_in_python(tmp_path):
    model = pe.Model(lambda x: [x[0] + x[1], x[1]], lambda x: np.hypot(x[0], 1), 1e-4, 0.01)
    prior, z = pe.Gaussian([1.0, 0.3], std=[3, 0.1]), [3.0, 2.7, np.nan, 50.0, 1.9, 1.6, 1.3]
    gap, found = largest_gap(tmp_path, pe.Pipeline.preset("robust", gate=0.999), model, prior, z, engine="numpy")
    assert gap < 1e-8
    assert found["gated"][3]
    assert found["mean"][-1, 0] < 0 < F4.run(model, z[:3], prior, engine="numpy").estimate[-1, 0]  # the other branch


def test_a_measured_rotation_and_a_projected_bound(tmp_path):
    model = pe.Model(
        lambda x, dt: {"attitude": x.attitude * pe.Rotation.from_rotvec([0, 0, dt * x.rate])},
        lambda x: x.attitude, 1e-4, 0.01, {"attitude": "rotation", "rate": 1}, outputs={"seen": "rotation"},
        bounds={"rate": (0, 0.25)}, bounding="project",
    )  # fmt: skip
    z = pe.Rotation.from_rotvec([[0.1, 0, 2.5 + 0.3 * k] for k in range(1, 6)]).as_rotvec()
    z[2, 1] = np.nan
    gap, found = largest_gap(tmp_path, F4, model, pe.Gaussian([0, 0, 2.5, 0.1], 0.04), z, engine="numpy")
    assert gap < 1e-9
    assert found["mean"][-1, 3] == pytest.approx(0.25)


def test_switching_modes_and_a_restart(tmp_path):
    drifting = pe.Model(lambda x, u: x + u, lambda x: np.hypot(x, 1), 0.1, 0.04, inputs=["push"])
    model = pe.SwitchingModel(
        {"still": attrs.evolve(drifting, transition=lambda x: x), "moving": drifting}, 0.9 * np.eye(2) + 0.05
    )
    assert_restarts(tmp_path, F4, model, [2.2, 2.9, np.nan, 4.6], [0.8] * 4)
    assert "F_MODE_MOVING" in (tmp_path / "f.h").read_text()


def test_a_mode_comes_back_from_underflow_and_probabilities_can_be_set(tmp_path):
    modes = {name: pe.Model(lambda x: x, h, 0, 1) for name, h in (("near", lambda x: x), ("far", lambda x: x + 40))}
    model, prior = pe.SwitchingModel(modes, np.eye(2)), pe.Gaussian(0, 0)
    exported = CFilter(tmp_path, pe.Pipeline("ekf"), model, prior, precision="single")
    history(exported, [0, 40, 40])
    assert exported.mode_probability.tolist() == [0, 1]
    exported.struct.mode_probability[:] = 0.25, 0.75
    history(exported, [20])
    np.testing.assert_allclose(exported.mode_probability, [0.25, 0.75], rtol=1e-4)


def test_a_mixture_restarts(tmp_path):
    model = pe.Model(lambda x: x + 0.3, lambda x: np.hypot(x, 1), 1e-4, 0.01)
    assert_restarts(tmp_path, pe.Pipeline.preset("robust", "ekf"), model, [3.0, 2.7])


def assert_restarts(folder, pipeline, model, *log):
    """Run a log, then set another belief, and run it again."""
    first, second = pe.Gaussian(1.0, std=3.0), pe.Gaussian(-1.5, std=2.0)
    c, live = CFilter(folder, pipeline, model, first), pipeline.start(model, first, engine="numpy")
    for _ in range(2):
        assert max(gaps(history(c, *log), history(live, *log)).values()) < 1e-8
        c.struct.mean[0], c.struct.factor[0] = -1.5, 2.0
        c.library.f_restart(ctypes.byref(c.struct))
        live.reset(second)
