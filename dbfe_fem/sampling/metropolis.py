"""Adaptive Metropolis-Hastings. Proposals are tuned during burn-in, and fixed while draws are kept."""

from dataclasses import dataclass, field
from math import ceil

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.sampling.convergence import WANTED_ESS, Chains, diagnose, is_usable, shortfall
from dbfe_fem.sampling.density import Counted, LogDensity
from dbfe_fem.sampling.mixture import Mixture, blend, fit_mixture
from dbfe_fem.sampling.moves import Ladder, Proposal, Walkers, jump, step

FEWEST_CHAINS = 4
CYCLE = 16
"""Moves in one round of independent draws and local steps."""
MOST_EVALUATIONS = 1_500_000
LONGEST_STORED = 1200
"""Draws kept of one chain when the length is not prescribed; longer chains are thinned."""
MOST_STORED_NUMBERS = 20_000_000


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
    """Draw from a density, given approximate draws `start` (n, d) that cover all its peaks.

    The first proposals follow `mixture`, or one fitted to those draws. By default the chains run until they
    have that `ess` and R-hat <= 1.01, or `budget` evaluations are spent. Each chain must be long for that,
    so few chains need fewer evaluations, and many chains fewer calls.
    `samples` and `burn_in` are totals over all chains; with `samples`, `is_usable` judges convergence.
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
    sizes, rhat = diagnose(draws)
    return Chains(draws, sizes, rhat, is_usable(sizes, rhat), acceptance, target.evaluations, target.failures)


def place_walkers(target: LogDensity, start: Array, chains: int, rng: np.random.Generator) -> Walkers:
    """Chains that begin at random rows of `start` where the target is positive."""
    points, values = np.empty((0, start.shape[1])), np.empty(0)
    waiting = start[rng.permutation(len(start))]
    while len(waiting) and (missing := chains - len(points)):
        tried, waiting = waiting[:missing], waiting[missing:]
        found = target(tried)
        points, values = (
            np.vstack([points, tried[found > -np.inf]]),
            np.append(values, found[found > -np.inf]),
        )
    if not len(points):
        raise ConvergenceError("The posterior density is zero or undefined at every starting point.")
    chosen = np.arange(chains) % len(points)
    return Walkers(points[chosen], values[chosen])


@dataclass
class Sampler:
    """Chains on their way, with the mixture and the step sizes that move them."""

    target: Counted
    walkers: Walkers
    first_mixture: Mixture
    rng: np.random.Generator
    ladder: Ladder = field(default_factory=Ladder)
    budget: float = np.inf

    def __post_init__(self) -> None:
        self.proposal = Proposal(self.first_mixture)

    def run(self, moves: int, *, thin: int = 1, adapt: bool = False) -> tuple[Array, float]:
        """Move every chain. Returns each `thin`-th state (chains, length, d), and the share accepted."""
        chains = len(self.walkers.points)
        kept, accepted_in_all, done = [], 0, 0
        while done < moves:
            # Once the moves are tuned, longer cycles need fewer calls of the target.
            length = min(CYCLE if adapt else 8 * CYCLE, moves - done)
            jumps = ceil(length * self.ladder.jump_share - 0.5)
            rungs = self.ladder.choose(length * chains, self.rng, jumps=0).reshape(length, chains)
            rungs[:jumps] = 0
            states, accepted = np.empty((length, *self.walkers.points.shape)), np.empty(rungs.shape, bool)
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
        """A hopeful guess at the moves between independent states, from the acceptance rates."""
        share, gains = self.ladder.jump_share, self.ladder.gains
        return float(2 / (share * gains[0] + (1 - share) * gains[1:].max()) - 1)

    def burn_in(self, moves: int, *, extend: bool) -> None:
        """Tune the moves. With `extend`, go on in ever longer windows while a refit still helps."""
        window = moves if extend else ceil(moves * 2 / 3)
        for _ in range(6 if extend else 1):
            draws, _ = self.run(window, thin=ceil(window / LONGEST_STORED), adapt=True)
            if self.ladder.rates[0] > 0.5 or self.target.evaluations > self.budget / 5:
                break
            if not self.refit(draws) and window > 15 * self.correlation_length:
                break
            window *= 2
        if rest := CYCLE if extend else moves - ceil(moves * 2 / 3):
            self.run(rest, thin=rest, adapt=True)

    def refit(self, draws: Array) -> bool:
        """Fit the proposal to draws (chains, length, d), if that describes held-out chains better."""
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


def _run_until_converged(sampler: Sampler, wanted: int) -> Chains:
    """Lengthen the chains as their diagnostics ask. Chains that mix poorly become burn-in for a new fit."""
    chains, dimension = sampler.walkers.points.shape
    empty = np.empty((chains, 0, dimension))
    draws, thin, done, accepted, refits = empty, 1, 0, 0.0, 0
    while True:
        if not done:
            # R-hat reaches 1.01 at about 150 independent draws in each chain.
            moves = ceil(min(sampler.correlation_length, 20) * max(170, 1.2 * wanted / chains))
        moves = max(1, min(moves, int(sampler.budget - sampler.target.evaluations) // chains))
        while (done + moves) / thin > LONGEST_STORED:
            draws, thin = draws[:, ::-2][:, ::-1], 2 * thin
        moves = thin * ceil(moves / thin)
        more, acceptance = sampler.run(moves, thin=thin)
        draws, done, accepted = np.hstack([draws, more]), done + moves, accepted + acceptance * moves
        ess, rhat = diagnose(draws)
        lacking, spent = shortfall(ess, rhat, wanted), sampler.target.evaluations / sampler.budget
        if lacking <= 1 or spent >= 0.999:
            counts = sampler.target.evaluations, sampler.target.failures
            return Chains(draws, ess, rhat, shortfall(ess, rhat) <= 1, accepted / done, *counts)
        moves = ceil(done * np.clip(1.2 * lacking - 1, 0.3, 2))
        if lacking > 2.5 and refits < 4 and spent < 0.4 and sampler.refit(draws):
            sampler.run(4 * CYCLE, adapt=True)
            draws, thin, done, accepted, refits = empty, 1, 0, 0.0, refits + 1
