"""Error against CPU time, beside PyClaw if PYCLAW_PYTHON names a Python that has it."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cgweno_dolfinx import Scheme
from cgweno_dolfinx._command.problems import PROBLEMS
from studies.cases import solve
from studies.report import Report, table
from studies.two_dimensions import error_of

# For each problem: the error to reach; our degrees with their sizes; PyClaw's schemes with theirs.
_RACES = {
    "rotation": (
        1.5e-2,
        {2: (64, 96, 128, 192), 3: (63, 96, 126, 192), 4: (64, 96, 128, 192)},
        {"MC": (64, 128, 192, 256), "superbee": (64, 96, 128, 192), "WENO5": (64, 128, 176)},
    ),
    "advection-2d": (
        1e-7,
        {4: (32, 64, 96), 6: (24, 36, 54, 72), 8: (24, 32, 48, 64)},
        {"MC": (64, 128, 256), "WENO5": (64, 128, 192)},
    ),
    "kpp": (
        1.0,
        {1: (128, 256), 2: (128, 256), 4: (128, 256)},
        {"MC": (128, 256), "WENO5": (128, 256)},
    ),
    "vortex": (
        7e-6,
        {2: (128, 192, 256), 3: (96, 126, 162), 4: (96, 128, 160)},
        {"MC": (128, 256), "WENO5": (128, 192, 256)},
    ),
}
Point = tuple[float, float]


def _ours(problem: str, degree: int, dofs: int, repeats: int) -> Point:
    scheme = Scheme.sharp(None if problem == "advection-2d" else PROBLEMS[problem].bounds)
    results = [solve(problem, degree, dofs, scheme) for _ in range(repeats)]
    error = results[0].error / 20**2 if problem == "vortex" else error_of(problem, results[0])
    return min(result.seconds for result in results), error


def _theirs(python: str, problem: str, scheme: str, cells: int, repeats: int) -> Point:
    words = [python, Path(__file__).with_name("pyclaw_runs.py"), problem, scheme, str(cells)]
    with tempfile.TemporaryDirectory() as folder:  # PyClaw leaves a log behind
        runs = [json.loads(subprocess.check_output(words, cwd=folder)) for _ in range(repeats)]
    return min(run["seconds"] for run in runs), runs[0]["error"]


def _time_to(target: float, points: list[Point]) -> float:
    """Interpolated on logarithmic axes; the first run's time if that is already good enough."""
    seconds, errors = np.log(points).T
    return float(np.exp(np.interp(-np.log(target), -errors, seconds, right=np.inf)))


def study(report: Report) -> None:
    python, repeats = os.environ.get("PYCLAW_PYTHON"), 1 if report.quick else 2
    figure, rows = Figure(figsize=(11, 8), layout="constrained"), []
    for axes, (problem, (target, ours, theirs)) in zip(
        figure.subplots(2, 2).flat, _RACES.items(), strict=True
    ):
        lines = {
            f"sharp, p = {p}": [
                _ours(problem, p, n, repeats) for n in ([4 * p] if report.quick else sizes)
            ]
            for p, sizes in ours.items()
        }
        for scheme, sizes in theirs.items() if python else ():
            runs = sizes[: 1 if report.quick else None]
            lines[f"PyClaw {scheme}"] = [_theirs(python, problem, scheme, n, repeats) for n in runs]
        for name, points in lines.items():
            axes.loglog(*zip(*points, strict=True), "s--" if "PyClaw" in name else "o-", label=name)
            seconds = _time_to(target, points)
            rows.append(
                [
                    problem,
                    f"{target:g}",
                    name,
                    f"{seconds:.3f}" if seconds < np.inf else "not reached",
                ]
            )
        axes.axhline(target, color="gray", linewidth=0.6)
        axes.set(title=problem, xlabel="CPU seconds", ylabel="L1 error")
        axes.legend()
    report.save("work-precision", figure)
    report.fill(
        "work-precision", table(["Problem", "Error", "Scheme", "CPU seconds to reach it"], rows)
    )


def quadrants(report: Report) -> None:
    """At equal dofs, since the jet is unstable and has no error to measure."""
    python, rows, schemes = os.environ.get("PYCLAW_PYTHON"), [], ("MC", "MC, split")
    for dofs, repeats in [(16, 1)] if report.quick else [(128, 3), (200, 3), (400, 1)]:
        runs = [solve("quadrants", 2, dofs, Scheme.sharp()) for _ in range(repeats)]
        seconds, stages = min(run.seconds for run in runs), runs[0].solver.stages
        row = [f"{dofs} x {dofs}", stages, f"{1e9 * seconds / stages / (dofs + 1) ** 2:.0f}"]
        row += [f"{seconds:.2f}"]
        for scheme in schemes:
            theirs = _theirs(python, "quadrants", scheme, dofs, repeats)[0] if python else np.nan
            row += [f"{theirs:.2f}", f"**{seconds / theirs:.2f}**"] if python else ["not run", ""]
        rows.append(row)
    header = ["Nodes", "Stages", "ns a node and stage", "Seconds"]
    header += [word for scheme in schemes for word in (scheme, "Ratio")]
    report.fill("quadrants", table(header, rows))
