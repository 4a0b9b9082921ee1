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
    """A PDE in weak form, F(u, dudt, t; v) = 0, with its unknowns, their priors and the readings.

    Declare the unknowns, give the `equation` in UFL, add conditions and `readings`, and pass `problem()` to a
    verb such as `calibrate`. Every rank must make the same calls, with the same readings.

    Two kinds of argument recur. A *value* is a number, a UFL expression, or a function of x (3, n). *Facets*
    are this rank's facet indices, or a test of x (3, n) that selects the exterior facets where it holds.

    Args:
        space: A scalar, vector or mixed space of Lagrange elements, or a mesh to make a scalar one on.
        end: The end of the time interval 0 < t <= end. Without it the problem is steady.
        step: A fixed time step. By default the steps are chosen to meet the solver's tolerance.
        degree: The degree of the elements, if `space` is a mesh. The default is 1.
        name: The model's name in reports, studies and comparisons.
        start: "steady" to begin from the steady state at t = 0.
        symmetry: "cylindrical" or "spherical". Then x[0] is the radius, and dx and ds include its weight.
        names: The names of a mixed space's parts. By default they are u0, u1 and so on.

    Attributes:
        space: The function space of the solution.
        u: The solution, for use in UFL.
        dudt: Its time derivative.
        v: The test function.
        t: The time.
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
        """Declare an unknown scalar parameter.

        Args:
            name: Its name in the results.
            prior: A continuous scalar chaospy distribution, independent of all other priors.

        Returns:
            The parameter, for use in UFL.
        """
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
        """Declare an unknown zero-mean Gaussian random field, as a truncated Karhunen-Loeve expansion.

        Args:
            name: Its name in the results.
            kernel: Its covariance: "squared_exponential", "exponential", "matern32" or "matern52".
            std: Its standard deviation before truncation.
            length: Its correlation length, or one for each axis.
            modes: The number of modes to keep.
            variance: The share of the variance to keep, in place of `modes`. The default is 0.95.

        Returns:
            The field, for use in UFL.
        """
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
        """Declare a known function of time, which is interpolated linearly between measurements.

        Args:
            times: Increasing times (count,) that cover 0 to `end`.
            values: The values (count,) at those times.

        Returns:
            The function, for use in UFL.
        """
        handle = Scalar(self.space, "series")
        self._stated.symbols[handle] = history_of("series", times, values, self._end)
        return handle

    def map(self, points: ArrayLike, values: ArrayLike) -> ufl.Coefficient:
        """Declare a known function of space, which is interpolated linearly between points.

        Data that are already a DOLFINx Function can be used in the form as they are.

        Args:
            points: The points (count, gdim). Fewer columns stand for the first coordinates alone.
            values: The values (count,) at those points.

        Returns:
            The function, for use in UFL.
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
        """Declare a well-mixed body, such as a tank, whose one level is solved for along with u.

        It obeys capacity d(level)/dt = source - the inflow that it gives the mesh where you `join` it.

        Args:
            name: Its name in the results.
            capacity: The factor of d(level)/dt, as a number or a UFL expression.
            initial: The level at t = 0, likewise.
            source: The inflow from outside, likewise, or a function that takes the level and returns that.

        Returns:
            The level, for use in UFL, or as a sensor among the points of `readings` or `probes`.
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
        """Couple a store to the solution on some facets.

        Args:
            store: What `store` returned.
            on: The facets.
            transfer: A value h that makes the inflow h (level - u). Without it, u equals the level there.
            component: The one scalar part of a vector or mixed space, by name or as for `space.sub`.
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
        """Make a sensor of the total inflow through some facets.

        Args:
            on: The facets.
            name: Its name in the results. By default the sensors are numbered.

        Returns:
            The sensor, to list among the points of `readings` or `probes`.
        """
        return self._part("through", name, self._facets(on, "through.on"))

    def over(self, cells: Where | None = None, *, on: Where | None = None, name: str | None = None) -> Part:
        """Make a sensor of the mean over some cells, or over some facets.

        Args:
            cells: This rank's cell indices, or a test of the cells' midpoints (3, n).
            on: The facets, in place of `cells`.
            name: Its name in the results. By default the sensors are numbered.

        Returns:
            The sensor, to list among the points of `readings` or `probes`.
        """
        if (cells is None) == (on is None):
            raise InputError("over: give either cells, or facets as `on`.")
        if on is not None:
            return self._part("over", name, self._facets(on, "over.on"))
        return self._part(
            "over", name, Support("cells", inputs.cell_array(cells, self._domain, "over.cells"))
        )

    def equation(self, form: ufl.Form | ufl.equation.Equation) -> None:
        """Set the weak form of the equation.

        Args:
            form: The residual F, or `a == L` for F = a - L. It must be linear in `v`, and signed so that
                dudt * v has a positive factor.
        """
        self._stated.form = residual_form(form)

    def initial(self, value: Value, *, component: Which = None) -> None:
        """Set the initial condition, which is otherwise zero.

        Args:
            value: The value of u at t = 0, which is interpolated at the nodes.
            component: The part of a vector or mixed space, by name or as for `space.sub`. By default all.
        """
        new = self._by_component("initial", Support("cells", self._domain.all_cells()), value, component)
        self._stated.initial = list(
            {pending.field: pending for pending in (*self._stated.initial, *new)}.values()
        )

    def dirichlet(self, value: Value, *, on: Where, component: Which = None) -> None:
        """Add a Dirichlet boundary condition. Where two meet, the later one holds.

        Args:
            value: The value of u, which may depend on x, t and the unknowns.
            on: The facets. A test must hold at every vertex of a facet.
            component: The part of a vector or mixed space, by name or as for `space.sub`. By default all.
        """
        key = f"dirichlet[{len({pending.key for pending in self._stated.dirichlet}) + 1}]"
        facets = Support("facets", inputs.facet_array(on, self._domain, f"{key}.on"))
        self._stated.dirichlet += self._by_component(key, facets, value, component)

    def point_source(self, rate: Value, *, at: ArrayLike, component: Which = None) -> None:
        """Add an inflow or a force at a fixed point, as the term -rate * v(at) in F.

        Args:
            rate: The value of the inflow or the force.
            at: The point (gdim,).
            component: The part of a vector or mixed space, by name or as for `space.sub`. By default all.
        """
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
        """Add a set of observations with Gaussian noise, to calibrate on.

        Args:
            points: The sensors: points (count, gdim), among which may be what `through`, `over` and `store`
                return.
            times: The times of the readings, or None in a steady model.
            values: A table (times, points), or a flat list with one point and one time for each value. NaN
                marks a missing reading.
            noise: The noise's std: a number, an array that broadcasts to `values`, or a positive parameter.
            measures: What a sensor reads, as a scalar UFL expression. The default is u, if that is scalar.
            correlation_time: A number or a positive parameter tau, which gives the noise at one sensor the
                correlation exp(-|t - t'| / tau). By default the noise is independent.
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
        """Add a Gaussian-process model discrepancy to the readings, as in Kennedy and O'Hagan (2001).

        It has zero mean, and is independent between times. Its covariance in space is
        variance * exp(-sum_a strength_a (x_a - x'_a)^2), and those hyperparameters are calibrated too.

        Args:
            variance: The prior of the variance, as a positive chaospy distribution.
            strength: The prior of each axis's strength, likewise. A strength is one over a squared length.
        """
        laws = {}
        for name, prior in (("variance", variance), ("strength", strength)):
            laws[name] = self._prior(prior, f"discrepancy.{name}", {})
            _check_positive(laws[name], f"discrepancy.{name}")
        self._stated.update(discrepancy=Discrepancy(**laws))

    def probes(self, points: Any = None, times: ArrayLike | None = None, *, measures: Any = None) -> None:
        """Set where and when results are reported.

        Args:
            points: The probes, given like the points of `readings`. By default there are none.
            times: The times at which the probes are read and whole fields are kept. The default is the end.
            measures: What a probe reads, as a scalar UFL expression. By default it reads every field.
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
        """Set keys of a case file's [solver] table, such as `tolerance`. The others take their defaults."""
        self._stated.update(solver=inputs.validated(sections.Solver, "solver", **settings).settings())

    def sampler(self, **settings: Any) -> None:
        """Set keys of a case file's [sampler] table, such as `samples`. The others take their defaults."""
        entry = inputs.validated(sections.Sampler, "sampler", **settings)
        self._stated.update(sampler=SamplerSettings(**dict(entry)))

    def problem(self) -> Problem:
        """Return the problem that the verbs take, with the values that Constants and Functions have now."""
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
