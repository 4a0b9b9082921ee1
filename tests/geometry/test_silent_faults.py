"""Meshes and positions that are valid, or that look so."""

import base64
import subprocess
import sys

import lz4.block
import meshio
import netCDF4
import numpy as np
import pytest
from mpi4py import MPI
from small_cases import rod, write_case

import dbfe_fem
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.mesh_files import read_mesh

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def read(path):
    return read_mesh(MPI.COMM_SELF, path)


@pytest.mark.parametrize("kind", ["triangle", "quad"])
@pytest.mark.parametrize(
    ("corner", "codes"),
    [((1, 0.3), ["unconnected_parts"]), ((0.3, 0.3), ["overlapping_parts"]), ((1.2, 0.3), [])],
)
def test_parts_that_meet_without_sharing_nodes_are_named(tmp_path, kind, corner, codes):
    cells = HALVES if kind == "triangle" else np.array([[0, 1, 2, 3]])
    points = np.vstack([SQUARE, 0.4 * SQUARE + [*corner, 0]])
    meshio.write_points_cells(tmp_path / "m.vtu", points, [(kind, np.vstack([cells, cells + 4]))])
    assert [notice.code for notice in read(tmp_path / "m.vtu").notices] == codes


@pytest.mark.parametrize(
    ("test", "count"), [("0.53 <= x <= 0.54", 1), ("abs(x - 0.535) < 0.005", 1), ("0.5 < x < 0.6", 0)]
)
def test_a_layer_thinner_than_a_cell_is_named(tmp_path, test, count):
    problem = dbfe_fem.load(
        write_case(tmp_path, mesh=rod(10), equation={"diffusivity": f"1 - 0.9 * ({test})"})
    )
    assert [notice.code for notice in problem.notices] == ["thin_layer"] * count


def probed(folder, point, initial, **mesh):
    tables = {"equation": {"diffusivity": 0, "initial": initial}, "probes": {"points": [point]}}
    return dbfe_fem.simulate(dbfe_fem.load(write_case(folder, mesh=mesh, **tables)))


def test_a_sensor_outside_is_judged_across_the_cell_and_moved_straight(tmp_path):
    flat = {"box": [[0, -2], [200, 0]], "cells": [4, 2]}
    with pytest.raises(InputError, match="outside the mesh"):
        probed(tmp_path, [70, 1.5], "x", **flat)
    run = probed(tmp_path, [70, 0.4], "x + y", **flat)
    assert run.probe_values.item() == pytest.approx(70)
    assert [notice.code for notice in run.warnings] == ["moved_sensor"]
    assert not probed(tmp_path, [70, 1e-12], "x", **flat).warnings


def test_the_nearest_point_of_a_sheared_cell_is_found(tmp_path):
    meshio.write_points_cells(
        tmp_path / "m.vtu", SQUARE + 5 * SQUARE[:, [1]] * [1, 0, 0], [("quad", [[0, 1, 2, 3]])]
    )
    assert probed(tmp_path, [5.5, 1.05], "x", file="m.vtu").probe_values.item() == pytest.approx(5.5)


def test_an_abaqus_assemblys_set_hides_the_parts(tmp_path):
    part = "*Part, name=P\n*Node\n1,0,0\n2,2,0\n3,2,1\n4,0,1\n*Element, type=DC2D4\n1,1,2,3,4\n"
    part += "*Nset, nset=Edge\n1,2\n*Nset, nset=Again\nEdge\n*End Part\n"
    assembly = (
        "*Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance\n*Node\n1,9,9,0\n*Nset, nset=RP\n1,\n"
    )
    (tmp_path / "m.inp").write_text(part + assembly + "*Nset, nset=Edge, instance=P-1\n1,4\n*End Assembly\n")
    assert read(tmp_path / "m.inp").summary()["boundaries"] == pytest.approx(
        {"P.Edge": 2, "Again": 2, "Edge": 1}
    )


