"""Convection at Ra = 1e4: case 1a of Blankenbach et al. (Geophys. J. Int. 98, 1989).

Their steady state has a Nusselt number of 4.884 and an rms velocity of 42.865.

    mpirun -n 2 python demos/blankenbach.py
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

parser = argparse.ArgumentParser(description="Convection in a square, heated from below.")
parser.add_argument("--cells", type=int, default=20, help="along a side")
mesh = cgweno.create_box(MPI.COMM_WORLD, (0, 0), (1, 1), [parser.parse_args().cells] * 2)
T = fem.Function(cgweno.create_space(mesh, 2), name="temperature")
T.interpolate(lambda x: 1 - x[1] + 0.1 * np.cos(np.pi * x[0]) * np.sin(np.pi * x[1]))

# Stokes flow in Taylor-Hood elements, with free slip. A tiny term fixes the pressure's level.
elements = [basix.ufl.element("Q", "quadrilateral", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
W, bcs = fem.functionspace(mesh, basix.ufl.mixed_element(elements)), []
for axis in 0, 1:
    ends = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, k=axis: abs(x[k] - 0.5) > 0.499)
    across = W.sub(0).sub(axis)
    bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(across, 1, ends), across))
(v, p), (w, q), flow = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
a = 2 * ufl.inner(ufl.sym(ufl.grad(v)), ufl.grad(w)) - p * ufl.div(w) - q * (ufl.div(v) + 1e-9 * p)
stokes = Direct(a * ufl.dx, 1e4 * T * w[1] * ufl.dx, bcs, flow)
stokes.solve()

# During a step the flow goes on as it did in the last one, which is second order in time.
trend, then = fem.Function(W), fem.Constant(mesh, 0.0)


def update_flow(solver: cgweno.Solver) -> None:
    before = flow.x.array.copy()
    stokes.solve(keep_matrix=True)
    trend.x.array[:], then.value = (flow.x.array - before) / (solver.t - then.value), solver.t


law = cgweno.ConservationLaw.transport(
    lambda x, t: ufl.split(flow)[0] + (t - then) * ufl.split(trend)[0],
    advective=True,
    diffusivity=1.0,
    dirichlet={"bottom": 1.0, "top": 0.0},
    walls=True,
    facet_tags={"bottom": lambda x: np.isclose(x[1], 0), "top": lambda x: np.isclose(x[1], 1)},
)
log = cgweno.Monitor("out/blankenbach.csv", interval=0.002, fluxes=["bottom", "top"])
cgweno.Solver(law, T, cgweno.Scheme.sharp(bounds=(0, 1))).run(0.3, callbacks=[update_flow, log])

cgweno.save_picture(T, "out/blankenbach.png", title="Convection at Ra = 10,000")
rms = mesh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.split(flow)[0] ** 2 * ufl.dx))) ** 0.5
if mesh.comm.rank == 0:
    nusselt = -np.genfromtxt("out/blankenbach.csv", delimiter=",", names=True)["top_flux"][-1]
    print(f"Nusselt number {nusselt:.4f}, rms velocity {rms:.4f}")
