"""Hamiltonian Metropolis-Hastings about a Gaussian, whose acceptance does not fall as variables are added.

Motion under the Gaussian is a rotation, and is exact. Only the target's departure from it is stepped, and
that lies where the readings act. With no gradient and one step, this is pCN.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.progress import counted
from dbfe_fem.sampling.convergence import LARGEST_RHAT, LEAST_ESS, Chains, diagnose, is_usable, shortfall
from dbfe_fem.sampling.density import Counted, LogDensity
from dbfe_fem.sampling.informed import Informed
from dbfe_fem.sampling.metropolis import place_walkers

type Gradient = Callable[[Array], Array]
"""Of the log density, (count, d). It only steers, so it may be rough, and NaN where it is unknown."""

CHAINS = 4
_QUARTER_TURN, _PATH = np.pi / 2, 2.2
"""The first takes a draw of the Gaussian to an independent one. A path is longer, since the target bends."""
_MOST_STEPS = 48
_RUNAWAY = 1000.0
"""In a squared speed, beyond twice what is usual."""
_ACCEPTANCE = 0.85
_SHORT_SHARE = 0.25
_MOVES_A_JUDGEMENT = 3
_WINDOWS = (0.2, 0.25, 0.35, 0.2)
"""Of the burn-in. The Gaussian is fitted again after each of those in the middle."""
BURN_IN, _SETTLING, _FIRST_MOVES, _MOST_MOVES = 80 * CHAINS, 5, 250, 20_000
_MOST_STORED_NUMBERS = 1 << 25
_WATCHED = 8
"""Of the most informed directions, and of the variables."""


class Hamiltonian:
    """Chains on their way. Without a `gradient`, a move is one step."""

    def __init__(
        self, density: LogDensity, gradient: Gradient | None, gaussian: Informed, rng: np.random.Generator
    ) -> None:
        self.target, self._gradient, self.gaussian, self._rng = Counted(density), gradient, gaussian, rng
        self.decider, self._excess = self.target, np.zeros(CHAINS)
        self.step, self.gradients = _QUARTER_TURN / 4, 0
        self._walkers = place_walkers(self.target, gaussian.draw(8 * CHAINS, rng), CHAINS, rng)
        self._slopes = self._slopes_at(self._walkers.points)

    def judge_by(self, density: LogDensity) -> None:
        """From now on, sample that dearer density. A few moves on the first one make each proposal for it."""
        self.decider = Counted(density)
        self._excess = np.maximum(self.decider(self._walkers.points) - self._walkers.log_densities, -1e300)
        self.run(_SETTLING, _SETTLING)

    def _judged_moves(self) -> Array:
        state = (self._walkers.points, self._walkers.log_densities, self._slopes)
        before = [part.copy() for part in state]
        for _ in range(_MOVES_A_JUDGEMENT):
            self.move()
        excess = self.decider(state[0]) - state[1]
        chances = np.exp(np.minimum(excess - self._excess, 0))
        kept = self._rng.random(CHAINS) < chances
        self._excess[kept] = excess[kept]
        for part, former in zip(state, before, strict=True):
            part[~kept] = former[~kept]
        return chances

    def _slopes_at(self, points: Array) -> Array:
        self.gradients += len(points)
        return self._gradient(points) if self._gradient else np.full_like(points, np.nan)

    def _force(self, slopes: Array, place: Array) -> Array:
        force = self.gaussian.stretched(slopes) + place
        return np.where(np.abs(force).max(axis=1, keepdims=True) < 1e8, force, 0.0)

    def move(self) -> Array:
        """Each chain's chance of having moved."""
        rng, walkers, gaussian = self._rng, self._walkers, self.gaussian
        # Short steps now and then reach the tails, where the density is stiffer.
        usual = self.step / (2 if rng.random() < _SHORT_SHARE else 1)
        steps = min(round(_PATH / usual), _MOST_STEPS if self._gradient else 1)
        step = usual * rng.uniform(0.8, 1.2, (CHAINS, 1))
        place, speed = gaussian.whitened(walkers.points), rng.standard_normal(walkers.points.shape)
        before, force = walkers.log_densities - np.sum(speed**2, axis=1) / 2, self._force(self._slopes, place)
        is_sane, fastest = np.ones(CHAINS, dtype=bool), _RUNAWAY + 2 * place.shape[1]
        for _ in range(steps):
            speed += step / 2 * force
            moved = np.cos(step) * place + np.sin(step) * speed, np.cos(step) * speed - np.sin(step) * place
            # A path that runs away is given up, before it comes to where no equation can be solved.
            is_sane &= np.maximum(np.vecdot(speed, speed), np.vecdot(moved[1], moved[1])) < fastest
            place, speed = (np.where(is_sane[:, None], part, 0.0) for part in moved)
            force = self._force(slopes := self._slopes_at(points := gaussian.coloured(place)), place)
            speed += step / 2 * force
        gains = -np.sum(speed**2, axis=1) / 2 - before
        values = np.where(is_sane, self.target(points), -np.inf)
        chances = np.exp(np.minimum(values + gains, 0))
        kept = rng.random(CHAINS) < chances
        walkers.points[kept], walkers.log_densities[kept], self._slopes[kept] = (
            points[kept],
            values[kept],
            slopes[kept],
        )
        return chances

    def burn_in(self, count: int) -> None:
        """So many moves, over all chains."""
        moves = ceil(count / CHAINS)
        wanted = _ACCEPTANCE if self._gradient else _ACCEPTANCE / 3
        with counted("burn-in", moves) as advance:
            for window, share in enumerate(_WINDOWS):
                seen = []
                for move in range(ceil(share * moves)):
                    self.step *= np.exp(1.5 * (self.move().mean() - wanted) / np.sqrt(1 + move + 2 * window))
                    self.step = min(self.step, _QUARTER_TURN)
                    seen.append([self._walkers.points.copy(), self._slopes.copy()])
                    advance(1)
                if 0 < window < len(_WINDOWS) - 1 and len(seen) > 4:
                    self._refit(*np.concatenate(seen, axis=1))

    def _refit(self, points: Array, slopes: Array) -> None:
        """From how far the draws spread against how far their gradients do, which is exact for a Gaussian."""
        if np.isfinite(slopes).all():
            directions = self.gaussian.directions
            ratios = np.std(points @ directions.T, axis=0) / (np.std(slopes @ directions.T, axis=0) + 1e-300)
            gaussian = replace(self.gaussian, stds=np.sqrt(np.clip(ratios, 0.1 * self.gaussian.stds**2, 2.0)))
            centre = points.mean(axis=0) + gaussian.stretched(slopes.mean(axis=0), 2.0)
            self.gaussian = replace(gaussian, centre=centre)

    def run(self, moves: int, thin: int) -> tuple[Array, float]:
        """Each `thin`-th state (chains, length, d), and the sum of the mean chances."""
        draws, accepted = np.empty((CHAINS, moves // thin, len(self.gaussian.centre))), 0.0
        with counted("moves", moves) as advance:
            for move in range(draws.shape[1] * thin):
                accepted += (self.move() if self.decider is self.target else self._judged_moves()).mean()
                draws[:, move // thin] = self._walkers.points
                advance(1)
        return draws, accepted


def sample_about(
    sampler: Hamiltonian,
    scalars: Array,
    *,
    samples: int | None = None,
    budget: tuple[float, float] = (np.inf, np.inf),
    is_dear: bool = False,
) -> Chains:
    """Until they converge, or the `budget` of densities or of gradients is spent.
    Where a move `is_dear`, usable chains will do.

    Among thousands of variables, some would fail R-hat by chance alone. So the wanted ESS and R-hat are asked
    of the `scalars` and the first variables; usable ones of the most informed directions; and half a usable
    ESS of all.
    """
    size, gaussian = len(sampler.gaussian.centre), sampler.gaussian
    columns = np.union1d(scalars, np.arange(min(size, _WATCHED))).astype(int)
    informed = gaussian.directions[np.argsort(gaussian.stds)[:_WATCHED]]
    draws, thin, done, accepted = np.empty((CHAINS, 0, size)), 1, 0, 0.0
    moves = ceil(samples / CHAINS) if samples else _FIRST_MOVES
    while True:
        while (done + moves) / thin * CHAINS * size > _MOST_STORED_NUMBERS:
            draws, thin = draws[:, ::-2][:, ::-1], 2 * thin
        more, chances = sampler.run(moves := thin * ceil(moves / thin), thin)
        draws, done, accepted = np.hstack([draws, more]), done + moves, accepted + chances
        watched = diagnose(np.concatenate([draws[..., columns], draws @ informed.T], axis=2))
        lacking = shortfall(*watched, LEAST_ESS, LARGEST_RHAT)
        if not is_dear:
            lacking = max(lacking, shortfall(watched[0][: len(columns)], watched[1][: len(columns)]))
        spent = np.divide([sampler.decider.evaluations, sampler.gradients], budget)
        room = min(done * (1 / (spent.max() + 1e-9) - 1), _MOST_MOVES - done)
        # Chains that the whole budget could not bring near convergence end at once.
        is_over = samples or room < 0.05 * done or lacking > 5 * (1 + room / done)
        if is_over or lacking <= 1:
            sizes, rhat = diagnose(draws)
            if is_over or sizes.min() >= LEAST_ESS / 2:
                break
        moves = int(min(room, done * np.clip(lacking - 1, 0.15, 0.5)))
    converged = is_usable(*watched) and sizes.min() >= LEAST_ESS / 2
    return Chains(
        draws, sizes, rhat, converged, accepted / done, sampler.decider.evaluations, sampler.decider.failures
    )
