"""Sections 7.3 and 7.4, the rotation and KPP; and the rotation on other cells."""

import dataclasses
from typing import Any

from matplotlib.figure import Figure

from cgweno_dolfinx import Scheme
from cgweno_dolfinx._command.problems import PROBLEMS
from studies import kpp_reference
from studies.cases import COMM, Result, averages, solve, unstructured
from studies.report import Report, table

DEGREES = (1, 2, 4)
# From the captions of the paper's figures, for each degree.
_ROTATION = {
    "cg": ("3.70e-02, [-0.399, 1.367]", "3.17e-02, [-0.377, 1.476]", "4.19e-02, [-0.480, 1.429]"),
    "ho": ("1.47e-02, [-0.055, 1.122]", "1.23e-02, [-0.213, 1.183]", "1.25e-02, [-0.265, 1.266]"),
    "lo": ("1.10e-01, [0.003, 0.478]", "1.10e-01, [0.004, 0.465]", "1.11e-01, [0.004, 0.501]"),
    "weno": ("2.68e-02, [-0.001, 0.993]", "2.67e-01, [0.000, 0.981]", "2.76e-02, [0.000, 0.998]"),
}
_KPP = {
    "cg": ("[-11.752, 24.446]", "[-16.934, 29.237]", "[-16.260, 28.369]"),
    "ho": ("[-2.986, 15.271]", "[-8.503, 19.027]", "[-10.828, 22.094]"),
    "lo": ("[0.785, 10.893]", "[0.785, 10.885]", "[0.785, 10.882]"),
    "weno": ("[0.785, 10.990]", "[0.785, 10.983]", "[0.778, 10.980]"),
}


def error_of(problem: str, result: Result) -> float:
    """E1, or for KPP the distance to the reference solution."""
    if problem == "kpp":
        return kpp_reference.distance(averages(result.solver.u, problem))
    return result.error


def _compare(report: Report, problem: str, published: dict[str, tuple[str, ...]]) -> None:
    figure, rows = Figure(figsize=(12.5, 7.6), layout="constrained"), []
    grid, bounds = figure.subplots(3, 5), PROBLEMS[problem].bounds
    for column, method in enumerate([*published, "sharp"]):
        scheme = Scheme.sharp()
        if method != "sharp":
            scheme = Scheme(method=method, **PROBLEMS[problem].published)
        if (problem, method) == ("kpp", "cg"):
            scheme = dataclasses.replace(scheme, mass="lumped")
        for row, degree in enumerate(DEGREES):
            result = solve(problem, degree, 16 if report.quick else 128, scheme)
            theirs = f"*{published[method][row]}*" if method in published else ""
            name = method.upper() if theirs else "`Scheme.sharp`"
            rows.append([name, degree, f"{error_of(problem, result):#.3g}", result.range(), theirs])
            axes = grid[row, column]
            image = axes.imshow(averages(result.solver.u, problem).T, origin="lower", clim=bounds)
            axes.set(title=f"{name.strip('`')}, p = {degree}", xticks=[], yticks=[])
    figure.colorbar(image, ax=grid, shrink=0.5)
    report.save(problem, figure)
    error = "Distance" if problem == "kpp" else "E1"
    report.fill(problem, table(["Method", "p", error, "Range", "*Paper*"], rows))


def rotation(report: Report) -> None:
    _compare(report, "rotation", _ROTATION)


def kpp(report: Report) -> None:
    _compare(report, "kpp", _KPP)


def _row(result: Result) -> list[Any]:
    dofs = result.solver.u.function_space.dofmap.index_map.size_global
    return [f"{dofs:,}", f"{result.error:.2e}", result.range()]


def triangles(report: Report) -> None:
    rows = [
        [
            name,
            p,
            *_row(solve("rotation", p, unstructured((12 if report.quick else 128) // p), scheme)),
        ]
        for name, scheme in (("`Scheme()`", Scheme()), ("`Scheme.sharp`", Scheme.sharp()))
        for p in DEGREES
    ]
    report.fill("triangles", table(["Scheme", "p", "Dofs", "E1", "Range"], rows))


def three_dimensions(report: Report) -> None:
    rows = []
    for cell, dofs in ("hexahedron", 36), ("tetrahedron", 24):
        for p in DEGREES[: 2 if report.quick else 3]:
            mesh = PROBLEMS["rotation-3d"].create_mesh(COMM, p, 4 if report.quick else dofs, cell)
            results = [
                solve("rotation-3d", p, mesh, s, t_end=0.25) for s in (Scheme(), Scheme.sharp())
            ]
            rows.append([cell, p, *_row(results[0]), f"{results[1].error:.2e}"])
    report.fill("3d", table(["Cells", "p", "Dofs", "E1", "Range", "E1, `Scheme.sharp`"], rows))


def variants(report: Report) -> None:
    """The stencils have weights with the same sum, so that only the candidates differ."""
    options: dict[str, tuple[dict[str, Any], float]] = {
        "`Scheme()`": ({}, 1),
        '`stencil="vertex"`': ({"stencil": "vertex"}, 0.5),
        '`stencil="barycenter"`': ({"stencil": "barycenter"}, 0.5),
        "`skip_smooth=True`": ({"skip_smooth": True}, 1),
        '`recovery="averaging"`': ({"recovery": "averaging"}, 1),
        '`mass="lumped"`': ({"mass": "lumped"}, 1),
    }
    rows = []
    for name, (changes, share) in options.items():
        for degree, weight in ((2, 1e-2), (4, 3e-4))[: 1 if report.quick else 2]:
            rows.append([name, degree])
            for problem, dofs in ("rotation", 64), ("kpp", 128):
                fields = {"neighbor_weight": weight, **PROBLEMS[problem].published, **changes}
                fields["neighbor_weight"] *= share
                result = solve(problem, degree, 8 if report.quick else dofs, Scheme(**fields))
                rows[-1] += [f"{error_of(problem, result):#.3g}", result.range()]
    report.fill(
        "variants", table(["Variant", "p", "Rotation E1", "Range", "KPP distance", "Range"], rows)
    )
