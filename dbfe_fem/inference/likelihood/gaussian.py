"""The Gaussian likelihood of the readings, with the model discrepancy integrated out.

As in Kennedy and O'Hagan (2001), the readings are y = f + discrepancy + noise for a prediction f. Both errors
are Gaussian with zero mean, so y ~ N(f, C), where C is the sum of their covariances.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError
from dbfe_fem.inference.likelihood.discrepancy import Block, blocks_of, log_volume, solve_lower
from dbfe_fem.inference.likelihood.noise import Noise, Values
from dbfe_fem.problem import Readings

MOST_DENSE_READINGS = 500
"""The most readings where a discrepancy couples sensors and a correlation time couples their times.

Together they make C dense, and every draw needs its Cholesky factorisation.
"""


class Likelihood:
    """The density N(y; f, C) of all m readings y, given a model's predictions f.

    The methods take `values`, which maps each of `names` to an array (count,), or to a float for one draw.
    An `extra_variance` (m,) is added to the noise's variance, and so shares its correlation in time.

    Args:
        readings: The sets of readings, which are concatenated in this order.
        discrepancy: Whether C includes the model discrepancy.

    Attributes:
        noise: The measurement noise.
        observed: The readings y (m,).
        points: Their positions (m, gdim).
        times: Their times (m,).
        hyperparameters: The names of the discrepancy's variance, and of its strength along each axis.
        names: The names of all unknowns that C depends on: the noise's, and then the `hyperparameters`.
    """

    def __init__(self, readings: Sequence[Readings], discrepancy: bool) -> None:
        if not sum(len(part.values) for part in readings):
            raise InputError("There are no readings to calibrate on. Add an [observations] table.")
        self.noise = Noise(readings)
        self.observed = np.concatenate([part.values for part in readings]).astype(float)
        self.points = np.concatenate([part.points for part in readings]).astype(float)
        self.times = self.noise.times
        strengths = [f"discrepancy.strength_{axis}" for axis in "xyz"[: self.points.shape[1]]]
        self.hyperparameters = ("discrepancy.variance", *strengths) if discrepancy else ()
        self.names = self.noise.names + self.hyperparameters
        self._blocks = blocks_of(readings) if discrepancy else []
        self._has_discrepancy = np.zeros(len(self.observed), dtype=bool)
        for block in self._blocks:
            self._has_discrepancy[block.index] = True
        self._is_dense = self.noise.correlated and bool(np.any(self.noise.is_timed & self._has_discrepancy))
        size = len(self.observed)
        if self._is_dense and size > MOST_DENSE_READINGS:
            raise InputError(
                f"[discrepancy] together with a correlation_time allows {MOST_DENSE_READINGS} readings, and "
                f"there are {size}. Thin the readings, or remove one of the two."
            )
        self._entries_per_draw = (
            size**2 if self._is_dense else max([size, *(block.squares[0].size for block in self._blocks)])
        )

    def log_density(self, predicted: Array, values: Values, extra_variance: Array | None = None) -> Array:
        """Evaluate the log likelihood, -(r^T C^-1 r + log det C + m log(2 pi)) / 2 with r = y - f.

        Args:
            predicted: The predictions f (count, m).
            values: The unknowns of C for each draw.
            extra_variance: A variance (m,) to add to the noise's.

        Returns:
            The log likelihood (count,). It is -inf where f is not finite, or an unknown of C is not positive.
        """
        values = self._broadcast(values, len(predicted))
        is_valid = np.isfinite(predicted).all(axis=1)
        for column in values.values():
            # Beyond these bounds a square would underflow or overflow.
            is_valid &= (column > 1e-150) & (column < 1e150)
        valid_rows = np.flatnonzero(is_valid)
        result = np.full(len(predicted), -np.inf)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for some in chunks(len(valid_rows), self._entries_per_draw):
                rows = valid_rows[some]
                residuals = self.observed - predicted[rows]
                white, half_log_det = self._whiten(residuals, _select(values, rows), extra_variance)
                result[rows] = -np.einsum("ij,ij->i", white, white) / 2 - half_log_det
        return np.where(np.isfinite(result), result, -np.inf) - len(self.observed) / 2 * np.log(2 * np.pi)

    def whiten(
        self, residuals: Array, values: Mapping[str, float], extra_variance: Array | None = None
    ) -> Array:
        """Whiten residuals r, so that they are independent and standard normal if the model is right.

        Args:
            residuals: The residuals (k, m).
            values: The unknowns of C at one draw.
            extra_variance: A variance (m,) to add to the noise's.

        Returns:
            L^-1 r (k, m), where L L^T = C.
        """
        return self._whiten(np.asarray(residuals, dtype=float), self._broadcast(values, 1), extra_variance)[0]

    def noise_std(self, values: Values) -> Array:
        """Return the noise's std (count, m), without the discrepancy. If `values` is empty, count is 1."""
        count = max((len(np.atleast_1d(column)) for column in values.values()), default=1)
        noise_values = {name: np.atleast_1d(values[name]) for name in self.noise.names}
        return np.sqrt(self.noise.variance(noise_values)) * np.ones((count, 1))

    def draw(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw replicated readings from N(f, C), as a posterior predictive check needs them.

        Args:
            predicted: The predictions f (count, m).
            values: The unknowns of C for each draw.
            rng: The source of the noise and the discrepancy.

        Returns:
            One replicate (count, m) for each prediction.
        """
        values = self._broadcast(values, len(predicted))
        readings = predicted + self.noise.draw(len(predicted), values, rng)
        for block in self._blocks:
            for some in chunks(len(predicted), self._entries_per_draw):
                variances, axes = np.linalg.eigh(self._kernel(block, _select(values, some)))
                white = rng.standard_normal((len(axes), *block.index.shape))
                readings[some, block.index] += white * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.mT
        return readings

    def weigh(self, residuals: Array, values: Values | Mapping[str, float]) -> Array:
        """Return C^-1 r (k, m) for `residuals` r (k, m). The `values` are of one draw, or of one a row."""
        if not (self._blocks or self.names):
            return self.noise.weigh(residuals, {})
        return self._apply_precision(residuals, values)[0]

    def left_out(self, predicted: Array, values: Values) -> Array:
        """Evaluate the leave-one-out log density of each reading, log p(y_i | all other readings, draw).

        With P = C^-1, that conditional is Gaussian with the variance 1 / P_ii, and y_i lies (P r)_i / P_ii
        from its mean (Sundararajan and Keerthi, 2001).

        Args:
            predicted: The predictions f (count, m).
            values: The unknowns of C for each draw.

        Returns:
            The log densities (count, m).
        """
        log_densities = np.empty(predicted.shape)
        for rows in chunks(len(predicted), self._entries_per_draw):
            weighted, diagonal = self._apply_precision(self.observed - predicted[rows], _select(values, rows))
            log_densities[rows] = (np.log(diagonal / (2 * np.pi)) - weighted**2 / diagonal) / 2
        return log_densities

    def _apply_precision(self, residuals: Array, given: Values | Mapping[str, float]) -> tuple[Array, Array]:
        """Return C^-1 r (k, m) for the residuals r, and the diagonal of C^-1."""
        values = {name: np.atleast_1d(np.asarray(given[name], dtype=float)) for name in self.names}
        if self._is_dense:
            precisions = np.linalg.inv(self._covariance(values, None))
            return np.vecdot(precisions, residuals[:, None]), np.diagonal(precisions, axis1=1, axis2=2)
        weighted = self.noise.weigh(residuals, values)
        variance = self.noise.variance(values)
        diagonal = self.noise.precisions(values) * np.ones((len(residuals), 1))
        for block in self._blocks:
            kernel = self._kernel(block, values)[:, None]
            for some in chunks(len(block.index), kernel.size):
                index = block.index[some]
                precisions = np.linalg.inv(kernel + variance[:, index, None] * np.eye(index.shape[1]))
                weighted[:, index] = np.vecdot(precisions, residuals[:, index][:, :, None])
                diagonal[:, index] = np.diagonal(precisions, axis1=2, axis2=3)
        return weighted, diagonal

    def discrepancy_mean(self, residual: Array, values: Mapping[str, float]) -> Array:
        """Compute the discrepancy's conditional mean K C^-1 r, where K is its covariance.

        Args:
            residual: The residual r = y - f (m,).
            values: The unknowns of C at one draw.

        Returns:
            The mean (m,) at the readings. It is zero at those that have no discrepancy.
        """
        draw = self._broadcast(values, 1)
        weighted = self.weigh(residual[None], draw)[0]
        mean = np.zeros(len(residual))
        for block in self._blocks:
            mean[block.index] = weighted[block.index] @ self._kernel(block, draw)[0]
        return mean

    def _broadcast(self, values: Mapping[str, Array] | Mapping[str, float], count: int) -> Values:
        """Return the unknowns of C alone, each as an array (count,)."""
        return {name: np.full(count, values[name], dtype=float) for name in self.names}

    def _kernel(self, block: Block, values: Values) -> Array:
        variance, *strengths = (values[name] for name in self.hyperparameters)
        return block.kernel(variance, np.column_stack(strengths))

    def _covariance(self, values: Values, extra: Array | None) -> Array:
        """Return C as dense matrices (count, m, m)."""
        covariance = self.noise.covariance(values, extra) * np.ones((len(values[self.names[0]]), 1, 1))
        diagonal = np.arange(len(self.observed))
        # Without a nugget, a very long correlation time would make the matrix singular.
        covariance[:, diagonal, diagonal] *= 1 + 1e-12
        for block in self._blocks:
            kernel = self._kernel(block, values)
            covariance[:, block.index[:, :, None], block.index[:, None]] += kernel[:, None]
        return covariance

    def _whiten(self, residuals: Array, values: Values, extra: Array | None) -> tuple[Array, Array]:
        """Return L^-1 r (count, m) and half of log det C. The `values` are of one draw, or of one a row."""
        if not self._blocks:
            return self.noise.whiten(residuals, values, extra)
        if self._is_dense:
            factors = np.linalg.cholesky(self._covariance(values, extra))
            return solve_lower(factors, residuals[:, None])[:, 0], log_volume(factors)
        variance = self.noise.variance(values, extra)
        if self._has_discrepancy.all():
            white = np.empty_like(residuals)
            half_log_det = np.zeros(1)
        else:
            white, half_log_det = self.noise.whiten(residuals, values, extra)
            # The blocks count their own readings' noise.
            half_log_det = half_log_det - np.log(variance[:, self._has_discrepancy]).sum(axis=1) / 2
        for block in self._blocks:
            kernel = self._kernel(block, values)
            white[:, block.index], of_block = block.whiten(
                residuals[:, block.index], kernel, variance[:, block.index]
            )
            half_log_det = half_log_det + of_block
        return white, half_log_det


def _select(values: Values, rows: Array | slice) -> Values:
    return {name: column[rows] for name, column in values.items()}
