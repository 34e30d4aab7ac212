"""The space of a whole vector of states or outputs: the product of its blocks' spaces."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, as_array, keeps_whole, when
from probe_estimation.core.linalg import leading_columns, lower, triangularize
from probe_estimation.spaces.angles import likeliest, whole_turns, wrap
from probe_estimation.spaces.bounds import projection
from probe_estimation.spaces.space import Block, blocks_of


@attrs.frozen(slots=False)
class ProductSpace:
    """Plus, minus and limits for vectors of coordinates, which may have leading axes.

    The flat blocks, angles among them, are handled all at once. Only a curved block costs more.
    """

    names: tuple[str, ...]
    circular: tuple[str, ...] = ()
    limits: tuple[tuple[str, tuple[float, float]], ...] = ()
    projects: bool = False
    blocks: tuple[Block, ...] = attrs.field(init=False)

    @blocks.default
    def _blocks(self) -> tuple[Block, ...]:
        return blocks_of(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @functools.cached_property
    def curved(self) -> tuple[Block, ...]:
        """The blocks that are not flat."""
        return tuple(block for block in self.blocks if not block.flat)

    @functools.cached_property
    def periodic(self) -> Array:
        """Marks the components of a step that are angles, those of rotations included."""
        return np.isin(self.names, [*self.circular, *(name for block in self.blocks for name in block.periodic)])

    @functools.cached_property
    def angles(self) -> Array | None:
        """Marks the angles of the flat blocks, or is None if there are none."""
        marks = self.periodic & self.flat
        return marks if marks.any() else None

    @functools.cached_property
    def flat(self) -> Array:
        """Marks the components of the flat blocks."""
        return np.repeat([block.flat for block in self.blocks], [block.size for block in self.blocks])

    def plus(self, x: Array, e: Array) -> Array:
        """Return the point that lies a step e from x."""
        return wrap(self._moved(x, e), self.angles)

    def minus(self, y: Array, x: Array) -> Array:
        """Return the step from x to y, taking angles the short way round."""
        curved = lambda block: block.minus(y[..., block.span], x[..., block.span])
        return wrap(self._with_curved(y - x, curved), self.angles)

    def nearest(self, difference: Array, *factors: Array) -> Array:
        """Give a difference's angles the whole turns that are likeliest, given factors of its covariance."""
        return difference if self.angles is None else likeliest(difference, factors, self.angles)

    def present(self, reading: Array) -> Array:
        """Mark the components that are not missing. A curved block is present whole, or not at all."""
        whole = lambda block: reading[block.span].sum() + np.zeros(block.size)
        return np.logical_not(np.isnan(self._with_curved(reading, whole)))

    def confine(self, x: Array, factor: Array | None = None) -> Array:
        """Wrap the angles and keep to the limits. Given the covariance's factor, a model may project onto them."""
        if not self.limits:
            return wrap(x, self.angles)
        lower, upper = np.transpose([dict(self.limits).get(name, (-np.inf, np.inf)) for name in self.names])
        bounded = np.isfinite(lower) | np.isfinite(upper)
        # A bounded angle lives on an arc. Seen from the arc's middle, an angle outside it lies past the nearer end.
        half_turn = np.where(self.periodic, np.pi, np.inf)
        lower, upper = np.maximum(lower, -half_turn), np.minimum(upper, half_turn)
        middle = np.where(self.periodic, [lower, upper], 0.0).mean(axis=0)
        unwrapped = lambda x: x if self.angles is None else x - whole_turns(x - middle, self.angles)
        x = unwrapped(x)
        if self.projects and factor is not None and bounded.any():
            step = factor @ projection(x[bounded], factor[bounded], lower[bounded], upper[bounded])
            x = unwrapped(self._moved(x, step))
        return np.where(bounded, np.clip(x, lower, upper), x)

    def to_tangent(self, x: Array, belief: Belief) -> Belief:
        """Express a belief in the tangent space at x: its mean as a step from there, and its factor moved along."""
        e = self.minus(belief.mean, x)
        if not self.curved:
            return Belief(e, belief.factor)
        return Belief(e, triangularize(self.transported(x, e, belief.factor, np.linalg.solve)))

    def from_tangent(self, x: Array, e: Array, *factors: Array) -> Belief:
        """Undo `to_tangent`: return the belief about plus(x, e), with its factor moved there and its mean confined.

        Give one lower-triangular factor, or several of any width whose covariances add.
        """
        if self.curved:
            factor = self.transported(x, e, np.concatenate(factors, axis=1), np.matmul)
            factor = self._straightened(factor) if len(factors) == 1 and keeps_whole(e) else triangularize(factor)
        else:
            factor = factors[0] if len(factors) == 1 else triangularize(*factors)
        return Belief(self.confine(self._moved(x, e), factor), factor)

    def _straightened(self, factor: Array) -> Array:
        """Make a transported triangle triangular again. Its columns past the last curved block still are."""
        stop = self.curved[-1].span.stop
        head = leading_columns([factor[:, :stop]], stop)
        # A column that finds no pivot among the first rows has to be shared out among the later ones.
        mended = (lower(np.concatenate([head, factor[:, stop:]], axis=1)),)
        return when(np.any(head.diagonal() == 0), lambda _: (triangularize(factor),), mended)[0]

    def split(self, x: Array) -> tuple[Array, Array]:
        """Return an anchor and a step whose plus is x. The anchor holds the curved blocks, and the step the rest."""
        if not self.curved:
            return np.zeros(len(self)), x
        return np.where(self.flat, 0.0, x), np.where(self.flat, x, 0.0)

    def _moved(self, x: Array, e: Array) -> Array:
        return self._with_curved(x + e, lambda block: block.plus(x[..., block.span], e[..., block.span]))

    def transported(self, x: Array, e: Array, factor: Array, apply: Callable[[Array, Array], Any]) -> Array:
        """Apply each curved block's transport from x to plus(x, e) to its rows of a factor, or solve with it."""

        def rows(block: Block) -> Array:
            return apply(block.transport(block.element(x[block.span]), e[block.span]), factor[block.span]).T

        return self._with_curved(factor.T, rows).T

    def _with_curved(self, values: Array, part: Callable[[Block], Array]) -> Array:
        """Replace the entries of each curved block along the last axis."""
        if not self.curved:
            return values
        parts, done = [], 0
        for block in self.curved:
            parts += [values[..., done : block.start], part(block)]
            done = block.span.stop
        return as_array(np.concatenate([*parts, values[..., done:]], axis=-1))
