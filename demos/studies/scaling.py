"""Cost and memory as the dofs and the ranks grow."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numba

from studies.report import Report, table

_NAMES = {"sharp": "`Scheme.sharp`", "published": "`Scheme()`"}
_LATENCY = 30e-6  # assumed for the estimate: seconds for an exchange or a reduction on 1,000 ranks


def _probe(
    problem: str, dofs: int, preset: str, steps: int, ranks: int = 1, element: tuple = (4,)
) -> dict[str, Any]:
    words = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    words += [sys.executable, "-m", "studies.probe"]
    words += map(str, (problem, dofs, preset, steps, *element))
    start = time.time()
    output = subprocess.check_output(
        words, cwd=Path(__file__).parents[1], env=os.environ.copy(), stdin=subprocess.DEVNULL
    )
    result = json.loads(output)
    return result | {"first_step": result["first_step"] - start}


def machine(report: Report) -> None:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    vectors = " with AVX-512" * any("avx512f" in line for line in lines)
    versions = f"DOLFINx {dolfinx.__version__}, {MPI.get_vendor()[0]}, "
    versions += f"Numba {numba.__version__}, Python {platform.python_version()}"
    report.fill("machine", f"Measured on {os.cpu_count()} cores of an {name}{vectors}; {versions}.")


def size(report: Report) -> None:
    rows = []
    for cell, degree in (
        ("quadrilateral", 4),
        ("triangle", 2),
        ("hexahedron", 4),
        ("tetrahedron", 2),
    ):
        problem, sizes = (
            ("rotation-3d", (44, 100)) if "hedron" in cell else ("rotation", (316, 1000))
        )
        for preset in _NAMES if degree == 4 else ["sharp"]:
            for dofs, steps in [(8, 1)] if report.quick else zip(sizes, (5, 1), strict=True):
                run = _probe(problem, dofs, preset, steps, element=(degree, cell))
                figures = f"{run['cost']:.1f}", f"{run['memory']:.0f}", f"{run['setup']:.1f}"
                rows.append([cell, degree, _NAMES[preset], f"{run['dofs']:,}", *figures])
    header = ["Cells", "p", "Scheme", "Dofs", "ns a dof and stage", "Peak bytes a dof", "Set-up, s"]
    report.fill("size", table(header, rows))


def gas_size(report: Report) -> None:
    rows = []
    for cell, degrees in ("quadrilateral", (1, 2, 4)), ("triangle", (1, 2)), ("hexahedron", (1, 2)):
        problem, dofs, width = ("sedov", 100, 5) if cell == "hexahedron" else ("vortex", 1000, 4)
        for degree in degrees:
            run = _probe(problem, 8 if report.quick else dofs, "sharp", 1, element=(degree, cell))
            rows.append([cell, degree, f"{run['cost']:.0f}", f"{run['memory'] / width:.0f}"])
    header = ["Cells", "p", "ns a node and stage", "Peak bytes a node and component"]
    report.fill("gas-size", table(header, rows))


def ranks(report: Report) -> None:
    rows, estimates = [], []
    for preset, problem, dofs, element in (
        ("sharp", "rotation", 1000, (4, "quadrilateral")),
        ("sharp", "rotation", 1000, (2, "triangle")),
        ("sharp", "rotation-3d", 99, (3, "tetrahedron")),
        ("published", "rotation", 1000, (4, "quadrilateral")),
    ):
        turns = [
            [_probe(problem, 12 if report.quick else dofs, preset, 1, n, element) for n in (1, 2)]
            for _ in range(1 if report.quick else 2)
        ]
        one, two = (min(runs, key=lambda run: run["cost"]) for runs in zip(*turns, strict=True))
        case, counts = [_NAMES[preset], *element[::-1]], (two["exchanges"], two["reductions"])
        costs = f"{one['cost']:.1f}", f"{two['cost']:.1f}", f"**{one['cost'] / two['cost']:.2f}**"
        rows.append([*case, *costs, *(f"{count:.1f}" for count in counts)])
        working = [2e-9 * two["cost"] * dofs for dofs in (1e4, 1e5, 1e6)]
        estimates.append([*case, *(f"{t / (t + _LATENCY * sum(counts)):.0%}" for t in working)])
    header = ["Scheme", "Cells", "p"]
    figures = ["1 rank, ns", "2 ranks, ns", "Speed-up", "Exchanges", "Reductions"]
    report.fill("ranks", table(header + figures, rows))
    report.fill("estimate", table([*header, "1e4 dofs a rank", "1e5", "1e6"], estimates))


def start(report: Report) -> None:
    rows = [
        [name, f"{[_probe('rotation', 32, preset, 1) for _ in range(2)][1]['first_step']:.1f}"]
        for preset, name in _NAMES.items()
    ]
    report.fill(
        "start", table(["Scheme", "Seconds from launch to the end of the first step"], rows)
    )
