"""A tensile specimen, 0.1 m by 0.04 m, with a hole of radius 0.008 m in its middle."""

import gmsh
from gmsh_session import meshing

with meshing("specimen", dim=2):
    shapes = gmsh.model.occ
    body, _ = shapes.cut(
        [(2, shapes.addRectangle(0, 0, 0, 0.1, 0.04))], [(2, shapes.addDisk(0.05, 0.02, 0, 0.008, 0.008))]
    )
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in body], name="specimen")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.003)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 40)
