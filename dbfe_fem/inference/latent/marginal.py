"""The posterior of the searched coordinates, with the latent ones integrated out by Laplace's method.

This is the marginal of INLA (Rue, Martino and Chopin 2009), with Gauss-Newton's Hessian. At a searched point
the readings are linearised about the latent unknowns' best fit, as b + J z. With whitened readings y,

    -2 log p(y) = |y - b - J z|^2 + |z|^2 + log det(I + J^T J) + a constant of the noise,

at the best z. It is exact where the latent unknowns enter linearly.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.inference.latent.anchors import MOST_ANCHORS, Anchors
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.inference.scope import Responder
from dbfe_fem.sampling.conditionals import Conditionals
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import MOST_EXPANDED, law_around

_MOST_ITERATIONS = 8
_SETTLED = 0.3
"""A fit has converged once its next step is shorter than so many conditional standard deviations."""
_JITTER = 1e-13
"""This share of its trace is added to a precision, which round-off could otherwise make indefinite."""
_SECONDS_A_POINT = 1e-4
_SECONDS_AN_OPERATION = 3e-10
"""The nominal cost of the linear algebra at a point: Python's part, and the part that grows with it."""
_THIN_DRAWS = 24
"""So many draws span a law that is only used to choose time steps."""


@dataclass(frozen=True, eq=False)
class _Normal:
    """The normal equations of some linear models, each under its own noise.

    Attributes:
        jacobians: The whitened Jacobians, (count, r, m).
        roots: The inverse transposed Cholesky factors of I + J^T J, (count, r, r).
    """

    jacobians: Array
    roots: Array

    @classmethod
    def of(cls, jacobians: Array) -> _Normal:
        precisions = jacobians @ jacobians.mT
        sizes = 1 + _JITTER * np.trace(precisions, axis1=1, axis2=2)
        precisions += sizes[:, None, None] * np.eye(jacobians.shape[1])
        return cls(jacobians, np.triu(np.linalg.inv(np.linalg.cholesky(precisions)).mT))

    def steps(self, residuals: Array, modes: Array, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return Gauss-Newton's steps from `modes` with whitened `residuals`, and their lengths in stds."""
        white = np.vecmat(np.matvec(self.jacobians[rows], residuals) - modes, self.roots[rows])
        return np.matvec(self.roots[rows], white), np.linalg.norm(white, axis=1)


class Marginal:
    """The marginal posterior, in the terms in which the search takes a `Posterior`.

    Its "u" at a searched point is the linear model there: the offsets b, the anchors' shares of J, the
    latent point at which it was made, and how far that still was from the best fit. It is padded, and so
    stays valid as anchors are added.
    """

    def __init__(self, joint: Posterior, anchors: Anchors) -> None:
        self.joint = joint
        self.anchors = anchors
        self.dimension = len(anchors.split.axes)
        self.inner_count = anchors.split.acting_count
        self.acting = np.arange(self.inner_count)
        self.scaling = np.arange(self.inner_count, self.dimension)
        self._observed = joint.likelihood.observed
        self._bounds = np.cumsum([len(self._observed), MOST_ANCHORS, joint.dimension])
        self.residual_count = len(self._observed) + len(anchors.subspace) + 2

    @property
    def posterior(self) -> Marginal:
        """The density of the searched coordinates."""
        return self

    def cost(self, of_a_run: float) -> float:
        """Return the nominal seconds that one searched point takes, given those of a run."""
        size, readings = self.anchors.jacobians.shape[1:]
        algebra = _SECONDS_A_POINT + _SECONDS_AN_OPERATION * size * (size + 10) * (size + readings)
        return (2 + 2 * len(self.anchors.probes)) * of_a_run + algebra

    def searched(self, scores: Array) -> Array:
        """Return the searched coordinates (count, k) of scores (count, d)."""
        return self.anchors.split.searched(scores)

    def respond(self, points: Array, responder: Responder) -> Array:
        """Return the linear models at searched points. A row is NaN if a run fails, as in `Responses`."""
        distinct, which = np.unique(points[:, self.acting], axis=0, return_inverse=True)
        distinct = np.hstack([distinct, np.tile(self.anchors.noise, (len(distinct), 1))])
        u = np.empty((len(distinct), self._bounds[-1] + 1))
        with np.errstate(all="ignore"):
            for rows in self.batches(len(distinct)):
                u[rows] = self._fitted(distinct[rows], responder)
        return u[which.ravel()]

    def rerun(self, points: Array, u: Array, responder: Responder) -> Array:
        """Return the linear models `u` with the offsets that another `responder` gives them."""
        modes = self._parts(u)[2]
        predicted = self._predicted(self.anchors.scores(points, modes), responder)
        offsets = predicted - np.vecmat(modes, self.jacobians(u))
        return np.hstack([offsets, u[:, self._bounds[0] :]])

    def jacobians(self, u: Array) -> Array:
        """Return the Jacobians (count, r, m) of the linear models `u`."""
        return self.anchors.combined(self._parts(u)[1])

    def lags(self, u: Array) -> Array:
        """Return how many conditional standard deviations each fit ended short of the best, (count,)."""
        return u[:, -1]

    def predict(self, points: Array, u: Array) -> Array:
        """Return `u`, since a linear model is all that `log_joint` needs."""
        return u

    def residuals(self, points: Array, u: Array, typical: Array) -> Array:
        """Return vectors whose squared norm is the formula above, under the noise of the point `typical`."""
        noises = points.copy()
        noises[:, self.scaling] = typical[self.scaling]
        return self._solved(noises, u)[0]

    def misfits(self, points: Array, u: Array, typical: Array) -> Array:
        """Return the norms of the part of those residuals that an error of the readings could change."""
        return np.linalg.norm(self.residuals(points, u, typical)[:, :-1], axis=1)

    def with_scaled_residuals(self, u: Array, shares: Array) -> Array:
        """Return the linear models whose misfits are these `shares` (count,) of what they are."""
        offsets, combinations, modes, lags = np.hsplit(u, self._bounds)
        offsets = self._observed - shares[:, None] * (self._observed - offsets)
        return np.hstack([offsets, combinations, modes, shares[:, None] * lags])

    def log_joint(self, points: Array, u: Array) -> Array:
        """Return the log of the prior times the marginal likelihood, (count,)."""
        values = self.joint.values(points @ self.anchors.split.axes)
        of_noise = self.joint.likelihood.log_density(np.tile(self._observed, (len(u), 1)), values)
        with np.errstate(all="ignore"):
            squares = np.sum(self._solved(points, u)[0] ** 2, axis=1) + np.sum(points**2, axis=1)
            heights = of_noise - (squares + self.dimension * np.log(2 * np.pi)) / 2
        return np.where(np.isfinite(heights), heights, -np.inf)

    def log_density(self, points: Array, u: Array) -> Array:
        """Return `log_joint`, but NaN where a run failed."""
        return np.where(np.isnan(u).any(axis=1), np.nan, self.log_joint(points, u))

    def batches(self, count: int) -> Iterator[slice]:
        """Yield slices of so many points, such that their Jacobians stay small."""
        size = len(self.anchors.subspace)
        return chunks(count, max(4096, size * max(size, len(self._observed))), 1 << 22)

    def no_finite_likelihood(self) -> ConvergenceError:
        return self.joint.no_finite_likelihood()

    def conditionals(self, points: Array, responder: Responder) -> Conditionals:
        """Return the Laplace approximations of the latent unknowns, given searched points (count, k)."""
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        _, modes, roots = self._solved(distinct, self.respond(distinct, responder), keeps_roots=True)
        return Conditionals(self.anchors.split.axes, self.anchors.subspace, distinct, modes, roots)[
            which.ravel()
        ]

    def lifted(self, points: Array, responder: Responder, rng: np.random.Generator | None = None) -> Array:
        """Return all scores (count, d): draws of the conditionals, or without `rng` their modes.

        Where the fit of the latent unknowns fails, they stand at the anchors' guess.
        """
        scores = self.anchors.scores(points, self.anchors.starts(points))
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        for rows in self.batches(len(distinct)):
            conditionals = self.conditionals(distinct[rows], responder)
            for number in np.flatnonzero(np.isfinite(conditionals.modes).all(axis=1)):
                own = which.ravel() == rows.start + number
                shape = own.sum(), self.joint.dimension
                scores[own] = conditionals[number[None]].draws(
                    rng.standard_normal(shape) if rng else np.zeros(shape)
                )
        return scores

    def with_prior_draws(self, points: Array, rng: np.random.Generator) -> Array:
        """Return all scores (count, d) at searched points, with latent unknowns drawn from their prior."""
        split = self.anchors.split
        return points @ split.axes + split.latent(rng.standard_normal((len(points), self.joint.dimension)))

    def law(self, mean: Array, covariance: Array, responder: Responder) -> InputLaw:
        """Return a Gaussian for the unknowns of u, given one for the searched coordinates.

        The conditional modes at sigma points tell how the latent unknowns follow the searched ones.
        """
        variances, axes = np.linalg.eigh(covariance)
        offsets = (axes * np.sqrt(3 * np.maximum(variances, 0))).T
        modes = self.lifted(np.vstack([mean, mean + offsets, mean - offsets]), responder)
        above, below = np.split(modes[1:] - modes[0], 2)
        centre = modes[0] + (above + below).sum(axis=0) / 6
        spread = np.vstack([(above - below) / np.sqrt(12), (above + below) / np.sqrt(18)])
        inner = self.joint.inner
        if sum(inner.modes.values()) > MOST_EXPANDED:
            draws = self.lifted(np.tile(mean, (_THIN_DRAWS, 1)), responder, np.random.default_rng(0))
            spread = np.vstack([spread, (draws - modes[0]) / np.sqrt(_THIN_DRAWS)])
            return InputLaw(inner, centre[: len(inner)], spread[:, : len(inner)].T)
        root = self.conditionals(mean[None], responder).roots[0]
        subspace = self.anchors.subspace
        conditional = self.anchors.split.latent(np.eye(len(centre)))
        conditional += subspace.T @ (root @ root.T - np.eye(len(root))) @ subspace
        return law_around(inner, centre, conditional + spread.T @ spread)

    def whitened(self, points: Array, vectors: Array) -> Array:
        """Whiten vectors (count, n, m) of readings, each set under the noise of its searched point."""
        return self.joint.whitened(points @ self.anchors.split.axes, vectors)

    def _predicted(self, scores: Array, responder: Responder) -> Array:
        u = responder(scores[:, : len(self.joint.inner)]).readings
        predicted = self.joint.predict(scores, u)
        predicted = np.where(np.isfinite(predicted), predicted, np.inf)
        return np.where(np.isnan(u).any(axis=1, keepdims=True), np.nan, predicted)

    def _fitted(self, points: Array, responder: Responder) -> Array:
        """Fit the latent unknowns by the chord method, with steps halved until they descend."""
        anchors = self.anchors
        modes = anchors.starts(points)
        scores = anchors.scores(points, modes)
        probed = scores[:, None] + np.vstack([np.zeros(scores.shape[1]), anchors.probes, -anchors.probes])
        found = self._predicted(probed.reshape(-1, scores.shape[1]), responder).reshape(*probed.shape[:2], -1)
        predicted = found[:, 0]
        above, below = np.split(found[:, 1:], 2, axis=1)
        shares = anchors.combinations((above - below) / 2)
        shares[~(np.abs(shares) < 1e50).all(axis=1)] = 0
        jacobians = anchors.combined(shares)
        normal = _Normal.of(self.whitened(points, jacobians))
        residuals = self.whitened(points, (self._observed - predicted)[:, None])[:, 0]
        steps, lengths = normal.steps(residuals, modes)
        squares = np.vecdot(residuals, residuals) + np.vecdot(modes, modes)
        damping = np.ones(len(points))
        for _ in range(_MOST_ITERATIONS):
            rows = np.flatnonzero(np.isfinite(lengths) & (damping * lengths > _SETTLED))
            if not len(rows):
                break
            trials = modes[rows] + damping[rows, None] * steps[rows]
            tried = self._predicted(anchors.scores(points[rows], trials), responder)
            residuals = self.whitened(points[rows], (self._observed - tried)[:, None])[:, 0]
            reached = np.vecdot(residuals, residuals) + np.vecdot(trials, trials)
            is_better = reached < squares[rows]
            damping[rows[~is_better]] /= 3
            moved = rows[is_better]
            modes[moved] = trials[is_better]
            predicted[moved] = tried[is_better]
            squares[moved] = reached[is_better]
            steps[moved], lengths[moved] = normal.steps(residuals[is_better], modes[moved], moved)
        # What a stalled fit only promises does not count.
        lags = np.sqrt(np.maximum(np.nan_to_num(lengths, posinf=0.0) ** 2 - _SETTLED**2, 0))
        u = np.zeros((len(points), self._bounds[-1] + 1))
        parts = predicted - np.vecmat(modes, jacobians), shares, modes, lags[:, None]
        for part, values in zip(self._parts(u), parts, strict=True):
            part[:] = values
        return u

    def _parts(self, u: Array) -> tuple[Array, Array, Array, Array]:
        """Return views of the offsets, the shares, the latent points and the lags of some linear models."""
        offsets, shares, modes, lags = np.hsplit(u, self._bounds)
        return offsets, shares[:, : len(self.anchors)], modes[:, : len(self.anchors.subspace)], lags

    def _solved(self, points: Array, u: Array, *, keeps_roots: bool = False) -> tuple[Array, Array, Array]:
        """Return the residuals of the linear models, their best fits, and if asked the roots."""
        size = len(self.anchors.subspace)
        residuals = np.full((len(u), self.residual_count), np.inf)
        modes = np.full((len(u), size), np.inf)
        roots = np.tile(np.eye(size), (len(u) if keeps_roots else 0, 1, 1))
        sound = np.flatnonzero(np.isfinite(u).all(axis=1))
        for rows in (sound[some] for some in self.batches(len(sound))):
            offsets, shares, _, lags = self._parts(u[rows])
            stacked = np.hstack([(self._observed - offsets)[:, None], self.anchors.combined(shares)])
            with np.errstate(all="ignore"):
                white = self.whitened(points[rows], stacked)
                normal = _Normal.of(np.where(np.abs(white[:, 1:]) < 1e100, white[:, 1:], 0.0))
                modes[rows] = normal.steps(white[:, 0], np.zeros(size))[0]
                left = white[:, 0] - np.vecmat(modes[rows], normal.jacobians)
                log_determinants = -2 * np.log(np.diagonal(normal.roots, axis1=1, axis2=2)).sum(axis=1)
            residuals[rows] = np.column_stack([left, modes[rows], lags, np.sqrt(np.abs(log_determinants))])
            if keeps_roots:
                roots[rows] = normal.roots
        return residuals, modes, roots
