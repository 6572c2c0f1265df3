"""Gives PETSc's solvers the user's options."""

import itertools
import re
import warnings
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from cgweno_dolfinx._runtime.compat import is_option_used

_solver_numbers = itertools.count()


def without_dashes(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Options by their bare names."""
    return {key.lstrip("-"): value for key, value in (options or {}).items()}


def configure(solver: Any, defaults: Mapping[str, Any], given: Mapping[str, Any] | None) -> None:
    """Set a KSP or SNES up, and leave PETSc's global database as it was."""
    given = without_dashes(given)
    options, prefix = {**defaults, **given}, f"cgweno{next(_solver_numbers)}_"
    database = PETSc.Options(prefix)
    solver.setOptionsPrefix(prefix)
    try:
        for key, value in options.items():
            database[key] = value
        solver.setFromOptions()
        solver.setUp()  # nested solvers read their options only now
        if isinstance(solver, PETSc.KSP):
            solver.setUpOnBlocks()
        # On any rank, since one without dofs may have no nested solver.
        used = solver.comm.tompi4py().allreduce(
            [key for key in given if is_option_used(prefix + key)]
        )
    except PETSc.Error as error:
        raise ValueError(f"PETSc rejects the options {given}: {error}") from error
    finally:
        for key in options:
            del database[key]
    unused = [key for key in given if key not in used]
    if unknown := [key for key in unused if not _suits_another_solver(key)]:
        raise ValueError(
            f"petsc_options has {unknown}, which PETSc's {type(solver).__name__} does not read; "
            "check the spelling, and give no prefix"
        )
    if unused:
        warnings.warn(f"petsc_options has {unused}, which this solver does not use", stacklevel=2)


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
    return bool(re.match(f"({'|'.join(starts)})_|({others})(_|$)|{factor}", key))
