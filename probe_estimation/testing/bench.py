"""Stating a property of a part, and trying it on small problems with either engine."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import attrs
import numpy as np

from probe_estimation.compiler.layout import Buffers
from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.model import Model
from probe_estimation.problem.binding import BoundEquation, Notices
from probe_estimation.problem.scan import ALWAYS

# The kit's problems are of order one. The paper's UKF, with alpha = 1e-3, loses six of the sixteen digits.
TOLERANCE = 1e-7


@attrs.frozen
class Claim:
    """A property of a part. Failures are raised rather than asserted, so that ``python -O`` keeps them."""

    part: Any
    statement: str

    def fail(self, evidence: str) -> NoReturn:
        """Report that the property does not hold."""
        raise AssertionError(f"{type(self.part).__name__} fails '{self.statement}': {evidence}.")

    def finite(self, found: Mapping[str, Any]) -> None:
        """Require that no entry is NaN or infinite."""
        for name, values in found.items():
            if bad := np.count_nonzero(~np.isfinite(values)):
                self.fail(f"the {name} is not finite in {bad} of {np.size(values)} entries")

    def close(self, found: Mapping[str, Any], expected: Mapping[str, Any], tolerance: float = TOLERANCE) -> None:
        """Require each expected entry, relative to its largest element if that exceeds one."""
        for name, target in expected.items():
            values, target = np.asarray(found[name], dtype=float), np.asarray(target, dtype=float)
            if values.shape != target.shape:
                self.fail(f"the {name} has shape {values.shape}, not {target.shape}")
            self.finite({name: values})
            gap, allowed = np.abs(values - target).max(), tolerance * max(np.abs(target).max(), 1.0)
            if not gap <= allowed:
                self.fail(f"the {name} is off by {gap:.3g}, where {allowed:.1g} is allowed")

    def semidefinite(self, name: str, matrix: Array) -> None:
        """Require a symmetric matrix without a negative eigenvalue."""
        self.close({f"symmetry of {name}": matrix}, {f"symmetry of {name}": matrix.T})
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -TOLERANCE * max(np.abs(matrix).max(), 1.0):
            self.fail(f"{name} has the negative eigenvalue {lowest:.3g}")


@contextlib.contextmanager
def claim(part: Any, statement: str) -> Iterator[Claim]:
    """Test a property. An error raised meanwhile counts as its failure, and stays attached as the cause."""
    stated = Claim(part, statement)
    try:
        with np.errstate(all="ignore"):
            yield stated
    except AssertionError:
        raise
    except Exception as error:
        stated.fail(f"it raised {type(error).__name__}: {str(error).rstrip('.')}")


CONTEXT = Context(np.zeros(0), 1.0, 0.0)
NUMPY_ONLY = "To accept the NumPy engine alone, pass compiled=False"

Calculation = Callable[[Equation, State], State]


def checked_dimensions(dimensions: Iterable[int]) -> list[int]:
    """Check the numbers of states to try. With none, a check could not fail."""
    listed = dimensions if isinstance(dimensions, Iterable) else ()
    if not (given := [checks.count(n, "Each of dimensions", maximum=checks.MAX_STATES) for n in listed]):
        raise ValueError(f"dimensions is {dimensions!r}. List the numbers of states to try, such as [2, 3].")
    return given


def random_factor(rng: np.random.Generator, n: int) -> Array:
    """Draw a well-conditioned lower-triangular factor with correlations."""
    return np.tril(rng.uniform(-0.4, 0.4, (n, n)), -1) + np.diag(rng.uniform(0.5, 1.0, n))


def singular(factor: Array) -> Array:
    """Take one direction's variance away, leaving the zero column that the filter would."""
    return factor * (np.arange(len(factor)) != (len(factor) - 1) // 2)


def curved(matrix: Array) -> Callable[[Array], Array]:
    """Return a smooth function that is no polynomial, with an output for each row."""
    return lambda x: np.sin(0.5 * (matrix @ x) + 0.3) + 0.2 * x[0] * x[-1]


@attrs.frozen(eq=False)
class _Step:
    """A calculation in the form of a recursion's step, which is what engines compile."""

    calculation: Calculation

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        return self.calculation(equations["measurement"], row)


class Bench:
    """One function of n states, bound as a filter would bind a measurement."""

    def __init__(self, function: Callable[[Array], Any], n: int, noise: Any = 1.0) -> None:
        model = Model(lambda x: x, function, 0.0, noise)
        self._bound = BoundEquation(model, "measurement", Belief(np.zeros(n), np.eye(n)), [CONTEXT], Notices())

    def run(self, calculation: Calculation, case: State) -> State:
        """Calculate on floats."""
        return calculation(self._bound.equation, {name: np.array(value, dtype=float) for name, value in case.items()})

    def compare_engines(self, claim: Claim, calculation: Calculation, cases: Sequence[State]) -> None:
        """Compile once, and require NumPy's answer in each case."""
        from probe_estimation.problem.compiled import Compiled, compile_step

        expected = [self.run(calculation, case) for case in cases]
        state = {name: np.zeros((*np.shape(value), 1)) for name, value in expected[0].items()}
        rows = {name: np.zeros((1, *np.shape(value), 1)) for name, value in cases[0].items()}
        step, equations = _Step(calculation), {"measurement": self._bound}
        runner = compile_step(step, equations, state, rows, {}, vectors=False, unroll=ALWAYS)
        if not isinstance(runner, Compiled):
            claim.fail(f"{runner.reason}. {NUMPY_ONLY}")
        launch = runner.launcher(Buffers(state, rows, {}), range(1), range(1))
        for case, answer in zip(cases, expected, strict=True):
            for name, value in case.items():
                rows[name][0, ..., 0] = value
            launch()
            claim.close({name: values[..., 0] for name, values in state.items()}, answer)
