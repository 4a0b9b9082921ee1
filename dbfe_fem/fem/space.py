"""The nodes of a scalar field, and the state that is made of such fields and of single values."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from dolfinx import fem

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice, suggestion
from dbfe_fem.fem.layout import Layout
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.problem import Component

type Tie = tuple[str, Array, str | None]
"""A field, some facets, and the lump whose value it has there. With None, it is freed there again."""


class Nodes(Layout):
    """Scalar Lagrange elements of one degree."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.degree = domain, degree
        self.functions = fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.index_map = self.functions.dofmap.index_map
        self.cell_dofs: Array = self.functions.dofmap.list
        self.element = self.functions.element.basix_element
        super().__init__(domain.comm, self.index_map.size_local, np.asarray(self.index_map.ghosts))

    @cached_property
    def coordinates(self) -> Array:
        return self.functions.tabulate_dof_coordinates()[:, : self.domain.gdim]

    def on_facets(self, facets: Array) -> Array:
        """A mask. Collective."""
        marks = np.zeros(self.size)
        marks[fem.locate_dofs_topological(self.functions, self.domain.tdim - 1, facets)] = 1
        return self.summed(marks) > 0

    def sums(self, by_cell: Array, cell_dofs: Array | None = None) -> Array:
        """Each node's sum over its cells, or over those that list it in `cell_dofs`. Collective."""
        dofs = (self.cell_dofs if cell_dofs is None else cell_dofs)[: len(by_cell)]
        return self.summed(
            np.bincount(dofs.ravel(), np.repeat(by_cell, dofs.shape[1]), self.size).astype(float)
        )

    def interpolated(self, other: "Nodes", values: Array) -> Array:
        """From `values` at other nodes of the same mesh."""
        if other is self:
            return values
        table, own = (
            other.element.tabulate(0, self.element.points)[0, :, :, 0],
            np.empty((self.size, *values.shape[1:])),
        )
        own[self.cell_dofs] = np.einsum("pn,cn...->cp...", table, values[other.cell_dofs])
        return own

    def function(self, field: Array, name: str) -> fem.Function:
        """From values (size,), or (size, components)."""
        space = self.functions
        if field.ndim > 1:
            space = fem.functionspace(self.domain.mesh, ("Lagrange", self.degree, field.shape[1:]))
        function = fem.Function(space, name=name)
        function.x.array.reshape(field.shape)[space.dofmap.list] = field[self.cell_dofs]
        return function


