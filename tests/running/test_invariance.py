"""Changes that must not matter do not.

Each test draws a nonlinear problem and an estimator, changes something that is only a matter of description, and
compares the results. The exceptions, which follow from the methods themselves, are stated where they are left out.
"""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import probe_estimation as pe

# A draw may well make a rule repair a covariance. Both sides must then do so, which `status` shows.
# Few particles collapse, and do so alike on both sides.
pytestmark = pytest.mark.filterwarnings("ignore:.*(repaired|collapsed):probe_estimation.EstimationWarning")
# A problem is drawn from a seed, so shrinking would take minutes and make it no simpler.
some = settings(max_examples=max(settings.default.max_examples // 3, 1), phases=[Phase.explicit, Phase.generate])

ROWS, OUTPUTS = 6, ["range", "mix", "speed"]
BELIEF = ["estimate", "covariance"]
KEEP = ["covariance", "predicted_estimate", "predicted_measurement", "innovation_covariance"]
R = np.array([[0.3, 0.05, 0], [0.05, 0.2, -0.02], [0, -0.02, 0.1]])


def move(x, u, dt, drag=0.25):
    return np.array([x[0] + dt * x[1], x[1] + dt * (u[0] - drag * np.sin(x[0]))])


def sense(x, height=2.0):
    return np.array([np.hypot(x[0], height), x[0] * x[1] / 4, x[1]])


def disturbance(dt):
    return dt * np.array([0.01, 0.04])


MODEL = pe.Model(move, sense, disturbance, R, states=["position", "velocity"], outputs=OUTPUTS, inputs=["push"])


def turn(x, u, w, dt):
    return {"attitude": x.attitude * pe.Rotation.from_rotvec(dt * (np.array([u[0], x.rate, 1.0]) + w))}


# Blocks, a rotation as state and as reading, and noise inside the transition.
TURNING = pe.Model(
    turn,
    lambda x: {"attitude": x.attitude, "tilt": x.attitude.apply([0, 0, 1.0])[0] + x.rate},
    process_noise=[0.01, 0.02, 0.03],
    measurement_noise=0.02,
    states={"attitude": "rotation", "rate": 1},
    outputs={"attitude": "rotation", "tilt": 1},
    inputs=["push"],
)


def with_rough_twin(model):
    rough = attrs.evolve(model, process_noise=lambda dt: 9 * model.process_noise(dt))
    return pe.SwitchingModel({"calm": model, "rough": rough}, [[0.9, 0.1], [0.3, 0.7]])


@attrs.frozen
class Problem:
    pipeline: pe.Pipeline | pe.ParticleFilter
    z: np.ndarray
    u: np.ndarray
    times: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    engine: str = "numpy"
    model: pe.Model = MODEL
    smoother: bool | str = True
    switches: bool = False

    def run(self, *, start_time=0, **changes):
        options = {name: changes.pop(name) for name in ("noise", "smooth", "keep") if name in changes}
        own = attrs.evolve(self, **changes)
        options = {"smooth": own.smoother, "start_time": start_time, "keep": KEEP, "engine": own.engine} | options
        options["smooth"] = own.smooths and options["smooth"]
        return own.pipeline.run(own.modes, own.z, own.prior, inputs=own.u, times=own.times, **options)

    @property
    def prior(self):
        return pe.Gaussian(self.mean, self.covariance)

    @property
    def smooths(self):
        return isinstance(self.modes, pe.Model) and isinstance(self.pipeline, pe.Pipeline)

    @property
    def modes(self):
        return with_rough_twin(self.model) if self.switches else self.model

    @property
    def tolerance(self):
        """The UKF's weights enlarge rounding a million times, and an iteration stops within its own tolerance."""
        options = f"{self.pipeline.to_dict()} {self.smoother}"
        return 1e-5 if "ukf" in options or "iterated" in options else 1e-7


def pipelines(presets=("F0", "F1", "F2", "F3", "F4", "IPLF", "control", "robust")):
    rules = st.sampled_from(["ckf", "ekf", "ekf2", "ekf3", "ukf", "gh", "ckf5"])
    return st.builds(pe.Pipeline.preset, st.sampled_from(presets), rules, gate=st.sampled_from([None, 0.999]))


def simulated(pipeline, seed, engine="numpy", **options):
    """A short log with gaps, repeated times and an outlier. Its times are multiples of 1/8, which floats hold."""
    rng = np.random.default_rng(seed)
    steps, u = rng.integers(0, 5, ROWS) / 8, rng.normal(size=(ROWS, 1))
    mean, factor = np.array([3.0, 0.5]) + rng.normal(size=2) / 2, np.tril(rng.uniform(0.1, 0.7, (2, 2)))
    x, z = mean + factor @ rng.normal(size=2), np.empty((ROWS, 3))
    for k in range(ROWS):
        x = move(x, u[k], steps[k])
        z[k] = rng.multivariate_normal(sense(x), R)
    z[rng.integers(ROWS), 2] += rng.choice([0, 3])
    z[rng.random(z.shape) < 0.25] = np.nan
    return Problem(pipeline, z, u, np.cumsum(steps), mean, factor @ factor.T, engine, **options)


def on_model(model, pipeline, seed, engine="numpy"):
    """The log of `simulated`, with a prior and readings that suit the model."""
    problem, rng = attrs.evolve(simulated(pipeline, seed, engine), model=model), np.random.default_rng(seed)
    if model is not TURNING:
        return problem
    start, z = Rotation.random(random_state=rng), []
    attitude = start
    for u, dt in zip(problem.u[:, 0], np.diff(problem.times, prepend=0), strict=True):
        attitude = attitude * Rotation.from_rotvec([dt * u, 0, dt])
        seen = attitude * Rotation.from_rotvec(rng.normal(0, 0.1, 3))
        z.append([*seen.as_rotvec(), attitude.apply([0, 0, 1])[0]])
    z = np.where(np.isnan(problem.z[:, [0, 0, 0, 1]]), np.nan, z)
    covariance = np.diag(rng.uniform(0.01, 0.1, 4))
    return attrs.evolve(problem, z=z, mean=np.append(start.as_rotvec(), 0), covariance=covariance)


SEEDS = st.integers(0, 2**32 - 1)
# Compiling is dear, so most draws run on floats, and two pipelines stand for the compiled engine.
COMPILED = st.sampled_from([pe.Pipeline.preset("F4", gate=0.999), pe.Pipeline("ekf")])
PARTICLES = st.builds(pe.ParticleFilter, st.just(14), st.integers(0, 99))


def problems(chosen=None):
    """Draw a pipeline with either smoother, a pipeline on a switching model, or a particle filter."""
    chosen = pipelines() if chosen is None else chosen
    return st.one_of(
        st.builds(simulated, chosen, SEEDS, smoother=st.sampled_from([True, "iterated"])),
        st.builds(simulated, COMPILED, SEEDS, st.just("compiled")),
        st.builds(simulated, chosen, SEEDS, switches=st.just(True)),
        st.builds(simulated, PARTICLES, SEEDS, switches=st.booleans()),
    )


def few_points(presets):
    rules, gates = st.sampled_from(["ckf", "ekf", "ukf"]), st.sampled_from([None, 0.999])
    return st.builds(pe.Pipeline.preset, st.sampled_from(presets), rules, gate=gates)


TURNING_PROBLEMS = st.builds(on_model, st.just(TURNING), few_points(["F0", "F4", "IPLF"]) | PARTICLES, SEEDS)
# How the rows are handed over must not matter to any kind of model.
ALL_KINDS = problems() | TURNING_PROBLEMS


def assert_same(found, expected, problem, names=None):
    for name in names or expected.data_vars:
        values = (np.asarray(each[name], float) for each in (found, expected))
        assert_allclose(*values, rtol=problem.tolerance, atol=problem.tolerance, err_msg=name)


def in_old_terms(result, origin=0.0, unit=(1.0, 1.0), output_origin=0.0, output_unit=(1.0, 1.0, 1.0)):
    """Undo x' = origin + unit x and the like for the outputs. The likelihood is a density, so it has units too."""
    result, unit, output_unit = result.copy(deep=True), np.array(unit), np.array(output_unit)
    for name in {"estimate", "smoothed_estimate", "predicted_estimate"} & set(result):
        result[name].values = (result[name].values - origin) / unit
    for name, scale in (("covariance", unit), ("smoothed_covariance", unit), ("innovation_covariance", output_unit)):
        if name in result:
            result[name].values /= np.outer(scale, scale)
    result["predicted_measurement"].values = (result["predicted_measurement"].values - output_origin) / output_unit
    result["innovation"].values /= output_unit
    result["log_likelihood"].values += result["innovation"].notnull().values @ np.log(output_unit)
    return result


@some
@given(problems(), st.tuples(*[st.integers(-20, 20)] * 5))
def test_the_origin(problem, shifts):
    # Exception: far from the origin rounding grows, until the filter warns of it.
    a, b = np.split(np.array(shifts, float), [2])
    model = attrs.evolve(
        MODEL, transition=lambda x, u, dt: move(x - a, u, dt) + a, measurement=lambda x: sense(x - a) + b
    )
    moved = problem.run(model=model, z=problem.z + b, mean=problem.mean + a)
    assert_same(in_old_terms(moved, origin=a, output_origin=b), problem.run(), problem)


def rescaled(problem, a, b):
    model = attrs.evolve(
        MODEL,
        transition=lambda x, u, dt: move(x / a, u, dt) * a,
        measurement=lambda x: sense(x / a) * b,
        process_noise=lambda dt: disturbance(dt) * a**2,
        measurement_noise=R * np.outer(b, b),
    )
    changes = {"z": problem.z * b, "mean": problem.mean * a, "covariance": problem.covariance * np.outer(a, a)}
    return in_old_terms(problem.run(model=model, **changes), unit=a, output_unit=b)


@some
@given(
    # Exception: the `trace` back-out adds variances in different units.
    problems(pipelines().filter(lambda pipeline: pipeline.to_dict()["back_out"] != "trace")),
    st.tuples(*[st.integers(-9, 9)] * 5),
)
def test_the_units(problem, powers):
    assert_same(rescaled(problem, *np.split(10.0 ** np.array(powers), [2])), problem.run(), problem)


def test_the_trace_back_out_does_depend_on_the_units():
    pipeline, units = pe.Pipeline("ekf", "center", "center", "trace"), ([1e3, 1], [1, 1e3])
    for seed in range(40):
        problem = attrs.evolve(simulated(pipeline, seed), mean=np.array([0.3, 0.5]), covariance=np.diag([9, 1.0]))
        first, second = (rescaled(problem, np.array(unit, float), np.ones(3)) for unit in units)
        if (first.backed_out != second.backed_out).any():
            return
    pytest.fail("The exception in test_the_units is no longer needed.")


@some
@given(problems(), st.permutations(range(3)))
def test_the_order_of_the_outputs(problem, order):
    # The order of the states does matter to every rule but the Taylor ones: points follow the covariance's factor.
    names, noise = [OUTPUTS[k] for k in order], R[np.ix_(order, order)]
    model = attrs.evolve(MODEL, measurement=lambda x: sense(x)[order], measurement_noise=noise, outputs=names)
    shuffled = problem.run(model=model, z=problem.z[:, order]).sel(output=OUTPUTS, output_other=OUTPUTS)
    assert_same(shuffled, problem.run(), problem)


@some
@given(problems(), st.integers(-(10**9), 4 * 10**9), st.sampled_from(["floats", "dates", "durations", "ticks"]))
def test_the_epoch(problem, epoch, form):
    # Exception: a model that names t sees the epoch, unless the times are dates.
    ticks, model = 10**9 * epoch + np.append(0, 1e9 * problem.times).astype(np.int64), MODEL
    if form == "ticks":
        scaled = {
            "transition": lambda x, u, dt: move(x, u, dt / 1e9),
            "process_noise": lambda dt: disturbance(dt / 1e9),
        }
        model = attrs.evolve(MODEL, **scaled)
    forms = {
        "floats": epoch + np.append(0, problem.times),
        "dates": ticks.astype("M8[ns]"),
        "durations": ticks.astype("m8[ns]"),
    }
    times = forms.get(form, ticks)
    assert_same(problem.run(model=model, times=times[1:], start_time=times[0]), problem.run(), problem)


@some
@given(problems(), st.sampled_from([0.0, 1.0, -1.0, 0.25]), st.sampled_from([0.0, 1.0, 2.0]))
def test_a_constant_as_a_number_a_parameter_or_an_input(problem, drag, variance):
    # The values 0 and 1 invite a tracer to simplify, and a variance of 0 makes a sensor exact.
    def model(get):
        return attrs.evolve(
            MODEL,
            transition=lambda x, u, p, dt: move(x, u, dt, get(u, p)[0]),
            measurement_noise=lambda u, p: [0.3, 0.2, get(u, p)[1]],
            parameters={"drag": drag, "variance": variance},
            inputs=None,
        )

    # Exception: particles have no likelihood under an exact sensor.
    assume(variance or isinstance(problem.pipeline, pe.Pipeline))
    # An exact sensor cannot be read twice at one instant with different results.
    problem = attrs.evolve(problem, times=problem.times + np.arange(1, ROWS + 1) / 8)
    u = np.column_stack([problem.u, np.tile([drag, variance], (ROWS, 1))])
    expected = problem.run(model=model(lambda u, p: (drag, variance)))
    assert_same(problem.run(model=model(lambda u, p: (p.drag, p.variance))), expected, problem)
    assert_same(problem.run(model=model(lambda u, p: u[1:]), u=u), expected, problem)
    own_noise = problem.run(model=model(lambda u, p: (drag, 9.0)), noise=np.tile([0.3, 0.2, variance], (ROWS, 1)))
    assert_same(own_noise, expected, problem)


@some
@given(ALL_KINDS, st.integers(0, ROWS - 1), st.sampled_from([1e3, -1e6]))
@example(simulated(pe.Pipeline.preset("robust"), 0), 1, 1e3)
def test_a_gated_row_against_an_empty_one(problem, row, outlier):
    # Exception: the row itself still reports its innovation, NIS and likelihood. Particles have no gate.
    assume(isinstance(problem.pipeline, pe.Pipeline))
    gated = attrs.evolve(problem, pipeline=attrs.evolve(problem.pipeline, gate=0.999))
    skipped, empty = (gated.run(z=np.where(np.arange(ROWS)[:, None] == row, z, problem.z)) for z in (outlier, np.nan))
    assert skipped.gated[row + 1]
    assert_same(skipped.drop_sel(step=row + 1), empty.drop_sel(step=row + 1), problem)
    assert_same(skipped, empty, problem, set(empty) - {"innovation", "nis", "log_likelihood", "gated"})


@some
@given(ALL_KINDS, st.integers(1, 8), st.sampled_from([0, 0.5]), st.sampled_from([True, "iterated"]))
def test_padding(problem, rows, step, smooth):
    padded = problem.run(
        z=np.pad(problem.z, ((0, rows), (0, 0)), constant_values=np.nan),
        u=np.pad(problem.u, ((0, rows), (0, 0))),
        times=np.append(problem.times, problem.times[-1] + step * np.arange(1, rows + 1)),
        smooth=smooth,
    )
    assert_same(padded.isel(step=slice(ROWS + 1)), problem.run(smooth=smooth), problem)


@some
@given(ALL_KINDS, st.lists(st.tuples(SEEDS, st.integers(1, ROWS)), min_size=1, max_size=4), st.integers(0, 4))
def test_a_batch_against_its_runs(problem, others, place):
    logs = [(on_model(problem.model, problem.pipeline, seed), length) for seed, length in others]
    logs.insert(place := place % (len(logs) + 1), (problem, ROWS))
    parts = {name: [getattr(log, name)[:length] for log, length in logs] for name in ("z", "u", "times")}
    parts |= {name: np.array([getattr(log, name) for log, _ in logs]) for name in ("mean", "covariance")}
    assert_same(problem.run(**parts).isel(run=place), problem.run(), problem)


@some
@given(ALL_KINDS, st.booleans())
def test_live_against_run(problem, with_window):
    # Exception: in a row that only updates, run gives the measurement dt = 0, and so does predict(0).
    result = problem.run(smooth=True)  # A live filter smooths in one pass.
    live = problem.pipeline.start(
        problem.modes, problem.prior, engine=problem.engine, window=9 if with_window else None
    )
    for step, (z, u, dt) in enumerate(zip(problem.z, problem.u, np.diff(problem.times, prepend=0), strict=True), 1):
        live.predict(dt, u)
        expected = live.expect()
        live.update(z)
        found = {name: getattr(live, name) for name in ("covariance", "innovation", "nis", "log_likelihood", "gated")}
        found |= {"estimate": live.mean, "predicted_measurement": expected.mean}
        assert_same(found, result.isel(step=step), problem, list(found))
    if with_window and problem.smooths and problem.times[0] > 0:
        assert_same({"smoothed_estimate": live.smoothed().mean}, result.isel(step=0), problem, ["smoothed_estimate"])


@some
@given(ALL_KINDS, st.permutations(range(ROWS)))
@example(simulated(pe.Pipeline.preset("F2", "ukf", gate=0.999), 1370589), [2, 3, 5, 0, 1, 4])  # The last is gated.
def test_the_order_in_which_readings_arrive(problem, order):
    # Exception: readings of one instant are taken as they come, so here each has a time of its own.
    problem = attrs.evolve(problem, times=problem.times + np.arange(1, ROWS + 1) / 8)
    result = problem.run(smooth=True)  # A live filter smooths in one pass.
    live = problem.pipeline.start(problem.modes, problem.prior, engine=problem.engine, window=9)
    for k in order:
        live.update(problem.z[k], problem.u[k], time=problem.times[k])
    assert_same({"estimate": live.mean, "covariance": live.covariance}, result.isel(step=-1), problem, BELIEF)
    if problem.smooths:
        past = live.smoothed(live.time - problem.times[1])
        found = {"smoothed_estimate": past.mean, "smoothed_covariance": past.covariance}
        assert_same(found, result.isel(step=2), problem, list(found))


@some
@given(ALL_KINDS, st.booleans())
def test_a_table_for_each_sensor_against_one_log(problem, with_noise):
    problem = attrs.evolve(problem, times=problem.times + np.arange(1, ROWS + 1) / 8)
    names = list(problem.model.outputs)
    frame = pd.DataFrame(problem.z, problem.times, names)
    tables = {"last": frame[names[-1:]].dropna(), "others": frame[names[:-1]].dropna(how="all")}
    noises = {key: 0.1 + table.index.to_numpy() for key, table in tables.items()}
    variances = pd.DataFrame(
        {name: pd.Series(noises[key], t.index) for key, t in tables.items() for name in t}, frame.index
    )
    u = pd.DataFrame(problem.u, problem.times, ["push"])
    apart = problem.run(z=tables, u=u, times="index", noise=noises if with_noise else None)
    assert_same(apart, problem.run(noise=variances if with_noise else None), problem)


@some
@given(ALL_KINDS, st.sets(st.sampled_from([*KEEP, "variance", "predicted_covariance", "gain"])))
def test_what_is_kept(problem, keep):
    lean, usual = problem.run(keep=sorted(keep)), problem.run()
    assert_same(lean, usual, problem, set(lean) & set(usual))
    if "variance" in keep:
        assert_same(lean, {"variance": usual.covariance.values.diagonal(0, 1, 2)}, problem, ["variance"])


@some
@given(ALL_KINDS, st.integers(1, ROWS - 1))
def test_a_live_forecast_against_empty_rows(problem, known):
    live = problem.pipeline.start(problem.modes, problem.prior, engine=problem.engine)
    for k in range(known):
        live.update(problem.z[k], problem.u[k], time=problem.times[k])
    ahead = live.forecast(inputs=problem.u[known:], times=problem.times[known:]).isel(step=slice(1, None))
    empty = problem.run(z=np.where(np.arange(ROWS)[:, None] < known, problem.z, np.nan), smooth=False)
    assert_same(ahead, empty.isel(step=slice(known + 1, None)), problem, set(ahead) & set(empty))


@some
@given(TURNING_PROBLEMS, st.lists(st.sampled_from([1, -1]), min_size=ROWS, max_size=ROWS))
def test_rotation_vectors_against_quaternions_of_either_sign(problem, signs):
    quaternions = Rotation.from_rotvec(np.nan_to_num(problem.z[:, :3])).as_quat() * np.array(signs)[:, None]
    z = np.column_stack([quaternions + 0 * problem.z[:, :1], problem.z[:, 3]])
    assert_same(problem.run(z=z), problem.run(), problem)


@some
@given(st.builds(simulated, few_points(["F0", "F4"]), SEEDS))
def test_modes_that_are_alike_against_one_model(problem):
    # Exception: a mixture's components are merged at each switch.
    alike = pe.SwitchingModel({"a": MODEL, "b": MODEL}, switching=[[0.9, 0.1], [0.3, 0.7]], initial=[0.5, 0.5])
    assert_same(problem.run(model=alike), problem.run(smooth=False), problem)


@some
@given(st.builds(simulated, st.just(pe.Pipeline("ekf")), SEEDS))
def test_noise_that_is_added_inside_the_model_against_outside(problem):
    # Exception: a rule with points places them by the size of state and noise together.
    inside = attrs.evolve(
        MODEL, transition=lambda x, u, w, dt: move(x, u, dt) + w, measurement=lambda x, v: sense(x) + v
    )
    assert_same(problem.run(model=inside), problem.run(), problem)


@some
@given(problems(), st.permutations([*OUTPUTS, "push", "time"]))
def test_lists_against_pandas_against_xarray(problem, columns):
    frame = pd.DataFrame(problem.z, columns=OUTPUTS).assign(push=problem.u, time=problem.times)[columns]
    expected = problem.run(z=problem.z.tolist(), u=problem.u.tolist(), times=problem.times.tolist())
    array = xr.DataArray(frame.values.T, {"channel": columns}, ("channel", "row"))
    for z, u, times in (
        (frame, None, "time"),
        (frame.convert_dtypes(), frame.push, frame.time),
        (frame.set_index("time"), frame[["time", "push"]], "time"),
        (frame.to_xarray(), frame.to_xarray(), "time"),
        (array, array, array.sel(channel="time")),
        (np.ma.masked_equal(np.nan_to_num(problem.z, nan=-999), -999), problem.u[:, 0], problem.times),
    ):
        assert_same(problem.run(z=z, u=u, times=times), expected, problem)


@some
@given(problems())
def test_blocks_against_flat_vectors(problem):
    def by_block(x, u, dt):
        return dict(zip(("position", "velocity"), move([x.position, x.velocity], u, dt), strict=True))

    blocks = attrs.evolve(
        MODEL,
        transition=by_block,
        measurement=lambda x: sense([x.position, x.velocity]),
        states={"position": 1, "velocity": 1},
    )
    assert_same(problem.run(model=blocks), problem.run(), problem)
