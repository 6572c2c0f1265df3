"""The integrals over cells, matrix-free.

Vectors of dofs have shape (dofs, components). ``work`` has shape (slots, rows, LANES), with enough
rows for a cell's dofs or points. A gradient has the derivatives of its first component first.
 Values at the points are weighted before they are tested.
"""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._kernels.cells import Cells
from cgweno_dolfinx._simd.jit import kernel, step
from cgweno_dolfinx._simd.lanes import LANES, load, prefetch, rows, splat, store
from cgweno_dolfinx._simd.linear import gather, multiply, scatter_add
from cgweno_dolfinx._simd.tape import Tape, fill, run
from cgweno_dolfinx._space.vectors import CellVector, Ghosted

_VALUES, _VECTORS = 2, 3  # slots 0 and 1 hold what lies between the factors of a matrix


def slots(dim: int, width: int) -> int:
    """The length of ``work`` for some components."""
    return _VALUES + width * (1 + 2 * dim)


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
    dim = len(cells.axes)
    reference, gradient = work[_VECTORS:], work[_VECTORS + dim :]
    for batch in range(len(cells.dofs)):
        geometry = cells.geometry[batch]
        for k in range(u.shape[1]):
            _evaluate(cells, batch, u, k, work[_VALUES], work)
            _differentiate(cells, work[_VALUES], reference)
            for q in range(len(cells.weights)):
                weight = _weight(cells, geometry, q)
                for i in range(dim):
                    store(gradient[i], q, weight * _physical(cells, geometry, reference, q, i))
            for i in range(dim):
                _integrate(cells, batch, gradient[i], moments, k * dim + i, work)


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
    needs_gradient = is_viscous or physics.needs_gradient
    for batch in range(len(cells.dofs)):
        geometry, tables = cells.geometry[batch], physics.tables[batch]
        high = low = splat(0.0)
        if is_viscous:
            gamma = load(blend[0], batch)
            high, low = gamma * load(blend[1], batch), (1.0 - gamma) * load(blend[2], batch)
        for k in range(width):
            a, b, c = _own(cells, k)
            values, reference, fluctuation = work[a], work[b:], work[c:]
            _evaluate(cells, batch, u, k, values, work)
            if needs_gradient:
                _differentiate(cells, values, reference)
            for i in range(dim if is_recovered else 0):
                _evaluate(cells, batch, recovered, k * dim + i, fluctuation[i], work)
        for q in range(points):
            for k in range(width):
                a, b, c = _own(cells, k)
                values, reference = work[a], work[b:]
                store(registers, k, load(values, q))
                if needs_gradient:
                    for i in range(dim):
                        slope = _physical(cells, geometry, reference, q, i)
                        store(registers, width + k * dim + i, slope)
            fill(tape, width * (1 + dim), tables, q * count, count)
            _look_ahead(cells, batch, q, u, result.nodes, tables, count)
            run(tape)
            weight = _weight(cells, geometry, q)
            for k in range(width):
                a, b, c = _own(cells, k)
                values, reference, fluctuation = work[a], work[b:], work[c:]
                slopes, damped = registers[width + k * dim :], physics.moves[k] * weight
                if is_recovered:
                    for i in range(dim):
                        store(work[0], i, load(slopes, i) - load(fluctuation[i], q))
                for i in range(dim):
                    flux = weight * load(registers, tape.outputs[k * dim + i])
                    if is_viscous:
                        flux -= damped * low * _shaped(cells, shapes[batch], slopes, q, i)
                    if is_recovered:
                        r = damped * high * _shaped(cells, shapes[batch], work[0], q, i)
                        store(fluctuation[i], q, r)
                        flux -= r
                    _pull_back(cells, geometry, flux, i, reference, q)
                if has_source:
                    store(values, q, weight * load(registers, tape.outputs[width * dim + k]))
        for k in range(width):
            a, b, c = _own(cells, k)
            values, reference, fluctuation = work[a], work[b:], work[c:]
            _test_gradient(cells, reference, values, has_source)
            _integrate(cells, batch, values, result, k, work)
            for i in range(dim if len(moments.nodes) else 0):
                _integrate(cells, batch, fluctuation[i], moments, k * dim + i, work)


