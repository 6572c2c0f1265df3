"""Meshes, data and measurements that several test files use."""

import csv
import itertools
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import value_range
from cgweno_dolfinx._simd.jit import kernel
from cgweno_dolfinx._simd.tape import run
from cgweno_dolfinx._space.norms import Sampler
from cgweno_dolfinx._space.spaces import blocked
from cgweno_dolfinx._space.vectors import Ghosted
from time_limit import seconds_left

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
CELLS = tuple(DIMENSION)
BACKENDS = ("kernels", "forms")
BASES = ("gauss-lobatto", "DG")
PRESETS = {"published": cgweno.Scheme(), "sharp": cgweno.Scheme.sharp()}
SIDES = {
    "left": lambda x: np.isclose(x[0], 0),
    "right": lambda x: np.isclose(x[0], 1),
    "bottom": lambda x: np.isclose(x[1], 0),
    "top": lambda x: np.isclose(x[1], 1),
}


def box(cell, n=None, periodic=False, comm=WORLD, size=1.0):
    dim = DIMENSION[cell]
    n = n or {1: 12, 2: 6, 3: 3}[dim]
    return cgweno.create_box(
        comm, [0] * dim, [size] * dim, [n] * dim, cell_type=cell, periodic=periodic
    )


def displacement(x, dim, waves):
    """Periodic, and zero on the unit box's boundary."""
    bubble = np.prod(np.sin(2 * np.pi * waves * x[:, :dim]), axis=1, keepdims=True)
    return bubble * np.array([1.0, -0.8, 0.6])[:dim] / waves


def distorted(mesh, amount=0.04, waves=1):
    dim = mesh.geometry.dim
    mesh.geometry.x[:, :dim] += amount * displacement(mesh.geometry.x, dim, waves)
    return mesh


def jittered(mesh, n):
    """Each interior vertex of a box with n divisions is moved at random, alike on all ranks."""
    dim, x = mesh.geometry.dim, mesh.geometry.x
    lattice = np.rint(x[:, :dim] * n).astype(int)
    noise = np.random.default_rng(1).uniform(-1, 1, (n,) * dim + (dim,))
    inside = (lattice % n != 0).all(axis=1, keepdims=True)
    x[:, :dim] += 0.15 / n * noise[tuple((lattice % n).T)] * inside
    return mesh


def curved(mesh):
    """The unit box, with quadratic cells that are bent inside it."""
    cell, dim = mesh.topology.cell_name(), mesh.geometry.dim
    element = compat.coordinate_element(cell, 2)
    basis = compat.coordinate_element(cell).basix_element.tabulate(0, element.basix_element.points)
    nodes = basis[0, :, :, 0] @ mesh.geometry.x[compat.geometry_dofmap(mesh), :dim]
    nodes += 0.03 * displacement(nodes.reshape(-1, dim), dim, 1).reshape(nodes.shape)
    return compat.with_cell_geometry(mesh, element, nodes)


def function(mesh, degree, values, basis="gauss-lobatto"):
    """A list of values or functions gives a system. The basis may be "DG"."""
    if basis == "DG":
        space = fem.functionspace(mesh, ("DG", degree))
    else:
        space = cgweno.create_space(mesh, degree, basis)
    if isinstance(values, list):
        u = fem.Function(blocked(space, (len(values),)), name="u")
        for column, part in zip(columns(u), values, strict=True):
            column[:] = function(mesh, degree, part, basis).x.array
        return u
    u = fem.Function(space, name="u")
    u.interpolate(values if callable(values) else lambda x: np.full_like(x[0], values))
    return u


def columns(u):
    """A view of each component's values."""
    return Ghosted.of(u).array.T


def rough(x):
    """Periodic data in [0, 1], with jumps, flat parts and a smooth hill."""
    block = (abs(x[0] - 0.31) < 0.172) & (abs(x[1] - 0.5) > 0.117) & (abs(x[2] - 0.5) > 0.093)
    return block + 0.6 * np.maximum(0, np.sin(2 * np.pi * (x[0] - 0.5))) ** 3


def wave(dim, t=0.0):
    """A periodic solution of ``drift``."""
    return lambda x: np.prod(
        [np.sin(2 * np.pi * (x[i] - t * SPEEDS[i]) + i) for i in range(dim)], 0
    )


SPEEDS = (1.0, 0.6, -0.4)


def drift(dim, **terms):
    return cgweno.ConservationLaw.transport(SPEEDS[:dim], **terms)


def burgers(dim, **terms):
    return cgweno.ConservationLaw(lambda u, x, t: ufl.as_vector(SPEEDS[:dim]) * u**2 / 2, **terms)


def still(dim, **terms):
    return cgweno.ConservationLaw.transport([0.0] * dim, **terms)


