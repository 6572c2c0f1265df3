"""Section 6: the order of the steady solution, and of the consistency error."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno
from cgweno_dolfinx._equations.weak_form import Part
from studies.cases import unstructured
from studies.report import Report, table


def _solution(x: Any, library: Any = np) -> Any:
    return library.sin(3 * x[0] + 1) * library.cos(2 * x[1])


def _law() -> cgweno.ConservationLaw:
    def velocity(x: Any, t: Any) -> Any:
        return ufl.as_vector([1.0, 0.5 + 0.3 * x[0]])

    def source(u: Any, x: Any, t: Any) -> Any:
        return ufl.dot(velocity(x, t), ufl.grad(_solution(x, ufl))) + _solution(x, ufl) - u

    return cgweno.ConservationLaw.transport(
        velocity, inflow=lambda x, t: _solution(x, ufl), source=source
    )


def smooth_error(mesh: Any, degree: int) -> tuple[float, int]:
    """The L1 error of v . grad u + u = f with a smooth solution, and the iterations."""
    u = fem.Function(cgweno.create_space(mesh, degree))
    result = cgweno.solve_steady(_law(), u, rtol=1e-12)
    return cgweno.l1_error(u, _solution), result.iterations


def consistency_error(mesh: Any, degree: int) -> float:
    """The root of s_h(I u; I u, I u), with q = 2 as in the proof."""
    u = fem.Function(cgweno.create_space(mesh, degree))
    u.interpolate(_solution)
    setup = cgweno.Solver(_law(), u, cgweno.Scheme(q=2))._setup
    operator, result = setup.operator, setup.state.grid.vector()
    operator.update_viscosity(0.0)
    operator.residual(0.0, result, Part.NONE, operator.stabilization)
    return np.sqrt(-mesh.comm.allreduce(np.vdot(result.owned, setup.state.values.owned)))


def study(report: Report) -> None:
    meshes, rows = [unstructured(n) for n in ((4, 8) if report.quick else (8, 16, 32, 64))], []
    cells = np.array([mesh.topology.index_map(2).size_global for mesh in meshes])
    for degree in 1, 2, 3, 4:
        errors, iterations = zip(*(smooth_error(mesh, degree) for mesh in meshes), strict=True)
        row = [degree, max(iterations)]
        for values in errors, [consistency_error(mesh, degree) for mesh in meshes]:
            row += [
                f"{values[-1]:.2e}",
                f"{-2 * np.polyfit(np.log(cells), np.log(values), 1)[0]:.2f}",
            ]
        rows.append(row)
    header = "p", "Most iterations", "L1 error", "Order", "Consistency error", "Order"
    report.fill("steady", table(header, rows))
