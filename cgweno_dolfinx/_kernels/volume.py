"""The integrals over cells, matrix-free.

Vectors of dofs have shape (dofs, components). ``work`` has shape (slots, rows, LANES), with enough
rows for a cell's dofs or points. A gradient has the derivatives of its first component first.
 Values at the points are weighted before they are tested.
"""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._kernels.cells import Cells
from cgweno_dolfinx._simd.columns import gather_columns, scatter_add_columns
from cgweno_dolfinx._simd.jit import kernel, step
from cgweno_dolfinx._simd.lanes import LANES, load, prefetch, rows, splat, store
from cgweno_dolfinx._simd.linear import multiply, prefetch_row
from cgweno_dolfinx._simd.tape import Tape, fill, run
from cgweno_dolfinx._space.vectors import CellVector, Ghosted

_VALUES = 2  # slots 0 and 1 hold what lies between the factors of a matrix


def slots(dim: int, width: int) -> int:
    """The length of ``work``: for each component a value, and three vectors."""
    return _VALUES + width * (1 + 3 * dim)


class Target(NamedTuple):
    """Where loads go: to the ``nodes``, or if that is empty, to a ``CellVector``'s array."""

    nodes: np.ndarray
    cells: np.ndarray


_NO_NODES, _NO_CELLS = np.empty((0, 1)), rows(0, 0, 0)


def target(result: Ghosted | CellVector | None = None) -> Target:
    """The kernels' view of a result; or of none, as an example."""
    if isinstance(result, CellVector):
        return Target(_NO_NODES, result.array)
    return Target(_NO_NODES if result is None else result.array, _NO_CELLS)


class Physics(NamedTuple):
    """The law at the points.

    Attributes:
        tape: From u, grad u and the tabulated values to the flux and then the source, if any.
        tables: (batches, points * values, LANES).
        needs_gradient: Whether the tape reads grad u.
        moves: (components,): 1 for one that is stabilized, and 0 for one that is not.
    """

    tape: Tape
    tables: np.ndarray
    needs_gradient: bool
    moves: np.ndarray


@kernel
def gradient_moments(cells: Cells, u: np.ndarray, moments: Target, work: np.ndarray) -> None:
    """Add (grad u, w) to ``moments``."""
    dim, width = len(cells.axes), u.shape[1]
    values, reference, gradient = (
        work[_VALUES:],
        work[_VALUES + width :],
        work[_second(cells, width) :],
    )
    for batch in range(len(cells.dofs)):
        geometry = cells.geometry[batch]
        _evaluate(cells, batch, u, values, work)
        for k in range(width):
            _differentiate(cells, values[k], reference)
            for q in range(len(cells.weights)):
                weight = _weight(cells, geometry, q)
                for i in range(dim):
                    slope = _physical(cells, geometry, reference, q, i)
                    store(gradient[k * dim + i], q, weight * slope)
        _integrate(cells, batch, gradient, width * dim, moments, work)


