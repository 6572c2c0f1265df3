"""The consistent mass matrix of a rectilinear grid: a Kronecker product of banded 1D matrices.

A solve is then one banded solve along each grid line of each axis. The L2 projection of a partial
derivative needs its own axis only, since the other axes' mass matrices cancel. On several ranks,
each solves the stretches of lines that hold its dofs, and so far beyond that the rest is not felt.
"""

import itertools
import math
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np

from cgweno_dolfinx._mass.base import Purpose
from cgweno_dolfinx._mass.factored import factorize
from cgweno_dolfinx._mass.lattice import Lattice
from cgweno_dolfinx._simd.jit import Pinned, kernel, step
from cgweno_dolfinx._simd.lanes import LANES, batches, load, rows, splat, store, to_lanes
from cgweno_dolfinx._simd.linear import Matrices, compress, gather, multiply_rows
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import gauss_rule
from cgweno_dolfinx._space.vectors import Ghosted

# What a sweep does along a line: M^-1, M^-1 C, or add C^T M^-1. C holds the (phi_i, phi_j').
_SOLVE, _DIFFERENTIATE, _ADD_TRANSPOSE = range(3)
_DERIVATIVE, _TRANSPOSE, _LOWER, _UPPER = range(4)
_FELT = 1e-15  # the inverse falls by at least p + 1 from cell to cell, whatever their widths


class KroneckerMass:
    """Exact solves, and the recovery of ``_kernels.recovery``, at a cost linear in the dofs."""

    def __init__(self, grid: Discretization, lattice: Lattice) -> None:
        self._axes = [_Axis(grid.comm, grid.degree, lattice, axis) for axis in range(grid.dim)]

    def solve(self, vector: Ghosted, purpose: Purpose) -> None:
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
    """This rank's grid lines along one axis. Those of a batch have one stretch.

    Attributes:
        stretches: (batches, 3): its first and its end on the line, and its first row of indices.
        indices: (rows, LANES): the rows of the source there: the owned ones, and then the others.
        number, degree: How many lines there are, and that of the element.
        matrices: C, its transpose, and -L and -L^T without their diagonals, where M = L D L^T.
        inverse_diagonal: (length,): of D.
        work: (2, length, LANES).
    """

    stretches: np.ndarray
    indices: np.ndarray
    number: int
    degree: int
    matrices: Matrices
    inverse_diagonal: np.ndarray
    work: np.ndarray


class _Axis:
    def __init__(self, comm: MPI.Comm, degree: int, lattice: Lattice, axis: int) -> None:
        length, stride = lattice.shape[axis], int(np.prod(lattice.shape[axis + 1 :]))
        along = lattice.places // stride % length
        origins, line = np.unique(lattice.places - along * stride, return_inverse=True)
        starts, stops = np.full(batches(len(origins)), length), np.zeros(batches(len(origins)), int)
        np.minimum.at(starts, line // LANES, along)
        np.maximum.at(stops, line // LANES, along + 1)
        overlap = degree * (2 + math.ceil(-math.log(_FELT, degree + 1)))
        starts, stops = np.maximum(starts - overlap, 0), np.minimum(stops + overlap, length)
        if length == degree * len(lattice.widths[axis]):  # periodic, so its ends are coupled
            is_whole = (starts == 0) | (stops == length)
            starts[is_whole], stops[is_whole] = 0, length
        firsts = np.cumsum(stops - starts) - (stops - starts)
        batch = np.repeat(np.arange(len(starts)), stops - starts)
        along = np.arange(len(batch)) + (starts - firsts)[batch]
        places = to_lanes(origins * 1.0)[batch, 0].astype(int) + stride * along[:, None]

        self._fetch = None
        if comm.size == 1:
            indices = np.argsort(lattice.places)[places]
        else:
            indices = self._connect(comm, lattice.places, places)
        self._lines = _Lines(
            np.column_stack([starts, stops, firsts]),
            indices.astype(np.uint32),
            len(origins),
            degree,
            *_line_matrices(lattice.widths[axis], length, degree),
            rows(2, length),
        )
        self._sweep = Pinned(_sweep)

    def _connect(self, comm: MPI.Comm, own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Make the source, of the owned values and then others; return where places are in it."""
        ordering = PETSc.AO().createMemoryScalable(own.astype(PETSc.IntType), comm=comm)
        numbers = ordering.app2petsc(wanted.ravel().astype(PETSc.IntType))
        ordering.destroy()
        indices = numbers - sum(comm.allgather(len(own))[: comm.rank])
        is_foreign = (indices < 0) | (indices >= len(own))
        others, position = np.unique(numbers[is_foreign], return_inverse=True)
        indices[is_foreign] = len(own) + position
        self._source = np.zeros((len(own) + len(others), 1))
        self._fetch = PETSc.Vec().createGhostWithArray(
            others, self._source.reshape(-1), size=(len(own), None), comm=comm
        )
        return indices.reshape(wanted.shape)

    def sweep(self, what: int, source: np.ndarray, i: int, target: np.ndarray, j: int) -> None:
        """Work along every line, from column i of ``source`` to column j of ``target``."""
        if self._fetch is not None:
            self._source[: len(source), 0] = source[:, i]
            self._fetch.ghostUpdate()
            source, i = self._source, 0
        self._sweep(self._lines, what, source, i, target, j)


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
    lines: _Lines, what: int, source: np.ndarray, i: int, target: np.ndarray, j: int
) -> None:
    first, second, column = lines.work[0], lines.work[1], np.uint32(j)
    length, add = len(first), what == _ADD_TRANSPOSE
    for batch in range(len(lines.stretches)):
        start, stop, row = (
            lines.stretches[batch, 0],
            lines.stretches[batch, 1],
            lines.stretches[batch, 2],
        )
        indices = lines.indices[row : row + stop - start]
        # The matrices reach a cell beyond the stretch, and on a periodic line to its last cell.
        for end in start, stop + lines.degree + 1, length:
            for k in range(max(end - lines.degree - 1, 0), min(end, length)):
                store(first, k, splat(0.0))
                store(second, k, splat(0.0))
        gather(source, i, indices, (second if what == _DIFFERENTIATE else first)[start:])
        if what == _DIFFERENTIATE:
            multiply_rows(lines.matrices, _DERIVATIVE, start, stop, second, first, False)
        _solve(lines, start, stop, first)
        if add:
            multiply_rows(lines.matrices, _TRANSPOSE, start, stop, first, second, False)
        result = (second if add else first)[start:]
        filled = np.uint32(min(LANES, lines.number - batch * LANES))
        for k in range(np.uint32(len(indices))):
            for lane in range(filled):
                index = indices[k, lane]
                if index < len(target):
                    before = target[index, column] if add else 0.0
                    target[index, column] = before + result[k, lane]


@step
def _solve(lines: _Lines, start: int, stop: int, values: np.ndarray) -> None:
    matrices = lines.matrices
    multiply_rows(matrices, _LOWER, start, stop, values, values, True)  # forward substitution
    for i in range(stop - 1, start - 1, -1):
        row = matrices.first_rows[_UPPER] + i
        value = lines.inverse_diagonal[i] * load(values, i)
        for k in range(matrices.row_starts[row], matrices.row_starts[row + 1]):
            value += matrices.entries[k] * load(values, matrices.columns[k])
        store(values, i, value)
