"""Gives PETSc's solvers the user's options."""

import itertools
import re
import warnings
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cgweno_dolfinx._runtime.compat import is_option_used

_solver_numbers = itertools.count()
_TRIAL_ROWS = 400  # on each rank: enough for a multigrid method to make levels


def without_dashes(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Options by their bare names."""
    options = {} if options is None else options
    if not (isinstance(options, Mapping) and all(isinstance(key, str) for key in options)):
        raise TypeError(
            f"petsc_options must be a dictionary such as {{'ksp_type': 'cg'}}; got {options!r}"
        )
    return {key.lstrip("-"): value for key, value in options.items()}


def try_options(
    comm: MPI.Comm, defaults: Mapping[str, Any], given: Mapping[str, Any], prefix: str = ""
) -> None:
    """As ``configure``, on a small model problem, for a KSP that is made later or never."""
    matrix = PETSc.Mat().createAIJ(((_TRIAL_ROWS, None),) * 2, nnz=(3, 1), comm=comm)
    for row in range(*matrix.getOwnershipRange()):
        columns = np.arange(max(row - 1, 0), min(row + 2, matrix.size[1]), dtype=PETSc.IntType)
        matrix.setValues(row, columns, np.where(columns == row, 2.0, -1.0))
    matrix.assemble()
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    try:
        configure(ksp, defaults, given, prefix)
    finally:
        ksp.destroy()
        matrix.destroy()


def configure(
    solver: Any, defaults: Mapping[str, Any], given: Mapping[str, Any] | None, prefix: str = ""
) -> None:
    """Set a KSP or SNES up, and leave PETSc's global database as it was.

    The messages name the ``given`` options with the ``prefix`` that the user wrote before them.
    """
    given = without_dashes(given)
    options, own = {**defaults, **given}, f"cgweno{next(_solver_numbers)}_"
    database = PETSc.Options(own)
    solver.setOptionsPrefix(own)
    try:
        for key, value in options.items():
            database[key] = value
        solver.setFromOptions()
        solver.setUp()  # nested solvers read their options only now
        if isinstance(solver, PETSc.KSP):
            solver.setUpOnBlocks()
        # On any rank, since one without dofs may have no nested solver.
        used = solver.comm.tompi4py().allreduce([key for key in given if is_option_used(own + key)])
    except PETSc.Error as error:
        # Its last lines give the reason, and the others the calls that led there.
        reason = re.sub(r"(?m)^\[\d+\] (\S+\(\) at .*)?", "", str(error)).split()
        if not given:
            raise RuntimeError(f"PETSc could not set up a solver: {' '.join(reason)}") from error
        written = {prefix + key: value for key, value in given.items()}
        raise ValueError(f"PETSc rejects the options {written}: {' '.join(reason)}") from error
    finally:
        for key in options:
            del database[key]
    unused = [key for key in given if key not in used]
    if unknown := [prefix + key for key in unused if not _suits_another_solver(key)]:
        other = " but implicit_" if isinstance(solver, PETSc.KSP) else ""
        raise ValueError(
            f"petsc_options has {unknown}, which PETSc's {type(solver).__name__} does not read; "
            f"check the spelling, and give no prefix{other}"
        )
    if unused := [prefix + key for key in unused]:
        warnings.warn(f"petsc_options has {unused}, which this solver does not use", stacklevel=1)


def _suits_another_solver(key: str) -> bool:
    """Whether an option belongs to a type of solver, or to a part of one, that is not in use."""
    families = {"ksp": PETSc.KSP.Type, "pc": PETSc.PC.Type, "snes": PETSc.SNES.Type}
    starts = [
        f"{family}_{getattr(kinds, name)}"
        for family, kinds in families.items()
        for name in dir(kinds)
        if name.isupper()
    ]
    others = (
        "mat_mumps|mat_superlu|mg_levels|mg_coarse|sub|npc|snes_linesearch|snes_view|snes_converged"
    )
    factor = "pc_factor_(mat_solver_type|mat_ordering_type|levels|fill|shift_type|shift_amount)$"
    # PETSc does not read these for a direct solve.
    iteration = "ksp_(rtol|atol|divtol|max_it|min_it|norm_type|pc_side|initial_guess_nonzero)$"
    return bool(re.match(f"({'|'.join(starts)})_|({others})(_|$)|{factor}|{iteration}", key))