@kernel
def residual(
    cells: Cells,
    physics: Physics,
    blend: np.ndarray,
    shapes: np.ndarray,
    u: np.ndarray,
    recovered: np.ndarray,
    result: Target,
    moments: Target,
    work: np.ndarray,
) -> None:
    """Add (flux - r - low S grad u, grad w) + (source, w) to ``result``, and (r, w) to ``moments``.

    Here r = high S (grad u - recovered). high and low are those of ``blend``, (3, batches, LANES),
    times gamma and 1 - gamma, and S is in ``shapes``. Any of ``blend``, ``shapes``, ``recovered``
    and ``moments`` may be empty.
    """
    dim, width, points = len(cells.axes), u.shape[1], len(cells.weights)
    tape, is_viscous, is_recovered = physics.tape, len(blend) > 0, len(recovered) > 0
    registers, count = tape.registers, physics.tables.shape[1] // points
    has_source = len(tape.outputs) > width * dim
    values, reference = work[_VALUES:], work[_VALUES + width :]
    fluctuation = work[_second(cells, width) :]
    for batch in range(len(cells.dofs)):
        geometry, tables = cells.geometry[batch], physics.tables[batch]
        high = low = splat(0.0)
        if is_viscous:
            gamma = load(blend[0], batch)
            high, low = gamma * load(blend[1], batch), (1.0 - gamma) * load(blend[2], batch)
        _evaluate(cells, batch, u, values, work)
        for k in range(width if is_viscous or physics.needs_gradient else 0):
            _differentiate(cells, values[k], reference[k * dim :])
        if is_recovered:
            _evaluate(cells, batch, recovered, fluctuation, work)
        for q in range(points):
            for k in range(width):
                store(registers, k, load(values[k], q))
            for k in range(width if physics.needs_gradient else 0):
                for i in range(dim):
                    slope = _physical(cells, geometry, reference[k * dim :], q, i)
                    store(registers, width + k * dim + i, slope)
            fill(tape, width * (1 + dim), tables, q * count, count)
            _look_ahead(cells, batch, q, u, result, tables, count)
            run(tape)
            weight = _weight(cells, geometry, q)
            for k in range(width):
                own, fluxes = reference[k * dim :], work[1]
                for i in range(dim):
                    store(fluxes, i, load(registers, tape.outputs[k * dim + i]))
                smooth = fluctuation[k * dim : (k + 1) * dim if is_recovered else 0]
                if is_viscous:
                    factors = physics.moves[k] * high, physics.moves[k] * low
                    _damp(cells, geometry, q, factors, shapes[batch], own, smooth, work)
                _pull_back(cells, geometry, weight, fluxes, own, q)
                if has_source:
                    store(values[k], q, weight * load(registers, tape.outputs[width * dim + k]))
        for k in range(width):
            _test_gradient(cells, reference[k * dim :], values[k], has_source)
        _integrate(cells, batch, values, width, result, work)
        if len(moments.nodes):
            _integrate(cells, batch, fluctuation, width * dim, moments, work)


@kernel
def weak_divergence(cells: Cells, field: np.ndarray, result: Target, work: np.ndarray) -> None:
    """Add (field, grad w) to ``result``."""
    dim = len(cells.axes)
    width = field.shape[1] // dim
    values, reference, vectors = (
        work[_VALUES:],
        work[_VALUES + width :],
        work[_second(cells, width) :],
    )
    for batch in range(len(cells.dofs)):
        geometry = cells.geometry[batch]
        _evaluate(cells, batch, field, vectors, work)
        for k in range(width):
            for q in range(len(cells.weights)):
                for i in range(dim):
                    store(work[1], i, load(vectors[k * dim + i], q))
                _pull_back(cells, geometry, _weight(cells, geometry, q), work[1], reference, q)
            _test_gradient(cells, reference, values[k], False)
        _integrate(cells, batch, values, width, result, work)


@kernel
def weighted_mass(
    cells: Cells, weights: np.ndarray, u: np.ndarray, result: Target, work: np.ndarray
) -> None:
    """Add (u, w) to ``result``, by the quadrature ``weights``, (batches, points, LANES)."""
    values, width = work[_VALUES:], u.shape[1]
    for batch in range(len(cells.dofs)):
        _evaluate(cells, batch, u, values, work)
        for k in range(width):
            for q in range(len(cells.weights)):
                store(values[k], q, load(weights[batch], q) * load(values[k], q))
        _integrate(cells, batch, values, width, result, work)


@step
def _second(cells: Cells, width: int) -> int:
    """The slot where the components' second vectors begin."""
    return _VALUES + width * (1 + len(cells.axes))


@step
def _damp(
    cells: Cells,
    geometry: np.ndarray,
    q: int,
    factors: tuple[np.ndarray, np.ndarray],
    shapes: np.ndarray,
    reference: np.ndarray,
    recovered: np.ndarray,
    work: np.ndarray,
) -> None:
    """Take the viscous flux at point q from ``work[1]``; put r, weighted, in any ``recovered``."""
    dim, (high, low), slopes, fluxes = len(cells.axes), factors, work[0], work[1]
    for i in range(dim):
        store(slopes, i, _physical(cells, geometry, reference, q, i))
    for i in range(dim):
        store(fluxes, i, load(fluxes, i) - low * _shaped(cells, shapes, slopes, q, i))
    if len(recovered):
        for i in range(dim):
            store(slopes, i, load(slopes, i) - load(recovered[i], q))
        for i in range(dim):
            r = high * _shaped(cells, shapes, slopes, q, i)
            store(recovered[i], q, _weight(cells, geometry, q) * r)
            store(fluxes, i, load(fluxes, i) - r)


