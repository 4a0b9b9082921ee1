"""Sets up Hamiltonian chains in moving coordinates for a posterior, and keeps them within their budget."""

from math import ceil

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import log
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.split import Split
from dbfe_fem.inference.metered import MeteredPosterior
from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.sampling.annealing import annealed_evidence
from dbfe_fem.sampling.conditionals import Conditionals
from dbfe_fem.sampling.convergence import Chains, Watch
from dbfe_fem.sampling.covariance import effective_sample_size
from dbfe_fem.sampling.density import Counted, LogDensity
from dbfe_fem.sampling.evidence import Evidence
from dbfe_fem.sampling.gibbs import (
    QUARTER_TURN,
    GibbsSampler,
    run_chains,
    starting_states,
)
from dbfe_fem.sampling.hamiltonian import Target
from dbfe_fem.sampling.importance import resample
from dbfe_fem.sampling.manifold import Manifold
from dbfe_fem.sampling.moves import Proposal
from dbfe_fem.surrogate.expansions import Surrogate

_CHAIN_COUNTS = (4, 8, 16, 32)
"""More chains share Python's part of a gradient, but each has to be long enough for R-hat."""
_SHORTEST_CHAIN = 500
"""A fixed number of draws is shared among so few chains that each has this many."""
_WARM_UP_DRAWS = 640
_WARM_UP_MOVES = (40, 80)
"""A warm-up makes about so many draws in all, with the fewest and the most moves of each chain."""
_MANIFOLD_WARM_UP = 24
_POOR_EFFICIENCY = 0.05
"""A mixture whose importance weights are less efficient than this leaves Metropolis-Hastings slow."""
_JACOBIANS_A_MOVE = 40
"""A move on the manifold takes about so many batches of Jacobians."""
_TRIAL_DRAWS = 8
_GAUSSIAN_SCATTER = 0.4
"""Where the log density departs from the conditional Gaussian's by less, gradients do not pay."""
_WATCHED = 8
"""So many of each field's first modes get all the diagnostics, and so many informed directions some."""
_WANTED_EVIDENCE_ERROR = 0.15
_ANNEALED_DRAWS = 32
_TEMPERATURES = (8, 24, 72, 216)
_EVIDENCE_SHARE = 0.4
"""Annealing may cost this share of what the chains did, or the cost of one part of the search."""


def needs_gradients(context: Context, survey: Survey) -> bool:
    """Return whether there are latent unknowns, or a ridge that the search's mixture does not describe."""
    if context.anchors:
        return True
    pool = survey.pool
    is_poor = not pool.is_whole or effective_sample_size(pool.weights) < _POOR_EFFICIENCY * len(pool.points)
    return is_poor and not context.forward.jumping()


def watch_of(context: Context) -> Watch:
    """Return what the diagnostics look at: all that is searched or is a parameter, and some of the rest."""
    if not (anchors := context.anchors):
        return Watch()
    spans = context.posterior.columns.values()
    columns = np.concatenate([np.arange(span.start, span.stop)[:_WATCHED] for span in spans])
    return Watch(columns, np.vstack([anchors.split.axes, anchors.subspace[:_WATCHED]]))


