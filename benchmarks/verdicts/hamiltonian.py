"""Hamiltonian Monte Carlo under a standard normal prior, started by tempered sequential Monte Carlo.

All chains move as one array, in single precision. They share no code with the package.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray as Array

type Misfit = Callable[[Array], tuple[Array, Array]]
"""From scores (chains, size) to minus the log likelihood (chains,), and its gradient."""

STANDARD_ERROR = 0.02
"""Chains run until every quantity's mean and std are known to this share of its std."""

_CHAINS = 128
_ACCEPTANCE = 0.8
_MOST_LEAPS = 60
_SWAPS = 8
_MOVES_A_ROUND = 10
_WARM_UP_ROUNDS = 4
_FEWEST_ROUNDS = 4
_MOST_ROUNDS = 300


def sample(
    misfit: Misfit, quantities: Callable[[Array], Array], size: int, rng: np.random.Generator
) -> Array:
    """Return posterior draws (draws, k) of the `quantities`, which map scores (..., size) to (..., k)."""
    chains = _Chains(misfit, size, rng)
    while chains.power < 1:
        chains.temper()
        chains.tune(moves=3, most_leaps=8)
    for _ in range(_WARM_UP_ROUNDS):
        chains.tune(_MOVES_A_ROUND, _MOST_LEAPS)
    draws = []
    for done in range(1, _MOST_ROUNDS + 1):
        for _ in range(_MOVES_A_ROUND):
            chains.move(_MOST_LEAPS)
            draws.append(quantities(chains.scores.astype(float)))
        if done >= _FEWEST_ROUNDS and _standard_error(np.array(draws)) < STANDARD_ERROR:
            return np.vstack(draws)
    raise RuntimeError("the reference's chains did not converge")


def _standard_error(draws: Array) -> float:
    """Return the largest error of a mean or a std, in stds, from the scatter between the chains."""
    standard = (draws - draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1))
    by_chain = np.hstack([standard.mean(axis=0), np.mean(standard**2, axis=0) / 2])
    return by_chain.std(axis=0).max() / np.sqrt(_CHAINS)


class _Chains:
    """Chains on the prior times the likelihood raised to `power`."""

    def __init__(self, misfit: Misfit, size: int, rng: np.random.Generator) -> None:
        self.misfit = misfit
        self.rng = rng
        self.power = 0.0
        self.scores = rng.standard_normal((_CHAINS, size), dtype=np.float32)
        self.step = 0.3
        self.duration = 1.5
        self.mass_root = np.eye(size, dtype=np.float32)
        self.inverse_mass = self.mass_root

    def temper(self) -> None:
        """Raise the power as far as keeps an effective 70% of the chains, and resample them."""
        misfits = self.misfit(self.scores)[0].astype(float)
        rise = 1 - self.power
        while True:
            weights = np.exp(-rise * (misfits - misfits.min()))
            weights /= weights.sum()
            if 1 / np.sum(weights**2) > 0.7 * _CHAINS:
                break
            rise *= 0.8
        self.power = 1.0 if rise == 1 - self.power else self.power + rise
        marks = (np.arange(_CHAINS) + self.rng.uniform()) / _CHAINS
        self.scores = self.scores[np.searchsorted(np.cumsum(weights)[:-1], marks)]

    def tune(self, moves: int, most_leaps: int) -> None:
        """Move while fitting the step, and then fit the mass matrix and the paths' duration to the draws."""
        visited = []
        for _ in range(moves):
            self.step *= float(np.exp(self.move(most_leaps) - _ACCEPTANCE))
            visited.append(self.scores)
        scores = np.vstack(visited)
        slopes = self.power * self.misfit(scores)[1].astype(float)
        # The mean outer product of the gradients estimates the mean Hessian, and is never negative.
        mass = np.eye(scores.shape[1]) + slopes.T @ slopes / len(slopes)
        self.mass_root = np.linalg.cholesky(mass).T.astype(np.float32)
        self.inverse_mass = np.linalg.inv(mass).astype(np.float32)
        widest = np.sqrt(np.linalg.eigvalsh(np.cov(self.mass_root @ scores.T))[-1])
        self.duration = 1.5 * float(widest)

    def move(self, most_leaps: int) -> float:
        """Try swaps and then one leapfrog path in each chain, and return the share of paths accepted."""
        self._swap()
        # Some steps are short, so that no chain sticks where the posterior is stiff.
        steps = self.step * self.rng.uniform(0.2, 1.4, (_CHAINS, 1)).astype(np.float32)
        momenta = self.rng.standard_normal(self.scores.shape, dtype=np.float32) @ self.mass_root
        scores = self.scores
        potential, gradient = self._potential(scores)
        before = potential + self._kinetic(momenta)
        # A path that diverges overflows, and is rejected.
        with np.errstate(all="ignore"):
            for leap in range(min(int(self.duration / self.step) + 1, most_leaps)):
                momenta -= (steps if leap else steps / 2) * gradient
                scores = scores + steps * (momenta @ self.inverse_mass)
                potential, gradient = self._potential(scores)
            after = potential + self._kinetic(momenta - steps / 2 * gradient)
            is_accepted = after - before < self.rng.exponential(size=_CHAINS)
        self.scores = np.where(is_accepted[:, None], scores, self.scores)
        return float(is_accepted.mean())

    def _swap(self) -> None:
        """Propose to exchange pairs of scores, which leaves the prior as it is.

        Where any one of several layers could hold most of a resistance, each makes a peak. Paths seldom cross
        between those, and a swap does.
        """
        chains = np.arange(_CHAINS)[:, None]
        misfits, _ = self.misfit(self.scores)
        for pairs in self.rng.integers(self.scores.shape[1], size=(_SWAPS, _CHAINS, 2)):
            swapped = self.scores.copy()
            swapped[chains, pairs] = self.scores[chains, pairs[:, ::-1]]
            proposed, _ = self.misfit(swapped)
            is_accepted = self.power * (proposed - misfits) < self.rng.exponential(size=_CHAINS)
            self.scores = np.where(is_accepted[:, None], swapped, self.scores)
            misfits = np.where(is_accepted, proposed, misfits)

    def _potential(self, scores: Array) -> tuple[Array, Array]:
        misfits, slopes = self.misfit(scores)
        return self.power * misfits + np.vecdot(scores, scores) / 2, self.power * slopes + scores

    def _kinetic(self, momenta: Array) -> Array:
        return np.vecdot(momenta @ self.inverse_mass, momenta) / 2
