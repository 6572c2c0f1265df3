"""Transport in media, against the results of others: the demos, run for several settings."""

import contextlib
import io
import runpy
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import cgweno_dolfinx as cgweno
from studies.cases import curve, samples
from studies.report import Report, table

# At the outlet, x = 0, 0.1, ..., 1, by Peclet number: Smith and Hutton's reference solution, as it
# is commonly quoted.
OUTLET = {
    10: (1.989, 1.402, 1.146, 0.946, 0.775, 0.621, 0.480, 0.349, 0.227, 0.111, 0.0),
    100: (2.0, 1.940, 1.836, 1.627, 1.288, 0.869, 0.480, 0.209, 0.070, 0.017, 0.0),
    1000: (2.0, 2.0, 2.0, 1.985, 1.841, 0.951, 0.154, 0.001, 0.0, 0.0, 0.0),
    np.inf: tuple(1 + np.tanh(10 - 2 * np.arange(11))),  # the inlet's profile, mirrored
}


def run_demo(name: str, *arguments: Any) -> dict[str, Any]:
    """A demo's variables when it has run, and as ``log`` any CSV file that it wrote."""
    path = str(Path(__file__).parents[1] / f"{name}.py")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(MPI.COMM_WORLD.bcast(folder)),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(sys, "argv", [path, *map(str, arguments)]),
    ):
        variables = runpy.run_path(path)
        MPI.COMM_WORLD.barrier()
        for log in Path("out").glob("*.csv"):
            variables["log"] = np.genfromtxt(log, delimiter=",", names=True)
        MPI.COMM_WORLD.barrier()
    return variables


def _panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5 * count, 3.8), layout="constrained")
    return figure, figure.subplots(1, count)


def _map(axes: Any, u: fem.Function, title: str) -> None:
    points, values = samples(u, u.function_space.ufl_element().basix_element.points)
    points, kept = np.unique(points.round(9), axis=0, return_index=True)
    axes.figure.colorbar(axes.tripcolor(*points.T, values[kept], shading="gouraud"))
    axes.set(aspect="equal", title=title)


def ogata_banks(report: Report) -> None:
    (figure, axes), rows = _panels(1), []
    for peclet in (10, 1000) if report.quick else (0.1, 1, 10, 100, 1000):
        demo = run_demo("ogata_banks", "--peclet", peclet)
        x, c = curve(demo["c"])
        axes.plot(x, c, label=f"cell Peclet number {peclet}")
        axes.plot(x, demo["exact"](x[None]), "k:", linewidth=1)
        rows.append([peclet, demo["solver"].steps, f"{demo['error']:.1e}"])
    axes.set(xlim=(0, 1.2), xlabel="x", ylabel="c; exact in dots")
    axes.legend(fontsize="small")
    report.save("ogata-banks", figure)
    report.fill("ogata-banks", table(["Cell Peclet number", "Steps", "L1 error"], rows))


