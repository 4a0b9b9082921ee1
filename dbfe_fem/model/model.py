"""The `Model` that a FEniCS user fills in."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.maps import Map
from dbfe_fem.model import inputs
from dbfe_fem.model.distributions import prior_of
from dbfe_fem.model.elements import elements_of
from dbfe_fem.model.form import residual_form
from dbfe_fem.model.measurements import checked_times, history_of, readings_of
from dbfe_fem.model.places import Places, places_of
from dbfe_fem.model.statement import Pending, PendingStore, Scalar, Statement
from dbfe_fem.model.translation import test_symbol
from dbfe_fem.parallel import on_root
from dbfe_fem.problem import LUMP, Discrepancy, Part, Probe, Problem, SamplerSettings, Support
from dbfe_fem.problem import settings as sections
from dbfe_fem.problem.scope import Scope, map_symbol
from dbfe_fem.stochastic.kernels import RandomField
from dbfe_fem.stochastic.priors import AnyPrior
from dbfe_fem.symbolic.expression import state, symbol
from dbfe_fem.symbolic.parser import shown
from dbfe_fem.symbolic.state import TIME, Slot

type Value = float | ufl.core.expr.Expr | Callable[[Array], ArrayLike] | Sequence[Any] | Array
type Which = int | str | None

type Where = ArrayLike | Callable[[Array], ArrayLike]
_ONE_IN_A_THOUSAND = np.array([-3.09, 3.09])  # as standard normal scores


class Model:
    """An equation F(u, dudt, t; v) = 0 for 0 < t <= `end`, with its unknowns and readings.

    Without `end` it is steady. With `start="steady"` it begins from the steady state at t = 0. Under a
    `symmetry`, "cylindrical" or "spherical", x[0] is the radius, and dx and ds are the true measures.

    `space` is a scalar, vector or mixed space of Lagrange elements, whose parts have these `names`; or a
    mesh, which gets elements of `degree` (default 1). `u`, `dudt`, `v` and `t` are the UFL objects to write F
    in. Every rank makes the same calls, with the same readings.
    """

    def __init__(
        self,
        space: fem.FunctionSpace | Mesh,
        *,
        end: float | None = None,
        step: float | None = None,
        degree: int | None = None,
        name: str = "model",
        start: str | None = None,
        symmetry: str | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        is_timed = any(entry is not None for entry in (end, step, start))
        timing = sections.timing(
            inputs.validated(sections.Time, "Model", end=end, step=step, start=start) if is_timed else None
        )
        self._elements = elements_of(space, degree, names)
        self.space, self._scalars = self._elements.space, self._elements.scalars
        self.u, self.dudt = ufl.Coefficient(self.space), ufl.Coefficient(self.space)
        self.v, self.t = ufl.TestFunction(self.space), Scalar(self.space, "t")
        self._domain, self._end = Domain(self.space.mesh, symmetry=symmetry), timing["end"]
        self._distributions: dict[str, Any] = {}
        self._stores: dict[int, Part] = {}
        self._parts: list[Part] = []
        base = Problem(
            domain=self._domain,
            degree=self._elements.degree,
            components=self._elements.components,
            **timing,
            integrals=(),
            probe_points=np.empty((0, self._domain.gdim)),
            probe_times=(self._end,),
            name=str(name),
        )
        fields = self._elements.names
        symbols = {
            self.u: [state(field) for field in fields],
            self.dudt: [state(field, TIME) for field in fields],
            self.v: [symbol(test_symbol(Slot(field))) for field in fields],
            self.t: symbol("t"),
        }
        self._stated = Statement(base, self.v, symbols)

    def parameter(self, name: str, prior: Any) -> ufl.Constant:
        """An unknown number. `prior` is a continuous chaospy distribution, independent of all others."""
        self._check_name(name, "parameters")
        law = self._prior(prior, f"parameters.{name}", self._distributions)
        self._distributions[name] = prior
        self._stated.update(parameters={**self._stated.base.parameters, name: law})
        handle = Scalar(self.space, name)
        self._stated.symbols[handle] = symbol(name)
        return handle

    def field(
        self,
        name: str,
        *,
        kernel: str,
        std: float,
        length: float | Sequence[float],
        modes: int | None = None,
        variance: float | None = None,
    ) -> ufl.Coefficient:
        """An unknown zero-mean Gaussian field, cut to `modes` or to a share of its `variance` (0.95)."""
        self._check_name(name, "fields")
        key, gdim = f"fields.{name}", self._domain.gdim
        entry = inputs.validated(
            sections.RandomField, key, kernel=kernel, std=std, length=length, modes=modes, variance=variance
        )
        if len(entry.length) not in (1, gdim):
            raise InputError(
                f"{key}.length = {entry.length}: give one number, or one for each of {gdim} axes."
            )
        lengths = tuple(entry.length * (gdim // len(entry.length)))
        law = RandomField(entry.kernel, entry.std, lengths, entry.modes, entry.variance)
        self._stated.update(fields={**self._stated.base.fields, name: law})
        handle = ufl.Coefficient(self._scalars)
        self._stated.symbols[handle] = symbol(name)
        return handle

    def series(self, times: ArrayLike, values: ArrayLike) -> ufl.Constant:
        """A measured history that covers 0 to `end`, interpolated linearly."""
        handle = Scalar(self.space, "series")
        self._stated.symbols[handle] = history_of("series", times, values, self._end)
        return handle

    def map(self, points: ArrayLike, values: ArrayLike) -> ufl.Coefficient:
        """Known `values` at `points` (count, gdim), interpolated linearly. With fewer columns, they are the
        first coordinates. A Function of your own is known data too.
        """
        key, data = f"map[{len(self._stated.base.data) + 1}]", self._stated.base.data
        x, known = inputs.real_array(points, f"{key}.points"), inputs.real_array(values, f"{key}.values")
        x = x[:, None] if x.ndim == 1 else x
        if (
            x.ndim != 2
            or known.shape != x.shape[:1]
            or not 1 <= x.shape[1] <= 3
            or not np.isfinite(np.c_[x, known]).all()
        ):
            raise InputError(f"{key}: give finite points (count, gdim), and one finite value for each.")
        inputs.check_shared(self._domain.comm, key, x, known)
        self._stated.update(
            data={**data, map_symbol(key): Map.of_table(key, tuple(range(x.shape[1])), x, known)}
        )
        handle = ufl.Coefficient(self._scalars)
        self._stated.symbols[handle] = symbol(map_symbol(key))
        return handle

    def store(self, name: str, *, capacity: Any, initial: Any = 0.0, source: Any = 0.0) -> ufl.Constant:
        """A well-mixed body: capacity d(level)/dt = source - what it gives the mesh where you `join` it.

        A `source` that depends on the level is a function of it. The level is returned, and is a sensor too.
        """
        self._check_name(name, "stores")
        handle = Scalar(self.space, name)
        source = source if isinstance(source, ufl.core.expr.Expr) or not callable(source) else source(handle)
        entries = {"capacity": capacity, "initial": initial, "source": source}
        pending = {key: self._pending(f"stores.{name}.{key}", LUMP, value) for key, value in entries.items()}
        self._stated.stores[name] = PendingStore(pending["capacity"], pending["initial"], pending["source"])
        self._stated.symbols[handle], self._stores[id(handle)] = state(name), Part("store", name)
        return handle

    def join(
        self, store: ufl.Constant, *, on: Where, transfer: Value | None = None, component: Which = None
    ) -> None:
        """On these facets u equals the store's level; or with a `transfer`, the inflow is transfer (level -
        u).
        """
        if id(store) not in self._stores:
            raise InputError(f"join({shown(store)}): give what this model's `store` returned.")
        name = self._stores[id(store)].name
        facets, (field, *others) = (
            self._facets(on, f"stores.{name}.on"),
            self._elements.chosen(component, "join"),
        )
        if others or (self._stated.stores[name].joins and self._stated.stores[name].field != field):
            raise InputError(f"stores.{name} has one value. Join it to one scalar `component`.")
        self._stated.stores[name].field = field
        self._stated.stores[name].joins.append(
            (facets, None if transfer is None else self._pending(f"stores.{name}.transfer", facets, transfer))
        )

    def through(self, on: Where, *, name: str | None = None) -> Part:
        """A sensor of the total inflow through these facets, to stand among points."""
        return self._part("through", name, self._facets(on, "through.on"))

    def over(self, cells: Where | None = None, *, on: Where | None = None, name: str | None = None) -> Part:
        """A sensor of the mean over `cells` (indices, or a test of their midpoints), or `on` some facets."""
        if (cells is None) == (on is None):
            raise InputError("over: give either cells, or facets as `on`.")
        if on is not None:
            return self._part("over", name, self._facets(on, "over.on"))
        return self._part(
            "over", name, Support("cells", inputs.cell_array(cells, self._domain, "over.cells"))
        )

    def equation(self, form: ufl.Form | ufl.equation.Equation) -> None:
        """Set the residual F, signed so that dudt * v has a positive factor. `a == L` means F = a - L."""
        self._stated.form = residual_form(form)

    def initial(self, value: Value, *, component: Which = None) -> None:
        """Set u at t = 0, which is otherwise zero.

        A `component` is a number, as for `space.sub`, or a name.
        """
        new = self._by_component("initial", Support("cells", self._domain.all_cells()), value, component)
        self._stated.initial = list(
            {pending.field: pending for pending in (*self._stated.initial, *new)}.values()
        )

    def dirichlet(self, value: Value, *, on: Where, component: Which = None) -> None:
        """Fix u on this rank's facet indices, or on the exterior facets where a test of x (3, n) holds."""
        key = f"dirichlet[{len({pending.key for pending in self._stated.dirichlet}) + 1}]"
        facets = Support("facets", inputs.facet_array(on, self._domain, f"{key}.on"))
        self._stated.dirichlet += self._by_component(key, facets, value, component)

    def point_source(self, rate: Value, *, at: ArrayLike, component: Which = None) -> None:
        """Add an inflow, or a force, at a fixed point: the term -rate * v(at) joins F."""
        key = f"point_source[{len({pending.key for pending in self._stated.point_sources}) + 1}]"
        points = Support("points", inputs.point_array(at, self._domain.gdim, f"{key}.at"))
        self._stated.point_sources += self._by_component(key, points, rate, component)

    def readings(
        self,
        points: Any,
        times: ArrayLike | None,
        values: ArrayLike,
        *,
        noise: ArrayLike | ufl.Constant,
        measures: ufl.core.expr.Expr | None = None,
        correlation_time: float | ufl.Constant | None = None,
    ) -> None:
        """Add readings: `values` is a table (times, points), or has one point and time each. NaN is a gap.

        `noise` is a std, an array of them, or a parameter. `measures` is what a sensor reads, by default u.
        Among the `points` may be what `through`, `over` and `store` return. A steady model has None for
        `times`.
        """
        key = f"readings[{len(self._stated.readings) + 1}]"
        memory = correlation_time
        if memory is not None:
            memory = self._positive_parameter(memory, f"{key}.correlation_time") or inputs.positive_number(
                memory, f"{key}.correlation_time"
            )
        readings, notices = readings_of(
            key,
            places_of(points, self._stores, self._domain.gdim, f"{key}.points"),
            checked_times(times, self._end, f"{key}.times"),
            inputs.real_array(values, f"{key}.values"),
            self._positive_parameter(noise, f"{key}.noise") or inputs.real_array(noise, f"{key}.noise"),
            memory,
        )
        inputs.check_shared(
            self._domain.comm, key, readings.points, readings.times, readings.values, readings.noise
        )
        if measures is None and self.u.ufl_shape:
            raise InputError(
                f"{key}.measures is missing, and u has several components. Give one, such as model.u[0]."
            )
        measured = self.u if measures is None else inputs.scalar(measures, self._scalars, f"{key}.measures")
        self._stated.readings.append((readings, measured))
        self._stated.update(notices=(*self._stated.base.notices, *notices))

    def discrepancy(self, *, variance: Any, strength: Any) -> None:
        """Add model error, with chaospy priors for its variance and its correlation strength on each axis."""
        laws = {}
        for name, prior in (("variance", variance), ("strength", strength)):
            laws[name] = self._prior(prior, f"discrepancy.{name}", {})
            _check_positive(laws[name], f"discrepancy.{name}")
        self._stated.update(discrepancy=Discrepancy(**laws))

    def probes(self, points: Any = None, times: ArrayLike | None = None, *, measures: Any = None) -> None:
        """Set where results are reported, and when fields are kept (by default at the end).

        `points` and `measures` are as for `readings`.
        """
        gdim, places = self._domain.gdim, Places(np.empty((0, self._domain.gdim)), (), np.empty(0, dtype=int))
        places = places if points is None else places_of(points, self._stores, gdim, "probes.points")
        moments = np.array([self._end]) if times is None else checked_times(times, self._end, "probes.times")
        inputs.check_shared(self._domain.comm, "probes", places.points, moments)
        kinds = {row: Probe(places.parts[number]) for row, number in enumerate(places.part_of) if number >= 0}
        self._stated.probe_measures = (
            None if measures is None else inputs.scalar(measures, self._scalars, "probes.measures")
        )
        self._stated.update(
            probe_points=places.points, probe_times=tuple(moments.tolist()), probe_kinds=kinds
        )

    def solver(self, **settings: Any) -> None:
        """Set the keys of a case file's [solver] table. The others return to their defaults."""
        self._stated.update(solver=inputs.validated(sections.Solver, "solver", **settings).settings())

    def sampler(self, **settings: Any) -> None:
        """Set the keys of a case file's [sampler] table. The others return to their defaults."""
        entry = inputs.validated(sections.Sampler, "sampler", **settings)
        self._stated.update(sampler=SamplerSettings(**dict(entry)))

    def problem(self) -> Problem:
        """What the verbs take. It keeps the values that Constants and Functions have now."""
        return self._stated.problem()

    def _check_name(self, name: str, section: str) -> None:
        if not isinstance(name, str):
            raise InputError(
                f"{section}: the name {shown(name)} is not text. Give the name first, in quotes."
            )
        Scope({section: {name: None}}, {})
        base = self._stated.base
        if name in {
            *base.parameters,
            *base.fields,
            *self._stated.stores,
            *(c.quantity for c in base.components),
        }:
            raise InputError(f"{section}.{name}: '{name}' is declared already. Rename one.")

    def _prior(self, distribution: Any, key: str, others: dict[str, Any]) -> AnyPrior:
        return on_root(self._domain.comm, lambda: prior_of(distribution, key, others))

    def _facets(self, on: Where, key: str) -> Support:
        facets = inputs.facet_array(on, self._domain, key)
        if self._domain.is_on_axis(facets):
            raise InputError(
                f"{key} lies on the axis, x = 0, and so has no area. Start the mesh at the true radius."
            )
        return Support("facets", facets)

    def _part(self, kind: Literal["through", "over"], name: str | None, support: Support) -> Part:
        part = Part(kind, str(name or f"part {len(self._parts) + 1}"), support)
        if str(part) in map(str, self._parts):
            raise InputError(f"There is a sensor {part} already. Give this one another name.")
        self._parts.append(part)
        return part

    def _pending(self, key: str, support: Support, value: Value) -> Pending:
        return Pending(key, support, inputs.scalar(value, self._scalars, key))

    def _by_component(self, key: str, support: Support, value: Value, which: Which) -> list[Pending]:
        return [Pending(key, support, own, field) for field, own in self._elements.spread(value, which, key)]

    def _positive_parameter(self, value: Any, key: str) -> str | None:
        """The parameter's name, or None for what is not UFL."""
        if not isinstance(value, ufl.core.expr.Expr):
            return None
        name, parameters = str(value), self._stated.base.parameters
        if name not in parameters or self._stated.symbols.get(value) != symbol(name):
            raise InputError(
                f"{key} = {shown(name)}: give a positive number, or one parameter of this model."
            )
        _check_positive(parameters[name], f"{key} = {name}")
        return name


def _check_positive(prior: AnyPrior, key: str) -> None:
    if prior.from_normal(_ONE_IN_A_THOUSAND).min() < 0:
        raise InputError(f"{key}: the prior can be negative. Use a lognormal, loguniform or gamma law.")
