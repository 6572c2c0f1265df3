"""The shock tubes and the isentropic vortex, with ``Scheme.sharp``."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import cgweno_dolfinx as cgweno
from cgweno_dolfinx._command.problems import PROBLEMS
from studies.cases import COMM, bent, curve, unstructured
from studies.report import Report, table

TUBES = {"sod": 240, "lax": 240, "123": 240, "leblanc": 240, "shu-osher": 480, "blast-waves": 480}
VORTEX_MESHES = ("boxes", "gmsh triangles", "curved boxes", "curved triangles")
# Cell averages of the density, from PyClaw's MC scheme on 7,680 cells.
_STORED = {"shu-osher": "shu_osher_density_7680.npy", "blast-waves": "blast_density_7680.npy"}


class Tube(NamedTuple):
    """The density's mean error and its total variation over the right one; x and both densities."""

    error: float
    variation: float
    curves: tuple[np.ndarray, np.ndarray, np.ndarray]


def tube(name: str, degree: int, shift: float = 0.0, dg: bool = False) -> Tube:
    """A node on a jump has the mean state; with a ``shift``, that of one side."""
    problem, scheme = PROBLEMS[name], cgweno.Scheme.sharp()
    shifted = dataclasses.replace(problem, initial=lambda x: problem.initial(x + shift))
    u = shifted.create_solution(problem.create_mesh(COMM, degree, TUBES[name]), degree, scheme, dg)
    cgweno.Solver(problem.law, u, scheme).run(problem.t_end)
    (low,), (high,), exact = problem.lower, problem.upper, problem.exact(problem.t_end)
    if exact is None:
        stored = np.load(Path(__file__).parents[1] / "data" / _STORED[name])
        centers = low + (high - low) * (np.arange(len(stored)) + 0.5) / len(stored)

        def exact(x: np.ndarray) -> np.ndarray:
            return np.interp(x[0], centers, stored)

    error = cgweno.l1_error(u, exact, component=0, quadrature_degree=31) / (high - low)
    x, density = curve(u)
    variations = [abs(np.diff(values)).sum() for values in (density, exact(x[None]))]
    return Tube(error, variations[0] / variations[1], (x, density, exact(x[None])))


def shock_tubes(report: Report) -> None:
    figure, rows = Figure(figsize=(12, 6.5), layout="constrained"), []
    for axes, (name, dofs) in zip(figure.subplots(2, 3).flat, TUBES.items(), strict=True):
        runs = [tube(name, degree) for degree in (1, 2, 3, 4)]
        sides = [tube(name, 2, shift).error for shift in (1e-9, -1e-9)]
        rows.append([name, dofs, *(f"{run.error:.2e}" for run in runs)])
        rows[-1] += [f"{runs[1].variation:.3f}", ", ".join(f"{error:.2e}" for error in sides)]
        rows[-1].append("{:.2e}, {:.3f}".format(*tube(name, 2, dg=True)))
        x, density, exact = runs[1].curves
        axes.plot(x, exact, "k", linewidth=0.7)
        axes.plot(x, density)
        axes.set(title=name, yscale="log" if name == "leblanc" else "linear")
    report.save("shock-tubes", figure)
    header = ["Problem", "Dofs", *(f"p = {p}" for p in (1, 2, 3, 4))]
    report.fill(
        "shock-tubes", table([*header, "Variation, p = 2", "One-sided, p = 2", "DG, p = 2"], rows)
    )


def _vortex_mesh(kind: str, cells: int) -> Any:
    if kind == "gmsh triangles":
        mesh = unstructured(cells)
    else:
        cell = "triangle" if "triangles" in kind else "quadrilateral"
        mesh = cgweno.create_box(COMM, (0, 0), (1, 1), (cells, cells), cell_type=cell)
    mesh = bent(mesh, 2) if "curved" in kind else mesh
    mesh.geometry.x[:, :2] = 14 * mesh.geometry.x[:, :2] - 6.75
    return mesh


def vortex_order(kind: str, degree: int, dg: bool = False) -> tuple[float, float]:
    """The mean error of the density on the finer of two meshes, and the order between them."""
    problem, scheme, errors, counts = PROBLEMS["vortex"], cgweno.Scheme.sharp(), [], []
    for dofs in 144, 216:  # on coarser meshes the sensor still acts, which flatters the order
        mesh = _vortex_mesh(kind, dofs // degree)
        u = problem.create_solution(mesh, degree, scheme, dg)
        cgweno.Solver(problem.law, u, scheme).run(0.5)
        errors.append(cgweno.l1_error(u, problem.exact(0.5), component=0) / 14**2)
        counts.append(mesh.topology.index_map(2).size_global)
    return errors[1], 2 * np.log(errors[0] / errors[1]) / np.log(counts[1] / counts[0])


def vortex(report: Report) -> None:
    degrees = (1, 2, 3, 4)[: 1 if report.quick else 4]
    rows = [
        [
            kind + ", DG" * dg,
            *("{:.1e} ({:.1f})".format(*vortex_order(kind, p, dg)) for p in degrees),
        ]
        for dg in (False, True)
        for kind in VORTEX_MESHES[: 2 if dg else None]
    ]
    report.fill("vortex", table(["Cells", *(f"p = {degree}" for degree in degrees)], rows))
