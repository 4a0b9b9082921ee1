import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from dbfe_fem.errors import InputError
from dbfe_fem.geometry.mesh_files import read_mesh

SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]


def read(folder, points, **cells):
    meshio.write_points_cells(folder / "a.vtu", np.array(points, dtype=float), cells)
    return read_mesh(MPI.COMM_SELF, folder / "a.vtu")


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.permutations(range(17)))
def test_split_cells_meet_face_to_face_under_any_numbering(tmp_path_factory, numbers):
    """A row of two cubes and two prisms that make a third, with a pyramid of height 0.5 on its end."""
    points = np.empty((17, 3))
    points[numbers] = [[x, y, z] for z in range(4) for x, y, _ in SQUARE] + [[0.5, 0.5, 3.5]]
    cells = {
        "hexahedron": [range(8), range(8, 16)],
        "wedge": [[4, 5, 9, 7, 6, 10], [4, 9, 8, 7, 10, 11]],
        "pyramid": [range(12, 17)],
    }
    renumbered = {kind: np.array(numbers)[np.array(rows)] for kind, rows in cells.items()}
    domain = read(tmp_path_factory.mktemp("split"), points, **renumbered)
    domain.boundaries["skin"] = domain.boundary_where(lambda x: True)
    assert domain.summary()["measure"] == pytest.approx(3 + 1 / 6)
    assert domain.summary()["boundaries"]["skin"] == pytest.approx(13 + 2**0.5)


@pytest.mark.parametrize(
    ("points", "cells", "dims", "measure", "codes"),
    [
        ([[0, 0, 0], [1, 0, 0], [3, 0, 0]], {"line": [[0, 1], [2, 1]]}, (1, 1), 3, []),
        ([[0, 0, 0], [3, 4, 0], [1.5, 2, 0]], {"line3": [[0, 1, 2]]}, (1, 2), 5, []),
        (np.add(SQUARE, [0, 0, 5]), {"quad": [[0, 1, 2, 3]]}, (2, 2), 1, ["flattened"]),
        (np.add(SQUARE, [5e5, 5e6, 0]), {"triangle": [[0, 1, 2], [0, 3, 2], [2, 0, 1]]}, (2, 2), 1, []),
        (np.multiply(SQUARE, [1e-3, 1e-9, 0]), {"triangle": [[0, 1, 2]]}, (2, 2), 5e-13, []),
        (SQUARE, {"quad": [[0, 1, 2, 2]]}, (2, 2), 0.5, ["split_cells"]),
        (SQUARE * 2, {"triangle": [[0, 1, 2], [4, 6, 7]]}, (2, 2), 1, ["unmerged_nodes"]),
        ([*SQUARE, [0, 0, 1]], {"triangle": [[0, 1, 2], [0, 2, 3], [0, 2, 4]]}, (2, 3), 1 + 0.5**0.5, []),
    ],
)
def test_odd_but_sound_meshes_are_read(tmp_path, points, cells, dims, measure, codes):
    domain = read(tmp_path, points, **cells)
    assert (domain.tdim, domain.gdim) == dims
    assert domain.summary()["measure"] == pytest.approx(measure, rel=1e-9, abs=0)
    assert [notice.code for notice in domain.notices] == codes


@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [
        ([*SQUARE, [0.5, 0, 0]], {"triangle": [[0, 1, 2], [0, 4, 1]]}, r"degenerate .* near \(0.5, 0\)"),
        (SQUARE, {"triangle": [[0, 1, 1]]}, "degenerate"),
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, "tangled"),
        (SQUARE, {"tetra": [[0, 1, 2, 3]]}, "degenerate"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 1, 3]]}, "overlap"),
        (SQUARE, {"triangle": [[0, 1, 9]]}, "node 9"),
        ([*SQUARE, [np.nan, 0, 0]], {"triangle": [[0, 1, 4]]}, "finite"),
        (SQUARE, {"vertex": [[0], [1]]}, "no cells"),
    ],
)
def test_unsound_meshes_are_refused(tmp_path, points, cells, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, points, **cells)


def test_missing_and_unknown_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_mesh(MPI.COMM_SELF, tmp_path / "a.msh")
    (tmp_path / "a.geo").write_text("Point(1) = {0, 0, 0};")
    with pytest.raises(InputError, match="not a known mesh format"):
        read_mesh(MPI.COMM_SELF, tmp_path / "a.geo")


def test_huge_gaps_in_node_numbers_cost_nothing(tmp_path):
    (tmp_path / "a.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n9000000000000 0 0 0\n5 2 0 0\n70 0 1 0\n$EndNodes\n"
        "$Elements\n1\n1 2 0 5 70 9000000000000\n$EndElements\n"
    )
    assert read_mesh(MPI.COMM_SELF, tmp_path / "a.msh").summary()["measure"] == pytest.approx(1)
