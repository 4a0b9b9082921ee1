"""The posterior density of all unknowns, given any forward map to u at the readings."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.problem import Problem, Readings
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.stochastic.unknowns import Unknowns, Values
from dbfe_fem.surrogate.expansions import Responses
from dbfe_fem.surrogate.forward import Trace
from dbfe_fem.symbolic.calculus import derivative, separate, split_by_state
from dbfe_fem.symbolic.expression import COORDINATES, Expression, number

_DIFFERENCE_STEP = 1e-4
"""The central-difference step for the likelihood's own parameters, in prior standard deviations."""


class Posterior:
    """The unnormalised posterior density, in coordinates where the prior is N(0, I).

    These coordinates are the *normal scores* (count, d). "u at the readings" (count, n) is all that the m
    readings need of the state, ordered by set of readings, then by each of its `taps`, then by reading.

    Args:
        problem: The priors, the readings and the discrepancy.
        inner: The unknowns that u depends on. Their scores come first.
        fields: The Karhunen-Loeve modes of each random field, by name.

    Attributes:
        outer: The other unknowns, which enter only the observation operator or the likelihood.
        columns: The columns of each unknown's scores, by name.
        scaling: The columns that set only the noise or the discrepancy.
        acting: All other columns, which move the predicted readings.
    """

    def __init__(self, problem: Problem, inner: Unknowns, fields: Mapping[str, Any]) -> None:
        self.likelihood = Likelihood(problem.readings, problem.discrepancy is not None)
        parameters = {name: prior for name, prior in problem.parameters.items() if name not in inner.columns}
        discrepancy = problem.discrepancy
        if discrepancy:
            variance, *strengths = self.likelihood.hyperparameters
            parameters |= {variance: discrepancy.variance} | dict.fromkeys(strengths, discrepancy.strength)
        modes = {name: len(field.eigenvalues) for name, field in fields.items() if name not in inner.columns}
        self.inner = inner
        self.outer = Unknowns(parameters, modes)
        self.dimension = len(inner) + len(self.outer)
        shift = len(inner)
        outer_columns = {
            name: slice(s.start + shift, s.stop + shift) for name, s in self.outer.columns.items()
        }
        self.columns = inner.columns | outer_columns
        read = frozenset().union(*(part.measures.names for part in problem.readings))
        noise = {*self.likelihood.noise.names, *self.likelihood.hyperparameters} - read
        self.scaling = np.array([s.start for name, s in outer_columns.items() if name in noise], dtype=int)
        self.acting = np.setdiff1d(np.arange(self.dimension), self.scaling)
        self.inner_count = len(inner)
        self.residual_count = len(self.likelihood.observed)
        self.parameter_names = [*inner.parameters, *self.outer.parameters]
        self._readings = problem.readings
        self._reads_u = all(
            part.taps == [part.measures.value] and all((unit == 1).all() for unit in part.units.values())
            for part in self._readings
        )
        starts = np.cumsum([0, *(len(part.times) for part in self._readings)])
        taps = [
            (np.arange(*starts[i : i + 2]), n)
            for i, part in enumerate(self._readings)
            for n in range(len(part.taps))
        ]
        self._reading_of = np.concatenate([rows for rows, _ in taps])
        self._layers = np.concatenate([np.full(len(rows), number) for rows, number in taps])
        self._modes_at_sensors = [
            {name: fields[name](part.points) for name in part.measures.names & fields.keys()}
            for part in self._readings
        ]

    def with_likelihood(self, likelihood: Likelihood) -> "Posterior":
        """Return the posterior of the same unknowns under a likelihood whose readings are u itself."""
        other = copy(self)
        other.likelihood = likelihood
        other.residual_count = len(likelihood.observed)
        other._reads_u = True
        return other

    def affine(self) -> dict[Expression, tuple[sparse.csr_array, Array]] | None:
        """Decompose the observation operator as sum_f f(parameters) (G_f u + b_f), with G_f and b_f fixed.

        Returns:
            G_f (m, n) and b_f (m,) for each expression f, or None if there is no such affine decomposition.
        """
        size = len(self._reading_of)
        values = self.values(np.zeros((1, self.dimension)))
        parameters = {name for name, value in values.items() if value.ndim == 1}
        slopes = defaultdict[Expression, Array](lambda: np.zeros(size))
        offsets = defaultdict[Expression, Array](lambda: np.zeros(len(self.likelihood.observed)))
        for part, own, taps, symbols in self._symbols(np.zeros((1, size)), values):
            coefficients, nonlinear = split_by_state(part.measures)
            if not nonlinear.is_number(0):
                return None
            for tap, coefficient in coefficients.items():
                for term in separate(coefficient, parameters, values.keys() - parameters):
                    fixed = term.clock * term.shape
                    if "t" in term.scalar.names or fixed.names & values.keys():
                        return None
                    if tap:
                        slopes[term.scalar][taps[tap]] += fixed(symbols) * part.units.get(tap, 1.0)
                    else:
                        offsets[term.scalar][own] += fixed(symbols)
        terms = {}
        for factor in dict.fromkeys([number(1), *slopes, *offsets]):
            gains = sparse.csr_array((slopes[factor], (self._reading_of, np.arange(size))))
            gains.eliminate_zeros()
            terms[factor] = gains, offsets[factor]
        return terms

    def values(self, scores: Array) -> dict[str, Array]:
        """Return the unknowns by name at `scores` (count, d): (count,) or, for a field, (count, modes)."""
        split = len(self.inner)
        return self.inner.from_scores(scores[:, :split]) | self.outer.from_scores(scores[:, split:])

    def _noise(self, scores: Array) -> dict[str, Array]:
        """Return the values of the likelihood's own parameters."""
        priors = self.inner.parameters | self.outer.parameters
        names = self.likelihood.names
        return {name: priors[name].from_normal(scores[:, self.columns[name].start]) for name in names}

    def scalars(self, scores: Array) -> dict[str, float]:
        """Return the parameters and hyperparameters by name, at the median of `scores` (count, d)."""
        values = self.values(scores if len(scores) == 1 else np.median(scores, axis=0, keepdims=True))
        return {name: float(value[0]) for name, value in values.items() if value.ndim == 1}

    def _symbols(
        self, u: Array, values: Values
    ) -> Iterator[tuple[Readings, slice, dict[str, slice], dict[str, Array]]]:
        """Yield each set of readings, its columns, its taps' columns in u, and its symbols' values."""
        start = 0
        tap = 0
        for part, modes in zip(self._readings, self._modes_at_sensors, strict=True):
            own = slice(start, start + len(part.times))
            start = own.stop
            symbols = {
                name: values[name][:, None] for name in part.measures.names & values.keys() - modes.keys()
            }
            symbols |= {name: values[name] @ at_sensors.T for name, at_sensors in modes.items()}
            symbols |= (
                dict(zip(COORDINATES, part.points.T, strict=False)) | {"t": part.times} | dict(part.known)
            )
            taps = {}
            for name in part.taps:
                taps[name] = slice(tap, tap + len(part.times))
                tap += len(part.times)
            yield part, own, taps, symbols | {n: u[:, at] * part.units.get(n, 1.0) for n, at in taps.items()}

    def measure(self, u: Array, values: Values) -> Array:
        """Apply the observation operator to `u` (count, n) and `values`. Return the readings (count, m)."""
        if self._reads_u:
            return u
        measured = np.empty((len(u), len(self.likelihood.observed)))
        for part, own, _, symbols in self._symbols(u, values):
            measured[:, own] = part.measures(symbols)
        return measured

    def vjp(self, scores: Array, u: Array, weights: Array) -> tuple[Array, Array]:
        """Compute vector-Jacobian products of the observation operator.

        Args:
            scores: One draw (1, d), or one for each product (k, d).
            u: The matching u at the readings, (1, n) or (k, n).
            weights: The vectors (k, m).

        Returns:
            The gradients of weights . readings by u (k, n), and by the scores at fixed u (k, d).
        """
        gradients = np.zeros((len(weights), self.dimension))
        if self._reads_u:
            return weights, gradients
        u_gradients = np.zeros((len(weights), u.shape[1]))
        parts = self._symbols(u, self.values(scores))
        for (part, own, taps, symbols), modes in zip(parts, self._modes_at_sensors, strict=True):
            for name in part.measures.names & (taps.keys() | self.columns.keys()):
                loads = weights[:, own] * derivative(part.measures, name)(symbols)
                if name in taps:
                    u_gradients[:, taps[name]] = loads * part.units.get(name, 1.0)
                else:
                    gradients[:, self.columns[name]] += loads @ modes.get(name, np.ones((loads.shape[1], 1)))
        inner, outer = np.hsplit(scores, [len(self.inner)])
        return u_gradients, gradients * np.hstack([self.inner.stretches(inner), self.outer.stretches(outer)])

    def _partial_gradients(self, scores: Array, predicted: Array) -> tuple[Array, Array]:
        """Return the gradients of `log_joint` by the predictions (count, m), and by the scores (count, d)."""
        gradients = -scores
        for column in (self.columns[name].start for name in self.likelihood.names):
            step = _DIFFERENCE_STEP * np.eye(1, self.dimension, column)
            above, below = (self.log_joint(scores + sign * step, predicted) for sign in (1, -1))
            gradients[:, column] = (above - below) / (2 * _DIFFERENCE_STEP)
        return self.likelihood.weigh(self.likelihood.observed - predicted, self._noise(scores)), gradients

    def predict(self, scores: Array, u: Array) -> Array:
        """Return the predicted readings (count, m), given `scores` (count, d) and `u` (count, n)."""
        return u if self._reads_u else self.measure(u, self.values(scores))

    def gains(self, scores: Array, u: Array, step: Array | float) -> sparse.csr_array:
        """Compute the Jacobian of the observation operator by u, by central differences.

        Args:
            scores: One draw (d,).
            u: Its u at the readings (n,).
            step: The finite-difference step, a scalar or (n,).

        Returns:
            The sparse Jacobian (m, n). An entry that is not finite is replaced by 1.
        """
        step = step + 1e-9 * np.abs(u) + 1e-200
        slopes = np.ones(len(u))
        for layer in () if self._reads_u else range(self._layers.max() + 1):
            own = self._layers == layer
            below, above = self.predict(scores[None], np.array([u - step * own, u + step * own]))
            slopes[own] = (above - below)[self._reading_of[own]] / (2 * step[own])
        slopes = np.nan_to_num(slopes, nan=1.0, posinf=1.0, neginf=1.0)
        return sparse.csr_array((slopes, (self._reading_of, np.arange(len(u)))))

    def sensitivity(self, gains: sparse.csr_array, noise: Array) -> float:
        """Return the Frobenius norm of the Jacobian `gains` (m, n), with rows divided by the `noise` (m,).

        It is the size, in units of the noise, of an error of 1 in all of u.
        """
        return float(np.linalg.norm(gains.data / np.repeat(noise, np.diff(gains.indptr)))) + 1e-300

    def residuals(self, scores: Array, u: Array, typical: Array) -> Array:
        """Compute the whitened residuals, observed minus predicted.

        Args:
            scores: The draws (count, d).
            u: Their u at the readings (count, n).
            typical: The draw (d,) whose noise covariance whitens them all.

        Returns:
            The residuals (count, m).
        """
        with np.errstate(all="ignore"):
            return self.likelihood.whiten(
                self.likelihood.observed - self.predict(scores, u), self.scalars(typical[None])
            )

    def whitened(self, scores: Array, vectors: Array) -> Array:
        """Whiten `vectors` (count, k, m), each set of k under the noise of its row of `scores` (count, d)."""
        noise = self._noise(scores)
        levels = np.column_stack([np.zeros(len(scores)), *noise.values()])
        distinct, which = (
            np.unique(levels, axis=0, return_inverse=True) if noise else (levels[:1], levels[:, 0])
        )
        white = np.empty(vectors.shape)
        for index, level in enumerate(distinct):
            own = which.ravel() == index
            rows = vectors[own].reshape(-1, vectors.shape[2])
            found = self.likelihood.whiten(rows, dict(zip(noise, level[1:], strict=True)))
            white[own] = found.reshape(-1, *vectors.shape[1:])
        return white

    def misfits(self, scores: Array, u: Array, typical: Array) -> Array:
        """Return the norms (count,) of the `residuals`, which takes the same arguments."""
        return np.linalg.norm(self.residuals(scores, u, typical), axis=1)

    def with_scaled_residuals(self, predicted: Array, shares: Array) -> Array:
        """Return the predictions (count, m) whose residuals are `shares` (count,) of those of `predicted`."""
        return self.likelihood.observed - shares[:, None] * (self.likelihood.observed - predicted)

    def log_joint(self, scores: Array, predicted: Array, extra_variance: Array | None = None) -> Array:
        """Compute the unnormalised log posterior density, log prior + log likelihood.

        Args:
            scores: The draws (count, d).
            predicted: Their predicted readings (count, m).
            extra_variance: A variance (m,) to add to the noise's.

        Returns:
            The log densities (count,).
        """
        prior = -(np.einsum("ij,ij->i", scores, scores) + self.dimension * np.log(2 * np.pi)) / 2
        return prior + self.likelihood.log_density(predicted, self._noise(scores), extra_variance)

    def log_density(self, scores: Array, u: Array) -> Array:
        """Return `log_joint` (count,) from `scores` and `u` at the readings, or NaN where a run failed."""
        return np.where(np.isnan(u).any(axis=1), np.nan, self.log_joint(scores, self.predict(scores, u)))

    def batches(self, count: int) -> Iterator[slice]:
        """Return slices of `count` draws, short enough that u at the readings stays small for each."""
        return chunks(count, max(256, len(self.likelihood.observed)), 1 << 20)

    def density(
        self, respond: Callable[[Array], Responses], extra_variance: Array | None = None
    ) -> LogDensity:
        """Bind a forward map to the posterior.

        Args:
            respond: The map from the inner scores to u.
            extra_variance: A variance (m,) to add to the noise's.

        Returns:
            The log density as a function of the scores (count, d). It is NaN where a run fails.
        """

        def log_density(scores: Array) -> Array:
            result = np.empty(len(scores))
            for rows in self.batches(len(scores)):
                u = respond(scores[rows, : len(self.inner)]).readings
                log_densities = self.log_joint(scores[rows], self.predict(scores[rows], u), extra_variance)
                result[rows] = np.where(np.isnan(u).any(axis=1), np.nan, log_densities)
            return result

        return log_density

    def gradient(self, trace: Callable[[Array], Trace], scores: Array) -> Array:
        """Return the log density's gradient (count, d) at `scores`, by adjoints of the runs of `trace`."""
        runs = trace(scores[:, : len(self.inner)])
        with np.errstate(all="ignore"):
            weights, direct = self._partial_gradients(scores, self.predict(scores, runs.readings))
            u_gradients, gradients = self.vjp(scores, runs.readings, weights)
            gradients[:, : len(self.inner)] += runs.vjp(u_gradients)
            return direct + gradients

    def linearised_residuals(self, trace: Callable[[Array], Trace], scores: Array) -> tuple[Array, Array]:
        """Return the whitened residuals (count, m) and Jacobians (count, m, d), by m adjoints a draw."""
        count = len(scores)
        size = self.residual_count
        copies = np.repeat(scores, size, axis=0)
        runs = trace(copies[:, : len(self.inner)])
        u_gradients, gradients = self.vjp(copies, runs.readings, np.tile(np.eye(size), (count, 1)))
        gradients[:, : len(self.inner)] += runs.vjp(u_gradients)
        residuals = self.likelihood.observed - self.predict(scores, runs.readings[::size])
        stacked = np.concatenate([residuals[:, None], -gradients.reshape(count, size, -1).mT], axis=1)
        white = self.whitened(scores, stacked)
        return white[:, 0], white[:, 1:].mT

    def no_finite_likelihood(self) -> ConvergenceError:
        """Return the error to raise when no draw has a finite likelihood."""
        return ConvergenceError(
            "the simulator failed, or the readings had no finite value, at every draw that was tried"
        )
