"""The posterior density of all unknowns, given any way to get u at the readings."""

from collections.abc import Callable, Mapping

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.inference.likelihood import Likelihood
from dbfe_fem.problem import Problem
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.stochastic.karhunen_loeve import Modes
from dbfe_fem.stochastic.unknowns import Unknowns, Values
from dbfe_fem.symbolic.expression import COORDINATES


class Posterior:
    """Works on normal scores (count, d): first those of `inner`, which u depends on, then the `outer`
    rest.
    """

    def __init__(self, problem: Problem, inner: Unknowns, fields: Mapping[str, Modes]) -> None:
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
        self._readings = problem.readings
        self._modes_at_sensors = [
            {name: fields[name](part.points) for name in part.measures.names & fields.keys()}
            for part in self._readings
        ]

    def values(self, scores: Array) -> dict[str, Array]:
        split = len(self.inner)
        return self.inner.from_scores(scores[:, :split]) | self.outer.from_scores(scores[:, split:])

    def scalars(self, scores: Array) -> dict[str, float]:
        """The parameters and hyperparameters at the median of some draws."""
        values = self.values(np.median(scores, axis=0, keepdims=True))
        return {name: float(value[0]) for name, value in values.items() if value.ndim == 1}

    def measure(self, u: Array, values: Values) -> Array:
        """What the sensors read (count, readings), given u there."""
        if all(part.measures.value == "u" for part in self._readings):
            return u
        measured, start = np.empty_like(u), 0
        for part, modes in zip(self._readings, self._modes_at_sensors, strict=True):
            own = slice(start, start := start + len(part.times))
            symbols = {
                name: values[name][:, None] for name in part.measures.names & values.keys() - modes.keys()
            }
            symbols |= {name: values[name] @ at_sensors.T for name, at_sensors in modes.items()}
            symbols |= dict(zip(COORDINATES, part.points.T, strict=False)) | {"t": part.times, "u": u[:, own]}
            measured[:, own] = part.measures(symbols)
        return measured

    def log_likelihood(self, scores: Array, u: Array, extra_variance: Array | None = None) -> Array:
        values = self.values(scores)
        return self.likelihood.log_density(self.measure(u, values), values, extra_variance)

    def density(
        self, u_at_readings: Callable[[Array], Array], extra_variance: Array | None = None
    ) -> LogDensity:
        """`u_at_readings` takes the inner scores, and gives nan where it has no answer."""

        def log_density(scores: Array) -> Array:
            result = -np.einsum("ij,ij->i", scores, scores) / 2
            for rows in chunks(len(scores), max(64, len(self.likelihood.observed))):
                u = u_at_readings(scores[rows, : len(self.inner)])
                result[rows] += self.log_likelihood(scores[rows], u, extra_variance)
            return result

        return log_density
