"""What a reader finds in a file, in one form for all formats."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.geometry.mesh_files.shapes import Corners, Shape, shape_with

# Parts of the names under which tools store group numbers, the likeliest first.
TAG_WORDS: tuple[str, ...] = ("physical", "name_to_read", "material", "mat_id", "region", "subdomain")
TAG_WORDS += ("tag", "marker", "ref", "boundar", "attribute", "entityid", "block", "group", "label")
# Whole-number arrays that are a tool's own book-keeping.
BOOKKEEPING = ("gmsh:geometrical", "vtkoriginal", "vtkghost")
# An array with more values than this numbers the cells; it does not group them.
MOST_GROUPS = 1000


@dataclass(frozen=True)
class Label:
    """A group's name, and its number if it has one."""

    name: str
    tag: int | None = None


@dataclass(frozen=True, eq=False)
class Piece:
    """Entities of one shape that are all in the same groups. `nodes` is (count, nodes), in VTK's order."""

    shape: Shape
    nodes: Array
    labels: tuple[Label, ...] = ()

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : self.shape.vertices]

    def side(self, rows: Array, side: Corners, number: int, label: Label) -> "Piece":
        """Side `number`, counted from 0 in the table `side`, of the cells in `rows`."""
        if not 0 <= number < len(side):
            raise InputError(f"'{label.name}' names a side that a {self.shape.name} lacks. Export it again.")
        shape = shape_with(self.shape.dim - 1, len(side[number]))
        return Piece(shape, self.nodes[rows][:, side[number]], (label,))


@dataclass(eq=False)
class Contents:
    """`points` is (count, 1 to 3). An entity may stand in several pieces.

    Of `free_sides`, only the facets on the mesh's exterior belong to their group.
    """

    points: Array
    pieces: list[Piece] = field(default_factory=list)
    free_sides: list[Piece] = field(default_factory=list)
    node_sets: dict[Label, Array] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    def note(self, code: str, message: str) -> None:
        if (notice := Notice(code, message)) not in self.notices:
            self.notices.append(notice)

    def add_tagged(
        self, arrays: Iterable[tuple[str, Piece, Array]], names: Mapping[tuple[int, int], str] | None = None
    ) -> None:
        """Adds the groups in arrays of (name, entities, one number each). `names` is by (dim, number).

        In each dimension one array gives the plain tags, and the others' groups are called "array:number".
        """
        usable = [entry for entry in arrays if self._holds_tags(*entry)]
        for name, piece, values in usable:
            rivals = [other for other, entities, _ in usable if entities.shape.dim == piece.shape.dim]
            for tag, rows in rows_by_value(values.ravel().astype(np.int64)):
                if tag == 0 and name == "gmsh:physical":
                    continue
                label = Label((names or {}).get((piece.shape.dim, tag), str(tag)), tag)
                label = label if name == min(rivals, key=_likelihood) else Label(f"{name}:{tag}")
                self.pieces.append(Piece(piece.shape, piece.nodes[rows], (label,)))

    def _holds_tags(self, name: str, piece: Piece, values: Array) -> bool:
        if name.lower().startswith(BOOKKEEPING) or len(piece.nodes) == 0:
            return False
        whole = values.dtype.kind in "iub" or (values.dtype.kind == "f" and not np.any(values % 1))
        if whole and values.size == len(piece.nodes) and len(np.unique(values)) <= MOST_GROUPS:
            return True
        self.note("unused_group", f"the cell data '{name}' does not hold group numbers, and is not used.")
        return False


def _likelihood(name: str) -> int:
    return next((rank for rank, word in enumerate(TAG_WORDS) if word in name.lower()), len(TAG_WORDS))


def rows_by_value(values: Array) -> list[tuple[int, Array]]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


class Numbering:
    """Turns a file's own numbers, which may have gaps and any order, into positions."""

    def __init__(self, numbers: Array, what: str) -> None:
        self.order = np.argsort(numbers)
        self.numbers, self.what = numbers[self.order], what
        if len(twice := self.numbers[1:][np.diff(self.numbers) == 0]):
            raise InputError(f"{what} {twice[0]} is defined twice. Renumber the mesh.")

    def __call__(self, wanted: Array) -> Array:
        found = np.minimum(np.searchsorted(self.numbers, wanted), len(self.numbers) - 1)
        if len(missing := wanted[self.numbers[found] != wanted]):
            raise InputError(f"{self.what} {missing[0]} is used but never defined. Export the mesh again.")
        return self.order[found]
