"""Compares any stand-in with the simulator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.compression import Compression
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.sampling.covariance import effective_count
from dbfe_fem.sampling.evidence import Evidence, log_mean
from dbfe_fem.sampling.importance import normalised
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses

_PROBE_WEIGHT = 3.0
"""An error at the probes of 5% of their std counts like one of 0.15 of the noise."""
_QUIET_PROBE = 0.1
"""A probe that hardly varies is judged against this share of how much u varies elsewhere."""


@dataclass(frozen=True, eq=False)
class Runs:
    """The simulator's `responses` at `scores` (count, d)."""

    scores: Array
    responses: Responses

    def __getitem__(self, rows: slice) -> "Runs":
        return Runs(self.scores[rows], Responses(self.responses.readings[rows], self.responses.probes[rows]))

    def joined(self, other: "Runs") -> "Runs":
        parts = ((one.scores, one.responses.readings, one.responses.probes) for one in (self, other))
        scores, readings, probes = map(np.vstack, zip(*parts, strict=True))
        return Runs(scores, Responses(readings, probes))

    @property
    def failed(self) -> int:
        return int(np.isnan(self.responses.readings).any(axis=1).sum())


class Comparison:
    """Errors are in units of the noise: whitened with the whole covariance, and summed over all readings.

    `spread` is the rms of the std of u over the mesh, where that is known. The `correction` is added to
    what the sensors would read by the stand-in.
    """

    def __init__(
        self,
        posterior: Posterior,
        runs: Runs,
        stand_in: Callable[[Array], Responses],
        spread: float = 0.0,
        correction: Array | float = 0.0,
    ) -> None:
        self.posterior, self.runs, exact = posterior, runs, runs.responses
        self._ours = stand_in(runs.scores[:, : len(posterior.inner)])
        predicted = posterior.predict(runs.scores, exact.readings)
        self._sound = sound = np.isfinite(predicted).all(axis=1)
        if not sound.any():
            raise posterior.nowhere_possible()
        self._typical, readings = np.median(runs.scores, axis=0), exact.readings[sound]
        self._spread = float(np.sqrt(readings.var(axis=0).mean()))
        floor = max(_QUIET_PROBE * max(spread, self._spread), 1e-8 * np.abs(readings).max(), 1e-300)
        self._probe_scale = (
            _PROBE_WEIGHT
            / np.sqrt(max(1, exact.probes.shape[1]))
            / np.maximum(exact.probes[sound].std(axis=0), floor)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            self._predicted = predicted, posterior.predict(runs.scores, self._ours.readings) + correction
            self._errors = np.subtract(*self._predicted)
            parts = (self._whiten(self._errors), (exact.probes - self._ours.probes) * self._probe_scale)
            self._at_readings, self._at_probes = (
                np.nan_to_num(np.sum(p**2, axis=1), nan=1e100, posinf=1e100) for p in parts
            )
        self.reading_error = float(np.sqrt(self._at_readings[sound].mean()))
        self.probe_error = float(np.sqrt(self._at_probes[sound].mean())) / _PROBE_WEIGHT

    def _whiten(self, errors: Array) -> Array:
        return self.posterior.likelihood.whiten(errors, self.posterior.scalars(self._typical[None]))

    def _chosen(self, among: Array | None) -> Array:
        """The sound runs `among` some, or all the sound runs if there are none."""
        return among & self._sound if among is not None and (among & self._sound).any() else self._sound

    def error(self, among: Array | None = None) -> float:
        """At readings and probes together; `among` some of the runs, if there are any."""
        return float(np.sqrt((self._at_readings + self._at_probes)[self._chosen(among)].mean()))

    def mean_error(self) -> tuple[Array, float]:
        """What the sensors read by the simulator, less by the stand-in; and the error that a fresh run would
        show once that is added.
        """
        errors = np.nan_to_num(self._errors[self._sound], nan=1e30, posinf=1e30, neginf=-1e30)
        left, count = self._whiten(errors - errors.mean(axis=0)), len(errors)
        return errors.mean(axis=0), float(
            np.linalg.norm(left) * np.sqrt((1 + 1 / count) / max(count - 1, 1e-9))
        )

    def energies(self, expansion: LocalExpansion, compression: Compression | None) -> Array:
        """The squared norm of each chaos term, in the units of `error`. Its `compression` may spare work."""
        if compression:
            size = len(expansion.basis)
            u = compression(np.tile(self._typical, (size + 1, 1)), np.eye(size + 1, size)[:, None])
            terms = u[:-1] - u[-1]
            white = compression.posterior.likelihood.whiten(
                terms, self.posterior.scalars(self._typical[None])
            )
        else:
            terms = (expansion.interpolation @ expansion.record).T
            gains = self.posterior.gains(self._typical, terms[0], 1e-3 * np.linalg.norm(terms[1:], axis=0))
            white = self._whiten((gains @ terms.T).T)
        return np.sum(white**2, axis=1) + self._probe_scale**2 @ expansion.probes**2

    def sharpness(self, among: Array) -> float:
        """The size, against the noise alone, of an error as large as the spread of u `among` some runs."""
        readings = self.runs.responses.readings[self._chosen(among)]
        spread = np.sqrt(readings.var(axis=0).mean())
        noise = self.posterior.likelihood.noise_std(self.posterior.values(self._typical[None]))[0]
        gains = self.posterior.gains(self._typical, readings.mean(axis=0), 1e-3 * spread)
        return float(spread * self.posterior.sensitivity(gains, noise))

    def extra_variance(self) -> Array:
        """A variance (readings,) that, added to the noise, covers the errors."""
        errors = np.nan_to_num(self._errors[self._sound], posinf=0.0, neginf=0.0)
        squares = np.mean(errors**2, axis=0) + 1e-300
        # Errors that go together do not average out over the readings.
        return squares * max(1.0, np.linalg.norm(errors / np.sqrt(squares), 2) ** 2 / len(errors))

    def _log_ratios(self) -> Array:
        """At the runs, of the simulator's density over the stand-in's. Empty if they cannot be told."""
        scores, posterior = self.runs.scores, self.posterior
        exact, ours = (posterior.height(scores, predicted) for predicted in self._predicted)
        return exact - ours if np.isfinite(exact).any() and np.isfinite(ours).all() else np.empty(0)

    def _weights(self) -> Array:
        return normalised(ratios) if len(ratios := self._log_ratios()) else ratios

    def evidence_change(self) -> Evidence:
        """What the simulator adds to the stand-in's log evidence, if the runs are at the stand-in's draws."""
        return log_mean(ratios) if len(ratios := self._log_ratios()) else Evidence(0.0, np.inf)

    def efficiency(self) -> float:
        """Of the importance weights: 1 where the two posteriors agree."""
        return effective_count(weights) / len(weights) if len(weights := self._weights()) else 0.0

    def misplaced(self, labels: Array, shares: Array) -> float:
        """The mass that the simulator would move between peaks, which have these `shares` and runs."""
        if not len(weights := self._weights()):
            return 1.0
        runs = np.bincount(labels, minlength=len(shares))
        moved = shares * np.bincount(labels, weights, len(shares)) / np.maximum(runs, 1)
        return float(np.abs(moved / moved.sum() - shares).sum() / 2)
