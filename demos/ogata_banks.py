"""A solute enters a column, where it is retarded and decays: R c_t + v c_x = D c_xx - k R c.

The exact solution is that of Ogata and Banks (USGS Professional Paper 411-A, 1961), in the form
with decay of van Genuchten and Alves (USDA Technical Bulletin 1661, 1982).

    mpirun -n 2 python demos/ogata_banks.py --peclet 10
"""

import argparse

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.special import erfc, erfcx

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description="A column with retardation and decay.")
parser.add_argument("--peclet", type=float, default=10.0, help="of a cell: v h / D")
length, cells, t_end = 4.0, 160, 1.0
v, R, k = 1.0, 2.0, 0.5
D = v * length / cells / parser.parse_args().peclet

mesh = cgweno.create_box(MPI.COMM_WORLD, [0], [length], [cells])
c = fem.Function(cgweno.create_space(mesh, 3), name="concentration")
law = cgweno.ConservationLaw.transport(
    v,
    capacity=R,
    diffusivity=D,
    source=lambda c, x, t: -k * R * c,
    dirichlet={"inlet": 1.0},
    facet_tags={"inlet": lambda x: np.isclose(x[0], 0)},
)
solver = cgweno.Solver(law, c, cgweno.Scheme.sharp(bounds=(0, 1)))
solver.run(t_end)


def exact(x: np.ndarray) -> np.ndarray:
    w, width = np.sqrt(v**2 + 4 * k * R * D), 2 * np.sqrt(D * R * t_end)
    behind, ahead = (R * x[0] - w * t_end) / width, (R * x[0] + w * t_end) / width
    both = erfc(behind) + erfcx(ahead) * np.exp(-(behind**2))  # so that nothing overflows
    return np.exp((v - w) * x[0] / (2 * D)) * both / 2


cgweno.save_picture(c, "out/ogata_banks.png", title="A column with retardation and decay")
error = cgweno.l1_error(c, exact)
if mesh.comm.rank == 0:
    print(f"{solver.steps} steps, L1 error {error:.2e}")
