"""The integrals over cells, matrix-free.

Vectors of dofs have shape (dofs, components). ``work`` has shape (slots(dim), rows, LANES), with
enough rows for a cell's dofs or points. Values at the points are weighted before they are tested.
"""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._kernels.cells import Cells
from cgweno_dolfinx._simd.jit import kernel, step
from cgweno_dolfinx._simd.lanes import LANES, load, prefetch, splat, store
from cgweno_dolfinx._simd.linear import gather, multiply, scatter_add
from cgweno_dolfinx._simd.tape import Tape, fill, run

_VALUES, _VECTORS = 2, 3  # slots 0 and 1 hold what lies between the factors of a matrix


def slots(dim: int) -> int:
    """The length of ``work``."""
    return _VECTORS + 2 * dim


class Physics(NamedTuple):
    """The law at the points.

    Attributes:
        tape: From u, grad u and the tabulated values to the flux and then the source, if any.
        tables: (batches, points * values, LANES).
        needs_gradient: Whether the tape reads grad u.
    """

    tape: Tape
    tables: np.ndarray
    needs_gradient: bool


@kernel
def gradient_moments(cells: Cells, u: np.ndarray, moments: np.ndarray, work: np.ndarray) -> None:
    """Add (grad u, w) to ``moments``."""
    dim = len(cells.axes)
    reference, gradient = work[_VECTORS:], work[_VECTORS + dim :]
    for batch in range(len(cells.dofs)):
        geometry = cells.geometry[batch]
        _evaluate(cells, batch, u, 0, work[_VALUES], work)
        _differentiate(cells, work[_VALUES], reference)
        for q in range(len(cells.weights)):
            weight = _weight(cells, geometry, q)
            for i in range(dim):
                store(gradient[i], q, weight * _physical(cells, geometry, reference, q, i))
        for i in range(dim):
            _integrate(cells, batch, gradient[i], moments, i, work)


@kernel
def residual(
    cells: Cells,
    physics: Physics,
    blend: np.ndarray,
    shapes: np.ndarray,
    u: np.ndarray,
    recovered: np.ndarray,
    result: np.ndarray,
    moments: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add (flux - r - low S grad u, grad w) + (source, w) to ``result``, and (r, w) to ``moments``.

    Here r = high S (grad u - recovered). high and low are those of ``blend``, (3, batches, LANES),
    times gamma and 1 - gamma, and S is in ``shapes``. Any of ``blend``, ``shapes``, ``recovered``
    and ``moments`` may be empty.
    """
    dim, values = len(cells.axes), work[_VALUES]
    reference, fluctuation = work[_VECTORS:], work[_VECTORS + dim :]
    tape, points = physics.tape, len(cells.weights)
    registers, count = tape.registers, physics.tables.shape[1] // points
    has_source, is_viscous = len(tape.outputs) > dim, len(blend) > 0
    needs_gradient = is_viscous or physics.needs_gradient
    for batch in range(len(cells.dofs)):
        geometry, tables = cells.geometry[batch], physics.tables[batch]
        _evaluate(cells, batch, u, 0, values, work)
        high = low = splat(0.0)
        if is_viscous:
            gamma = load(blend[0], batch)
            high, low = gamma * load(blend[1], batch), (1.0 - gamma) * load(blend[2], batch)
        if needs_gradient:
            _differentiate(cells, values, reference)
        if len(recovered):
            for i in range(dim):
                _evaluate(cells, batch, recovered, i, fluctuation[i], work)
        for q in range(points):
            store(registers, 0, load(values, q))
            if needs_gradient:
                for i in range(dim):
                    store(registers, 1 + i, _physical(cells, geometry, reference, q, i))
            fill(tape, 1 + dim, tables, q * count, count)
            _look_ahead(cells, batch, q, u, result, tables, count)
            run(tape)
            weight = _weight(cells, geometry, q)
            if len(recovered):
                for i in range(dim):
                    store(work[0], i, load(registers, 1 + i) - load(fluctuation[i], q))
            for i in range(dim):
                flux = weight * load(registers, tape.outputs[i])
                if is_viscous:
                    flux -= weight * low * _shaped(cells, shapes[batch], registers[1:], q, i)
                if len(recovered):
                    r = weight * high * _shaped(cells, shapes[batch], work[0], q, i)
                    store(fluctuation[i], q, r)
                    flux -= r
                _pull_back(cells, geometry, flux, i, reference, q)
            if has_source:
                store(values, q, weight * load(registers, tape.outputs[dim]))
        _test_gradient(cells, reference, values, has_source)
        _integrate(cells, batch, values, result, 0, work)
        if len(moments):
            for i in range(dim):
                _integrate(cells, batch, fluctuation[i], moments, i, work)


@kernel
def weak_divergence(cells: Cells, field: np.ndarray, result: np.ndarray, work: np.ndarray) -> None:
    """Add (field, grad w) to ``result``."""
    dim = len(cells.axes)
    reference, values = work[_VECTORS:], work[_VECTORS + dim :]
    for batch in range(len(cells.dofs)):
        geometry = cells.geometry[batch]
        for i in range(dim):
            _evaluate(cells, batch, field, i, values[i], work)
        for q in range(len(cells.weights)):
            weight = _weight(cells, geometry, q)
            for i in range(dim):
                _pull_back(cells, geometry, weight * load(values[i], q), i, reference, q)
        _test_gradient(cells, reference, work[_VALUES], False)
        _integrate(cells, batch, work[_VALUES], result, 0, work)


@kernel
def weighted_mass(
    cells: Cells, weights: np.ndarray, u: np.ndarray, result: np.ndarray, work: np.ndarray
) -> None:
    """Add (u, w) to ``result``, by the quadrature ``weights``, (batches, points, LANES)."""
    values = work[_VALUES]
    for batch in range(len(cells.dofs)):
        _evaluate(cells, batch, u, 0, values, work)
        for q in range(len(cells.weights)):
            store(values, q, load(weights[batch], q) * load(values, q))
        _integrate(cells, batch, values, result, 0, work)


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
            dof = cells.dofs[batch + 1, q, lane]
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
    cells: Cells,
    batch: int,
    values: np.ndarray,
    vector: np.ndarray,
    component: int,
    work: np.ndarray,
) -> None:
    """The transpose of ``_evaluate``."""
    for k in range(cells.factors):
        multiply(cells.matrices, cells.factors + k, values, work[k % 2], False)
        values = work[k % 2]
    scatter_add(values, cells.dofs[batch], vector, component)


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
