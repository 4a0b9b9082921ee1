"""A stand-in that is made to agree with the simulator, in value and in slope, about the best fit."""

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.linearisation import Linearisation
from dbfe_fem.surrogate.expansions import Responses
from dbfe_fem.surrogate.forward import Trace

_BATCH = 16
"""Draws whose whole runs are held at once."""


class Anchored:
    """What the sensors read by the context's stand-in, its `base`, plus an affine correction from the `runs`.

    So only its curvature can be wrong. If it `is_flat` it has none, and is the linearisation itself.
    """

    def __init__(self, context: Context, fit: Linearisation, runs: Runs, *, is_flat: bool) -> None:
        self._context = context
        self._fit = fit
        self.base = context.stand_in
        self.is_flat = is_flat
        self._traced = np.empty(0), np.empty(0)
        self._probes = runs.responses.probes.shape[1]
        own = []
        for weights in (fit.weights[rows] for rows in chunks(len(fit.weights), 1, _BATCH)):
            scores = np.tile(fit.point, (len(weights), 1))
            own.append(self._pull(scores, *self._trace(scores), weights))
        self._gradients, self._offset = np.nan_to_num(fit.gradients - np.vstack(own)), np.zeros(1)
        self._offset, self.error = self.compared(runs).mean_error()

    def respond(self, inner: Array) -> Responses:
        if self.is_flat:
            return Responses(np.tile(self._fit.u, (len(inner), 1)), np.zeros((len(inner), self._probes)))
        return self.base(inner)

    def correction(self, scores: Array) -> Array:
        return self._offset + (scores - self._fit.point) @ self._gradients.T @ self._fit.patterns

    def compared(self, runs: Runs) -> Comparison:
        return Comparison(
            self._context.posterior, runs, self.respond, correction=self.correction(runs.scores)
        )

    def density(self, scores: Array) -> Array:
        return self._context.posterior.density(self.respond, correction=self.correction)(scores)

    def guiding_density(self, scores: Array) -> Array:
        """The same, for a few draws at a time. A path ends where it was last traced, so that run serves."""
        posterior, (last, u) = self._context.posterior, self._traced
        u = u if np.array_equal(last, scores) else self._trace(scores)[0]
        with np.errstate(all="ignore"):
            heights = posterior.height(scores, posterior.predict(scores, u) + self.correction(scores))
        return np.where(np.isnan(u).any(axis=1), np.nan, heights)

    def gradient(self, scores: Array) -> Array:
        posterior = self._context.posterior
        u, trace = self._trace(scores)
        self._traced = scores.copy(), u
        with np.errstate(all="ignore"):
            weights, direct = posterior.slopes(scores, posterior.predict(scores, u) + self.correction(scores))
            return (
                direct
                + self._pull(scores, u, trace, weights)
                + weights @ self._fit.patterns.T @ self._gradients
            )

    def _trace(self, scores: Array) -> tuple[Array, Trace | None]:
        """u at the readings, and the runs that gave it, if any did."""
        inner = self._context.inner(scores)
        if self.is_flat:
            return self.respond(inner).readings, None
        trace = self.base.trace(inner)
        return trace.readings, trace

    def _pull(self, scores: Array, u: Array, trace: Trace | None, weights: Array) -> Array:
        """The gradients of the readings' weighted sums, without the correction."""
        posterior = self._context.posterior
        on_u, gradients = posterior.pull(scores, u, weights)
        if trace:
            gradients[:, : len(posterior.inner)] += trace.vjp(on_u)
        return gradients
