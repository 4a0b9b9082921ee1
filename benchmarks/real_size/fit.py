"""The baseline calibration: a Gauss-Newton fit by forward differences, with Laplace's Gaussian about it.

It works in normal scores, in which every prior is a standard normal, and so starts from the prior medians.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray
from scipy.special import ndtr

from benchmarks.cases import Tables

_DIFFERENCE = 0.003
"""The forward differences' step, in prior stds. A shorter one would see the simulators' own tolerances."""
_LAST_STEP = 1.0
"""A step shorter than this many posterior stds is taken without another run, and ends the fit."""
_MOST_ITERATIONS = 30
_MOST_HALVINGS = 10


@dataclass(frozen=True, eq=False)
class Fit:
    """A Gaussian in normal scores, with its `peak` and `covariance`, which cost so many simulator `runs`."""

    priors: Tables
    peak: NDArray
    covariance: NDArray
    runs: int

    def moments(self) -> dict[str, tuple[float, float]]:
        """The mean and the std of each parameter in its own units, by Gauss-Hermite quadrature."""
        nodes, weights = hermegauss(20)
        scores = self.peak + np.outer(nodes, np.sqrt(np.diag(self.covariance)))
        moments = {}
        for name, values in from_scores(self.priors, scores).items():
            mean = np.average(values, weights=weights)
            moments[name] = (mean, np.sqrt(np.average((values - mean) ** 2, weights=weights)))
        return moments

    def draws(self, count: int, rng: np.random.Generator) -> dict[str, NDArray]:
        return from_scores(self.priors, rng.multivariate_normal(self.peak, self.covariance, count))

    def distance(self, posterior: Mapping[str, Mapping[str, float]]) -> float:
        """The largest distance of a `mean` or a `std` in `posterior` from the fit's, in the fit's stds."""
        return max(
            max(abs(posterior[name]["mean"] - mean), abs(posterior[name]["std"] - std)) / std
            for name, (mean, std) in self.moments().items()
        )


def from_scores(priors: Tables, scores: NDArray) -> dict[str, NDArray]:
    """The parameters at normal `scores`, which have a column for each of a case file's `priors`."""
    return {name: _value(priors[name], score) for name, score in zip(priors, scores.T, strict=True)}


def _value(prior: Tables, score: NDArray) -> NDArray:
    match prior["prior"]:
        case "normal":
            return prior["mean"] + prior["std"] * score
        case "lognormal":
            return prior["median"] * np.exp(prior["sigma"] * score)
        case "uniform":
            return prior["low"] + (prior["high"] - prior["low"]) * ndtr(score)
    raise ValueError(f"the fit knows no {prior['prior']} prior")


def gauss_newton(
    simulator: Callable[[Mapping[str, float]], NDArray], priors: Tables, readings: NDArray, noise: float
) -> Fit:
    """Minimises |(simulator - readings) / noise|^2 + |scores|^2, and halves any step that goes uphill."""
    runs = 0

    def residuals(scores: NDArray) -> NDArray:
        nonlocal runs
        runs += 1
        return np.append((simulator(from_scores(priors, scores)) - readings) / noise, scores)

    scores = np.zeros(len(priors))
    here = residuals(scores)
    for _ in range(_MOST_ITERATIONS):
        nudged = np.array([residuals(scores + nudge) for nudge in _DIFFERENCE * np.eye(len(scores))])
        jacobian = (nudged - here).T / _DIFFERENCE
        precision = jacobian.T @ jacobian
        step = -np.linalg.solve(precision, jacobian.T @ here)
        if step @ precision @ step < _LAST_STEP**2:
            return Fit(priors, scores + step, np.linalg.inv(precision), runs)
        scores, here = _downhill(residuals, scores, step, here @ here)
    raise ArithmeticError("the fit did not converge")


def _downhill(
    residuals: Callable[[NDArray], NDArray], scores: NDArray, step: NDArray, misfit: float
) -> tuple[NDArray, NDArray]:
    """The first point along the halved `step` that lowers the `misfit`, with its residuals."""
    for halvings in range(_MOST_HALVINGS):
        trial = scores + step / 2**halvings
        try:
            there = residuals(trial)
        except ArithmeticError:
            continue
        if there @ there < misfit:
            return trial, there
    raise ArithmeticError("the fit found no step downhill")
