"""A Model's function space, as the scalar fields of a state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.model.inputs import scalar, values_at
from dbfe_fem.problem import Component
from dbfe_fem.symbolic.parser import NAME, shown

_FAMILIES = {
    "P": "Lagrange",
    "RT": "Raviart-Thomas (RT)",
    "N1E": "Nedelec (N1curl)",
    "CR": "Crouzeix-Raviart (CR)",
}


@dataclass(frozen=True, eq=False)
class Elements:
    """`components` are in the order of the space's values.

    `scalars` is a scalar space of the highest degree.
    """

    space: fem.FunctionSpace
    scalars: fem.FunctionSpace
    components: tuple[Component, ...]

    @property
    def degree(self) -> int:
        return int(self.scalars.ufl_element().degree)

    @property
    def names(self) -> list[str]:
        return [component.name for component in self.components]

    def chosen(self, which: int | str | None, key: str) -> list[str]:
        """All components; or as `space.sub(which)` has them; or those of a name, such as "p" or "u[1]"."""
        quantities = list(dict.fromkeys(component.quantity for component in self.components))
        if which is None:
            return self.names
        if not isinstance(which, str):
            parts = quantities if len(quantities) > 1 else self.names
            if not isinstance(which, int | np.integer) or not 0 <= which < len(parts):
                raise InputError(
                    f"{key}.component = {shown(which)}: give a number from 0 to {len(parts) - 1}, or a name."
                )
            which = parts[which]
        if not (names := [c.name for c in self.components if which in (c.name, c.quantity)]):
            raise InputError(
                f"{key}.component = {which!r} is not known. {suggestion(which, [*quantities, *self.names])}"
            )
        return names

    def spread(self, value: Any, which: int | str | None, key: str) -> Iterator[tuple[str, Any]]:
        """Each chosen component, with its value as a scalar UFL expression. One scalar serves them all.
        Collective.
        """
        names = self.chosen(which, key)
        if (
            isinstance(value, ufl.core.expr.Expr)
            and not isinstance(value, ufl.classes.Condition)
            and value.ufl_shape
        ):
            values = [value[index] for index in np.ndindex(value.ufl_shape)]
        elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            values = list(value)
        elif callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form):
            values = values_at(value, self.scalars, len(names), key)
        else:
            values = [value] * len(names)
        if len(values) != len(names):
            raise InputError(
                f"{key} has {len(values)} values, for {', '.join(names)}: give a scalar expression for each."
            )
        return zip(names, [scalar(one, self.scalars, key) for one in values], strict=True)


def elements_of(given: Any, degree: int | None, names: Sequence[str] | None) -> Elements:
    mesh = given.mesh if isinstance(given, fem.FunctionSpace) else given
    if not isinstance(mesh, meshes.Mesh):
        raise InputError(f"Model({shown(given)}): give a DOLFINx mesh, or a Lagrange function space on one.")
    if mesh.geometry.x.dtype != np.float64 or mesh.topology.cell_name() in ("prism", "pyramid", "point"):
        raise InputError(
            "Model: give a float64 mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    parts = [] if given is mesh else list(_leaves(given.ufl_element()))
    degrees = [part.degree for part in parts] or [degree or 1]
    if degree not in (None, max(degrees)):
        raise InputError(f"degree = {degree}, but the space has degree {max(degrees)}. Leave degree out.")
    for wrong in (one for one in degrees if one not in (1, 2)):
        raise InputError(f"degree = {shown(wrong)}: give Lagrange elements of degree 1 or 2.")
    is_scalar = len(parts) == 1 and not given.ufl_element().reference_value_shape
    scalars = given if is_scalar else fem.functionspace(mesh, ("Lagrange", int(max(degrees))))
    labels = _labels(names, len(degrees))
    components = (
        Component(f"{label}[{', '.join(map(str, index))}]" if index else label, int(max(degrees) - own))
        for label, own, shape in zip(
            labels, degrees, [part.reference_value_shape for part in parts] or [()], strict=True
        )
        for index in np.ndindex(shape)
    )
    return Elements(scalars if given is mesh else given, scalars, tuple(components))


def _leaves(element: Any) -> Iterator[Any]:
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _leaves(part)
        return
    is_lagrange = not element.is_quadrature and element.element_family == basix.ElementFamily.P
    if not is_lagrange or element.discontinuous or element.is_symmetric:
        kind = "discontinuous (DG) " * bool(element.discontinuous) + "symmetric " * bool(element.is_symmetric)
        raise InputError(
            f"Model: the space holds a {kind}{_FAMILIES.get(element.family_name, element.family_name)} "
            f"element, {element}. Give continuous Lagrange elements."
        )
    yield element


def _labels(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return ["u"] if count == 1 else [f"u{number}" for number in range(count)]
    labels = [names] if isinstance(names, str) else list(names)
    if (
        len(set(labels)) != count
        or len(labels) != count
        or not all(isinstance(n, str) and NAME.fullmatch(n) for n in labels)
    ):
        raise InputError(f"names = {shown(names)}: give {count} different name(s) of letters, digits and _.")
    return labels
