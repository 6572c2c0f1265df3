"""One PyClaw run: pyclaw_runs.py PROBLEM SCHEME CELLS prints its CPU time and error.

It needs only NumPy and clawpack, so that it can run in an environment of its own. The initial data
are cell averages, and only the time stepping is timed.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from clawpack import pyclaw, riemann

BOXES = {"rotation": (0, 0, 1), "advection-2d": (0, 0, 1), "kpp": (-2, -2.5, 4)}  # corner, side
SAMPLES = 16  # along a side of a cell


def three_bodies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    hump, cone, disc = (
        np.hypot(x - a, y - b) / 0.15 for a, b in ((0.25, 0.5), (0.5, 0.25), (0.5, 0.75))
    )
    solid = (disc <= 1) & ((abs(x - 0.5) >= 0.025) | (y >= 0.85))
    return (hump <= 1) * 0.25 * (1 + np.cos(np.pi * hump)) + (cone <= 1) * (1 - cone) + solid


def kpp_disc(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(x * x + y * y <= 1, 3.5 * np.pi, 0.25 * np.pi)


def conserved(density: Any, u: Any, v: Any, pressure: Any) -> np.ndarray:
    energy = pressure / 0.4 + density * (u * u + v * v) / 2
    return np.array(np.broadcast_arrays(density, density * u, density * v, energy))


def vortex(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    swirl = 5 / (2 * np.pi) * np.exp((1 - x * x - y * y) / 2)
    density = (1 - swirl**2 / 7) ** 2.5
    return conserved(density, 1 - swirl * y, 1 + swirl * x, density**1.4)


def quadrants(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    west, south, speed = 1 * (x < 0.8), 1 * (y < 0.8), 1.206045378311055
    density = np.choose(west + south, [1.5, 0.532258064516129, 0.137992831541219])
    pressure = np.choose(west + south, [1.5, 0.3, 0.029032258064516])
    return conserved(density, speed * west, speed * south, pressure)


GASES = {"vortex": (vortex, -10, 10, 2.0), "quadrants": (quadrants, 0, 1, 0.8)}  # the box, t


def subsamples(f: Callable, x: np.ndarray, y: np.ndarray, h: float) -> Iterator[np.ndarray]:
    offsets = ((np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5) * h
    return (f(x + a, y + b) for a in offsets for b in offsets)


def create_solver(problem: str, scheme: str) -> Any:
    solvers = {"rotation": "vc_advection_2D", "advection-2d": "advection_2D", "kpp": "kpp_2D"}
    riemann_solver = getattr(riemann, solvers[problem])
    if scheme == "WENO5":
        solver = pyclaw.SharpClawSolver2D(riemann_solver)
        # SharpClaw's own Courant number, 2.45, is unstable for a diagonal velocity.
        solver.cfl_desired, solver.cfl_max = 1.2 if problem == "advection-2d" else 2.45, 2.5
    else:
        solver = pyclaw.ClawSolver2D(riemann_solver)
        solver.limiters = getattr(pyclaw.limiters.tvd, scheme)
        solver.dimensional_split = problem == "kpp"  # which has no transverse solver
        solver.transverse_waves = solver.trans_cor
        solver.cfl_desired, solver.cfl_max = 0.9, 1.0
    solver.all_bcs = pyclaw.BC.periodic if problem == "advection-2d" else pyclaw.BC.extrap
    solver.aux_bc_lower, solver.aux_bc_upper = [pyclaw.BC.extrap] * 2, [pyclaw.BC.extrap] * 2
    return solver


def evolve(solver: Any, solution: Any, t_end: float) -> float:
    solver.setup(solution)
    start = time.process_time()
    solver.evolve_to_time(solution, t_end)
    return time.process_time() - start


def run_gas(problem: str, scheme: str, n: int) -> dict[str, float]:
    """With Roe's solver. The vortex's error is that of the density's averages."""
    start, low, high, t_end = GASES[problem]
    if scheme == "WENO5":
        solver = pyclaw.SharpClawSolver2D(riemann.euler_4wave_2D)
        solver.cfl_desired, solver.cfl_max = 2.0, 2.5
    else:
        solver = pyclaw.ClawSolver2D(riemann.euler_4wave_2D)
        solver.limiters, solver.transverse_waves = pyclaw.limiters.tvd.MC, solver.trans_cor
        solver.dimensional_split = scheme == "MC, split"
    solver.all_bcs = pyclaw.BC.periodic if problem == "vortex" else pyclaw.BC.extrap
    solver.dt_initial, solver.max_steps = 1e-7, 10**6
    h, domain = (high - low) / n, pyclaw.Domain([low, low], [high, high], [n, n])
    state = pyclaw.State(domain, 4)
    state.problem_data.update(gamma=1.4, gamma1=0.4)
    x, y = state.grid.p_centers
    rule = np.transpose(np.polynomial.legendre.leggauss(4)) * [h / 2, 1 / 2]

    def averages(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return sum(v * w * start(x + a, y + b) for a, v in rule for b, w in rule)

    state.q[:] = averages(x, y)
    solution = pyclaw.Solution(state, domain)
    seconds, error = evolve(solver, solution, t_end), np.nan
    if problem == "vortex":
        error = abs(solution.state.q[0] - averages(x - t_end, y - t_end)[0]).mean()
    return {"seconds": seconds, "error": float(error)}


def run(problem: str, scheme: str, n: int) -> dict[str, float]:
    x0, y0, side = BOXES[problem]
    h, domain = side / n, pyclaw.Domain([x0, y0], [x0 + side, y0 + side], [n, n])
    state = pyclaw.State(domain, 1, 2 if problem == "rotation" else 0)
    x, y = state.grid.x.centers[:, None], state.grid.y.centers[None, :]
    if problem == "advection-2d":
        state.problem_data.update(u=1.0, v=1.0)
        initial = np.sinc(h) ** 2 * np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)
    else:
        initial = (
            sum(subsamples(kpp_disc if problem == "kpp" else three_bodies, x, y, h)) / SAMPLES**2
        )
    if problem == "rotation":
        state.aux[0], state.aux[1] = 2 * np.pi * (0.5 - y), 2 * np.pi * (x - 0.5)
    state.q[0] = initial

    # A fixed step from the true speed, because kpp_2D reports only secant speeds.
    solver, solution = create_solver(problem, scheme), pyclaw.Solution(state, domain)
    steps = np.ceil((np.pi if problem == "rotation" else 1.0) / (solver.cfl_desired * h))
    solver.dt = solver.dt_initial = 1 / steps
    solver.dt_variable = False
    seconds, q = evolve(solver, solution, 1.0), solution.state.q[0]

    if problem == "rotation":  # against the exact function, as for the finite elements
        error = np.mean([abs(q - sample).mean() for sample in subsamples(three_bodies, x, y, h)])
    elif problem == "kpp":
        reference = np.load(Path(__file__).parents[1] / "data" / "kpp_cell_averages_128.npy")
        error = 16 * abs(q.reshape(128, n // 128, 128, -1).mean(axis=(1, 3)) - reference).mean()
    else:  # of the averages, since a piecewise constant is only first-order accurate
        error = abs(q - initial).mean()
    return {"seconds": seconds, "error": float(error)}


if __name__ == "__main__":
    problem, scheme, cells = sys.argv[1:]
    print(json.dumps((run_gas if problem in GASES else run)(problem, scheme, int(cells))))
