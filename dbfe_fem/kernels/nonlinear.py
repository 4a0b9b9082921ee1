"""The residual and the Jacobian of all nonlinear terms on some sites, each in one compiled pass."""

from collections.abc import Callable, Mapping, Set
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.kernels.element_loop import ElementLoop, Signature
from dbfe_fem.kernels.formulas import Inputs
from dbfe_fem.kernels.library import function, lanes_for
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.symbolic.state import Slot, slot_of

_TRANSCENDENTAL = {"**", "exp", "log", "sin", "cos", "tan", "tanh", "erf"}
_PRODUCTS_A_FUNCTION = 20


class Shapes(NamedTuple):
    """A slot's shape functions: their `dofs` (cells, n), and their `values` (1 or cells, 1 or points, n).

    Slots of one field share one array of dofs, so that they are gathered once.
    """

    dofs: Array
    values: Array


class Given(NamedTuple):
    """The values of a kernel's inputs: `uniform` (inputs, width), and `local` (sites, inputs, width)."""

    uniform: Array
    local: Array


def slots_of(integrands: Mapping[Slot, Expression]) -> list[Slot]:
    """Those whose shape functions the integrands need, as tests or as trials."""
    trials = (slot_of(name).in_space for integrand in integrands.values() for name in integrand.state)
    return list(dict.fromkeys([*integrands, *trials]))


class Kernel:
    """Assembles `integrands`, by their test slots, with `weights` (cells, points).

    `scalars` are the names that are alike at all sites. `locate(rows, columns)` finds entries in the pattern
    of a matrix. States and results are (size, width), as `library.filled` makes them. `operations` counts
    those of one draw's residual, and of its Jacobian.
    """

    def __init__(
        self,
        integrands: Mapping[Slot, Expression],
        scalars: Set[str],
        shapes: Mapping[Slot, Shapes],
        weights: Array,
        locate: Callable[[Array, Array], Array],
    ) -> None:
        self.integrands, self.shapes, self.weights = integrands, shapes, np.ascontiguousarray(weights)
        self.has_rates = any(slot_of(name).is_rate for one in integrands.values() for name in one.state)
        self.inputs = Inputs(scalars)
        self._locate = locate
        hoisted = {test: self.inputs.hoisted(integrand) for test, integrand in integrands.items()}
        groups = {id(own.dofs): own.dofs for own in shapes.values()}
        signatures = {
            slot: Signature(list(groups).index(id(dofs)), dofs.shape[1], values.shape[1] > 1)
            for slot, (dofs, values) in shapes.items()
        }
        self._loop = ElementLoop(hoisted, self.inputs, signatures, weights.shape[1])
        self._dofs = [np.ascontiguousarray(dofs, dtype=np.int32) for dofs in groups.values()]
        self._tables = [np.ascontiguousarray(own.values, dtype=float) for own in shapes.values()]
        strides = np.array([table[0].size if len(table) > 1 else 0 for table in self._tables], np.int64)
        self._layout = _addresses(self._tables), strides, _addresses(self._dofs), self.weights
        nodes = {node for one in hoisted.values() for node in one.nodes() if node.arguments}
        formulas = sum(_PRODUCTS_A_FUNCTION if node.operation in _TRANSCENDENTAL else 2 for node in nodes)
        products = sum(int(np.prod(table.shape[1:])) for table in self._tables)
        residual = len(weights) * (2 * products + weights.shape[1] * formulas)
        self.operations = residual, residual * (1 + max(dofs.shape[1] for dofs in self._dofs))

    @cached_property
    def _places(self) -> Array:
        blocks = []
        for tests, trials in self._loop.blocks:
            rows, columns = self._dofs[tests][:, :, None], self._dofs[trials][:, None, :]
            places = np.empty((len(rows), rows.shape[1] * columns.shape[2]), np.int32)
            for cells in chunks(*places.shape):
                places[cells] = self._locate(rows[cells], columns[cells]).reshape(-1, places.shape[1])
            blocks.append(places)
        return np.hstack(blocks)

    def add_residual(self, given: Given, u: Array, rate: Array, result: Array) -> None:
        residual = function(self._loop.source, "residual", lanes_for(u.shape[1]))
        residual(len(self.weights), u.shape[1], *self._layout, None, *given, u, rate, None, result)

    def add_jacobian(
        self, given: Given, u: Array, rate: Array, factors: tuple[float, float], entries: Array
    ) -> None:
        """The slopes by the state and those by the rate, each times its factor."""
        jacobian = function(self._loop.source, "jacobian", lanes_for(u.shape[1]))
        scales = np.array(factors, dtype=float)
        jacobian(len(self.weights), u.shape[1], *self._layout, self._places, *given, u, rate, scales, entries)

    def at_some(self, slot: Slot, u: Array, sites: Array) -> Array:
        """The slot's values (sites, k) at some of the sites, for the states u (size, k)."""
        dofs, values = self.shapes[slot.in_space]
        cells, points = np.divmod(sites, self.weights.shape[1])
        return np.vecmat(values[cells % max(1, len(values)), points % values.shape[1]], u[dofs[cells]])


def _addresses(arrays: list[Array]) -> Array:
    return np.array([array.ctypes.data for array in arrays], dtype=np.uintp)
