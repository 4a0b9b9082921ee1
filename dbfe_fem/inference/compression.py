"""Lossless compression of the readings to sufficient statistics, for a surrogate with a linear readout.

Let y be the whitened readings, and A c their prediction from a surrogate's coefficients c. With the thin QR
factorisation A = Q R, the misfit splits into two parts:

    |y - A c|^2 = |Q^T y - R c|^2 + |y - Q Q^T y|^2.

So Q^T y are sufficient statistics, and the norm of the rest is one more reading that is predicted to be zero.
Norms and inner products of residuals are kept. Each set of readings is compressed apart, so its noise may
have an unknown level. An unknown gain or offset of the sensors only adds coefficients.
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

_MIN_COMPRESSION_RATIO = 2
"""The smallest ratio of readings to statistics. Below it, the products with R would cost what they save."""
_QR_BLOCK_SIZE = 32
"""The number of columns that LAPACK's blocked QR factorises at a time."""


class CompressedLikelihood(Likelihood):
    """The likelihood of the original readings, as a function of predictions of their sufficient statistics.

    Its normalising constant is the original one, so the evidence does not change.

    Args:
        original: The likelihood of all the readings.
        statistics: For each set of readings, Q^T y followed by the norm of the rest of y.
    """

    def __init__(self, original: Likelihood, statistics: Sequence[Array]) -> None:
        sets = list(zip(original.noise.readings, statistics, strict=True))
        super().__init__([_as_readings(values, part) for part, values in sets], discrepancy=False)
        dropped = [(part.noise, len(part.values) - len(values)) for part, values in sets]
        self._dropped_by_level = [(noise, count) for noise, count in dropped if isinstance(noise, str)]
        half_log_det = original.noise.whitening()[1]
        self._log_constant = -half_log_det - sum(count for _, count in dropped) * np.log(2 * np.pi) / 2

    def log_density(self, predicted: Array, values: Values, extra_variance: Array | None = None) -> Array:
        """Return the original log likelihood (count,), given `predicted` statistics (count, statistics).

        It takes no `extra_variance`, which would change the whitening.
        """
        assert extra_variance is None
        compressed = super().log_density(predicted, values)
        with np.errstate(all="ignore"):
            half_log_det = sum(count * np.log(values[name]) for name, count in self._dropped_by_level)
            return np.where(np.isfinite(compressed), compressed + self._log_constant - half_log_det, -np.inf)


def _as_readings(values: Array, original: Readings) -> Readings:
    """Wrap whitened statistics as a set of readings, whose noise std is 1 or the original's unknown level."""
    count = len(values)
    noise = original.noise if isinstance(original.noise, str) else np.ones(count)
    return Readings(np.zeros((count, 1)), np.zeros(count), values, noise)


@dataclass(frozen=True, eq=False)
class Compression:
    """The map c -> R c from a surrogate's coefficients to predicted statistics, and the posterior given them.

    A group is the readings of one set that depend on one frame of the readout. Its n regressors are that
    frame's coefficients times each of the `gains`, and then the `offsets`.

    Attributes:
        posterior: The same posterior as the original, which takes the predicted statistics as its u.
        gains: The functions of the parameters that multiply u in what the sensors read.
        offsets: The functions of the parameters that multiply a known term there.
        triangles: The factor R (groups, n, n) of each group.
        frames: The frame (groups,) of each group.
        columns: The positions (groups, n) of each group's statistics among all of them.
    """

    posterior: Posterior
    gains: Sequence[Expression]
    offsets: Sequence[Expression]
    triangles: Array
    frames: Array
    columns: Array

    def __call__(self, scores: Array, coefficients: Array) -> Array:
        """Predict the sufficient statistics at some draws.

        Args:
            scores: The normal scores (count, d) of the draws.
            coefficients: The surrogate's coefficients (count, frames, w) at those draws.

        Returns:
            The predictions (count, statistics). A draw with a NaN coefficient gets a row of NaN, and any
            other that is not finite a row of inf.
        """
        predicted = np.zeros((len(scores), len(self.posterior.likelihood.observed)))
        values = self.posterior.values(scores) if self.offsets else {}
        by_group = coefficients.swapaxes(0, 1)[self.frames]
        ones = np.ones((*by_group.shape[:2], 1))
        with np.errstate(all="ignore"):
            parts = [np.reshape(gain(values), (-1, 1)) * by_group for gain in self.gains]
            parts += [np.reshape(offset(values), (-1, 1)) * ones for offset in self.offsets]
            predicted[:, self.columns] = (np.concatenate(parts, axis=2) @ self.triangles.mT).swapaxes(0, 1)
        predicted[~np.isfinite(predicted).all(axis=1)] = np.inf
        predicted[np.isnan(coefficients).any(axis=(1, 2))] = np.nan
        return predicted


