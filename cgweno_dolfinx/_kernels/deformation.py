"""The kernels that measure how a flow deforms each cell, and that blend gamma accordingly."""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._simd.columns import gather_columns
from cgweno_dolfinx._simd.jit import kernel, step
from cgweno_dolfinx._simd.lanes import LANES, fabs, load, maximum, minimum, splat, sqrt, store
from cgweno_dolfinx._simd.linear import Matrices, multiply

_TINY = 1e-300
_ROUND_OFF = 1e-13  # of an indicator; it makes a flat cell count as one that a front may enter


class Cells(NamedTuple):
    """The tables of the cells.

    Attributes:
        rows: (batches, nodes, LANES): where each node's values are.
        matrices: From the nodes to the mean gradient along the cell's axes; and to the orthonormal
            modes of the highest degree, if those are wanted.
        inverses: (batches, dim * gdim, LANES): from such a gradient to the physical one.
        dim, gdim: The dimensions of a cell and of its space.
    """

    rows: np.ndarray
    matrices: Matrices
    inverses: np.ndarray
    dim: int
    gdim: int


class Measures(NamedTuple):
    """What ``measure`` finds. All velocities are over the cell's wave speed.

    Attributes:
        motion: (cells, 3): by how much the velocity falls across the cell; the size of that fall
            or rise; and the velocity's range.
        unresolved: (cells,): the root mean square of its highest modes.
        ratios: (indicators, cells): each one's range times the wave speed, over its flux's range.
    """

    motion: np.ndarray
    unresolved: np.ndarray
    ratios: np.ndarray


@kernel
def measure(cells: Cells, values: np.ndarray, results: Measures, work: np.ndarray) -> None:
    """``values`` has the wave speed, the velocity, and each indicator followed by its flux.

    ``work`` is (columns of ``values`` + 1, nodes + 4, LANES).
    """
    nodes, gdim, spare = cells.rows.shape[1], cells.gdim, work[len(work) - 1]
    modes = cells.matrices.first_rows[2] - cells.matrices.first_rows[1]
    for batch in range(len(cells.rows)):
        gather_columns(values, cells.rows[batch], work)
        start, stop = batch * LANES, min((batch + 1) * LANES, len(results.motion))
        speed = _ends(work[0], nodes)[1] + _TINY
        for k in range(len(results.ratios)):
            column = (1 + k) * (1 + gdim)
            low, high = _ends(work[column], nodes)
            change = high - low + _ROUND_OFF * fabs(high)
            needed = _range(work[column + 1 : column + 1 + gdim], nodes)
            store(spare, 0, (change * speed + _TINY) / (needed + _TINY))
            for cell in range(start, stop):
                results.ratios[k, cell] = spare[0, cell - start]

        velocity, square = work[1 : 1 + gdim], splat(0.0)
        fall, span = 0.0 - _dilatation(cells, batch, velocity, spare), _range(velocity, nodes)
        for axis in range(gdim):
            multiply(cells.matrices, 1, velocity[axis], spare, False)
            for mode in range(modes):
                square += load(spare, mode) * load(spare, mode)
        store(spare, 0, maximum(fall / speed, 0.0))
        store(spare, 1, maximum(fabs(fall) / speed, 0.0))
        store(spare, 2, maximum(span / speed, 0.0))
        store(spare, 3, maximum(sqrt(square) / speed, 0.0))
        for cell in range(start, stop):
            for k in range(3):
                results.motion[cell, k] = spare[k, cell - start]
            results.unresolved[cell] = spare[3, cell - start]


@step
def _ends(values: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    low = high = load(values, 0)
    for node in range(1, nodes):
        low, high = minimum(low, load(values, node)), maximum(high, load(values, node))
    return low, high


@step
def _range(vector: np.ndarray, nodes: int) -> np.ndarray:
    """The greatest of the components' ranges."""
    greatest = splat(0.0)
    for axis in range(len(vector)):
        low, high = _ends(vector[axis], nodes)
        greatest = maximum(greatest, high - low)
    return greatest


@step
def _dilatation(cells: Cells, batch: int, velocity: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The mean divergence, times the cell's length along the velocity's gradient."""
    divergence, along_axes, physical = splat(0.0), splat(0.0), splat(_TINY)
    for i in range(cells.gdim):
        multiply(cells.matrices, 0, velocity[i], slopes, False)
        for axis in range(cells.dim):
            along_axes += load(slopes, axis) * load(slopes, axis)
        for j in range(cells.gdim):
            derivative = splat(0.0)
            for axis in range(cells.dim):
                derivative += load(slopes, axis) * load(
                    cells.inverses[batch], axis * cells.gdim + j
                )
            physical += derivative * derivative
            if i == j:
                divergence += derivative
    return divergence * sqrt(along_axes / physical)


@kernel
def spread(neighbors: np.ndarray, values: np.ndarray, share: float, result: np.ndarray) -> None:
    """Each owned cell's row of ``values``, raised to a share of its neighbours'; transposed."""
    for k in range(values.shape[1]):
        for cell in range(len(neighbors)):
            greatest = 0.0
            for slot in range(neighbors.shape[1]):
                greatest = max(greatest, values[np.uint32(neighbors[cell, slot]), k])
            result[k, cell] = max(values[cell, k], share * greatest)


@kernel
def blend(
    gamma: np.ndarray,
    contrast: np.ndarray,
    front: np.ndarray,
    shock: np.ndarray,
    least: np.ndarray,
    power: int,
) -> None:
    """Change the WENO sensor's ``gamma`` in place; see ``Deformation.blend``."""
    for cell in range(len(gamma)):
        gradual = contrast[cell] ** power if shock[cell] > 0 else 0.0
        abrupt = front[cell] * (1 - gamma[cell])
        gamma[cell] = 1 - max(abrupt + shock[cell] * (gradual - abrupt), least[cell])
