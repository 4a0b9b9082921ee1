"""Chains that alternate Metropolis moves about a mixture with Hamiltonian moves (Metropolis within Gibbs).

The mixture moves the searched coordinates at fixed w, and so carries a chain between peaks. Hamiltonian
moves then serve all the other coordinates. Both are tuned in a warm-up, and fixed while draws are kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.progress import counted
from dbfe_fem.sampling.conditionals import Conditionals
from dbfe_fem.sampling.convergence import Chains, Watch, diagnose
from dbfe_fem.sampling.density import Counted
from dbfe_fem.sampling.hamiltonian import States, Target, fisher_metric, hamiltonian_move
from dbfe_fem.sampling.low_rank import LowRankGaussian
from dbfe_fem.sampling.manifold import Manifold
from dbfe_fem.sampling.moves import Proposal, StepSizeLadder, Walkers, jump

QUARTER_TURN = np.pi / 2
"""The path that takes a draw of the metric to an independent one."""
_PATH = 2.0
"""The longest path, in units of the widest standard deviation that the draws have under the metric."""
_FIRST_MOST_STEPS = 32
_MOST_STEPS = 256
"""The most leapfrog steps of a move, during the warm-up and after it."""
_STEPS_BESIDE_MANIFOLD = 4
_MOST_RATTLE_STEPS = 16
_SHORTEST_RATTLE_STEP = 0.02
"""A manifold that needs shorter steps is too rough to follow, and is given up."""
_ACCEPTANCE = 0.88
"""What the step is tuned for. It is high, since chains stick where the density is stiffer than usual."""
_PCN_ACCEPTANCE = 0.3
_RATTLE_ACCEPTANCE = 0.8
_SHORT_SHARE = 0.15
"""This share of the moves take steps of half the length, to get out of tails that are stiffer."""
_WINDOWS = (0.15, 0.25, 0.4, 0.2)
"""Shares of the warm-up. The metric is learnt anew after each of those in the middle."""
_MOVES_A_DECISION = 3
"""Under delayed acceptance, so many sweeps on the cheap density make one proposal."""
_DECIDED_CHAINS = 4
_JUMPS_A_SWEEP = 8
_FIRST_MOVES = 64
_MOST_MOVES = 20_000
_MOST_STORED_NUMBERS = 1 << 25
_STARTING_TRIES = 8


@dataclass(eq=False)
class GibbsSampler:
    """Chains on their way, with what has been tuned so far.

    Attributes:
        target: What the moves sample.
        states: Where the chains are.
        conditional: Gives the conditional Gaussians at searched points (count, k).
        proposal: The mixture of the searched coordinates. If none are searched, it may be one of all.
        rng: The source of all random numbers.
        exact: A dearer density that decides on every move, by delayed acceptance (Christen and Fox 2005).
        step: The length of a leapfrog step.
        path: The length of the longest path.
        most_steps: The most leapfrog steps of a move.
        manifold: The thin sheet that the long moves follow, if they follow one.
        manifold_step: The length of a step along it.
        ladder: The acceptance of the mixture's moves.
    """

    target: Target
    states: States
    conditional: Callable[[Array], Conditionals]
    proposal: Proposal | None
    rng: np.random.Generator
    exact: Counted | None = None
    step: float = QUARTER_TURN / 4
    path: float = _PATH
    most_steps: int = _FIRST_MOST_STEPS
    manifold: Manifold | None = None
    manifold_step: float = QUARTER_TURN / 4
    ladder: StepSizeLadder = field(default_factory=StepSizeLadder)

    def __post_init__(self) -> None:
        self.metric = LowRankGaussian.standard(self.states.positions.shape[1])
        self._excess = np.zeros(len(self.states.positions))

    def warm_up(self, moves: int) -> None:
        """Tune the step, the metric and the mixture's moves in so many sweeps of every chain."""
        wanted = _ACCEPTANCE if self.target.gradient else _PCN_ACCEPTANCE
        with counted("warm-up", moves) as advance:
            for window, share in enumerate(_WINDOWS):
                positions, gradients = [], []
                for move in range(ceil(share * moves)):
                    self._move_by_mixture(adapt=True)
                    chances = self._move_by_gradient()
                    self.step = _tuned(self.step, chances.mean() - wanted, move)
                    assert self.states.gradients is not None
                    positions.append(self.states.positions)
                    gradients.append(self.states.gradients)
                    advance(1)
                if 0 < window < len(_WINDOWS) - 1 and self.target.gradient and len(positions) > 4:
                    self._learn_metric(np.vstack(positions), np.vstack(gradients))
        self.most_steps = _MOST_STEPS

    def follow(self, manifold: Manifold, moves: int) -> None:
        """From now on, make the long moves along that manifold. Their step is tuned in so many sweeps."""
        self.manifold = manifold
        self.most_steps = _STEPS_BESIDE_MANIFOLD
        with counted("warm-up", moves) as advance:
            for move in range(moves):
                self.manifold_step = _tuned(
                    self.manifold_step, self._sweep().mean() - _RATTLE_ACCEPTANCE, move
                )
                advance(1)
        if self.manifold_step < _SHORTEST_RATTLE_STEP:
            self.manifold = None
            self.most_steps = _MOST_STEPS

    def decide_by(self, exact: Counted) -> None:
        """From now on, sample that dearer density, with proposals from the present one."""
        self.exact = exact
        # R-hat needs long chains, so a budget goes further with few.
        rows = evenly(len(self.states.positions), _DECIDED_CHAINS)
        states = self.states
        self.states = States(states.conditionals[rows], states.positions[rows], states.log_densities[rows])
        self._excess = np.maximum(self._log_ratios(exact), -1e300)
        self.run(5, 5)

    def run(self, moves: int, thin: int) -> tuple[Array, float]:
        """Move every chain. Return each `thin`-th draw (chains, length, d), and the summed acceptance."""
        chains, dimension = self.states.positions.shape
        draws = np.empty((chains, moves // thin, dimension))
        accepted = 0.0
        with counted("moves", moves) as advance:
            for move in range(draws.shape[1] * thin):
                chances = self._decided_sweeps(self.exact) if self.exact else self._sweep()
                accepted += chances.mean()
                draws[:, move // thin] = self.states.draws
                advance(1)
        return draws, accepted

    def leapfrog_steps(self, chains: int) -> tuple[int, Array]:
        """Draw a number of steps, and their length for each of so many chains. Jitter breaks resonances."""
        if self.target.gradient is None:
            return 1, np.full(chains, self.step)
        length = self.step / (2 if self.rng.random() < _SHORT_SHARE else 1)
        count = np.clip(round(self.path * self.rng.uniform(0.6, 1.0) / length), 1, self.most_steps)
        return int(count), length * self.rng.uniform(0.8, 1.2, chains)

    def _learn_metric(self, positions: Array, gradients: Array) -> None:
        is_sound = np.isfinite(gradients).all(axis=1)
        if is_sound.mean() > 0.5:
            self.metric = fisher_metric(positions[is_sound], gradients[is_sound])
            stds = np.std(positions @ self.metric.directions.T, axis=0) / self.metric.stds
            self.path = _PATH * float(stds.max(initial=1.0))

    def _sweep(self, *, is_backward: bool = False) -> Array:
        """Make one move of each kind. Return the chances of the one that makes the long moves."""
        moves: list[Callable[[], Array | None]] = [
            self._move_by_mixture,
            self._move_by_gradient,
            self._move_on_manifold,
        ]
        chances = {move: move() for move in (reversed(moves) if is_backward else moves)}
        return np.asarray(chances[self._move_on_manifold if self.manifold else self._move_by_gradient])

    def _move_on_manifold(self) -> Array | None:
        if self.manifold is None:
            return None
        count = min(ceil(_PATH * self.rng.uniform(0.6, 1.0) / self.manifold_step), _MOST_RATTLE_STEPS)
        lengths = self.manifold_step * self.rng.uniform(0.7, 1.2, len(self.states.positions))
        self.states, chances = self.manifold.move(self.target, self.states, (count, lengths), self.rng)
        return chances

    def _move_by_gradient(self) -> Array:
        steps = self.leapfrog_steps(len(self.states.positions))
        self.states, chances = hamiltonian_move(self.target, self.states, self.metric, steps, self.rng)
        return chances

    def _move_by_mixture(self, *, adapt: bool = False) -> None:
        if self.proposal is None:
            return
        states = self.states
        if not len(states.conditionals.axes):
            self._jump(self.proposal)
            return
        rungs = self.ladder.choose(len(states.positions), self.rng, jumps=self.ladder.jump_share)
        points, log_hastings = self.proposal.near(states.conditionals.points, rungs, self.rng)
        proposed = self.target.at(self.conditional(points), states.positions)
        threshold = states.log_densities - log_hastings - self.rng.standard_exponential(len(rungs))
        is_accepted = proposed.log_densities > threshold
        self.states = proposed.where(is_accepted, states)
        if adapt:
            self.ladder.record(rungs, is_accepted)

    def _jump(self, proposal: Proposal) -> None:
        """Make independence moves in all coordinates. Few are accepted, but one batch tries them all."""
        conditionals = self.states.conditionals
        log_factors = conditionals.log_factors(self.states.positions)
        walkers = Walkers(self.states.draws, self.states.log_densities - log_factors)
        jump(Counted(self.target.log_density), walkers, proposal, _JUMPS_A_SWEEP, self.rng)
        positions = conditionals.positions(walkers.points, self.rng)
        self.states = States(conditionals, positions, walkers.log_densities + log_factors)

    def _log_ratios(self, exact: Counted) -> Array:
        states = self.states
        return Target(exact).at(states.conditionals, states.positions).log_densities - states.log_densities

    def _decided_sweeps(self, exact: Counted) -> Array:
        before = self.states
        # Either order is as likely, which makes the sweeps reversible, as the acceptance ratio assumes.
        is_backward = self.rng.random() < 0.5
        for _ in range(_MOVES_A_DECISION):
            self._sweep(is_backward=is_backward)
        excess = self._log_ratios(exact)
        chances = np.exp(np.minimum(excess - self._excess, 0))
        is_accepted = self.rng.random(len(chances)) < chances
        self._excess[is_accepted] = excess[is_accepted]
        self.states = self.states.where(is_accepted, before)
        return chances


def _tuned(step: float, excess: float, move: int) -> float:
    """Return the step after one Robbins-Monro update, by the `excess` of the acceptance over its aim."""
    return min(step * float(np.exp(1.5 * excess / np.sqrt(1 + move))), QUARTER_TURN)


def starting_states(target: Target, conditionals: Conditionals, rng: np.random.Generator) -> States:
    """Return a draw of each conditional Gaussian at which the target is positive."""
    shape = len(conditionals.points), conditionals.axes.shape[1]
    states = target.at(conditionals, rng.standard_normal(shape))
    for attempt in range(_STARTING_TRIES):
        if (is_placed := states.log_densities > -np.inf).all():
            break
        states = states.where(is_placed, target.at(conditionals, 0.7**attempt * rng.standard_normal(shape)))
    placed = np.flatnonzero(states.log_densities > -np.inf)
    if not len(placed):
        raise ConvergenceError("The posterior density is zero or undefined at every starting point.")
    rows = np.resize(placed, shape[0])
    return States(conditionals[rows], states.positions[rows], states.log_densities[rows])


def run_chains(
    sampler: GibbsSampler, watch: Watch, spent: Callable[[], tuple[float, float]], samples: int | None = None
) -> Chains:
    """Lengthen the chains until they have converged, or a budget is spent.

    Args:
        sampler: Chains that have been warmed up.
        watch: What is asked of them.
        spent: Gives the shares used of two budgets. Once the first is spent, usable chains will do. Once
            the second is, the chains end as they are.
        samples: The number of draws over all chains, if the user has fixed it.
    """
    chains, size = sampler.states.positions.shape
    draws = np.empty((chains, 0, size))
    thin = 1
    done = 0
    accepted = 0.0
    moves = ceil(samples / chains) if samples else _FIRST_MOVES
    at_start = spent()[1]
    while True:
        while (done + moves) / thin * chains * size > _MOST_STORED_NUMBERS:
            draws = draws[:, ::-2][:, ::-1]
            thin *= 2
        moves = thin * ceil(moves / thin)
        more, chances = sampler.run(moves, thin)
        draws = np.hstack([draws, more])
        done += moves
        accepted += chances
        mixing = watch.mixing(draws)
        of_patience, of_budget = spent()
        room = min(done * (1 - of_budget) / (of_budget - at_start + 1e-9), _MOST_MOVES - done)
        lacking = mixing.shortfall(is_least=of_patience >= 1)
        # Chains that the whole budget could not bring near convergence end at once.
        is_hopeless = done >= 6 * _FIRST_MOVES and mixing.shortfall(is_least=True) > 5 * (1 + room / done)
        if samples or lacking <= 1 or room < 0.05 * done or is_hopeless:
            break
        moves = ceil(min(room, done * np.clip(mixing.shortfall(is_least=True) - 1, 0.2, 0.6)))
    evaluations = sampler.exact.evaluations if sampler.exact else done * chains
    return Chains(draws, *diagnose(draws), accepted / done, evaluations)
