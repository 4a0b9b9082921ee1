"""A problem on its finite element space: what the simulator and the expansion both start from."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.fem.coefficients import Coefficients
from dbfe_fem.fem.collocation import collocated, sided_nodes
from dbfe_fem.fem.field_maps import at_nodes
from dbfe_fem.fem.forms import LUMP_SHARE, Assembler, mass_pattern
from dbfe_fem.fem.given_values import boundary_shares, initial_shares
from dbfe_fem.fem.linear_solver import LinearSolver, Prices, direct_prices
from dbfe_fem.fem.meters import MeterEquations, meters_of
from dbfe_fem.fem.probe_taps import ProbeTaps
from dbfe_fem.fem.probes import PointSites
from dbfe_fem.fem.quadrature import CellSites, NodalSites, NodeSites, Sites, rule_on
from dbfe_fem.fem.sensors import Sensors
from dbfe_fem.fem.space import Space, Tie
from dbfe_fem.fem.terms import NonlinearTerm, Term, Terms
from dbfe_fem.parallel import on_each, total
from dbfe_fem.problem import LUMP, Given, Integral, Problem, Support
from dbfe_fem.stochastic.karhunen_loeve import Modes, karhunen_loeve
from dbfe_fem.stochastic.unknowns import Unknowns, Values
from dbfe_fem.symbolic.expression import Expression, number, state, symbol
from dbfe_fem.symbolic.state import TIME, slot_of

_FIELD_QUADRATURE_POINTS = 20_000


def weight_name(field: str) -> str:
    """The key, among the units, of the factor on a field's equation."""
    return f"weight of {field}"


