"""What surrounds a run: limits on its memory, PETSc, and other libraries."""

import resource
import sys
import types
import warnings

import numpy as np
import pytest
from scipy import sparse

import cgweno_dolfinx as cgweno
from cgweno_dolfinx import Scheme, Solver, solve_steady
from cgweno_dolfinx._operators.linear import LinearSolver
from cgweno_dolfinx._runtime import memory
from helpers import WORLD, box, drift, function, rough, spaces

pytestmark = pytest.mark.ranks


def test_a_run_that_the_tape_of_pyadjoint_misses_gets_a_warning(monkeypatch):
    pyadjoint, u = (
        types.SimpleNamespace(annotate_tape=lambda: True),
        function(box("interval"), 1, 0.0),
    )
    monkeypatch.setitem(sys.modules, "pyadjoint", pyadjoint)
    solver = Solver(drift(1), u)
    calls = {
        "Solver.step": solver.step,
        "Solver.run": lambda: solver.run(solver.t + 0.01),
        "solve_steady": lambda: solve_steady(drift(1), u),
    }
    for name, call in calls.items():
        with pytest.warns(UserWarning, match=f"{name} is not recorded .* dolfinx-adjoint"):
            call()
    pyadjoint.annotate_tape = lambda: False
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver.step()


def a_box_of_two_gibibytes_a_rank():
    return cgweno.create_box(WORLD, (0,), (1,), (2**31 // 350 * WORLD.size,))


@pytest.mark.parametrize(
    ("kind", "name"), [("RLIMIT_AS", "ulimit -v"), ("RLIMIT_DATA", "ulimit -d")]
)
def test_the_size_check_heeds_ulimit_on_any_rank(kind, name):
    kind = getattr(resource, kind)
    (soft, hard), key = resource.getrlimit(kind), memory._ULIMITS[kind][0]
    taken = next(1024 * int(words[1]) for words in memory._table("status") if words[0] == key)
    if WORLD.rank == WORLD.size - 1:
        resource.setrlimit(kind, (taken + 2**29, hard))
    try:
        with pytest.raises(ValueError, match=rf"{name} allows it [45]\d\d MiB"):
            a_box_of_two_gibibytes_a_rank()
    finally:
        resource.setrlimit(kind, (soft, hard))


@pytest.mark.parametrize(
    ("group", "root", "system", "files"),
    [
        ("0::/", "/", "cgroup2 cgroup2 rw", {"memory.max": 2**28}),
        (
            "0::/job/step",
            "/",
            "cgroup2 cgroup2 rw",
            {"job/memory.max": 2**28, "job/step/memory.max": "max", "other/memory.max": 1},
        ),
        (
            "5:cpu:/\n4:memory:/docker/a/job",
            "/docker/a",
            "cgroup cgroup rw,memory",
            {"memory.limit_in_bytes": 2**63 - 4096, "job/memory.limit_in_bytes": 2**28},
        ),
    ],
    ids=["container", "scheduler", "version 1"],
)
def test_and_the_limits_of_control_groups(folder, monkeypatch, group, root, system, files):
    own = folder / str(WORLD.rank)
    mounts = f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:9 {root} {own} rw shared:4 - {system}"
    for name, content in {**files, "cgroup": group, "mountinfo": mounts}.items():
        (own / name).parent.mkdir(parents=True, exist_ok=True)
        (own / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROCESS", own)
    with pytest.raises(ValueError, match=r"cgroup .* allows it 256 MiB"):
        a_box_of_two_gibibytes_a_rank()


@spaces("DG")
def test_petsc_options_are_judged_even_if_no_solve_needs_them_yet(basis):
    u = function(box("quadrilateral"), 2, rough, basis)
    for options, message in [
        ({"implicit_pc_typ": "lu"}, r"has \['implicit_pc_typ'\].*spelling"),
        ({"implicit_pc_type": "luu"}, "rejects .*'implicit_pc_type': 'luu'"),
        ({"ksp_typ": "cg"}, r"has \['ksp_typ'\].*spelling"),
        ("cg", "must be a dictionary"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            Solver(drift(2), u, Scheme.sharp(), petsc_options=options)
    with pytest.warns(UserWarning, match="implicit_ksp_rtol.* does not use"):
        Solver(drift(2), u, Scheme.sharp(), petsc_options={"implicit_ksp_rtol": 1e-9})


def linear_problem(blocks, options):
    """A solver, and this rank's rows of a matrix with the same 2 x 2 block at every node."""
    grid = Solver(drift(1), function(box("interval"), 1, 0.0))._state.grid
    dofs = grid.space.dofmap.index_map
    whole = sparse.csr_array(sparse.kron(sparse.identity(dofs.size_global), np.array(blocks)))
    return LinearSolver(grid, options), whole[slice(*np.multiply(2, dofs.local_range))]


def test_a_matrix_may_have_zeros_on_its_diagonal():
    solver, rows = linear_problem([[1.0, 2.0], [3.0, 0.0]], {})
    rows.eliminate_zeros()
    load, result = rows @ np.ones(rows.shape[1]), np.empty(rows.shape[0])
    for factor in 1, 2:
        solver.set(factor * rows)
        assert solver.solve(load, result) and result == pytest.approx(1 / factor)
    solver.destroy()


def test_a_set_up_that_fails_is_reported_each_time():
    solver, rows = linear_problem(np.eye(2), {"pc_type": "luu"})
    for _ in range(2):
        with pytest.raises(ValueError, match="rejects"):
            solver.set(rows)
        assert not solver.solve(np.ones(rows.shape[0]), np.empty(rows.shape[0]))
    solver.destroy()
