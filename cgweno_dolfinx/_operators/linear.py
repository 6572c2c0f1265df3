"""Sparse linear solves with a law's Jacobian, by PETSc."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from cgweno_dolfinx._mass.options import configure
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._space.discretization import Discretization

# Dofs, by dimension: up to so many a factor pays; and up to so many, one on each rank.
_FACTOR_UP_TO, _COPY_UP_TO = {1: np.inf, 2: 500_000, 3: 40_000}, {1: np.inf, 2: 60_000, 3: 5_000}


def local_rows(matrix: PETSc.Mat) -> Any:
    """This rank's rows as a SciPy matrix, with global columns. PETSc's own is destroyed."""
    from scipy import sparse  # slow to import, and explicit steps never come here

    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape)
    matrix.destroy()
    return rows


def from_rows(grid: Discretization, rows: Any) -> PETSc.Mat:
    """The reverse of ``local_rows``, for a square matrix."""
    rows.sort_indices()
    indices = (array.astype(PETSc.IntType) for array in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=(*indices, rows.data), comm=grid.comm)


class LinearSolver:
    """A factor of the matrix, or on a large mesh a Krylov method.

    Args:
        grid: The discretization.
        options: The user's, for the KSP.
        always_factors: Whether the matrices are too hard for anything else.

    Attributes:
        is_direct: Whether a solve is exact.
    """

    def __init__(
        self, grid: Discretization, options: Mapping[str, Any], always_factors: bool = False
    ) -> None:
        self._grid, self._options, self._always_factors = grid, options, always_factors
        self._ksp: Any = None
        self.is_direct = False

    def set(self, matrix: PETSc.Mat, is_symmetric: bool = False) -> None:
        """Solve with this matrix from now on."""
        self.destroy()
        self._ksp = ksp = PETSc.KSP().create(self._grid.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        ksp.setOperators(matrix)
        ksp.setTolerances(rtol=1e-6, atol=0.0, max_it=500)
        configure(ksp, self._defaults(is_symmetric), self._options)
        kind = ksp.getPC().getType()
        self.is_direct = ksp.getType() == "preonly" and kind in ("lu", "cholesky", "redundant")
        self._load, self._solution = matrix.createVecs()

    def _defaults(self, is_symmetric: bool) -> dict[str, Any]:
        grid, factor = self._grid, "cholesky" if is_symmetric else "lu"
        size = grid.space.dofmap.index_map.size_global
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        if {"ksp_type", "pc_type"} & set(self._options):
            return {"pc_type": "lu"} if self._options.get("ksp_type") == "preonly" else {}
        if size > _FACTOR_UP_TO[grid.dim] and not self._always_factors:
            return {"ksp_type": "cg" if is_symmetric else "gmres", "pc_type": "bjacobi"}
        is_large = size > _COPY_UP_TO[grid.dim] and (grid.comm.size > 1 or grid.dim == 3)
        if has_mumps and (is_large or self._always_factors):  # it alone pivots
            return {"ksp_type": "preonly", "pc_type": factor, "pc_factor_mat_solver_type": "mumps"}
        own = {
            "pc_type": factor,
            "pc_factor_mat_ordering_type": "nd",
            "pc_factor_zeropivot": 1e-300,
        }
        if grid.comm.size > 1:
            own = {"pc_type": "redundant"} | {f"redundant_{key}": own[key] for key in own}
        return {"ksp_type": "preonly", **own}

    def solve(self, load: np.ndarray, result: np.ndarray) -> bool:
        """Set ``result`` for the flat, owned ``load``; return whether that worked on all ranks."""
        self._load.array_w[:] = load
        self._ksp.solve(self._load, self._solution)
        result[:] = self._solution.array_r
        return not maxima(self._grid.comm, self._ksp.getConvergedReason() < 0)[0]

    def destroy(self) -> None:
        """Free the matrix and its factor, which in parallel Python's collector cannot."""
        if self._ksp is not None:
            for item in self._ksp.getOperators()[0], self._ksp, self._load, self._solution:
                item.destroy()
            PETSc.garbage_cleanup(self._grid.comm)
        self._ksp = None
