"""The bi-orthogonal expansion u = mean(x) + sum_i sum_p Y[i, p] psi_p(xi) u_i(x), at stored times."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.fem.probes import PointSites
from dbfe_fem.fem.sensors import Taps
from dbfe_fem.fem.space import Space
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.symbolic.state import Slot


@dataclass(frozen=True, eq=False)
class Frame:
    """One time: `mean` (size,), L2-orthonormal `modes` (size, rank), and `coefficients` Y (rank, terms).

    The rows of Y are orthogonal and fall in norm; column 0, the constant term's, is zero.
    """

    mean: Array
    modes: Array
    coefficients: Array

    @property
    def eigenvalues(self) -> Array:
        return np.sum(self.coefficients**2, axis=1)

    @property
    def variance(self) -> Array:
        return self.modes**2 @ self.eigenvalues

    def at(self, sites: Taps) -> Array:
        """The chaos coefficients of what some taps read, (taps, terms)."""
        coefficients = sites.read(self.modes) @ self.coefficients
        coefficients[:, 0] = sites.read(self.mean)
        return coefficients


def time_index(times: Array, t: float | None) -> int:
    """Which of the stored `times` is meant; None is the last."""
    if t is None:
        return len(times) - 1
    index = int(np.abs(times - t).argmin())
    if not abs(times[index] - t) <= 1e-9 * times[-1]:
        stored = ", ".join(f"{time:.10g}" for time in times)
        raise InputError(
            f"t = {t} is not stored. The stored times are {stored}; add it to the probes' times."
        )
    return index


@dataclass(frozen=True, eq=False)
class Expansion:
    """u for every value of the unknowns. `t` is one of `times`, by default the last.

    Of several fields, `field` names one. Calls are collective."""

    space: Space
    law: InputLaw
    basis: ChaosBasis
    times: Array
    frames: tuple[Frame, ...]

    @property
    def chart(self) -> InputLaw:
        """Another name for `law`."""
        return self.law

    @property
    def rank(self) -> int:
        """The number of eigenfields at the end time."""
        return self.frames[-1].modes.shape[1]

    @property
    def terms(self) -> int:
        return len(self.basis)

    def frame(self, t: float | None = None) -> Frame:
        return self.frames[time_index(self.times, t)]

    def mean(self, t: float | None = None, field: str | None = None) -> fem.Function:
        return self.space.function(self.frame(t).mean, "mean", field)

    def variance(self, t: float | None = None, field: str | None = None) -> fem.Function:
        frame = self.frame(t)
        return self.space.nodes.function(
            self.space.values(frame.modes, field) ** 2 @ frame.eigenvalues, "variance"
        )

    def modes(self, t: float | None = None, field: str | None = None) -> list[fem.Function]:
        """The eigenfields by falling variance. Over all the fields, each in its unit, they are orthonormal in
        L2.
        """
        unit = self.space.unit(self.space.named(field)[0])
        return [
            self.space.function(mode / unit, f"mode_{i + 1}", field)
            for i, mode in enumerate(self.frame(t).modes.T)
        ]

    def xi(self, values: Mapping[str, ArrayLike]) -> Array:
        """The xi (draws, d) of values by name: parameters (draws,), and fields' coefficients (draws, modes).

        What is not named stands at its prior median.
        """
        unknowns = self.law.unknowns
        for name in values.keys() - unknowns.columns.keys():
            raise InputError(f"u does not depend on '{name}'. {suggestion(name, unknowns.columns)}")
        given = {
            name: np.asarray(values.get(name, median), dtype=float).reshape(-1, *median.shape[1:])
            for name, median in unknowns.median().items()
        }
        draws = max(map(len, given.values()))
        scores = unknowns.to_scores(
            {name: np.broadcast_to(a, (draws, *a.shape[1:])) for name, a in given.items()}
        )
        if np.isnan(scores).any():
            raise InputError("A value lies outside its prior's range, where the expansion does not hold.")
        return self.law.from_normal(self.law.standardise(scores))

    def __call__(self, points: ArrayLike, t: float | None, xi: ArrayLike, field: str | None = None) -> Array:
        """u at `points` (count, gdim) for each row of `xi` (draws, d): (draws, count), and a last axis for a
        vector.
        """
        places, variables = (
            np.atleast_2d(np.asarray(points, dtype=float)),
            np.atleast_2d(np.asarray(xi, dtype=float)),
        )
        expected = (self.space.domain.gdim, len(self.basis.germs))
        if (places.shape[1], variables.shape[1]) != expected:
            raise InputError(f"Give points as (count, {expected[0]}) and xi as (draws, {expected[1]}).")
        sites, terms = PointSites(self.space, places), self.basis(variables)
        taps = (Taps.at(sites, Slot(name)) for name in self.space.named(field))
        values = [terms @ self.frame(t).at(own).T * own.units for own in taps]
        return values[0] if len(values) == 1 else np.stack(values, axis=-1)
