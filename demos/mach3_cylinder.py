"""A cylinder in a Mach 3 wind tunnel, on a gmsh mesh of curved cells with named boundaries.

mpirun -n 2 python demos/mach3_cylinder.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="Mach 3 flow past a cylinder.")
parser.add_argument("--size", type=float, default=0.03, help="of the cells")
size, comm, path = parser.parse_args().size, MPI.COMM_WORLD, Path("out/tunnel.msh")

if comm.rank == 0:
    gmsh.initialize()
    shapes = gmsh.model.occ
    box, disc = shapes.addRectangle(-0.6, -1, 0, 3, 2), shapes.addDisk(0, 0, 0, 0.25, 0.25)
    shapes.cut([(2, box)], [(2, disc)])
    shapes.synchronize()
    centers = {c: round(shapes.getCenterOfMass(1, c)[0], 6) for _, c in gmsh.model.getEntities(1)}
    for name, xs in {"inlet": [-0.6], "outlet": [2.4], "sides": [0.9], "cylinder": [0]}.items():
        gmsh.model.addPhysicalGroup(1, [c for c, x in centers.items() if x in xs], name=name)
    gmsh.model.addPhysicalGroup(2, [box], name="air")
    gmsh.option.setNumber("General.Terminal", 0)
    for name, value in {"MeshSizeMax": size, "RecombineAll": 1, "ElementOrder": 2}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)
    path.parent.mkdir(exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()
tunnel = cgweno.read_mesh(comm, path)

stream = cgweno.Euler().state(density=1.4, velocity=(3, 0), pressure=1.0)
gas = cgweno.Euler(
    inflow={"inlet": stream}, outflow=["outlet"], walls=["sides", "cylinder"], facet_tags=tunnel
)
u = fem.Function(fem.functionspace(tunnel.mesh, ("Lagrange", 2, (4,))))
u.interpolate(lambda x: np.outer(stream, np.ones_like(x[0])))

callbacks = [
    cgweno.VTKOutput("out/mach3_cylinder.pvd", interval=0.25),
    cgweno.Monitor("out/mach3_cylinder.csv", interval=0.05, probes={"nose": (-0.251, 0)}),
    cgweno.Progress(),
]
cgweno.Solver(gas, u, cgweno.Scheme.sharp()).run(1.5, callbacks=callbacks)
cgweno.save_picture(u, "out/mach3_cylinder.png", title="Density, t = 1.5")
