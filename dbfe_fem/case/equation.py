"""The weak form of   capacity du/dt = div(diffusivity grad u) - velocity . grad u + source.

Each field has one such equation. For every test function v, these integrals sum to zero:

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
    """`tied` and `transfers` are the boundaries of each store, and `joined` its field."""

    integrals: list[Integral] = field(default_factory=list)
    initial: list[Given] = field(default_factory=list)
    dirichlet: list[Given] = field(default_factory=list)
    positive: list[Given] = field(default_factory=list)
    tied: dict[str, list[Support]] = field(default_factory=lambda: defaultdict(list))
    transfers: dict[str, list[Given]] = field(default_factory=lambda: defaultdict(list))
    joined: dict[str, str] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


def place(coefficients: Coefficients, domain: Domain) -> dict[str, Placed]:
    """By field."""
    regions, placed = Regions(domain), defaultdict[str, Placed](dict)
    for unknown, equation in coefficients.equations.items():
        for name, table in equation.items():
            regions.check_table(table, must_cover=name in ("capacity", "diffusivity"))
            placed[unknown][name] = [
                (_fit(name, entry, domain.gdim), regions[entry.region]) for entry in table
            ]
    return dict(placed)


def strong_terms(u: str, placed: Placed) -> Iterator[Integral]:
    """Capacity du/dt + velocity . grad u - source: the terms that are not integrated by parts."""
    for entry, cells in placed["capacity"]:
        yield Integral(entry.key, cells, entry.components[0] * state(u, TIME), field=u)
    for entry, cells in placed["velocity"]:
        yield Integral(entry.key, cells, call("+", *_times_gradient(u, entry.components)), field=u)
    for entry, cells in placed["source"]:
        yield Integral(entry.key, cells, -entry.components[0], field=u)


def _add_cells(form: WeakForm, u: str, placed: Placed) -> None:
    form.integrals += strong_terms(u, placed)
    for entry, cells in placed["diffusivity"]:
        across = [call("+", *_times_gradient(u, row)) for row in entry.tensor]
        for axis, flux in enumerate(across or _times_gradient(u, entry.components)):
            form.integrals.append(Integral(entry.key, cells, flux, test_axis=axis, field=u))
        key = f"{entry.key} must be positive definite, but a determinant of it"
        form.positive += [Given(key, cells, minor) for minor in principal_minors(entry.tensor)]
    for entry, cells in placed["capacity"] + placed["diffusivity"]:
        form.positive += [Given(entry.key, cells, part) for part in dict.fromkeys(entry.components)]
    form.initial += [
        Given(entry.key, cells, entry.components[0], field=u) for entry, cells in placed["initial"]
    ]


def weak_form(coefficients: Coefficients, placed: dict[str, Placed], domain: Domain, maps: Maps) -> WeakForm:
    form = WeakForm()
    for u, equation in placed.items():
        _add_cells(form, u, equation)
    _add_boundaries(form, coefficients, domain, maps)
    for source in coefficients.point_sources:
        point = Support("points", fit_points([source.at], domain.gdim, f"{source.key}.at"))
        form.integrals.append(Integral(f"{source.key}.rate", point, -source.rate, field=source.field))
    form.integrals = [integral for integral in form.integrals if not integral.expression.is_number(0)]
    return form


def _add_boundaries(form: WeakForm, coefficients: Coefficients, domain: Domain, maps: Maps) -> None:
    conditions = coefficients.conditions
    for condition, facets in zip(conditions, select_facets(domain, maps, conditions), strict=True):
        key, data, store, u, support = (
            condition.key,
            condition.data,
            condition.store,
            condition.field,
            Support("facets", facets),
        )
        if store and form.joined.setdefault(store, u) != u:
            raise InputError(
                f"{key}: stores.{store} is joined to both {form.joined[store]} and {u}. Give each field a "
                "store of its own."
            )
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
            form.dirichlet.append(Given(f"{key}.value", support, data["value"], field=u))
        if "flux" in data:
            form.integrals.append(Integral(f"{key}.flux", support, -data["flux"], field=u))
        if store and "transfer" in data:
            form.transfers[store].append(Given(f"{key}.transfer", support, data["transfer"]))
        elif store:
            form.tied[store].append(support)
        elif "transfer" in data:
            outflow = data["transfer"] * (state(u) - data["ambient"])
            form.integrals.append(Integral(f"{key}.transfer", support, outflow, field=u))
            form.positive.append(Given(f"{key}.transfer", support, data["transfer"]))


def _times_gradient(u: str, components: Sequence[Expression]) -> list[Expression]:
    return [part * state(u, axis) for axis, part in enumerate(components)]


def _fit(name: str, entry: Coefficient, gdim: int) -> Coefficient:
    if name == "diffusivity" and not entry.is_list:
        return replace(entry, components=entry.components * gdim)
    if name in ("diffusivity", "velocity") and len(entry.components) != gdim:
        raise InputError(
            f"{entry.key} has {len(entry.components)} component(s), but the mesh is {gdim}-dimensional. "
            f"Give a list of {gdim}."
        )
    return entry