@pytest.mark.parametrize(("element", "side"), [(2, 3), (1, 3), (1, 1), (2, 5)])
def test_an_exodus_triangles_edge_is_found_in_either_numbering(tmp_path, element, side):
    with netCDF4.Dataset(tmp_path / "m.exo", "w") as file:
        for name, values in {
            "coord": SQUARE.T,
            "connect1": HALVES + 1,
            **dict.fromkeys(["eb_prop1", "ss_prop1"], np.array([1])),
            "elem_ss1": np.array([element]),
            "side_ss1": np.array([side]),
        }.items():
            axes = [file.createDimension(f"{name}{i}", size).name for i, size in enumerate(values.shape)]
            file.createVariable(name, values.dtype, axes)[:] = values
        file["connect1"].elem_type = "TRI3"
    assert read(tmp_path / "m.exo").summary()["boundaries"] == pytest.approx({"1": 1})


@pytest.mark.parametrize("version", ["2.0", "5.1"])
def test_binary_vtk_is_read(tmp_path, version):
    def block(header, values, kind):
        return f"\n{header}\n".encode() + np.asarray(values, kind).tobytes()

    cells = block("CELLS 2 8", np.insert(HALVES, 0, 3, axis=1), ">i4")
    if version == "5.1":
        cells = block("CELLS 3 6\nOFFSETS vtktypeint64", [0, 3, 6], ">i8") + block(
            "CONNECTIVITY vtktypeint64", HALVES, ">i8"
        )
    head = f"# vtk DataFile Version {version}\nm\nBINARY\nDATASET UNSTRUCTURED_GRID".encode()
    tags = block("CELL_DATA 2\nSCALARS tag int 1\nLOOKUP_TABLE default", [4, 7], ">i4")
    (tmp_path / "m.vtk").write_bytes(
        head + block("POINTS 4 double", SQUARE, ">f8") + cells + block("CELL_TYPES 2", [5, 5], ">i4") + tags
    )
    assert read(tmp_path / "m.vtk").summary()["regions"] == pytest.approx({"4": 0.5, "7": 0.5})


def test_lz4_vtu_is_read(tmp_path):
    def array(name, values, kind):
        raw = np.asarray(values, kind.lower()).tobytes()
        packed = lz4.block.compress(raw, store_size=False)
        text = base64.b64encode(
            np.array([1, len(raw), len(raw), len(packed)], "<u4").tobytes()
        ) + base64.b64encode(packed)
        width = 'NumberOfComponents="3"' * (name == "p")
        return f'<DataArray Name="{name}" type="{kind}" format="binary" {width}>{text.decode()}</DataArray>'

    cells = (
        array("connectivity", HALVES, "Int64")
        + array("offsets", [3, 6], "Int64")
        + array("types", [5, 5], "UInt8")
    )
    (tmp_path / "m.vtu").write_text(
        '<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian" '
        'compressor="vtkLZ4DataCompressor"><UnstructuredGrid><Piece NumberOfPoints="4" NumberOfCells="2">'
        f"<Points>{array('p', SQUARE, 'Float64')}</Points>"
        f"<Cells>{cells}</Cells></Piece></UnstructuredGrid></VTKFile>"
    )
    assert read(tmp_path / "m.vtu").summary()["measure"] == pytest.approx(1)


def test_parametric_nodes_are_read(tmp_path):
    (tmp_path / "m.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$ParametricNodes\n3\n1 0 0 0 0 1\n2 2 0 0 1 1 0.5\n3 0 3 0 2 "
        "1 0.1 0.2\n$EndParametricNodes\n$Elements\n1\n1 2 2 0 1 1 2 3\n$EndElements\n"
    )
    assert read(tmp_path / "m.msh").summary()["measure"] == pytest.approx(3)


def test_an_xdmf_is_read_while_another_program_holds_its_data(tmp_path):
    meshio.write_points_cells(tmp_path / "m.xdmf", SQUARE, [("triangle", HALVES)])
    holding = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holding, tmp_path / "m.h5"], **pipes) as other:
        other.stdout.readline()
        measure = read(tmp_path / "m.xdmf").summary()["measure"]
        other.communicate(b"\n")
    assert measure == pytest.approx(1)