def outlet(u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """x and u along the right half of the lower side of a mesh of quadrilaterals."""
    along = np.linspace(0, 1, 9)
    points, values = samples(u, np.array([(a, b) for a in along for b in along]))
    chosen = np.flatnonzero((points[:, 1] < 1e-12) & (points[:, 0] > -1e-12))
    chosen = chosen[points[chosen, 0].argsort()]
    return points[chosen, 0], values[chosen]


def smith_hutton(report: Report) -> None:
    (figure, (left, right)), rows, places = _panels(2), [], np.linspace(0, 1, 11)
    for peclet, theirs in OUTLET.items():
        demo = run_demo("smith_hutton", "--peclet", peclet, "--cells", 6 if report.quick else 40)
        x, u = outlet(demo["u"])
        right.plot(x, u, label=f"Pe = {peclet:g}")
        right.plot(places, theirs, "k.")
        difference = abs(np.interp(places, x, u) - theirs)[1:].max()
        rows.append([f"{peclet:g}", demo["result"].iterations, f"{difference:.4f}"])
    _map(left, demo["u"], "No diffusion")
    right.set(xlabel="x", title="The outlet; reference in dots")
    right.legend()
    report.save("smith-hutton", figure)
    report.fill("smith-hutton", table(["Pe", "Iterations", "Greatest difference"], rows))


def blankenbach(report: Report) -> None:
    (figure, (left, right)), rows = _panels(2), [["*Published*", "*4.884*", "*42.865*"]]
    for cells in (8,) if report.quick else (10, 20, 32):
        demo = run_demo("blankenbach", "--cells", cells)
        log = demo["log"][1:]
        rows.append([f"{cells} x {cells}", f"{-log['top_flux'][-1]:.4f}", f"{demo['rms']:.4f}"])
    _map(left, demo["T"], "Temperature")
    right.plot(log["t"], -log["top_flux"], label="out at the top")
    right.axhline(4.884, color="k", linestyle=":", label="published")
    right.set(xlabel="t", title="Heat flux")
    right.legend()
    report.save("blankenbach", figure)
    report.fill("blankenbach", table(["Cells", "Nusselt number", "RMS velocity"], rows))


def welge(demo: dict[str, Any], x: np.ndarray) -> np.ndarray:
    """The exact saturation of the demo's flood along a line, for the water that it injected."""
    s, swept = np.linspace(0, 1, 2001), demo["log"]["in_entered"][-1] / demo["porosity"]
    return s[np.argmax(s**2 / (s**2 + (1 - s) ** 2 / 2) - np.outer(x / swept, s), axis=1)]


def five_spot(report: Report) -> None:
    (figure, (left, right)), rows = _panels(2), []
    cells = "--cells", 8 if report.quick else 24
    spot, line = (
        run_demo("five_spot", *cells),
        run_demo("five_spot", *cells, "--line", "--time", 0.2),
    )
    error = cgweno.l1_error(line["s"], lambda x: welge(line, x[0]))
    for name, demo, distance in ("Five-spot", spot, ""), ("Along a line", line, f"{error:.1e}"):
        log = demo["log"]
        lost = abs(log["in_entered"] + log["out_entered"] - log["mass"]).max()
        extremes = f"[{log['min'].min():.3f}, {log['max'].max():.3f}]"
        rows.append([name, extremes, f"{log['in_entered'][-1]:.3f}", f"{lost:.0e}", distance])
    _map(left, spot["s"], "Five-spot")
    points, s = samples(line["s"], line["s"].function_space.ufl_element().basix_element.points)
    x = np.linspace(0, 1, 500)
    right.plot(points[:, 0], s, ".", label="all nodes")
    right.plot(x, welge(line, x), "k", linewidth=1, label="Buckley and Leverett")
    right.set(xlabel="x", title="Along a line")
    right.legend()
    report.save("five-spot", figure)
    header = "Flood", "Saturation", "Water injected", "Water lost", "L1 error"
    report.fill("five-spot", table(header, rows))


def _diffuse(mesh: Any, is_periodic: bool, D: float, scheme: cgweno.Scheme, t_end: float) -> Any:
    """The seconds that a run takes, with its set-up; its steps; and its error."""

    def exact(x: Any, t: Any, lib: Any = ufl) -> Any:
        x, y = x[0] - t, x[1] - 0.6 * t
        if is_periodic:
            return lib.exp(-8 * np.pi**2 * D * t) * lib.sin(2 * np.pi * x) * lib.sin(2 * np.pi * y)
        width = 0.01 + 4 * D * t
        return 0.01 / width * lib.exp(-((x - 0.3) ** 2 + (y - 0.3) ** 2) / width)

    u = fem.Function(cgweno.create_space(mesh, 3))
    u.interpolate(lambda x: exact(x, 0, np))
    law = cgweno.ConservationLaw.transport(
        (1.0, 0.6), diffusivity=D, dirichlet=None if is_periodic else exact
    )
    start, solver, errors = time.process_time(), cgweno.Solver(law, u, scheme), []
    seconds = 0.0
    for t in t_end * np.array([0.02, 1.0]):  # while the decay is fast, and at the end
        solver.run(t)
        seconds += time.process_time() - start
        errors.append(cgweno.l1_error(u, lambda x, t=t: exact(x, t, np)))
        start = time.process_time()
    return seconds, solver.steps, max(errors)


def stiff_cost(report: Report) -> None:
    rows, cells = [], [4 if report.quick else 33] * 2
    for cell in "quadrilateral", "triangle":
        for name, is_periodic in ("Periodic wave", True), ("Hill", False):
            mesh = cgweno.create_box(
                MPI.COMM_WORLD, (0, 0), (1, 1), cells, cell_type=cell, periodic=is_periodic
            )
            for label, scheme in (
                ("`Scheme()`", cgweno.Scheme()),
                ("`sharp`", cgweno.Scheme.sharp()),
            ):
                turns = [
                    [_diffuse(mesh, is_periodic, D, scheme, 1.0) for D in (1e-4, 1.0)]
                    for _ in range(1 if report.quick else 3)
                ]
                low, high = (min(runs) for runs in zip(*turns, strict=True))
                each = [f"{run[0]:.2f} s, {run[1]} steps, {run[2]:.0e}" for run in (low, high)]
                rows.append([cell, name, label, *each, f"**{high[0] / low[0]:.1f}**"])
    report.fill("stiff", table(["Cells", "Problem", "Scheme", "D = 1e-4", "D = 1", "Ratio"], rows))
