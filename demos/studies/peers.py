"""The rotation on gmsh's simplices, beside what a FEniCSx user would write instead."""

import functools
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401 (it must come before DOLFINx)

import basix
from dolfinx import fem

import cgweno_dolfinx as cgweno
from cgweno_dolfinx._command.problems import PROBLEMS
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import gauss_rule
from studies import supg, upwind_dg
from studies.cases import SWING, rotation_field, samples, unstructured
from studies.report import Report, table


def _ours(u: fem.Function, v: fem.Function, steps: int, update: Callable | None) -> None:
    law = cgweno.ConservationLaw.transport(v, inflow=0.0)
    solver = cgweno.Solver(law, u, cgweno.Scheme.sharp(), integrator=None if update else "rk94")
    ends = [0.0]

    def at_next_midpoint(solver: cgweno.Solver) -> None:
        update(1.5 * solver.t - 0.5 * ends[-1])
        ends.append(solver.t)

    solver.run(1.0, callbacks=[at_next_midpoint] if update else [])


_METHODS = {
    "`Scheme.sharp`": (_ours, "P", (1, 2, 3)),
    "SUPG": (supg.solve, "P", (1, 2, 3)),
    "Upwind DG": (upwind_dg.solve, "DG", (1, 2)),
}


def _run(mesh: Any, divisions: int, method: str, degree: int, changes: bool) -> list[str]:
    """The error, the overshoot and the time."""
    (solve, family, _), dim = _METHODS[method], mesh.geometry.dim
    initial = PROBLEMS["rotation" if dim == 2 else "rotation-3d"].initial
    u, (v, update) = fem.Function(fem.functionspace(mesh, (family, degree))), rotation_field(mesh)
    if family == "DG":
        steps = round(upwind_dg.stable_steps(u.function_space, v) * (1 + SWING * changes))
    else:  # with fewer the error grows fast, and with more it hardly falls
        steps = 8 * divisions * degree
    seconds: list[float] = []
    while sum(seconds) < 3 and len(seconds) < 4:
        u.interpolate(initial)
        update(0.0)
        start = time.process_time()
        solve(u, v, steps, update if changes else None)
        seconds.append(time.process_time() - start)
    grid = Discretization(fem.functionspace(mesh, ("P", 1)))
    rule = gauss_rule(basix.CellType[mesh.topology.cell_name()], 12)
    x, values = samples(u, rule.points)
    error = abs(values - initial(x.T)) @ grid.weights(rule).ravel()
    overshoot = max(u.x.array.max() - 1, -u.x.array.min(), 0)
    return [f"{error:.4f}", f"{100 * overshoot:.1f}", f"{min(seconds):.2f}"]


def study(report: Report) -> None:
    rows = []
    for dim, divisions in ((2, 4), (3, 2)) if report.quick else ((2, 48), (3, 10)):
        mesh, small = unstructured(divisions, dim), unstructured(2, dim)
        for method, (*_, degrees) in _METHODS.items():
            for degree in degrees[: 1 if report.quick else 5 - dim]:
                row = [f"{mesh.topology.index_map(dim).size_global:,} {mesh.topology.cell_name()}"]
                row += [method, degree]
                for changes in False, True:
                    run = functools.partial(_run, method=method, degree=degree, changes=changes)
                    run(small, 1)  # compiles
                    row += run(mesh, divisions)
                rows.append(row)
    figures = ["E1", "Overshoot, %", "Seconds"]
    header = ["Cells", "Method", "p", *figures, "Changing: E1", *figures[1:]]
    report.fill("peers", table(header, rows))
