"""The integral of the numerical flux over a part of the boundary. A lane holds one point."""

import numpy as np

from cgweno_dolfinx._pointwise.graph import Node
from cgweno_dolfinx._pointwise.program import Program, tables_of
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._pointwise.translate import STATE
from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._simd.lanes import load, rows, splat, store, to_lanes
from cgweno_dolfinx._simd.linear import gather, scatter_add
from cgweno_dolfinx._simd.tape import Tape, fill, run
from cgweno_dolfinx._space.discretization import Discretization


class BoundaryIntegral:
    """Subtracts <flux, w> on some facets from a vector."""

    def __init__(self, grid: Discretization, facets: np.ndarray, flux: Node) -> None:
        sites, tables = grid.facet_sites(facets), tables_of([flux])
        self._program = Program([flux], [STATE, *tables])
        self._tabulator = Tabulator(sites, tables)

        # Only the few basis functions that do not vanish at a point are kept for it.
        basis = grid.basis(sites.points)[0]
        width = (abs(basis) > 1e-13).sum(axis=1).max()
        largest = np.argsort(-abs(basis), axis=1)[:, :width]
        points = facets[:, 1, None] * sites.points_each + np.arange(sites.points_each)
        dofs = grid.dofs[facets[:, 0, None, None], largest[points]]
        values = np.take_along_axis(basis, largest, axis=1)[points]
        weights = np.linalg.norm(sites.area_vectors(), axis=-1) * grid.facet_rule.weights
        self._dofs = to_lanes(dofs.reshape(-1, width))
        self._basis = to_lanes(values.reshape(-1, width))
        self._weights = to_lanes(weights.ravel(), fill=0.0)
        self._work, self._tables, vector = rows(width), rows(0, 0), np.empty((0, 1))
        arrays = self._tables, self._dofs, self._basis, self._weights
        self._subtract = Pinned(_subtract, self._program.tape, *arrays, vector, vector, self._work)

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        values = self._tabulator.values()
        self._tables = to_lanes(values.reshape(values.shape[0] * values.shape[1], values.shape[2]))

    def __call__(self, u: np.ndarray, result: np.ndarray) -> None:
        tape = self._program.current()
        self._subtract(
            tape, self._tables, self._dofs, self._basis, self._weights, u, result, self._work
        )


@kernel
def _subtract(
    tape: Tape,
    tables: np.ndarray,
    dofs: np.ndarray,
    basis: np.ndarray,
    weights: np.ndarray,
    u: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    """The four tables have shape (batches, entries, LANES); the vectors, (dofs, 1)."""
    for batch in range(len(dofs)):
        gather(u, 0, dofs[batch], work)
        value = splat(0.0)
        for k in range(len(work)):
            value += load(basis[batch], k) * load(work, k)
        store(tape.registers, 0, value)
        fill(tape, 1, tables[batch], 0, tables.shape[1])
        run(tape)
        flux = -1.0 * load(weights, batch) * load(tape.registers, tape.outputs[0])
        for k in range(len(work)):
            store(work, k, flux * load(basis[batch], k))
        scatter_add(work, dofs[batch], result, 0)
