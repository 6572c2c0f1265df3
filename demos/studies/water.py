"""Shallow water, against exact solutions and the laboratory."""

import os
import time
from pathlib import Path

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from studies.cases import COMM, curve, samples
from studies.media import run_demo
from studies.report import Report, table
from studies.water_problems import FLOWS, implied_steps

_SPACES = {"CG": "Lagrange", "DG": "DG"}


def exact_solutions(report: Report) -> None:
    figure, rows = Figure(figsize=(12, 6.5), layout="constrained"), []
    panels = iter(figure.subplots(2, 3).flat)
    for name, flow in FLOWS.items():
        sizes = (4, 8) if report.quick else (20, 60) if flow.dim == 2 else (50, 200)
        rows.append([name, ", ".join(map(str, sizes))])
        cases = [("Lagrange", 2, ""), ("DG", 2, "")]
        cases += [("Lagrange", 1, "gmsh"), ("DG", 2, "gmsh")] * (flow.dim == 2)
        for family, degree, kind in cases:
            solvers = [flow.solver((family, degree), n, kind) for n in sizes]
            for solver in solvers:
                solver.run(flow.t_end)
            rows[-1].append(", ".join(f"{flow.error(solver):.1e}" for solver in solvers))
            if flow.dim == 2:
                implied = implied_steps(flow, (family, degree), sizes[1], kind)
                rows[-1][-1] += f" ({solvers[1].steps / implied:.2f})"
            if (family, kind) == ("Lagrange", "") and name != "Thacker, radial":
                x, depth = curve(solvers[1].u) if flow.dim == 1 else _section(solvers[1].u)
                points, axes = np.array([x, 2 + 0 * x]), next(panels)
                bed = flow.bed(points)
                axes.plot(x, bed + flow.exact(points, flow.t_end)[0], "k", linewidth=0.7)
                axes.plot(x, bed + depth)
                axes.fill_between(x, bed, bed.min(), color="tan")
                axes.set(title=name)
        rows[-1] += [""] * (6 - len(rows[-1]))
    report.save("water", figure)
    header = ["Problem", "Cells a side", "CG", "DG", "CG, gmsh, p = 1", "DG, gmsh"]
    report.fill("water", table(header, rows))


def _section(u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """Along y = 2."""
    points, values = samples(u, u.function_space.ufl_element().basix_element.points)
    x, kept = np.unique(points[np.isclose(points[:, 1], 2), 0].round(9), return_index=True)
    return x, values[np.isclose(points[:, 1], 2)][kept]


def ritter(report: Report) -> None:
    flow, rows = FLOWS["Ritter"], []
    for label, family in _SPACES.items():
        halves = {p: 200 // (p + (label == "DG")) for p in (1, 2, 3, 4)}
        solvers = [flow.solver((family, p), 2 * half) for p, half in halves.items()]
        for solver in solvers:
            solver.run(flow.t_end)
        rows.append([label, *(f"{flow.error(solver):.1e}" for solver in solvers)])
    report.fill("ritter", table(["Space", *(f"p = {p}" for p in (1, 2, 3, 4))], rows))


def run_up(report: Report) -> None:
    sizes, rows = (85,) if report.quick else (425, 850, 1700), []
    for label, family in _SPACES.items():
        runs = [run_demo("solitary_wave", "--space", family, "--cells", n) for n in sizes]
        rows.append([label, *(f"{max(run['reached']):.4f}" for run in runs)])
    report.fill("run-up", table(["Space", *(f"{n} cells" for n in sizes)], rows))


def monai(report: Report) -> None:
    """It needs the folder of the data in MONAI_DATA, and without it leaves the page alone."""
    if not (folder := os.environ.get("MONAI_DATA")):
        print("monai: skipped; set MONAI_DATA to the folder that demos/monai.py describes")
        return
    start = time.perf_counter()
    run = run_demo("monai", Path(folder).resolve(), *["--cells", 20] * report.quick)
    seconds, log, measured = time.perf_counter() - start, run["log"], run["measured"]
    figure, rows = Figure(figsize=(12, 5), layout="constrained"), []
    panels = figure.subplot_mosaic([["flood", name] for name in run["gauges"]], width_ratios=(5, 4))
    for (name, place), theirs in zip(run["gauges"].items(), measured.T[1:], strict=True):
        rows.append([name[-1]])
        for label, times, levels in (
            ("measured", measured[:, 0], theirs),
            ("computed", log["t"], log[f"{name}_surface"]),
        ):
            panels[name].plot(
                times, 100 * levels, "k" if label == "measured" else "C0", label=label
            )
            rows[-1].append(f"{100 * levels.max():.2f} cm at {times[levels.argmax()]:.2f} s")
        panels[name].set(xlim=(10, 25), ylabel=f"Gauge {name[-1]}, cm")
        panels["flood"].annotate(f"\N{BULLET} {name[-1]}", place, va="center", color="white")
    panels[name].set(xlabel="t, s")
    panels[name].legend(loc="upper left")
    nodes = run["bed"].function_space.ufl_element().basix_element.points
    (points, bed), (_, depth) = samples(run["bed"], nodes), samples(run["flood"], nodes)
    points, kept = np.unique(points.round(9), axis=0, return_index=True)
    axes, bed, depth = panels["flood"], bed[kept], depth[kept]
    grid = Triangulation(*points.T)
    axes.tripcolor(grid, bed, cmap="copper_r", vmin=0, vmax=0.25)
    water = axes.tripcolor(grid, np.where(depth > 1e-4, 100 * (bed + depth), np.nan))
    axes.tricontour(grid, bed, [0], colors="white", linewidths=0.6)
    axes.set(aspect="equal", xlim=(1.8, 5.488), title="Surface at t = 17 s, and the coast at rest")
    figure.colorbar(water, label="cm")
    report.save("monai", figure)
    took = f"The run took {seconds:.0f} s on {COMM.size} rank{'s' * (COMM.size > 1)}."
    report.fill("monai", f"{table(['Gauge', 'Measured peak', 'Computed peak'], rows)}\n\n{took}")
