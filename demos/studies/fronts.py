"""Fronts between several levels, where fixed bounds are of no help."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno
from cgweno_dolfinx._runtime.parallel import value_range
from studies.cases import unstructured
from studies.report import Report, table

_LEVELS, _JUMP = (0.3, 0.6, 0.9), 0.3
transport = cgweno.ConservationLaw.transport


def _discs(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    def values(x: np.ndarray) -> np.ndarray:
        radius = np.linalg.norm(x[:dim] - np.array([[0.5], [0.58], [0.5]])[:dim], axis=0)
        return np.select([radius < 0.141, radius < 0.281], _LEVELS[:0:-1], _LEVELS[0])

    return values


def _swirl(x: Any, t: Any) -> Any:
    stream = ufl.sin(np.pi * x[0]) ** 2 * ufl.sin(np.pi * x[1]) ** 2 / np.pi
    return ufl.cos(np.pi * t) * ufl.as_vector([-stream.dx(1), stream.dx(0)])


def _box(cell: str, dim: int, **options: Any) -> Callable[[int], Any]:
    return lambda n: cgweno.create_box(
        MPI.COMM_WORLD, [0] * dim, [1] * dim, [n] * dim, cell_type=cell, **options
    )


_DRIFT = transport((1.0, 0.6, -0.4))
_TURN = transport(lambda x, t: np.pi * ufl.as_vector([0.5 - x[1], x[0] - 0.5]), inflow=_LEVELS[0])
_TRAFFIC = cgweno.ConservationLaw(lambda u, x, t: u * (1 - u))
# For each: the law, the mesh for a number of cells along a side, and the dofs along a side.
_PROBLEMS = {
    "Stairs": (transport(1.0), _box("interval", 1, periodic=True), 240),
    "Traffic": (_TRAFFIC, _box("interval", 1, periodic=True), 240),
    "Half a turn, gmsh triangles": (_TURN, unstructured, 72),
    "Swirl, quadrilaterals": (transport(_swirl, walls=True), _box("quadrilateral", 2), 96),
    "Drift, hexahedra": (_DRIFT, _box("hexahedron", 3, periodic=True), 36),
    "Drift, tetrahedra": (_DRIFT, _box("tetrahedron", 3, periodic=True), 24),
}


def _overshoot(law: cgweno.ConservationLaw, mesh: Any, degree: int, local_bounds: bool) -> float:
    u, seen = fem.Function(cgweno.create_space(mesh, degree)), []
    u.interpolate(_discs(mesh.topology.dim))
    solver = cgweno.Solver(law, u, cgweno.Scheme.sharp(local_bounds=local_bounds))
    solver.run(1.0, callbacks=[lambda _: seen.extend(value_range(MPI.COMM_WORLD, u.x.array))])
    return max(_LEVELS[0] - min(seen), max(seen) - _LEVELS[-1], 0.0) / _JUMP


def study(report: Report) -> None:
    degrees, rows = (1, 2, 3, 4)[: 1 if report.quick else 4], []
    for name, (law, create_mesh, dofs) in _PROBLEMS.items():
        rows.append([name, dofs])
        for degree in degrees:
            mesh = create_mesh(6 if report.quick else dofs // degree)
            on, off = (100 * _overshoot(law, mesh, degree, flag) for flag in (True, False))
            rows[-1].append(f"{on:.2f} ({off:.0f})")
    report.fill("fronts", table(["Problem", "Dofs a side", *(f"p = {p}" for p in degrees)], rows))
