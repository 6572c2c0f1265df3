"""The ``cgweno`` command."""

import argparse
import json
import math
import platform
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import dolfinx
import ffcx
import numba
import numpy as np
import ufl

import cgweno_dolfinx as cgweno
from cgweno_dolfinx._command.problems import PROBLEMS
from cgweno_dolfinx._output.picture import can_draw
from cgweno_dolfinx._runtime.cache import cache_directory
from cgweno_dolfinx._runtime.environment import check_launcher, mpi_library
from cgweno_dolfinx._runtime.parallel import collective, maxima, value_range
from cgweno_dolfinx._runtime.sizes import check_sensor_degree
from cgweno_dolfinx._schemes.scheme import METHODS
from cgweno_dolfinx._space.norms import Sampler
from cgweno_dolfinx._space.vectors import Ghosted

_COMM = MPI.COMM_WORLD


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        check_launcher()
        with collective(_COMM):
            options.action(options)
    except (ValueError, OSError, ImportError, RuntimeError, FloatingPointError) as error:
        _say(f"cgweno: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        _say(f"cgweno: {str(interrupt) or 'interrupted'}", file=sys.stderr)
        return 130
    return 0


def _positive(text: str) -> int:
    if not (text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cgweno", description="CG-WENO on its test problems.")
    commands = parser.add_subparsers(required=True, metavar="{run,converge,info}")
    run = commands.add_parser("run", help="solve a problem", allow_abbrev=False)
    converge = commands.add_parser("converge", help="print errors and orders", allow_abbrev=False)
    commands.add_parser("info", help="print versions").set_defaults(action=_info)
    for command, action in (run, _run), (converge, _converge):
        command.set_defaults(action=action)
        command.add_argument("problem", choices=PROBLEMS)
        command.add_argument("--degree", type=_positive, default=2, help="default: 2")
        command.add_argument("--method", choices=METHODS, default="weno", help="default: weno")
        command.add_argument("--sharp", action="store_true", help="Scheme.sharp, with any bounds")
        command.add_argument("--dg", action="store_true", help="discontinuous, on the same cells")
        command.add_argument("--cell-type", help="such as triangle; default: boxes")
        command.add_argument("--t-end", type=float, help="default: the problem's final time")
        command.add_argument("--backend", choices=("auto", "kernels", "forms"), default="auto")
        command.add_argument("--json", action="store_true", help="print one JSON value only")
    side = "node spacings along a side: 128 gives 129 x 129 dofs"
    run.add_argument("--dofs", type=_positive, help=f"{side}; default: 128, or 32 in 3D")
    run.add_argument("--mesh", metavar="FILE", help="a gmsh or XDMF mesh in place of the box")
    run.add_argument(
        "--output", metavar="DIR", type=Path, help="write a series, a log and a picture"
    )
    converge.add_argument("--dofs", type=_positive, nargs="+", help=f"{side}; default: 4 sizes")
    converge.set_defaults(mesh=None, output=None)
    return parser


def _say(text: str, file: Any = None) -> None:
    if _COMM.rank == 0:
        print(text, file=file, flush=True)


def _solve(options: argparse.Namespace, dofs: int, callbacks: list) -> dict[str, Any]:
    problem, degree = PROBLEMS[options.problem], options.degree
    t_end = problem.t_end if options.t_end is None else options.t_end
    if options.method == "weno":
        check_sensor_degree(degree)
    scheme = cgweno.Scheme(method=options.method, **problem.published)
    if options.sharp:
        scheme = cgweno.Scheme.sharp(problem.bounds, method=options.method)
    if options.mesh:
        mesh = cgweno.read_mesh(_COMM, options.mesh).mesh
    else:
        mesh = problem.create_mesh(_COMM, degree, dofs, options.cell_type)
    u = problem.create_solution(mesh, degree, scheme, options.dg)
    solver, sampler = (
        cgweno.Solver(problem.law_on(mesh), u, scheme, backend=options.backend),
        Sampler(u),
    )
    if options.output:
        series = options.output / f"{options.problem}.pvd"
        callbacks += [cgweno.VTKOutput(series, t_end / 20 or None)]
        callbacks += [cgweno.Monitor(series.with_suffix(".csv"), t_end / 20 or None)]
    mass, start = sampler.mass_and_energy()[0], time.perf_counter()
    solver.run(t_end, callbacks=callbacks)
    seconds = maxima(_COMM, time.perf_counter() - start)[0]
    if options.output and can_draw():
        cgweno.save_picture(
            u, series.with_suffix(".png"), title=f"{options.problem}, t = {t_end:g}"
        )
    exact = problem.exact(t_end) if not options.mesh or problem.holds_on(mesh) else None
    least, most = value_range(_COMM, Ghosted.of(u).array[:, 0])
    return {
        "l1_error": exact and cgweno.l1_error(u, exact, component=0),
        "min": least,
        "max": most,
        "mass_change": sampler.mass_and_energy()[0] - mass,
        "steps": solver.steps,
        "stages": solver.stages,
        "seconds": seconds,
        "backend": solver.backend,
    }


def _run(options: argparse.Namespace) -> None:
    if options.mesh and (options.dofs or options.cell_type):
        raise ValueError("--mesh fixes the cells; leave out --dofs and --cell-type")
    dofs = options.dofs or (32 if len(PROBLEMS[options.problem].lower) == 3 else 128)
    result = _solve(options, dofs, [] if options.json else [cgweno.Progress()])
    if options.json:
        _say(json.dumps(result))
        return
    for name, value in result.items():
        text = f"{value:.6g}" if isinstance(value, float) else "unknown" if value is None else value
        _say(f"{name:<12} {text}")


def _converge(options: argparse.Namespace) -> None:
    problem, degree = PROBLEMS[options.problem], options.degree
    if problem.exact(problem.t_end) is None:
        raise ValueError(f"{options.problem} has no exact solution to measure errors against")
    coarsest = degree * {1: 16, 2: 4, 3: 2}[len(problem.lower)]
    rows: list[dict[str, Any]] = []
    if not options.json:
        _say(f"{'dofs':>6} {'L1 error':>10} {'order':>6}")
    for wanted in options.dofs or [coarsest * 2**level for level in range(4)]:
        dofs, order = round(wanted / degree) * degree, None
        error = _solve(options, dofs, [])["l1_error"]
        if rows and dofs != rows[-1]["dofs"] and error * rows[-1]["l1_error"] > 0:
            order = math.log(rows[-1]["l1_error"] / error) / math.log(dofs / rows[-1]["dofs"])
        rows.append({"dofs": dofs, "l1_error": error, "order": order})
        if not options.json:
            _say(f"{dofs:>6} {error:>10.3e} {'' if order is None else f'{order:.2f}':>6}")
    if options.json:
        _say(json.dumps(rows))


def _info(options: argparse.Namespace) -> None:
    modules = cgweno, dolfinx, basix, ufl, ffcx, numba, np
    facts = {module.__name__: module.__version__ for module in modules} | {
        "python": platform.python_version(),
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "PETSc scalar": np.dtype(PETSc.ScalarType).name,
        "MPI": mpi_library(),
        "ranks": _COMM.size,
        "cache": cache_directory(),
    }
    for name, value in facts.items():
        _say(f"{name:<15} {value}")
