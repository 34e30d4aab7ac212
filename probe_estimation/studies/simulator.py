"""Simulating a scenario, for a study or on its own."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from probe_estimation.compiler.layout import Arrays, run_first
from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.capacity import check_memory
from probe_estimation.core.checks import frozen
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.data.clock import time_column
from probe_estimation.data.labels import without
from probe_estimation.data.schedule import schedule
from probe_estimation.estimators.recursion import outputs_space, states_space
from probe_estimation.estimators.simulation import SimulationStep, apply_matrix, check_drawable, markov_chain
from probe_estimation.model.augmented import augmented, extended, numbers
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.scenario import Scenario, draws_estimates, starts, truth_model
from probe_estimation.model.switching import AnyModel, SwitchingModel, uncertain_parameters
from probe_estimation.model.uncertain import Uncertain
from probe_estimation.problem.binding import Equations, Notices, bind
from probe_estimation.problem.scan import Engine, scan
from probe_estimation.results import schema
from probe_estimation.results.scores import UNSCORED
from probe_estimation.spaces.product import ProductSpace
from probe_estimation.spaces.space import Block, blocks_of

Seed = int | Literal["paper"]
RUNS_PER_STREAM = 64
_SETUPS, _NOISE, DROPS = 0, 1, 2


def checked_seed(given: Any) -> Seed:
    """Check a user's seed."""
    return "paper" if given == "paper" else checks.count(given, "seed, unless it is 'paper',", minimum=0)


def setup_generator(seed: Seed, system: object) -> np.random.Generator:
    """Return the generator from which a system draws setup after setup."""
    if seed == "paper":
        return np.random.default_rng(getattr(system, "setup_seed", 0))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SETUPS,)))


def standard_normals(seed: Seed, setup: int, runs: range, count: int, purpose: int = _NOISE) -> Array:
    """Return `count` draws for each run, shape (count, run)."""
    if seed == "paper" and purpose == _NOISE:
        return _paper_normals(runs, count)
    seed = 0 if seed == "paper" else seed
    draws = np.empty((len(runs), count))
    for stream in range(runs.start // RUNS_PER_STREAM, -(-runs.stop // RUNS_PER_STREAM)):
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, setup, stream)))
        first = stream * RUNS_PER_STREAM - runs.start
        for _ in range(first, 0):  # Earlier runs are drawn and dropped one by one, since a run may be very long.
            generator.standard_normal(count)
        generator.standard_normal(out=draws[max(first, 0) : first + RUNS_PER_STREAM])
    return draws.T


@functools.lru_cache(maxsize=8)
def _paper_normals(runs: range, count: int) -> Array:
    """Draw as the paper does: run r has the generator 1000 + r, in every setup."""
    return frozen(np.column_stack([np.random.default_rng(1000 + run).standard_normal(count) for run in runs]))


def bytes_per_run(steps: int, states: int, outputs: int) -> int:
    """Estimate a simulation's memory: the draws, the truth and the measurements take about four copies of each."""
    return 4 * 8 * steps * (states + outputs)


