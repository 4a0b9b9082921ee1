"""Adaptive Metropolis-Hastings. Proposals are tuned during burn-in, and fixed while draws are kept."""

from dataclasses import dataclass, field
from math import ceil

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.sampling.convergence import WANTED_ESS, Chains, Watch, diagnose
from dbfe_fem.sampling.density import Counted, LogDensity
from dbfe_fem.sampling.mixture import Mixture, blend, fit_mixture
from dbfe_fem.sampling.moves import Proposal, StepSizeLadder, Walkers, jump, step

FEWEST_CHAINS = 4
"""The smallest number of chains that are run."""
CYCLE = 16
"""The number of moves, independent ones and then pCN steps, between two adaptations of the step sizes."""
MOST_EVALUATIONS = 1_500_000
"""The cap on the `budget` of `sample`, in evaluations of the target."""
LONGEST_STORED = 1200
"""The most draws kept of one chain when the length is not prescribed. Longer chains are thinned."""
MOST_STORED_NUMBERS = 20_000_000
"""The most numbers kept of all chains when the length is prescribed. Beyond it, they are thinned."""


def sample(
    log_density: LogDensity,
    start: Array,
    rng: np.random.Generator,
    *,
    mixture: Mixture | None = None,
    ess: int = WANTED_ESS,
    samples: int | None = None,
    burn_in: int | None = None,
    chains: int = 32,
    budget: float = np.inf,
) -> Chains:
    """Sample a density by Metropolis-Hastings, with independent and pCN proposals from a fitted mixture.

    Args:
        log_density: The target.
        start: Approximate draws (n, d) that cover all its peaks.
        rng: The source of all random numbers.
        mixture: The first proposal. By default it is fitted to `start`.
        ess: The effective sample size to reach, with R-hat <= 1.01, unless `samples` is given.
        samples: A fixed number of draws, in total over the chains.
        burn_in: A fixed number of burn-in moves, in total over the chains. By default it adapts.
        chains: The number of chains. Each must be long for R-hat, so few chains need fewer evaluations, and
            many need fewer calls.
        budget: The number of evaluations after which chains of no fixed length stop.

    Returns:
        The draws (chains, length, d), with their diagnostics.
    """
    if samples is not None:
        chains = min(chains, samples // 1250)
    chains = max(FEWEST_CHAINS, chains)
    target = Counted(log_density)
    sampler = Sampler(
        target,
        place_walkers(target, start, chains, rng),
        mixture or fit_mixture(start, rng),
        rng,
        budget=min(budget, MOST_EVALUATIONS),
    )
    if burn_in is None:
        sampler.burn_in(max(3 * CYCLE, 400 // chains), extend=True)
    elif burn_in > 0:
        sampler.burn_in(ceil(burn_in / chains), extend=False)
    if samples is None:
        return _run_until_converged(sampler, ess)
    length = ceil(samples / chains)
    draws, acceptance = sampler.run(length, thin=ceil(length * chains * start.shape[1] / MOST_STORED_NUMBERS))
    return Chains(draws, *diagnose(draws), acceptance, target.evaluations)


def place_walkers(target: LogDensity, start: Array, chains: int, rng: np.random.Generator) -> Walkers:
    """Return `chains` initial states, at random rows of `start` (n, d) where the `target` is positive.

    Rows are repeated if there are too few. If there is none, a `ConvergenceError` is raised.
    """
    points = np.empty((0, start.shape[1]))
    log_densities = np.empty(0)
    waiting = start[rng.permutation(len(start))]
    while len(waiting) and len(points) < chains:
        missing = chains - len(points)
        tried = waiting[:missing]
        waiting = waiting[missing:]
        tried_log_densities = target(tried)
        points = np.vstack([points, tried[tried_log_densities > -np.inf]])
        log_densities = np.append(log_densities, tried_log_densities[tried_log_densities > -np.inf])
    if not len(points):
        raise ConvergenceError("The posterior density is zero or undefined at every starting point.")
    chosen = np.arange(chains) % len(points)
    return Walkers(points[chosen], log_densities[chosen])


@dataclass
class Sampler:
    """A set of running Metropolis-Hastings chains, with their adaptive proposal.

    Attributes:
        target: The log density, which counts its evaluations.
        walkers: The current states.
        first_mixture: The initial proposal, of which every refit keeps a defensive share.
        rng: The source of all random numbers.
        ladder: The adaptive choice of step sizes.
        budget: The number of evaluations allowed.
    """

    target: Counted
    walkers: Walkers
    first_mixture: Mixture
    rng: np.random.Generator
    ladder: StepSizeLadder = field(default_factory=StepSizeLadder)
    budget: float = np.inf

    def __post_init__(self) -> None:
        self.proposal = Proposal(self.first_mixture)

    def run(self, moves: int, *, thin: int = 1, adapt: bool = False) -> tuple[Array, float]:
        """Advance every chain.

        Args:
            moves: The number of moves of each chain.
            thin: The interval between the states that are kept.
            adapt: Whether the acceptances tune the step sizes.

        Returns:
            The kept states (chains, length, d), and the acceptance rate.
        """
        chains = len(self.walkers.points)
        kept = []
        accepted_in_all = 0
        done = 0
        while done < moves:
            # Once the moves are tuned, longer cycles need fewer calls of the target.
            length = min(CYCLE if adapt else 8 * CYCLE, moves - done)
            jumps = ceil(length * self.ladder.jump_share - 0.5)
            rungs = self.ladder.choose(length * chains, self.rng, jumps=0).reshape(length, chains)
            rungs[:jumps] = 0
            states = np.empty((length, *self.walkers.points.shape))
            accepted = np.empty(rungs.shape, bool)
            if jumps:
                states[:jumps], accepted[:jumps] = jump(
                    self.target, self.walkers, self.proposal, jumps, self.rng
                )
            for move in range(jumps, length):
                accepted[move] = step(self.target, self.walkers, self.proposal, rungs[move], self.rng)
                states[move] = self.walkers.points
            if adapt:
                self.ladder.record(rungs.ravel(), accepted.ravel())
            kept.append(states[(thin - 1 - done) % thin :: thin].copy())
            accepted_in_all += int(accepted.sum())
            done += length
        return np.concatenate(kept).transpose(1, 0, 2), accepted_in_all / (moves * chains)

    @property
    def correlation_length(self) -> float:
        """An optimistic estimate of the integrated autocorrelation time, in moves.

        It is (1 + rho) / (1 - rho), as for an AR(1) process, with rho estimated from the acceptance rates.
        """
        share = self.ladder.jump_share
        gains = self.ladder.gains
        return float(2 / (share * gains[0] + (1 - share) * gains[1:].max()) - 1)

    def burn_in(self, moves: int, *, extend: bool) -> None:
        """Tune the proposal for `moves` moves. With `extend`, go on in doubling windows while that helps."""
        window = moves if extend else ceil(moves * 2 / 3)
        for _ in range(6 if extend else 1):
            draws, _ = self.run(window, thin=ceil(window / LONGEST_STORED), adapt=True)
            if self.ladder.rates[0] > 0.5 or self.target.evaluations > self.budget / 5:
                break
            if not self.refit(draws) and window > 15 * self.correlation_length:
                break
            window *= 2
        rest = CYCLE if extend else moves - ceil(moves * 2 / 3)
        if rest:
            self.run(rest, thin=rest, adapt=True)

    def refit(self, draws: Array) -> bool:
        """Refit the proposal to `draws` (chains, length, d), and return whether the new one was adopted.

        It is adopted if it gives held-out chains a higher mean log density.
        """
        chains, length, dimension = draws.shape
        draws = draws[:, length // 4 :: max(1, chains * length // max(4000, 100 * dimension))]
        held_out = np.arange(chains) % 4 == 0
        fitted = fit_mixture(draws[~held_out].reshape(-1, dimension), self.rng, most=12)
        # The first mixture stays, lest a peak be lost that no chain happened to visit.
        proposal = Proposal(blend([0.92, 0.08], [fitted, self.first_mixture]))
        points = draws[held_out].reshape(-1, dimension)
        if np.mean(proposal.log_density(points) - self.proposal.log_density(points)) < 0.03:
            return False
        self.proposal = proposal
        self.ladder.forget()
        return True


def _run_until_converged(sampler: Sampler, wanted_ess: int) -> Chains:
    """Lengthen the chains as their diagnostics ask. Chains that mix poorly become burn-in for a new fit."""
    chains, dimension = sampler.walkers.points.shape
    empty = np.empty((chains, 0, dimension))
    draws = empty
    thin = 1
    done = 0
    accepted = 0.0
    refits = 0
    while True:
        if not done:
            # R-hat reaches 1.01 at about 150 independent draws in each chain.
            moves = ceil(min(sampler.correlation_length, 20) * max(170, 1.2 * wanted_ess / chains))
        moves = max(1, min(moves, int(sampler.budget - sampler.target.evaluations) // chains))
        while (done + moves) / thin > LONGEST_STORED:
            draws = draws[:, ::-2][:, ::-1]
            thin = 2 * thin
        moves = thin * ceil(moves / thin)
        more, acceptance = sampler.run(moves, thin=thin)
        draws = np.hstack([draws, more])
        done = done + moves
        accepted = accepted + acceptance * moves
        shortfall = Watch().mixing(draws).shortfall(wanted_ess)
        budget_share = sampler.target.evaluations / sampler.budget
        if shortfall <= 1 or budget_share >= 0.999:
            return Chains(draws, *diagnose(draws), accepted / done, sampler.target.evaluations)
        moves = ceil(done * np.clip(1.2 * shortfall - 1, 0.3, 2))
        if shortfall > 2.5 and refits < 4 and budget_share < 0.4 and sampler.refit(draws):
            sampler.run(4 * CYCLE, adapt=True)
            draws = empty
            thin = 1
            done = 0
            accepted = 0.0
            refits = refits + 1
