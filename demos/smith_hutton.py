"""Smith and Hutton's steady problem (Numer. Heat Transfer 5, 1982): a steep profile turns a bend.

It enters on the left half of the lower side, and leaves on the right half.

    mpirun -n 2 python demos/smith_hutton.py --peclet 1000
"""

import argparse
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="Smith and Hutton's problem.")
parser.add_argument("--peclet", type=float, default=1000.0, help="1 / D; inf for no diffusion")
parser.add_argument("--cells", type=int, default=40, help="in a unit of length")
options = parser.parse_args()

mesh = cgweno.create_box(MPI.COMM_WORLD, (-1, 0), (1, 1), (2 * options.cells, options.cells))
u = fem.Function(cgweno.create_space(mesh, 3))


def velocity(x: Any, t: Any) -> Any:
    return 2 * x[1] * (1 - x[0] ** 2), -2 * x[0] * (1 - x[1] ** 2)


# Without diffusion nothing can hold the value on the walls, and the flow along them keeps it.
values = {"inlet": lambda x, t: 1 + ufl.tanh(10 * (2 * x[0] + 1)), "walls": 1 - np.tanh(10)}
is_diffusive = options.peclet < np.inf
law = cgweno.ConservationLaw.transport(
    velocity,
    diffusivity=1 / options.peclet if is_diffusive else None,
    dirichlet=values if is_diffusive else {"inlet": values["inlet"]},
    facet_tags={
        "inlet": lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9),
        "walls": lambda x: np.isclose(abs(x[0]), 1) | np.isclose(x[1], 1),
    },
)
result = cgweno.solve_steady(law, u)

cgweno.save_picture(u, "out/smith_hutton.png", title=f"Smith and Hutton, Pe = {options.peclet:g}")
if mesh.comm.rank == 0:
    print(f"{result.iterations} iterations, residual {result.residual:.1e}")