def integrals(u, weight=1):
    """Of each component times a weight, or one for each, by DOLFINx."""
    mesh, parts = u.function_space.mesh, list(u) if u.ufl_shape else [u]
    weights = weight if isinstance(weight, list) else [weight] * len(parts)
    forms = [fem.form(c * part * ufl.dx(degree=12)) for c, part in zip(weights, parts, strict=True)]
    return np.array([mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms])


def profile(u, component=0):
    """The nodes of a line in order, and their values, on all ranks."""
    x, dofs = u.function_space.tabulate_dof_coordinates()[:, 0], u.function_space.dofmap.list
    middles, count = np.empty_like(x), len(Ghosted.of(u).owned)
    middles[dofs] = x[dofs].mean(axis=1, keepdims=True)  # to order the two sides of a DG jump
    rows = np.column_stack([x, Ghosted.of(u).array[:, component], x + 1e-6 * middles])
    rows = np.vstack(WORLD.allgather(rows[:count]))
    return rows[rows[:, 2].argsort(), :2].T


def variation(values):
    """Around a periodic line."""
    return abs(np.diff(values, append=values[0])).sum()


def range_over(law, u, t_end, scheme=None, **options):
    """The range that the solution has had after any step of a run."""
    seen = []
    solver = cgweno.Solver(law, u, scheme or cgweno.Scheme.sharp(), **options)
    solver.run(t_end, callbacks=[lambda _: seen.extend(extremes(u))])
    return min(seen), max(seen)


@kernel
def run_tape(tape):
    run(tape)


def stepped(solver, steps=3):
    for _ in range(steps):
        solver.step()
    return solver


def mass(u):
    return Sampler(u).mass_and_energy()[0]


def masses(u):
    return np.array(Sampler(u).mass_and_energy()[:-1])


def extremes(u):
    return value_range(u.function_space.mesh.comm, u.x.array)


def distance(u, v):
    """The largest difference in any cell. ``v`` may be on a copy of the mesh on one rank."""
    numbers = [np.array(w.function_space.mesh.topology.original_cell_index, int) for w in (u, v)]
    ours, theirs = (columns(w).T[w.function_space.dofmap.list] for w in (u, v))
    order = np.argsort(numbers[1])
    same_cells = order[np.searchsorted(numbers[1][order], numbers[0])]
    return value_range(u.function_space.mesh.comm, abs(ours - theirs[same_cells]))[1]


def frames(path):
    import pyvista

    WORLD.barrier()
    reader = pyvista.get_reader(path)
    result = {}
    for t in reader.time_values:
        reader.set_active_time_value(t)
        result[t] = reader.read()[0]
    WORLD.barrier()
    return result


def table(path):
    WORLD.barrier()
    with open(path, newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    WORLD.barrier()
    return rows


def rewrite(path, change):
    WORLD.barrier()
    if WORLD.rank == 0:
        path.write_bytes(change(path.read_bytes() if path.exists() else b""))
    WORLD.barrier()
    return path


def command(*arguments, ranks=1):
    """The words and the environment that run Python on some ranks."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    words = [launcher, "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]
    environment = {
        **os.environ,
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT / "tests"), os.getenv("PYTHONPATH")])),
        # There may be more ranks than cores.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "10",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    return words, environment


def launch(*arguments, ranks=1, cwd=None, check=True, env=None, timeout=500):
    words, environment = command(*arguments, ranks=ranks)
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment |= env or {}
    with subprocess.Popen(words, cwd=cwd, env=environment, text=True, **streams) as process:
        try:  # the test's own time limit would leave the processes running
            output = process.communicate(timeout=min(timeout, seconds_left() - 20))
        except BaseException:
            process.terminate()  # a launcher passes this on to its ranks
            with suppress(subprocess.TimeoutExpired):
                print(*process.communicate(timeout=10))
            process.kill()
            raise
    result = subprocess.CompletedProcess(words, process.returncode, *output)
    assert not check or result.returncode == 0, result.stdout[-6000:] + result.stderr[-3000:]
    return result


def mostly_slow(cases, fast):
    """Parameters, of which only ``fast`` run unless the slow tests are asked for."""
    cases = list(cases)
    assert all(case in cases for case in fast)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in fast else pytest.mark.slow,
        )
        for case in cases
    ]


def spaces(*fast):
    """Runs a test in CG and in DG; the latter in the slow tests, unless it is named."""
    return pytest.mark.parametrize("basis", mostly_slow(BASES, [BASES[0], *fast]))


def elements(*fast, cells=CELLS, degrees=(1, 2, 3, 4)):
    """Runs a test for each cell and degree; in the slow tests, but for the pairs ``fast``."""
    cases = mostly_slow(itertools.product(cells, degrees), fast)
    return pytest.mark.parametrize(("cell", "degree"), cases)
