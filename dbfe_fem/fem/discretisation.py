"""A problem on its finite element space: what the simulator and the expansion both start from."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from dolfinx import fem

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.fem.coefficients import Coefficients
from dbfe_fem.fem.forms import MASS, Assembler
from dbfe_fem.fem.linear_solver import LinearSolver
from dbfe_fem.fem.probes import PointSites
from dbfe_fem.fem.quadrature import CellSites, FacetSites, NodeSites, Sites
from dbfe_fem.fem.sensors import Sensors
from dbfe_fem.fem.space import Space
from dbfe_fem.fem.terms import Terms
from dbfe_fem.parallel import total
from dbfe_fem.problem import Given, Problem, Support
from dbfe_fem.stochastic.karhunen_loeve import Modes, karhunen_loeve
from dbfe_fem.stochastic.unknowns import Unknowns, Values

_FIELD_QUADRATURE_POINTS = 20_000


class Discretisation:
    """`unknowns` are those that u depends on. `degree` and `fields` override the problem's own."""

    def __init__(
        self, problem: Problem, degree: int | None = None, fields: dict[str, Modes] | None = None
    ) -> None:
        self.problem, self.comm = problem, problem.domain.comm
        self.space = Space(problem.domain, degree or problem.degree)
        self.probes = PointSites(self.space, problem.probe_points, "probes.points[{}]".format)
        self.sensors = Sensors(self.space, problem.readings)
        self.assembler = Assembler(self.space)
        self.fields = self._expand_fields() if fields is None else fields
        nodal_modes = {name: modes(self.space.coordinates) for name, modes in self.fields.items()}
        self.coefficients = Coefficients(nodal_modes, problem.data)
        self.all_unknowns = Unknowns(
            problem.parameters, {name: m.shape[1] for name, m in nodal_modes.items()}
        )
        self._sites: dict[Support, Sites] = {}
        self._block_solvers: dict[int, LinearSolver] = {}

        self.terms = Terms(problem.parameters.keys(), problem.fields.keys())
        self.terms.add_integrals((i.key, self.sites(i), i.test_axis, i.expression) for i in problem.integrals)
        self.fixed = self._add_boundary_values(problem.dirichlet)
        self.has_fixed = bool(total(self.comm, self.fixed.sum()))
        self._add_initial_values(problem.initial)
        self.unknowns = self._unknowns()

    def sites(self, given: Given) -> Sites:
        support = given.support
        if support not in self._sites:
            if support.kind == "points":
                sites: Sites = PointSites(self.space, support.entities, _always(given.key))
            elif support.kind == "facets":
                sites = FacetSites(self.space, support.entities)
            else:
                sites = CellSites(self.space, np.unique(support.entities).astype(np.int32))
                if not total(self.comm, sites.size != self.assembler.cells.size):
                    sites = self.assembler.cells
            self._sites[support] = sites
        return self._sites[support]

    def _expand_fields(self) -> dict[str, Modes]:
        if not self.problem.fields:
            return {}
        rule = self.assembler.cells
        while total(self.comm, rule.size) < _FIELD_QUADRATURE_POINTS and rule.degree < 12:
            rule = CellSites(self.space, rule.host_cells, rule.degree + 2)
        fields = self.problem.fields.items()
        return {
            name: karhunen_loeve(name, field, rule.x, rule.weights, self.comm, tdim=self.space.domain.tdim)
            for name, field in fields
        }

    def _add_boundary_values(self, conditions: Iterable[Given]) -> Array:
        space, facet_dimension = self.space, self.space.domain.tdim - 1
        fixed = np.zeros(space.size, dtype=bool)
        for condition in reversed(list(conditions)):
            space.mesh.topology.create_connectivity(facet_dimension, facet_dimension + 1)
            marks = np.zeros(space.size)
            marks[
                fem.locate_dofs_topological(space.functions, facet_dimension, condition.support.entities)
            ] = 1
            mine = (space.summed(marks) > 0) & ~fixed
            nodes = NodeSites(space, mine.astype(float))
            self.terms.boundary += self.terms.separated(condition.key, nodes, condition.expression)
            fixed |= mine
        return fixed

    def _add_initial_values(self, states: Iterable[Given]) -> None:
        """A node between regions takes their mean by capacity, which keeps the heat that a jump holds."""
        free = np.ones(len(self.space.domain.all_cells()), dtype=bool)
        for state in reversed(list(states)):
            mine = np.isin(np.arange(len(free)), state.support.entities) & free
            free &= ~mine
            if not state.expression.is_number(0):
                share = self._at_nodes(self._cell_capacities * mine) / self._at_nodes(self._cell_capacities)
                expression = state.expression.substitute({"t": 0.0})
                self.terms.initial += self.terms.separated(
                    state.key, NodeSites(self.space, share), expression
                )

    @cached_property
    def _cell_volumes(self) -> Array:
        cells = self.assembler.cells
        return cells.weights.reshape(-1, cells.reference.shape[1]).sum(axis=1)

    @cached_property
    def _cell_capacities(self) -> Array:
        """At the medians; never quite zero, so that volume decides where nothing else does."""
        start = {**self.all_unknowns.median(), "t": np.zeros(1)}
        capacities = np.zeros(len(self._cell_volumes))
        for term in self.terms.mass:
            if term.pattern == MASS and isinstance(term.sites, CellSites):
                values = self.coefficients.evaluate(term.coefficient, term.sites, start)
                capacities += np.bincount(
                    term.sites.cells, np.nan_to_num(values) * term.sites.weights, len(capacities)
                )
        return np.abs(capacities) + 1e-100 * self._cell_volumes

    def _at_nodes(self, by_cell: Array) -> Array:
        """Each node's sum over its cells."""
        dofs = self.space.cell_dofs[: len(by_cell)]
        sums = np.bincount(dofs.ravel(), np.repeat(by_cell, dofs.shape[1]), self.space.size)
        return self.space.summed(sums.astype(float))

    @cached_property
    def node_weights(self) -> Array:
        """Weights (owned,) of the mean square that errors are measured in.

        Half goes by volume and half by node, so that what a graded mesh resolves is not ignored.
        """
        volumes = self._at_nodes(self._cell_volumes)[: self.space.owned]
        return (volumes / total(self.comm, volumes.sum()) + 1 / self.space.global_size) / 2

    def rms(self, fields: Array) -> float:
        """The root of the weighted mean square, summed over the columns."""
        return float(np.sqrt(total(self.comm, np.sum(self.node_weights @ fields[: self.space.owned] ** 2))))

    def gram(self, left: Array, right: Array | None = None) -> Array:
        """The inner products, in the weighted mean square, of the columns of two sets of fields."""
        node_weights = self.node_weights
        products = np.zeros((left.shape[1], (left if right is None else right).shape[1]))
        # A few rows at a time, since a weighted copy of them all would cost more than the product.
        for rows in chunks(self.space.owned, len(products.T), max(1 << 16, 4 * products.size)):
            weights = node_weights[rows, None]
            if right is None:
                scaled = np.sqrt(weights) * left[rows]
                products += scaled.T @ scaled
            else:
                products += left[rows].T @ (weights * right[rows])
        return total(self.comm, products)

    def _unknowns(self) -> Unknowns:
        used = frozenset().union(*(expression.names for expression in self.terms.expressions))
        used = used.union(*(given.expression.names for given in self.problem.positive))
        in_shapes = frozenset().union(*(term.shape.names for term in self.terms.linear))
        # Under a triangular law, the first parameters depend on the fewest variables.
        names = sorted(
            (name for name in self.problem.parameters if name in used), key=lambda n: n not in in_shapes
        )
        modes = {name: len(field.eigenvalues) for name, field in self.fields.items() if name in used}
        return Unknowns({name: self.problem.parameters[name] for name in names}, modes)

    def initial_state(self, draw: Values) -> Array:
        u = np.zeros(self.space.size)
        for term in self.terms.initial:
            values = self.coefficients.evaluate(term.scalar * term.shape, term.sites, draw)
            u += self.assembler.vector(term.sites, None, values)
        return u

    def block_solver(self, number: int = 0) -> LinearSolver:
        """For all who solve many columns at once, since its analysis and its factors are dear."""
        if number not in self._block_solvers:
            self._block_solvers[number] = self.linear_solver(blocks=True)
        return self._block_solvers[number]

    def linear_solver(self, *, blocks: bool) -> LinearSolver:
        symmetric, options = self.terms.is_symmetric, self.problem.solver.petsc
        return LinearSolver(self.assembler, self.fixed, symmetric=symmetric, blocks=blocks, options=options)


def _always(text: str) -> Callable[[int], str]:
    return lambda _: text
