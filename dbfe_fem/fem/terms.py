"""A problem's integrals, sorted by how they depend on u."""

from collections.abc import Iterable, Set
from dataclasses import dataclass, field
from functools import cached_property

from dbfe_fem.fem.forms import Pattern
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.symbolic.calculus import derivative, ordered, separate, split_by_state
from dbfe_fem.symbolic.expression import COMPARISONS, Expression
from dbfe_fem.symbolic.state import Slot, U, slot_of


@dataclass(frozen=True, eq=False)
class Term:
    """The coefficient clock * scalar * shape on some sites.

    A vector's `pattern` has one pair, of which only the `test` counts.
    """

    key: str
    sites: Sites
    pattern: Pattern
    clock: Expression
    scalar: Expression
    shape: Expression

    @cached_property
    def coefficient(self) -> Expression:
        return self.clock * self.scalar * self.shape

    @property
    def test(self) -> Slot:
        return self.pattern[0][0]


@dataclass(frozen=True, eq=False)
class NonlinearTerm:
    """An integrand that is not linear in u, and its derivatives by u, its gradient and du/dt."""

    key: str
    sites: Sites
    test: Slot
    integrand: Expression
    slopes: dict[str, Expression]

    def pattern(self, name: str) -> Pattern:
        """Of the slope by that name."""
        return ((self.test, slot_of(name).in_space),)


@dataclass
class Terms:
    """The equation: mass du/dt + stiffness u + loads + nonlinear(u) = 0, with `boundary` and `initial`
    values.
    """

    parameters: Set[str]
    fields: Set[str]
    mass: list[Term] = field(default_factory=list)
    stiffness: list[Term] = field(default_factory=list)
    loads: list[Term] = field(default_factory=list)
    nonlinear: list[NonlinearTerm] = field(default_factory=list)
    boundary: list[Term] = field(default_factory=list)
    initial: list[Term] = field(default_factory=list)

    def separated(
        self, key: str, sites: Sites, expression: Expression, pattern: Pattern = ((U, U),)
    ) -> list[Term]:
        products = separate(expression, self.parameters, self.fields)
        return [
            Term(key, sites, pattern, p.clock, p.scalar, p.shape)
            for p in products
            if not p.shape.is_number(0)
        ]

    def add_integrals(self, integrals: Iterable[tuple[str, Sites, Slot, Expression]]) -> None:
        """Sort (key, sites, test, integrand). Equal coefficients share one term, as a Laplacian's do."""
        shared: dict[tuple[Sites, bool, Expression], tuple[str, list[tuple[Slot, Slot]]]] = {}
        for key, sites, test, integrand in integrals:
            coefficients, rest = split_by_state(integrand)
            for name, coefficient in coefficients.items():
                if name is None:
                    self.loads += self.separated(key, sites, coefficient, ((test, test),))
                else:
                    _, pairs = shared.setdefault(
                        (sites, slot_of(name).is_rate, ordered(coefficient)), (key, [])
                    )
                    pairs.append((test, slot_of(name).in_space))
            if not rest.is_number(0):
                self._add_nonlinear(key, sites, test, rest)
        for (sites, is_rate, coefficient), (key, pairs) in shared.items():
            (self.mass if is_rate else self.stiffness).extend(
                self.separated(key, sites, coefficient, tuple(pairs))
            )

    def _add_nonlinear(self, key: str, sites: Sites, test: Slot, integrand: Expression) -> None:
        for other in [term for term in self.nonlinear if (term.sites, term.test) == (sites, test)]:
            self.nonlinear.remove(other)
            key, integrand = other.key, other.integrand + integrand
        slopes = {name: derivative(integrand, name) for name in integrand.state}
        self.nonlinear.append(NonlinearTerm(key, sites, test, integrand, slopes))

    @property
    def integrands(self) -> dict[Sites, dict[Slot, Expression]]:
        """Those of the nonlinear terms, by their sites and then by their tests."""
        integrands: dict[Sites, dict[Slot, Expression]] = {}
        for term in self.nonlinear:
            integrands.setdefault(term.sites, {})[term.test] = term.integrand
        return integrands

    @property
    def scalars(self) -> set[str]:
        """The names whose values are alike at all sites."""
        return {"t", *self.parameters}

    @property
    def linear(self) -> list[Term]:
        return [*self.mass, *self.stiffness, *self.loads, *self.boundary, *self.initial]

    @property
    def expressions(self) -> list[Expression]:
        products = [term.coefficient for term in self.linear]
        return products + [term.integrand for term in self.nonlinear]

    @property
    def in_jumps(self) -> frozenset[str]:
        """The symbols that decide where or when something jumps."""
        nodes = (node for expression in self.expressions for node in expression.nodes())
        return frozenset().union(*(node.names for node in nodes if node.operation in (*COMPARISONS, "sign")))

    @property
    def operator_moves(self) -> bool:
        """Whether the mass or the stiffness changes in time."""
        return any("t" in term.coefficient.names for term in (*self.mass, *self.stiffness))

    @property
    def is_time_invariant(self) -> bool:
        """Whether it is linear, and only the amplitudes of its loads and boundary values change in time."""
        return not (self.nonlinear or self.operator_moves or any("t" in t.shape.names for t in self.linear))

    def operator_is_uncertain(self, unknowns: Set[str]) -> bool:
        """Whether the matrix of an implicit step differs from draw to draw."""
        names = ((term.scalar * term.shape).names for term in (*self.mass, *self.stiffness))
        return bool(self.nonlinear) or any(not used.isdisjoint(unknowns) for used in names)

    @property
    def is_symmetric(self) -> bool:
        """Whether the matrix of an implicit step is."""
        return all(is_symmetric(pattern) for _, pattern in self.couplings)

    @property
    def couplings(self) -> list[tuple[Sites, Pattern]]:
        """All that goes into that matrix."""
        linear = [(term.sites, term.pattern) for term in (*self.mass, *self.stiffness)]
        return linear + [(term.sites, term.pattern(name)) for term in self.nonlinear for name in term.slopes]


def is_symmetric(pattern: Pattern) -> bool:
    return all(pattern.count((trial, test)) == pattern.count((test, trial)) for test, trial in pattern)
