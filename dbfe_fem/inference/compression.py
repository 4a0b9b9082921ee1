"""Any number of readings, reduced exactly to as many as a model of them has coefficients.

Where the whitened predictions are A c, and A = Q R, the misfit splits into two parts:

    |y - A c|^2 = |Q^T y - R c|^2 + |y - Q Q^T y|^2.

So Q^T y are sufficient statistics, and the rest is one more reading that is predicted to be zero. Norms and
inner products of residuals are kept. Each set of readings is reduced apart, so its noise may have an unknown
level. An unknown gain or offset of the sensors only adds coefficients.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgeqrt

from dbfe_fem.arrays import Array, chunks, groups_of
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.inference.likelihood.noise import Values
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.problem import Readings
from dbfe_fem.surrogate.readout import Readout
from dbfe_fem.symbolic.expression import Expression, number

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

    The readings are linear in those coefficients times each of the `gains`, and in the `offsets`, which are
    all functions of the parameters. Each of the `triangles` (groups, n, n) takes these n numbers of its entry
    of `frames` to its row of `columns` in that u.
    """

    posterior: Posterior
    gains: Sequence[Expression]
    offsets: Sequence[Expression]
    triangles: Array
    frames: Array
    columns: Array

    def __call__(self, scores: Array, coefficients: Array) -> Array:
        """That u, for the coefficients (count, frames, w) of some draws. A NaN or infinite draw stays so."""
        u = np.zeros((len(scores), len(self.posterior.likelihood.observed)))
        values = self.posterior.values(scores) if self.offsets else {}
        by_group = coefficients.swapaxes(0, 1)[self.frames]
        ones = np.ones((*by_group.shape[:2], 1))
        with np.errstate(all="ignore"):
            parts = [np.reshape(gain(values), (-1, 1)) * by_group for gain in self.gains]
            parts += [np.reshape(offset(values), (-1, 1)) * ones for offset in self.offsets]
            u[:, self.columns] = (np.concatenate(parts, axis=2) @ self.triangles.mT).swapaxes(0, 1)
        u[~np.isfinite(u).all(axis=1)] = np.inf
        u[np.isnan(coefficients).any(axis=(1, 2))] = np.nan
        return u


def compress(posterior: Posterior, readout: Readout) -> Compression | None:
    """None where it would gain little, or could not be exact.

    It is exact if the sensors read an affine function of u, the noise's covariance is known but for a level
    for each set, and neither links two frames.
    """
    likelihood = posterior.likelihood
    noise = likelihood.noise
    if likelihood.hyperparameters or noise.has_unknown_correlation or not (terms := posterior.affine()):
        return None
    whitening = noise.whitening()[0]
    gains = {factor: whitening @ matrix for factor, (matrix, _) in terms.items() if matrix.nnz}
    offsets = {
        factor: whitening @ (matrix @ readout.offset + rest) for factor, (matrix, rest) in terms.items()
    }
    targets = whitening @ likelihood.observed - offsets.pop(number(1))
    frame_count, width = readout.shape
    if not gains or LEAST_GAIN * frame_count * (len(gains) * width + len(offsets)) > len(targets):
        return None
    frames = _frames_of(sparse.hstack(list(gains.values())), np.tile(readout.frames, len(gains)))
    if frames is None:
        return None
    columns = [matrix @ readout.mixing for matrix in gains.values()]
    columns += [sparse.csr_array(offset[:, None]) for offset in offsets.values()]
    patterns = (
        block_diag(*[readout.patterns] * len(gains), np.eye(len(offsets))) if offsets else readout.patterns
    )
    groups = groups_of(noise.sets * frame_count + frames)
    triangles, statistics, left_over = _factorised(sparse.hstack(columns, "csr"), patterns, targets, groups)
    firsts = [rows[0] for rows in groups]
    sets = noise.sets[firsts]
    by_set = [
        np.append(statistics[sets == index], np.linalg.norm(left_over[sets == index]))
        for index in range(len(noise.readings))
    ]
    compressed = posterior.with_likelihood(CompressedLikelihood(likelihood, by_set))
    places = np.arange(statistics.size).reshape(statistics.shape) + sets[:, None]
    return Compression(compressed, list(gains), list(offsets), triangles, frames[firsts], places)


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
    for index, rows in enumerate(groups):
        own = design[rows]
        alike[own.indptr.tobytes(), own.indices.tobytes(), own.data.tobytes()].append(index)
    width = patterns.shape[1]
    triangles = np.zeros((len(groups), width, width))
    statistics = np.zeros((len(groups), width))
    left_over = np.zeros(len(groups))
    for numbers in alike.values():
        sides = np.column_stack([targets[groups[index]] for index in numbers])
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
