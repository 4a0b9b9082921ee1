"""A surrogate's posterior with its derivatives, which counts what they cost."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.marginal import Marginal
from dbfe_fem.sampling.conditionals import Conditionals
from dbfe_fem.surrogate.expansions import Surrogate

_USUAL_CHAINS = 8
"""The way to gradients is chosen for a batch of so many."""
_DIFFERENCE = 1e-6
_SECONDS_A_TERM = 5e-9
"""The nominal cost of one chaos term at one point."""
_SECONDS_A_CALL = 3e-4
"""The nominal cost of Python's part of one batch of densities."""


class MeteredPosterior:
    """The posterior by a surrogate. Gradients only steer, so the stand-in's serve for an expansion too.

    Attributes:
        surrogate: What gives u.
        point_cost: The nominal seconds of the density at one point.
        gradient_costs: Those of a usual batch of gradients: Python's part, and each draw's.
        spent: The nominal seconds of all calls so far.
        gradient_count: The number of gradients so far.
    """

    def __init__(self, context: Context, surrogate: Surrogate) -> None:
        self._context = context
        self._density = context.density(surrogate)
        self.surrogate = surrogate
        self.spent = 0.0
        self.gradient_count = 0
        terms = max((len(expansion.basis) for expansion in surrogate.expansions), default=0)
        self.point_cost = _SECONDS_A_TERM * terms if terms else context.stand_in.cost()
        by_differences = _SECONDS_A_CALL, (1 + context.posterior.dimension) * self.point_cost
        by_stand_in = context.stand_in.gradient_costs(_USUAL_CHAINS)
        saving = np.subtract(by_stand_in, by_differences) @ (1, _USUAL_CHAINS)
        # Differences need a density that is smooth to round-off, as an expansion's is.
        self._uses_differences = bool(terms and saving > 0)
        self.gradient_costs = by_differences if self._uses_differences else by_stand_in

    def price(self, count: int) -> float:
        """Return the nominal seconds of one batch of so many gradients."""
        of_a_batch, of_a_draw = self.gradient_costs
        if not self._uses_differences:
            of_a_batch, of_a_draw = self._context.stand_in.gradient_costs(count)
        return of_a_batch + count * of_a_draw

    def log_density(self, scores: Array) -> Array:
        """Return the log density (count,) at scores (count, d)."""
        self.spent += _SECONDS_A_CALL + len(scores) * self.point_cost
        return self._density(scores)

    def gradient(self, scores: Array) -> Array:
        """Return its gradient (count, d)."""
        count, size = scores.shape
        self._charge(count)
        if not self._uses_differences:
            return self._context.posterior.gradient(self._context.stand_in.trace, scores)
        moved = scores[:, None] + _DIFFERENCE * np.eye(size + 1, size, -1)
        log_densities = self._density(moved.reshape(-1, size)).reshape(count, -1)
        return (log_densities[:, 1:] - log_densities[:, :1]) / _DIFFERENCE

    def residuals(self, scores: Array) -> tuple[Array, Array]:
        """Return the stand-in's whitened residuals (count, m), and their Jacobians (count, m, d)."""
        posterior = self._context.posterior
        self._charge(len(scores) * posterior.residual_count)
        return posterior.linearised_residuals(self._context.stand_in.trace, scores)

    def conditionals(self, points: Array) -> Conditionals:
        """Return the Laplace approximations of the latent unknowns at searched points (count, k)."""
        scope = self._context.scope
        assert isinstance(scope, Marginal)
        self.spent += len(points) * scope.cost(self.point_cost) if scope.dimension else 0.0
        return scope.conditionals(points, self.surrogate)

    def _charge(self, gradients: int) -> None:
        self.spent += self.price(gradients)
        self.gradient_count += gradients
