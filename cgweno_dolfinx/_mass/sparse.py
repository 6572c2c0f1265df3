"""The consistent mass matrix on any mesh, assembled and solved by PETSc."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from cgweno_dolfinx._mass.base import Purpose
from cgweno_dolfinx._mass.options import configure, without_dashes
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted

# Beyond these many dofs, by dimension, a factor's fill costs more than iterating does.
_FACTOR_UP_TO = {1: np.inf, 2: 200_000, 3: 40_000}
_SCHWARZ_UP_TO = {1: np.inf, 2: 5_000, 3: 1_000}  # dofs a rank
_JACOBI = {"ksp_type": "cg", "pc_type": "jacobi"}


def is_worth_factoring(grid: Discretization) -> bool:
    """Whether a factor beats iterating. In parallel one would gather the field on one rank."""
    size = grid.space.dofmap.index_map.size_global
    return grid.comm.size == 1 and size <= _FACTOR_UP_TO[grid.dim]


def suits_schwarz(grid: Discretization) -> bool:
    """Whether several ranks have so few dofs each that messages are what costs."""
    share = grid.space.dofmap.index_map.size_global / grid.comm.size
    return grid.comm.size > 1 and share <= _SCHWARZ_UP_TO[grid.dim]


def _schwarz(dim: int) -> dict[str, Any]:
    """The inverse decays so fast that with a wide overlap two iterations do, and few messages."""
    return {
        "ksp_type": "richardson",
        "ksp_norm_type": "unpreconditioned",
        "pc_type": "asm",
        "pc_asm_overlap": {1: 32, 2: 12, 3: 6}[dim],
        "sub_pc_type": "cholesky",
        "sub_pc_factor_mat_ordering_type": "nd",
    }


def _default_options(grid: Discretization) -> dict[str, Any]:
    """The fastest that was measured."""
    if grid.comm.size > 1:
        return _schwarz(grid.dim) if suits_schwarz(grid) else _JACOBI
    factor = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if is_worth_factoring(grid):
        if grid.dim < 3:
            return factor | {"pc_factor_mat_ordering_type": "nd"}
        if grid.degree > 1 and PETSc.Sys.hasExternalPackage("mumps"):
            return factor | {"pc_factor_mat_solver_type": "mumps"}
    return {"ksp_type": "cg", "pc_type": "icc"} if grid.degree < 3 else _JACOBI


class SparseMass:
    """A KSP on the mass matrix. An iterative one starts from the last solution of its purpose."""

    def __init__(self, measure: Measure, petsc_options: Mapping[str, Any] | None) -> None:
        grid, matrix = measure.grid, measure.matrix()
        self._unit = matrix.getDiagonal().max()[1]  # PETSc's tests for a zero pivot are absolute
        matrix.scale(1 / self._unit)
        options, given = _default_options(grid), without_dashes(petsc_options)
        if given.get("ksp_type") == "preonly":
            options = {"pc_type": "cholesky"}
        elif {"ksp_type", "pc_type"} & set(given):
            options = _JACOBI
        self._ksp = PETSc.KSP().create(grid.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setTolerances(rtol=1e-13, atol=0.0, divtol=1e300, max_it=1000)
        configure(self._ksp, options, given)
        self._iterates = self._ksp.getType() != "preonly"
        self._load, self._solution = matrix.createVecs()
        self._guesses: dict[tuple[Purpose, int], np.ndarray] = {}
        if given and "ksp_rtol" not in given:
            self._check_accuracy(matrix)

    def _check_accuracy(self, matrix: PETSc.Mat) -> None:
        """Some solvers report success without ever looking at their residual."""
        right = self._solution.duplicate()
        right.array_w[:] = np.cos(np.arange(*right.getOwnershipRange()) ** 2.0)
        matrix.mult(right, self._load)
        self._ksp.solve(self._load, self._solution)
        error = (self._solution - right).norm() / right.norm()
        if self._ksp.getConvergedReason() > 0 and not error < 1e-6:
            kinds = self._ksp.getType(), self._ksp.getPC().getType()
            raise ValueError(
                f"with ksp_type={kinds[0]!r} and pc_type={kinds[1]!r}, "
                f"a mass solve is wrong by {error:.1e}; use pc_type 'cholesky' or 'lu', or a "
                "ksp_type that iterates to a tolerance, such as 'cg'"
            )

    def solve(self, vector: Ghosted, purpose: Purpose) -> None:
        """Replace the owned rows by the solution for them."""
        for component, column in enumerate(vector.owned.T):
            self._load.array_w[:] = column / self._unit
            if self._iterates:
                self._iterate(self._guesses.setdefault((purpose, component), np.zeros(len(column))))
            else:
                self._ksp.solve(self._load, self._solution)
            reason = self._ksp.getConvergedReason()
            if reason < 0 and np.isfinite(self._load.norm()):
                raise RuntimeError(
                    f"a mass solve failed after {self._ksp.getIterationNumber()} iterations, for "
                    f"PETSc's reason {reason}; check petsc_options"
                )
            column[:] = self._solution.array_r if reason >= 0 else np.nan

    def _iterate(self, guess: np.ndarray) -> None:
        self._solution.array_w[:] = guess
        self._ksp.setInitialGuessNonzero(True)
        self._ksp.solve(self._load, self._solution)
        if self._ksp.getConvergedReason() < 0:  # the guess may be far larger than the solution
            self._ksp.setInitialGuessNonzero(False)
            self._ksp.solve(self._load, self._solution)
        guess[:] = self._solution.array_r
