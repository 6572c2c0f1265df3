"""The integral of the numerical flux over a part of the boundary. A lane holds one point."""

from typing import Any

import numpy as np

from cgweno_dolfinx._equations.weak_form import WeakForm
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.program import Program, tables_of
from cgweno_dolfinx._pointwise.table import Table
from cgweno_dolfinx._pointwise.translate import states
from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._simd.lanes import LANES, load, rows, splat, store, to_lanes
from cgweno_dolfinx._simd.linear import gather, scatter_add
from cgweno_dolfinx._simd.tape import Tape, fill, run
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import CellVector, Ghosted


class BoundaryIntegral:
    """Subtracts <flux, w> on some facets from a vector."""

    def __init__(self, grid: Discretization, form: WeakForm, facets: np.ndarray, flux: Any) -> None:
        outputs, self._u = form.translate(flux), Ghosted.of(form.u).array
        sites, tables, count = grid.facet_sites(facets), tables_of(outputs), len(outputs)
        means = states(count, "means")
        has_means = any(node in means for node in graph.inputs(outputs))
        self._means = Ghosted.of(form.means).array if has_means else np.empty((0, 0))
        self._program = Program(outputs, [*states(count), *means * has_means, *tables])
        self._table = Table(sites, tables)
        self._by_facet, self._shape = (
            self._table.zeros(),
            (len(facets), sites.points_each, len(tables)),
        )

        # Only the few basis functions that do not vanish at a point are kept for it.
        basis = grid.basis(sites.points)[0]
        width = (abs(basis) > 1e-13).sum(axis=1).max()
        largest = np.argsort(-abs(basis), axis=1)[:, :width]
        points = facets[:, 1, None] * sites.points_each + np.arange(sites.points_each)
        dofs = grid.dofs[facets[:, 0, None, None], largest[points]]
        values = np.take_along_axis(basis, largest, axis=1)[points]
        weights = np.linalg.norm(sites.area_vectors(), axis=-1) * grid.facet_rule.weights
        self._dofs = to_lanes(dofs.reshape(-1, width))
        places = CellVector.places(facets[:, 0, None, None], largest[points], grid.element.dim)
        self._places = to_lanes(places.reshape(-1, width))
        self._basis = to_lanes(values.reshape(-1, width))
        self._weights = to_lanes(weights.ravel(), fill=0.0)
        self._work, self._tables = rows(width), rows(0, 0)
        self._subtract = Pinned(_subtract, *self._arguments(self._dofs, np.empty((1, 0, 1))))

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._table.fill(self._by_facet)
        facets, points, count = self._shape
        values = self._by_facet.transpose(0, 2, 1).reshape(
            len(self._by_facet) * LANES * points, count
        )
        self._tables = to_lanes(values[: facets * points])

    def __call__(self, result: Ghosted | CellVector) -> None:
        if isinstance(result, Ghosted):
            self._subtract(*self._arguments(self._dofs, result.array[None]))
        else:
            shape = len(result.array), result.array[0].size, 1
            self._subtract(*self._arguments(self._places, result.array.reshape(shape)))

    def _arguments(self, places: np.ndarray, result: np.ndarray) -> tuple:
        tables = self._tables, self._dofs, self._basis, self._weights
        return self._program.current(), *tables, self._u, self._means, places, result, self._work


@kernel
def _subtract(
    tape: Tape,
    tables: np.ndarray,
    dofs: np.ndarray,
    basis: np.ndarray,
    weights: np.ndarray,
    u: np.ndarray,
    means: np.ndarray,
    places: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    """The tables have shape (batches, entries, LANES), and ``u`` and ``means`` (dofs, components).

    ``result`` has the components on its first axis or its last, and ``places`` on the middle one.
    """
    count, given = u.shape[1], u.shape[1] + means.shape[1]
    for batch in range(len(dofs)):
        for k in range(given):
            gather(u if k < count else means, k % count, dofs[batch], work)
            value = splat(0.0)
            for i in range(len(work)):
                value += load(basis[batch], i) * load(work, i)
            store(tape.registers, k, value)
        fill(tape, given, tables[batch], 0, tables.shape[1])
        run(tape)
        for k in range(count):
            flux = -1.0 * load(weights, batch) * load(tape.registers, tape.outputs[k])
            for i in range(len(work)):
                store(work, i, flux * load(basis[batch], i))
            scatter_add(work, places[batch], result[k % len(result)], k % result.shape[2])