def compress(posterior: Posterior, readout: Readout) -> Compression | None:
    """Compress a posterior's readings to sufficient statistics for one surrogate.

    This is exact if the sensors read an affine function of u, the covariance of the readings is known but
    for a level for each set, and neither of those couples two frames.

    Args:
        posterior: The posterior given all the readings.
        readout: The surrogate's linear map from its coefficients to u at the readings.

    Returns:
        The compression, or None if it could not be exact or would save little.
    """
    likelihood = posterior.likelihood
    noise = likelihood.noise
    if likelihood.hyperparameters or noise.has_unknown_correlation:
        return None
    terms = posterior.affine()
    if not terms:
        return None

    whitening = noise.whitening()[0]
    gains = {factor: whitening @ matrix for factor, (matrix, _) in terms.items() if matrix.nnz}
    offsets = {
        factor: whitening @ (matrix @ readout.offset + rest) for factor, (matrix, rest) in terms.items()
    }
    known_offset = offsets.pop(number(1))
    y = whitening @ likelihood.observed - known_offset
    frame_count, width = readout.shape
    if not gains or _MIN_COMPRESSION_RATIO * frame_count * (len(gains) * width + len(offsets)) > len(y):
        return None
    frames = _frames_of(sparse.hstack(list(gains.values())), np.tile(readout.frames, len(gains)))
    if frames is None:
        return None

    mixing = [matrix @ readout.mixing for matrix in gains.values()]
    mixing += [sparse.csr_array(offset[:, None]) for offset in offsets.values()]
    patterns = (
        block_diag(*[readout.patterns] * len(gains), np.eye(len(offsets))) if offsets else readout.patterns
    )
    groups = groups_of(noise.sets * frame_count + frames)
    triangles, statistics, residual_norms = _qr_by_group(sparse.hstack(mixing, "csr"), patterns, y, groups)

    first_rows = [rows[0] for rows in groups]
    sets = noise.sets[first_rows]
    by_set = [
        np.append(statistics[sets == index], np.linalg.norm(residual_norms[sets == index]))
        for index in range(len(noise.readings))
    ]
    compressed = posterior.with_likelihood(CompressedLikelihood(likelihood, by_set))
    # Each earlier set ends in a residual norm, which takes one more position.
    columns = np.arange(statistics.size).reshape(statistics.shape) + sets[:, None]
    return Compression(compressed, list(gains), list(offsets), triangles, frames[first_rows], columns)


def _frames_of(matrix: sparse.csr_array, column_frames: Array) -> Array | None:
    """Return the frame that each row of `matrix` depends on, or None if some row depends on two."""
    rows, columns = matrix.tocoo().coords
    row_frames = np.zeros(matrix.shape[0], dtype=int)
    row_frames[rows] = column_frames[columns]
    return row_frames if np.array_equal(row_frames[rows], column_frames[columns]) else None


def _qr_by_group(
    mixing: sparse.csr_array, patterns: Array, y: Array, groups: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """Return R, Q^T y and |y - Q Q^T y| for each group of rows of the design matrix A = mixing @ patterns.

    Groups with the same design matrix, such as the frames of a film, share one factorisation.
    """
    groups_by_design = defaultdict(list)
    for index, rows in enumerate(groups):
        block = mixing[rows]
        groups_by_design[block.indptr.tobytes(), block.indices.tobytes(), block.data.tobytes()].append(index)
    width = patterns.shape[1]
    triangles = np.zeros((len(groups), width, width))
    statistics = np.zeros((len(groups), width))
    residual_norms = np.zeros(len(groups))
    for alike in groups_by_design.values():
        right_sides = np.column_stack([y[groups[index]] for index in alike])
        factor = _tall_skinny_qr(mixing[groups[alike[0]]], patterns, right_sides)
        top = factor[:width]
        triangles[alike, : len(top)] = top[:, :width]
        statistics[alike, : len(top)] = top[:, width:].T
        residual_norms[alike] = np.linalg.norm(factor[width:, width:], axis=0)
    return triangles, statistics, residual_norms


def _tall_skinny_qr(mixing: sparse.csr_array, patterns: Array, right_sides: Array) -> Array:
    """Return the R factor of [mixing @ patterns, right_sides], without forming that matrix whole.

    This is sequential TSQR (Demmel, Grigori, Hoemmen and Langou, 2012).
    """
    width = patterns.shape[1] + right_sides.shape[1]
    factor = np.empty((0, width))
    patterns = np.ascontiguousarray(patterns)
    for rows in chunks(len(right_sides), width, max(1 << 17, 4 * width**2)):
        stacked = np.block([[factor], [mixing[rows] @ patterns, right_sides[rows]]])
        factor = np.triu(dgeqrt(min(_QR_BLOCK_SIZE, *stacked.shape), stacked)[0][:width])
    return factor
