"""The description of a problem. A case file and a UFL form both build it, and every verb takes it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice, suggestion
from dbfe_fem.stochastic.kernels import RandomField
from dbfe_fem.stochastic.priors import AnyPrior
from dbfe_fem.symbolic.expression import Expression, state
from dbfe_fem.symbolic.state import Slot, U, slot_of

if TYPE_CHECKING:
    from dbfe_fem.geometry.domain import Domain


@dataclass(frozen=True, eq=False)
class Support:
    """Where an integral lives: this rank's cell or facet indices, or (count, gdim) coordinates.

    A "lump" is no part of the mesh: it is the one site of a store's own terms. "nodes" are cells that are
    integrated at their nodes.
    """

    kind: Literal["cells", "nodes", "facets", "points", "lump"]
    entities: Array


LUMP = Support("lump", np.empty(0))


@dataclass(frozen=True)
class Given:
    """An expression on a support. `key` names it in messages, such as "equation.source".

    It is the value of a `field` of the state, or a term of that field's equation.
    """

    key: str
    support: Support
    expression: Expression
    field: str = dataclasses.field(default="u", kw_only=True)


@dataclass(frozen=True)
class Integral(Given):
    """The integral of `expression` times the test function, or times its derivative along `test_axis`.

    A problem's integrals sum to zero. They may hold u, its gradient and du/dt.
    """

    test_axis: int | None = None

    @property
    def test(self) -> Slot:
        return Slot(self.field, self.test_axis)


@dataclass(frozen=True)
class Component:
    """A scalar field of the state, whose elements are so many degrees `lower` than the problem's."""

    name: str = "u"
    lower: int = 0

    @property
    def quantity(self) -> str:
        """The vector that it belongs to, as u[1] does to u; or itself."""
        return self.name.partition("[")[0]


@dataclass(frozen=True, eq=False)
class Store:
    """A well-mixed body, with one value in the units of its `field`. That equals it on the facets `tied`."""

    name: str
    field: str = "u"
    tied: tuple[Support, ...] = ()


@dataclass(frozen=True, eq=False)
class Part:
    """A sensor that is not at a point: the inflow `through` facets, the mean `over` cells or facets, or the
    value of a `store`. `name` says which.
    """

    kind: Literal["through", "over", "store"]
    name: str
    support: Support = LUMP

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


@dataclass(frozen=True, eq=False)
class Probe:
    """What a probe reports, if not the solution at a point: a `part`, or `measures`, written as `text`."""

    part: Part | None = None
    measures: Expression | None = None
    text: str = ""


@dataclass(frozen=True, eq=False)
class Readings:
    """One set of readings: `points` (count, gdim), and `times` and `values` (count,).

    `noise` is each reading's std, or the name of a parameter. With a `correlation_time` (a number or a
    parameter's name), the noise at one sensor has correlation exp(-|dt| / correlation_time).
    `source` and `rows` say where each reading came from, for messages.

    `part_of` (count,) numbers each reading's sensor among the `parts`, where its point is NaN; or is -1.
    In `measures`, a field of the state stands for what the sensor reads of it.
    """

    points: Array
    times: Array
    values: Array
    noise: Array | str
    measures: Expression = dataclasses.field(default_factory=state)
    correlation_time: float | str | None = None
    source: str = "readings"
    rows: Array | None = None
    skipped: int = 0
    parts: tuple[Part, ...] = ()
    part_of: Array | None = None
    experiment: int = 0
    has_discrepancy: bool = True
    """Whether a discrepancy, if there is one, applies to these readings."""
    known: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    """The data that `measures` holds, (count,); and in `units`, what the state's symbols are multiples of."""
    units: Mapping[str, Array] = dataclasses.field(default_factory=dict)

    @property
    def taps(self) -> list[str]:
        """The symbols of the state that each reading needs. There is always one."""
        return self.measures.state or [U.name]

    @property
    def part_numbers(self) -> Array:
        return np.full(len(self.times), -1) if self.part_of is None else self.part_of

    @property
    def places(self) -> Array:
        """Rows (count, 1 + gdim) that are equal just where two readings have one sensor."""
        return np.column_stack([self.part_numbers, np.nan_to_num(self.points)])

    def sensor(self, reading: int) -> str:
        """In words."""
        if (number := self.part_numbers[reading]) >= 0:
            return str(self.parts[number])
        return "at (" + ", ".join(f"{x:.8g}" for x in self.points[reading] if x == x) + ")"

    @property
    def fields(self) -> tuple[str, ...]:
        """Those of the state that it measures."""
        return tuple(sorted({slot_of(name).field for name in self.taps}))


