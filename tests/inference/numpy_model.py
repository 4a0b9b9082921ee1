"""A forward model in NumPy, whose stand-in and expansions are as poor as a test wants them."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from dbfe_fem.inference.context import Context
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.problem import Readings
from dbfe_fem.stochastic import priors
from dbfe_fem.stochastic.unknowns import Unknowns
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses
from dbfe_fem.surrogate.forward import Costs, Solved


def jacobians(respond, scores):
    """Central differences, (count, d, readings)."""
    count, size = scores.shape
    above, below = (
        respond((scores[:, None] + step * np.eye(size)).reshape(-1, size)) for step in (1e-6, -1e-6)
    )
    return (above - below).reshape(count, size, -1) / 2e-6


class NumpyStandIn:
    def __init__(self, model, level):
        self.model, self.level = model, level

    def __call__(self, scores, halved=False):
        u = self.model.respond(scores) + self.model.flaw(scores, self.level)
        return Responses(u, np.empty((len(scores), 0)))

    def readout(self):
        return None

    def cost(self):
        return 2e-4

    def kind(self):
        return "ensemble"

    def gradient_costs(self, count):
        return 1e-3, 2e-5

    def trace(self, scores):
        slopes = jacobians(lambda moved: self(moved).readings, scores)
        return SimpleNamespace(readings=self(scores).readings, vjp=lambda weights: np.matvec(slopes, weights))


class NumpyModel:
    """`flaw(scores, level)` is added to the stand-in, and `bias(scores)` to what expansions are fitted to."""

    def __init__(self, respond, flaw=lambda scores, level: 0, bias=lambda scores: 0, price=0.01):
        self.respond, self.flaw, self.bias, self.price = respond, flaw, bias, price
        self.runs, self.budgets = 0, []

    def fit_steps(self, laws, tolerance, guide=None):
        """It has none."""

    def unreduced(self):
        return NumpyStandIn(self, 0)

    def fit_stand_in(self, scores, runs, level, evaluations, is_near, former):
        return NumpyStandIn(self, level)

    def simulate(self, scores, guide=None):
        self.runs += len(scores)
        return Responses(self.respond(scores), np.empty((len(scores), 0)))

    def expand(self, slot, plan, budget, stand_in):
        self.budgets.append(budget)
        if (cost := self.price * len(plan.basis)) > budget:
            return Solved(budget, failure="it overran its budget")
        xi = 1.3 * np.random.default_rng(0).standard_normal((20 * len(plan.basis), len(plan.law.germs)))
        centre, factor = plan.law.gaussian
        scores = centre + xi @ factor.T
        u = self.respond(scores) + self.bias(scores)
        if not np.isfinite(u).all():
            return Solved(cost, failure="it stopped being finite")
        record = np.linalg.lstsq(plan.basis(xi), u)[0].T
        parts = np.empty((0, len(plan.basis))), sparse.eye_array(len(record), format="csr"), record
        return Solved(cost, LocalExpansion(plan.law, plan.basis, *parts), rank=1)

    def jumping(self):
        return frozenset()

    def linearise(self, point):
        self.slopes = jacobians(self.respond, point[None])[0]
        return self.simulate(point[None]).readings[0]

    def jvp(self, directions):
        return directions @ self.slopes

    def vjp(self, weights):
        return weights @ self.slopes.T

    def costs(self):
        return Costs(0.05, 0.05)


def context(model, dimension, observed, noise, seed=0, modes=0, **policy):
    """Standard normal priors, and so many `modes` of a field after them.

    Without a `noise`, it is loguniform from 1e-4 to 10.
    """
    inner = {f"a{i}": priors.normal(0, 1) for i in range(dimension)}
    count = len(observed)
    readings = Readings(
        np.zeros((count, 1)), np.arange(count), observed, np.full(count, noise) if noise else "noise"
    )
    outer = {} if noise else {"noise": priors.loguniform(1e-4, 10)}
    problem = SimpleNamespace(readings=(readings,), discrepancy=None, parameters=inner | outer)
    posterior = Posterior(problem, Unknowns(inner, {"g": modes} if modes else {}), {})
    return Context(model, posterior, Policy(**policy), np.random.default_rng(seed))