class Discretisation:
    """`unknowns` are those that u depends on. `degree` and `fields` override the problem's own.

    The state is in multiples of its `units`, and so are the `terms`, the `positive` coefficients, and all
    that the sensors and the probes read. `meters` numbers the entries that hold a meter.
    """

    def __init__(
        self,
        problem: Problem,
        degree: int | None = None,
        fields: Mapping[str, Modes] | None = None,
        units: Mapping[str, float] | None = None,
    ) -> None:
        self.problem, self.comm, meters = problem, problem.domain.comm, meters_of(problem)
        ties: list[Tie] = [(s.field, tied.entities, s.name) for s in problem.stores for tied in s.tied]
        ties += [(given.field, given.support.entities, None) for given in problem.dirichlet]
        lumps = [*(store.name for store in problem.stores), *meters]
        self.space = space = Space(
            problem.domain, degree or problem.degree, problem.components, lumps, ties, units
        )
        self.meters = np.array([space.lumps[name] for name in meters], dtype=int)
        space.instant |= {*meters, *(() if problem.is_steady else problem.instant_fields)}
        space.constraints |= set(problem.instant_fields) - {
            i.field
            for i in problem.integrals
            if i.test_axis is not None and i.test.name in i.expression.names
        }
        self._fields_of = {s.name: s.field for s in problem.stores} | {n: m.field for n, m in meters.items()}
        space.sided |= sided_nodes(problem, space)
        self.cells = CellSites(space, problem.domain.all_cells())
        self.probe_list = ProbeTaps(problem, space)
        self.probes, self.sensors = self.probe_list.taps, Sensors(space, problem.readings, problem.data)
        self.fields = self._expand_fields(fields or {})
        nodal_modes = {name: at_nodes(modes, space.nodes) for name, modes in self.fields.items()}
        data = dict(problem.data)
        self.coefficients = Coefficients(nodal_modes, data)
        self.all_unknowns = Unknowns(
            problem.parameters, {name: m.shape[1] for name, m in nodal_modes.items()}
        )
        self._sites: dict[Support, Sites] = {}
        self._block_solvers: dict[int, LinearSolver] = {}
        self.positive = [
            replace(given, expression=self._scaled(given.expression)) for given in problem.positive
        ]
        self.terms = Terms(problem.parameters.keys(), problem.fields.keys())
        weak = collocated(problem, space)
        equations = MeterEquations(weak, space, data)
        self._add([*weak.integrals, *(term for meter in meters.items() for term in equations(*meter))])
        if problem.is_steady and self.terms.nonlinear:
            self._add(self._relaxation())
        self.assembler = Assembler(self.cells, self.terms.couplings)
        self.fixed = np.zeros(space.size, dtype=bool)
        for condition, mine in boundary_shares(space, problem.dirichlet):
            self.terms.boundary += self._values(condition, mine.astype(float))
            self.fixed |= mine
        self.has_fixed = bool(total(self.comm, self.fixed.sum()))
        if any(not given.expression.is_number(0) for given in problem.initial) and (
            self.terms.nonlinear or not problem.starts_steady
        ):
            for given, share in initial_shares(
                self.cells, problem.initial, problem.stores, self._capacities()
            ):
                self.terms.initial += self._values(
                    replace(given, expression=given.expression.substitute({"t": 0.0})), share
                )
        self._read_data(self.terms.linear)
        if problem.starts_steady and self.terms.nonlinear and self.has_fixed:
            self.terms.initial += self._level_guess()
        self.unknowns = self._unknowns()
        self.seeks_stability = problem.starts_steady and len(space.parts) == 1
        """Whether a steady state that is stable is taken before one that is nearer to the first guess."""

    def again(self, degree: int | None = None, units: Mapping[str, float] | None = None) -> "Discretisation":
        """With elements of another degree, or in other units; and with the same modes and first guess."""
        other = Discretisation(
            self.problem, degree or self.space.degree, self.fields, units or self.space.units
        )
        return self._started_alike(other)

    def with_modes(self, name: str, count: int) -> "Discretisation":
        """With so many modes of one random field, and otherwise the same."""
        fields = {**self.problem.fields, name: replace(self.problem.fields[name], modes=count)}
        known = {other: modes for other, modes in self.fields.items() if other != name}
        problem = replace(self.problem, fields=fields)
        return self._started_alike(Discretisation(problem, self.space.degree, known, self.space.units))

    def _started_alike(self, other: "Discretisation") -> "Discretisation":
        other.seeks_stability = self.seeks_stability
        if self.problem.starts_steady and self.terms.nonlinear:
            other.guess(other.space.taken(self.space, self.initial_state(self.unknowns.median())))
        return other

    def sites(self, given: Given) -> Sites:
        support = given.support
        if support not in self._sites:
            if support.kind == "points":
                sites: Sites = PointSites(self.space, support.entities, _always(given.key))
            else:
                sites = rule_on(self.space, support)
                if support.kind in ("cells", "nodes"):
                    sites = self._shared(sites)
            self._sites[support] = sites
        return self._sites[support]

    def _shared(self, sites: Sites) -> Sites:
        """The same rule on the same cells, if there is one already: terms on it then go in one pass."""
        for other in (self.cells, *self._sites.values()):
            if type(other) is type(sites):
                is_same = np.array_equal(other.host_cells, sites.host_cells)
                if not total(self.comm, not is_same):
                    return other
        return sites

    def _scaled(self, expression: Expression) -> Expression:
        units = {name: self.space.unit(slot_of(name).field) for name in expression.state}
        return expression.substitute({name: unit * symbol(name) for name, unit in units.items() if unit != 1})

    def _add(self, integrals: Iterable[Integral]) -> None:
        self.terms.add_integrals(
            (i.key, self.sites(i), i.test, self._scaled(i.expression) * self._weight(i.field))
            for i in integrals
        )

    def _weight(self, name: str) -> float:
        """Of an equation. A lump's is its field's, so that what they exchange stays symmetric."""
        field = self._fields_of.get(name, name)
        return self.space.units.get(weight_name(field), 1 / self.space.unit(field))

    def _relaxation(self) -> list[Integral]:
        """Rates that lead to the steady state, for when Newton's method cannot find it alone."""
        cells, volume = (
            Support("cells", self.cells.host_cells),
            float(total(self.comm, self.cells.weights.sum())),
        )
        rates = [(name, cells, 1.0) for name in self.space.parts]
        rates += [(store.name, LUMP, volume) for store in self.problem.stores]
        return [
            Integral("the continuation", where, size * state(name, TIME), field=name)
            for name, where, size in rates
        ]

    def _values(self, given: Given, share: Array) -> list[Term]:
        return self.terms.separated(
            given.key, NodeSites(self.space, share), given.expression / self.space.unit(given.field)
        )

    def _read_data(self, terms: Iterable[Term]) -> None:
        """Now, while a point outside a map can still be refused on every rank."""
        needs = [(term.sites, term.shape.names) for term in terms]
        needs += [(term.sites, term.integrand.names) for term in self.terms.nonlinear]
        on_each(
            self.comm,
            lambda: [self.coefficients.known(*need) for need in needs if need[1] & self.problem.data.keys()],
        )

    def _level_guess(self) -> list[Term]:
        """A field with no first guess starts at the mean of its boundary values, since zero may be no value
        for it.
        """
        space, guess = self.space, np.zeros(self.space.size)
        values = self.values_of(self.terms.boundary, self.all_unknowns.median() | {"t": np.zeros(1)})[
            : space.owned
        ]
        for field in (
            field for field in space.parts if all(given.field != field for given in self.problem.initial)
        ):
            own = self.field_weights[field] > 0
            fixed = own & self.fixed[: space.owned]
            whole, count = total(self.comm, [values[fixed].sum(), fixed.sum()])
            guess[: space.owned][own] = whole / max(1, count)
        return self.terms.separated("the first guess", NodeSites(space, guess), number(1))

    def guess(self, state: Array) -> None:
        """Have Newton's method look for a steady state from this one."""
        self.terms.initial = self.terms.separated("the first guess", NodeSites(self.space, state), number(1))

    def _expand_fields(self, known: Mapping[str, Modes]) -> dict[str, Modes]:
        rule, domain, fields = self.cells, self.space.domain, self.problem.fields
        while (
            fields.keys() - known.keys()
            and total(self.comm, rule.size) < _FIELD_QUADRATURE_POINTS
            and rule.degree < 12
        ):
            rule = CellSites(self.space, rule.host_cells, rule.degree + 2)
        swept = float(domain.swept(domain.bounds()[1, 0]))
        return {
            name: known.get(name)
            or karhunen_loeve(name, field, rule.x, rule.weights, self.comm, tdim=domain.tdim, swept=swept)
            for name, field in fields.items()
        }

    @cached_property
    def _cell_volumes(self) -> Array:
        return self.cells.weights.reshape(-1, self.cells.reference.shape[1]).sum(axis=1)

    def _capacities(self) -> dict[str, Array]:
        """Each cell's, by field, at the medians; never quite zero, so that volume decides where nothing else
        does.
        """
        start, volumes = {**self.all_unknowns.median(), "t": np.zeros(1)}, self._cell_volumes
        capacities = {field: np.zeros(len(volumes)) for field in self.space.parts}
        self._read_data(self.terms.mass)
        for field, by_cell in capacities.items():
            for term in self.terms.mass:
                if mass_pattern(field)[0] in term.pattern and isinstance(term.sites, CellSites | NodalSites):
                    values = np.nan_to_num(self.coefficients.evaluate(term.coefficient, term.sites, start))
                    by_cell += np.bincount(term.sites.cells, values * term.sites.weights, len(volumes))
        return {field: np.abs(by_cell) + 1e-100 * volumes for field, by_cell in capacities.items()}

    @cached_property
    def field_weights(self) -> dict[str, Array]:
        """Weights (owned,) of each field's mean square.

        Half goes by volume and half by node, so that what a graded mesh resolves is not ignored.
        """
        weights = {}
        for field, nodes in self.space.parts.items():
            volumes = nodes.sums(self._cell_volumes)[: nodes.owned]
            shares = (volumes / total(self.comm, volumes.sum()) + 1 / nodes.global_size) / 2
            weights[field] = self.space.spread(field, shares)[: self.space.owned]
        return weights

    @cached_property
    def node_weights(self) -> Array:
        """Weights (owned,) of the mean square that errors are measured in."""
        at_lumps = np.isin(np.arange(self.space.owned), list(self.space.lumps.values()))
        return np.mean(list(self.field_weights.values()), axis=0) + LUMP_SHARE * at_lumps

    @property
    def probe_units(self) -> Array:
        """By time and then by probe."""
        return np.tile(self.probes.units, len(self.problem.probe_times))

    @property
    def meter_fields(self) -> Array:
        """One field (size, meters) for each, which is zero elsewhere."""
        return (np.arange(self.space.size)[:, None] == self.meters).astype(float)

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
        used = used.union(*(given.expression.names for given in self.positive))
        in_shapes = frozenset().union(*(term.shape.names for term in self.terms.linear))
        # Under a triangular law, the first parameters depend on the fewest variables.
        names = sorted(
            (name for name in self.problem.parameters if name in used), key=lambda n: n not in in_shapes
        )
        modes = {name: len(field.eigenvalues) for name, field in self.fields.items() if name in used}
        return Unknowns({name: self.problem.parameters[name] for name in names}, modes)

    def initial_state(self, draw: Values) -> Array:
        """Where the problem starts steady, this is only the first guess."""
        return self.values_of(self.terms.initial, draw)

    def values_of(self, terms: Iterable[Term], draw: Values) -> Array:
        """The state that boundary or initial terms give."""
        u = np.zeros(self.space.size)
        for term in terms:
            u += self.assembler.vector(
                term.sites, term.test, self.coefficients.evaluate(term.coefficient, term.sites, draw)
            )
        return u

    def nonlinear_symbols(self, term: NonlinearTerm, draw: Values, u: Array, rate: Array) -> dict[str, Array]:
        """All that a term's integrand holds, at its sites."""
        slots = {name: slot_of(name) for name in term.slopes}
        state = {name: term.sites.basis(slot) @ (rate if slot.is_rate else u) for name, slot in slots.items()}
        return self.coefficients.symbols(term.sites, term.integrand.names, draw) | state

    def block_solver(self, number: int = 0) -> LinearSolver:
        """For all who solve many columns at once, since its analysis and its factors are dear."""
        if number not in self._block_solvers:
            self._block_solvers[number] = self.linear_solver(blocks=True)
        return self._block_solvers[number]

    def linear_solver(self, *, blocks: bool) -> LinearSolver:
        symmetric, options = self.terms.is_symmetric, self.problem.solver.petsc
        return LinearSolver(
            self.assembler, self.fixed, symmetric=symmetric, blocks=blocks, options=options, used=self.used
        )

    @cached_property
    def prices(self) -> Prices:
        """Those of direct solves."""
        return direct_prices(self.space, int(total(self.comm, self.used.sum())))

    @cached_property
    def used(self) -> Array:
        """A mask of the matrix entries that can differ from zero. A nodal field uses few of its own."""
        assembler, couplings = self.assembler, self.terms.couplings
        if not any(isinstance(sites, NodalSites) for sites, _ in couplings):
            return np.ones(len(assembler.columns), dtype=bool)
        pairs = {(sites, *pair) for sites, pattern in couplings for pair in pattern}
        # `abs` sorts its matrix in place, and the bases share their entries with the tables.
        links = sum(
            abs(sites.basis(test).copy()).T @ abs(sites.basis(trial).copy()) for sites, test, trial in pairs
        )
        # An adjoint has the same pattern as the equation.
        links = sparse.coo_array(links + links.T)
        links.eliminate_zeros()
        used = assembler.rows == assembler.columns
        used[assembler.locate(links.row, links.col)] = True
        return used


def _always(text: str) -> Callable[[int], str]:
    return lambda _: text
