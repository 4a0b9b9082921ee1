import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dolfinx import mesh as meshes
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from dbfe_fem.errors import InputError
from dbfe_fem.geometry.boxes import SIDES, box
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.mesh_files import read_mesh

SELF = MPI.COMM_SELF
MESHES = Path(__file__).parents[2] / "meshes"


@settings(derandomize=True, max_examples=20, deadline=None)
@given(
    st.lists(st.tuples(st.floats(-1e5, 1e5), st.floats(0.1, 100), st.integers(1, 4)), min_size=1, max_size=3)
)
def test_a_box_has_its_sides_wherever_it_lies(axes):
    low, size, cells = map(np.array, zip(*axes, strict=True))
    domain = box(SELF, [low, low + size], cells, scale=1e-3)
    summary, size = domain.summary(), size * 1e-3
    assert summary["measure"] == pytest.approx(size.prod(), rel=1e-7)
    for axis in range(len(axes)):
        for end, name in enumerate(SIDES[axis]):
            assert summary["boundaries"][name] == pytest.approx(size.prod() / size[axis], rel=1e-7)
            x = domain.mesh.geometry.x[domain.facet_vertices(domain.boundary(name)), axis]
            assert x == pytest.approx(low[axis] * 1e-3 + end * size[axis])


@pytest.mark.parametrize(
    ("corners", "cells", "words"),
    [
        ([[0, 0], [1, 1]], [10**6, 10**6], "past the limit"),
        ([[0, 0], [1, 0]], [2, 2], "below the second"),
        ([[0, 0], [1, np.nan]], [2, 2], "below the second"),
        ([[0, 0], [1]], [2, 2], "two corners"),
        ([[0, 0], [1, 1]], [2], "mesh.cells"),
        ([[0], [1]], [0], "mesh.cells"),
    ],
)
def test_bad_boxes_are_refused(corners, cells, words):
    with pytest.raises(InputError, match=words):
        box(SELF, corners, cells)


def test_a_condition_picks_whole_exterior_facets_of_a_users_mesh():
    domain = Domain(meshes.create_unit_cube(SELF, 4, 2, 2, meshes.CellType.hexahedron))
    domain.boundaries["near"] = domain.boundary_where(lambda x: x[0] < 0.3)
    assert domain.summary()["boundaries"]["near"] == pytest.approx(1 + 4 * 0.25)


def test_groups_answer_to_names_and_numbers():
    plate = read_mesh(SELF, MESHES / "plate.msh")
    assert plate.region(2) is plate.region("2") is plate.region("brass")
    with pytest.raises(InputError, match=r"Did you mean 'heater'\? Known here: heater \(tag 3\), bore"):
        plate.boundary("heatr")


@pytest.mark.parametrize(
    ("name", "kind", "group", "measure"),
    [
        ("plate", "regions", "steel", 0.014 - np.pi * 0.02**2),
        ("plate", "boundaries", "bore", 2 * np.pi * 0.02),
        ("aquifer", "boundaries", "upstream", 340),
        ("heat_sink", "boundaries", "base", 0.04**2),
        ("well", "boundaries", "far", 2 * np.pi * 30e3),
    ],
)
def test_the_shipped_meshes_have_their_stated_sizes(name, kind, group, measure):
    # Straight sides cut a circle short by about 0.4%.
    assert read_mesh(SELF, MESHES / f"{name}.msh").summary()[kind][group] == pytest.approx(measure, rel=5e-3)


ON_RANKS = """
import sys
import numpy as np
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.boxes import box
from dolfinx import mesh as meshes
from mpi4py import MPI
from dbfe_fem.geometry.mesh_files import read_mesh
from dbfe_fem.stochastic.kernels import RandomField
from dbfe_fem.stochastic.karhunen_loeve import karhunen_loeve

world, alone = MPI.COMM_WORLD, MPI.COMM_SELF

def numbers(domain):
    cells, measure, regions, boundaries = domain.summary().values()
    return [cells, measure, *regions.values(), *boundaries.values()]

def ghosted(comm):
    domain = Domain(meshes.create_unit_square(comm, 6, 6))
    domain.boundaries["all"] = domain.boundary_where(lambda x: True)
    return domain

makers = [lambda comm, path=path: read_mesh(comm, path) for path in sys.argv[1:]]
makers += [ghosted, lambda comm: box(comm, [[0], [1]], [1])]
makers += [lambda comm: box(comm, [[0] * 3, [1] * 3], [3, 4, 2])]
for make in makers:
    np.testing.assert_allclose(numbers(make(world)), numbers(make(alone)), rtol=1e-12)

diagonal = read_mesh(world, sys.argv[1])
assert len(diagonal.boundary("diagonal")) == min(1, len(diagonal.all_cells()))
try:
    read_mesh(world, "absent.msh")
    raise SystemExit("not refused")
except InputError:
    pass

axis = (np.arange(30) + 0.5) / 30
points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
weights = np.full(900, 1 / 900)
mine = np.array_split(np.random.default_rng(1).permutation(900), [0, 350])[world.rank]
field = RandomField("matern32", 1.0, (0.4, 0.4), modes=5)
shared = karhunen_loeve("g", field, points[mine], weights[mine], world)
serial = karhunen_loeve("g", field, points, weights, alone)
np.testing.assert_allclose(shared(points), serial(points), atol=1e-9)
"""


def test_three_ranks_agree_with_one_even_where_a_rank_is_empty(tmp_path):
    (tmp_path / "two.msh").write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 7 "diagonal"\n$EndPhysicalNames\n'
        "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
        "$Elements\n3\n1 1 1 7 1 3\n2 2 1 1 1 2 3\n3 2 1 2 1 3 4\n$EndElements\n"
    )
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    files = [tmp_path / "two.msh", MESHES / "plate.msh", MESHES / "heat_sink.msh"]
    command = [launcher, "-n", "3", sys.executable, "-m", "mpi4py", "-c", ON_RANKS, *files]
    run = subprocess.run(command, capture_output=True, text=True, timeout=180, check=False)
    assert run.returncode == 0, run.stderr
