import gzip

import meshio
import netCDF4
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as meshes
from mpi4py import MPI

from dbfe_fem.errors import InputError
from dbfe_fem.geometry.mesh_files import read_mesh

SELF = MPI.COMM_SELF
# A 1 x 2 x 3 brick: each pair of faces has its own area.
BRICK = np.array([[x, y, z] for z in (0, 3) for x, y in ((0, 0), (1, 0), (1, 2), (0, 2))], dtype=float)
# Two strips, of areas 1 and 2, and an orphan node.
STRIPS = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0], [9, 9, 9], [0, 1, 0], [1, 1, 0], [3, 1, 0]], dtype=float)
TRIANGLES = np.array([[0, 1, 5], [0, 5, 4], [1, 2, 6], [1, 6, 5]])


def centre(domain, name):
    return domain.mesh.geometry.x[domain.facet_vertices(domain.boundary(name))].mean(axis=(0, 1))


def strips(path, tags="gmsh:physical", **options):
    cells = [("line", [[0, 1], [1, 2], [1, 5]]), ("triangle", TRIANGLES)]
    meshio.write(path, meshio.Mesh(STRIPS, cells, cell_data={tags: [[7, 7, 8], [1, 1, 2, 2]]}), **options)
    return path


FORMATS = [
    ("a.msh", {"file_format": "gmsh22", "binary": False}),
    ("a.msh", {"file_format": "gmsh22", "binary": True}),
    ("a.vtk", {"binary": False}),
    ("a.vtk", {}),
    ("a.vtu", {}),
    ("a.mesh", {"tags": "medit:ref"}),
    ("a.meshb", {"tags": "medit:ref"}),
    ("a.xdmf", {}),
    ("a.xdmf", {"data_format": "XML"}),
]


@pytest.mark.parametrize(("name", "options"), FORMATS)
def test_tags_on_cells_and_on_outer_and_inner_facets(tmp_path, name, options):
    domain = read_mesh(SELF, strips(tmp_path / name, **options), scale=10)
    summary = domain.summary()
    assert domain.gdim == 2
    assert summary["regions"] == pytest.approx({"1": 100, "2": 200})
    assert summary["boundaries"] == pytest.approx({"7": 30, "8": 10})


@pytest.mark.parametrize(("name", "options"), FORMATS)
def test_a_damaged_file_is_refused_or_read_but_never_crashes_or_prints(tmp_path, capfd, name, options):
    path = strips(tmp_path / name, **options)
    whole, rng, refusals = path.read_bytes(), np.random.default_rng(0), 0
    capfd.readouterr()
    for cut in rng.integers(len(whole), size=25):
        for damaged in (whole[:cut], whole[:cut] + whole[cut + 3 :]):
            path.write_bytes(damaged)
            try:
                read_mesh(SELF, path)
            except InputError as error:
                refusals += name in str(error)
    assert refusals >= 25
    assert capfd.readouterr() == ("", "")


def test_a_second_array_of_tags_gets_its_name_as_a_prefix(tmp_path):
    data = {"zone": [[4, 5, 5, 5]], "MaterialIDs": [[0, 0, 1, 1]], "porosity": [[0.1, 0.2, 0.3, 0.4]]}
    meshio.write_points_cells(tmp_path / "a.vtu", STRIPS, [("triangle", TRIANGLES)], cell_data=data)
    domain = read_mesh(SELF, tmp_path / "a.vtu")
    assert domain.summary()["regions"] == pytest.approx({"0": 1, "1": 2, "zone:4": 0.5, "zone:5": 2.5})
    assert "porosity" in domain.notices[0].message


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx_with_tags_inside_and_beside(tmp_path, cell_type):
    dim = 3 if cell_type.endswith("hedron") else 2
    create = meshes.create_unit_cube if dim == 3 else meshes.create_unit_square
    mesh = create(SELF, *[4] * dim, meshes.CellType[cell_type])
    mesh.topology.create_connectivity(dim - 1, dim)
    cells = meshes.locate_entities(mesh, dim, lambda x: x[0] < 0.3)
    facets = meshes.locate_entities(mesh, dim - 1, lambda x: x[1] == 1)
    for name, tags in [("part", (dim, cells, 3)), ("part_facets", (dim - 1, facets, 4))]:
        with io.XDMFFile(SELF, tmp_path / f"{name}.xdmf", "w") as file:
            file.write_mesh(mesh)
            file.write_meshtags(meshes.meshtags(mesh, *tags), mesh.geometry)
    domain = read_mesh(SELF, tmp_path / "part.xdmf")
    assert domain.summary()["regions"] == pytest.approx({"3": 0.25})
    assert domain.summary()["boundaries"] == pytest.approx({"4": 1})
    assert centre(domain, 4)[1] == 1
    (tmp_path / "part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5 is missing"):
        read_mesh(SELF, tmp_path / "part.xdmf")


