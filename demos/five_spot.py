"""A quarter five-spot: water displaces oil from one corner to the other, past a tight block.

The Darcy flow is found in mixed elements on triangles, and follows the mobility.

    mpirun -n 2 python demos/five_spot.py
"""

import argparse

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from direct import Direct
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="A water flood.")
parser.add_argument("--cells", type=int, default=24, help="along a side; a multiple of 8")
parser.add_argument("--line", action="store_true", help="flood uniform rock from side to side")
parser.add_argument("--time", type=float, default=0.8)
options = parser.parse_args()
mesh = cgweno.create_box(MPI.COMM_WORLD, (0, 0), (1, 1), [options.cells] * 2, cell_type="triangle")
s = fem.Function(cgweno.create_space(mesh, 2), name="saturation")
wells = {"in": lambda x: x[0] + x[1] < 0.126, "out": lambda x: x[0] + x[1] > 1.874}
porosity, permeability = 0.2, fem.Function(fem.functionspace(mesh, ("DG", 0)))
permeability.interpolate(lambda x: np.where(abs(x[:2] - 0.5).max(axis=0) < 0.125, 1e-3, 1.0))
if options.line:
    wells = {"in": lambda x: np.isclose(x[0], 0), "out": lambda x: np.isclose(x[0], 1)}
    permeability.x.array[:] = 1.0
water, total = s**2, s**2 + (1 - s) ** 2 / 2  # mobilities: the oil is twice as viscous

# The pressure is 1 at one well and 0 at the other, and nothing crosses the rest of the boundary.
elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
inlet, outlet, boundary = (
    dolfinx.mesh.locate_entities_boundary(mesh, 1, marker)
    for marker in (*wells.values(), lambda x: x[0] > -1)
)
V, closed = W.sub(0).collapse()[0], np.setdiff1d(boundary, np.union1d(inlet, outlet))
wall = fem.dirichletbc(
    fem.Function(V), fem.locate_dofs_topological((W.sub(0), V), 1, closed), W.sub(0)
)
ds = ufl.ds(subdomain_data=dolfinx.mesh.meshtags(mesh, 1, inlet, 1))
(v, p), (w, q), flow = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
a = ufl.dot(v, w) / (permeability * total) - p * ufl.div(w) - q * ufl.div(v)
darcy = Direct(a * ufl.dx(degree=4), -ufl.dot(w, ufl.FacetNormal(mesh)) * ds(1), [wall], flow)
darcy.solve()

# During a step the flow goes on as it did in the last one, which is second order in time.
trend, then = fem.Function(W), fem.Constant(mesh, 0.0)


def update_flow(solver: cgweno.Solver) -> None:
    before = flow.x.array.copy()
    darcy.solve()
    trend.x.array[:], then.value = (flow.x.array - before) / (solver.t - then.value), solver.t


law = cgweno.ConservationLaw(
    lambda u, x, t: (ufl.split(flow)[0] + (t - then) * ufl.split(trend)[0]) * water / total,
    capacity=porosity,
    inflow={"in": 1.0, "out": 0.0},
    walls=True,
    facet_tags=wells,
)
log = cgweno.Monitor("out/five_spot.csv", interval=options.time / 50, fluxes=list(wells))
solver = cgweno.Solver(law, s, cgweno.Scheme.sharp(bounds=(0, 1)))
solver.run(options.time, callbacks=[update_flow, log])

cgweno.save_picture(s, "out/five_spot.png", title=f"Saturation, t = {options.time:g}")
if mesh.comm.rank == 0:
    rows = np.genfromtxt("out/five_spot.csv", delimiter=",", names=True)
    injected, produced = rows["in_entered"], -rows["out_entered"]
    lost = abs(injected - produced - rows["mass"]).max()
    print(f"water injected {injected[-1]:.5f}, produced {produced[-1]:.5f}, lost {lost:.1e}")
