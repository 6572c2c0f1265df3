"""Sod's shock tube: a rarefaction, a contact and a shock, beside the exact solution.

    mpirun -n 2 python demos/shock_tube.py

The series in out/ has the density, the velocity, the pressure and the Mach number.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cgweno_dolfinx as cgweno

T_END = 0.2
gas = cgweno.Euler(gamma=1.4)
left = gas.state(density=1.0, velocity=0.0, pressure=1.0)
right = gas.state(density=0.125, velocity=0.0, pressure=0.1)

# u has three components: the density, the momentum and the total energy.
mesh = cgweno.create_box(MPI.COMM_WORLD, (0,), (1,), (120,))
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (3,))))
u.interpolate(lambda x: np.where(x[0] < 0.5, left[:, None], right[:, None]))

solver = cgweno.Solver(gas, u, cgweno.Scheme.sharp())
solver.run(T_END, callbacks=[cgweno.VTKOutput("out/shock_tube.pvd", interval=0.02)])

cgweno.save_picture(u, "out/shock_tube.png", title=f"Density, t = {T_END}")
error = cgweno.l1_error(u, lambda x: gas.riemann(left, right, (x[0] - 0.5) / T_END)[0], component=0)
if mesh.comm.rank == 0:
    print(f"L1 error of the density {error:.3e}")