class Space(Layout):
    """The state: each component's values at its nodes, and `lumps`, which are single values.

    `parts` holds each component's nodes, and `dofs` where they are in the state. Nodes that are tied to a
    lump all have its one entry. Every rank holds every lump. `nodes` are those of the full degree, on which
    random fields and results live. Entries are multiples of `units`, by field, so that all are alike in size.
    """

    def __init__(
        self,
        domain: Domain,
        degree: int,
        components: Sequence[Component] = (Component(),),
        lumps: Sequence[str] = (),
        ties: Sequence[Tie] = (),
        units: Mapping[str, float] | None = None,
    ) -> None:
        self.domain, self.degree, self.mesh, comm = domain, degree, domain.mesh, domain.comm
        self.components, self.units = tuple(components), dict(units or {})
        kinds = {
            lower: Nodes(domain, degree - lower) for lower in sorted({0, *(c.lower for c in components)})
        }
        self.nodes, self.parts = kinds[0], {c.name: kinds[c.lower] for c in components}
        self.notices: list[Notice] = []
        self.instant: set[str] = set()
        """The fields and lumps whose equations hold no rate of their own."""
        self.constraints: set[str] = set()
        """The fields that only constrain others, as a pressure does: they have no rate and no diffusion."""
        self.sided: dict[str, Array] = {}
        """For a field that may jump at borders, the nodes (cells, nodes) whose values each cell takes."""
        self.is_plain = len(components) == 1 and not lumps
        """Whether the state is just one value a node."""
        tied = {name: np.full(nodes.size, -1) for name, nodes in self.parts.items()}
        for name, facets, lump in ties if lumps else ():
            tied[name][self.parts[name].on_facets(facets)] = -1 if lump is None else lumps.index(lump)
        own = {name: np.flatnonzero(tied[name][: nodes.owned] < 0) for name, nodes in self.parts.items()}
        counts = comm.allgather(sum(map(len, own.values())))
        # Rank 0 owns the lumps, after its nodes.
        lump_numbers, counts[0] = counts[0] + np.arange(len(lumps)), counts[0] + len(lumps)
        first, owned = sum(counts[: comm.rank]), counts[comm.rank]
        numbers = self._numbered(own, first)
        for name, which in tied.items():
            numbers[name][which >= 0] = lump_numbers[which[which >= 0]]
        held = np.concatenate([*numbers.values(), lump_numbers])
        is_ghost = (held < first) | (held >= first + owned)
        ghosts, met, which = np.unique(held[is_ghost], return_index=True, return_inverse=True)
        local = (held - first).astype(np.int32)
        local[is_ghost] = owned + np.argsort(np.argsort(met))[which]
        *dofs, at_lumps = np.split(local, np.cumsum([nodes.size for nodes in self.parts.values()]))
        self.dofs = dict(zip(self.parts, dofs, strict=True))
        self.lumps: dict[str, int] = dict(zip(lumps, at_lumps.tolist(), strict=True))
        super().__init__(comm, owned, ghosts[np.argsort(met)])

    def _numbered(self, own: Mapping[str, Array], first: int) -> dict[str, Array]:
        """Each node's number in the whole state. Components take turns, so a vector's stay together."""
        turns = np.concatenate([rows / max(1, self.parts[name].owned) for name, rows in own.items()])
        places = first + np.argsort(np.argsort(turns, kind="stable"))
        numbers, start = {}, 0
        for name, nodes in self.parts.items():
            numbers[name] = np.zeros(nodes.size, dtype=np.int64)
            numbers[name][own[name]] = places[start : (start := start + len(own[name]))]
            nodes.update_ghosts(numbers[name])
        return numbers

    @property
    def functions(self) -> fem.FunctionSpace:
        return self.nodes.functions

    @property
    def coordinates(self) -> Array:
        return self.nodes.coordinates

    @cached_property
    def quantities(self) -> dict[str, list[str]]:
        """Each scalar or vector of the state, with its components."""
        names = dict.fromkeys(component.quantity for component in self.components)
        return {name: [c.name for c in self.components if c.quantity == name] for name in names}

    def named(self, field: str | None) -> list[str]:
        """The components of a quantity, or one component.

        Where there is only one quantity, it needs no name.
        """
        known = {name: [name] for name in self.parts} | self.quantities
        if field is None and len(self.quantities) > 1:
            raise InputError(
                f"The solution has the fields {', '.join(self.quantities)}. Name one, as `field`."
            )
        if field is not None and field not in known:
            raise InputError(f"The solution has no field '{field}'. {suggestion(field, known)}")
        return known[field or next(iter(self.quantities))]

    @property
    def block(self) -> int:
        """How many entries each node has in a row, if the state is just that."""
        return 1 if self.lumps or len(set(self.parts.values())) > 1 else len(self.parts)

    def rigid_modes(self) -> Array:
        """(size, modes): each component's constant, and the rotations of each vector with one component an
        axis.
        """
        modes, middle = [], self.domain.bounds().mean(axis=0)
        for dofs in self.dofs.values():
            modes.append(np.zeros(self.size))
            modes[-1][dofs] = 1
        for names in (names for names in self.quantities.values() if len(names) == self.domain.gdim):
            x = (self.parts[names[0]].coordinates - middle) / np.ptp(self.domain.bounds(), axis=0).max()
            for i, j in combinations(range(len(names)), 2):
                modes.append(np.zeros(self.size))
                modes[-1][self.dofs[names[i]]], modes[-1][self.dofs[names[j]]] = -x[:, j], x[:, i]
        return np.column_stack(modes)

    def unit(self, name: str) -> float:
        return self.units.get(name, 1.0)

    def spread(self, field: str, values: Array) -> Array:
        """The state's entries that get `values` at a component's owned nodes. Ties add up."""
        owned = self.parts[field].owned
        return self.summed(np.bincount(self.dofs[field][:owned], values[:owned], self.size).astype(float))

    def nodal(self, state: Array, field: str) -> Array:
        """One component at the `nodes`, in the user's units."""
        return self.nodes.interpolated(self.parts[field], self.unit(field) * state[self.dofs[field]])

    def taken(self, other: "Space", state: Array) -> Array:
        """A state of the same problem in other units, or on elements of another degree."""
        own = np.zeros(self.size)
        for field, nodes in self.parts.items():
            own[self.dofs[field]] = (
                nodes.interpolated(other.parts[field], state[other.dofs[field]])
                * other.unit(field)
                / self.unit(field)
            )
        for name, dof in self.lumps.items():
            own[dof] = state[other.lumps[name]] * other.unit(name) / self.unit(name)
        return own

    def values(self, state: Array, field: str | None) -> Array:
        """A scalar at the nodes, (nodes, ...), or a vector, (nodes, components, ...)."""
        parts = [self.nodal(state, name) for name in self.named(field)]
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)

    def function(self, state: Array, name: str, field: str | None = None) -> fem.Function:
        return self.nodes.function(self.values(state, field), name)
