"""Measurement noise: independent, or an Ornstein-Uhlenbeck process in time at each sensor."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from dbfe_fem.arrays import Array, distinct_rows
from dbfe_fem.errors import InputError
from dbfe_fem.problem import Readings

type Values = Mapping[str, Array]
"""Parameters and hyperparameters by name, each (count,)."""


class Noise:
    """The noise of all m readings. Arrays that no draw changes have one row, and others `count`.

    `sensors` (m,) numbers the sensors; two sets of readings share none. `later` and `earlier` list all
    pairs of readings that follow each other at one sensor.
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
        self.later, self.earlier = self._order[1:][follows], self._order[:-1][follows]
        self.is_timed = np.array([part.correlation_time is not None for part in readings])[self.sets]
        linked = self.is_timed[self.later]
        self._to, self._from = self.later[linked], self.earlier[linked]
        self._gaps = self.times[self._to] - self.times[self._from]
        self.correlated = bool(linked.any())
        settings = [setting for part in readings for setting in (part.noise, part.correlation_time)]
        self.names = tuple(dict.fromkeys(setting for setting in settings if isinstance(setting, str)))
        self.has_unknown_correlation = any(isinstance(part.correlation_time, str) for part in readings)
        self._refuse_singular()
        self._sizes = np.array(sizes)
        self._known = np.concatenate(
            [np.full(len(p.values), 1.0 if isinstance(p.noise, str) else p.noise) for p in readings]
        )
        self._log_known = float(np.log(self._known).sum())
        # A logger has few distinct gaps, and so few distinct links. An endless gap links nothing.
        gaps = np.full(len(self.times), np.inf)
        gaps[self._to] = self._gaps
        gaps, kinds = np.unique(gaps, return_inverse=True)
        links, self._link, self._link_counts = np.unique(
            self.sets * len(gaps) + kinds, return_inverse=True, return_counts=True
        )
        self._link_sets = links // len(gaps)
        self._link_gaps = gaps[links % len(gaps)]
        self._before = np.arange(len(self.times))
        self._before[self._to] = self._from

    def _refuse_singular(self) -> None:
        for part in self.readings:
            for key, setting in (("noise", part.noise), ("correlation_time", part.correlation_time)):
                if setting is None or isinstance(setting, str):
                    continue
                numbers = np.atleast_1d(setting)
                if len(bad := numbers[~(np.isfinite(numbers) & (numbers > 0))]):
                    raise InputError(f"{part.source}: {key} is {bad[0]:g}. Give a positive number.")
        if len(repeated := self._to[self._gaps == 0]):
            raise InputError(
                f"{self.readings[self.sets[repeated[0]]].source}: one sensor has two readings at "
                f"t = {self.times[repeated[0]]:g}, which noise with a correlation_time cannot explain. "
                "Average them, or remove correlation_time."
            )

    def describe(self, reading: int) -> str:
        """Its sensor, in words."""
        number = int(self.sets[reading])
        table, first = self.readings[number], int(np.searchsorted(self.sets, number))
        fields = "" if table.fields == ("u",) else f"of {', '.join(table.fields)} "
        return f"sensor {fields}{table.sensor(reading - first)}"

    def _levels(self, values: Values) -> Array:
        """The unknown factor (1 or count, sets) of each set's std, or 1 where it has none."""
        levels = [values[p.noise] if isinstance(p.noise, str) else np.ones(1) for p in self.readings]
        return np.column_stack(np.broadcast_arrays(*levels))

    def _by_reading(self, by_set: Array) -> Array:
        """Columns for the sets, as an array that broadcasts against columns for the readings."""
        return by_set if len(self._sizes) == 1 else np.repeat(by_set, self._sizes, axis=1)

    def variance(self, values: Values, extra: Array | None = None) -> Array:
        """The variance (1 or count, m) of each reading, plus `extra` (m,)."""
        variance = (self._by_reading(self._levels(values)) * self._known) ** 2
        return variance if extra is None else variance + extra

    def _rates(self, values: Values) -> Array:
        """One over the correlation time (1 or count, sets). It means nothing for a set without one."""
        settings = [part.correlation_time or 1.0 for part in self.readings]
        times = [values[setting] if isinstance(setting, str) else np.full(1, setting) for setting in settings]
        return 1 / np.column_stack(np.broadcast_arrays(*times))

    def _distinct_links(self, values: Values) -> tuple[Array, Array]:
        """What each kind of link keeps of the noise before it, and the std of what is new."""
        decay = self._link_gaps * self._rates(values)[:, self._link_sets]
        return np.exp(-decay), np.sqrt(-np.expm1(-2 * decay))

    def _links(self, values: Values) -> tuple[Array, Array]:
        """The same for each linked reading."""
        kept, new = self._distinct_links(values)
        return kept[:, self._link[self._to]], new[:, self._link[self._to]]

    def whiten(self, residuals: Array, values: Values, extra: Array | None) -> tuple[Array, Array]:
        """Residuals (count, m) as independent standard scores, and half the log determinant (1 or count,)."""
        if extra is None:
            levels = self._levels(values)
            std = self._by_reading(levels) * self._known
            log_volume = self._log_known + np.log(levels) @ self._sizes
        else:
            std = np.sqrt(self.variance(values, extra))
            log_volume = np.log(std).sum(axis=1)
        white = residuals / std
        if self.correlated:
            kept, new = self._distinct_links(values)
            expected = white.take(self._before, axis=1)
            expected *= kept.take(self._link, axis=1)
            white -= expected
            white /= new.take(self._link, axis=1)
            log_volume = log_volume + np.log(new) @ self._link_counts
        return white, log_volume

    def whitening(self) -> tuple[sparse.csr_array, float]:
        """`whiten` as a matrix (m, m), and its half log determinant, were all that is unknown equal to 1."""
        size = len(self.times)
        kept, new = (
            part[0, self._link] for part in self._distinct_links(dict.fromkeys(self.names, np.ones(1)))
        )
        links = sparse.csr_array((kept[self._to], (self._to, self._from)), shape=(size, size))
        matrix = (
            sparse.diags_array(1 / new)
            @ (sparse.eye_array(size) - links)
            @ sparse.diags_array(1 / self._known)
        )
        return sparse.csr_array(matrix), self._log_known + float(np.log(new).sum())

    def weigh(self, residuals: Array, values: Values) -> Array:
        """The inverse of the covariance times residuals (count, m)."""
        weights = self.whiten(residuals, values, None)[0]
        if self.correlated:
            kept, new = self._links(values)
            weights[:, self._to] /= new
            weights[:, self._from] -= kept * weights[:, self._to]
        return weights / np.sqrt(self.variance(values))

    def precisions(self, values: Values) -> Array:
        """The diagonal (1 or count, m) of the inverse of the covariance."""
        shares = np.ones((len(self._rates(values)), len(self.times)))
        if self.correlated:
            kept, new = self._links(values)
            shares[:, self._to] = new**-2
            shares[:, self._from] += (kept / new) ** 2
        return shares / self.variance(values)

    def draw(self, count: int, values: Values, rng: np.random.Generator) -> Array:
        """Noise (count, m)."""
        size = len(self.times)
        scores = rng.standard_normal((count, size))
        if self.correlated:
            kept, new = (np.broadcast_to(part, (count, len(self._to))) for part in self._links(values))
            scores[:, self._to] *= new
            bands, position = np.array([np.ones(size), np.zeros(size)]), np.argsort(self._order)
            for row, links in zip(scores, kept, strict=True):
                bands[1, position[self._from]] = -links
                row[self._order] = solve_banded((1, 0), bands, row[self._order])
        return scores * np.sqrt(self.variance(values))

    def covariance(self, values: Values, extra: Array | None) -> Array:
        """The dense covariance (1 or count, m, m)."""
        linked = (self.sensors[:, None] == self.sensors) & self.is_timed
        rows, columns = np.nonzero(linked | np.eye(len(linked), dtype=bool))
        std = np.sqrt(self.variance(values, extra))
        decay = np.abs(self.times[rows] - self.times[columns]) * self._rates(values)[:, self.sets[rows]]
        entries = std[:, rows] * std[:, columns] * np.exp(-decay)
        covariance = np.zeros((len(entries), *linked.shape))
        covariance[:, rows, columns] = entries
        return covariance
