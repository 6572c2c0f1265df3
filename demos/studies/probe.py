"""Measures one run in a process of its own.

python -m studies.probe PROBLEM DOFS PRESET STEPS DEGREE [CELL]
"""

import collections
import json
import sys
import time
from pathlib import Path
from typing import Any

from cgweno_dolfinx import Scheme
from cgweno_dolfinx._command.problems import PROBLEMS
from cgweno_dolfinx._mass.kronecker import _Axis
from cgweno_dolfinx._runtime import parallel
from cgweno_dolfinx._space.vectors import Ghosted
from studies.cases import COMM, create


def _bytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def _count_messages(solver: Any) -> dict[str, float]:
    """Calls of the functions through which all communication goes, for each stage of one step."""
    kinds = {
        Ghosted.update_ghosts.__code__: ("exchanges", 1),
        Ghosted.add_to_owners.__code__: ("exchanges", 1),
        Ghosted.share_maxima.__code__: ("exchanges", 2),
        type(solver._setup.operator).publish_gamma.__code__: ("exchanges", 1),
        parallel.maxima.__code__: ("reductions", 1),
        parallel.sums.__code__: ("reductions", 1),
        _Axis.sweep.__code__: ("exchanges", 1),
    }
    counts: dict[str, float] = collections.defaultdict(float)

    def note(frame: Any, event: str, _: Any) -> None:
        if event == "call" and frame.f_code in kinds:
            kind, number = kinds[frame.f_code]
            counts[kind] += number

    before = solver.stages
    sys.setprofile(note)
    solver.step()
    sys.setprofile(None)
    return {kind: counts[kind] / (solver.stages - before) for kind in ("exchanges", "reductions")}


def _main(problem: str, dofs: str, preset: str, steps: str, degree: str, *cell: str) -> None:
    imports, start = _bytes("VmRSS"), time.perf_counter()
    scheme = Scheme.sharp(PROBLEMS[problem].bounds) if preset == "sharp" else Scheme()
    mesh = PROBLEMS[problem].create_mesh(COMM, int(degree), int(dofs), *cell)
    solver = create(problem, int(degree), mesh, scheme)
    solver.step()
    first_step, setup, costs = time.time(), time.perf_counter() - start, []
    size = solver.u.function_space.dofmap.index_map.size_global
    for _ in range(3):
        before, start = solver.stages, time.perf_counter()
        for _ in range(int(steps)):
            solver.step()
        costs.append((time.perf_counter() - start) / (solver.stages - before) / size * 1e9)
    result = {"dofs": size, "first_step": first_step, "setup": setup, "cost": min(costs)}
    result |= {"memory": (_bytes("VmHWM") - imports) / size, **_count_messages(solver)}
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    _main(*sys.argv[1:])
