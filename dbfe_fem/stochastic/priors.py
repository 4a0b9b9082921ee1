"""Scalar priors, each a monotone map of a germ from the Askey scheme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from dbfe_fem.arrays import Array


@dataclass(frozen=True)
class Germ:
    """The standard variable of a polynomial family.

    Hermite: N(0, 1). Legendre: uniform on [0, 1]. Laguerre: gamma(a). Jacobi: beta(a, b) on [0, 1].
    """

    family: Literal["hermite", "legendre", "laguerre", "jacobi"] = "hermite"
    a: float = 1.0
    b: float = 1.0

    @property
    def is_unbounded(self) -> bool:
        return self.family in ("hermite", "laguerre")

    def from_normal(self, score: Array) -> Array:
        """The germ at the same quantile as a standard normal `score`, accurate in both tails."""
        if self.family == "hermite":
            return score
        if self.family == "legendre":
            return special.ndtr(score)
        tail = special.ndtr(-np.minimum(np.abs(score), 37.0))
        germ, low = np.empty(tail.shape), score < 0
        if self.family == "laguerre":
            germ[low], germ[~low] = (
                special.gammaincinv(self.a, tail[low]),
                special.gammainccinv(self.a, tail[~low]),
            )
        else:
            germ[low] = special.betaincinv(self.a, self.b, tail[low])
            germ[~low] = 1 - special.betaincinv(self.b, self.a, tail[~low])
        return germ

    def to_normal(self, germ: Array) -> Array:
        """The inverse of `from_normal`; nan outside the support."""
        if self.family == "hermite":
            return germ
        if self.family == "laguerre":
            below, above = special.gammainc(self.a, germ), special.gammaincc(self.a, germ)
        else:
            below, above = special.betainc(self.a, self.b, germ), special.betaincc(self.a, self.b, germ)
        return np.clip(np.where(below < 0.5, special.ndtri(below), -special.ndtri(above)), -37.0, 37.0)


@dataclass(frozen=True)
class Prior:
    """The law of `shift + scale * germ`, or of its exponential or reciprocal, as `link` says."""

    germ: Germ
    shift: float
    scale: float
    link: Literal["identity", "exp", "reciprocal"] = "identity"

    def from_germ(self, germ: Array) -> Array:
        value = self.shift + self.scale * germ
        if self.link == "identity":
            return value
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(value) if self.link == "exp" else 1 / value

    def from_normal(self, score: Array) -> Array:
        return self.from_germ(self.germ.from_normal(score))

    def to_normal(self, value: Array) -> Array:
        inverse: dict[str, Callable[[Any], Array]] = {"identity": np.asarray, "exp": np.log}
        with np.errstate(all="ignore"):
            linear = inverse.get(self.link, np.reciprocal)(np.asarray(value, dtype=float))
        return self.germ.to_normal((linear - self.shift) / self.scale)


@dataclass(frozen=True)
class TabulatedPrior:
    """Any other continuous law: its quantile `values` at increasing standard normal `scores`."""

    scores: Array
    values: Array
    germ: Germ = Germ()

    def from_normal(self, score: Array) -> Array:
        return np.interp(score, self.scores, self.values)

    from_germ = from_normal

    def to_normal(self, value: Array) -> Array:
        return np.interp(value, self.values, self.scores, left=np.nan, right=np.nan)


type AnyPrior = Prior | TabulatedPrior


def stacked(priors: Sequence[Any]) -> AnyPrior:
    """One prior for the columns of an array, from several that differ in shift and scale alone."""
    if len(priors) == 1:
        return priors[0]
    shifts, scales = np.array([(prior.shift, prior.scale) for prior in priors]).T
    return replace(priors[0], shift=shifts, scale=scales)


def normal(mean: float, std: float) -> Prior:
    return Prior(Germ(), mean, std)


def lognormal(median: float, sigma: float) -> Prior:
    return Prior(Germ(), float(np.log(median)), sigma, "exp")


def uniform(low: float, high: float) -> Prior:
    return Prior(Germ("legendre"), low, high - low)


def loguniform(low: float, high: float) -> Prior:
    return Prior(Germ("legendre"), float(np.log(low)), float(np.log(high / low)), "exp")


def gamma(shape: float, rate: float) -> Prior:
    return Prior(Germ("laguerre", shape), 0.0, 1 / rate)


def inverse_gamma(shape: float, scale: float) -> Prior:
    return Prior(Germ("laguerre", shape), 0.0, 1 / scale, "reciprocal")


def beta(a: float, b: float, low: float = 0.0, high: float = 1.0) -> Prior:
    return Prior(Germ("jacobi", a, b), low, high - low)


def without_tails(prior: AnyPrior, below: float, above: float) -> TabulatedPrior:
    """The prior, less the probabilities `below` and `above` at its two ends."""
    scores = np.linspace(-12, 12, 4801)
    kept = (1 - below - above) * special.ndtr(-np.abs(scores))
    original = np.where(scores < 0, special.ndtri(below + kept), -special.ndtri(above + kept))
    return TabulatedPrior(scores, prior.from_normal(original))
