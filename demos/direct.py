"""The linear solve of the demos that find their own flow, alike in every DOLFINx from 0.9 on."""

from typing import Any

from petsc4py import PETSc

from dolfinx import fem, la
from dolfinx.fem import petsc


class Direct:
    """Solves a = L for ``solution`` by MUMPS, like DOLFINx's ``LinearProblem``."""

    def __init__(self, a: Any, L: Any, bcs: list[Any], solution: fem.Function) -> None:
        self._a, self._L, self._bcs, self._solution = fem.form(a), fem.form(L), bcs, solution
        self._matrix, self._load = petsc.create_matrix(self._a), solution.copy()
        self._ksp = ksp = PETSc.KSP().create(solution.function_space.mesh.comm)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        ksp.setErrorIfNotConverged(True)
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")

    def solve(self, keep_matrix: bool = False) -> None:
        """With ``keep_matrix``, only L has changed since the last solve."""
        if not (keep_matrix and self._matrix.isAssembled()):
            self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self._a, self._bcs)
            self._matrix.assemble()
        load = self._load.x
        load.array[:] = 0
        petsc.assemble_vector(load.petsc_vec, self._L)
        petsc.apply_lifting(load.petsc_vec, [self._a], [self._bcs])
        load.scatter_reverse(la.InsertMode.add)
        petsc.set_bc(load.petsc_vec, self._bcs)
        self._ksp.solve(load.petsc_vec, self._solution.x.petsc_vec)
        self._solution.x.scatter_forward()
