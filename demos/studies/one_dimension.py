"""Sections 7.1 and 7.2: advection and Burgers' equation on an interval."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cgweno_dolfinx import Scheme
from cgweno_dolfinx._command.problems import PROBLEMS
from studies.cases import curve, solve
from studies.report import Report, table

_PAPER = {"neighbor_weight": 1e-3, "epsilon": 1e-6}
COLUMNS = {
    "CG": ("cg", Scheme(method="cg")),
    "VMS": ("vms", Scheme(method="vms", omega=0.1)),
    "WENO, q = 3": ("weno", Scheme(q=3, **_PAPER)),
    "WENO, q = 1": ("weno", Scheme(q=1, **_PAPER)),
}
# The paper's table of minima and maxima, for p = 1, 2 and 4.
_STEP_AND_BUMP = {
    "cg": ((-0.2210, 1.1725), (-0.2704, 1.3186), (-0.3303, 1.2257)),
    "ho": ((-0.0564, 1.0564), (-0.0821, 1.0821), (-0.1557, 1.1560)),
    "lo": ((0.0026, 0.8424), (0.0022, 0.8428), (0.0000, 0.8427)),
    "weno": ((-0.0066, 1.0066), (-0.0013, 1.0013), (0.0000, 0.9999)),
}


def published_rows() -> list[dict[str, str]]:
    """The paper's two convergence tables."""
    with (Path(__file__).parents[1] / "data" / "published_1d_errors.csv").open() as file:
        return list(csv.DictReader(file))


def table_error(row: dict[str, str], scheme: Scheme) -> float:
    """Our error for a row, with a step so short that the integrator's error is negligible."""
    degree, dofs = int(row["degree"]), int(row["dofs"])
    return solve(
        row["problem"], degree, dofs, scheme, dt=0.3 / (degree * dofs), integrator="rk5"
    ).error


def convergence(report: Report) -> None:
    ratios: dict[tuple[str, str], list[float]] = {}
    for problem in "advection", "burgers":
        rows, previous = [], {}
        for row in published_rows():
            if row["problem"] != problem or (report.quick and int(row["dofs"]) > 64):
                continue
            rows.append([row["degree"], row["dofs"]])
            for name, (column, scheme) in COLUMNS.items():
                error, published = table_error(row, scheme), float(row[column])
                coarser = previous.get((name, row["degree"]))
                order = f" ({np.log2(coarser / error):.1f})" if coarser else ""
                rows[-1] += [f"{error:.2e}{order}"] + [f"*{published:.2e}*"] * (
                    name != "WENO, q = 3"
                )
                previous[name, row["degree"]] = error
                if published >= 1e-10:
                    ratios.setdefault((problem, name), []).append(error / published)
        header = ["p", "Dofs", "CG", "*paper*", "VMS", "*paper*", *list(COLUMNS)[2:], "*paper*"]
        report.fill(problem, table(header, rows))
    summary = [
        [
            problem,
            *(f"{min(ratios[problem, c]):.3f} to {max(ratios[problem, c]):.3f}" for c in COLUMNS),
        ]
        for problem in ("advection", "burgers")
    ]
    report.fill("ratios", table(["Problem", *COLUMNS], summary))


def _profiles(report: Report, problem: str, methods: list[str], **fields: Any) -> dict:
    figure, results = Figure(figsize=(3.2 * len(methods), 3.2), layout="constrained"), {}
    x = np.linspace(0, 1, 2001)[:-1]
    for axes, method in zip(figure.subplots(1, len(methods), sharey=True), methods, strict=True):
        axes.plot(x, PROBLEMS[problem].exact(1.0)(x[None]), "k--", linewidth=0.8, label="exact")
        for degree in 1, 2, 4:
            scheme, dofs = Scheme(method=method, **fields), 40 if report.quick else 200
            results[method, degree] = solve(
                problem, degree, dofs, scheme, t_end=1.0, dt=0.1 / dofs / degree
            )
            axes.plot(*curve(results[method, degree].solver.u), linewidth=1, label=f"p = {degree}")
        axes.set_title(method.upper())
    axes.legend()
    report.save(problem, figure)
    return results


def step_and_bump(report: Report) -> None:
    results = _profiles(report, "step-bump", list(_STEP_AND_BUMP), **_PAPER)
    rows = [
        [method.upper(), degree, results[method, degree].range(4), f"*[{low:.4f}, {high:.4f}]*"]
        for method, ranges in _STEP_AND_BUMP.items()
        for degree, (low, high) in zip((1, 2, 4), ranges, strict=True)
    ]
    report.fill("step-bump", table(["Method", "p", "Range", "*Paper*"], rows))


def shock(report: Report) -> None:
    x = np.array([[0.5 - 1e-12]])
    peak, rows = PROBLEMS["burgers"].exact(1.0)(x)[0], []
    results = _profiles(report, "burgers", ["ho", "lo", "weno"])
    results["weno with r = 2", 1] = solve("burgers", 1, 200, Scheme(**_PAPER), t_end=1.0, dt=5e-4)
    for (method, degree), result in results.items():
        values = curve(result.solver.u)[1]
        ripple = abs(np.diff(values)).sum() - 2 * np.ptp(values)
        rows.append(
            [
                method[:4].upper() + method[4:],
                degree,
                f"{result.error:.2e}",
                f"{result.most / peak:.3f}",
                f"{max(ripple, 0):.4f}",
            ]
        )
    report.fill("shock", table(["Method", "p", "L1 error", "Maximum / exact", "Ripples"], rows))
