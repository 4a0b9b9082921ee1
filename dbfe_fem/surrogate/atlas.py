"""Expansions that stand in for the simulator, each near one part of the posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.mixture import Mixture, fit_mixture, separate_peaks
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw, Unknowns

REACH = 6.0
"""How many of its law's standard deviations an expansion is asked about. Beyond, polynomials go wild."""


@dataclass(frozen=True, eq=False)
class Patch:
    """One expansion, solved to `tolerance`.

    Its chaos coefficients are `interpolation @ record` at the readings, and `probes` (probes, terms).
    `spread` is the rms of its std over the mesh. `cost` is the part of its cost, in simulator runs,
    that grows with the terms. `expansion` is the whole of it, unused here.
    """

    law: InputLaw
    basis: ChaosBasis
    tolerance: float
    interpolation: sparse.csr_array
    record: Array
    probes: Array
    spread: float
    rank: int
    cost: float
    expansion: Any


class ForwardModel(Protocol):
    """What inference asks of the equation. Scores are those of the unknowns that u depends on."""

    def expand(self, law: InputLaw, basis: ChaosBasis, tolerance: float) -> Patch: ...

    def simulate(self, scores: Array) -> tuple[Array, Array]:
        """u at the readings and at the probes for each row of `scores`; nan where a run fails."""

    def prepare(self, laws: Sequence[InputLaw], reading_tolerance: Array | None) -> bool:
        """Fit the time steps to the laws. True if they changed, which outdates earlier runs."""

    def share[T](self, value: T) -> T:
        """The first rank's value, so that all ranks decide alike."""


class Atlas:
    """Each point is served by the patch whose law is densest there."""

    def __init__(self, patches: Sequence[Patch]) -> None:
        self.patches = tuple(patches)
        centres, factors = zip(*(patch.law.gaussian for patch in patches), strict=True)
        self.laws = Mixture(np.full(len(patches), 1 / len(patches)), np.array(centres), np.array(factors))
        self._whiteners = np.linalg.inv(self.laws.factors).swapaxes(1, 2)

    def locate(self, scores: Array) -> tuple[Array, Array]:
        """Each point's patch (count,), and its place (count, d) there in standard deviations."""
        normals = (scores - self.laws.means[:, None]) @ self._whiteners
        which = np.argmax(self.laws.log_heights[:, None] - np.sum(normals**2, axis=2) / 2, axis=0)
        return which, normals[which, np.arange(len(scores))]

    def reach(self, scores: Array) -> Array:
        return np.abs(self.locate(scores)[1]).max(axis=1, initial=0.0)

    def terms(self, scores: Array) -> list[tuple[Patch, Array, Array]]:
        """Patches, the rows of `scores` that each serves, and its basis at them (rows, terms)."""
        which, normals = self.locate(scores)
        which[np.abs(normals).max(axis=1, initial=0.0) > REACH] = -1
        served = ((patch, np.flatnonzero(which == i)) for i, patch in enumerate(self.patches))
        return [(p, rows, p.basis(p.law.from_normal(normals[rows]))) for p, rows in served if len(rows)]

    def at_readings(self, scores: Array) -> Array:
        """u (count, readings); nan out of reach."""
        u = np.full((len(scores), self.patches[0].interpolation.shape[0]), np.nan)
        for patch, rows, terms in self.terms(scores):
            u[rows] = (patch.interpolation @ (patch.record @ terms.T)).T
        return u

    def at_probes(self, scores: Array) -> Array:
        u = np.full((len(scores), len(self.patches[0].probes)), np.nan)
        for patch, rows, terms in self.terms(scores):
            u[rows] = terms @ patch.probes.T
        return u

    def start(self, draws: Array | None, dimension: int) -> Mixture:
        """A mixture in all `dimension` unknowns that covers the laws; `draws` place the other unknowns."""
        count, inner = self.laws.means.shape
        means, factors = np.zeros((count, dimension)), np.tile(np.eye(dimension), (count, 1, 1))
        if draws is not None:
            means[:] = draws.mean(axis=0)
            factors *= np.maximum(1.5 * draws.std(axis=0), 0.5)
        means[:, :inner], factors[:, :inner, :inner] = self.laws.means, self.laws.factors
        return Mixture(self.laws.weights, means, factors)


def fit_laws(
    unknowns: Unknowns, draws: Array, atlas: Atlas, rng: np.random.Generator, *, widening: float, split: bool
) -> list[InputLaw]:
    """A law for each mode of `draws` (count, d); with `split`, several for a curved one."""
    labels = np.minimum(separate_peaks(draws, rng), 11)
    if split:
        labels = (
            fit_mixture(draws, rng, most=max(6, labels.max() + 1))
            .component_log_densities(draws)
            .argmax(axis=1)
        )
    laws = []
    for label in np.flatnonzero(np.bincount(labels) >= 4):
        members = draws[labels == label]
        which, normals = atlas.locate(members)
        former = int(np.bincount(which).argmax())
        former_factor = atlas.laws.factors[former]
        gaussian = fit_mixture(members, rng, most=1)
        centre, covariance = gaussian.means[0], gaussian.factors[0] @ gaussian.factors[0].T
        if len(members) < 5 * len(centre):
            # Too few draws to show a shape: lean on the law that found them.
            covariance = covariance + 0.1 * former_factor @ former_factor.T
        if np.mean(np.abs(normals).max(axis=1) > REACH - 1) > 0.05:
            # Draws piled against the edge of the reach say nothing of how far the posterior goes on.
            shift = centre - atlas.laws.means[former]
            covariance = covariance + np.outer(shift, shift) / 9 + 0.2 * former_factor @ former_factor.T
        variances, axes = np.linalg.eigh(covariance)
        variances = np.minimum(widening**2 * variances, np.maximum(variances, 1.0))
        laws.append(InputLaw(unknowns, centre, np.linalg.cholesky((axes * variances) @ axes.T)))
    return laws