def test_xdmf_tag_files_are_matched_by_position_and_strangers_are_not(tmp_path):
    meshio.write_points_cells(tmp_path / "mesh.xdmf", STRIPS[:, :2], [("triangle", TRIANGLES)])
    for name, ends, tag in [("mf", [[3, 1, 0], [3, 0, 0]], 1), ("facet_mesh", [[0, 0, 0], [3, 1, 0]], 2)]:
        path = tmp_path / f"{name}.xdmf"
        meshio.write_points_cells(path, np.array(ends, float), [("line", [[0, 1]])], cell_data={"f": [[tag]]})
    domain = read_mesh(SELF, tmp_path / "mesh.xdmf")
    assert list(domain.boundaries) == ["1"]
    assert centre(domain, 1) == pytest.approx([3, 0.5, 0])
    assert "facet_mesh.xdmf" in domain.notices[0].message


@pytest.mark.parametrize("order", [sorted, list])
def test_dolfin_xml_with_its_region_files_in_either_facet_order(tmp_path, order):
    mesh = meshes.create_unit_square(SELF, 4, 4)
    points, cells = mesh.geometry.x[:, :2], np.sort(mesh.geometry.dofmaps[0], axis=1)
    meshio.write_points_cells(tmp_path / "a.xml", points, [("triangle", cells)])
    (tmp_path / "a.xml.gz").write_bytes(gzip.compress((tmp_path / "a.xml").read_bytes()))
    facets = order(dict.fromkeys(edge for a, b, c in cells for edge in ((b, c), (a, c), (a, b))))
    for name, dim, values in [
        ("physical", 2, np.where(points[cells, 0].mean(axis=1) < 0.25, 1, 2)),
        ("facet", 1, 6 * (points[facets, 1] == 1).all(axis=1)),
    ]:
        rows = "".join(f'<entity index="{index}" value="{value}"/>' for index, value in enumerate(values))
        size = len(values)
        (tmp_path / f"a_{name}_region.xml").write_text(
            f'<dolfin><mesh_function type="uint" dim="{dim}" size="{size}">{rows}</mesh_function></dolfin>'
        )
    domain = read_mesh(SELF, tmp_path / "a.xml.gz")
    assert domain.summary()["regions"] == pytest.approx({"1": 0.25, "2": 0.75})
    assert centre(domain, 6) == pytest.approx([0.5, 1, 0])
    assert not domain.notices


DECK = """*Heading
** a comment
*Part, name=P
*Node
*Include, input=nodes.txt
*Element, type=DC3D8,
 elset=Solid
7, 10, 20, 30, 40,
50, 60, 70, 80
*End Part
*Instance, name=P-1, part=P
10., 0., 0.
*End Instance
*Nset, nset=Floor, generate
10, 40, 10
*Elset, elset=_s, internal
P-1.solid
*Surface, name=free
_s,
"""


def test_abaqus_sets_and_surfaces(tmp_path):
    (tmp_path / "nodes.txt").write_text(
        "\n".join(f"{10 * k + 10}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(BRICK))
    )
    (tmp_path / "a.inp").write_text(DECK + "".join(f"*Surface, name=f{k}\n_s, S{k}\n" for k in range(1, 7)))
    domain = read_mesh(SELF, tmp_path / "a.inp")
    assert domain.summary()["regions"] == pytest.approx({"Solid": 6})
    assert domain.summary()["boundaries"]["free"] == pytest.approx(22)
    centres = [centre(domain, name) - [10, 0, 0] for name in ("Floor", "f1", "f2", "f3", "f4", "f5", "f6")]
    faces = [[0.5, 1, 0], [0.5, 1, 0], [0.5, 1, 3], [0.5, 0, 1.5], [1, 1, 1.5], [0.5, 2, 1.5], [0, 1, 1.5]]
    assert np.array(centres) == pytest.approx(np.array(faces))


def test_exodus_blocks_side_sets_and_node_sets(tmp_path):
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 5), (2, 6), (3, 7), (4, 5), (5, 6), (6, 7), (7, 4)]
    arrays = {"coord": np.vstack([BRICK, BRICK[edges].mean(axis=1)]).T, "connect1": [np.arange(1, 21)]}
    arrays |= {"eb_prop1": [10], "eb_names": [np.frombuffer(b"rock\0\0", "S1")], "ss_prop1": [1, 2]}
    arrays |= {"elem_ss1": [1], "side_ss1": [2], "elem_ss2": [1], "side_ss2": [6]}
    arrays |= {"ns_prop1": [1], "node_ns1": [1, 2, 5, 6]}
    path = tmp_path / "a.exo"
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, values in zip(arrays, map(np.array, arrays.values()), strict=True):
            axes = [file.createDimension(f"{name}_{k}", size).name for k, size in enumerate(values.shape)]
            file.createVariable(name, "i4" if values.dtype.kind == "i" else values.dtype, axes)[:] = values
        file["connect1"].elem_type = "HEX20"
    domain = read_mesh(SELF, path)
    assert domain.summary()["regions"] == pytest.approx({"rock": 6})
    centres = np.array([centre(domain, name) for name in (1, 2, "nodes:1")])
    assert centres == pytest.approx(np.array([[1, 1, 1.5], [0.5, 1, 3], [0.5, 0, 1.5]]))
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="cut short"):
        read_mesh(SELF, path)
