"""The integral of the numerical flux over a part of the boundary."""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._equations.weak_form import Face, WeakForm
from cgweno_dolfinx._kernels.integral import inputs
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Node
from cgweno_dolfinx._pointwise.program import Program, tables_of
from cgweno_dolfinx._pointwise.table import Table
from cgweno_dolfinx._pointwise.translate import gradients, inverse_frame, states
from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._simd.lanes import LANES, rows, to_lanes
from cgweno_dolfinx._simd.linear import Matrices, compress, gather, multiply, scatter_add
from cgweno_dolfinx._simd.tape import Place, Tape, run_on
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import CellVector, Ghosted

_WORK, _TABLES, _WEIGHTS = range(1, 4)  # the tape's banks


class _Facets(NamedTuple):
    """Those of a batch have one number in their cells.

    Attributes:
        numbers: (batches,).
        matrices: For each number, from its nodes to samples at its points; and then the transpose.
        dofs, weights, tables: (batches, rows, LANES).
    """

    numbers: np.ndarray
    matrices: Matrices
    dofs: np.ndarray
    weights: np.ndarray
    tables: np.ndarray


class BoundaryIntegral:
    """Subtracts a face's <flux, w> + <moment, grad w> from a vector.

    With a moment, all of a cell's nodes count, and each point samples their derivatives too.
    """

    def __init__(self, grid: Discretization, form: WeakForm, face: Face) -> None:
        facets, is_real = _in_batches(face.facets)
        sites, self._u = grid.facet_sites(facets), Ghosted.of(form.u).array
        samples, outputs = _sampled(grid, form, face)
        count, each, tables = len(form.moves), samples.shape[1], tables_of(outputs)
        means = states(count, "means")
        has_means = any(node in means for node in graph.inputs(outputs))
        self._means = Ghosted.of(form.means).array if has_means else np.empty((0, 0))
        values, (weight,) = [*samples.ravel(), *means * has_means], inputs("weight", 1)
        nodes = grid.facet_nodes
        if each > 1:
            nodes = np.tile(np.arange(grid.element.dim), (len(nodes), 1))
        length = max(each * sites.points_each, nodes.shape[1])
        self._work = rows(len(values) // each + 1, length)
        places = [Place(_WORK, k // each * length + k % each, each) for k in range(len(values))]
        outside = dict(zip(values, places, strict=True)) | {weight: Place(_WEIGHTS, 0, 1)}
        outside |= {node: Place(_TABLES, k, len(tables)) for k, node in enumerate(tables)}
        outputs = [weight * node for node in outputs]
        self._program = Program(outputs, [], outside, places[: len(outputs)], sites.points_each)
        self._table = Table(sites, tables)

        bases = []
        for points, own in zip(grid.facet_rule.points, nodes, strict=True):
            basis = grid.basis(points)[..., own]
            basis[1:] = np.tensordot(grid.geometry.regular, basis[1:], axes=(0, 0))
            basis = basis[:each].swapaxes(0, 1).reshape(-1, len(own))
            bases.append(np.where(abs(basis) > 1e-13, basis, 0.0))
        weights = np.linalg.norm(sites.area_vectors(), axis=-1) * grid.facet_rule.weights
        cells, nodes = facets[:, :1], nodes[facets[:, 1]]
        self._facets = _Facets(
            facets[::LANES, 1].copy(),
            compress([matrix for basis in bases for matrix in (basis, basis.T)]),
            to_lanes(grid.dofs[cells, nodes]),
            to_lanes(-weights * is_real[:, None]),
            self._table.zeros(),
        )
        self._places = to_lanes(CellVector.places(cells, nodes, grid.element.dim))
        self._subtract = Pinned(_subtract, *self._arguments(self._places, np.empty((1, 0, 1))))

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        self._table.fill(self._facets.tables)

    def __call__(self, result: Ghosted | CellVector) -> None:
        if isinstance(result, Ghosted):
            self._subtract(*self._arguments(self._facets.dofs, result.array[None]))
        else:
            shape = len(result.array), result.array[0].size, 1
            self._subtract(*self._arguments(self._places, result.array.reshape(shape)))

    def _arguments(self, places: np.ndarray, result: np.ndarray) -> tuple:
        tape = self._program.current()
        return self._facets, tape, self._u, self._means, places, result, self._work


def _sampled(grid: Discretization, form: WeakForm, face: Face) -> tuple[np.ndarray, list[Node]]:
    """The inputs for the samples of u, (components, samples); and what multiplies those of w."""
    count, flux = len(form.moves), form.translate(face.flux)
    if face.moment is None:
        return np.array(states(count))[:, None], flux
    inverse = np.array([inverse_frame(k) for k in range(grid.dim**2)]).reshape(grid.dim, -1)
    slopes = np.array(inputs("slope", count * grid.dim)).reshape(count, -1)
    changes = dict(zip(gradients(count, grid.dim), (slopes @ inverse).ravel(), strict=True))
    moments = np.array(form.translate(face.moment)).reshape(count, -1) @ inverse.T
    outputs = np.column_stack([np.array(graph.substitute(flux, changes)), moments])
    return np.column_stack([np.array(states(count)), slopes]), list(outputs.ravel())


def _in_batches(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The facets by number, with copies to fill the last batch of each; and which are real."""
    order, is_real = [np.empty(0, dtype=int)], [np.empty(0, dtype=bool)]
    for number in np.unique(facets[:, 1]):
        own = np.flatnonzero(facets[:, 1] == number)
        order.append(np.pad(own, (0, -len(own) % LANES), mode="edge"))
        is_real.append(np.arange(len(order[-1])) < len(own))
    return facets[np.concatenate(order)], np.concatenate(is_real)


@kernel
def _subtract(
    facets: _Facets,
    tape: Tape,
    u: np.ndarray,
    means: np.ndarray,
    places: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    """``u`` and ``means`` have shape (dofs, components).

    ``result`` has the components on its first axis or its last, and ``places`` on the middle one.
    """
    count, nodal = u.shape[1], work[len(work) - 1]
    for batch in range(len(facets.dofs)):
        which = 2 * facets.numbers[batch]
        for k in range(count + means.shape[1]):
            gather(u if k < count else means, k % count, facets.dofs[batch], nodal)
            multiply(facets.matrices, which, nodal, work[k], False)
        run_on(tape, work, facets.tables[batch], facets.weights[batch], work)
        for k in range(count):
            multiply(facets.matrices, which + 1, work[k], nodal, False)
            scatter_add(nodal, places[batch], result[k % len(result)], k % result.shape[2])