@step
def _look_ahead(
    cells: Cells,
    batch: int,
    q: int,
    u: np.ndarray,
    result: Target,
    tables: np.ndarray,
    count: int,
) -> None:
    """Ask for a point's share of the next batch's data, which on a large mesh is in main memory."""
    for k in range(count):
        prefetch_row(tables, len(tables) + q * count + k)
    for k in range(len(result.cells)):
        prefetch_row(result.cells[k], batch * len(cells.order) + q)
    if batch + 1 < len(cells.dofs) and q < cells.dofs.shape[1]:
        prefetch(cells.dofs, ((batch + 2) * cells.dofs.shape[1] + q) * LANES)
        prefetch(cells.dofs, ((batch + 2) * cells.dofs.shape[1] + q) * LANES + 16)
        for lane in range(q % 4, LANES, 4):
            dof = cells.dofs[batch + 1, q, lane] * u.shape[1]
            prefetch(u, dof)
            prefetch(result.nodes if len(result.nodes) else u, dof)


@step
def _evaluate(
    cells: Cells, batch: int, vector: np.ndarray, values: np.ndarray, work: np.ndarray
) -> None:
    """Each column of a finite element function at the points. The last slots take its dofs."""
    count = vector.shape[1]
    nodal = work[len(work) - count :] if cells.factors else values
    gather_columns(vector, cells.dofs[batch], nodal)
    for column in range(count):
        _apply_factors(cells, 0, nodal[column], values[column], work)


@step
def _integrate(
    cells: Cells, batch: int, values: np.ndarray, count: int, result: Target, work: np.ndarray
) -> None:
    """The transpose of ``_evaluate``, for so many columns."""
    nodal = work[len(work) - count :] if cells.factors else values
    for column in range(count):
        _apply_factors(cells, cells.factors, values[column], nodal[column], work)
    if len(result.cells) == 0:
        scatter_add_columns(nodal, cells.dofs[batch], result.nodes)
    for column in range(len(result.cells)):
        loads = result.cells[column, batch]
        for i in range(len(cells.order)):
            store(loads, cells.order[i], load(loads, cells.order[i]) + load(nodal[column], i))


@step
def _apply_factors(
    cells: Cells, first: int, source: np.ndarray, target: np.ndarray, work: np.ndarray
) -> None:
    for k in range(cells.factors):
        between = target if k + 1 == cells.factors else work[k % 2]
        multiply(cells.matrices, first + k, source, between, False)
        source = between


@step
def _differentiate(cells: Cells, values: np.ndarray, reference: np.ndarray) -> None:
    """The reference gradient at the points, from the values there."""
    for j in range(len(cells.axes)):
        multiply(cells.matrices, 2 * cells.factors + j, values, reference[j], False)


@step
def _test_gradient(cells: Cells, reference: np.ndarray, values: np.ndarray, add: bool) -> None:
    """The transpose of ``_differentiate``."""
    dim = len(cells.axes)
    for j in range(dim):
        multiply(cells.matrices, 2 * cells.factors + dim + j, reference[j], values, add or j > 0)


@step
def _weight(cells: Cells, geometry: np.ndarray, q: int) -> np.ndarray:
    return cells.weights[q] * load(geometry, q * cells.stride)


@step
def _physical(
    cells: Cells, geometry: np.ndarray, reference: np.ndarray, q: int, i: int
) -> np.ndarray:
    """Component i of the physical gradient at point q."""
    dim, total = len(cells.axes), splat(0.0)
    for j in range(dim):
        total += load(geometry, q * cells.stride + 1 + i * dim + j) * load(reference[j], q)
    return total


@step
def _shaped(cells: Cells, shapes: np.ndarray, vector: np.ndarray, q: int, i: int) -> np.ndarray:
    """Component i of S times a vector, at point q. Without ``shapes``, S is the identity."""
    if len(shapes) == 0:
        return load(vector, i)
    dim, total = len(cells.axes), splat(0.0)
    first = q * (dim * (dim + 1) // 2) if cells.stride else 0
    for j in range(dim):
        row, column = max(i, j), min(i, j)
        total += load(shapes, first + row * (row + 1) // 2 + column) * load(vector, j)
    return total


@step
def _pull_back(
    cells: Cells,
    geometry: np.ndarray,
    weight: np.ndarray,
    vector: np.ndarray,
    reference: np.ndarray,
    q: int,
) -> None:
    """The transpose of ``_physical``, weighted."""
    dim = len(cells.axes)
    for j in range(dim):
        total = splat(0.0)
        for i in range(dim):
            total += load(geometry, q * cells.stride + 1 + i * dim + j) * load(vector, i)
        store(reference[j], q, weight * total)
