"""Checks what a Python user hands over, by the case file's rules where there is one."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike
from pydantic import ValidationError

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.points import fit_points
from dbfe_fem.parallel import on_each, total
from dbfe_fem.problem.faults import explain_fault
from dbfe_fem.problem.scope import Scope
from dbfe_fem.problem.values import Section
from dbfe_fem.symbolic.parser import shown


@contextmanager
def blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def validated[T: Section](table: type[T], key: str, **entries: Any) -> T:
    """Keyword arguments as a table of the case file. None leaves an entry out."""
    plain = {name: _plain(value) for name, value in entries.items() if value is not None}
    try:
        return table.model_validate(plain, context=Scope({}, {}))
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(explain_fault({**fault, "loc": (key, *fault["loc"])}, {key: plain})) from None


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | range):
        return [_plain(part) for part in value]
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def real_array(given: ArrayLike, key: str) -> Array:
    """A copy as floats, with NaN where a masked array is masked."""
    try:
        array = np.ma.array(given)
        if array.dtype.kind in "iufO":
            return np.array(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key} = {shown(given)}: give real numbers, as one array.")


def point_array(given: ArrayLike, gdim: int, key: str) -> Array:
    """(count, gdim). A flat list is one point, or in one dimension one number a point."""
    points = real_array(given, key)
    if points.ndim < 2:
        points = points.reshape(-1, 1) if gdim == 1 else points.reshape(1, -1)
    if points.ndim > 2 or not points.size or not np.isfinite(points).all():
        raise InputError(f"{key} = {shown(given)}: give finite coordinates, shaped (count, {gdim}).")
    return fit_points(points, gdim, key)


def scalar(value: Any, space: fem.FunctionSpace, key: str) -> Any:
    """A number, a UFL expression or a function of x (3, n), as a scalar UFL expression. Collective."""
    if isinstance(value, ufl.core.expr.Expr):
        if isinstance(value, ufl.classes.Condition) or value.ufl_shape or value.ufl_free_indices:
            raise InputError(f"{key} = {shown(str(value))}: give a scalar expression.")
        return value
    if callable(value) and not isinstance(value, ufl.Form):
        return values_at(value, space, 1, key)[0]
    if not isinstance(value, int | float | np.integer | np.floating) or not np.isfinite(value):
        raise InputError(
            f"{key} = {shown(value)}: give a finite number, a UFL expression or a function of x."
        )
    return ufl.as_ufl(float(value))


def values_at(
    function: Callable[[Array], ArrayLike], space: fem.FunctionSpace, count: int, key: str
) -> list[Any]:
    """A function of x (3, n) that returns `count` rows, or one for all, as Functions. Collective."""
    x, functions = space.tabulate_dof_coordinates().T, [fem.Function(space) for _ in range(count)]

    def fill() -> None:
        values: Any = function(x)
        has_rows = count > 1 and (isinstance(values, list | tuple) or np.ndim(values) == 2)
        if has_rows and len(values) != count:
            raise InputError(f"{key}: the function returns {len(values)} rows, and must return {count}.")
        for target, row in zip(functions, values if has_rows else [values] * count, strict=True):
            target.x.array[:] = _one_a_point(row, x, key)

    on_each(space.mesh.comm, fill)
    return functions


def _one_a_point(returned: ArrayLike, x: Array, key: str) -> Array:
    values = np.asarray(returned)
    if values.shape not in ((), x.shape[1:], (1, x.shape[1])) or values.dtype.kind not in "biuf":
        raise InputError(f"{key}: the function gets x as (3, n), and must return n real values.")
    return np.broadcast_to(values.ravel(), x.shape[1])


def facet_array(on: Any, domain: Domain, key: str) -> Array:
    """This rank's facets, from their indices or from a test of x (3, n). Collective."""
    if callable(on):
        facets = domain.boundary_where(lambda x: _one_a_point(on(x), x, key))
    else:
        index_map = domain.mesh.topology.index_map(domain.tdim - 1)
        facets = on_each(domain.comm, lambda: _indices(on, index_map.size_local + index_map.num_ghosts, key))
    if not total(domain.comm, len(facets)):
        raise InputError(f"{key} selects no facet. A test must hold at every vertex of a facet: widen it.")
    return facets


def cell_array(where: Any, domain: Domain, key: str) -> Array:
    """This rank's cells, from their indices or from a test of their midpoints x (3, n). Collective."""
    if callable(where):
        x = np.pad(domain.midpoints(), ((0, 0), (0, 3 - domain.gdim))).T
        cells = domain.all_cells()[on_each(domain.comm, lambda: _one_a_point(where(x), x, key)) != 0]
    else:
        index_map = domain.mesh.topology.index_map(domain.tdim)
        cells = on_each(
            domain.comm, lambda: _indices(where, index_map.size_local + index_map.num_ghosts, key, "cell")
        )
    if not total(domain.comm, len(cells)):
        raise InputError(f"{key} selects no cell. A test must hold at a cell's midpoint: widen it.")
    return cells


def _indices(given: Any, count: int, key: str, kind: str = "facet") -> Array:
    facets = np.asarray(given)
    is_list = facets.ndim == 1 and (facets.dtype.kind in "iu" or not facets.size)
    if not is_list or ((facets < 0) | (facets >= count)).any():
        raise InputError(
            f"{key} = {shown(given)}: give this rank's {kind} indices, such as tags.find(1), "
            "or a test such as lambda x: np.isclose(x[0], 0)."
        )
    return np.unique(facets).astype(np.int32)


def positive_number(given: Any, key: str) -> float:
    value = real_array(given, key)
    if value.ndim or not 0 < value < np.inf:
        raise InputError(f"{key} = {shown(given)}: give a positive number, or one parameter of this model.")
    return float(value)


def check_shared(comm: MPI.Comm, key: str, *arrays: ArrayLike) -> None:
    """Refuse what differs between the ranks, as unseeded noise would."""
    digest = [zlib.crc32(np.asarray(array).tobytes()) for array in arrays]
    if any(other != digest for other in comm.allgather(digest)):
        raise InputError(f"{key} differs between the ranks. Give every rank all of it, and seed any noise.")
