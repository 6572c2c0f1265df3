"""A pulse of tracer flows past a cylinder, on a gmsh mesh, with a Stokes velocity from DOLFINx.

mpirun -n 2 python demos/cylinder_tracer.py
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from direct import Direct
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="A tracer past a cylinder.")
parser.add_argument("--size", type=float, default=0.04, help="of the cells")
size, comm, path = parser.parse_args().size, MPI.COMM_WORLD, Path("out/channel.msh")

# 1. The mesh: a channel with a hole, in curved triangles, with named groups of facets.
if comm.rank == 0:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    shapes.cut(
        [(2, shapes.addRectangle(0, 0, 0, 2, 1))], [(2, shapes.addDisk(0.7, 0.5, 0, 0.15, 0.15))]
    )
    shapes.synchronize()
    groups: dict[str, list[int]] = {}
    for _, curve in gmsh.model.getEntities(1):
        x_center = round(shapes.getCenterOfMass(1, curve)[0], 6)
        groups.setdefault({0: "inlet", 2: "outlet"}.get(x_center, "walls"), []).append(curve)
    for name, curves in groups.items():
        gmsh.model.addPhysicalGroup(1, curves, name=name)
    gmsh.model.addPhysicalGroup(2, [gmsh.model.getEntities(2)[0][1]], name="water")
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    path.parent.mkdir(exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()
channel = cgweno.read_mesh(comm, path)
mesh = channel.mesh

# 2. The velocity: Stokes flow in Taylor-Hood elements, with a parabolic profile at the inlet.
elements = [
    basix.ufl.element("P", "triangle", 2, shape=(2,)),
    basix.ufl.element("P", "triangle", 1),
]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
V = W.sub(0).collapse()[0]
(v, p), (w, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
stokes = (ufl.inner(ufl.grad(v), ufl.grad(w)) - p * ufl.div(w) - q * ufl.div(v)) * ufl.dx
profile = fem.Function(V)
profile.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]) * (x[0] < 1e-9), 0 * x[0]]))
fixed = [channel.facet_tags.find(channel.physical_groups[name].tag) for name in ("inlet", "walls")]
dofs = fem.locate_dofs_topological((W.sub(0), V), 1, np.concatenate(fixed))
bcs = [fem.dirichletbc(profile, dofs, W.sub(0))]

flow = fem.Function(W)
Direct(stokes, fem.Constant(mesh, 0.0) * q * ufl.dx, bcs, flow).solve()
velocity = flow.sub(0).collapse()


# 3. The tracer: a band, injected until t = 0.6. A Taylor-Hood velocity is only weakly
# divergence-free, so the advective form is used, which makes no new extrema from that.
def injection(x: Any, t: Any) -> Any:
    return ufl.conditional(ufl.And(abs(x[1] - 0.5) < 0.25, t < 0.6), 1, 0)


law = cgweno.ConservationLaw.transport(
    velocity,
    advective=True,
    inflow={"inlet": injection},
    walls=["walls"],
    facet_tags=channel,
)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), name="tracer")
callbacks = [
    cgweno.VTKOutput("out/cylinder_tracer.pvd", interval=0.2),
    cgweno.Monitor("out/cylinder_tracer.csv", interval=0.05, probes={"gap": (0.7, 0.78)}),
    cgweno.Progress(),
]
cgweno.Solver(law, u, cgweno.Scheme.sharp(bounds=(0, 1))).run(1.4, callbacks=callbacks)
cgweno.save_picture(u, "out/cylinder_tracer.png", title="Tracer, t = 1.4")
