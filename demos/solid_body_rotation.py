"""LeVeque's solid body rotation (section 7.3 of the paper).

A hump, a cone and a slotted cylinder are turned once about the centre of the unit square, so the
exact solution at t = 1 is the initial one. The cylinder shows whether a scheme rings at a jump,
and the other two how much it smears.

    mpirun -n 2 python demos/solid_body_rotation.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="Turn three bodies once.")
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--dofs", type=int, default=128, help="node spacings along a side")
schemes = parser.add_mutually_exclusive_group()
schemes.add_argument("--published", action="store_true", help="use the paper's scheme")
schemes.add_argument("--sharp", action="store_true", help="use Scheme.sharp (the default)")
parser.add_argument("--output", type=Path, default=Path("out"))
options = parser.parse_args()


def three_bodies(x: np.ndarray) -> np.ndarray:
    hump = np.hypot(x[0] - 0.25, x[1] - 0.5) / 0.15
    cone = np.hypot(x[0] - 0.5, x[1] - 0.25) / 0.15
    disc = np.hypot(x[0] - 0.5, x[1] - 0.75) <= 0.15
    slot = (abs(x[0] - 0.5) < 0.025) & (x[1] < 0.85)
    return (1 + np.cos(np.pi * np.minimum(hump, 1))) / 4 + np.maximum(1 - cone, 0) + (disc & ~slot)


# The solution is an ordinary DOLFINx Function.
comm, cells = MPI.COMM_WORLD, options.dofs // options.degree
mesh = cgweno.create_box(comm, (0, 0), (1, 1), (cells, cells))
u = fem.Function(fem.functionspace(mesh, ("Lagrange", options.degree)), name="u")
u.interpolate(three_bodies)

# The law is its flux, in UFL. The inflow value is used wherever the flow enters the square.
rotation = cgweno.ConservationLaw(
    flux=lambda u, x, t: 2 * np.pi * ufl.as_vector([0.5 - x[1], x[0] - 0.5]) * u, inflow=0.0
)
scheme = cgweno.Scheme() if options.published else cgweno.Scheme.sharp(bounds=(0, 1))
solver = cgweno.Solver(rotation, u, scheme)

# Output is done by callbacks. The series holds u and the sensor gamma.
integral = fem.form(u * ufl.dx)
initial_mass = comm.allreduce(fem.assemble_scalar(integral))
series = options.output / "rotation.pvd"
solver.run(1.0, callbacks=[cgweno.VTKOutput(series, interval=0.05), cgweno.Progress()])
cgweno.save_picture(u, series.with_suffix(".png"), title="Solid body rotation, t = 1")

# The mass changes only by what the tails of the bodies carry across the open boundary.
error = cgweno.l1_error(u, three_bodies)
least = comm.allreduce(u.x.array.min(initial=np.inf), MPI.MIN)
most = comm.allreduce(u.x.array.max(initial=-np.inf), MPI.MAX)
mass_change = comm.allreduce(fem.assemble_scalar(integral)) - initial_mass
if comm.rank == 0:
    print(f"L1 error     {error:.3e}")
    print(f"range        [{least:.4f}, {most:.4f}]")
    print(f"mass change  {mass_change:.1e}")
    print(f"back end     {solver.backend}")
    print(f"wrote {series} and {series.with_suffix('.png')}")
