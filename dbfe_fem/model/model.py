"""The `Model` that a FEniCS user fills in."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.model import inputs
from dbfe_fem.model.distributions import prior_of
from dbfe_fem.model.form import residual_form
from dbfe_fem.model.measurements import checked_times, history_of, readings_of
from dbfe_fem.model.statement import Pending, Scalar, Statement
from dbfe_fem.parallel import on_root
from dbfe_fem.problem import Discrepancy, Problem, SamplerSettings, Support
from dbfe_fem.problem import settings as sections
from dbfe_fem.problem.scope import Scope
from dbfe_fem.stochastic.kernels import RandomField
from dbfe_fem.stochastic.priors import AnyPrior
from dbfe_fem.symbolic.expression import RATE, symbol
from dbfe_fem.symbolic.parser import shown

type Value = float | ufl.core.expr.Expr | Callable[[Array], ArrayLike]

_ONE_IN_A_THOUSAND = np.array([-3.09, 3.09])  # as standard normal scores


class Model:
    """A scalar equation F(u, dudt, t; v) = 0 for 0 < t <= `end`, with its unknowns and readings.

    `space` is a Lagrange function space, or a mesh, which gets elements of `degree` (default 1). `u`, `dudt`,
    `v` and `t` are the UFL objects to write F in. Every rank makes the same calls, with the same readings.
    """

    def __init__(
        self,
        space: fem.FunctionSpace | Mesh,
        *,
        end: float,
        step: float | None = None,
        degree: int | None = None,
        name: str = "model",
    ) -> None:
        time = inputs.validated(sections.Time, "Model", end=end, step=step)
        self.space = inputs.lagrange_space(space, degree)
        self.u, self.dudt = ufl.Coefficient(self.space), ufl.Coefficient(self.space)
        self.v, self.t = ufl.TestFunction(self.space), Scalar(self.space, "t")
        self._domain, self._end = Domain(self.space.mesh), time.end
        self._distributions: dict[str, Any] = {}
        base = Problem(
            domain=self._domain,
            degree=self.space.ufl_element().degree,
            end=time.end,
            step=time.step,
            integrals=(),
            probe_points=np.empty((0, self._domain.gdim)),
            probe_times=(time.end,),
            name=str(name),
        )
        symbols = {self.u: symbol("u"), self.dudt: symbol(RATE), self.v: symbol("<v>"), self.t: symbol("t")}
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
        handle = ufl.Coefficient(self.space)
        self._stated.symbols[handle] = symbol(name)
        return handle

    def series(self, times: ArrayLike, values: ArrayLike) -> ufl.Constant:
        """A measured history that covers 0 to `end`, interpolated linearly."""
        handle = Scalar(self.space, "series")
        self._stated.symbols[handle] = history_of("series", times, values, self._end)
        return handle

    def equation(self, form: ufl.Form | ufl.equation.Equation) -> None:
        """Set the residual F, signed so that dudt * v has a positive factor. `a == L` means F = a - L."""
        self._stated.form = residual_form(form)

    def initial(self, value: Value) -> None:
        """Set u at t = 0, which is otherwise zero."""
        cells = Support("cells", self._domain.all_cells())
        self._stated.initial = [self._pending("initial", cells, value)]

    def dirichlet(self, value: Value, *, on: ArrayLike | Callable[[Array], ArrayLike]) -> None:
        """Fix u on this rank's facet indices, or on the exterior facets where a test of x (3, n) holds."""
        key = f"dirichlet[{len(self._stated.dirichlet) + 1}]"
        facets = Support("facets", inputs.facet_array(on, self._domain, f"{key}.on"))
        self._stated.dirichlet.append(self._pending(key, facets, value))

    def point_source(self, rate: Value, *, at: ArrayLike) -> None:
        """Add an inflow at a fixed point: the term -rate * v(at) joins F."""
        key = f"point_source[{len(self._stated.point_sources) + 1}]"
        points = Support("points", inputs.point_array(at, self._domain.gdim, f"{key}.at"))
        self._stated.point_sources.append(self._pending(key, points, rate))

    def readings(
        self,
        points: ArrayLike,
        times: ArrayLike,
        values: ArrayLike,
        *,
        noise: ArrayLike | ufl.Constant,
        measures: ufl.core.expr.Expr | None = None,
        correlation_time: float | ufl.Constant | None = None,
    ) -> None:
        """Add readings: `values` is a table (times, points), or has one point and time each. NaN is a gap.

        `noise` is a std, an array of them, or a parameter. `measures` is what a sensor reads, by default u.
        """
        key = f"readings[{len(self._stated.readings) + 1}]"
        memory = correlation_time
        if memory is not None:
            memory = self._positive_parameter(memory, f"{key}.correlation_time") or inputs.positive_number(
                memory, f"{key}.correlation_time"
            )
        readings, notices = readings_of(
            key,
            inputs.point_array(points, self._domain.gdim, f"{key}.points"),
            checked_times(times, self._end, f"{key}.times"),
            inputs.real_array(values, f"{key}.values"),
            self._positive_parameter(noise, f"{key}.noise") or inputs.real_array(noise, f"{key}.noise"),
            memory,
        )
        inputs.check_shared(
            self._domain.comm, key, readings.points, readings.times, readings.values, readings.noise
        )
        measured = self.u if measures is None else inputs.scalar(measures, self.space, f"{key}.measures")
        self._stated.readings.append((readings, measured))
        self._stated.update(notices=(*self._stated.base.notices, *notices))

    def discrepancy(self, *, variance: Any, strength: Any) -> None:
        """Add model error, with chaospy priors for its variance and its correlation strength on each axis."""
        laws = {}
        for name, prior in (("variance", variance), ("strength", strength)):
            laws[name] = self._prior(prior, f"discrepancy.{name}", {})
            _check_positive(laws[name], f"discrepancy.{name}")
        self._stated.update(discrepancy=Discrepancy(**laws))

    def probes(self, points: ArrayLike | None = None, times: ArrayLike | None = None) -> None:
        """Set where results are reported, and when fields are kept (by default at the end)."""
        gdim = self._domain.gdim
        places = np.empty((0, gdim)) if points is None else inputs.point_array(points, gdim, "probes.points")
        moments = checked_times(self._end if times is None else times, self._end, "probes.times")
        inputs.check_shared(self._domain.comm, "probes", places, moments)
        self._stated.update(probe_points=places, probe_times=tuple(moments.tolist()))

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
        if name in self._stated.base.parameters or name in self._stated.base.fields:
            raise InputError(f"{section}.{name}: '{name}' is declared already. Rename one.")

    def _prior(self, distribution: Any, key: str, others: dict[str, Any]) -> AnyPrior:
        return on_root(self._domain.comm, lambda: prior_of(distribution, key, others))

    def _pending(self, key: str, support: Support, value: Value) -> Pending:
        return Pending(key, support, inputs.scalar(value, self.space, key))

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
