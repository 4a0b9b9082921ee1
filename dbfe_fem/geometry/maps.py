"""Known data in space, interpolated linearly: on a grid, between scattered points, or on another mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError
from dbfe_fem.symbolic.expression import COORDINATES

_SLACK = 1e-6
"""A point may lie outside a table by this share of its extent, since typed coordinates are rounded."""
_REACH = 0.05
"""And outside another mesh by this share of a cell, since both only stand for a curved wall."""
_INWARD = 1e-6


@dataclass(frozen=True, eq=False)
class Map:
    """`values` at `points` (count, len(axes)), the same along any other axis. `key` names it in messages.

    With `simplices`, rows of the points, it is a mesh's array. That has one value a simplex if it
    `is_stepped`.
    """

    key: str
    axes: tuple[int, ...]
    points: Array
    values: Array
    simplices: Array | None = None
    is_stepped: bool = False

    @classmethod
    def of_table(cls, key: str, axes: tuple[int, ...], points: Array, values: Array) -> "Map":
        distinct, first, which = np.unique(points, axis=0, return_index=True, return_inverse=True)
        for row in np.flatnonzero(values != values[first][which.ravel()])[:1]:
            raise InputError(
                f"{key} has two values at {_place(axes, points[row])}. Remove one, or for a jump move it a "
                "little."
            )
        spans = np.ptp(distinct, axis=0) > 0
        kept, flat = tuple(np.array(axes)[spans].tolist()), distinct[:, spans]
        if not kept or np.linalg.matrix_rank((flat - flat[0]) / np.ptp(flat, axis=0), tol=1e-9) < len(kept):
            raise InputError(
                f"{key}: its points span no length, area or volume. For a profile, give one coordinate."
            )
        return cls(key, kept, flat, values[first])

    def __call__(self, sites: Any) -> Array:
        """As an entry of `Problem.data`. On a face, a site gets the value of its own cell."""
        x = sites.x
        if self.is_stepped and len(x):
            x = x + _INWARD * (sites.space.domain.midpoints()[sites.cells] - x)
        return self.at(x)

    def at(self, x: Array) -> Array:
        """At points (count, gdim). One outside is refused."""
        if max(self.axes) >= x.shape[1]:
            name = COORDINATES[max(self.axes)]
            raise InputError(f"{self.key} varies along {name}, but the mesh is {x.shape[1]}-dimensional.")
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        unit = (x[:, self.axes] - low) / (high - low)
        values = (
            self._on_cells(unit)
            if self.simplices is not None
            else self._between(0.5 + (unit - 0.5) * (1 - 1e-13))
        )
        if self.simplices is None and len(lost := np.flatnonzero(np.isnan(values))):
            middle = self._unit_points.mean(axis=0)
            values[lost] = self._between(middle + (unit[lost] - middle) * (1 - 4 * _SLACK))
        for row in np.flatnonzero(np.isnan(values))[:1]:
            spans = ", ".join(
                f"{COORDINATES[a]} from {b:.8g} to {c:.8g}"
                for a, b, c in zip(self.axes, low, high, strict=True)
            )
            raise InputError(
                f"{self.key} is needed at {_place(self.axes, x[row, self.axes])}, which is outside it: it "
                f"covers at most {spans}. Extend it, or check its units and scale."
            )
        return values

    @cached_property
    def _unit_points(self) -> Array:
        return (self.points - self.points.min(axis=0)) / np.ptp(self.points, axis=0)

    @cached_property
    def _between(self) -> Any:
        from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

        lines = [np.unique(column) for column in self._unit_points.T]
        if np.prod([float(len(line)) for line in lines]) != len(self.points):
            return LinearNDInterpolator(self._unit_points, self.values)
        # The points are sorted, so they run through the grid in order.
        return RegularGridInterpolator(
            lines, self.values.reshape([len(line) for line in lines]), bounds_error=False
        )

    def _on_cells(self, unit: Array) -> Array:
        from scipy.spatial import KDTree

        assert self.simplices is not None
        values, best, tree = np.full(len(unit), np.nan), np.full(len(unit), -_REACH), KDTree(unit)
        for some in chunks(len(self.simplices), 1 + len(unit) // len(self.simplices), 1 << 15):
            corners = self._unit_points[self.simplices[some]]
            middles = corners.mean(axis=1)
            found = tree.query_ball_point(
                middles, (1 + 4 * _REACH) * np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
            )
            cells, rows = (
                np.repeat(np.arange(len(found)), [len(hits) for hits in found]),
                np.concatenate(found).astype(int),
            )
            shares = (
                (unit[rows] - corners[cells, 0])[:, None]
                @ np.linalg.pinv(corners[:, 1:] - corners[:, :1])[cells]
            )[:, 0]
            shares = np.column_stack([1 - shares.sum(axis=1), shares])
            depths = shares.min(axis=1)
            np.maximum.at(best, rows, depths)
            won = depths == best[rows]
            own = (
                self.values[some][cells[won], None]
                if self.is_stepped
                else self.values[self.simplices[some][cells[won]]]
            )
            values[rows[won]] = own[:, 0] if self.is_stepped else np.sum(own * shares[won], axis=1)
        return values


def _place(axes: tuple[int, ...], point: Array) -> str:
    return ", ".join(f"{COORDINATES[axis]} = {x:.8g}" for axis, x in zip(axes, point, strict=True))
