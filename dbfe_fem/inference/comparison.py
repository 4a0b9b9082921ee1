"""A posteriori error estimates for any surrogate or stand-in, from simulator runs at the same draws."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.compression import Compression
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.inference.scope import Responder
from dbfe_fem.sampling.evidence import Evidence
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses

_PROBE_WEIGHT = 3.0
"""The weight of the probes' relative error: one of 5% of their std counts like 0.15 of the noise."""


@dataclass(frozen=True, eq=False)
class Runs:
    """A weighted sample of simulator runs.

    Attributes:
        scores: The draws (count, d).
        responses: The simulator's u at the readings and the probes. It is NaN where a run failed.
        weights: The importance weights (count,) that make them represent all draws. They average one.
    """

    scores: Array
    responses: Responses
    weights: Array

    @classmethod
    def of(cls, scores: Array, responses: Responses) -> "Runs":
        """Return runs of equal weight."""
        return cls(scores, responses, np.ones(len(scores)))

    def __getitem__(self, rows: slice) -> "Runs":
        responses = Responses(self.responses.readings[rows], self.responses.probes[rows])
        return Runs(self.scores[rows], responses, self.weights[rows])

    def joined(self, other: "Runs") -> "Runs":
        """Return these runs and the `other` ones."""
        parts = ((one.scores, one.responses.readings, one.responses.probes) for one in (self, other))
        scores, readings, probes = map(np.vstack, zip(*parts, strict=True))
        return Runs(scores, Responses(readings, probes), np.append(self.weights, other.weights))

    @property
    def failed(self) -> int:
        """The number of runs that failed."""
        return int(np.isnan(self.responses.readings).any(axis=1).sum())


