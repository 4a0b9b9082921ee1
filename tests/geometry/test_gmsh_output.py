"""Files that Gmsh itself writes, against Gmsh's own integrals."""

import numpy as np
import pytest
from mpi4py import MPI

from dbfe_fem.geometry.mesh_files import read_mesh

try:
    import gmsh
except (ImportError, OSError):
    pytest.skip("needs Gmsh and its system libraries", allow_module_level=True)


@pytest.fixture(autouse=True)
def session():
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Verbosity", 0)
    yield
    gmsh.finalize()


def measure(dim, entity=-1):
    result = 0
    for kind in gmsh.model.mesh.getElementTypes(dim, entity):
        points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss6")
        result += np.sum(
            np.abs(gmsh.model.mesh.getJacobians(kind, points, entity)[1]).reshape(-1, len(weights)) @ weights
        )
    return result


def cylinder(dim, cells, order=1, serendipity=False):
    """A unit disc, or a cylinder of height 1 on it, with every exterior facet in the group "skin"."""
    shapes = gmsh.model.occ
    shapes.addDisk(0, 0, 0, 1, 1)
    if dim == 3:
        shapes.extrude([(2, 1)], 0, 0, 1, *([] if cells == "simplices" else [[2], [1], True]))
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(dim, [1], 5, "body")
    gmsh.model.addPhysicalGroup(dim - 1, [tag for _, tag in gmsh.model.getEntities(dim - 1)], 5, "skin")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.option.setNumber("Mesh.RecombineAll", cells in ("boxes", "mixed"))
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", cells == "boxes")
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", serendipity)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)


def saved(path):
    gmsh.write(str(path))
    return read_mesh(MPI.COMM_SELF, path)


def exterior(domain):
    domain.boundaries["exterior"] = domain.boundary_where(lambda x: True)
    return domain.summary()["boundaries"]["exterior"]


@pytest.mark.parametrize(("order", "serendipity"), [(1, False), (2, False), (2, True)])
@pytest.mark.parametrize(
    ("dim", "cells"),
    [(dim, cells) for dim in (2, 3) for cells in ("simplices", "boxes", "mixed")] + [(3, "prisms")],
)
@pytest.mark.parametrize("ending", ["msh", "vtk"])
def test_every_kind_of_cell_keeps_its_measure_and_conforms(tmp_path, dim, cells, order, serendipity, ending):
    cylinder(dim, cells, order, serendipity)
    assert (len(gmsh.model.mesh.getElementTypes(dim)) > 1) == (cells == "mixed")
    domain = saved(tmp_path / f"a.{ending}")
    summary = domain.summary()
    assert domain.gdim == dim
    assert domain.mesh.geometry.cmaps[0].degree == order
    assert list(summary["regions"].values()) == pytest.approx([measure(dim)], rel=1e-6)
    assert list(summary["boundaries"].values()) == pytest.approx([measure(dim - 1)], rel=1e-6)
    assert exterior(domain) == pytest.approx(measure(dim - 1), rel=1e-6)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("variant", ["2.2", "4.1", "save all", "parametric", "partitioned"])
def test_no_overlapping_or_unnamed_group_is_lost(tmp_path, variant, binary):
    cylinder(3, "simplices")
    gmsh.model.addPhysicalGroup(3, [1], 8)
    gmsh.model.addPhysicalGroup(2, [1], 9)
    gmsh.model.addPhysicalGroup(1, [1], 2, "rim")
    volume, skin, floor = measure(3), measure(2), measure(2, 1)
    if variant == "partitioned":
        gmsh.model.mesh.partition(3)
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2 if variant == "2.2" else 4.1)
    gmsh.option.setNumber("Mesh.SaveAll", variant == "save all")
    gmsh.option.setNumber("Mesh.SaveParametric", variant == "parametric")
    gmsh.option.setNumber("Mesh.Binary", binary)
    domain = saved(tmp_path / "a.msh")
    summary = domain.summary()
    assert summary["measure"] == pytest.approx(volume)
    assert summary["regions"] == pytest.approx({"body": volume, "8": volume})
    assert summary["boundaries"] == pytest.approx({"skin": skin, "9": floor})
    assert ["'rim'" in notice.message for notice in domain.notices] == [True]


@pytest.mark.parametrize(
    ("ending", "dim", "cells", "order"),
    [("inp", 2, "boxes", 2), ("inp", 3, "simplices", 2), ("inp", 3, "mixed", 2), ("mesh", 3, "simplices", 1)],
)
def test_gmshs_exports_keep_their_measure(tmp_path, ending, dim, cells, order):
    cylinder(dim, cells, order, serendipity=True)
    summary = saved(tmp_path / f"a.{ending}").summary()
    assert summary["measure"] == pytest.approx(measure(dim), rel=1e-6)
    found = summary["boundaries"]["skin"] if ending == "inp" else sum(summary["boundaries"].values())
    assert found == pytest.approx(measure(dim - 1), rel=1e-6)


def test_a_curved_surface_stays_in_space(tmp_path):
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    domain = saved(tmp_path / "a.msh")
    assert (domain.tdim, domain.gdim) == (2, 3)
    assert domain.summary()["measure"] == pytest.approx(measure(2), rel=1e-6)


def test_third_order_cells_are_straightened_with_a_notice(tmp_path):
    cylinder(2, "simplices", order=3)
    domain = saved(tmp_path / "a.msh")
    gmsh.model.mesh.setOrder(1)
    assert domain.summary()["measure"] == pytest.approx(measure(2))
    assert [notice.code for notice in domain.notices] == ["straightened"]