class Simulator:
    """A scenario's rows, starts and equations, checked against each other.

    `say` is told if a model cannot be traced. By default nobody is. `runs` is how many must fit in memory at once.
    Uncertain parameters are states here. The truth may have more than the filter, whose own are at `places` in it.
    """

    def __init__(
        self, scenario: Scenario, say: Callable[[str], None] = lambda _: None, runs: int = 1, dt: Any = None
    ) -> None:
        self.scenario = scenario
        (true_start, prior), carried = starts(scenario), _true_uncertainties(scenario)
        self.prior = extended(prior, scenario.model)
        self.true_start = extended(true_start, truth_model(scenario), carried)
        self.model = self.true_model = augmented(scenario.model, self.prior.names)
        check_memory(
            runs * bytes_per_run(scenario.steps, len(self.prior.mean), len(scenario.model.outputs or "z")),
            f"Simulating {runs} run(s) of {scenario.steps:,} steps",
            "Use fewer steps.",
        )
        self.log = schedule([self.model], scenario.steps, scenario.inputs, scenario.times, scenario.start_time, dt)
        if self.log.batched:
            raise ValueError("inputs of a scenario has a run axis. Give (step,) or (step, input): all runs share them.")
        self.notices = notices = Notices(say)
        contexts = self.log.contexts()
        self.belief = belief = Belief(self.prior.mean, self.prior.factor)
        self.equations = self.true_equations = bind(self.model, belief, contexts, notices)
        self.states, self.outputs = _spaces(self.equations)
        if scenario.true_model is not None:
            self.true_model = augmented(scenario.true_model, self.true_start.names, carried)
            if len(self.true_start.mean) > len(belief.mean):
                belief = Belief(self.true_start.mean, self.true_start.factor)
            # This is called only to check that the inputs suit the true model too.
            schedule([self.true_model], scenario.steps, scenario.inputs, None, None)
            self.true_equations = bind(self.true_model, belief, contexts, notices)
            if len(_spaces(self.true_equations)[1]) != len(self.outputs):
                raise ValueError(f"true_model must have the same outputs as model: {list(self.outputs.names)}.")
        for bound in self.true_equations.values():
            check_drawable(bound.equation, self.true_start.mean, contexts[0])
        for equations in (self.equations, self.true_equations):
            self.log = self.log.between_rows({name: bound.equation for name, bound in equations.items()})
        self.true_states = _spaces(self.true_equations)[0]
        self.places = list(range(len(self.states)))
        if truth_model(scenario) is not scenario.model:
            self.places = [self.true_states.names.index(name) for name in self.states.names]
        self.given = self.states.names[: len(prior.mean)]  # The scenario's own prior may leave out what is uncertain.
        # Each run draws its estimate's error, unless the scenario gives every filter the same Gaussian.
        self.error_factor, given = np.zeros(self.true_start.factor.shape), self.places[: len(prior.mean)]
        self.error_factor[np.ix_(given, given)] = prior.factor * draws_estimates(scenario)
        # The paper scores the last quarter of the steps.
        self.scored_steps = np.arange(1, scenario.steps + 1) > UNSCORED * scenario.steps

    def simulate(
        self, seed: Seed, setup: int, runs: range, engine: str, whole: tuple[int, int] | None = None, dropout: Any = 0.0
    ) -> tuple[Arrays, Array]:
        """Return ``truth`` and ``measurement``, (step + 1, ..., run), and the initial estimates, (state, run).

        A truth that switches adds ``true_mode``.
        """
        n, steps, model = len(self.true_start.mean), self.scenario.steps, self.true_model
        sizes = [steps * self._noise_size("transition"), n, steps * self._noise_size("measurement")]
        sizes.append(steps + 1 if isinstance(model, SwitchingModel) else 0)
        w, initial, v, switches = np.split(standard_normals(seed, setup, runs, sum(sizes)), np.cumsum(sizes)[:-1])
        rows = self.log.rows | {"w": w.reshape(steps, -1, len(runs)), "v": v.reshape(steps, -1, len(runs))}
        modes = {}
        if isinstance(model, SwitchingModel):
            modes["true_mode"] = markov_chain(model.switching, model.initial, switches, rows["dt"][:, 0] > 0)
            rows["mode"] = modes["true_mode"][1:]
        truth = self._drawn(self.true_start.mean, self.true_start.factor, initial)
        state = {"truth": truth, "measurement": np.full((len(self.outputs), 1), np.nan)}
        step, record = SimulationStep(self.log.repeats_times), dict.fromkeys(state, float)
        options: dict[str, Any] = {"steps": steps, "runs": len(runs), "engine": engine, "whole": whole, "workers": 1}
        simulated = scan(step, self.true_equations, state, rows, record, **options)
        if chances := drop_chances(dropout, self.outputs):
            from scipy.special import ndtr

            draws = standard_normals(seed, setup, runs, steps * len(chances), DROPS).reshape(steps, len(chances), -1)
            for k, (block, chance) in enumerate(chances.items()):
                np.copyto(
                    simulated.history["measurement"][1:, block.span], np.nan, where=ndtr(draws[:, k, None]) < chance
                )
        return simulated.history | modes, self._initial_estimates(initial)

    def _noise_size(self, name: str) -> int:
        return max(bound.equation.noise_size for key, bound in self.true_equations.items() if key.startswith(name))

    def _drawn(self, mean: Array, factor: Array, draws: Array) -> Array:
        steps, space = apply_matrix(factor, draws), self.true_states
        if not space.curved:
            return mean[:, None] + steps
        return space.plus(np.broadcast_to(mean, steps.T.shape), steps.T).T

    def _initial_estimates(self, draws: Array) -> Array:
        center = self.true_start.mean.copy()
        center[self.places] = self.prior.mean
        estimates = self._drawn(center, self.error_factor, draws)[self.places]
        for name, limits in self.scenario.initial_bounds.items():
            row = self.states.names.index(name)
            estimates[row] = np.clip(estimates[row], *limits)
        return estimates