class Comparison:
    """The errors of any way to get u, at some simulator runs.

    Errors are in units of the noise: whitened with the whole covariance, and summed over all readings.

    Args:
        posterior: Whose readings are compared.
        runs: The simulator's runs.
        responder: What is compared with them. Where its probes are all NaN, it claims nothing of them.
        spread: The rms over the mesh of the std of u, or 0 if it is unknown.

    Attributes:
        reading_error: The rms error of the readings.
        probe_error: The rms error of the probes, as a share of their std. It is infinite if none are claimed.
    """

    def __init__(self, posterior: Posterior, runs: Runs, responder: Responder, spread: float = 0.0) -> None:
        self.posterior = posterior
        self.runs = runs
        exact = runs.responses
        approximate = responder(runs.scores[:, : len(posterior.inner)])
        predicted = posterior.predict(runs.scores, exact.readings)
        is_valid = np.isfinite(predicted).all(axis=1)
        self._is_valid = is_valid
        if not is_valid.any():
            raise posterior.no_finite_likelihood()
        self._median_scores = np.median(runs.scores, axis=0)
        readings = exact.readings[is_valid]
        spread = max(spread, float(np.sqrt(readings.var(axis=0).mean())))
        floor = max(Policy.quiet_probe * spread, 1e-8 * np.abs(readings).max(), 1e-300)
        stds = np.maximum(exact.probes[is_valid].std(axis=0), floor)
        self._probe_scale = _PROBE_WEIGHT / np.sqrt(max(1, len(stds))) / stds
        has_probes = not (approximate.probes.size and np.isnan(approximate.probes).all())
        with np.errstate(invalid="ignore", over="ignore"):
            self._predicted = predicted, posterior.predict(runs.scores, approximate.readings)
            self._errors = np.subtract(*self._predicted)
            self._squared_reading_errors = _squared_norms(self._whiten(self._errors))
            self._squared_probe_errors = has_probes * _squared_norms(
                (exact.probes - approximate.probes) * self._probe_scale
            )
        self.reading_error = self._rms(self._squared_reading_errors, is_valid)
        self.probe_error = (
            self._rms(self._squared_probe_errors, is_valid) / _PROBE_WEIGHT if has_probes else np.inf
        )

    def _rms(self, squares: Array, rows: Array) -> float:
        return float(np.sqrt(np.average(squares[rows], weights=self.runs.weights[rows])))

    def _whiten(self, errors: Array) -> Array:
        return self.posterior.likelihood.whiten(errors, self.posterior.scalars(self._median_scores[None]))

    def _chosen(self, among: Array | None) -> Array:
        """Return the mask of the valid runs `among` some, or of all valid runs if that is empty."""
        return (
            among & self._is_valid if among is not None and (among & self._is_valid).any() else self._is_valid
        )

    def error(self, among: Array | None = None) -> float:
        """Return the rms error at readings and probes together, over the mask `among` (count,).

        All valid runs count if there is no mask, or if it selects none of them.
        """
        return self._rms(self._squared_reading_errors + self._squared_probe_errors, self._chosen(among))

    def energies(self, expansion: LocalExpansion, compression: Compression | None) -> Array:
        """Compute the squared norm of each polynomial chaos term, in the units of `error`.

        Args:
            expansion: The expansion whose terms are measured.
            compression: Its sufficient statistics, if it has any, which spare work.

        Returns:
            The squared norms (terms,).
        """
        if compression:
            size = len(expansion.basis)
            u = compression(np.tile(self._median_scores, (size + 1, 1)), np.eye(size + 1, size)[:, None])
            terms = u[:-1] - u[-1]
            whitened = compression.posterior.likelihood.whiten(
                terms, self.posterior.scalars(self._median_scores[None])
            )
        else:
            terms = (expansion.interpolation @ expansion.record).T
            gains = self.posterior.gains(
                self._median_scores, terms[0], 1e-3 * np.linalg.norm(terms[1:], axis=0)
            )
            whitened = self._whiten((gains @ terms.T).T)
        return np.sum(whitened**2, axis=1) + self._probe_scale**2 @ expansion.probes**2

    def sharpness(self, among: Array) -> float:
        """Return the signal-to-noise ratio of u over the runs in the mask `among` (count,).

        It is the size, against the noise alone, of an error as large as the standard deviation of u.
        """
        readings = self.runs.responses.readings[self._chosen(among)]
        spread = np.sqrt(readings.var(axis=0).mean())
        noise = self.posterior.likelihood.noise_std(self.posterior.values(self._median_scores[None]))[0]
        gains = self.posterior.gains(self._median_scores, readings.mean(axis=0), 1e-3 * spread)
        return float(spread * self.posterior.sensitivity(gains, noise))

    def extra_variance(self) -> Array:
        """Return a variance (m,) that covers the errors when it is added to the noise's.

        It resembles the approximation error model of Kaipio and Somersalo (2007), but is diagonal and has no
        mean.
        """
        errors = np.nan_to_num(self._errors[self._is_valid], posinf=0.0, neginf=0.0)
        squares = np.mean(errors**2, axis=0) + 1e-300
        # Errors that go together do not average out over the readings.
        return squares * max(1.0, np.linalg.norm(errors / np.sqrt(squares), 2) ** 2 / len(errors))

    def log_ratios(self) -> Array:
        """Return the log of the simulator's density over the responder's at the runs. It may be infinite."""
        exact, approximate = (
            self.posterior.log_joint(self.runs.scores, predicted) for predicted in self._predicted
        )
        with np.errstate(invalid="ignore"):
            return np.where(exact > -np.inf, exact - approximate, -np.inf)

    def evidence_change(self) -> Evidence:
        """Return what the simulator adds to the responder's log evidence, if the runs are at its draws."""
        return log_weighted_mean(self.log_ratios(), self.runs.weights)


def log_weighted_mean(logs: Array, weights: Array) -> Evidence:
    """Return the log of a weighted mean of independent values, with its delta-method standard error.

    Args:
        logs: The logarithms (count,) of the values.
        weights: Their weights (count,), which need not be normalised.
    """
    largest = logs.max()
    if not np.isfinite(largest):
        return Evidence(0.0, np.inf)
    shares = weights / weights.sum()
    values = np.exp(logs - largest)
    mean = shares @ values
    return Evidence(float(largest + np.log(mean)), float(np.linalg.norm(shares * (values / mean - 1))))


def _squared_norms(rows: Array) -> Array:
    return np.nan_to_num(np.sum(rows**2, axis=1), nan=1e100, posinf=1e100)
