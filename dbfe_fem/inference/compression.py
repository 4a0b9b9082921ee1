"""Any number of readings, reduced exactly to as many as a model of them has coefficients.

Where the whitened predictions are A c, and A = Q R, the misfit splits into two parts:

    |y - A c|^2 = |Q^T y - R c|^2 + |y - Q Q^T y|^2.

So Q^T y are sufficient statistics, and the rest is one more reading that is predicted to be zero. Norms and
inner products of residuals are kept. Each set of readings is reduced apart, so its noise may have an unknown
level.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgeqrt

from dbfe_fem.arrays import Array, chunks, groups_of
from dbfe_fem.inference.likelihood import Likelihood
from dbfe_fem.inference.noise import Values
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.problem import Readings
from dbfe_fem.surrogate.readout import Readout

LEAST_GAIN = 2
"""A compression must leave so many times fewer readings, or it would not repay its own products."""
_PANEL = 32
"""The columns that LAPACK's recursive QR takes at a time."""


class CompressedLikelihood(Likelihood):
    """The likelihood of the `original` readings, as a function of predictions of their `statistics`."""

    def __init__(self, original: Likelihood, statistics: Sequence[Array]) -> None:
        sets = list(zip(original.noise.readings, statistics, strict=True))
        super().__init__([_as_readings(values, part) for part, values in sets], discrepancy=False)
        dropped = [(part.noise, len(part.values) - len(values)) for part, values in sets]
        self._dropped = [(noise, count) for noise, count in dropped if isinstance(noise, str)]
        log_volume = original.noise.whitening()[1]
        self._constant = -log_volume - sum(count for _, count in dropped) * np.log(2 * np.pi) / 2

    def log_density(self, predicted: Array, values: Values, extra_variance: Array | None = None) -> Array:
        assert extra_variance is None
        heights = super().log_density(predicted, values)
        with np.errstate(all="ignore"):
            log_volume = sum(count * np.log(values[name]) for name, count in self._dropped)
            return np.where(np.isfinite(heights), heights + self._constant - log_volume, -np.inf)


def _as_readings(values: Array, original: Readings) -> Readings:
    """Whitened values, whose noise is 1 unless its level is unknown."""
    count = len(values)
    noise = original.noise if isinstance(original.noise, str) else np.ones(count)
    return Readings(np.zeros((count, 1)), np.zeros(count), values, noise)


@dataclass(frozen=True, eq=False)
class Compression:
    """A `posterior` that equals the original one, and whose u is what this makes of a readout's coefficients.

    Each of the `triangles` (groups, w, w) takes the coefficients of its entry of `frames` to its row of
    `columns` in that u.
    """

    posterior: Posterior
    triangles: Array
    frames: Array
    columns: Array

    def __call__(self, coefficients: Array) -> Array:
        """That u, for coefficients (count, frames, w). A draw that is NaN or infinite stays so."""
        u = np.zeros((len(coefficients), len(self.posterior.likelihood.observed)))
        with np.errstate(all="ignore"):
            products = coefficients.swapaxes(0, 1)[self.frames] @ self.triangles.mT
        u[:, self.columns] = products.swapaxes(0, 1)
        u[~np.isfinite(u).all(axis=1)] = np.inf
        u[np.isnan(coefficients).any(axis=(1, 2))] = np.nan
        return u


def compress(posterior: Posterior, readout: Readout) -> Compression | None:
    """None where it would gain little, or could not be exact.

    It is exact if the sensors read a fixed affine function of u, the noise's covariance is known but for a
    level for each set, and neither links two frames.
    """
    likelihood = posterior.likelihood
    noise = likelihood.noise
    frame_count, width = readout.shape
    if LEAST_GAIN * frame_count * width > len(likelihood.observed):
        return None
    if likelihood.hyperparameters or noise.has_unknown_correlation or not (affine := posterior.affine()):
        return None
    gains, at_zero = affine
    whitening = noise.whitening()[0]
    weights = sparse.csr_array(whitening @ gains)
    if (frames := _frames_of(weights, readout.frames)) is None:
        return None
    design = sparse.csr_array(weights @ readout.mixing)
    targets = whitening @ (likelihood.observed - at_zero) - weights @ readout.offset
    groups = groups_of(noise.sets * frame_count + frames)
    triangles, statistics, left_over = _factorised(design, readout.patterns, targets, groups)
    firsts = [rows[0] for rows in groups]
    sets = noise.sets[firsts]
    by_set = [
        np.append(statistics[sets == number], np.linalg.norm(left_over[sets == number]))
        for number in range(len(noise.readings))
    ]
    columns = np.arange(statistics.size).reshape(statistics.shape) + sets[:, None]
    compressed = posterior.with_likelihood(CompressedLikelihood(likelihood, by_set))
    return Compression(compressed, triangles, frames[firsts], columns)


def _frames_of(weights: sparse.csr_array, frames: Array) -> Array | None:
    """The frame that each row of `weights` reads, given those of its columns. None if one reads two."""
    rows, columns = weights.tocoo().coords
    found = np.zeros(weights.shape[0], dtype=int)
    found[rows] = frames[columns]
    return found if np.array_equal(found[rows], frames[columns]) else None


def _factorised(
    design: sparse.csr_array, patterns: Array, targets: Array, groups: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """For each group of rows, with A = design @ patterns and y the targets: R, Q^T y and |y - Q Q^T y|.

    Groups with the same design, as the frames of a film have, share one factorisation.
    """
    alike = defaultdict(list)
    for number, rows in enumerate(groups):
        own = design[rows]
        alike[own.indptr.tobytes(), own.indices.tobytes(), own.data.tobytes()].append(number)
    width = patterns.shape[1]
    triangles = np.zeros((len(groups), width, width))
    statistics = np.zeros((len(groups), width))
    left_over = np.zeros(len(groups))
    for numbers in alike.values():
        sides = np.column_stack([targets[groups[number]] for number in numbers])
        factor = _triangle(design[groups[numbers[0]]], patterns, sides)
        top = factor[:width]
        triangles[numbers, : len(top)] = top[:, :width]
        statistics[numbers, : len(top)] = top[:, width:].T
        left_over[numbers] = np.linalg.norm(factor[width:, width:], axis=0)
    return triangles, statistics, left_over


def _triangle(design: sparse.csr_array, patterns: Array, sides: Array) -> Array:
    """R of the QR of [design @ patterns, sides], by tall-skinny QR: the whole matrix is never formed."""
    width = patterns.shape[1] + sides.shape[1]
    factor = np.empty((0, width))
    patterns = np.ascontiguousarray(patterns)
    for rows in chunks(len(sides), width, max(1 << 17, 4 * width**2)):
        stacked = np.block([[factor], [design[rows] @ patterns, sides[rows]]])
        factor = np.triu(dgeqrt(min(_PANEL, *stacked.shape), stacked)[0][:width])
    return factor
