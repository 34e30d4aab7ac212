"""What an axis shows of a result's states or outputs: a height at each step, its error and its uncertainty."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.results.by_block import rebuilt_space
from probe_estimation.results.frames import UNCERTAINTIES
from probe_estimation.results.schema import described, listed
from probe_estimation.spaces.angles import wrap
from probe_estimation.spaces.rotation import Rotation, Rotations
from probe_estimation.spaces.space import Block

EULER_ANGLES = ("roll", "pitch", "yaw")
DIFFERENCE_STEP = 1e-6


@attrs.frozen
class Plotted:
    """One number of a vector along `dim`. It is a component itself, or is computed from those of a `curved` block.

    On a curved block the covariance is that of a small step from the estimate, and not of the block's numbers.
    So the height's variance is g P g', where g is the height's gradient with respect to that step.
    """

    name: str
    dim: str
    unit: str = ""
    circular: bool = False
    curved: Block | None = None
    heights: Callable[[Array], Array] = lambda x: x[:, 0]  # the quantity at each step, from what `read` gave

    @property
    def sources(self) -> list[str]:
        """The components that the height depends on."""
        return list(self.curved.names) if self.curved else [self.name]

    def read(self, variable: xr.DataArray) -> Array:
        """Take those components from a variable, with shape (step, source)."""
        return _along(variable, self.dim, self.sources).transpose("step", self.dim).values

    def moved(self, x: Array, e: Array) -> Array:
        """Return the points that lie the steps e from x."""
        return self.curved.plus(x, e) if self.curved else x + e

    def errors(self, x: Array, truth: Array) -> Array:
        """Return estimate less truth. On a curved block, that is one component of the step between them."""
        if self.curved and self.name in self.sources:
            return -self.curved.minus(truth, x)[:, self.sources.index(self.name)]
        return self.short_way(self.heights(x) - self.heights(truth))

    def short_way(self, difference: Array) -> Array:
        """Wrap a difference of heights, if they are angles."""
        return wrap(difference, np.array(True) if self.circular else None)

    def gradient(self, x: Array, *, error: bool = False) -> Array:
        """Return the change in the height, or in the `error`, for a unit step of each source: (step, source)."""
        axes = np.eye(len(self.sources))
        if not self.curved or (error and self.name in self.sources):
            return np.broadcast_to(axes[self.sources.index(self.name)], x.shape)
        here = self.heights(x)
        ahead, behind = (
            np.transpose([self.heights(self.moved(x, step * axis)) - here for axis in axes]) / step
            for step in (DIFFERENCE_STEP, -DIFFERENCE_STEP)
        )
        # Coordinates jump at half a turn. Of the two sides, at most one is across the jump.
        return np.where(np.abs(ahead) < np.abs(behind), ahead, behind)


def named(result: xr.Dataset, dim: str, name: str | None, *, error: bool = False) -> list[Plotted]:
    """Find the quantities that a name stands for: a component, an Euler angle, or a whole block. None is the first."""
    present = np.atleast_1d(result[dim]).tolist()
    units, angles = described(result, "units"), listed(result, "angles")
    name = present[0] if name is None else name
    known = {each: [Plotted(each, dim, units.get(each, ""), each in angles)] for each in present}
    for block, entry in described(result, "blocks").get(dim, {}).items():
        members = [each for each in entry["components"] if each in present]
        # Only the block that is asked for is rebuilt, since another's space may come from a plugin that is gone.
        if members and not entry["flat"] and str(name).startswith(block):
            space = rebuilt_space(entry["space"])
            known |= {each.name: [each] for each in _of_curved(Block(block, space, 0), dim, units)}
            if isinstance(space, Rotations) and not error:
                members = [f"{block}_{angle}" for angle in EULER_ANGLES]
        if members:
            known.setdefault(block, [known[each][0] for each in members])
    if not isinstance(name, str) or name not in known:
        raise ValueError(unknown_name(dim, name, known))
    return known[name]


def _of_curved(block: Block, dim: str, units: dict[str, str]) -> list[Plotted]:
    def component(k: int, name: str) -> Plotted:
        angle = name in block.periodic
        # A lone angle is the same after a whole turn, but one component of a rotation vector is not.
        circular = angle and len(block.periodic) == 1
        return Plotted(name, dim, units.get(name, "rad" * angle), circular, block, lambda x: x[:, k])

    def euler(k: int, angle: str) -> Plotted:
        height = lambda x: Rotation.from_rotvec(x).as_euler("xyz")[:, k]
        return Plotted(f"{block.name}_{angle}", dim, "rad", True, block, height)

    angles = EULER_ANGLES if isinstance(block.space, Rotations) else ()
    return [component(k, name) for k, name in enumerate(block.names)] + [euler(*each) for each in enumerate(angles)]


def spread_of(run: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the covariance of a variable such as ``estimate``, or else its variances, if either was kept."""
    return next((run[source] for source in UNCERTAINTIES[name][0] if source in run), None)


def covariance(
    quantities: Sequence[Plotted], about: xr.DataArray, spread: xr.DataArray, *, error: bool = False
) -> Array:
    """Return the quantities' covariance, shape (step, k, k), from that of the vector `about`."""
    dim, other = quantities[0].dim, f"{quantities[0].dim}_other"
    gradients = [(each, each.gradient(each.read(about), error=error)) for each in quantities]
    if other not in spread.coords:
        (only, gradient), *more = gradients
        if more or np.count_nonzero(gradient.any(axis=0)) > 1:
            raise ValueError(
                "result holds only variances, and this plot needs correlations. Run with keep='covariance'."
            )
        return (only.read(spread) * gradient**2).sum(axis=1)[:, None, None]

    def between(left: Plotted, right: Plotted) -> Array:
        return _along(_along(spread, dim, left.sources), other, right.sources).transpose("step", dim, other).values

    entries = [[np.einsum("ki,kij,kj->k", g, between(a, b), h) for b, h in gradients] for a, g in gradients]
    return np.moveaxis(np.array(entries), -1, 0)


def _along(variable: xr.DataArray, dim: str, names: list[str]) -> xr.DataArray:
    if lost := set(names) - set(np.atleast_1d(variable[dim])):
        raise ValueError(f"result no longer holds {min(lost)!r}, which this plot needs. Leave {dim} unselected.")
    return (variable if dim in variable.dims else variable.expand_dims(dim)).sel({dim: names})


def unwrapped_like(quantity: Plotted, guide: Array) -> Callable[[Array], Array]:
    """Return a function that puts angles on the turn nearest to one continuous curve through the `guide`."""
    if not quantity.circular:
        return lambda heights: heights
    curve, known = guide.astype(float), np.isfinite(guide)
    curve[known] = np.unwrap(guide[known])
    return lambda heights: curve + quantity.short_way(heights - guide)
