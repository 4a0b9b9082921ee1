"""The posterior density of all unknowns, given any way to get u at the readings."""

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
from dbfe_fem.symbolic.calculus import derivative, separate, split_by_state
from dbfe_fem.symbolic.expression import COORDINATES, Expression, number

_DIFFERENCE = 1e-4


class Posterior:
    """Works on normal scores (count, d): first those of `inner`, which u depends on, then the `outer`
    rest. The columns `scaling` set only the size of the noise or the discrepancy; the others are `acting`.

    "u at the readings" is all that they need of the state: by set, by each of its `taps`, and by reading.
    """

    def __init__(self, problem: Problem, inner: Unknowns, fields: Mapping[str, Any]) -> None:
        self.likelihood = Likelihood(problem.readings, problem.discrepancy is not None)
        parameters = {name: prior for name, prior in problem.parameters.items() if name not in inner.columns}
        if discrepancy := problem.discrepancy:
            variance, *strengths = self.likelihood.hyperparameters
            parameters |= {variance: discrepancy.variance} | dict.fromkeys(strengths, discrepancy.strength)
        modes = {name: len(field.eigenvalues) for name, field in fields.items() if name not in inner.columns}
        self.inner, self.outer = inner, Unknowns(parameters, modes)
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
        """The posterior of the same unknowns, given other readings, which are u itself."""
        other = copy(self)
        other.likelihood = likelihood
        other._reads_u = True
        return other

    def affine(self) -> dict[Expression, tuple[sparse.csr_array, Array]] | None:
        """If the sensors read a sum of terms f(parameters) (G u + b), with G and b fixed: G and b, by f."""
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
        split = len(self.inner)
        return self.inner.from_scores(scores[:, :split]) | self.outer.from_scores(scores[:, split:])

    def scalars(self, scores: Array) -> dict[str, float]:
        """The parameters and hyperparameters at the median of some draws."""
        values = self.values(scores if len(scores) == 1 else np.median(scores, axis=0, keepdims=True))
        return {name: float(value[0]) for name, value in values.items() if value.ndim == 1}

    def _symbols(
        self, u: Array, values: Values
    ) -> Iterator[tuple[Readings, slice, dict[str, slice], dict[str, Array]]]:
        """Each set of readings, with its columns, those of its taps in u, and all that it measures."""
        start, tap = 0, 0
        for part, modes in zip(self._readings, self._modes_at_sensors, strict=True):
            own = slice(start, start := start + len(part.times))
            symbols = {
                name: values[name][:, None] for name in part.measures.names & values.keys() - modes.keys()
            }
            symbols |= {name: values[name] @ at_sensors.T for name, at_sensors in modes.items()}
            symbols |= (
                dict(zip(COORDINATES, part.points.T, strict=False)) | {"t": part.times} | dict(part.known)
            )
            taps = {name: slice(tap, tap := tap + len(part.times)) for name in part.taps}
            yield part, own, taps, symbols | {n: u[:, at] * part.units.get(n, 1.0) for n, at in taps.items()}

    def measure(self, u: Array, values: Values) -> Array:
        """What the sensors read (count, readings), given u there."""
        if self._reads_u:
            return u
        measured = np.empty((len(u), len(self.likelihood.observed)))
        for part, own, _, symbols in self._symbols(u, values):
            measured[:, own] = part.measures(symbols)
        return measured

    def pull(self, scores: Array, u: Array, weights: Array) -> tuple[Array, Array]:
        """The gradients of the readings' sums with `weights` (k, m): by u, and by the scores at that u.

        They are at one draw, or at one a row.
        """
        on_u, gradients = np.zeros((len(weights), u.shape[1])), np.zeros((len(weights), self.dimension))
        parts = self._symbols(u, self.values(scores))
        for (part, own, taps, symbols), modes in zip(parts, self._modes_at_sensors, strict=True):
            for name in part.measures.names & (taps.keys() | self.columns.keys()):
                loads = weights[:, own] * derivative(part.measures, name)(symbols)
                if name in taps:
                    on_u[:, taps[name]] = loads * part.units.get(name, 1.0)
                else:
                    gradients[:, self.columns[name]] += loads @ modes.get(name, np.ones((loads.shape[1], 1)))
        inner, outer = np.hsplit(scores, [len(self.inner)])
        return on_u, gradients * np.hstack([self.inner.stretches(inner), self.outer.stretches(outer)])

    def slopes(self, scores: Array, predicted: Array) -> tuple[Array, Array]:
        """The gradients of `height`: by what the sensors would read, and by the scores."""
        gradients = -scores
        for column in (self.columns[name].start for name in self.likelihood.names):
            step = _DIFFERENCE * np.eye(1, self.dimension, column)
            above, below = (self.height(scores + sign * step, predicted) for sign in (1, -1))
            gradients[:, column] = (above - below) / (2 * _DIFFERENCE)
        return self.likelihood.weigh(self.likelihood.observed - predicted, self.values(scores)), gradients

    def predict(self, scores: Array, u: Array) -> Array:
        """As `measure`, for normal scores."""
        return u if self._reads_u else self.measure(u, self.values(scores))

    def gains(self, scores: Array, u: Array, step: Array | float) -> sparse.csr_array:
        """How the readings change with u there, (readings, len(u)), for the draw `scores` (d,)."""
        step, slopes = step + 1e-9 * np.abs(u) + 1e-200, np.ones(len(u))
        for layer in () if self._reads_u else range(self._layers.max() + 1):
            own = self._layers == layer
            below, above = self.predict(scores[None], np.array([u - step * own, u + step * own]))
            slopes[own] = (above - below)[self._reading_of[own]] / (2 * step[own])
        slopes = np.nan_to_num(slopes, nan=1.0, posinf=1.0, neginf=1.0)
        return sparse.csr_array((slopes, (self._reading_of, np.arange(len(u)))))

    def sensitivity(self, gains: sparse.csr_array, noise: Array) -> float:
        """The size, against a `noise` (readings,), of an error of 1 in all of u."""
        return float(np.linalg.norm(gains.data / np.repeat(noise, np.diff(gains.indptr)))) + 1e-300

    def residuals(self, scores: Array, u: Array, typical: Array) -> Array:
        """Observed less predicted (count, readings), whitened with the noise of the draw `typical` (d,)."""
        with np.errstate(all="ignore"):
            return self.likelihood.whiten(
                self.likelihood.observed - self.predict(scores, u), self.scalars(typical[None])
            )

    def height(self, scores: Array, predicted: Array, extra_variance: Array | None = None) -> Array:
        """The log of the prior times the likelihood, for what the sensors would read."""
        prior = -(np.einsum("ij,ij->i", scores, scores) + self.dimension * np.log(2 * np.pi)) / 2
        return prior + self.likelihood.log_density(predicted, self.values(scores), extra_variance)

    def log_density(self, scores: Array, u: Array) -> Array:
        """`height`, given u at the readings. It is NaN where the run failed."""
        return np.where(np.isnan(u).any(axis=1), np.nan, self.height(scores, self.predict(scores, u)))

    def batches(self, count: int) -> Iterator[slice]:
        """Slices of so many draws, such that u at the readings stays small for each."""
        return chunks(count, max(256, len(self.likelihood.observed)), 1 << 20)

    def density(
        self,
        respond: Callable[[Array], Responses],
        extra_variance: Array | None = None,
        correction: Callable[[Array], Array | float] = lambda _: 0.0,
    ) -> LogDensity:
        """`respond` takes the inner scores. Where its run fails, the density is NaN. The `correction` takes
        all scores, and is added to what the sensors would read.
        """

        def log_density(scores: Array) -> Array:
            result = np.empty(len(scores))
            for rows in self.batches(len(scores)):
                u = respond(scores[rows, : len(self.inner)]).readings
                predicted = self.predict(scores[rows], u) + correction(scores[rows])
                heights = self.height(scores[rows], predicted, extra_variance)
                result[rows] = np.where(np.isnan(u).any(axis=1), np.nan, heights)
            return result

        return log_density

    def nowhere_possible(self) -> ConvergenceError:
        return ConvergenceError(
            "the simulator failed, or the readings had no finite value, at every draw that was tried"
        )
