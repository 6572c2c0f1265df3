"""A solitary wave runs up a plane beach (Synolakis, J. Fluid Mech. 185, 1987).

The units are the depth and gravity. The analytic run-up of this wave is 0.091.

    mpirun -n 2 python demos/solitary_wave.py
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="The run-up of a solitary wave.")
parser.add_argument("--cells", type=int, default=1700)
parser.add_argument("--space", choices=("Lagrange", "DG"), default="Lagrange")
options, comm = parser.parse_args(), MPI.COMM_WORLD
height, toe = 0.019, 19.85  # the shore is at x = 0, and the sea is flat beyond the toe
k = np.sqrt(3 * height / 4)
beach = cgweno.ShallowWater(gravity=1.0, bed=lambda x: ufl.max_value(-x[0] / toe, -1), outflow=True)


def wave(x: np.ndarray) -> np.ndarray:
    level = height / np.cosh(k * (x[0] - toe) - np.arccosh(np.sqrt(20))) ** 2
    return beach.state(depth=np.maximum(level + np.minimum(x[0] / toe, 1), 0), velocity=-level)


mesh = cgweno.create_box(comm, [-5], [80], [options.cells])
u = fem.Function(fem.functionspace(mesh, (options.space, 2, (2,))))
u.interpolate(wave)
x, depth, reached = u.function_space.tabulate_dof_coordinates()[:, 0], u.x.array[::2], []


def note_shore(solver: cgweno.Solver) -> None:
    is_wet = (depth > 1e-4) & (x < 0)
    reached.append(comm.allreduce((depth - x / toe)[is_wet].max(initial=0), MPI.MAX))


series = cgweno.VTKOutput("out/solitary_wave.pvd", interval=5)
cgweno.Solver(beach, u, cgweno.Scheme.sharp()).run(70, callbacks=[note_shore, series])
if comm.rank == 0:
    print(f"run-up {max(reached):.4f}")
