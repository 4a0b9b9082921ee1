"""Compares an atlas of expansions with the simulator."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.surrogate.atlas import Atlas, ForwardModel, Patch

_PROBE_WEIGHT = 3.0
"""An error at the probes of 5% of their std counts like one of 0.15 of the noise."""


@dataclass(frozen=True, eq=False)
class Runs:
    """Simulator runs at `scores` (count, d): u at the readings, and at the probes."""

    scores: Array
    readings: Array
    probes: Array

    @classmethod
    def at(cls, scores: Array, forward: ForwardModel, posterior: Posterior) -> "Runs":
        return cls(scores, *forward.simulate(scores[:, : len(posterior.inner)]))

    def joined(self, other: "Runs") -> "Runs":
        return Runs(
            *(np.vstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def pick_draws(draws: Array, atlas: Atlas, count: int, rng: np.random.Generator) -> Array:
    """About `count` of the draws, with a few from every patch that holds any, however light."""
    which = atlas.locate(draws[:, : atlas.laws.dimension])[0]
    groups = (np.flatnonzero(which == patch) for patch in np.unique(which))
    sizes = ((rows, min(len(rows), max(3, round(count * len(rows) / len(draws))))) for rows in groups)
    return draws[np.concatenate([rng.choice(rows, size, replace=False) for rows, size in sizes])]


def _probe_scale(patch: Patch) -> Array:
    std = np.maximum(np.linalg.norm(patch.probes[:, 1:], axis=1), 0.1 * patch.spread)
    std = np.maximum(std, 1e-8 * np.abs(patch.probes[:, 0])) + 1e-100
    return _PROBE_WEIGHT / np.sqrt(max(1, len(std))) / std


class Comparison:
    """Errors are in units of the noise: whitened with the whole covariance, and summed over all readings."""

    def __init__(self, posterior: Posterior, atlas: Atlas, runs: Runs) -> None:
        self.posterior, self.atlas, self.runs = posterior, atlas, runs
        inner, values = runs.scores[:, : len(posterior.inner)], posterior.values(runs.scores)
        self._expanded = atlas.at_readings(inner)
        errors = posterior.measure(runs.readings, values) - posterior.measure(self._expanded, values)
        sound = np.isfinite(errors).all(axis=1)
        if not sound.any():
            raise ConvergenceError("the simulator failed at every draw that was tried")
        self._errors, self._which = errors[sound], atlas.locate(inner[sound])[0]
        self._scalars = posterior.scalars(runs.scores)
        scales = np.array([_probe_scale(patch) for patch in atlas.patches])[self._which]
        self._at_probes = np.sum(((runs.probes - atlas.at_probes(inner))[sound] * scales) ** 2, axis=1)
        self._at_readings = np.sum(posterior.likelihood.whiten(self._errors, self._scalars) ** 2, axis=1)
        self.reading_error = float(np.sqrt(self._at_readings.mean()))
        self.probe_error = float(np.sqrt(self._at_probes.mean())) / _PROBE_WEIGHT

    def error(self, patch: Patch | None = None) -> float:
        """At readings and probes together; of one patch, where it served some runs."""
        squares = self._at_readings + self._at_probes
        served = self._which == (self.atlas.patches.index(patch) if patch else -1)
        return float(np.sqrt(squares[served].mean() if served.any() else squares.mean()))

    def _measured_terms(self, patch: Patch) -> Array:
        """What each chaos term adds to the readings, to first order: (terms, readings)."""
        terms = (patch.interpolation @ patch.record).T
        step = 1e-3 * np.linalg.norm(terms[1:], axis=0) + 1e-9 * np.abs(terms[0]) + 1e-200
        values = self.posterior.values(np.median(self.runs.scores, axis=0, keepdims=True))
        below, above = self.posterior.measure(np.array([terms[0] - step, terms[0] + step]), values)
        return terms * np.nan_to_num((above - below) / (2 * step), nan=1.0, posinf=1.0, neginf=1.0)

    def energies(self, patch: Patch) -> Array:
        """The squared norm of each chaos term, in the units of `error`."""
        white = self.posterior.likelihood.whiten(self._measured_terms(patch), self._scalars)
        return np.sum(white**2, axis=1) + _probe_scale(patch) ** 2 @ patch.probes**2

    def extra_variance(self) -> Array:
        """A variance (readings,) that, added to the noise, covers the expansions' errors."""
        squares = np.mean(self._errors**2, axis=0)
        # A few runs can miss the draws that are hard on one sensor.
        signal = np.mean(
            [np.sum(self._measured_terms(p)[1:] ** 2, axis=0) for p in self.atlas.patches], axis=0
        )
        share = np.median(squares / (signal + squares + 1e-300))
        squares = np.maximum(squares, share * signal) + 1e-300
        # Errors that go together do not average out over the readings.
        together = np.linalg.norm(self._errors / np.sqrt(squares), 2) ** 2 / len(self._errors)
        return squares * max(1.0, together)

    def sharpness(self) -> float:
        """The size, against the noise alone, of an error as large as the spread of u among the runs."""
        readings = self.runs.readings[np.isfinite(self.runs.readings).all(axis=1)]
        values = self.posterior.values(np.median(self.runs.scores, axis=0, keepdims=True))
        middle, spread = readings.mean(axis=0), np.sqrt(readings.var(axis=0).mean())
        moved = self.posterior.measure(np.array([middle, middle + 1e-3 * spread]), values)
        change = np.nan_to_num(moved[1] - moved[0]) / 1e-3
        return float(np.linalg.norm(change / self.posterior.likelihood.noise_std(values)[0]))

    def exceeds(self, extra_variance: Array) -> bool:
        """Whether the errors are clearly larger than `extra_variance` allowed for."""
        white = self.posterior.likelihood.whiten(self._errors, self._scalars, extra_variance)
        return bool(np.linalg.norm(white, 2) ** 2 / len(white) > 4)

    def efficiency(self) -> float:
        """Of the importance weights of simulator against expansion: 1 where the two posteriors agree."""
        exact, cheap = (
            self.posterior.log_likelihood(self.runs.scores, u) for u in (self.runs.readings, self._expanded)
        )
        if not (np.isfinite(exact).any() and np.isfinite(cheap).all()):
            return 0.0
        weights = np.exp(exact - cheap - np.max(exact - cheap))
        return float(weights.mean() ** 2 / np.mean(weights**2))
