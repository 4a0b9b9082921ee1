"""Galerkin projection of a rough coefficient by piecewise constant aggregation, at a cost free of the mesh.

It serves a coefficient that no few snapshots span. The typical value is assembled exactly. The departure from
it is taken as constant on each patch, and multiplies only the basis fields' means there. The fields'
variation within a patch keeps the typical value, so a positive coefficient still gives a definite matrix.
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
    """A partition of the quadrature points into compact patches. Its construction and methods are collective.

    Args:
        sites: The quadrature points.
        importance: A weight (sites,), of which all patches get about the same sum.
        count: The rough number of patches, over all ranks.

    Attributes:
        weights: The sum (patches,) of the quadrature weights in each patch.
    """

    def __init__(self, sites: Sites, importance: Array, count: int) -> None:
        self._sites = sites
        self._comm = sites.space.comm
        share = importance.sum() / (float(total(self._comm, importance.sum())) + 1e-300)
        labels = _recursive_bisection(sites.x, importance, round(np.log2(1 + count * share)))
        self._averaging = sparse.csr_array((sites.size and 1 + labels.max(), sites.size))
        sizes = np.abs(sites.weights)
        if sites.size:
            shares = sizes / (np.bincount(labels, sizes)[labels] + 1e-300)
            self._averaging = sparse.csr_array((shares, (labels, np.arange(sites.size))))
        self.weights = gathered(self._comm, np.bincount(labels, sites.weights).astype(float))

    def means(self, slot: Slot, fields: Array) -> Array:
        """Return the patch means (patches, w) of the value or derivative `slot` of `fields` (size, w)."""
        return gathered(self._comm, self._averaging @ self._sites.basis(slot) @ fields)

    def places(self, coefficients: Coefficients, expression: Expression) -> Places:
        """Return the patches as places to evaluate an `expression` at, with its inputs averaged on each."""
        sites = self._sites
        names = expression.names
        known = {
            name: self._averaging @ values[:, None]
            for name, values in coefficients.known(sites, names).items()
        }
        nodal = sparse.csr_array(self._averaging @ sites.nodal_basis())
        modes = {name: mixed(nodal, coefficients.modes[name]) for name in names & coefficients.modes.keys()}
        places = Places(self._averaging.shape[0], known, modes).gathered(self._comm)
        return replace(places, modes={name: in_single_precision(m) for name, m in places.modes.items()})


@dataclass(frozen=True, eq=False)
class PatchedMatrix:
    """The reduced matrix as a function of a coefficient c: rest + tests^T diag(weights c) trials.

    Attributes:
        tests: The test functions' patch means (pairs * patches, w), for each pair of slots in the form.
        trials: The trial functions' patch means, of the same shape.
        weights: The quadrature weight (patches,) of each patch.
        rest: The flattened remainder that makes the matrix exact at the typical coefficient.
    """

    tests: Array
    trials: Array
    weights: Array
    rest: Array | float = 0.0

    @classmethod
    def of(cls, tests: Array, trials: Array, weights: Array) -> "PatchedMatrix":
        """Return the matrix in single precision, which is twice as quick and far finer than the patches."""
        sizes = [np.abs(table).max(initial=0.0) + 1e-300 for table in (tests, trials)]
        left, right = (
            (table / size).astype(np.float32) for table, size in zip((tests, trials), sizes, strict=True)
        )
        return cls(left, left if np.array_equal(left, right) else right, weights * sizes[0] * sizes[1])

    def __call__(self, values: Array) -> Array:
        """Return the flattened matrices (count, w * w) for the coefficient's `values` (patches, count)."""
        entries = np.empty((values.shape[1], self.tests.shape[1], self.tests.shape[1]))
        for matrix, coefficient in zip(entries, values.T, strict=True):
            coefficient = self.weights * coefficient
            scale = np.abs(coefficient).max() + 1e-300
            coefficient = np.tile(
                (coefficient / scale).astype(np.float32), len(self.tests) // len(coefficient)
            )[:, None]
            if self.tests is self.trials and coefficient.min() >= 0:
                # A product with its own transpose takes half the work.
                scaled = np.sqrt(coefficient) * self.tests
                matrix[:] = scaled.T @ scaled
            else:
                matrix[:] = self.tests.T @ (coefficient * self.trials)
            matrix *= scale
        return entries.reshape(len(entries), -1) + self.rest

    def pull(self, left: Array, right: Array | None) -> Array:
        """Return the gradient (patches, count) of left^T A(c) right by c, for vectors (count, w)."""
        assert right is not None
        products = _single_precision_product(self.tests, left) * _single_precision_product(self.trials, right)
        return self.weights[:, None] * products.reshape(-1, len(self.weights), len(left)).sum(axis=0)


def _single_precision_product(table: Array, rows: Array) -> Array:
    """Return table @ rows.T, with each row scaled so that it fits in single precision."""
    sizes = np.abs(rows).max(axis=1) + 1e-300
    return table @ (rows.T / sizes).astype(np.float32) * sizes


def _recursive_bisection(points: Array, importance: Array, depth: int) -> Array:
    """Return a patch label (count,) for each point, by recursive coordinate bisection to that `depth`.

    Each group is cut across its longest side, at the median weighted by `importance` (Berger and Bokhari,
    1987).
    """
    order = np.arange(len(points))
    starts = np.zeros(min(1, len(points)), dtype=int)
    for _ in range(depth if len(points) else 0):
        x = points[order]
        sizes = np.diff(starts, append=len(order))
        low = np.minimum.reduceat(x, starts)
        groups = np.repeat(np.arange(len(starts)), sizes)
        sides = np.maximum.reduceat(x, starts) - low
        along = ((x - low[groups]) / (2 * sides[groups] + 1e-300))[
            np.arange(len(x)), sides.argmax(axis=1)[groups]
        ]
        order = order[np.argsort(groups + along)]
        cumulative_importance = np.append(0, np.cumsum(importance[order]))
        medians = np.searchsorted(
            cumulative_importance, (cumulative_importance[starts] + cumulative_importance[starts + sizes]) / 2
        )
        starts = np.union1d(starts, np.clip(medians, starts + (sizes > 1), starts + sizes - 1))
    labels = np.empty(len(points), dtype=int)
    labels[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return labels
