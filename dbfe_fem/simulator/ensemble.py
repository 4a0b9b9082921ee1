"""The equation as arrays, on which many draws can be solved at once.

Its coordinates are the nodes of a mesh, where it is the simulator itself, or those of a few fields.
"""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.coefficients import AllSites, Places
from dbfe_fem.fem.terms import Term
from dbfe_fem.simulator.affine_sum import AffineSum
from dbfe_fem.simulator.batches import Algebra, Operation
from dbfe_fem.simulator.meter import Experience
from dbfe_fem.simulator.nonlinear import Nonlinear
from dbfe_fem.symbolic.expression import number

_LEAST_AFFINE_TERMS = 4


@dataclass(frozen=True)
class Precision:
    """A run's error is within `share` of how far it moves, and within `least` at the readings."""

    share: float
    least: float = np.inf


EXACT = Precision(0.0)
"""Newton's method then stops at its own tolerance."""


@dataclass(frozen=True, eq=False)
class Assembled:
    """`assemble` takes a term's shape at `places`, (places, draws), to its vector or entries, (draws, n).

    `pull` gives the gradient by that shape of left times the vector, or left times the matrix times right.
    """

    term: Term
    places: Places | AllSites
    assemble: Operation
    pull: Callable[[Array, Array | None], Array] | None = None

    @classmethod
    def vector(cls, term: Term, places: Places, tests: Any, rest: Array | float = 0.0) -> "Assembled":
        """For a shape that meets `tests` (places, size)."""
        return cls(term, places, lambda values: (tests.T @ values).T + rest, lambda left, _: tests @ left.T)

    @classmethod
    def certain(cls, term: Term, assembled: Array) -> "Assembled":
        """For a shape that is assembled already: (n,), or (draws, n) for the draws of one batch."""
        return cls(replace(term, shape=number(1)), Places(1, {}, {}), lambda _: np.atleast_2d(assembled))

    @property
    def is_affine(self) -> bool:
        """Whether it is a function of the parameters times a shape, and neither changes in time."""
        term = self.term
        is_steady = term.clock.is_number(1) and "t" not in term.scalar.names
        return is_steady and bool(term.scalar.names) and not term.shape.names

    def made_certain(self, unknowns: Set[str]) -> "Assembled":
        """Assembled once and for all, if its shape holds neither an unknown nor the time."""
        if not self.term.shape.names.isdisjoint({"t", *unknowns}):
            return self
        return Assembled.certain(self.term, self.assemble(self.places.evaluate(self.term.shape, {}, 1))[0])


@dataclass(frozen=True, eq=False)
class Ensemble:
    """mass du/dt + stiffness u + loads + nonlinear(u) = 0.

    `sensors` and `probes` are (points, size). `fields` takes a state to this rank's field.
    """

    algebra: Algebra
    mass: Sequence[Assembled]
    stiffness: Sequence[Assembled]
    loads: Sequence[Assembled]
    boundary: Sequence[Assembled]
    initial: Sequence[Assembled]
    nonlinear: Nonlinear | None
    sensors: Any
    probes: Any
    fields: Any
    is_symmetric: bool
    assembly: float = 0.0
    """The nominal seconds that one draw's matrices take to assemble."""
    seeks_stability: bool = False
    meters: Sequence[int] = ()
    """The entries of a mesh's state that hold a meter."""
    experience: Experience = field(default_factory=Experience)

    @cached_property
    def sensor_loads(self) -> Any:
        """The transpose of the `sensors`, which a sparse matrix is slow to make."""
        return self.sensors.T

    @cached_property
    def _sums(self) -> dict[int, tuple[AffineSum | None, Sequence[Assembled]]]:
        return {}

    def separated(self, parts: Sequence[Assembled]) -> tuple[AffineSum | None, Sequence[Assembled]]:
        """Return one of its lists of terms as the sum of those that it pays to take at once, and the rest."""
        if id(parts) not in self._sums:
            self._sums[id(parts)] = _separated(parts)
        return self._sums[id(parts)]

    @cached_property
    def operator_moves(self) -> bool:
        """Whether the mass or the stiffness changes in time."""
        return any("t" in part.term.coefficient.names for part in (*self.mass, *self.stiffness))

    @cached_property
    def moving(self) -> list[Assembled]:
        """The linear terms that every stage has to assemble anew."""
        linear = (*self.mass, *self.stiffness, *self.loads, *self.boundary)
        return [part for part in linear if "t" in part.term.shape.names]

    @cached_property
    def moving_sites(self) -> int:
        """The places of those terms, over all ranks."""
        return sum(part.places.global_count for part in self.moving)

    @property
    def is_time_invariant(self) -> bool:
        """Whether it is linear, and only the amplitudes of its loads and boundary values change in time."""
        return not (self.nonlinear or self.operator_moves or self.moving)


def _separated(parts: Sequence[Assembled]) -> tuple[AffineSum | None, Sequence[Assembled]]:
    affine = [part for part in parts if part.is_affine]
    if len(affine) < _LEAST_AFFINE_TERMS:
        return None, parts
    shapes = [
        sparse.csr_array(part.assemble(part.places.evaluate(part.term.shape, {}, 1))) for part in affine
    ]
    if any(shape.shape[0] > 1 for shape in shapes):
        return None, parts
    total = AffineSum([part.term.scalar for part in affine], sparse.vstack(shapes, format="csr"))
    return total, [part for part in parts if not part.is_affine]
