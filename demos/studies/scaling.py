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
# Assumed for the estimate: seconds for an exchange with the neighbours and for a reduction over
# 1,000 ranks, and for each message of a transpose.
_EXCHANGE, _REDUCTION, _MESSAGE = 30e-6, 30e-6, 2e-6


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
    for problem, sizes in ("rotation", (316, 1000)), ("rotation-3d", (44, 100)):
        for preset, name in _NAMES.items():
            for dofs, steps in [(8, 1)] if report.quick else zip(sizes, (10, 2), strict=True):
                run = _probe(problem, dofs, preset, steps)
                figures = (
                    f"{run['dofs']:,}",
                    f"{run['cost']:.1f}",
                    f"{run['memory']:.0f}",
                    f"{run['setup']:.1f}",
                )
                rows.append(["3D" if "3d" in problem else "2D", name, *figures])
    report.fill(
        "size",
        table(["", "Scheme", "Dofs", "ns a dof and stage", "Peak bytes a dof", "Set-up, s"], rows),
    )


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
    for preset, name in _NAMES.items():
        turns = [
            [_probe("rotation", 16 if report.quick else 1000, preset, 3, count) for count in (1, 2)]
            for _ in range(1 if report.quick else 3)
        ]
        one, two = (min(runs, key=lambda run: run["cost"]) for runs in zip(*turns, strict=True))
        counts = [two[kind] for kind in ("exchanges", "reductions", "transposes")]
        rows.append(
            [
                name,
                f"{one['cost']:.1f}",
                f"{two['cost']:.1f}",
                f"**{one['cost'] / two['cost']:.2f}**",
            ]
        )
        rows[-1] += [f"{count:.1f}" for count in counts]
        waiting = counts[0] * _EXCHANGE + counts[1] * _REDUCTION + counts[2] * 1000 * _MESSAGE
        working = [2e-9 * two["cost"] * dofs for dofs in (1e4, 1e5, 1e6)]
        estimates.append([name, *(f"{work / (work + waiting):.0%}" for work in working)])
    header = [
        "Scheme",
        "1 rank, ns",
        "2 ranks, ns",
        "Speed-up",
        "Exchanges",
        "Reductions",
        "Transposes",
    ]
    report.fill("ranks", table(header, rows))
    report.fill("estimate", table(["Dofs a rank", "1e4", "1e5", "1e6"], estimates))


def start(report: Report) -> None:
    rows = [
        [name, f"{[_probe('rotation', 32, preset, 1) for _ in range(2)][1]['first_step']:.1f}"]
        for preset, name in _NAMES.items()
    ]
    report.fill(
        "start", table(["Scheme", "Seconds from launch to the end of the first step"], rows)
    )
