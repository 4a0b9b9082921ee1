"""The description of a problem. A case file and a UFL form both build it, and every verb takes it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from dbfe_fem.arrays import Array
from dbfe_fem.errors import Notice
from dbfe_fem.stochastic.kernels import RandomField
from dbfe_fem.stochastic.priors import AnyPrior
from dbfe_fem.symbolic.expression import Expression, symbol

if TYPE_CHECKING:
    from dbfe_fem.geometry.domain import Domain


@dataclass(frozen=True, eq=False)
class Support:
    """Where an integral lives: this rank's cell or facet indices, or (count, gdim) coordinates."""

    kind: Literal["cells", "facets", "points"]
    entities: Array


@dataclass(frozen=True)
class Given:
    """An expression on a support. `key` names it in messages, such as "equation.source"."""

    key: str
    support: Support
    expression: Expression


@dataclass(frozen=True)
class Integral(Given):
    """The integral of `expression` times the test function, or times its derivative along `test_axis`.

    A problem's integrals sum to zero. They may hold u, its gradient and du/dt.
    """

    test_axis: int | None = None


@dataclass(frozen=True, eq=False)
class Readings:
    """One set of readings: `points` (count, gdim), and `times` and `values` (count,).

    `noise` is each reading's std, or the name of a parameter. With a `correlation_time` (a number or a
    parameter's name), the noise at one sensor has correlation exp(-|dt| / correlation_time).
    `source` and `rows` say where each reading came from, for messages.
    """

    points: Array
    times: Array
    values: Array
    noise: Array | str
    measures: Expression = field(default_factory=lambda: symbol("u"))
    correlation_time: float | str | None = None
    source: str = "readings"
    rows: Array | None = None
    skipped: int = 0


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
    petsc: Mapping[str, str | float] = field(default_factory=dict)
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
    `probe_points` is (count, gdim). `case_text` is the case file, if there was one.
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
    parameters: Mapping[str, AnyPrior] = field(default_factory=dict)
    fields: Mapping[str, RandomField] = field(default_factory=dict)
    data: Mapping[str, Callable[[Any], Array]] = field(default_factory=dict)
    readings: tuple[Readings, ...] = ()
    discrepancy: Discrepancy | None = None
    solver: SolverSettings = field(default_factory=SolverSettings)
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    name: str = "problem"
    case_text: str | None = None
    notices: tuple[Notice, ...] = ()
