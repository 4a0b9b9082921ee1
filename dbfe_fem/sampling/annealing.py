"""The evidence of a density that Hamiltonian chains have sampled, where no simple proposal overlaps it.

Annealed importance sampling (Neal 2001) runs from a proposal to the density, and backward from the
density's draws. Bennett's acceptance ratio joins the two (Crooks 2000). With no temperatures between, this
is Meng and Wong's bridge.
"""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.evidence import Evidence, bridge_between, log_mean_exp
from dbfe_fem.sampling.gibbs import GibbsSampler
from dbfe_fem.sampling.hamiltonian import Target, hamiltonian_move

_SCHEDULE_POWER = 3
"""Inverse temperatures rise as this power of the step, since the density changes most near zero."""
_LARGEST_TRUSTED_ERROR = 0.5
"""A larger standard error rests on a draw or two, and may be far too small."""


def annealed_evidence(
    sampler: GibbsSampler, target: Target, draws: Array, ess: float, temperatures: int
) -> Evidence:
    """Estimate the logarithm of the target's integral.

    Args:
        sampler: Tuned chains. Their mixture and their metric make the proposal.
        target: The density.
        draws: Draws of it, (count, d). As many are made of the proposal.
        ess: The effective size of the chains that the draws come from.
        temperatures: The number of moves between the proposal and the density.
    """
    rng, metric = sampler.rng, sampler.metric
    count = len(draws)
    axes = sampler.states.conditionals.axes
    points = np.tile(draws @ axes.T, (2, 1))
    log_mixture = np.zeros(2 * count)
    if len(axes) and sampler.proposal:
        points[count:] = sampler.proposal.draw(count, rng)
        log_mixture = sampler.proposal.log_density(points)
    conditionals = sampler.conditional(points)
    positions = conditionals[np.arange(count)].positions(draws, rng)
    states = target.at(conditionals, np.vstack([positions, metric.draw(count, rng)]))
    schedule = np.linspace(0, 1, temperatures + 2) ** _SCHEDULE_POWER
    powers = np.repeat(np.column_stack([schedule[::-1], schedule]), count, axis=1)
    log_weights = np.zeros(2 * count)
    for level in range(temperatures + 1):
        if level:
            steps = sampler.leapfrog_steps(2 * count)
            states = hamiltonian_move(target, states, metric, steps, rng, powers[level])[0]
        log_ratios = states.log_densities - metric.log_density(states.positions) - log_mixture
        log_weights += np.abs(powers[level + 1] - powers[level]) * log_ratios
    backward, forward = np.split(log_weights, 2)
    evidence = bridge_between(backward, forward, ess=ess)
    if evidence.error < _LARGEST_TRUSTED_ERROR or not np.isfinite(forward).any():
        return evidence
    # Forward paths alone underrate the evidence, and backward ones overrate it.
    gap = -log_mean_exp(-backward[np.isfinite(backward)]).value - log_mean_exp(forward).value
    return Evidence(evidence.value, max(evidence.error, gap / 2))
