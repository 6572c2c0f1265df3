"""Small meshes that gmsh makes for the tests."""

import gmsh

from helpers import WORLD


def write(path, build, dim=2, size=0.3, **options):
    if WORLD.rank == 0:
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            build(gmsh.model)
            for name, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(dim)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()
    WORLD.barrier()
    return path


def square(model, z=0.0):
    model.occ.addRectangle(0, 0, z, 1, 1)
    model.occ.synchronize()


def named_square(model):
    square(model, z=2.5)
    model.addPhysicalGroup(1, [4], 7, "entrée d'eau")
    model.addPhysicalGroup(1, [1, 3], 8, "side walls")
    model.addPhysicalGroup(2, [1], 9, "fluid")


def periodic_square(model):
    square(model)
    for copy, original, x, y in (2, 4, 1, 0), (3, 1, 0, 1):
        model.mesh.setPeriodic(
            1, [copy], [original], [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, 0, 0, 0, 0, 1]
        )
