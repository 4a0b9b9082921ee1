"""The Gaussian likelihood of the readings, with the model's discrepancy integrated out."""

from collections.abc import Mapping, Sequence

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError
from dbfe_fem.inference.likelihood.discrepancy import Block, blocks_of, log_volume, solve_lower
from dbfe_fem.inference.likelihood.noise import Noise, Values
from dbfe_fem.problem import Readings

MOST_DENSE_READINGS = 500
"""A discrepancy links sensors and a correlation time links times: together they need one dense matrix."""


class Likelihood:
    """The density of all m readings, in the order given, around a model's predictions.

    `values` maps the names of parameters and `hyperparameters` to (count,) arrays, or to floats for one draw.
    `extra_variance` (m,) is added to the noise's variance, and so shares its correlation in time.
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
        self._is_plain = np.ones(len(self.observed), dtype=bool)
        for block in self._blocks:
            self._is_plain[block.index] = False
        self._dense = self.noise.correlated and bool(np.any(self.noise.is_timed & ~self._is_plain))
        size = len(self.observed)
        if self._dense and size > MOST_DENSE_READINGS:
            raise InputError(
                f"[discrepancy] together with a correlation_time allows {MOST_DENSE_READINGS} readings, and "
                f"there are {size}. Thin the readings, or remove one of the two."
            )
        self._numbers_per_draw = (
            size**2 if self._dense else max([size, *(b.squares[0].size for b in self._blocks)])
        )

    def log_density(self, predicted: Array, values: Values, extra_variance: Array | None = None) -> Array:
        """The normalised log density (count,) for predictions (count, m); -inf where a draw is impossible."""
        values = self._needed(values, len(predicted))
        possible = np.isfinite(predicted).all(axis=1)
        for column in values.values():
            # Beyond these bounds a square would underflow or overflow.
            possible &= (column > 1e-150) & (column < 1e150)
        result, rows = np.full(len(predicted), -np.inf), np.flatnonzero(possible)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for some in chunks(len(rows), self._numbers_per_draw):
                chosen = rows[some]
                residuals = self.observed - predicted[chosen]
                white, volume = self._whiten(residuals, _select(values, chosen), extra_variance)
                result[chosen] = -np.einsum("ij,ij->i", white, white) / 2 - volume
        return np.where(np.isfinite(result), result, -np.inf) - len(self.observed) / 2 * np.log(2 * np.pi)

    def whiten(
        self, residuals: Array, values: Mapping[str, float], extra_variance: Array | None = None
    ) -> Array:
        """Residuals (k, m) as scores (k, m) that are independent and standard normal under one draw."""
        return self._whiten(np.asarray(residuals, dtype=float), self._needed(values, 1), extra_variance)[0]

    def noise_std(self, values: Values) -> Array:
        """The noise's standard deviation (count, m), without the discrepancy. Count is 1 for no values."""
        count = max((len(np.atleast_1d(column)) for column in values.values()), default=1)
        named = {name: np.atleast_1d(values[name]) for name in self.noise.names}
        return np.sqrt(self.noise.variance(named)) * np.ones((count, 1))

    def draw(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """Readings (count, m) as they might have been: predictions plus fresh discrepancy and noise."""
        values = self._needed(values, len(predicted))
        readings = predicted + self.noise.draw(len(predicted), values, rng)
        for block in self._blocks:
            for some in chunks(len(predicted), self._numbers_per_draw):
                variances, axes = np.linalg.eigh(self._kernel(block, _select(values, some)))
                scores = rng.standard_normal((len(axes), *block.index.shape))
                readings[some, block.index] += scores * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.mT
        return readings

    def weigh(self, residuals: Array, values: Values | Mapping[str, float]) -> Array:
        """The inverse of the covariance times residuals (k, m), for one draw or one a row."""
        return self._inverse(residuals, values)[0]

    def left_out(self, predicted: Array, values: Values) -> Array:
        """The log density (count, m) of each reading given all the others, as cross-validation needs it."""
        logs = np.empty(predicted.shape)
        for rows in chunks(len(predicted), self._numbers_per_draw):
            weights, diagonal = self._inverse(self.observed - predicted[rows], _select(values, rows))
            logs[rows] = (np.log(diagonal / (2 * np.pi)) - weights**2 / diagonal) / 2
        return logs

    def _inverse(self, residuals: Array, given: Values | Mapping[str, float]) -> tuple[Array, Array]:
        """Of the covariance: its product with the residuals, and its diagonal."""
        values = {name: np.atleast_1d(np.asarray(given[name], dtype=float)) for name in self.names}
        if self._dense:
            inverses = np.linalg.inv(self._covariance(values, None))
            return np.vecdot(inverses, residuals[:, None]), np.diagonal(inverses, axis1=1, axis2=2)
        weights, noise = self.noise.weigh(residuals, values), self.noise.variance(values)
        diagonal = self.noise.precisions(values) * np.ones((len(residuals), 1))
        for block in self._blocks:
            kernel = self._kernel(block, values)[:, None]
            for some in chunks(len(block.index), kernel.size):
                index = block.index[some]
                inverses = np.linalg.inv(kernel + noise[:, index, None] * np.eye(index.shape[1]))
                weights[:, index] = np.vecdot(inverses, residuals[:, index][:, :, None])
                diagonal[:, index] = np.diagonal(inverses, axis1=2, axis2=3)
        return weights, diagonal

    def discrepancy_mean(self, residual: Array, values: Mapping[str, float]) -> Array:
        """The expected discrepancy (m,) at the readings, given observed - predicted (m,) and one draw."""
        draw, mean = self._needed(values, 1), np.zeros(len(residual))
        weights = self.weigh(residual[None], draw)[0]
        for block in self._blocks:
            mean[block.index] = weights[block.index] @ self._kernel(block, draw)[0]
        return mean

    def _needed(self, values: Mapping[str, Array] | Mapping[str, float], count: int) -> Values:
        return {name: np.full(count, values[name], dtype=float) for name in self.names}

    def _kernel(self, block: Block, values: Values) -> Array:
        variance, *strengths = (values[name] for name in self.hyperparameters)
        return block.kernel(variance, np.column_stack(strengths))

    def _covariance(self, values: Values, extra: Array | None) -> Array:
        """The dense covariance (count, m, m) of noise and discrepancy."""
        covariance = self.noise.covariance(values, extra) * np.ones((len(values[self.names[0]]), 1, 1))
        diagonal = np.arange(len(self.observed))
        # An endless correlation time would make the matrix singular.
        covariance[:, diagonal, diagonal] *= 1 + 1e-12
        for block in self._blocks:
            covariance[:, block.index[:, :, None], block.index[:, None]] += self._kernel(block, values)[
                :, None
            ]
        return covariance

    def _whiten(self, residuals: Array, values: Values, extra: Array | None) -> tuple[Array, Array]:
        """Whitened residuals (count, m) and half the log determinant, for one draw or one a row."""
        if not self._blocks:
            return self.noise.whiten(residuals, values, extra)
        if self._dense:
            factors = np.linalg.cholesky(self._covariance(values, extra))
            return solve_lower(factors, residuals[:, None])[:, 0], log_volume(factors)
        noise = self.noise.variance(values, extra)
        white, volume = np.empty_like(residuals), np.zeros(1)
        if self._is_plain.any():
            white, volume = self.noise.whiten(residuals, values, extra)
            volume = volume - np.log(noise[:, ~self._is_plain]).sum(axis=1) / 2
        for block in self._blocks:
            kernel = self._kernel(block, values)
            white[:, block.index], part = block.whiten(
                residuals[:, block.index], kernel, noise[:, block.index]
            )
            volume = volume + part
        return white, volume


def _select(values: Values, rows: Array | slice) -> Values:
    return {name: column[rows] for name, column in values.items()}
