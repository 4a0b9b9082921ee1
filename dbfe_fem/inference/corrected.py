"""A stand-in that is made to agree with the simulator in value and in slope about the best fit.

This is the first-order additive correction of Alexandrov and Lewis (2001). Only its curvature can be wrong.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.inference.latent.linearisation import Linearisation
from dbfe_fem.surrogate.expansions import Responses
from dbfe_fem.surrogate.forward import StandIn, Trace

_BATCH = 16
"""So many draws have their whole runs held at once."""
_SECONDS_A_NUMBER = 1e-9


@dataclass(frozen=True, eq=False)
class _CorrectedTrace:
    """The runs of a corrected stand-in, kept for their adjoints."""

    stand_in: Corrected
    base: Trace | None
    readings: Array

    def vjp(self, weights: Array) -> Array:
        own = weights @ self.stand_in.patterns.T @ self.stand_in.gradients
        return own + self.base.vjp(weights) if self.base else own


@dataclass(frozen=True, eq=False)
class Corrected:
    """u at the readings is the base's, plus `offset + (scores - point) @ gradients.T @ patterns`.

    Attributes:
        base: The stand-in that is corrected.
        is_linear: Whether the base is left out, so that this is the simulator's linearisation. It then
            knows nothing of the probes, which are NaN.
        probe_count: The number of probes.
    """

    base: StandIn
    is_linear: bool
    probe_count: int
    point: Array
    offset: Array
    gradients: Array
    patterns: Array

    @classmethod
    def of(cls, base: StandIn, fit: Linearisation, probe_count: int, *, is_linear: bool) -> Corrected:
        """Return the stand-in that has the value and the Jacobian of the linearisation `fit`."""
        posterior = fit.posterior
        inner = fit.point[None, : len(posterior.inner)]
        on_u, direct = posterior.vjp(fit.point[None], fit.u[None], fit.weights)
        gradients = (fit.gradients - direct)[:, : inner.shape[1]]
        offset = fit.u
        if not is_linear:
            offset = fit.u - base(inner).readings[0]
            for rows in chunks(len(on_u), 1, _BATCH):
                gradients[rows] -= base.trace(np.repeat(inner, len(on_u[rows]), axis=0)).vjp(on_u[rows])
        # The least change of u that gives the sensors each pattern.
        gains = posterior.gains(fit.point, fit.u, 1e-6 * np.abs(fit.u).max())
        inverse = sparse.diags_array(1 / ((gains * gains).sum(axis=1) + 1e-300)) @ gains
        patterns = fit.patterns @ inverse
        return cls(base, is_linear, probe_count, inner[0], offset, np.nan_to_num(gradients), patterns)

    def shifted(self, change: Array) -> Corrected:
        """Return the stand-in whose u at the readings is larger by that `change`."""
        return replace(self, offset=self.offset + change)

    def __call__(self, scores: Array, halved: bool = False) -> Responses:
        if not self.is_linear:
            responses = self.base(scores, halved)
            return Responses(responses.readings + self._correction(scores), responses.probes)
        readings = self._correction(scores)
        if halved:
            readings += self.base(scores, halved).readings - self.base(scores).readings
        return Responses(readings, np.full((len(scores), self.probe_count), np.nan))

    def cost(self) -> float:
        own = _SECONDS_A_NUMBER * (self.gradients.size + self.patterns.size) / 10 + 1e-6
        return own if self.is_linear else own + self.base.cost()

    def gradient_costs(self, count: int) -> tuple[float, float]:
        return (1e-4, 2 * self.cost()) if self.is_linear else self.base.gradient_costs(count)

    def kind(self) -> str:
        return self.base.kind()

    def readout(self) -> None:
        """Return None, since the correction touches every reading."""

    def coefficients(self, scores: Array) -> Array:
        raise NotImplementedError("a corrected stand-in has no readout")

    def trace(self, scores: Array) -> Trace:
        base = None if self.is_linear else self.base.trace(scores)
        return _CorrectedTrace(self, base, self._correction(scores) + (base.readings if base else 0.0))

    def _correction(self, scores: Array) -> Array:
        return self.offset + (scores - self.point) @ self.gradients.T @ self.patterns


def uncorrected(stand_in: StandIn) -> StandIn:
    """Return the forward model's own stand-in, which is all that the forward model can take."""
    return stand_in.base if isinstance(stand_in, Corrected) else stand_in
