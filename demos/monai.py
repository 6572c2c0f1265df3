"""The Monai valley: a 1:400 model of the coast that the 1993 Okushiri tsunami ran up.

The data are CRIEPI's (Matsuyama and Tanaka, 2001), benchmark 2 of the Third International Workshop
on Long-Wave Runup Models (Liu, Yeh and Synolakis, 2008). They are not part of this project. Give a
folder with Benchmark_2_Bathymetry.asc (or .asc.gz), Benchmark_2_input.txt and output_ch5-7-9.txt,
as in validation_tests/experimental_data/okushiri of github.com/GeoscienceAustralia/anuga_core.

    mpirun -n 2 python demos/monai.py FOLDER
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.interpolate import RegularGridInterpolator

import cgweno_dolfinx as cgweno

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("folder", type=Path, help="of the data")
parser.add_argument("--cells", type=int, default=140, help="along the tank")
options, comm = parser.parse_args(), MPI.COMM_WORLD


def read(name: str, header: int) -> np.ndarray:
    if not (paths := sorted([*options.folder.glob(name), *options.folder.glob(f"*/{name}")])):
        parser.error(f"{options.folder} has no file {name}")
    if (rows := np.loadtxt(paths[0], skiprows=header, encoding="latin-1")).ndim < 2:
        parser.error(f"{paths[0]} holds no table")
    return rows


heights = read("Benchmark_2_Bathymetry.asc*", 6)[::-1].T  # its first row is the northernmost
axes = [0.014 * np.arange(count) for count in heights.shape]
ground = RegularGridInterpolator(axes, heights, bounds_error=False, fill_value=None)
times, levels = read("Benchmark_2_input.txt", 1).T
measured = read("output_ch5-7-9.txt", 1) * [1, 0.01, 0.01, 0.01]  # from centimetres
measured = measured[measured[:, 0] <= 25]

size = np.array([axis[-1] for axis in axes])
mesh = cgweno.create_box(comm, (0, 0), size, np.ceil(options.cells * size / size[0]))
bed = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
bed.interpolate(lambda x: ground(x[:2].T))


def wave(x: Any, t: Any) -> Any:
    """The measured level, as a wave that runs into still water. What comes back can leave."""
    depth = cgweno.time_series(t, [*times, times[-1] + 0.05], [*levels, 0]) - bed
    return water.state(depth=depth, velocity=(2 * (ufl.sqrt(g * depth) - ufl.sqrt(-g * bed)), 0))


g, tags = 9.81, {"sea": lambda x: np.isclose(x[0], 0)}
water = cgweno.ShallowWater(g, bed, 0.0025, inflow={"sea": wave}, walls=True, facet_tags=tags)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (3,))))
u.interpolate(lambda x: water.state(depth=np.maximum(-ground(x[:2].T), 0), velocity=(0, 0)))

gauges = {"gauge5": (4.521, 1.196), "gauge7": (4.521, 1.696), "gauge9": (4.521, 2.196)}
log, series = Path("out/monai.csv"), cgweno.VTKOutput("out/monai.pvd", interval=1.0)
callbacks = [cgweno.Monitor(log, 0.05, probes=gauges), series, cgweno.Progress()]
solver = cgweno.Solver(water, u, cgweno.Scheme.sharp())
solver.run(17.0, callbacks=callbacks)
flood = u.copy()
cgweno.save_picture(flood, "out/monai.png", title="Depth, t = 17 s")
solver.run(25.0, callbacks=callbacks)

if comm.rank == 0:
    rows = np.genfromtxt(log, delimiter=",", names=True)
    for name, theirs in zip(gauges, measured.T[1:], strict=True):
        ours = rows[f"{name}_surface"]
        print(
            f"{name}: peak {100 * ours.max():.2f} cm at {rows['t'][ours.argmax()]:.2f} s; "
            f"measured {100 * theirs.max():.2f} cm at {measured[theirs.argmax(), 0]:.2f} s"
        )
