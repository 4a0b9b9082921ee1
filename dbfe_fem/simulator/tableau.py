"""L-stable, singly diagonally implicit Runge-Kutta schemes, whose last stage ends the step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dbfe_fem.arrays import Array


@dataclass(frozen=True, eq=False)
class Tableau:
    """Butcher's `matrix`. Its last row holds the weights."""

    matrix: Array

    @property
    def gamma(self) -> float:
        """Each stage is a backward Euler step of this share of the whole."""
        return float(self.matrix[0, 0])

    @cached_property
    def nodes(self) -> list[float]:
        return [*self.matrix[:-1].sum(axis=1).tolist(), 1.0]

    @cached_property
    def origins(self) -> list[list[float]]:
        """For each stage: how much of each earlier stage's change it starts from."""
        shares = -self.gamma * np.linalg.inv(self.matrix)
        return [row[:stage].tolist() for stage, row in enumerate(shares)]

    @cached_property
    def origin_matrix(self) -> Array:
        """The `origins`, as the rows of a square matrix."""
        return np.array([np.pad(shares, (0, len(self.matrix) - len(shares))) for shares in self.origins])

    @cached_property
    def rougher(self) -> Array:
        """The shares of all stages but the last that end the step too, at one order less."""
        matrix, count = self.matrix[:-1, :-1], len(self.matrix) - 1
        powers = [np.linalg.matrix_power(matrix, order).sum(axis=1) for order in range(count)]
        return np.linalg.solve(powers, 1 / np.cumprod([1, *range(1, count)]))


def _third_order(nodes: list[float]) -> Tableau:
    """Four stages at given nodes leave just enough freedom for the four conditions of order 3."""
    gamma, second, third = nodes
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, 4) - gamma)
    matrix = gamma * np.eye(4)
    matrix[1:3, 0], matrix[3, :3] = (second - gamma, third - gamma), weights
    lacking = 1 / 6 - matrix[3] @ matrix @ matrix.sum(axis=1)
    matrix[2, :2] += np.array([-1, 1]) * lacking / (weights[2] * (second - gamma))
    return Tableau(matrix)


EULER = Tableau(np.ones((1, 1)))
"""For steps that only lead to a steady state."""
_GAMMA = 1 - 0.5**0.5
SECOND = Tableau(np.array([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]]))
"""For steps that the user sets."""
THIRD = _third_order([0.225, 0.7, 0.9])
"""For steps that are chosen. Its first node all but cancels the error of order 4 in a linear equation, and
the others keep the stages from amplifying what a solve leaves."""
