"""Write this folder's meshes with Gmsh 4.15 (pip install gmsh): python make_meshes.py [DIR]."""

import sys
from pathlib import Path

import gmsh

FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
geo, occ = gmsh.model.geo, gmsh.model.occ


def chamber(left=1, right=1, overlap=False):
    """(0, 2) × (0, 1) as two squares, each anticlockwise (1) or clockwise (−1)."""
    corners = [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]
    points = [geo.addPoint(x, y, 0, 0.35) for x, y in corners]
    a, b, c, d, e, f = (geo.addLine(points[i], points[(i + 1) % 6]) for i in range(6))
    middle = geo.addLine(points[1], points[4])
    loops = [a, middle, e, f], [b, c, d, -middle]
    halves = [geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops]
    geo.synchronize()
    gmsh.model.addPhysicalGroup(1, [f], 11, "sink")
    gmsh.model.addPhysicalGroup(1, [c], 12, "source")
    gmsh.model.addPhysicalGroup(2, halves, 20, "gel")
    if overlap:  # format 2.2 then lists these cells twice
        gmsh.model.addPhysicalGroup(2, halves[:1], 21, "left half")
    gmsh.model.mesh.generate(2)
    # After meshing, so that every orientation has the same vertices.
    for half, sign in zip(halves, (left, right), strict=True):
        if sign < 0:
            gmsh.model.mesh.reverse([(2, half)])


def disc(groups, degree=1):
    """The unit disc from arcs. Without groups Gmsh also saves their centre, which is in no cell."""
    centre = geo.addPoint(0, 0, 0, 0.4)
    points = [geo.addPoint(x, y, 0, 0.4) for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]]
    arcs = [geo.addCircleArc(points[i], centre, points[(i + 1) % 4]) for i in range(4)]
    surface = geo.addPlaneSurface([geo.addCurveLoop(arcs)])
    geo.synchronize()
    if groups:
        gmsh.model.addPhysicalGroup(1, arcs, 1)
        gmsh.model.addPhysicalGroup(2, [surface], 2)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(degree)


def ball(dimension, degree=1, size=0.6):
    """The unit ball, or its surface."""
    occ.addSphere(0, 0, 0, 1)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], 1)
    if dimension == 3:
        gmsh.model.addPhysicalGroup(3, [1], 2)
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.setOrder(degree)


def parts(count):
    """The chamber with its overlapping groups, partitioned."""
    chamber(overlap=True)
    gmsh.model.mesh.partition(count)


def raised(build, degree):
    build()
    gmsh.model.mesh.setOrder(degree)


def block(quadrilaterals, dimension=2):
    """Two squares, of which this many are cut into quadrilaterals, or a layer on them."""
    for x in range(2):
        occ.addRectangle(x, 0, 0, 1, 1)
    occ.removeAllDuplicates()
    if dimension == 3:
        occ.extrude(occ.getEntities(2), 0, 0, 1, [1], recombine=True)
    occ.synchronize()
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1)
    for tag in range(quadrilaterals):
        gmsh.model.mesh.setRecombine(2, tag + 1)
    gmsh.model.mesh.generate(dimension)


def channel(degree=1):
    """0 < y < 1 + sin(2πx) / 5, roughly, with period 1 in x."""
    corners = [(0, 0), (1, 0), (1, 1), (0.75, 0.8), (0.25, 1.2), (0, 1)]
    a, b, c, *wave, d = (geo.addPoint(x, y, 0, 0.25) for x, y in corners)
    sides = [geo.addLine(a, b), geo.addLine(b, c), geo.addSpline([c, *wave, d]), geo.addLine(d, a)]
    surface = geo.addPlaneSurface([geo.addCurveLoop(sides)])
    geo.synchronize()
    shift = [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]
    gmsh.model.mesh.setPeriodic(1, [sides[1]], [sides[3]], shift)
    gmsh.model.addPhysicalGroup(1, sides[:1], 1)
    gmsh.model.addPhysicalGroup(1, sides[1::2], 3)  # or format 2.2 leaves out that they are joined
    gmsh.model.addPhysicalGroup(2, [surface], 2)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(degree)


def write(name, build, *arguments, version=4.1, binary=False, **options):
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    build(*arguments)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(FOLDER / f"{name}.msh"))
    gmsh.finalize()


if __name__ == "__main__":
    for version in 2.2, 4.1:
        for binary in False, True:
            form = {"version": version, "binary": binary}
            name = f"{version}_{'binary' if binary else 'text'}"
            write(f"chamber_{name}", chamber, **form)
            write(f"parametric_{name}", chamber, SaveParametric=1, **form)
            write(f"partitioned_{name}", parts, 3, PartitionCreateGhostCells=binary, **form)
        write(f"split_{version}", parts, 2, version=version, PartitionSplitMeshFiles=1)
        write(f"channel_{version}", channel, version=version, binary=True)
        write(f"renamed_{version}", parts, 3, version=version, PartitionOldStyleMsh2=0)
        write(f"one_partition_{version}", parts, 1, version=version)
    write("format_4.0", chamber, version=4.0)
    write("chamber_clockwise", chamber, -1, -1, version=2.2)
    write("chamber_both_orientations", chamber, 1, -1, binary=True)
    write("two_groups", chamber, 1, 1, True, version=2.2)
    write("disc_curved", disc, True, 2, version=2.2, binary=True)
    write("disc", disc, True, binary=True)
    write("disc_without_groups", disc, False)
    write("sphere", ball, 2, binary=True)
    write("ball", ball, 3, binary=True)
    write("straight_order_2", raised, chamber, 2, binary=True)
    write("disc_order_4", disc, True, 4, binary=True)
    write("incomplete", raised, lambda: block(0), 3, SecondOrderIncomplete=1, binary=True)
    write("sphere_order_2", ball, 2, 2, binary=True)
    write("ball_order_2", ball, 3, 2, 1.0, version=2.2, binary=True)
    write("channel_order_2", channel, 2, binary=True)
    write("ball_order_4", ball, 3, 4, 2.0, version=2.2, binary=True)
    write("mixed", block, 1)
    write("quadrilaterals", block, 2)
    write("prisms", block, 0, 3, version=2.2)
