"""The weak form of   capacity du/dt = div(diffusivity grad u) - velocity . grad u + source.

For every test function v, these integrals sum to zero:

    over cells    (capacity du/dt + velocity . grad u - source) v  +  diffusivity grad u . grad v
    over facets   (transfer (u - ambient) - flux) v
    at points     -rate v
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from dbfe_fem.case.coefficients import Coefficient, Coefficients
from dbfe_fem.case.placement import Regions, owned_facets, select_facets
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.points import fit_points
from dbfe_fem.problem import Given, Integral, Support
from dbfe_fem.symbolic.expression import GRADIENT, RATE, Expression, call, symbol

# For each entry of [equation], its value on each region, with diffusivity and velocity one component an axis.
type Placed = dict[str, list[tuple[Coefficient, Support]]]


@dataclass
class WeakForm:
    integrals: list[Integral] = field(default_factory=list)
    initial: list[Given] = field(default_factory=list)
    dirichlet: list[Given] = field(default_factory=list)
    positive: list[Given] = field(default_factory=list)


def place(coefficients: Coefficients, domain: Domain) -> Placed:
    regions, placed = Regions(domain), {}
    for name, table in coefficients.equation.items():
        regions.check_table(f"equation.{name}", table, must_cover=name in ("capacity", "diffusivity"))
        placed[name] = [(_fit(name, entry, domain.gdim), regions[entry.region]) for entry in table]
    return placed


def strong_terms(placed: Placed) -> Iterator[Integral]:
    """Capacity du/dt + velocity . grad u - source: the terms that are not integrated by parts."""
    for entry, cells in placed["capacity"]:
        yield Integral(entry.key, cells, entry.components[0] * symbol(RATE))
    for entry, cells in placed["velocity"]:
        yield Integral(entry.key, cells, call("+", *_times_gradient(entry)))
    for entry, cells in placed["source"]:
        yield Integral(entry.key, cells, -entry.components[0])


def weak_form(coefficients: Coefficients, placed: Placed, domain: Domain) -> WeakForm:
    form = WeakForm(list(strong_terms(placed)))
    for entry, cells in placed["diffusivity"]:
        for axis, flux in enumerate(_times_gradient(entry)):
            form.integrals.append(Integral(entry.key, cells, flux, test_axis=axis))
    for entry, cells in placed["capacity"] + placed["diffusivity"]:
        form.positive += [Given(entry.key, cells, part) for part in dict.fromkeys(entry.components)]
    form.initial = [Given(entry.key, cells, entry.components[0]) for entry, cells in placed["initial"]]
    _add_boundaries(form, coefficients, domain)
    for source in coefficients.point_sources:
        point = Support("points", fit_points([source.at], domain.gdim, f"{source.key}.at"))
        form.integrals.append(Integral(f"{source.key}.rate", point, -source.rate))
    form.integrals = [integral for integral in form.integrals if not integral.expression.is_number(0)]
    return form


def _add_boundaries(form: WeakForm, coefficients: Coefficients, domain: Domain) -> None:
    conditions = coefficients.conditions
    for condition, facets in zip(conditions, select_facets(domain, conditions), strict=True):
        key, data = condition.key, condition.data
        # Every copy of a facet fixes its unknowns, but only its owner integrates over it.
        support = Support("facets", facets if "value" in data else owned_facets(domain, facets))
        if "value" in data:
            form.dirichlet.append(Given(f"{key}.value", support, data["value"]))
        if "flux" in data:
            form.integrals.append(Integral(f"{key}.flux", support, -data["flux"]))
        if "transfer" in data:
            outflow = data["transfer"] * (symbol("u") - data["ambient"])
            form.integrals.append(Integral(f"{key}.transfer", support, outflow))
            form.positive.append(Given(f"{key}.transfer", support, data["transfer"]))


def _times_gradient(entry: Coefficient) -> list[Expression]:
    return [part * symbol(slope) for part, slope in zip(entry.components, GRADIENT, strict=False)]


def _fit(name: str, entry: Coefficient, gdim: int) -> Coefficient:
    if name == "diffusivity" and not entry.is_list:
        return replace(entry, components=entry.components * gdim)
    if name in ("diffusivity", "velocity") and len(entry.components) != gdim:
        raise InputError(
            f"{entry.key} has {len(entry.components)} component(s), but the mesh is {gdim}-dimensional. "
            f"Give a list of {gdim}."
        )
    return entry
