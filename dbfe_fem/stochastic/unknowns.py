"""The unknowns as one vector, and the measure that an expansion is built under."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.priors import AnyPrior, Germ, Prior, normal, stacked

_DIFFERENCE = 1e-4

type Values = Mapping[str, Array]
"""Draws by name: (count,) for a parameter, (count, modes) for a field's standard normal coefficients."""


class Unknowns:
    """Scalar parameters, then each field's modes. Under the prior, their normal scores are N(0, I)."""

    def __init__(self, parameters: Mapping[str, AnyPrior], modes: Mapping[str, int]) -> None:
        self.parameters = dict(parameters)
        self.modes = dict(modes)
        self.priors = [*parameters.values(), *[normal(0.0, 1.0)] * sum(modes.values())]
        sizes = dict.fromkeys(parameters, 1) | self.modes
        stops = np.cumsum([0, *sizes.values()]).tolist()
        self.columns = {name: slice(stops[i], stops[i + 1]) for i, name in enumerate(sizes)}

    def __len__(self) -> int:
        return len(self.priors)

    def variables(self, names: Iterable[str]) -> list[int]:
        """The positions of those of `names` that are unknowns."""
        columns = (self.columns[name] for name in names if name in self.columns)
        return sorted(i for span in columns for i in range(span.start, span.stop))

    @cached_property
    def _families(self) -> list[tuple[AnyPrior, list[int]]]:
        """Priors that each stand for some columns, so that many parameters cost hardly more than one."""
        members = defaultdict[object, list[int]](list)
        for column, prior in enumerate(self.parameters.values()):
            members[(prior.germ, prior.link) if isinstance(prior, Prior) else column].append(column)
        return [(stacked([self.priors[i] for i in columns]), columns) for columns in members.values()]

    def _parameter_values(self, scores: Array) -> Array:
        values = np.empty((len(self.parameters), len(scores)))
        for prior, columns in self._families:
            values[columns] = prior.from_normal(scores[:, columns]).T
        return values

    def from_scores(self, scores: Array) -> dict[str, Array]:
        values = dict(zip(self.parameters, self._parameter_values(scores), strict=True))
        return values | {name: scores[:, self.columns[name]] for name in self.modes}

    def stretches(self, scores: Array) -> Array:
        """The derivative (count, d) of each value by its score."""
        stretches = np.ones(scores.shape)
        own = scores[:, : len(self.parameters)]
        above, below = (self._parameter_values(own + step) for step in (_DIFFERENCE, -_DIFFERENCE))
        stretches[:, : len(self.parameters)] = (above - below).T / (2 * _DIFFERENCE)
        return stretches

    def from_germs(self, germs: Array) -> dict[str, Array]:
        values = {
            name: prior.from_germ(germs[:, i]) for i, (name, prior) in enumerate(self.parameters.items())
        }
        return values | {name: germs[:, self.columns[name]] for name in self.modes}

    def to_scores(self, values: Values) -> Array:
        scalars = [prior.to_normal(values[name])[:, None] for name, prior in self.parameters.items()]
        return np.hstack([*scalars, *(values[name] for name in self.modes)])

    def median(self) -> dict[str, Array]:
        return self.from_scores(np.zeros((1, len(self))))


def stratified_normals(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube of standard normals, (count, dimension)."""
    strata = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return ndtri((strata + rng.uniform(0.05, 0.95, strata.shape)) / count)


def widened(normals: Array, width: float) -> tuple[Array, Array]:
    """Standard normals (count, d) made `width` times as wide, and the weights that undo it."""
    squares = np.sum(normals**2, axis=1)
    return width * normals, np.exp(normals.shape[1] * np.log(width) - (width**2 - 1) * squares / 2)


def select(values: Values, rows: int | slice | Array) -> dict[str, Array]:
    """Some of the draws; one row keeps its leading axis."""
    index = slice(rows, rows + 1) if isinstance(rows, int) else rows
    return {name: array[index] for name, array in values.items()}


@dataclass(frozen=True, eq=False)
class InputLaw:
    """A law for the unknowns, as a map from the independent variables xi of a chaos basis.

    Without a `centre` it is the prior, and xi are the priors' germs. With one, xi are standard normal
    and the unknowns' normal scores are `centre + factor @ xi`, for a lower triangular `factor`. A law
    that is only drawn from may have a thin one.
    """

    unknowns: Unknowns
    centre: Array | None = None
    factor: Array | None = None

    @property
    def germs(self) -> tuple[Germ, ...]:
        if self.factor is None:
            return tuple(prior.germ for prior in self.unknowns.priors)
        return (Germ(),) * self.factor.shape[1]

    @property
    def gaussian(self) -> tuple[Array, Array]:
        """The mean and Cholesky factor of the normal scores, under the prior too."""
        if self.centre is None or self.factor is None:
            return np.zeros(len(self.unknowns)), np.eye(len(self.unknowns))
        return self.centre, self.factor

    def parents(self, names: Iterable[str]) -> list[int]:
        """The xi that the named unknowns depend on."""
        variables = self.unknowns.variables(names)
        if self.factor is None:
            return variables
        return np.flatnonzero(self.factor[variables].any(axis=0)).tolist()

    def values(self, xi: Array) -> dict[str, Array]:
        if self.factor is None:
            return self.unknowns.from_germs(xi)
        return self.unknowns.from_scores(self.centre + xi @ self.factor.T)

    def from_normal(self, normals: Array) -> Array:
        """The xi at the quantiles of independent standard normals, (count, d)."""
        xi = normals.copy()
        for column, germ in enumerate(self.germs):
            if germ.family != "hermite":
                xi[:, column] = germ.from_normal(normals[:, column])
        return xi

    def standardise(self, scores: Array) -> Array:
        """Normal scores of the unknowns, turned into what is N(0, I) under this law."""
        if self.factor is None:
            return scores
        return np.linalg.solve(self.factor, (scores - self.centre).T).T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.from_normal(rng.standard_normal((count, len(self.germs))))


def pilot_draws(law: InputLaw, count: int) -> list[Values]:
    """The same draws every time, a little wider than the law. About a peak, each moves along every axis."""
    normals = np.random.default_rng(0).standard_normal((count, len(law.germs)))
    normals = 1.2 * (normals if law.factor is None else np.sign(normals))
    normals[1::2] = -normals[: count - 1 : 2]
    values = law.values(law.from_normal(normals))
    return [select(values, row) for row in range(count)]
