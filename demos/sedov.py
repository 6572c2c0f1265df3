"""Sedov's blast in 3D: a point explosion, whose shock has a radius that is known exactly.

One octant is computed, between reflecting walls.

    mpirun -n 2 python demos/sedov.py
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="Sedov's blast.")
parser.add_argument("--cells", type=int, default=24, help="along a side")
cells, comm = parser.parse_args().cells, MPI.COMM_WORLD
ENERGY, T_END = 0.851072, 0.1  # with this energy and a density of 1, the radius is t^(2/5)

gas = cgweno.Euler(gamma=1.4, walls=True)
mesh = cgweno.create_box(comm, (0, 0, 0), (0.5, 0.5, 0.5), (cells,) * 3)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (5,))))
u.interpolate(lambda x: gas.state(density=np.ones_like(x[0]), velocity=(0, 0, 0), pressure=0.01))

# The octant's share of the energy goes into a small ball, as the mesh resolves it.
ball = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
ball.interpolate(lambda x: 1.0 * (np.linalg.norm(x, axis=0) < 0.1))
volume = comm.allreduce(fem.assemble_scalar(fem.form(ball * ufl.dx)))
u.x.array[4::5] += ENERGY / 8 / volume * ball.x.array

series = cgweno.VTKOutput("out/sedov.pvd", interval=0.05)
cgweno.Solver(gas, u, cgweno.Scheme.sharp()).run(T_END, callbacks=[series, cgweno.Progress()])
cgweno.save_picture(u, "out/sedov.png", title=f"Density, t = {T_END}")

# The shock is the outermost place where the density has risen half way to its peak.
radii, density = np.linalg.norm(u.function_space.tabulate_dof_coordinates(), axis=1), u.x.array[::5]
peak = comm.allreduce(density.max(), MPI.MAX)
radius = comm.allreduce(radii[density > (1 + peak) / 2].max(initial=0), MPI.MAX)
if comm.rank == 0:
    print(f"shock radius {radius:.4f}, exact {T_END**0.4:.4f}")
