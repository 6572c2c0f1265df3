"""Woodward and Colella's double Mach reflection: a Mach 10 shock runs up a wedge of 30 degrees.

The wedge lies along the x axis from x = 1/6, and so the shock is tilted.

    mpirun -n 2 python demos/double_mach.py
    mpirun -n 2 python demos/double_mach.py --dg --cells 60     on gmsh's triangles
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="The double Mach reflection.")
parser.add_argument("--cells", type=int, default=120, help="across; a multiple of 6")
parser.add_argument("--dg", action="store_true", help="discontinuous, on unstructured triangles")
parser.add_argument("--degree", type=int, default=2)
options, comm = parser.parse_args(), MPI.COMM_WORLD
air = cgweno.Euler()
shocked = air.state(density=8.0, velocity=(8.25 * 0.75**0.5, -8.25 / 2), pressure=116.5)
at_rest = air.state(density=1.4, velocity=(0, 0), pressure=1.0)


def is_behind(x: Any, t: Any) -> Any:
    return x[0] < 1 / 6 + (x[1] + 20 * t) / 3**0.5


def undisturbed(x: Any, t: Any) -> Any:
    return ufl.conditional(is_behind(x, t), ufl.as_vector(shocked), ufl.as_vector(at_rest))


def triangles(path: Path) -> Any:
    import gmsh

    if comm.rank == 0:
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / options.cells)
        shapes = gmsh.model.occ
        shapes.fragment(
            [(2, shapes.addRectangle(0, 0, 0, 3, 1))], [(0, shapes.addPoint(1 / 6, 0, 0))]
        )
        shapes.synchronize()
        gmsh.model.mesh.generate(2)
        path.parent.mkdir(exist_ok=True)
        gmsh.write(str(path))
        gmsh.finalize()
    return cgweno.read_mesh(comm, path).mesh


if options.dg:
    mesh = triangles(Path("out/wedge.msh"))
else:
    mesh = cgweno.create_box(comm, (0, 0), (3, 1), (3 * options.cells, options.cells))
u = fem.Function(fem.functionspace(mesh, ("DG" if options.dg else "P", options.degree, (4,))))
u.interpolate(lambda x: np.where(is_behind(x, 0), shocked[:, None], at_rest[:, None]))

# All facets but the wedge's see the undisturbed shock outside; the Riemann flux takes what enters.
tags = {"wedge": lambda x: (x[1] < 1e-9) & (x[0] > 0.1666)}
gas = cgweno.Euler(inflow=undisturbed, walls=["wedge"], facet_tags=tags)

series = cgweno.VTKOutput("out/double_mach.pvd", interval=0.05)
cgweno.Solver(gas, u, cgweno.Scheme.sharp()).run(0.2, callbacks=[series, cgweno.Progress()])
cgweno.save_picture(u, "out/double_mach.png", title="Density, t = 0.2")