@dataclass(frozen=True)
class Discrepancy:
    """Priors of the model error's variance, and of its correlation strength along each axis."""

    variance: AnyPrior
    strength: AnyPrior


@dataclass(frozen=True)
class SolverSettings:
    """The case file's [solver] table. `budget` caps the simulator runs spent on correcting a posterior.

    With `keeps_expansion`, as when the user sets `max_terms`, draws never take an expansion's place.
    """

    tolerance: float = 0.01
    rank: int | None = None
    order: int | None = None
    focus: bool = True
    budget: int = 4000
    max_terms: int = 4000
    petsc: Mapping[str, str | float] = dataclasses.field(default_factory=dict)
    keeps_expansion: bool = False

    @property
    def asks_for_expansion(self) -> bool:
        return self.keeps_expansion or self.rank is not None or self.order is not None


@dataclass(frozen=True)
class SamplerSettings:
    """The case file's [sampler] table: draws kept and dropped, counted over all chains."""

    samples: int | None = None
    burn_in: int | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """An equation on a mesh, its unknowns, and what was measured.

    `initial` lives on cells and `dirichlet` on facets; where entries meet, the later one holds.
    `positive` lists expressions that the prior must keep from going negative.
    `data` defines further symbols: each maps sites in the mesh to one number a site.
    `probe_points` is (count, gdim), and `probe_kinds` tells by row of those that are special.
    `case_text` is the case file, if there was one.

    If it `starts_steady`, the state at t = 0 solves the equation without its rates, and `initial` is only a
    first guess. A steady problem is one that does so and ends at once; its `step` is infinite.
    """

    domain: Domain
    degree: int
    end: float
    integrals: tuple[Integral, ...]
    probe_points: Array
    probe_times: tuple[float, ...]
    step: float | None = None
    initial: tuple[Given, ...] = ()
    dirichlet: tuple[Given, ...] = ()
    positive: tuple[Given, ...] = ()
    parameters: Mapping[str, AnyPrior] = dataclasses.field(default_factory=dict)
    fields: Mapping[str, RandomField] = dataclasses.field(default_factory=dict)
    data: Mapping[str, Callable[[Any], Array]] = dataclasses.field(default_factory=dict)
    readings: tuple[Readings, ...] = ()
    discrepancy: Discrepancy | None = None
    solver: SolverSettings = dataclasses.field(default_factory=SolverSettings)
    sampler: SamplerSettings = dataclasses.field(default_factory=SamplerSettings)
    name: str = "problem"
    case_text: str | None = None
    notices: tuple[Notice, ...] = ()
    components: tuple[Component, ...] = (Component(),)
    stores: tuple[Store, ...] = ()
    probe_kinds: Mapping[int, Probe] = dataclasses.field(default_factory=dict)
    starts_steady: bool = False

    @property
    def is_steady(self) -> bool:
        return self.end == 0

    @property
    def instant_fields(self) -> list[str]:
        """Those whose equations hold no rate, and so follow the others at once."""
        moving = {
            i.field for i in self.integrals if any(slot_of(name).is_rate for name in i.expression.state)
        }
        return [component.name for component in self.components if component.name not in moving]

    def field_named(self, name: str | None, purpose: str) -> str:
        """One scalar field of the state. It must be named if there are several."""
        names = [component.name for component in self.components]
        if name is None and len(names) > 1:
            raise InputError(f"The solution has the fields {', '.join(names)}. Name one {purpose}.")
        if name is not None and name not in names:
            raise InputError(f"The solution has no scalar field '{name}'. {suggestion(name, names)}")
        return name or names[0]
