"""The cells, facets and points that a case file's words mean. Collective."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.case.coefficients import Coefficient, Condition
from dbfe_fem.case.selection import Maps
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.parallel import total
from dbfe_fem.problem import Support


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

    def check_table(self, table: Sequence[Coefficient], *, must_cover: bool) -> None:
        """Refuse a table by region that gives a cell two values or, with `must_cover`, none."""
        if not table or table[0].region is None:
            return
        key = table[0].key.removesuffix(f".{table[0].region}")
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


def select_facets(domain: Domain, maps: Maps, conditions: Sequence[Condition]) -> list[Array]:
    """Each condition's facets, ghost copies included."""
    selected = [condition.on.facets(domain, maps) for condition in conditions]
    for (first, these), (second, those) in combinations(zip(conditions, selected, strict=True), 2):
        if first.field == second.field and (
            shared := int(
                total(domain.comm, len(domain.owned(domain.tdim - 1, np.intersect1d(these, those))))
            )
        ):
            raise InputError(
                f"{first.on.key} = {list(first.on.places)} and {second.on.key} = {list(second.on.places)} "
                f"overlap, in {shared} facet(s). Give each facet one condition."
            )
    return selected
