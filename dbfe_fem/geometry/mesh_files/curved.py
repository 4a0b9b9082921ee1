"""The second-order nodes of curved cells, kept apart from their vertices so that cells can be split."""

import basix
import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.geometry.mesh_files.contents import Piece
from dbfe_fem.geometry.mesh_files.shapes import HEX, QUAD, Shape

# Vertices at the two ends of each diameter of an edge, a quadrilateral and a hexahedron.
DIAMETERS = {2: [[0, 1]], 4: [[0, 2], [1, 3]], 8: [[0, 6], [1, 7], [2, 4], [3, 5]]}


def is_second_order(piece: Piece) -> bool:
    shape = piece.shape
    return piece.nodes.shape[1] in (shape.vertices + len(shape.edges), shape.vertices + len(shape.middles))


def basix_vertices(shape: Shape) -> list[int]:
    """Where basix's vertices stand among VTK's."""
    return [0, 1, 3, 2, 4, 5, 7, 6][: shape.vertices] if shape in (QUAD, HEX) else list(range(shape.vertices))


class Middles:
    """The point halfway between two vertices, along an edge or across a face or a cell."""

    def __init__(self, points: Array, pieces: list[Piece]) -> None:
        self.points = points
        self.keys, self.places = np.zeros(0, dtype=np.int64), points[:0]
        curved = [piece for piece in pieces if is_second_order(piece)]
        self._add(
            [
                (piece.nodes[:, around], points[node])
                for piece in curved
                for around, node in zip(
                    piece.shape.middles, piece.nodes.T[piece.shape.vertices :], strict=False
                )
            ]
        )
        # Serendipity and straight cells have no such nodes on their faces or inside.
        self._add(
            [
                (piece.nodes[:, around], self._centre(piece.nodes[:, around]))
                for piece in pieces
                for around in piece.shape.middles
                if len(around) > 2
            ]
        )

    def _key(self, ends: Array) -> Array:
        return ends.min(axis=1) * len(self.points) + ends.max(axis=1)

    def _add(self, entries: list[tuple[Array, Array]]) -> None:
        """Entries are (vertices around, place). What is already known stays."""
        keys, places = [self.keys], [self.places]
        for around, place in entries:
            for ends in DIAMETERS[around.shape[1]]:
                keys.append(self._key(around[:, ends]))
                places.append(place)
        self.keys, first = np.unique(np.concatenate(keys), return_index=True)
        self.places = np.concatenate(places)[first]

    def _between(self, ends: Array) -> Array:
        keys = self._key(ends)
        found = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(
            (self.keys[found] == keys)[:, None], self.places[found], self.points[ends].mean(axis=1)
        )

    def _centre(self, around: Array) -> Array:
        """The serendipity map at the centre of a quadrilateral or a hexahedron."""
        shape, weight = (QUAD, 1 / 2) if around.shape[1] == 4 else (HEX, 1 / 4)
        edges = sum(self._between(around[:, edge]) for edge in shape.edges)
        return weight * edges - self.points[around].sum(axis=1) / 4

    def second_order(self, shape: Shape, cells: Array) -> tuple[Array, Array]:
        """All points, and complete second-order cells, from cells' vertices. Both are in basix's order."""
        diameters = []
        for entities in basix.topology(basix.CellType[shape.name])[1:]:
            for entity in (entity for entity in entities if len(entity) == 2 or not shape.is_simplex):
                # In basix's order, opposite vertices stand at mirrored places.
                vertices = cells[:, entity]
                lowest, rows = vertices.argmin(axis=1), np.arange(len(cells))
                diameters.append(np.column_stack([vertices[rows, lowest], vertices[rows, -1 - lowest]]))
        ends = np.stack(diameters, axis=1).reshape(-1, 2)
        _, first, numbers = np.unique(self._key(ends), return_index=True, return_inverse=True)
        points = np.concatenate([self.points, self._between(ends[first])])
        return points, np.column_stack([cells, len(self.points) + numbers.reshape(len(cells), -1)])
