"""Projects a coefficient that no few snapshots span, such as a rough field, at a cost free of the mesh.

Its typical value is assembled exactly. Its departure from that is taken as constant on each of some patches,
and meets only the fields' means there. What they vary within a patch keeps the typical value, so a positive
coefficient still gives a definite matrix.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.coefficients import Coefficients, Places
from dbfe_fem.fem.field_maps import in_single_precision, mixed
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.parallel import gathered, total
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.symbolic.state import Slot


class Patches:
    """About `count` compact groups of the `sites`, of equal `importance` (sites,). Collective."""

    def __init__(self, sites: Sites, importance: Array, count: int) -> None:
        self._sites, self._comm = sites, sites.space.comm
        share = importance.sum() / (float(total(self._comm, importance.sum())) + 1e-300)
        labels = _bisected(sites.x, importance, round(np.log2(1 + count * share)))
        self._own, sizes = (
            sparse.csr_array((sites.size and 1 + labels.max(), sites.size)),
            np.abs(sites.weights),
        )
        if sites.size:
            shares = sizes / (np.bincount(labels, sizes)[labels] + 1e-300)
            self._own = sparse.csr_array((shares, (labels, np.arange(sites.size))))
        self.weights = gathered(self._comm, np.bincount(labels, sites.weights).astype(float))

    def means(self, slot: Slot, fields: Array) -> Array:
        """(patches, w)."""
        return gathered(self._comm, self._own @ self._sites.basis(slot) @ fields)

    def places(self, coefficients: Coefficients, expression: Expression) -> Places:
        sites, names = self._sites, expression.names
        known = {
            name: self._own @ values[:, None] for name, values in coefficients.known(sites, names).items()
        }
        nodal = sparse.csr_array(self._own @ sites.nodal_basis())
        modes = {name: mixed(nodal, coefficients.modes[name]) for name in names & coefficients.modes.keys()}
        places = Places(self._own.shape[0], known, modes).gathered(self._comm)
        return replace(places, modes={name: in_single_precision(m) for name, m in places.modes.items()})


@dataclass(frozen=True, eq=False)
class PatchedMatrix:
    """`rest`, and the sum of a coefficient times `tests` times `trials`, which are (pairs * patches, w)."""

    tests: Array
    trials: Array
    weights: Array
    rest: Array | float = 0.0

    @classmethod
    def of(cls, tests: Array, trials: Array, weights: Array) -> "PatchedMatrix":
        """In single precision, which is twice as quick, and far finer than the patches are."""
        sizes = [np.abs(table).max(initial=0.0) + 1e-300 for table in (tests, trials)]
        left, right = (
            (table / size).astype(np.float32) for table, size in zip((tests, trials), sizes, strict=True)
        )
        return cls(left, left if np.array_equal(left, right) else right, weights * sizes[0] * sizes[1])

    def __call__(self, values: Array) -> Array:
        entries = np.empty((values.shape[1], self.tests.shape[1], self.tests.shape[1]))
        for matrix, own in zip(entries, values.T, strict=True):
            size = np.abs(own := self.weights * own).max() + 1e-300
            own = np.tile((own / size).astype(np.float32), len(self.tests) // len(own))[:, None]
            if self.tests is self.trials and own.min() >= 0:
                # A product with its own transpose takes half the work.
                scaled = np.sqrt(own) * self.tests
                matrix[:] = scaled.T @ scaled
            else:
                matrix[:] = self.tests.T @ (own * self.trials)
            matrix *= size
        return entries.reshape(len(entries), -1) + self.rest

    def pull(self, left: Array, right: Array | None) -> Array:
        assert right is not None
        products = _product(self.tests, left) * _product(self.trials, right)
        return self.weights[:, None] * products.reshape(-1, len(self.weights), len(left)).sum(axis=0)


def _product(table: Array, rows: Array) -> Array:
    sizes = np.abs(rows).max(axis=1) + 1e-300
    return table @ (rows.T / sizes).astype(np.float32) * sizes


def _bisected(points: Array, importance: Array, times: int) -> Array:
    """A label for each point, from halving every group across its longest side so many times."""
    order, starts = np.arange(len(points)), np.zeros(min(1, len(points)), dtype=int)
    for _ in range(times if len(points) else 0):
        x, sizes = points[order], np.diff(starts, append=len(order))
        low, groups = np.minimum.reduceat(x, starts), np.repeat(np.arange(len(starts)), sizes)
        sides = np.maximum.reduceat(x, starts) - low
        along = ((x - low[groups]) / (2 * sides[groups] + 1e-300))[
            np.arange(len(x)), sides.argmax(axis=1)[groups]
        ]
        order = order[np.argsort(groups + along)]
        before = np.append(0, np.cumsum(importance[order]))
        middles = np.searchsorted(before, (before[starts] + before[starts + sizes]) / 2)
        starts = np.union1d(starts, np.clip(middles, starts + (sizes > 1), starts + sizes - 1))
    labels = np.empty(len(points), dtype=int)
    labels[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return labels
