"""Four states of a gas meet at a point, with a shock between each two.

This is configuration 3 of Lax and Liu. The shocks' collision drives a jet into the thin gas.

    mpirun -n 2 python demos/four_quadrants.py
"""

import argparse

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="The four quadrants.")
parser.add_argument("--cells", type=int, default=200, help="along a side")
cells = parser.parse_args().cells
gas = cgweno.Euler(outflow=True)  # waves leave through every side


def quadrants(x: np.ndarray) -> np.ndarray:
    west, south = x[0] < 0.8, x[1] < 0.8
    shocks_passed = 2 - west.astype(int) - south
    return gas.state(
        density=np.choose(shocks_passed, [0.137992831541219, 0.532258064516129, 1.5]),
        velocity=(1.206045378311055 * west, 1.206045378311055 * south),
        pressure=np.choose(shocks_passed, [0.029032258064516, 0.3, 1.5]),
    )


mesh = cgweno.create_box(MPI.COMM_WORLD, (0, 0), (1, 1), (cells, cells))
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (4,))))
u.interpolate(quadrants)

series = cgweno.VTKOutput("out/four_quadrants.pvd", interval=0.2)
cgweno.Solver(gas, u, cgweno.Scheme.sharp()).run(0.8, callbacks=[series, cgweno.Progress()])
cgweno.save_picture(u, "out/four_quadrants.png", title="Density, t = 0.8")