class GradientChains:
    """Chains that have been warmed up on a surrogate."""

    def __init__(self, context: Context, survey: Survey, surrogate: Surrogate) -> None:
        self._context = context
        self._metered = MeteredPosterior(context, surrogate)
        self._exact: LogDensity | None = None
        chains = self._chain_count()
        pool = survey.pool
        labels = survey.peaks.label(pool.points)
        # Light peaks get more than their share of the chains, so that R-hat tells whether those jump.
        shares = pool.weights / np.bincount(labels, pool.weights + 1e-300)[labels] ** 0.5
        points = pool.points[resample(shares, chains, context.rng)]
        start = self._with_latent if context.anchors else self._on_a_ridge
        self._sampler = start(survey, points)
        moves = int(np.clip(_WARM_UP_DRAWS // chains, *_WARM_UP_MOVES))
        burn_in = context.policy.burn_in
        self._sampler.warm_up(moves if burn_in is None else ceil(burn_in / chains))
        if self._is_thin():
            split = context.anchors.split if context.anchors else Split.of_noise(context.posterior)
            self._sampler.follow(Manifold(self._metered.residuals, split.axes), _MANIFOLD_WARM_UP)

    def run(self, exact: LogDensity | None = None, runs: float = np.inf) -> Chains:
        """Run the chains. With an `exact` density, that decides each move, in at most so many `runs`."""
        context, policy = self._context, self._context.policy
        metered, sampler = self._metered, self._sampler
        costs = context.forward.costs()
        patience = policy.persistence * context.search_budget()
        budget = metered.spent + policy.chain_seconds + policy.budget * costs.lone_run
        if exact:
            self._exact = exact
            sampler.decide_by(Counted(exact))

        def spent() -> tuple[float, float]:
            decisions = sampler.exact.evaluations if sampler.exact else 0
            seconds = metered.spent + decisions * costs.simulator
            return seconds / patience, max(metered.spent / budget, decisions / runs)

        chains = run_chains(sampler, watch_of(context), spent, policy.samples if runs == np.inf else None)
        message = "%d gradients, in steps of %.2g; %.2f accepted"
        log.info(message, metered.gradient_count, sampler.step, chains.acceptance)
        return chains

    def evidence(self, chains: Chains) -> Evidence:
        """Estimate the evidence by bridge sampling, and by annealing for as long as that pays."""
        context, policy = self._context, self._context.policy
        metered, sampler = self._metered, self._sampler
        target = Target(self._exact or metered.log_density, sampler.target.gradient)

        def annealed(count: int, temperatures: int) -> Evidence:
            draws = chains.flat[evenly(len(chains.flat), count)]
            return annealed_evidence(sampler, target, draws, chains.ess.min(), temperatures)

        cost = context.forward.costs().simulator if self._exact else context.scope.cost(metered.point_cost)
        allowed = metered.spent + max(_EVIDENCE_SHARE * metered.spent, context.search_budget())
        best = annealed(int(np.clip(policy.search_seconds / cost / 2, *policy.evidence_draws)), 0)
        steps = min(sampler.path / sampler.step, sampler.most_steps)
        price = steps * metered.price(2 * _ANNEALED_DRAWS) + 2 * _ANNEALED_DRAWS * cost
        for temperatures in _TEMPERATURES if target.gradient else ():
            if best.error <= _WANTED_EVIDENCE_ERROR or metered.spent + temperatures * price > allowed:
                break
            best = min(annealed(_ANNEALED_DRAWS, temperatures), best, key=lambda evidence: evidence.error)
        return best

    def _chain_count(self) -> int:
        of_a_batch, of_a_draw = self._metered.gradient_costs
        fewest = _CHAIN_COUNTS[0]
        count = max((count for count in _CHAIN_COUNTS if count * of_a_draw < 2 * of_a_batch), default=fewest)
        samples = self._context.policy.samples
        return int(np.clip(samples // _SHORTEST_CHAIN, fewest, count)) if samples else count

    def _on_a_ridge(self, survey: Survey, points: Array) -> GibbsSampler:
        """Return chains that move all the unknowns, in the coordinates of the heaviest peak's Gaussian."""
        rng = self._context.rng
        target = Target(self._metered.log_density, self._metered.gradient)
        mean, covariance = survey.peaks.gaussian(0, survey.pool)
        fixed = Conditionals.fixed(mean, np.linalg.cholesky(covariance), len(points))
        states = target.at(fixed, fixed.positions(points, rng))
        return GibbsSampler(target, states, lambda _: fixed, Proposal(survey.peaks.mixture), rng)

    def _with_latent(self, survey: Survey, points: Array) -> GibbsSampler:
        """Return chains in moving coordinates. They take gradients only if the conditionals are not exact."""
        context, rng, metered = self._context, self._context.rng, self._metered
        proposal = Proposal(survey.peaks.mixture) if context.searched.dimension else None
        plain = Target(metered.log_density)
        states = starting_states(plain, metered.conditionals(points), rng)
        normals = rng.standard_normal((_TRIAL_DRAWS, context.posterior.dimension))
        trials = plain.at(states.conditionals[np.zeros(_TRIAL_DRAWS, dtype=int)], normals)
        with np.errstate(invalid="ignore"):
            scatter = np.std(trials.log_densities + np.sum(normals**2, axis=1) / 2)
        if scatter < _GAUSSIAN_SCATTER:
            return GibbsSampler(plain, states, metered.conditionals, proposal, rng, step=QUARTER_TURN)
        steered = Target(metered.log_density, metered.gradient)
        return GibbsSampler(steered, states, metered.conditionals, proposal, rng)

    def _is_thin(self) -> bool:
        """Return whether moves along the lifted manifold would cost less than the leapfrog steps do."""
        context, metered, sampler = self._context, self._metered, self._sampler
        if context.forward.jumping() or not sampler.target.gradient:
            return False
        chains = len(sampler.states.positions)
        by_leapfrog = sampler.path / sampler.step * metered.price(chains)
        return _JACOBIANS_A_MOVE * metered.price(chains * context.posterior.residual_count) < by_leapfrog
