"""Gmsh 2.2 and 4.1, text and binary.

meshio keeps one unnamed group of an entity, and fails where only some entities are in groups.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.mesh_files.contents import Contents, Label, Numbering, Piece, rows_by_value
from dbfe_fem.geometry.mesh_files.shapes import (
    HEX,
    LINE,
    POINT,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    WEDGE,
    Shape,
    in_vtk_order,
)

# Gmsh's element types for each shape, with their numbers of nodes.
TYPES = {
    POINT: {15: 1},
    LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    QUAD: {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36},
    TETRA: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    HEX: {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
    WEDGE: {6: 6, 18: 15, 13: 18},
    PYRAMID: {7: 5, 19: 13, 14: 14},
}
MIDDLES = {
    TETRA: "01 12 20 03 23 13",
    HEX: "01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
    WEDGE: "01 02 03 12 14 25 34 35 45 0143 0253 1254",
    PYRAMID: "01 03 04 12 14 23 24 34 0123",
}
# Elements of one shape: their node numbers, and the physical tags that they all have.
type Block = tuple[Shape, Array, list[int]]


class Section:
    """The numbers between $Name and $EndName, taken in turn."""

    def __init__(self, data: bytes, name: str, size_bytes: int | None, counted: bool = False) -> None:
        self.name, self.size_bytes, self.at = name, size_bytes, 0
        self.body = _body(data, name)
        if counted:
            first, _, self.body = self.body.partition(b"\n")
            self.count = int(first)
        if size_bytes is None:
            self.numbers = np.fromstring(self.body, sep=" ")

    def take(self, kind: str, count: int) -> Array:
        """`kind` is "int", "size" or "real"."""
        if self.size_bytes is None:
            values = self.numbers[self.at : self.at + count]
            self.at += count
        else:
            dtype = {"int": "<i4", "size": f"<u{self.size_bytes}", "real": "<f8"}[kind]
            values = np.frombuffer(self.body, dtype, count, self.at)
            self.at += values.nbytes
        if len(values) != count:
            raise ValueError(f"${self.name} ends early")
        return values.astype(float if kind == "real" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        if self.at < len(self.numbers) if self.size_bytes is None else self.body[self.at :].strip():
            raise ValueError(f"${self.name} holds more than it declares")


def _body(data: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b[ \r]*\n" % name.encode(), data)
    if start is None or (end := data.find(b"$End" + name.encode(), start.end())) < 0:
        raise ValueError(f"no complete ${name} section")
    return data[start.end() : end]


def read(path: Path) -> Contents:
    data = path.read_bytes()
    version, binary, width = _body(data, "MeshFormat").decode("latin-1").split()[:3]
    if not version.startswith(("2", "4.1")):
        raise InputError(f"it has version {version} of Gmsh's format. Save it as version 4.1 or 2.2.")
    size_bytes = int(width) if binary == "1" else None
    old = version.startswith("2")
    if old and b"$ParametricNodes" in data:
        numbers, points = _parametric_nodes(Section(data, "ParametricNodes", size_bytes, old))
    else:
        numbers, points = (_nodes_2 if old else _nodes_4)(Section(data, "Nodes", size_bytes, old))
    elements = Section(data, "Elements", size_bytes, old)
    blocks = list(_elements_2(elements) if old else _elements_4(elements, _physical_tags(data, size_bytes)))
    elements.finish()
    contents, position, names = Contents(points), Numbering(numbers, "node"), _names(data)
    for shape, nodes, tags in blocks:
        if shape in MIDDLES and nodes.shape[1] <= shape.vertices + len(shape.middles):
            nodes = in_vtk_order(shape, nodes, MIDDLES[shape])
        labels = tuple(
            Label(names.get((shape.dim, abs(tag))) or str(abs(tag)), abs(tag)) for tag in tags if tag
        )
        contents.pieces.append(Piece(shape, position(nodes), labels))
    _note_what_is_left_out(contents, data, names)
    return contents


def _note_what_is_left_out(contents: Contents, data: bytes, names: dict[tuple[int, int], str]) -> None:
    used = {(piece.shape.dim, label.tag) for piece in contents.pieces for label in piece.labels}
    cause = "" if used else " In version 2.2, Mesh.SaveAll drops all groups: turn it off, or save as 4.1."
    for key in sorted(names.keys() - used):
        contents.note("unused_group", f"the group '{names[key]}' has no elements.{cause}")
    if fields := re.findall(rb'\$ElementData\s+\d+\s+"(.*?)"', data):
        listed = ", ".join(dict.fromkeys(name.decode(errors="replace") for name in fields))
        contents.note("unused_group", f"element data is not read ({listed}). Use physical groups as tags.")
    dim = max((piece.shape.dim for piece in contents.pieces), default=3)
    if used and 0 < dim < 3 and np.linalg.matrix_rank(contents.points - contents.points[0]) > dim:
        contents.note(
            "lower_dimension",
            f"it holds only {'lines' if dim == 1 else 'surfaces'}. If you meant what they enclose, put that "
            "in a physical group too: Gmsh saves nothing else.",
        )


def _names(data: bytes) -> dict[tuple[int, int], str]:
    if b"$PhysicalNames" not in data:
        return {}
    body = _body(data, "PhysicalNames")
    try:
        text = body.decode()
    except UnicodeDecodeError:
        text = body.decode("latin-1")
    rows = re.findall(r'^[ \t]*(\d+)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t\r]*$', text, re.MULTILINE)
    return {(int(dim), int(tag)): name for dim, tag, name in rows}


def _element_type(number: int) -> tuple[Shape, int]:
    for shape, types in TYPES.items():
        if number in types:
            return shape, types[number]
    raise InputError(f"Gmsh's element type {number} is not supported. Mesh with order 1 or 2.")


def _nodes_2(section: Section) -> tuple[Array, Array]:
    if section.size_bytes is None:
        table = section.numbers.reshape(section.count, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]
    records = np.frombuffer(section.body, [("number", "<i4"), ("x", "<f8", 3)], section.count)
    return records["number"], records["x"]


def _parametric_nodes(section: Section) -> tuple[Array, Array]:
    """Each is followed by its entity, and by its place on that if it is a curve or a surface."""
    numbers, points = [], []
    for _ in range(section.count):
        numbers.append(section.one("int"))
        points.append(section.take("real", 3))
        section.take("real", int(section.take("int", 2)[0]) % 3)
    section.finish()
    return np.array(numbers), np.array(points)


def _elements_2(section: Section) -> Iterator[Block]:
    text = section.size_bytes is None
    numbers = section.take(
        "int", len(section.numbers) if text else len(section.body.removesuffix(b"\n")) // 4
    )
    # For each type, where every element's physical tag (or -1) and first node stand among the numbers.
    places: dict[int, list[tuple[int, int]]] = defaultdict(list)
    values, at, left = numbers.data, 0, section.count
    while left > 0:
        kind, count, tags = (values[at + 1], 1, values[at + 2]) if text else values[at : at + 3].tolist()
        stride = 1 + tags + _element_type(kind)[1]
        at += 2 if text else 3
        if count < 1 or tags < 0 or at + count * stride > len(numbers):
            raise ValueError("$Elements ends early")
        places[kind] += [
            (k + 1 if tags else -1, k + 1 + tags) for k in range(at, at + count * stride, stride)
        ]
        at, left = at + count * stride, left - count
    if at != len(numbers):
        raise ValueError("$Elements holds more than it declares")
    for kind, pairs in places.items():
        shape, width = _element_type(kind)
        tag_at, nodes_at = np.array(pairs).T
        for tag, rows in rows_by_value(np.where(tag_at < 0, 0, numbers[tag_at])):
            yield shape, numbers[nodes_at[rows, None] + np.arange(width)], [tag]


def _physical_tags(data: bytes, size_bytes: int | None) -> dict[tuple[int, int], list[int]]:
    """The groups of each geometrical entity, by (dim, entity)."""
    tags = {}
    for name in ("Entities", "PartitionedEntities"):
        if f"${name}".encode() not in data:
            continue
        section, partitioned = Section(data, name, size_bytes), name != "Entities"
        if partitioned:
            section.one("size")
            section.take("int", 2 * section.one("size"))
        for dim, count in enumerate(section.take("size", 4)):
            for _ in range(count):
                entity, parent_dim = section.one("int"), dim
                if partitioned:
                    parent_dim, _ = section.take("int", 2)
                    section.take("int", section.one("size"))
                section.take("real", 6 if dim else 3)
                physical = section.take("int", section.one("size")).tolist()
                # A border between partitions inherits the tags of what it cuts through.
                tags[dim, entity] = physical if parent_dim == dim else []
                if dim:
                    section.take("int", section.one("size"))
    return tags


def _nodes_4(section: Section) -> tuple[Array, Array]:
    numbers, points = [], []
    for _ in range(section.take("size", 4)[0]):
        dim, _, parametric = section.take("int", 3).tolist()
        count, width = section.one("size"), 3 + dim * parametric
        numbers.append(section.take("size", count))
        points.append(section.take("real", count * width).reshape(count, width)[:, :3])
    section.finish()
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(section: Section, physical: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(section.take("size", 4)[0]):
        dim, entity, kind = section.take("int", 3).tolist()
        count, (shape, width) = section.one("size"), _element_type(kind)
        nodes = section.take("size", count * (1 + width)).reshape(count, 1 + width)[:, 1:]
        yield shape, nodes, physical.get((dim, entity), [])
