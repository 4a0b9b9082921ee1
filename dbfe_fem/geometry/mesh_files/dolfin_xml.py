"""Legacy DOLFIN XML, with markers inside it or in NAME_physical_region.xml and NAME_facet_region.xml."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.mesh_files.contents import Contents, Numbering, Piece
from dbfe_fem.geometry.mesh_files.shapes import LINE, TETRA, TRIANGLE, same_rows, shape_with

MARKER_FILES = ("physical_region", "facet_region", "subdomains", "boundaries")
# DOLFIN marks what has no tag with the largest unsigned integer.
UNMARKED = 2**32 - 1


def read(path: Path) -> Contents:
    mesh = _root(path).find("mesh")
    if mesh is None:
        raise InputError("it holds no DOLFIN mesh. Name the mesh's file, not its markers'.")
    shape = {shape.name: shape for shape in (LINE, TRIANGLE, TETRA)}.get(mesh.attrib["celltype"])
    if shape is None:
        raise InputError(
            f"DOLFIN XML with {mesh.attrib['celltype']} cells is not supported. Save it as XDMF."
        )
    vertices = _table(mesh, "vertex", ["index", *"xyz"[: int(mesh.attrib["dim"])]])
    table = _table(mesh, shape.name, ["index", *(f"v{k}" for k in range(shape.vertices))]).astype(np.int64)
    vertices, table = vertices[np.argsort(vertices[:, 0])], table[np.argsort(table[:, 0])]
    # DOLFIN sorts each cell's vertices before it numbers the facets.
    cells = Piece(shape, np.sort(Numbering(vertices[:, 0].astype(np.int64), "vertex")(table[:, 1:]), axis=1))
    contents = Contents(vertices[:, 1:], [cells])
    stem = path.name[: path.name.lower().rindex(".xml")]
    files = [path.with_name(f"{stem}_{kind}{end}") for kind in MARKER_FILES for end in (".xml", ".xml.gz")]
    sources = {"domains": mesh} | {file.name: _root(file) for file in files if file.is_file()}
    arrays = [array for name, root in sources.items() for array in _markers(name, root, cells, contents)]
    contents.add_tagged(arrays)
    return contents


def _root(path: Path) -> ElementTree.Element:
    data = path.read_bytes()
    return ElementTree.fromstring(gzip.decompress(data) if path.suffix.lower() == ".gz" else data)


def _table(parent: ElementTree.Element, tag: str, keys: list[str]) -> Array:
    rows = [[float(element.attrib[key]) for key in keys] for element in parent.iter(tag)]
    return np.array(rows).reshape(-1, len(keys))


def _markers(
    name: str, root: ElementTree.Element, cells: Piece, contents: Contents
) -> Iterator[tuple[str, Piece, Array]]:
    dim, count = cells.shape.dim, cells.shape.vertices
    # Facet k is opposite vertex k, except on an interval.
    sides = [[0], [1]] if dim == 1 else [[j for j in range(count) if j != k] for k in range(count)]
    facets = cells.nodes[:, sides]
    functions = [function for function in root.iter("mesh_function") if function.find("entity") is not None]
    for marker in (*functions, *root.iter("mesh_value_collection")):
        on_cells = int(marker.attrib["dim"]) == dim
        if int(marker.attrib["dim"]) < dim - 1:
            contents.note("unused_group", f"the markers in {name} are on neither cells nor facets.")
            continue
        if marker in functions:
            index, values = _table(marker, "entity", ["index", "value"]).T
            tagged = index[(values > 0) & (values < UNMARKED)].astype(int)
            entities = cells.nodes if on_cells else _numbered(facets, tagged, name, contents)
            if int(marker.attrib["size"]) != len(entities):
                raise InputError(
                    f"{name} has the wrong size, so it belongs to another mesh. Convert both again."
                )
            nodes = entities[index.astype(int)]
        else:
            index, local, values = _table(marker, "value", ["cell_index", "local_entity", "value"]).T
            nodes = (
                cells.nodes[index.astype(int)] if on_cells else facets[index.astype(int), local.astype(int)]
            )
        keep = (values < UNMARKED) & (on_cells | (values != 0))
        yield name, Piece(cells.shape if on_cells else shape_with(dim - 1, dim), nodes[keep]), values[keep]


def _numbered(facets: Array, tagged: Array, name: str, contents: Contents) -> Array:
    """The facets in DOLFIN's order, which the file does not record.

    Versions number them either by their sorted vertices or as the cells meet them. The wrong order
    scatters the tags, so take the one whose tagged facets join up over the fewest vertices.
    """
    facets = facets.reshape(-1, facets.shape[-1])
    _, first, owners = np.unique(same_rows(facets), return_index=True, return_counts=True)
    tagged = tagged[tagged < len(first)]

    def scatter(order: Array) -> tuple[int, int]:
        return len(np.unique(facets[first[order[tagged]]])), int(owners[order[tagged]].sum())

    order = min(np.arange(len(first)), np.argsort(first), key=scatter)
    if np.any(owners[order[tagged]] > 1):
        message = f"{name} tags interior facets, and does not say how it numbers them. Check where they lie."
        contents.note("facet_order", message)
    return facets[first[order]]
