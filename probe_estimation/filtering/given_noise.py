"""A reading's own noise, in place of the model's."""

import attrs

from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context, Equation, Evaluator


@attrs.frozen(eq=False)
class GivenNoise:
    """The model's function, with another factor for its noise."""

    model: Evaluator
    factor: Array

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate the model's function."""
        return self.model.values(points, context, center)

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Differentiate the model's function."""
        return self.model.derivative(order, x, context)

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the given factor."""
        return self.factor


def with_noise(equation: Equation, factor: Array) -> Equation:
    """Return an equation whose noise has this lower-triangular factor."""
    evaluator = GivenNoise(equation.evaluator, factor)
    return attrs.evolve(equation, evaluator=evaluator, noise_varies=not equation.additive, noise_may_vanish=True)
