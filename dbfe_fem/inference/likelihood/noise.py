"""Gaussian measurement noise: independent, or an Ornstein-Uhlenbeck process in time at each sensor.

With a correlation time tau, the noise in units of its std is a first-order autoregression, AR(1), over each
sensor's readings:

    e_i = phi_i e_(i-1) + sqrt(1 - phi_i^2) z_i,    phi_i = exp(-(t_i - t_(i-1)) / tau),    z_i ~ N(0, 1).

Whitening recovers the innovations z in O(m) operations, at any spacing of the times.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from dbfe_fem.arrays import Array, distinct_rows
from dbfe_fem.errors import InputError
from dbfe_fem.problem import Readings

type Values = Mapping[str, Array]
"""The values (count,) of parameters and hyperparameters at some draws, by name."""


class Noise:
    """The noise of all m readings, whose covariance is C.

    The methods take the `values` of `names` at `count` draws. A result that depends on none of them has one
    row instead of `count`.

    Attributes:
        readings: The sets of readings, which are concatenated in this order.
        sets: The set (m,) of each reading.
        times: The time (m,) of each reading.
        sensors: The number (m,) of each reading's sensor. Two sets share no sensor.
        later: The readings (pairs,) that follow another at the same sensor.
        earlier: The reading (pairs,) that each of those follows.
        is_timed: Whether each reading (m,) is in a set with a correlation time.
        correlated: Whether any two readings are correlated.
        names: The parameters that stand for a noise level or a correlation time.
        has_unknown_correlation: Whether any correlation time is a parameter.
    """

    def __init__(self, readings: Sequence[Readings]) -> None:
        self.readings = tuple(readings)
        sizes = [len(part.values) for part in readings]
        self.sets = np.repeat(np.arange(len(sizes)), sizes)
        self.times = np.concatenate([part.times for part in readings]).astype(float)
        places = np.column_stack([self.sets, np.concatenate([part.places for part in readings])])
        self.sensors = distinct_rows(places)[1]
        self._order = np.lexsort((self.times, self.sensors))
        follows = np.diff(self.sensors[self._order]) == 0
        self.later = self._order[1:][follows]
        self.earlier = self._order[:-1][follows]

        self.is_timed = np.array([part.correlation_time is not None for part in readings])[self.sets]
        is_correlated = self.is_timed[self.later]
        self._current = self.later[is_correlated]
        self._previous = self.earlier[is_correlated]
        self._lags = self.times[self._current] - self.times[self._previous]
        self.correlated = bool(is_correlated.any())
        settings = [setting for part in readings for setting in (part.noise, part.correlation_time)]
        self.names = tuple(dict.fromkeys(setting for setting in settings if isinstance(setting, str)))
        self.has_unknown_correlation = any(isinstance(part.correlation_time, str) for part in readings)
        self._refuse_singular()

        self._sizes = np.array(sizes)
        self._known_std = np.concatenate(
            [np.full(len(p.values), 1.0 if isinstance(p.noise, str) else p.noise) for p in readings]
        )
        self._sum_log_known_std = float(np.log(self._known_std).sum())

        # A logger has few distinct lags, so phi is computed once for each class: a set and a lag in it.
        # A reading that depends on no other has an infinite lag, and so phi = 0.
        lags = np.full(len(self.times), np.inf)
        lags[self._current] = self._lags
        lags, lag_numbers = np.unique(lags, return_inverse=True)
        classes, self._class_of, self._class_sizes = np.unique(
            self.sets * len(lags) + lag_numbers, return_inverse=True, return_counts=True
        )
        self._class_sets = classes // len(lags)
        self._class_lags = lags[classes % len(lags)]
        self._previous_or_self = np.arange(len(self.times))
        self._previous_or_self[self._current] = self._previous

    def _refuse_singular(self) -> None:
        """Raise InputError for settings or readings that would make C singular."""
        for part in self.readings:
            for key, setting in (("noise", part.noise), ("correlation_time", part.correlation_time)):
                if setting is None or isinstance(setting, str):
                    continue
                numbers = np.atleast_1d(setting)
                bad = numbers[~(np.isfinite(numbers) & (numbers > 0))]
                if len(bad):
                    raise InputError(f"{part.source}: {key} is {bad[0]:g}. Give a positive number.")
        repeated = self._current[self._lags == 0]
        if len(repeated):
            raise InputError(
                f"{self.readings[self.sets[repeated[0]]].source}: one sensor has two readings at "
                f"t = {self.times[repeated[0]]:g}, which noise with a correlation_time cannot explain. "
                "Average them, or remove correlation_time."
            )

    def describe(self, reading: int) -> str:
        """Name the sensor of the reading with this index, for a message to the user."""
        number = int(self.sets[reading])
        table = self.readings[number]
        first = int(np.searchsorted(self.sets, number))
        fields = "" if table.fields == ("u",) else f"of {', '.join(table.fields)} "
        return f"sensor {fields}{table.sensor(reading - first)}"

    def _levels(self, values: Values) -> Array:
        """Return each set's unknown noise level (1 or count, sets), or 1 for a set whose std is known."""
        levels = [values[p.noise] if isinstance(p.noise, str) else np.ones(1) for p in self.readings]
        return np.column_stack(np.broadcast_arrays(*levels))

    def _by_reading(self, by_set: Array) -> Array:
        """Repeat the columns of an array (count, sets), so that it broadcasts against (count, m)."""
        return by_set if len(self._sizes) == 1 else np.repeat(by_set, self._sizes, axis=1)

    def variance(self, values: Values, extra: Array | None = None) -> Array:
        """Return the variance (1 or count, m) of each reading, plus an `extra` variance (m,)."""
        variance = (self._by_reading(self._levels(values)) * self._known_std) ** 2
        return variance if extra is None else variance + extra

    def _decay_rates(self, values: Values) -> Array:
        """Return 1 / tau (1 or count, sets). The entry of a set with no correlation time has no effect."""
        settings = [part.correlation_time or 1.0 for part in self.readings]
        times = [values[setting] if isinstance(setting, str) else np.full(1, setting) for setting in settings]
        return 1 / np.column_stack(np.broadcast_arrays(*times))

    def _ar1_by_class(self, values: Values) -> tuple[Array, Array]:
        """Return phi and the innovation's std, sqrt(1 - phi^2), each (1 or count, classes)."""
        decay = self._class_lags * self._decay_rates(values)[:, self._class_sets]
        return np.exp(-decay), np.sqrt(-np.expm1(-2 * decay))

    def _ar1_by_pair(self, values: Values) -> tuple[Array, Array]:
        """Return phi and the innovation's std for each reading that depends on the one before it."""
        phi, innovation_std = self._ar1_by_class(values)
        classes = self._class_of[self._current]
        return phi[:, classes], innovation_std[:, classes]

    def whiten(self, residuals: Array, values: Values, extra: Array | None) -> tuple[Array, Array]:
        """Transform residuals to their innovations, which are independent and standard normal.

        Args:
            residuals: The residuals (count, m).
            values: The noise's parameters, at one draw or at one for each row.
            extra: A variance (m,) to add to the noise's, or None.

        Returns:
            The innovations (count, m), and half of log det C (1 or count,).
        """
        if extra is None:
            levels = self._levels(values)
            std = self._by_reading(levels) * self._known_std
            half_log_det = self._sum_log_known_std + np.log(levels) @ self._sizes
        else:
            std = np.sqrt(self.variance(values, extra))
            half_log_det = np.log(std).sum(axis=1)
        white = residuals / std
        if self.correlated:
            phi, innovation_std = self._ar1_by_class(values)
            expected = white.take(self._previous_or_self, axis=1)
            expected *= phi.take(self._class_of, axis=1)
            white -= expected
            white /= innovation_std.take(self._class_of, axis=1)
            half_log_det = half_log_det + np.log(innovation_std) @ self._class_sizes
        return white, half_log_det

    def whitening(self) -> tuple[sparse.csr_array, float]:
        """Return `whiten` as a sparse matrix (m, m), and half of log det C, with each of `names` set to 1."""
        size = len(self.times)
        ones = dict.fromkeys(self.names, np.ones(1))
        phi, innovation_std = (by_class[0, self._class_of] for by_class in self._ar1_by_class(ones))
        lagged = sparse.csr_array((phi[self._current], (self._current, self._previous)), shape=(size, size))
        matrix = (
            sparse.diags_array(1 / innovation_std)
            @ (sparse.eye_array(size) - lagged)
            @ sparse.diags_array(1 / self._known_std)
        )
        return sparse.csr_array(matrix), self._sum_log_known_std + float(np.log(innovation_std).sum())

    def weigh(self, residuals: Array, values: Values) -> Array:
        """Return C^-1 r (count, m) for the `residuals` r (count, m), by whitening and its transpose."""
        weighted = self.whiten(residuals, values, None)[0]
        if self.correlated:
            phi, innovation_std = self._ar1_by_pair(values)
            weighted[:, self._current] /= innovation_std
            weighted[:, self._previous] -= phi * weighted[:, self._current]
        return weighted / np.sqrt(self.variance(values))

    def precisions(self, values: Values) -> Array:
        """Return the diagonal (1 or count, m) of the precision matrix C^-1."""
        diagonal = np.ones((len(self._decay_rates(values)), len(self.times)))
        if self.correlated:
            phi, innovation_std = self._ar1_by_pair(values)
            diagonal[:, self._current] = innovation_std**-2
            diagonal[:, self._previous] += (phi / innovation_std) ** 2
        return diagonal / self.variance(values)

    def draw(self, count: int, values: Values, rng: np.random.Generator) -> Array:
        """Return independent draws (count, m) of the noise, each with its own row of `values`."""
        size = len(self.times)
        noise = rng.standard_normal((count, size))
        if self.correlated:
            shape = count, len(self._current)
            phi, innovation_std = (np.broadcast_to(part, shape) for part in self._ar1_by_pair(values))
            noise[:, self._current] *= innovation_std
            # Sorted by sensor and time, the recursion is a lower bidiagonal system.
            bands = np.array([np.ones(size), np.zeros(size)])
            position = np.argsort(self._order)
            for row, row_phi in zip(noise, phi, strict=True):
                bands[1, position[self._previous]] = -row_phi
                row[self._order] = solve_banded((1, 0), bands, row[self._order])
        return noise * np.sqrt(self.variance(values))

    def covariance(self, values: Values, extra: Array | None) -> Array:
        """Return C as dense matrices (1 or count, m, m), with `extra` (m,) added to the variances."""
        is_correlated = (self.sensors[:, None] == self.sensors) & self.is_timed
        rows, columns = np.nonzero(is_correlated | np.eye(len(is_correlated), dtype=bool))
        std = np.sqrt(self.variance(values, extra))
        decay = np.abs(self.times[rows] - self.times[columns]) * self._decay_rates(values)[:, self.sets[rows]]
        entries = std[:, rows] * std[:, columns] * np.exp(-decay)
        covariance = np.zeros((len(entries), *is_correlated.shape))
        covariance[:, rows, columns] = entries
        return covariance
