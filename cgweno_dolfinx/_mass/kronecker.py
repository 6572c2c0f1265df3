"""The consistent mass matrix of a rectilinear grid: a Kronecker product of banded 1D matrices.

A solve is then one banded solve along each grid line of each axis. The L2 projection of a partial
derivative needs its own axis only, since the other axes' mass matrices cancel. On several ranks,
PETSc moves the values so that each rank holds whole lines of one axis at a time.
"""

import itertools
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np

from cgweno_dolfinx._mass.factored import factorize
from cgweno_dolfinx._mass.lattice import Lattice
from cgweno_dolfinx._runtime.parallel import share
from cgweno_dolfinx._simd.jit import Pinned, kernel, step
from cgweno_dolfinx._simd.lanes import LANES, load, rows, store, to_lanes
from cgweno_dolfinx._simd.linear import Matrices, compress, gather, multiply
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import gauss_rule
from cgweno_dolfinx._space.vectors import Ghosted

# What a sweep does along a line: M^-1, M^-1 C, or add C^T M^-1. C holds the (phi_i, phi_j').
_SOLVE, _DIFFERENTIATE, _ADD_TRANSPOSE = range(3)
_DERIVATIVE, _TRANSPOSE, _LOWER, _UPPER = range(4)


class KroneckerMass:
    """Exact solves, and the recovery of ``_kernels.recovery``, at a cost linear in the dofs."""

    def __init__(self, grid: Discretization, lattice: Lattice) -> None:
        self._axes = [_Axis(grid.comm, grid.degree, lattice, axis) for axis in range(grid.dim)]

    def solve(self, vector: Ghosted, use: int) -> None:
        """Replace the owned rows by the solution for them."""
        for k, axis in itertools.product(range(vector.owned.shape[1]), self._axes):
            axis.sweep(_SOLVE, vector.owned, k, vector.owned, k)

    def gradient(self, u: Ghosted, result: Ghosted) -> None:
        """Set ``result`` to P grad u, ghosts included."""
        for i, (k, axis) in enumerate(itertools.product(range(u.owned.shape[1]), self._axes)):
            axis.sweep(_DIFFERENTIATE, u.owned, k, result.owned, i)
        result.update_ghosts()

    def add_transpose(self, moments: Ghosted, result: Ghosted) -> None:
        """Add (r, P grad w) to ``result``, given this rank's moments (r, w), which are lost."""
        moments.add_to_owners()
        for i, (k, axis) in enumerate(itertools.product(range(result.owned.shape[1]), self._axes)):
            axis.sweep(_ADD_TRANSPOSE, moments.owned, i, result.owned, k)


class _Lines(NamedTuple):
    """This rank's grid lines along one axis.

    Attributes:
        indices: (batches, length, LANES): the rows of the vectors that lie on each line.
        number: How many lines there are.
        matrices: C, its transpose, and -L and -L^T without their diagonals, where M = L D L^T.
        inverse_diagonal: (length,): of D.
        work: (2, length, LANES).
    """

    indices: np.ndarray
    number: int
    matrices: Matrices
    inverse_diagonal: np.ndarray
    work: np.ndarray


