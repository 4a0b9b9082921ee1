"""The reference for problems that are linear in all but a few unknowns.

Given those few, the posterior of the rest is Gaussian, so they are integrated out in closed form. The few are
summed on the adaptive grid, and every other marginal is a mixture of Gaussians over its cells.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy import ndarray as Array

from benchmarks.cases import Tables
from benchmarks.verdicts import reference

type Values = Mapping[str, Array]

_FIRST_CELLS = {1: (512,), 2: (168, 112), 3: (56, 28, 14)}
_SMOOTH_SIZE = 0.4
_DRAWS = 10_000


@dataclass(frozen=True)
class LinearModel:
    """The readings and then the probes are offset + scale * design @ z, with z standard normal.

    Attributes:
        priors: The few unknowns that are not in z.
        design: Gives the matrix (readings + probes, len(z)) for a value of the `coefficient`.
        direct: Further quantities to report, each as its row of weights on z.
        coefficient: The name of the one unknown that the design depends on, if there is one.
        scale: The name of the unknown that multiplies the design, if there is one.
        offset: Gives (draws, readings + probes) for the few unknowns' values, each (draws,).
    """

    priors: Tables
    design: Callable[[float], Array]
    direct: Mapping[str, Array]
    coefficient: str | None = None
    scale: str | None = None
    offset: Callable[[Values], Array] | None = None

    @property
    def size(self) -> int:
        return len(self.priors) + len(next(iter(self.direct.values())))

    def respond(self, scores: Array) -> Array:
        """Return the readings and then the probes for one draw's normal scores, the few unknowns' first."""
        values = _values(self.priors, scores[None])
        design = self.design(values[self.coefficient][0] if self.coefficient else 0.0)
        response = values.get(self.scale, 1.0) * (design @ scores[len(self.priors) :])
        return response + self.offset(values)[0] if self.offset else response

    def summarise(self, readings: Array, noise: Array | Tables, rng: np.random.Generator) -> dict[str, Array]:
        """Return each quantity's mean, its std, and then draws of it.

        `noise` is the readings' stds, which must be equal, or the prior of an unknown level `sigma`.
        """
        posterior = _Posterior(self, readings, noise)
        centres, sizes, weights, _ = reference.posterior(
            posterior.residuals,
            reference.Noise(np.ones(1), len(readings)),
            first_cells=_FIRST_CELLS[len(posterior.priors)],
            smooth_size=_SMOOTH_SIZE,
            log_factor=posterior.log_normaliser,
        )
        cells = np.searchsorted(np.cumsum(weights), (np.arange(_DRAWS) + 0.5) / _DRAWS)
        scores = centres[cells] + sizes[cells] * rng.uniform(-0.5, 0.5, sizes[cells].shape)
        summaries = {}
        for axis, (name, prior) in enumerate(posterior.priors.items()):
            label, values = reference.compared(name, prior, reference.value(prior, centres[:, axis]))
            _, draws = reference.compared(name, prior, reference.value(prior, scores[:, axis]))
            summaries[label] = np.append(_mixture_moments(weights, values, 0.0), draws)
        # Draws at the centres alone would form a comb, where the readings fix z times the scale.
        is_scale = [name == self.scale for name in posterior.priors]
        drawn = posterior.conditionals(np.where(is_scale, scores, centres[cells]))
        for name, (means, variances) in posterior.conditionals(centres).items():
            draws = rng.normal(drawn[name][0], np.sqrt(drawn[name][1]))
            summaries[name] = np.append(_mixture_moments(weights, means, variances), draws)
        return summaries


def _values(priors: Tables, scores: Array) -> Values:
    return {name: reference.value(priors[name], scores[:, axis]) for axis, name in enumerate(priors)}


def _mixture_moments(weights: Array, means: Array, variances: Array | float) -> tuple[float, float]:
    mean = weights @ means
    return mean, np.sqrt(weights @ ((means - mean) ** 2 + variances))


@dataclass(frozen=True)
class _Group:
    """The `rows` of a batch that share one design.

    The columns of `axes` are the eigenvectors of the readings' covariance, with z integrated out. Along
    them, `variances` (rows, readings) are its eigenvalues, and `gaps` are the readings less the offsets.
    """

    rows: Array
    design: Array
    axes: Array
    scales: Array
    offsets: Array
    variances: Array
    gaps: Array


class _Posterior:
    """The model given its readings. Each method takes normal scores (draws, few) of the few unknowns."""

    def __init__(self, model: LinearModel, readings: Array, noise: Array | Tables) -> None:
        self.model = model
        self.readings = readings
        self.noise = noise
        self.priors = model.priors | {"sigma": noise} if isinstance(noise, dict) else model.priors
        # The grid returns to the same values of the coefficient many times.
        self._spectrum = cache(self._decompose)

    def residuals(self, scores: Array) -> Array:
        """Whiten by the covariance's symmetric root, which is continuous in the unknowns."""
        residuals = np.empty((len(scores), len(self.readings)))
        for group in self._groups(scores):
            residuals[group.rows] = (group.gaps / np.sqrt(group.variances)) @ group.axes.T
        return residuals

    def log_normaliser(self, scores: Array) -> Array:
        """Return minus half the log determinant of the readings' covariance."""
        logs = np.empty(len(scores))
        for group in self._groups(scores):
            logs[group.rows] = -np.log(group.variances).sum(axis=1) / 2
        return logs

    def conditionals(self, scores: Array) -> dict[str, tuple[Array, Array]]:
        """Return the Gaussian mean and variance, each (draws,), of every probe and direct quantity."""
        count = len(self.readings)
        direct = np.array(list(self.model.direct.values()))
        probes = len(self.model.respond(np.zeros(self.model.size))) - count
        means = np.empty((len(scores), probes + len(direct)))
        variances = np.empty(means.shape)
        for group in self._groups(scores):
            wanted = np.vstack([group.design[count:], direct])
            covariances = group.axes.T @ group.design[:count] @ wanted.T
            mean = group.scales * (group.gaps / group.variances) @ covariances
            variance = np.sum(wanted**2, axis=1) - (group.scales**2 / group.variances) @ covariances**2
            mean[:, :probes] = group.offsets[:, count:] + group.scales * mean[:, :probes]
            variance[:, :probes] *= group.scales**2
            means[group.rows] = mean
            variances[group.rows] = np.maximum(variance, 0)
        names = [*map(reference.probe_name, range(probes)), *self.model.direct]
        return {name: (means[:, i], variances[:, i]) for i, name in enumerate(names)}

    def _decompose(self, coefficient: float) -> tuple[Array, Array, Array]:
        design = self.model.design(coefficient)
        read = design[: len(self.readings)]
        eigenvalues, axes = np.linalg.eigh(read @ read.T)
        return design, np.maximum(eigenvalues, 0), axes

    def _groups(self, scores: Array) -> Iterator[_Group]:
        values = _values(self.priors, scores)
        ones = np.ones(len(scores))
        scales = values.get(self.model.scale, ones)[:, None]
        stds = values["sigma"] if "sigma" in values else self.noise[0] * ones
        offsets = self.model.offset(values) if self.model.offset else None
        coefficients = values.get(self.model.coefficient, 0 * ones)
        order = np.argsort(coefficients)
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(coefficients[order]))):
            design, eigenvalues, axes = self._spectrum(coefficients[rows[0]])
            own = np.zeros((1, len(design))) if offsets is None else offsets[rows]
            variances = scales[rows] ** 2 * eigenvalues + stds[rows, None] ** 2
            gaps = (self.readings - own[:, : len(self.readings)]) @ axes
            yield _Group(rows, design, axes, scales[rows], own, variances, gaps)
