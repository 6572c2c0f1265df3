"""Sparse linear solves with a law's Jacobian, by PETSc."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from cgweno_dolfinx._mass.options import configure, try_options
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._space.discretization import Discretization

# Dofs, by dimension: up to so many a factor pays; and up to so many, one on each rank.
_FACTOR_UP_TO, _COPY_UP_TO = {1: np.inf, 2: 500_000, 3: 40_000}, {1: np.inf, 2: 60_000, 3: 5_000}
OPTIONS_PREFIX = "implicit_"  # marks those of the user's petsc_options that are for these solves


def local_rows(matrix: PETSc.Mat) -> Any:
    """This rank's rows as a SciPy matrix, with global columns. PETSc's own is destroyed."""
    from scipy import sparse  # slow to import, and explicit steps never come here

    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape)
    matrix.destroy()
    return rows


def from_rows(grid: Discretization, rows: Any) -> PETSc.Mat:
    """The reverse of ``local_rows``, for a square matrix."""
    return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=_csr(rows), comm=grid.comm)


def diagonal_rows(grid: Discretization, diagonal: np.ndarray) -> Any:
    """As ``local_rows``, for a diagonal matrix with the entries (owned dofs, components)."""
    from scipy import sparse

    dofs, width = grid.space.dofmap.index_map, diagonal.shape[1]
    places = width * dofs.local_range[0] + np.arange(diagonal.size), np.arange(diagonal.size + 1)
    return sparse.csr_array((diagonal.ravel(), *places), (diagonal.size, width * dofs.size_global))


def _csr(rows: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows.sort_indices()
    return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data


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
        self._pattern: Any = None
        self.is_direct = self._has_failed = False

    def try_options(self) -> None:
        """Raise now if PETSc would not take the user's options."""
        try_options(self._grid.comm, self._defaults(False), self._options, OPTIONS_PREFIX)

    def set(self, rows: Any, is_symmetric: bool = False) -> None:
        """Solve from now on with this matrix, as ``local_rows`` gives it.

        Entries that were once there are kept as zeros, so that a factor's ordering serves again;
        and so is the diagonal, without which PETSc factors nothing.
        """
        if self._has_failed:
            self.destroy()
        if self._ksp is None:
            owned = self._grid.space.dofmap.index_map.size_local
            width = rows.shape[1] // self._grid.space.dofmap.index_map.size_global
            self._pattern = diagonal_rows(self._grid, np.ones((owned, width), dtype=bool))
        pattern = (rows != 0) + self._pattern
        if self._ksp is None or maxima(self._grid.comm, pattern.nnz > self._pattern.nnz)[0]:
            self.destroy()
            self._pattern, self._matrix = pattern, from_rows(self._grid, pattern.astype(float))
            self._matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        self._matrix.zeroEntries()
        self._matrix.setValuesCSR(*_csr(rows), addv=True)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        self._has_failed = True  # should the set-up raise
        if self._ksp is None:
            self._load, self._solution = self._matrix.createVecs()
            self._ksp = ksp = PETSc.KSP().create(self._grid.comm)
            ksp.setOperators(self._matrix)
            ksp.setTolerances(rtol=1e-6, atol=0.0, max_it=500)
            configure(ksp, self._defaults(is_symmetric), self._options, OPTIONS_PREFIX)
            kind = ksp.getPC().getType()
            self.is_direct = ksp.getType() == "preonly" and kind in ("lu", "cholesky", "redundant")
        self._ksp.setUp()
        self._has_failed = bool(maxima(self._grid.comm, self._ksp.getPC().getFailedReason())[0])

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
        order = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        own = {
            "pc_type": factor,
            "pc_factor_mat_ordering_type": order,
            "pc_factor_zeropivot": 1e-300,
        }
        if grid.comm.size > 1:
            own = {"pc_type": "redundant"} | {f"redundant_{key}": own[key] for key in own}
        return {"ksp_type": "preonly", **own}

    def solve(self, load: np.ndarray, result: np.ndarray) -> bool:
        """Set ``result`` for the flat, owned ``load``; return whether that worked on all ranks."""
        if self._has_failed:
            return False
        self._load.array_w[:] = load
        self._ksp.solve(self._load, self._solution)
        result[:] = self._solution.array_r
        return not maxima(self._grid.comm, self._ksp.getConvergedReason() < 0)[0]

    def destroy(self) -> None:
        """Free the matrix and its factor, which in parallel Python's collector cannot."""
        if self._ksp is not None:
            for item in self._matrix, self._ksp, self._load, self._solution:
                item.destroy()
            PETSc.garbage_cleanup(self._grid.comm)
        self._ksp = None
