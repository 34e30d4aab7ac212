"""The estimator protocol, which is all that engines, live filters and studies know of a filter."""

import abc
import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State
from probe_estimation.model.equation import Context
from probe_estimation.spaces.product import ProductSpace


class Report(NamedTuple):
    """The declaration of a quantity that is reported at each step.

    Attributes
    ----------
    meaning : str
        A few words, which become the variable's ``long_name``.
    dims : tuple of str
        Its dimensions at one step, such as ``("state",)`` or ``("output", "output_other")``.
    dtype : type
        ``float``, ``bool`` or ``numpy.int8``.
    optional : bool
        Whether a result holds it only if ``keep`` names it.
    of_reading : bool
        Whether it describes one reading, and so comes with the `Findings` of an update.
    nothing : float
        Its value where there is nothing to report. A type without NaN needs a number here.
    """

    meaning: str
    dims: tuple[str, ...] = ()
    dtype: type = float
    optional: bool = False
    of_reading: bool = False
    nothing: float = np.nan

    def blank(self, states: int, outputs: int) -> Array:
        """Return the value of a step that has nothing to report, for so many states and outputs."""
        sizes = {"state": states, "output": outputs}
        return np.full([sizes[dim.removesuffix("_other")] for dim in self.dims], self.nothing)


Reports = Mapping[str, Report]
VECTOR, MATRIX, OUTPUTS = ("state",), ("state", "state_other"), ("output",)

# What every estimator reports. One may declare more of its own, as `Estimator.reports`.
COMMON: Reports = {
    "estimate": Report("filtered mean", VECTOR),
    "covariance": Report("filtered covariance", MATRIX, optional=True),
    "variance": Report("filtered variance", VECTOR, optional=True),
    "predicted_estimate": Report("mean before the row's update", VECTOR, optional=True),
    "predicted_covariance": Report("covariance before the row's update", MATRIX, optional=True),
    "predicted_measurement": Report("expected measurement", OUTPUTS, optional=True),
    "innovation_covariance": Report(
        "covariance of the expected measurement", (*OUTPUTS, "output_other"), optional=True
    ),
    "gain": Report("Kalman gain", ("state", "output"), optional=True, of_reading=True, nothing=0.0),
    "innovation": Report("measurement less its prediction", OUTPUTS, of_reading=True),
    "nis": Report("normalised innovation squared", of_reading=True),
    "log_likelihood": Report("log-likelihood of the row", of_reading=True, nothing=0.0),
    "backed_out": Report("update withdrawn", dtype=bool, of_reading=True, nothing=0.0),
    "gated": Report("row rejected as an outlier", dtype=bool, of_reading=True, nothing=0.0),
    "status": Report("status", dtype=np.int8, nothing=0.0),
}


S = TypeVar("S")


@attrs.frozen(eq=False)
class Reading:
    """One row's measurement. `present` marks its components, and is None when none is missing.

    One that is `trusted` has been judged already, and passes any gate.
    """

    values: Array
    present: Array | None
    context: Context
    trusted: bool = False

    def masked(self, rows: Array, blank: float = 0.0) -> Array:
        """Blank the rows of missing components. With zeros, S is singular there, and the gain ignores them."""
        return rows if self.present is None else np.where(self.present, rows.T, blank).T

    def outside_gate(self, probability: float | None, nis: Any) -> Any:
        """Tell whether a NIS exceeds the chi-square quantile for as many components as are present."""
        if probability is None:
            return False
        limits = chi_square_quantiles(1.0 if self.trusted else probability, len(self.values))
        if self.present is None:
            return nis > limits[-1]
        count = np.where(self.present, 1.0, 0.0).sum()
        return nis > np.where(np.arange(1, len(limits) + 1) == count, limits, 0.0).sum()


@functools.lru_cache(maxsize=64)
def chi_square_quantiles(probability: float, outputs: int) -> Array:
    """Return the quantile for each number of degrees of freedom from 1 to `outputs`."""
    from scipy.special import chdtri

    return chdtri(np.arange(1, outputs + 1), 1 - probability)


class Findings(NamedTuple):
    """What an update found out about its reading.

    `gain`, shape (n, q), is zero wherever a reading was not used. `own` holds the estimator's own reports of a reading.
    """

    innovation: Array
    nis: Any
    log_likelihood: Any
    gain: Array
    backed_out: Any = 0.0
    gated: Any = 0.0
    repaired: Any = 0.0
    own: State = {}  # noqa: RUF012

    @classmethod
    def blank(cls, states: int, outputs: int, own: Reports | None = None) -> "Findings":
        """Return the findings of a row without a measurement, for an estimator that declares these `own` reports."""
        common, others = (
            {name: report.blank(states, outputs)[()] for name, report in reports.items() if report.of_reading}
            for reports in (COMMON, own or {})
        )
        return cls(**common, own=others)

    def unused_if(self, gated: Any) -> "Findings":
        """Return these findings, or if `gated` those of the same reading when it is left out."""
        unused: State = {name: np.where(gated, 0.0, getattr(self, name)) for name in ("gain", "backed_out", "repaired")}
        return self._replace(gated=gated, **unused)


class Estimator(abc.ABC, Generic[S]):
    """A way to hold a distribution of the state, and to carry it from row to row.

    Its own state, of type S, is a named tuple of arrays, which may be nested. If that has the fields
    ``mean`` and ``factor``, they hold its summary. The methods are pure, and written for one run.

    `transition` and `measurement` are each an `Equation`, or for a switching model a tuple with one
    for each mode.

    Attributes
    ----------
    reports : dict of str to Report
        What it adds to a result. Each value is the field of that name in its state, or else comes from `report`.
        One that is ``of_reading`` comes with the findings, in their ``own``.
    numbers : tuple of str
        Its attributes that compiled code reads as data, so that they can change, and be fitted, without compiling.
    seed : int
        Only `start` may read it, so that all seeds can share their compiled code.
    bulky : tuple of str
        The fields of its state that are too large to hold for all runs of a batch at once.
    effort : int
        About how many filters it runs at once, which tells an engine how much compiling will repay.
    """

    __slots__ = ()
    if TYPE_CHECKING:  # A subclass may give each of these as a field, a property or a constant.

        def __getattr__(self, name: str) -> Any: ...

    else:
        reports, numbers, seed, bulky, effort = MappingProxyType({}), (), 0, (), 1

    @abc.abstractmethod
    def start(self, prior: Belief) -> S:
        """Return the state at step 0. Only copy or stack the prior's arrays, which may have a last axis for the run."""

    @abc.abstractmethod
    def predict(self, transition: Any, state: S, context: Context) -> tuple[S, Any]:
        """Carry the state through the transition. Also say whether a rule's covariance had to be repaired."""

    @abc.abstractmethod
    def update(self, measurement: Any, state: S, reading: Reading) -> tuple[S, Findings]:
        """Condition the state on a reading. If the findings say that it was gated, the new state is discarded."""

    @abc.abstractmethod
    def summarize(self, space: ProductSpace, state: S) -> Belief:
        """Return the mean and the covariance's factor."""

    @abc.abstractmethod
    def expect(self, measurement: Any, state: S, context: Context) -> Belief:
        """Return the mean and the covariance's factor of the next reading, noise included."""

    def report(self, state: S) -> State:
        """Work out those of its `reports` that are not fields of the state."""
        return {}
