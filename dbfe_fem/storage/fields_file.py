"""fields.xdmf and its data, fields.h5: a time series for ParaView."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import basix
import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.expansion import Expansion
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import on_root
from dbfe_fem.storage.hdf5 import global_numbers, writing

_EIGENFIELDS = 4
# XDMF's names for the linear and the quadratic cell, and its nodes in order. Each word lists the Basix
# vertices whose mean the node is.
_CELLS = {
    "interval": ("Polyline", "Edge_3", "0 1 01"),
    "triangle": ("Triangle", "Triangle_6", "0 1 2 01 12 20"),
    "quadrilateral": ("Quadrilateral", "Quadrilateral_9", "0 1 3 2 01 13 32 20 0123"),
    "tetrahedron": ("Tetrahedron", "Tetrahedron_10", "0 1 2 3 01 12 20 03 13 23"),
    "hexahedron": (
        "Hexahedron",
        "Hexahedron_27",
        "0 1 3 2 4 5 7 6 01 13 32 20 45 57 76 64 04 15 37 26 0246 1357 0145 2367 0123 4567 01234567",
    ),
    "prism": ("Wedge", "Wedge_18", "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25 0134 1245 0235"),
}


type Field = tuple[str, int | None, Array]
"""A name, a time's index and values at the nodes. Without an index, the values hold at all times."""


def write_fields(
    space: Space,
    times: Array,
    fields: Iterable[Field],
    origin: Mapping[str, Any],
    folder: Path,
    suffix: str = "",
) -> None:
    """Collective. The nodes are the finite element space's own, so no value is interpolated."""
    (cell_type, order), nodes, data = _cell_layout(space), space.nodes, f"fields{suffix}.h5"
    steps: list[dict[str, tuple[str, bool]]] = [{} for _ in times]
    with writing(space.comm, folder / data, origin) as file:
        points = np.zeros((nodes.owned, 3))
        points[:, : space.domain.gdim] = space.coordinates[: nodes.owned]
        cells = global_numbers(nodes.index_map, nodes.cell_dofs[: len(space.domain.all_cells()), order])
        file.spread("points", points)
        file.spread("cells", cells)
        for number, (name, step, values) in enumerate(_viewable(fields)):
            file.spread(f"values/{number}", values[: nodes.owned])
            for shown in steps if step is None else [steps[step]]:
                shown[name] = f"values/{number}", values.ndim > 1

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    SubElement(domain, "Information", Name="provenance", Value=json.dumps(origin))
    series = SubElement(domain, "Grid", Name="fields", GridType="Collection", CollectionType="Temporal")
    count = space.mesh.topology.index_map(space.domain.tdim).size_global
    for time, shown in zip(times, steps, strict=True):
        grid = SubElement(series, "Grid", Name="mesh", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(time)))
        sizes = {"NumberOfElements": str(count), "NodesPerElement": str(len(order))}
        topology = SubElement(grid, "Topology", sizes, TopologyType=cell_type)
        _link(topology, f"{data}:/cells", f"{count} {len(order)}", "Int", cells.itemsize)
        _link(SubElement(grid, "Geometry", GeometryType="XYZ"), f"{data}:/points", f"{nodes.global_size} 3")
        for name, (dataset, is_vector) in shown.items():
            attribute = SubElement(
                grid, "Attribute", Name=name, AttributeType="Vector" if is_vector else "Scalar", Center="Node"
            )
            _link(attribute, f"{data}:/{dataset}", f"{nodes.global_size}" + " 3" * is_vector)
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    on_root(space.comm, lambda: (folder / f"fields{suffix}.xdmf").write_bytes(text))


def _viewable(fields: Iterable[Field]) -> Iterator[Field]:
    """A viewer's vectors have three components. Longer ones go one by one."""
    for name, step, values in fields:
        if values.ndim == 1:
            yield name, step, values
        elif values.shape[1] <= 3:
            yield name, step, np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
        else:
            yield from ((f"{name}[{i}]", step, column) for i, column in enumerate(values.T))


def of_state(space: Space, what: str, step: int, state: Array) -> Iterator[Field]:
    """Each quantity's, named as "c_mean"; or just "mean", if u is the only one."""
    for quantity in space.quantities:
        prefix = "" if what and list(space.quantities) == ["u"] else quantity
        yield "_".join(filter(None, [prefix, what])), step, space.values(state, quantity)


def _link(parent: Element, dataset: str, shape: str, kind: str = "Float", size: int = 8) -> None:
    item = SubElement(parent, "DataItem", Dimensions=shape, DataType=kind, Precision=str(size), Format="HDF")
    item.text = dataset


def _cell_layout(space: Space) -> tuple[str, Array]:
    """XDMF's name for the cells, and which of an element's nodes it takes, in order."""
    cell = space.mesh.basix_cell()
    linear, quadratic, words = _CELLS[cell.name]
    vertices = basix.geometry(cell)
    nodes = np.array([vertices[[int(digit) for digit in word]].mean(axis=0) for word in words.split()])
    distances = np.linalg.norm(nodes[:, None] - space.functions.element.basix_element.points, axis=2)
    order = distances.argmin(axis=1)
    return (quadratic, order) if space.degree == 2 else (linear, order[: len(vertices)])


def eigenfields(expansion: Expansion, times: Array) -> Iterator[Field]:
    """Viewers want the same names at all times, so a mode that a time lacks is zero there."""
    space = expansion.space
    count = min(_EIGENFIELDS, max(frame.modes.shape[1] for frame in expansion.frames))
    for step, time in enumerate(times):
        matches = np.flatnonzero(np.abs(expansion.times - time) <= 1e-9 * times[-1])
        modes = expansion.frames[matches[0]].modes.T if len(matches) else np.empty(0)
        for i in range(count):
            mode = modes[i] if i < len(modes) else np.zeros(space.size)
            for (name, _, values), names in zip(
                of_state(space, f"mode_{i + 1}", step, mode), space.quantities.values(), strict=True
            ):
                yield name, step, values / space.unit(names[0])