class _Axis:
    def __init__(self, comm: MPI.Comm, degree: int, lattice: Lattice, axis: int) -> None:
        length, stride = lattice.shape[axis], int(np.prod(lattice.shape[axis + 1 :]))
        lines = np.asarray(share(comm, int(np.prod(lattice.shape)) // length), dtype=int)
        before, after = np.divmod(lines, stride)
        places = (before[:, None] * length + np.arange(length)) * stride + after[:, None]
        self._move = None
        if comm.size == 1:
            indices = np.argsort(lattice.places)[places]
        else:
            indices = np.arange(places.size).reshape(length, -1).T
            self._dofs, self._own_lines = (
                PETSc.Vec().createMPI((size, None), comm=comm)
                for size in (len(lattice.places), places.size)
            )
            ordering = PETSc.AO().createMemoryScalable(
                lattice.places.astype(PETSc.IntType), comm=comm
            )
            wanted = ordering.app2petsc(places.T.ravel().astype(PETSc.IntType))
            wanted = PETSc.IS().createGeneral(wanted, comm=comm)
            self._move = PETSc.Scatter().create(self._dofs, wanted, self._own_lines, None)
            ordering.destroy()
        matrices = _line_matrices(lattice.widths[axis], length, degree)
        self._lines = _Lines(to_lanes(indices), len(lines), *matrices, rows(2, length))
        self._sweep = Pinned(_sweep)

    def sweep(self, what: int, source: np.ndarray, i: int, target: np.ndarray, j: int) -> None:
        """Work along every line, from column i of ``source`` to column j of ``target``."""
        add = what == _ADD_TRANSPOSE
        if self._move is None:
            self._sweep(self._lines, what, source, i, target, j, add)
            return
        self._dofs.array_w[:] = source[:, i]
        self._move.scatter(self._dofs, self._own_lines)
        values = self._own_lines.array_w.reshape(-1, 1)
        self._sweep(self._lines, what, values, 0, values, 0, False)
        self._move.scatter(self._own_lines, self._dofs, mode=PETSc.ScatterMode.REVERSE)
        target[:, j] = self._dofs.array_r + target[:, j] if add else self._dofs.array_r


def _line_matrices(widths: np.ndarray, length: int, degree: int) -> tuple[Matrices, np.ndarray]:
    """The 1D matrices. Periodicity fills the factor only in the last cell's rows."""
    from scipy import sparse  # slow to import, and lumped mass never comes here

    line, variant = basix.CellType.interval, basix.LagrangeVariant.gll_warped
    element = basix.create_element(basix.ElementFamily.P, line, degree, variant)
    rule = gauss_rule(line, 2 * degree)
    values, slopes = element.tabulate(1, rule.points)[..., np.argsort(element.points[:, 0]), 0]
    dofs = (np.arange(len(widths))[:, None] * degree + np.arange(degree + 1)) % length
    where = tuple(i.ravel() for i in np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :]))

    def assemble(scales: np.ndarray, trial: np.ndarray) -> Any:
        entries = scales[:, None, None] * (values.T * rule.weights @ trial)
        return sparse.csc_array((entries.ravel(), where), (length, length))

    derivative = assemble(np.ones_like(widths), slopes)
    lower, inverse_diagonal, _ = factorize(assemble(widths, values), "NATURAL")
    matrices = [derivative, derivative.T, lower, lower.T]
    return compress([m.tocsr() for m in matrices]), inverse_diagonal


@kernel
def _sweep(
    lines: _Lines, what: int, source: np.ndarray, i: int, target: np.ndarray, j: int, add: bool
) -> None:
    first, second, column = lines.work[0], lines.work[1], np.uint32(j)
    for batch in range(len(lines.indices)):
        indices = lines.indices[batch]
        gather(source, i, indices, second if what == _DIFFERENTIATE else first)
        if what == _DIFFERENTIATE:
            multiply(lines.matrices, _DERIVATIVE, second, first, False)
        _solve(lines, first)
        if what == _ADD_TRANSPOSE:
            multiply(lines.matrices, _TRANSPOSE, first, second, False)
        result = second if what == _ADD_TRANSPOSE else first
        filled = np.uint32(min(LANES, lines.number - batch * LANES))
        for row in range(np.uint32(len(indices))):
            for lane in range(filled):
                before = target[indices[row, lane], column] if add else 0.0
                target[indices[row, lane], column] = before + result[row, lane]


@step
def _solve(lines: _Lines, values: np.ndarray) -> None:
    matrices = lines.matrices
    multiply(matrices, _LOWER, values, values, True)  # in place, that is forward substitution
    for i in range(len(values) - 1, -1, -1):
        row = matrices.first_rows[_UPPER] + i
        value = lines.inverse_diagonal[i] * load(values, i)
        for k in range(matrices.row_starts[row], matrices.row_starts[row + 1]):
            value += matrices.entries[k] * load(values, matrices.columns[k])
        store(values, i, value)
