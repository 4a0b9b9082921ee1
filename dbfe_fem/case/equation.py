"""The weak form of   capacity du/dt = div(diffusivity grad u) - velocity . grad u + source.

For every test function v, these integrals sum to zero:

    over cells    (capacity du/dt + velocity . grad u - source) v  +  diffusivity grad u . grad v
    over facets   (transfer (u - ambient) - flux) v
    at points     -rate v
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from dbfe_fem.case.coefficients import Coefficient, Coefficients
from dbfe_fem.case.placement import Regions, select_facets
from dbfe_fem.case.selection import Maps
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.points import fit_points
from dbfe_fem.problem import Given, Integral, Support
from dbfe_fem.symbolic.calculus import principal_minors
from dbfe_fem.symbolic.expression import Expression, call, state
from dbfe_fem.symbolic.state import TIME

# For each entry of [equation], its value on each region, with diffusivity and velocity one component an axis.
type Placed = dict[str, list[tuple[Coefficient, Support]]]


@dataclass
class WeakForm:
    """`tied` and `transfers` are the boundaries of each store."""

    integrals: list[Integral] = field(default_factory=list)
    initial: list[Given] = field(default_factory=list)
    dirichlet: list[Given] = field(default_factory=list)
    positive: list[Given] = field(default_factory=list)
    tied: dict[str, list[Support]] = field(default_factory=lambda: defaultdict(list))
    transfers: dict[str, list[Given]] = field(default_factory=lambda: defaultdict(list))
    notices: list[Notice] = field(default_factory=list)


def place(coefficients: Coefficients, domain: Domain) -> Placed:
    regions, placed = Regions(domain), {}
    for name, table in coefficients.equation.items():
        regions.check_table(f"equation.{name}", table, must_cover=name in ("capacity", "diffusivity"))
        placed[name] = [(_fit(name, entry, domain.gdim), regions[entry.region]) for entry in table]
    return placed


def strong_terms(placed: Placed) -> Iterator[Integral]:
    """Capacity du/dt + velocity . grad u - source: the terms that are not integrated by parts."""
    for entry, cells in placed["capacity"]:
        yield Integral(entry.key, cells, entry.components[0] * state("u", TIME))
    for entry, cells in placed["velocity"]:
        yield Integral(entry.key, cells, call("+", *_times_gradient(entry.components)))
    for entry, cells in placed["source"]:
        yield Integral(entry.key, cells, -entry.components[0])


def weak_form(coefficients: Coefficients, placed: Placed, domain: Domain, maps: Maps) -> WeakForm:
    form = WeakForm(list(strong_terms(placed)))
    for entry, cells in placed["diffusivity"]:
        fluxes = [call("+", *_times_gradient(row)) for row in entry.tensor] or _times_gradient(
            entry.components
        )
        form.integrals += [
            Integral(entry.key, cells, flux, test_axis=axis) for axis, flux in enumerate(fluxes)
        ]
        key = f"{entry.key} must be positive definite, but a determinant of it"
        form.positive += [Given(key, cells, minor) for minor in principal_minors(entry.tensor)]
    for entry, cells in placed["capacity"] + placed["diffusivity"]:
        form.positive += [Given(entry.key, cells, part) for part in dict.fromkeys(entry.components)]
    form.initial = [Given(entry.key, cells, entry.components[0]) for entry, cells in placed["initial"]]
    _add_boundaries(form, coefficients, domain, maps)
    for source in coefficients.point_sources:
        point = Support("points", fit_points([source.at], domain.gdim, f"{source.key}.at"))
        form.integrals.append(Integral(f"{source.key}.rate", point, -source.rate))
    form.integrals = [integral for integral in form.integrals if not integral.expression.is_number(0)]
    return form


def _add_boundaries(form: WeakForm, coefficients: Coefficients, domain: Domain, maps: Maps) -> None:
    conditions = coefficients.conditions
    for condition, facets in zip(conditions, select_facets(domain, maps, conditions), strict=True):
        key, data, store, support = condition.key, condition.data, condition.store, Support("facets", facets)
        if domain.is_on_axis(facets) and not (
            "flux" in data and len(data) == 1 and data["flux"].is_number(0)
        ):
            fact = f"{condition.on.key} = {str(condition.on)!r} lies on the axis, x = 0, and so has no area"
            if "value" not in data:
                raise InputError(f"{fact}. Start the mesh at the true radius, or use a [[point_source]].")
            message = (
                f"{fact}: what its value does depends on the cells there. Start the mesh at the true radius."
            )
            form.notices.append(Notice("value_on_axis", message))
        if "value" in data:
            form.dirichlet.append(Given(f"{key}.value", support, data["value"]))
        if "flux" in data:
            form.integrals.append(Integral(f"{key}.flux", support, -data["flux"]))
        if store and "transfer" in data:
            form.transfers[store].append(Given(f"{key}.transfer", support, data["transfer"]))
        elif store:
            form.tied[store].append(support)
        elif "transfer" in data:
            outflow = data["transfer"] * (state() - data["ambient"])
            form.integrals.append(Integral(f"{key}.transfer", support, outflow))
            form.positive.append(Given(f"{key}.transfer", support, data["transfer"]))


def _times_gradient(components: Sequence[Expression]) -> list[Expression]:
    return [part * state("u", axis) for axis, part in enumerate(components)]


def _fit(name: str, entry: Coefficient, gdim: int) -> Coefficient:
    if name == "diffusivity" and not entry.is_list:
        return replace(entry, components=entry.components * gdim)
    if name in ("diffusivity", "velocity") and len(entry.components) != gdim:
        raise InputError(
            f"{entry.key} has {len(entry.components)} component(s), but the mesh is {gdim}-dimensional. "
            f"Give a list of {gdim}."
        )
    return entry
