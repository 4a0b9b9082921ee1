"""An invented valley floor, 1200 m by 700 m, of `sand` with a buried channel of `gravel` across it.

`river` is the side x = 0, and `reservoir` the side x = 1200. A node lies at the well, (520, 300). Only the
benchmarks use this mesh, and they make it when they run.
"""

import gmsh
from gmsh_session import command_line, inside, meshing

WEST_BANK = [(330, 0), (430, 220), (470, 450), (640, 700)]
CHANNEL_WIDTH = 170

options = command_line(size=8.5)

with meshing("valley", dim=2, output=options.output):
    shapes = gmsh.model.occ
    west = [shapes.addPoint(x, y, 0) for x, y in WEST_BANK]
    east = [shapes.addPoint(x + CHANNEL_WIDTH, y, 0) for x, y in reversed(WEST_BANK)]
    banks = [shapes.addSpline(west), shapes.addLine(west[-1], east[0])]
    banks += [shapes.addSpline(east), shapes.addLine(east[-1], west[0])]
    channel = shapes.addPlaneSurface([shapes.addCurveLoop(banks)])
    floor = shapes.addRectangle(0, 0, 0, 1200, 700)
    well = shapes.addPoint(520, 300, 0)
    _, (of_floor, of_channel, _) = shapes.fragment([(2, floor)], [(2, channel), (0, well)])
    shapes.synchronize()
    gravel = [tag for _, tag in of_channel]
    gmsh.model.addPhysicalGroup(2, gravel, name="gravel")
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in of_floor if tag not in gravel], name="sand")
    gmsh.model.addPhysicalGroup(1, inside(1, (0, 0, 0), (0, 700, 0)), name="river")
    gmsh.model.addPhysicalGroup(1, inside(1, (1200, 0, 0), (1200, 700, 0)), name="reservoir")
    gmsh.option.setNumber("Mesh.MeshSizeMin", options.size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", options.size)
