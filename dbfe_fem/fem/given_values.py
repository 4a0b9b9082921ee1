"""Boundary and initial values, as terms at the entries of the state that they set. All is collective."""

from collections.abc import Iterator, Sequence

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.fem.quadrature import CellSites
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import total
from dbfe_fem.problem import Given, Store
from dbfe_fem.symbolic.state import Slot


def boundary_shares(space: Space, conditions: Sequence[Given]) -> Iterator[tuple[Given, Array]]:
    """Each condition, with a mask of the entries that it fixes. Where two meet, the later one holds."""
    fixed = np.zeros(space.size, dtype=bool)
    for condition in reversed(conditions):
        nodes = space.parts[condition.field].on_facets(condition.support.entities)
        mine = (space.spread(condition.field, nodes) > 0) & ~fixed
        fixed |= mine
        yield condition, mine


def initial_shares(
    cells: CellSites, states: Sequence[Given], stores: Sequence[Store], capacities: dict[str, Array]
) -> Iterator[tuple[Given, Array]]:
    """Each initial value, with its share of every entry. `capacities` are those of each cell, by field.

    A node between regions takes their mean by capacity, which keeps the heat that a jump holds.
    """
    space = cells.space
    of_stores = {store.name: _store_share(cells, store, capacities[store.field]) for store in stores}
    left = 1 - sum(of_stores.values(), np.zeros(space.size))
    left[[space.lumps[store.name] for store in stores]] = 0
    free = {field: np.ones(len(by_cell), dtype=bool) for field, by_cell in capacities.items()}
    for given in reversed(states):
        if given.field in of_stores:
            yield given, of_stores[given.field]
            continue
        nodes, by_cell = space.parts[given.field], capacities[given.field]
        mine = np.isin(np.arange(len(by_cell)), given.support.entities) & free[given.field]
        free[given.field] &= ~mine
        sided = space.sided.get(given.field)
        shares = nodes.sums(by_cell * mine, sided) / nodes.sums(by_cell, sided)
        yield given, left * space.spread(given.field, shares)


def _store_share(cells: CellSites, store: Store, capacities: Array) -> Array:
    """Nodes that are tied to a store start at its value, and so would give the mesh heat that it never had.
    Their neighbours give that up again.
    """
    space, dof = cells.space, cells.space.lumps[store.name]
    nodes, dofs, share = space.parts[store.field], space.dofs[store.field], np.zeros(space.size)
    if store.tied:
        volumes = cells.weights.reshape(len(capacities), cells.reference.shape[1]).sum(axis=1)
        holds = space.summed(
            cells.residuals(Slot(store.field), (capacities / volumes)[cells.cells, None])[:, 0]
        )
        touching = (dofs[nodes.cell_dofs[: len(capacities)]] == dof).any(axis=1)
        is_beside = space.spread(store.field, nodes.sums(touching)) > 0
        is_beside[list(space.lumps.values())] = False
        room = float(total(space.comm, holds[: space.owned] @ is_beside[: space.owned]))
        share[is_beside] = -holds[dof] / room if room > 0 else 0.0
    share[dof] = 1
    return share
