"""The components of a mixture, and merging them in pairs.

Components lie in a fixed number of slots along every array's first axis. A slot without weight is free.
"""

from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, each, item_of, iterate, mapped, replaced, when
from probe_estimation.core.linalg import identity, lower, solve_lower
from probe_estimation.estimators.gaussian_sum import matched
from probe_estimation.spaces.product import ProductSpace

LIGHT = 0.25  # The most that a b / (a + b) can be, for two weights. See `_losses`.
LARGEST_LOSS = 1e300  # The loss of merging a pair is capped at this, because infinity marks a pair that does not exist.


class Component(NamedTuple):
    """One weighted Gaussian, or a stack of them.

    `absorbed` is the linearisation error that its recent updates took for noise, as a multiple of the sensor's
    variance. See `attempts.Conditioning`.
    """

    weight: Any
    mean: Array
    factor: Array
    absorbed: Any

    @classmethod
    def blank(cls, n: int) -> "Component":
        """Return what a free slot holds."""
        return cls(0.0, np.zeros(n), np.zeros((n, n)), 0.0)

    @property
    def belief(self) -> Belief:
        """The Gaussian, without its weight."""
        return Belief(self.mean, lower(self.factor))


def count_of(weights: Array) -> Any:
    """Count the slots that are in use."""
    return np.where(weights > 0, 1.0, 0.0).sum()


def packed(components: Component) -> Component:
    """Move the last components into the gaps between the others. The runs of a batch then work on the same slots."""
    slots, count = np.arange(len(components.weight)), count_of(components.weight)
    strays = lambda weights: np.where(slots >= count, weights, 0.0)

    def move_one(components: Component) -> tuple[Component, Any]:
        stray, gap = np.argmax(strays(components.weight)), np.argmin(components.weight)
        moved = _without(replaced(components, gap, item_of(components, stray)), stray)
        return moved, strays(moved.weight).max() == 0

    return iterate(move_one, components, limit=len(slots), start=strays(components.weight).max() > 0)


def reduced(space: ProductSpace, components: Component, most: int, negligible: float) -> Component:
    """Merge the pair that loses least, until there are at most so many components and no loss is negligible.

    Each component remembers the loss of its best merger, as last computed. Merging others seldom lowers that, so
    only the most promising one is computed afresh in each pass, and it is carried out if it still leads.
    """
    slots = np.arange(len(components.weight))
    tolerated = lambda weights: np.where(count_of(weights) > most, LARGEST_LOSS, negligible)

    def try_best(state: tuple[Component, Array]) -> tuple[tuple[Component, Array], Any]:
        components, remembered = state
        host = np.argmin(remembered)
        losses = _losses(space, components, item_of(components, host), host)
        guest, loss = np.argmin(losses), losses.min()
        remembered = np.where(slots == host, loss, remembered)

        def merge(state: tuple[Component, Array]) -> tuple[Component, Array]:
            union = _union(space, item_of(state[0], host), item_of(state[0], guest))
            return _without(replaced(state[0], host, union), guest), np.where(slots == guest, np.inf, remembered)

        leads = np.logical_and(loss <= remembered.min(), loss <= tolerated(components.weight))
        components, remembered = when(leads, merge, (components, remembered))
        return (components, remembered), remembered.min() > tolerated(components.weight)

    least_loss = lambda slot: (*slot[:2], _losses(space, components, *slot[:2]).min())
    remembered = each(least_loss, (components, 1.0 * slots, np.full(len(slots), np.inf)), components.weight > 0)[2]
    due = remembered.min() <= tolerated(components.weight)
    return iterate(try_best, (components, remembered), limit=len(slots) ** 2, start=due)[0]


def _losses(space: ProductSpace, components: Component, host: Component, slot: Any) -> Array:
    """Return what is lost, in nats, if the host in some slot takes in each of the components that are no heavier.

    With weights a and b, and means that lie d standard deviations of the host apart, that is a b d^2 / (2 (a + b)).
    It is the leading term of Runnalls' bound on the Kullback-Leibler divergence, for equal covariances. The bound
    is far too high for a pair with d < 2, whose sum has a single hump. There the loss falls as d^6, like the
    square of that hump's skewness. And it is too low for a light component, which later readings may yet prove
    right. So the factor a b / (a + b), which is at most `LIGHT`, is replaced by its geometric mean with that.
    """
    weights, whitening = components.weight, solve_lower(host.belief.factor, identity(len(space)))

    def loss(guest: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
        weight, mean, _ = guest
        squared = np.square(whitening @ space.minus(mean, host.mean)).sum()
        shared = host.weight * weight / (host.weight + weight)
        bound = np.sqrt(LIGHT * shared) * squared / 2
        return weight, mean, np.fmin(bound * np.square(np.minimum(squared / 4, 1.0)), LARGEST_LOSS)

    possible = (weights > 0) & (weights <= host.weight) & (np.arange(len(weights)) != slot)
    return each(loss, (weights, components.mean, np.full(len(weights), np.inf)), possible)[2]


def _without(components: Component, slot: Any) -> Component:
    return components._replace(weight=replaced(components.weight, slot, 0.0))


def _union(space: ProductSpace, first: Component, second: Component) -> Component:
    pair, weight = mapped(lambda *both: np.stack(both), first, second), first.weight + second.weight
    shares = pair.weight / weight
    return Component(weight, *matched(space, shares, pair.mean, pair.factor), shares @ pair.absorbed)