def drop_chances(dropout: Any, outputs: ProductSpace) -> dict[Block, float]:
    """Check ``dropout``, and return the chance that a row lacks each block of outputs. It is empty if none may."""
    names = [block.name for block in outputs.blocks]
    given = dropout if isinstance(dropout, Mapping) else dict.fromkeys(names, dropout)
    for name, chance in given.items():
        checks.choice(name, "output", names, "dropout")
        if checks.number(chance, "dropout", minimum=0) > 1:
            raise ValueError(f"dropout is {chance!r}. Give the chance that a reading is lost, from 0 to 1.")
    return {block: given.get(block.name, 0.0) for block in outputs.blocks} if any(given.values()) else {}


def _true_uncertainties(scenario: Scenario) -> dict[str, Uncertain]:
    """Say how the truth draws each parameter that it or the filter doubts. One that it knows stays at its value."""
    truth = scenario.true_model or scenario.model
    drawn, doubted = uncertain_parameters(truth), uncertain_parameters(scenario.model)
    held = {block.name for block in blocks_of(truth.states or ())}  # The truth may have one as a state of its own.
    known = {name: truth.parameters.get(name, each.value) for name, each in doubted.items() if name not in held}
    return {name: drawn.get(name) or Uncertain(value, 0.0) for name, value in known.items()} | drawn


def _spaces(equations: Equations) -> tuple[ProductSpace, ProductSpace]:
    plain = {name: bound.equation for name, bound in equations.items()}
    return states_space(plain), outputs_space(plain)


def simulate(
    model: AnyModel,
    start: Any,
    steps: int | None = None,
    *,
    runs: int = 1,
    seed: Seed = 0,
    inputs: Any = None,
    times: Any = None,
    dt: Any = None,
    start_time: Any = None,
    dropout: Any = 0.0,
    engine: Engine = "auto",
) -> xr.Dataset:
    """Simulate a model. With the same seed, the first setup of a `Study` sees the same runs.

    Parameters
    ----------
    model : Model or SwitchingModel
        Each run draws its own modes and `Uncertain` parameters.
    start : array_like, shape (n,), dict or Gaussian
        The true state at step 0. From a Gaussian, each run draws its own. A function of ``p`` may stand for it.
    steps : int, optional
        The number of rows. By default the length of `inputs` or `times`.
    runs, seed, dropout : optional
        As for `Study`.
    inputs, times, dt, start_time, engine : optional
        As for `Pipeline.run`. All runs share them.

    Returns
    -------
    xarray.Dataset
        ``truth`` (run, step, state), ``measurement`` (run, step, output), and ``true_mode`` for a switching model.
        Step 0 is the start, and has no reading. ``run`` takes ``measurement`` as it is, and begins at step 1.
    """
    start = start(numbers(model)) if callable(start) else start
    if isinstance(times, str):
        times, inputs = time_column(times, inputs=inputs), without(inputs, [times], model.inputs)
    runs, seed = checks.count(runs, "runs"), checked_seed(seed)
    prior = start if isinstance(start, Gaussian) else 1.0
    scenario = Scenario(model, start, prior, steps, inputs=inputs, times=times, start_time=start_time)
    simulator = Simulator(scenario, warn, runs, dt)
    with np.errstate(all="ignore"):
        simulated, _ = simulator.simulate(seed, 0, range(runs), engine, dropout=dropout)
    if lost := np.count_nonzero(~np.isfinite(simulated["truth"]).all(axis=(0, 1))):
        warn(f"The truth turned non-finite in {lost} of {runs} run(s). Check the model, or use shorter steps.")
    labels = schema.coordinates(scenario.steps, simulator.states.names, simulator.outputs.names, simulator.log.times)
    variables = {name: schema.variable(name, ("run",), run_first(values)) for name, values in simulated.items()}
    attributes = schema.provenance({}, simulator.model.angles) | schema.descriptions(simulator.model)
    # A score needs these even of an estimate that was made elsewhere.
    variables["truth"].attrs |= {name: attributes[name] for name in ("angles", "blocks") if name in attributes}
    variables["measurement"].attrs["first_row"] = 1
    return xr.Dataset(variables, labels | {"run": np.arange(runs)}, attributes).drop_vars("state_other")
