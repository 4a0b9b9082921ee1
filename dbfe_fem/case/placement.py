"""The cells, facets and points that a case file's words mean. Collective."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.case.coefficients import Coefficient, Condition
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.parallel import total
from dbfe_fem.problem import Support
from dbfe_fem.symbolic.expression import COORDINATES, Expression, call, symbol


class Regions:
    """One Support for each region, of the cells that this rank owns. None names the whole mesh."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self._supports: dict[str | None, Support] = {None: Support("cells", domain.all_cells())}

    def __getitem__(self, region: str | None) -> Support:
        if region is not None and region not in self._supports:
            cells = np.intersect1d(self.domain.region(region), self[None].entities)
            self._supports[region] = Support("cells", cells)
        return self._supports[region]

    def count(self, entities: Array) -> int:
        return int(total(self.domain.comm, len(entities)))

    def check_table(self, key: str, table: Sequence[Coefficient], *, must_cover: bool) -> None:
        """Refuse a table by region that gives a cell two values or, with `must_cover`, none."""
        if not table or table[0].region is None:
            return
        given = np.full(len(self[None].entities), -1)
        for index, entry in enumerate(table):
            try:
                cells = self[entry.region].entities
            except InputError as error:
                raise InputError(f"{entry.key}: {error}") from None
            earlier = int(total(self.domain.comm, given[cells].max(initial=-1), MPI.MAX))
            if earlier >= 0:
                raise InputError(
                    f"{key}: the regions '{table[earlier].region}' and '{entry.region}' overlap, in "
                    f"{self.count(cells[given[cells] == earlier])} cells. Name regions that do not."
                )
            given[cells] = index
        if must_cover and (bare := self.count(np.flatnonzero(given < 0))):
            left = {name: np.flatnonzero(given[self[name].entities] < 0) for name in self.domain.regions}
            missing = [name for name, cells in left.items() if self.count(cells)]
            remedy = (
                f"Add the missing regions: {', '.join(missing)}."
                if missing
                else "They are in no region: name them in the mesh, or give one expression for all cells."
            )
            raise InputError(f"{key} gives no value in {bare} cells. {remedy}")


def select_facets(domain: Domain, conditions: Sequence[Condition]) -> list[Array]:
    """Each condition's facets, ghost copies included."""
    selected = [
        np.unique(np.concatenate([_facets(domain, condition, place) for place in condition.places]))
        for condition in conditions
    ]
    for (first, these), (second, those) in combinations(zip(conditions, selected, strict=True), 2):
        if shared := int(total(domain.comm, len(owned_facets(domain, np.intersect1d(these, those))))):
            raise InputError(
                f"{first.key}.on = {list(first.places)} and {second.key}.on = {list(second.places)} overlap, "
                f"in {shared} facet(s). Give each facet one condition."
            )
    return selected


def owned_facets(domain: Domain, facets: Array) -> Array:
    return facets[facets < domain.mesh.topology.index_map(domain.tdim - 1).size_local]


def _facets(domain: Domain, condition: Condition, place: str | int) -> Array:
    test, where = condition.places[place], f"{condition.key}.on = {place!r}"
    if test is None or place in domain.boundaries:
        try:
            facets = domain.boundary(place)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    else:
        test = _with_slack(test, float(np.abs(_bounds(domain)).max()))
        facets = domain.boundary_where(lambda x: test(dict(zip(COORDINATES, x, strict=True))) != 0)
    if total(domain.comm, len(facets)) == 0:
        low, high = _bounds(domain).tolist()
        raise InputError(
            f"{where} selects no facet of the boundary. A condition must hold at every vertex of a facet, "
            f"and the mesh spans {low} to {high}. Correct or widen it."
        )
    return facets


def _with_slack(test: Expression, size: float) -> Expression:
    """Let ==, <= and >= hold up to the round-off in coordinates, or they would pick facets at random."""
    if not test.arguments:
        return test
    arguments = [_with_slack(argument, size) for argument in test.arguments]
    if test.operation not in ("==", "<=", ">="):
        return call(test.operation, *arguments)
    gap = arguments[0] - arguments[1]
    # The slack is what the gap changes by when a coordinate moves by its round-off.
    moved = (gap.substitute({name: symbol(name) + 1e-12 * size}) for name in COORDINATES)
    slack = call("+", *(call("abs", other - gap) for other in moved))
    return call("<=", {"==": call("abs", gap), "<=": gap, ">=": -gap}[test.operation], slack)


def _bounds(domain: Domain) -> Array:
    """The lowest and highest coordinates, shaped (2, gdim)."""
    x = domain.mesh.geometry.x[:, : domain.gdim]
    low, high = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
    return np.array([total(domain.comm, low, MPI.MIN), total(domain.comm, high, MPI.MAX)])
