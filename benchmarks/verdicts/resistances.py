"""The reference for steady flow along a line, where the cells are resistances in series."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array

from benchmarks.verdicts import hamiltonian, reference

_GAUSS_POINT = 0.6**0.5 / 2
"""The outer points of the three-point Gauss rule lie this share of a cell from its middle."""
_MOST_DRAWS = 20_000


@dataclass(frozen=True)
class SeriesModel:
    """Equal linear elements from 0 to 1, with u held at 1 on the left and at 0 on the right.

    The log conductivity is linear in each cell, and linear in the standard normal unknowns z.

    Attributes:
        middles: The weights (len(z), cells) of the log conductivity at each cell's middle.
        rises: Those of its rise across each cell.
        sensors: Where u is read.
        probes: Where u is reported.
        direct: Further quantities to report, each as its row of weights on z.
        has_meter: Whether the flow is read too, after the sensors.
    """

    middles: Array
    rises: Array
    sensors: Array
    probes: Array
    direct: Mapping[str, Array]
    has_meter: bool = False

    @property
    def size(self) -> int:
        return len(self.middles)

    def respond(self, scores: Array) -> Array:
        """Return the readings and then the probes, for scores (..., len(z))."""
        resistances, _ = _resistances(scores @ self.middles, _GAUSS_POINT * scores @ self.rises)
        numerators = resistances @ np.hstack([self._downstream(self.sensors), self._downstream(self.probes)])
        if self.has_meter:
            numerators = np.insert(numerators, len(self.sensors), 1, axis=-1)
        return numerators / resistances.sum(axis=-1, keepdims=True)

    def misfit(self, readings: Array, stds: Array) -> hamiltonian.Misfit:
        """Return minus the log likelihood with its gradient, in single precision."""
        middles = self.middles.astype(np.float32)
        tilts = (_GAUSS_POINT * self.rises).astype(np.float32)
        # Every reading is (resistances @ shares + constants) / the total resistance.
        shares = np.pad(self._downstream(self.sensors), [(0, 0), (0, int(self.has_meter))])
        shares = (shares / stds).astype(np.float32)
        constants = ((np.arange(len(readings)) == len(self.sensors)) / stds).astype(np.float32)
        whitened = (readings / stds).astype(np.float32)

        def evaluate(scores: Array) -> tuple[Array, Array]:
            resistances, by_tilt = _resistances(scores @ middles, scores @ tilts)
            total = resistances.sum(axis=1, keepdims=True)
            predicted = (resistances @ shares + constants) / total
            residuals = predicted - whitened
            weights = residuals / total
            by_log = resistances * (weights @ shares.T - np.vecdot(weights, predicted)[:, None])
            gradient = (by_log * by_tilt) @ tilts.T - by_log @ middles.T
            return np.vecdot(residuals, residuals) / 2, gradient

        return evaluate

    def summarise(self, readings: Array, noise: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Return each quantity's mean, its std, and then draws of it. `noise` is the readings' stds."""
        direct = np.array(list(self.direct.values()))

        def quantities(scores: Array) -> Array:
            return np.hstack([self.respond(scores)[:, len(readings) :], scores @ direct.T])

        draws = hamiltonian.sample(self.misfit(readings, noise), quantities, self.size, rng)
        kept = rng.permutation(draws)[:_MOST_DRAWS]
        summaries = np.vstack([draws.mean(axis=0), draws.std(axis=0), kept])
        names = [*map(reference.probe_name, range(len(self.probes))), *self.direct]
        return dict(zip(names, summaries.T, strict=True))

    def _downstream(self, points: Array) -> Array:
        """Return the share (cells, points) of each cell that lies to the right of each point."""
        cells = self.middles.shape[1]
        return np.clip(np.arange(1, cells + 1)[:, None] - cells * points, 0, 1)


def _resistances(middles: Array, tilts: Array) -> tuple[Array, Array]:
    """Return each cell's resistance, and its logarithm's derivative by the tilt.

    A cell's conductivity is the Gauss rule's mean, of exp(middle - tilt), exp(middle) and exp(middle + tilt).
    """
    upper = np.exp(tilts)
    lower = 1 / upper
    mean = 4 / 9 + 5 / 18 * (upper + lower)
    return np.exp(-middles) / (middles.shape[-1] * mean), 5 / 18 * (lower - upper) / mean
