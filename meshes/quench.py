"""A steel bearing housing, in metres: a 100 x 60 x 14 mm foot, with a bored boss and a rib on top.

`sprayed` is the underside, z = 0, and `open` is every other face. The default size is the demo's, and the
benchmarks ask for finer meshes with `--size`.
"""

import gmsh
from gmsh_session import command_line, inside, meshing

options = command_line(size=0.0042)

with meshing("quench", dim=3, output=options.output):
    shapes = gmsh.model.occ
    foot = shapes.addBox(0, 0, 0, 0.1, 0.06, 0.014)
    boss = shapes.addCylinder(0.032, 0.03, 0.014, 0, 0, 0.026, 0.023)
    rib = shapes.addBox(0.05, 0.024, 0.014, 0.042, 0.012, 0.016)
    bore = shapes.addCylinder(0.032, 0.03, 0, 0, 0, 0.04, 0.009)
    solid, _ = shapes.fuse([(3, foot)], [(3, boss), (3, rib)])
    housing, _ = shapes.cut(solid, [(3, bore)])
    shapes.synchronize()
    underside = inside(2, (0, 0, 0), (0.1, 0.06, 0))
    other_faces = [tag for _, tag in gmsh.model.getEntities(2) if tag not in underside]
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in housing], name="steel")
    gmsh.model.addPhysicalGroup(2, underside, name="sprayed")
    gmsh.model.addPhysicalGroup(2, other_faces, name="open")
    gmsh.option.setNumber("Mesh.MeshSizeMin", options.size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", options.size)
