"""Chaos expansions that stand in for the simulator, each near one peak of the posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw, Unknowns
from dbfe_fem.surrogate.readout import Readout

MOST_EXPANDED = 1000
"""The most modes that an expansion is made for."""
REACH = 6.0
"""How many of its law's standard deviations an expansion is asked about. Beyond, polynomials go wild."""
_WIDENING = 1.15
"""A law is a little wider than the draws that it is for, since an expansion errs most in its tails."""


@dataclass(frozen=True, eq=False)
class Responses:
    """u at the `readings` (count, readings) and at the `probes` (count, probes).

    A row is NaN where a run failed, and infinite where there is no equation, as for a negative diffusivity.
    """

    readings: Array
    probes: Array


@dataclass(frozen=True, eq=False)
class LocalExpansion:
    """An expansion at points alone. Its chaos coefficients are `probes` (probes, terms) at the probes,
    and `interpolation @ record` at the readings.
    """

    law: InputLaw
    basis: ChaosBasis
    probes: Array
    interpolation: sparse.csr_array
    record: Array

    @cached_property
    def readout(self) -> Readout:
        count = self.interpolation.shape[0]
        return Readout(self.interpolation, self.record, np.zeros(count, dtype=int), np.zeros(count))


def law_around(unknowns: Unknowns, mean: Array, covariance: Array) -> InputLaw:
    """For the first variables of a Gaussian in normal scores. Widening stops at the prior's own width."""
    size = len(unknowns)
    variances, axes = np.linalg.eigh(covariance[:size, :size])
    variances = np.maximum(variances, 1e-15 * variances.max(initial=0.0) + 1e-30)
    variances = np.minimum(_WIDENING**2 * variances, np.maximum(variances, 1.0))
    triangle = np.linalg.qr((axes * np.sqrt(variances)).T, mode="r").T if size else axes
    return InputLaw(unknowns, mean[:size], triangle * np.sign(np.diag(triangle)))


class Surrogate:
    """Each point is served by the expansion in reach whose law is densest there, or else by `elsewhere`."""

    def __init__(
        self, expansions: Sequence[LocalExpansion], elsewhere: Callable[[Array], Responses] | None = None
    ) -> None:
        self.expansions = tuple(expansions)
        self.elsewhere = elsewhere
        if expansions:
            centres, factors = zip(*(expansion.law.gaussian for expansion in expansions), strict=True)
            self._laws = Mixture(np.ones(len(centres)), np.array(centres), np.array(factors))
            # Polynomials of a bounded variable hold right up to its bounds.
            self._unbounded = np.array(
                [[germ.is_unbounded for germ in e.law.germs] for e in expansions], bool
            )

    def locate(self, scores: Array) -> tuple[Array, Array]:
        """Each point's expansion (count,), or -1; and its place (count, d) there in standard deviations."""
        if not self.expansions:
            return np.full(len(scores), -1), scores
        normals = self._laws.whitened(scores)
        within = np.abs(normals * self._unbounded[:, None]).max(axis=2, initial=0.0) <= REACH
        heights = self._laws.log_heights[:, None] - np.sum(normals**2, axis=2) / 2
        which = np.argmax(np.where(within, heights, -np.inf), axis=0)
        return np.where(within.any(axis=0), which, -1), normals[which, np.arange(len(scores))]

    def terms(self, scores: Array) -> list[tuple[int, Array, Array]]:
        """Expansions by number, the rows of `scores` that each serves, and its basis there (rows, terms)."""
        which, normals = self.locate(scores)
        served = ((i, e, np.flatnonzero(which == i)) for i, e in enumerate(self.expansions))
        return [(i, rows, e.basis(e.law.from_normal(normals[rows]))) for i, e, rows in served if len(rows)]

    def probes(self, scores: Array, readings: int) -> Array:
        """u at the probes alone. Only `elsewhere` has to go through all the `readings` for that."""
        found = [(rows, terms @ self.expansions[index].probes.T) for index, rows, terms in self.terms(scores)]
        left = np.flatnonzero(self.locate(scores)[0] < 0)
        found += [
            (left[some], self(scores[left[some]]).probes) for some in chunks(len(left), readings, 1 << 22)
        ]
        rows, probes = map(np.concatenate, zip(*found, strict=True))
        return probes[np.argsort(rows)]

    def __call__(self, scores: Array) -> Responses:
        """Without `elsewhere`, a point out of reach counts as having no equation."""
        if not self.expansions and self.elsewhere:
            return self.elsewhere(scores)
        first, left = self.expansions[0], np.ones(len(scores), dtype=bool)
        readings, probes = (
            np.full((len(scores), a.shape[0]), np.inf) for a in (first.interpolation, first.probes)
        )
        for index, rows, terms in self.terms(scores):
            expansion, left[rows] = self.expansions[index], False
            readings[rows] = (expansion.interpolation @ (expansion.record @ terms.T)).T
            probes[rows] = terms @ expansion.probes.T
        if self.elsewhere and left.any():
            rest = self.elsewhere(scores[left])
            readings[left], probes[left] = rest.readings, rest.probes
        return Responses(readings, probes)
