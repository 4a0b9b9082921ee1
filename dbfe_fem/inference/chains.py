"""Runs chains on a surrogate, or on the simulator, from what the search has found.

Where the search's mixture describes the whole posterior, Metropolis-Hastings about it needs no gradient.
Latent unknowns, and ridges that no mixture follows, get Hamiltonian moves as well.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.gradient_chains import GradientChains, needs_gradients
from dbfe_fem.inference.schedule import USUAL_DIRECT_RUNS, Stage, enter
from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.progress import counted
from dbfe_fem.sampling.convergence import WANTED_ESS, Chains
from dbfe_fem.sampling.delayed import delayed_acceptance
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.sampling.evidence import Evidence, bridge
from dbfe_fem.sampling.importance import normalised, resample
from dbfe_fem.sampling.metropolis import sample
from dbfe_fem.sampling.mixture import Mixture, blend
from dbfe_fem.sampling.tempering import temper
from dbfe_fem.surrogate.expansions import Responses, Surrogate

_STARTING_DRAWS = 1000
_FEWEST_CHAINS = 6
"""So many reach R-hat at about the same time as the wanted ESS."""
_MOST_CHAINS = 32
_MOVES_A_CHAIN = 250
"""About what R-hat needs, however many chains there are."""
_POOR_OVERLAP = 0.25
"""A density that shares less of its mass with the survey's draws is reached by tempering instead."""


@dataclass(frozen=True, eq=False)
class Sampled:
    """Chains, with what is needed to judge them.

    Attributes:
        chains: Their draws, which are normal scores.
        weights: Those of the survey's draws under the density that was sampled.
        density: That density.
        cost: The nominal seconds that it takes at one point.
        by_gradients: The Hamiltonian chains that made the draws, if any did.
    """

    chains: Chains
    weights: Array
    density: LogDensity
    cost: float
    by_gradients: GradientChains | None = None


def sample_surrogate(context: Context, survey: Survey, surrogate: Surrogate) -> Sampled:
    """Sample the posterior with u from the surrogate."""
    enter(context, Stage.SAMPLE if surrogate.expansions else Stage.SAMPLE_STAND_IN)
    pool = survey.pool
    heights, cost = _heights(context, survey, surrogate)
    is_possible = np.isfinite(heights).any()
    weights = normalised(heights - pool.log_proposal) if is_possible else pool.weights
    density = context.density(surrogate)
    sampler = None
    with context.stopwatch.phase("sampling"):
        if needs_gradients(context, survey):
            sampler = GradientChains(context, survey, surrogate)
            chains = sampler.run()
        else:
            is_near = is_possible and np.minimum(weights, pool.weights).sum() > _POOR_OVERLAP
            chains = _metropolis(context, survey, density, weights if is_near else None, cost)
    return Sampled(chains, weights, density, cost, sampler)


def sample_corrected(
    context: Context, survey: Survey, guide: LogDensity, first: Sampled, *, is_far: bool
) -> Sampled:
    """Sample the simulator's posterior by delayed acceptance, within `solver.budget`.

    Args:
        context: The calibration.
        survey: What the search found.
        guide: The cheap density that proposes. Hamiltonian chains go on with their own.
        first: Chains on a surrogate.
        is_far: Whether their draws may be far from the guide's.
    """
    enter(context, Stage.CORRECT)
    budget = context.policy.budget
    with context.stopwatch.phase("sampling"), _simulator_density(context, budget) as exact:
        if sampler := first.by_gradients:
            chains = sampler.run(exact, budget)
        else:
            start = _tempered(context, survey, guide) if is_far else first.chains.flat
            chains = delayed_acceptance(guide, exact, start, context.rng, budget=budget)
    return _by_simulator(context, survey, chains, sampler)


