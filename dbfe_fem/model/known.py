"""What a form knows of each place: the user's Functions and the mesh's geometry, as `Problem.data`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.fem.coefficients import Coefficients
from dbfe_fem.fem.quadrature import CellSites, Sites, normal_of
from dbfe_fem.fem.space import Space
from dbfe_fem.kernels.compiling import compiling
from dbfe_fem.parallel import total
from dbfe_fem.symbolic.expression import Expression, symbol

_CELL_SIZES = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)


class Known:
    """Gives such quantities their symbols, and keeps copies of their values. Collective.

    `on_facets` are the symbols that have a value on facets alone.
    """

    def __init__(self, space: Space, maps: Mapping[str, Callable[[Sites], Array]]) -> None:
        self.space = space
        self.data = dict(maps)
        self.on_facets: set[str] = set()
        self._copies: dict[Any, tuple[str, fem.Function]] = {}

    def function(self, node: Any, source: fem.Function, component: tuple[int, ...]) -> Expression:
        """A component of `node`, which is `source` or a derivative of it."""
        if node not in self._copies:
            element = source.function_space.ufl_element()
            if element.is_quadrature or element.is_mixed:
                raise InputError(
                    f"the Function '{source.name}' is in a quadrature or mixed space. "
                    "Interpolate it, or each part of it, into a Lagrange or DG space."
                )
            if node is source and not element.is_symmetric:
                self._keep(node, _copy(source))
            else:
                # Derivatives are polynomials on affine cells. Other cells get two more degrees.
                is_affine = self.space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
                exact = ufl.replace(node, {source: _copy(source)})
                self._keep(
                    node, self._interpolated(exact, element.embedded_superdegree + 2 * (not is_affine))
                )
        return self._component(node, component)

    def geometry(self, node: Any, component: tuple[int, ...]) -> Expression:
        if isinstance(node, classes.FacetNormal):
            return self._add(f"FacetNormal[{component[0]}]", partial(normal_of, component[0]), on_facets=True)
        if isinstance(node, classes.FacetArea):
            return self._add("FacetArea", _measure, on_facets=True)
        if isinstance(node, classes.CellVolume):
            if node not in self._copies:
                self._keep(node, self._cell_volumes())
            return self._component(node, component)
        name, mesh = type(node).__name__, self.space.mesh
        is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        if not isinstance(node, _CELL_SIZES) or (isinstance(node, classes.Circumradius) and not is_affine):
            raise InputError(f"{name} is not supported. Put its values in a DG Function.")
        if mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree > 1:
            raise InputError(f"UFL has no {name} on curved cells. Use a root of CellVolume.")
        if node not in self._copies:
            self._keep(node, self._interpolated(node, 0))
        return self._component(node, component)

    def derived(
        self, name: str, function: Callable[..., Array], arguments: Sequence[Expression]
    ) -> Expression:
        """A NumPy function of coordinates and other data."""

        def values(sites: Sites) -> Array:
            coefficients = Coefficients({}, self.data)
            with np.errstate(all="ignore"):
                return function(*(coefficients.evaluate(argument, sites, {}) for argument in arguments))

        on_facets = any(argument.names & self.on_facets for argument in arguments)
        return self._add(f"{name}{tuple(arguments)}", values, on_facets=on_facets)

    def _add(self, name: str, values: Callable[[Sites], Array], *, on_facets: bool = False) -> Expression:
        name = f"<{name}>"  # no parameter can have such a name
        self.data.setdefault(name, values)
        if on_facets:
            self.on_facets.add(name)
        return symbol(name)

    def _keep(self, node: Any, function: fem.Function) -> None:
        # Stored results know data by name alone, so the name holds a checksum that no partition changes.
        sites = CellSites(self.space, self.space.domain.all_cells(), 1)
        values = _values(function, sites)
        ramp = 1 + np.abs(sites.x @ np.sqrt([2.0, 3.0, 5.0])[: sites.x.shape[1]])
        parts = (sites.weights * ramp) @ (np.abs(values) + values / 2)
        checksum = total(self.space.comm, parts @ np.arange(1, len(parts) + 1))
        self._copies[node] = f"Function {len(self._copies) + 1}, {checksum:.9g}", function

    def _component(self, node: Any, component: tuple[int, ...]) -> Expression:
        name, function = self._copies[node]
        column = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        return self._add(f"{name}[{column}]", lambda sites: _values(function, sites)[:, column].copy())

    def _cell_volumes(self) -> fem.Function:
        rule = CellSites(self.space, self.space.domain.all_cells())
        function = fem.Function(fem.functionspace(self.space.mesh, ("DG", 0)))
        function.x.array[function.function_space.dofmap.list[rule.cells, 0]] = _measure(rule)
        function.x.scatter_forward()
        return function

    def _interpolated(self, node: Any, degree: int) -> fem.Function:
        mesh = self.space.mesh
        flat = (
            ufl.as_vector([node[index] for index in np.ndindex(node.ufl_shape)]) if node.ufl_shape else node
        )
        space = fem.functionspace(mesh, ("DG", degree, flat.ufl_shape))
        function = fem.Function(space)
        with compiling(mesh.comm) as options:
            compiled = fem.Expression(
                flat, space.element.interpolation_points, comm=mesh.comm, jit_options=options
            )
        function.interpolate(compiled)
        function.x.scatter_forward()
        return function


def _copy(function: fem.Function) -> fem.Function:
    copy = function.copy()
    copy.x.scatter_forward()
    return copy


def _values(function: fem.Function, sites: Sites) -> Array:
    """(sites, components)."""
    width = int(np.prod(function.ufl_shape))
    if not sites.size:
        return np.empty((0, width))
    x = np.pad(sites.x, ((0, 0), (0, 3 - sites.x.shape[1])))
    return function.eval(x, sites.cells.astype(np.int32)).reshape(sites.size, width)


def _measure(sites: Sites) -> Array:
    """The size of the cell or facet that each site helps to integrate over."""
    count = sites.reference.shape[1]
    return np.repeat(sites.sizes.reshape(-1, count).sum(axis=1), count)