@kernel
def weak_divergence(cells: Cells, field: np.ndarray, result: Target, work: np.ndarray) -> None:
    """Add (field, grad w) to ``result``."""
    dim = len(cells.axes)
    reference, values = work[_VECTORS:], work[_VECTORS + dim :]
    for batch in range(len(cells.dofs)):
        geometry = cells.geometry[batch]
        for k in range(field.shape[1] // dim):
            for i in range(dim):
                _evaluate(cells, batch, field, k * dim + i, values[i], work)
            for q in range(len(cells.weights)):
                weight = _weight(cells, geometry, q)
                for i in range(dim):
                    _pull_back(cells, geometry, weight * load(values[i], q), i, reference, q)
            _test_gradient(cells, reference, work[_VALUES], False)
            _integrate(cells, batch, work[_VALUES], result, k, work)


@kernel
def weighted_mass(
    cells: Cells, weights: np.ndarray, u: np.ndarray, result: Target, work: np.ndarray
) -> None:
    """Add (u, w) to ``result``, by the quadrature ``weights``, (batches, points, LANES)."""
    values = work[_VALUES]
    for batch in range(len(cells.dofs)):
        for k in range(u.shape[1]):
            _evaluate(cells, batch, u, k, values, work)
            for q in range(len(cells.weights)):
                store(values, q, load(weights[batch], q) * load(values, q))
            _integrate(cells, batch, values, result, k, work)


@step
def _own(cells: Cells, k: int) -> tuple[int, int, int]:
    """Where a component's slots begin: one for its values, and one for each axis twice over."""
    dim = len(cells.axes)
    first = _VALUES + k * (1 + 2 * dim)
    return first, first + 1, first + 1 + dim


@step
def _look_ahead(
    cells: Cells,
    batch: int,
    q: int,
    u: np.ndarray,
    result: np.ndarray,
    tables: np.ndarray,
    count: int,
) -> None:
    """Ask for a point's share of the next batch's data, which on a large mesh is in main memory."""
    for k in range(0, count * LANES, 8):
        prefetch(tables, tables.size + q * count * LANES + k)
    if batch + 1 < len(cells.dofs) and q < cells.dofs.shape[1]:
        prefetch(cells.dofs, ((batch + 2) * cells.dofs.shape[1] + q) * LANES)
        prefetch(cells.dofs, ((batch + 2) * cells.dofs.shape[1] + q) * LANES + 16)
        for lane in range(q % 4, LANES, 4):
            dof = cells.dofs[batch + 1, q, lane] * u.shape[1]
            prefetch(u, dof)
            prefetch(result, dof)


@step
def _evaluate(
    cells: Cells,
    batch: int,
    vector: np.ndarray,
    component: int,
    values: np.ndarray,
    work: np.ndarray,
) -> None:
    """One component of a finite element function at the points."""
    gather(vector, component, cells.dofs[batch], work[0] if cells.factors else values)
    for k in range(cells.factors):
        target = values if k + 1 == cells.factors else work[(k + 1) % 2]
        multiply(cells.matrices, k, work[k % 2], target, False)


@step
def _integrate(
    cells: Cells, batch: int, values: np.ndarray, result: Target, component: int, work: np.ndarray
) -> None:
    """The transpose of ``_evaluate``."""
    for k in range(cells.factors):
        multiply(cells.matrices, cells.factors + k, values, work[k % 2], False)
        values = work[k % 2]
    if len(result.cells) == 0:
        scatter_add(values, cells.dofs[batch], result.nodes, component)
        return
    loads = result.cells[component, batch]
    for i in range(len(cells.order)):
        store(loads, cells.order[i], load(loads, cells.order[i]) + load(values, i))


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
    cells: Cells, geometry: np.ndarray, value: np.ndarray, i: int, reference: np.ndarray, q: int
) -> None:
    """The transpose of ``_physical``. Component 0 starts the sum, and the others add to it."""
    dim = len(cells.axes)
    for j in range(dim):
        part = load(geometry, q * cells.stride + 1 + i * dim + j) * value
        store(reference[j], q, part + load(reference[j], q) if i else part)