def sample_simulator(context: Context, survey: Survey) -> Sampled:
    """Sample the simulator's posterior, with no budget. The stand-in only steers."""
    enter(context, Stage.SAMPLE_SIMULATOR)
    expected = context.policy.samples or USUAL_DIRECT_RUNS
    sampler = None
    with context.stopwatch.phase("sampling"), _simulator_density(context, expected) as exact:
        if needs_gradients(context, survey):
            sampler = GradientChains(context, survey, Surrogate([], context.stand_in))
            chains = sampler.run(exact, np.inf)
        else:
            cost = context.forward.costs().simulator
            chains = _metropolis(context, survey, exact, survey.pool.weights, cost)
    return _by_simulator(context, survey, chains, sampler)


def evidence_of(context: Context, survey: Survey, sampled: Sampled) -> Evidence:
    """Estimate the logarithm of the sampled density's integral, by a bridge from the survey's mixture."""
    policy, chains = context.policy, sampled.chains
    with context.stopwatch.phase("sampling"):
        if context.anchors and sampled.by_gradients:
            return sampled.by_gradients.evidence(chains)
        count = int(np.clip(policy.cheap_seconds / (sampled.cost + 1e-12), *policy.evidence_draws))
        draws = chains.flat[evenly(len(chains.flat), count)]
        return bridge(sampled.density, draws, chains.ess.min(), survey.pool.mixture, context.rng)


def _by_simulator(
    context: Context, survey: Survey, chains: Chains, sampler: GradientChains | None
) -> Sampled:
    density = context.posterior.density(context.simulate)
    return Sampled(chains, survey.pool.weights, density, context.forward.costs().simulator, sampler)


@contextmanager
def _simulator_density(context: Context, expected: int) -> Iterator[LogDensity]:
    """Give the simulator's log density, whose runs count towards the `expected` number."""
    with counted("runs", expected) as advance:

        def simulate(scores: Array) -> Responses:
            advance(len(scores))
            return context.simulate(scores)

        yield context.posterior.density(simulate)


def _heights(context: Context, survey: Survey, surrogate: Surrogate) -> tuple[Array, float]:
    """Return the surrogate's log density at the survey's draws, and the mean cost of one of its points."""
    pool = survey.pool
    matters = pool.weights > 1e-9
    if context.anchors:
        is_served = np.full(len(pool.points), bool(surrogate.expansions))
        density: LogDensity = context.marginal_by(surrogate).density
    else:
        is_served = surrogate.locate(context.inner(pool.points))[0] >= 0
        density = context.density(surrogate)
    # Where the stand-in serves, the survey has its density already, to within the search's error.
    heights = np.where(~is_served & (surrogate.elsewhere is not None), pool.log_target, -np.inf)
    found = density(pool.points[is_served & matters])
    heights[is_served & matters] = np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)
    return heights, float(pool.weights @ ~is_served) * context.stand_in.cost()


def _metropolis(
    context: Context, survey: Survey, density: LogDensity, weights: Array | None, cost: float
) -> Chains:
    """Start from the survey's draws, if they have `weights` under this density. A point has that `cost`."""
    policy, rng = context.policy, context.rng
    affordable = policy.search_seconds / (cost + 1e-12)
    by_budget = policy.budget * context.forward.costs().lone_run / (cost + 1e-12)
    has_several = survey.peaks.count(policy.checked_weight) > 1
    if weights is None:
        start = _tempered(context, survey, density)
    else:
        start = survey.pool.points[resample(weights, _STARTING_DRAWS, rng)]
    return sample(
        density,
        start,
        rng,
        mixture=None if weights is None else survey.peaks.mixture,
        samples=policy.samples,
        burn_in=policy.burn_in,
        chains=int(np.clip(affordable / _MOVES_A_CHAIN, _FEWEST_CHAINS, _MOST_CHAINS)),
        budget=max(policy.persistence * affordable, 3 * policy.chain_evaluations, by_budget),
        ess=int(np.clip(affordable, WANTED_ESS, policy.several_peaks_ess if has_several else WANTED_ESS)),
    )


def _tempered(context: Context, survey: Survey, density: LogDensity) -> Array:
    """Return draws of a density that may lie far from the survey's."""
    dimension = context.posterior.dimension
    start = blend([0.5, 0.5], [survey.peaks.mixture.flattened().widened(2), Mixture.standard(dimension)])
    return temper(density, start, context.rng, max(_STARTING_DRAWS, 20 * dimension))
