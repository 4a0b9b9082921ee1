"""Constrained Hamiltonian moves on the lifted manifold (Au, Graham and Thiery 2023).

Precise readings confine a posterior to a thin, bent sheet, and a leapfrog step must be as short as that sheet
is thin. For a density exp(-|x|^2 / 2 - |r(x)|^2 / 2), take the residuals as variables e of their own. Then
q = (x, e) is standard normal on the manifold r(x) = e, but for a factor det(I + J J^T)^(-1/2). RATTLE steps
along that manifold (Andersen 1983), and its step does not shrink with the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.hamiltonian import States, Target

type Residuals = Callable[[Array], tuple[Array, Array]]
"""Maps draws (count, d) to whitened residuals r (count, m), and their Jacobians J (count, m, d)."""

_MOST_ITERATIONS = 7
_ON_MANIFOLD = 1e-3
"""Newton's method has reached the manifold once no residual is further off, in units of the noise."""
_RETURNED = 1e-2
"""A step is reversible if stepping back ends within this distance of where it began."""
_FARTHEST = 50.0
"""Newton's method is given up where it moves a variable by more."""


@dataclass(frozen=True, eq=False)
class _Points:
    """Points q (count, d + m) of the manifold, and the constraint's Jacobians (count, m, d + m) there."""

    places: Array
    normals: Array

    def tangent(self, vectors: Array) -> Array:
        """Return the parts of some vectors that lie along the manifold."""
        across = np.linalg.solve(self.normals @ self.normals.mT, self.normals @ vectors[:, :, None])
        return vectors - np.vecmat(across[:, :, 0], self.normals)

    @property
    def log_factors(self) -> Array:
        """The logarithm of det(I + J J^T)^(-1/2), (count,)."""
        return -np.linalg.slogdet(self.normals @ self.normals.mT)[1] / 2


@dataclass(frozen=True, eq=False)
class Manifold:
    """The lifted manifold of some `residuals`. Draws keep their coordinates along the `held` axes (k, d)."""

    residuals: Residuals
    held: Array

    def move(
        self, target: Target, states: States, steps: tuple[int, Array], rng: np.random.Generator
    ) -> tuple[States, Array]:
        """Make one move of every chain.

        The determinant counts in the acceptance. It exerts no force, which would take second derivatives.

        Args:
            target: What is sampled.
            states: Where the chains are.
            steps: The number of RATTLE steps, and their length for each chain.
            rng: The source of the momenta.

        Returns:
            The new states, and the chance (chains,) that each would have had but for the determinant.
        """
        conditionals, lengths = states.conditionals, steps[1][:, None]
        draws = states.draws
        residuals, normals, is_sound = self._linearised(draws)
        start = _Points(np.hstack([draws, residuals]), normals)
        speed = start.tangent(self._free(rng.standard_normal(start.places.shape)))
        before = (
            states.log_densities - conditionals.log_factors(states.positions) - np.vecdot(speed, speed) / 2
        )
        path = [start]
        for _ in range(steps[0]):
            here = path[-1]
            speed = here.tangent(speed - lengths / 2 * self._free(here.places))
            there, is_sound = self._projected(here, lengths * speed, is_sound)
            speed = there.tangent(
                (there.places - here.places) / lengths - lengths / 2 * self._free(there.places)
            )
            path.append(there)
        is_sound &= self._is_reversible(path, is_sound)
        proposed = target.at(conditionals, conditionals.positions(path[-1].places[:, : draws.shape[1]], rng))
        after = (
            proposed.log_densities
            - conditionals.log_factors(proposed.positions)
            - np.vecdot(speed, speed) / 2
        )
        gains = np.where(is_sound, after - before, -np.inf)
        is_accepted = gains + path[-1].log_factors - start.log_factors > -rng.standard_exponential(len(gains))
        return proposed.where(is_accepted, states), np.exp(np.minimum(gains, 0))

    def _free(self, vectors: Array) -> Array:
        """Return vectors (..., d + m) without their parts along the held axes."""
        held = np.pad(self.held, ((0, 0), (0, vectors.shape[-1] - self.held.shape[1])))
        return vectors - vectors @ held.T @ held

    def _linearised(self, draws: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, the constraint's Jacobians, and which draws have both."""
        with np.errstate(all="ignore"):
            residuals, jacobians = self.residuals(draws)
            is_sound = np.abs(residuals).sum(axis=1) + np.abs(jacobians).sum(axis=(1, 2)) < 1e12
        residuals[~is_sound] = jacobians[~is_sound] = 0
        count, size = residuals.shape
        identities = np.broadcast_to(np.eye(size), (count, size, size))
        return residuals, self._free(np.concatenate([jacobians, -identities], axis=2)), is_sound

    def _projected(self, start: _Points, moves: Array, is_tried: Array) -> tuple[_Points, Array]:
        """Move along the tangents, and go back to the manifold along the start's normals by Newton's method.

        Returns:
            The points reached, and which were. The others stay at the start.
        """
        size = self.held.shape[1]
        places, normals = start.places.copy(), start.normals.copy()
        trials = start.places + moves
        is_reached = np.zeros(len(places), dtype=bool)
        rows = np.flatnonzero(is_tried)
        for _ in range(_MOST_ITERATIONS):
            if not len(rows):
                break
            residuals, found, is_sound = self._linearised(trials[rows, :size])
            gaps = residuals - trials[rows, size:]
            has_arrived = is_sound & (np.abs(gaps).max(axis=1) < _ON_MANIFOLD)
            arrived = rows[has_arrived]
            places[arrived] = trials[arrived]
            normals[arrived] = found[has_arrived]
            is_reached[arrived] = True
            is_left = is_sound & ~has_arrived
            rows = rows[is_left]
            multipliers = np.linalg.solve(found[is_left] @ start.normals[rows].mT, gaps[is_left, :, None])
            corrections = np.vecmat(multipliers[:, :, 0], start.normals[rows])
            trials[rows] -= corrections
            rows = rows[np.abs(corrections[:, :size]).max(axis=1, initial=0.0) < _FARTHEST]
        return _Points(places, normals), is_reached

    def _is_reversible(self, path: list[_Points], is_sound: Array) -> Array:
        """Return for which chains every step leads back as well. One batch tries all the steps."""
        earlier = np.vstack([points.places for points in path[:-1]])
        later = _Points(
            *(np.vstack(part) for part in zip(*((p.places, p.normals) for p in path[1:]), strict=True))
        )
        back, is_reached = self._projected(
            later, later.tangent(earlier - later.places), np.tile(is_sound, len(path) - 1)
        )
        has_returned = is_reached & (np.abs(back.places - earlier).max(axis=1) < _RETURNED)
        return has_returned.reshape(len(path) - 1, -1).all(axis=0)
