"""The level and the velocity of shallow water at the nodes, also where it is thin.

The state has the columns (depth, discharge), and the view those of ``_equations.water``.
"""

from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._simd.columns import gather_columns, scatter_columns
from cgweno_dolfinx._simd.jit import kernel, step
from cgweno_dolfinx._simd.lanes import any_lane, load, maximum, minimum, splat, sqrt, store
from cgweno_dolfinx._simd.linear import Matrices, multiply

# Parts of a cell's greatest depth:
_LOW, _NONE = 0.08, 0.016  # between these, a node fades out of the level
_EMPTY = 1e-3  # with a lesser mean, the cell's velocity fades out
_SLOW = 0.1  # a shallower node takes on the cell's velocity
_SHORE = 0.1  # a shallower node gives the cell all the viscosity
_UNEVEN = 0.9  # without a shallower node, the polynomial is nowhere near zero
_LIGHT = 0.1  # of the mean weight: the least with which a node counts, as a triangle's vertex must


class Cells(NamedTuple):
    """Tables of the owned cells, (batches, dofs of a cell, LANES).

    Attributes:
        dofs, own: The rows of the state, and of the view.
        weights: (dofs of a cell,): the part of its mass that each has.
        probes: From the nodes to the points of the rules, unless those add nothing.
    """

    dofs: np.ndarray
    own: np.ndarray
    bed: np.ndarray
    weights: np.ndarray
    probes: Matrices
    is_dg: bool


class Scales(NamedTuple):
    """What counts as thin in a step.

    Attributes:
        dry: The depth below which water comes to rest.
        film, fastest: Water of less than this depth is no faster than this.
    """

    gravity: float
    dry: float
    film: float
    fastest: float


@kernel
def look(
    cells: Cells,
    scales: Scales,
    u: np.ndarray,
    view: np.ndarray,
    found: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill the view. ``found``, (2, batches, LANES), takes each cell's wave speed and wetness."""
    state, seen, size, dim = work[0], work[1], cells.dofs.shape[1], u.shape[1] - 1
    for batch in range(len(cells.dofs)):
        gather_columns(u, cells.dofs[batch], state)
        deepest, shallowest = splat(0.0), splat(np.inf)
        for i in range(size):
            depth = maximum(load(state[0], i), 0.0)
            store(seen[dim + 2], i, depth)
            deepest, shallowest = maximum(deepest, depth), minimum(shallowest, depth)
        thin = maximum(_LOW * deepest, scales.dry)
        drop = _level(cells.bed[batch], cells.weights, thin, state[0], seen[dim + 1])
        # On a slope that falls by more than the depth, to smooth the level would pour water down.
        pooled = minimum(maximum(2.0 - drop / maximum(deepest, scales.dry), 0.0), 1.0)
        for i in range(size):
            depth = load(state[0], i)
            store(seen[0], i, depth + pooled * (load(seen[dim + 1], i) - depth))
        freedom = _mean_velocity(cells, scales, deepest, dim, state, seen)
        store(found[0], batch, _velocity(scales, deepest, freedom, size, dim, state, seen))
        store(found[1], batch, minimum(shallowest / maximum(_SHORE * deepest, scales.dry), pooled))
        if any_lane(shallowest < _UNEVEN * deepest):
            _flatten(cells, seen[dim + 2], state[0])
        scatter_columns(seen, cells.own[batch], view)


@step
def _level(
    bed: np.ndarray, weights: np.ndarray, thin: np.ndarray, depths: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Dry land counts as no higher than the cell's water. Return the range of the levels.

    A lake at rest is stable only if that height is a mean by mass, and if what comes to a dry node,
    even a debt, changes its level.
    """
    lowest, factor, least = splat(np.inf), _LOW / (_LOW - _NONE) / thin, _LIGHT / len(bed)
    for i in range(len(bed)):
        lowest = minimum(lowest, load(bed, i) + maximum(load(depths, i), 0.0))
    total, area = splat(0.0), splat(0.0)
    for i in range(len(bed)):
        wetness = minimum(maximum(factor * load(depths, i) - _NONE / (_LOW - _NONE), 0.0), 1.0)
        store(levels, i, wetness * wetness)
        weight = wetness * wetness * max(weights[i], least)
        total, area = total + weight * (load(bed, i) + load(depths, i) - lowest), area + weight
    top, low, high = lowest + total / maximum(area, _LIGHT * least), splat(np.inf), splat(-np.inf)
    for i in range(len(bed)):
        cut = (1.0 - load(levels, i)) * maximum(load(bed, i) - top, 0.0)
        store(levels, i, load(bed, i) - cut + load(depths, i))
        low, high = minimum(low, load(levels, i)), maximum(high, load(levels, i))
    return high - low


@step
def _flatten(cells: Cells, depths: np.ndarray, samples: np.ndarray) -> None:
    """Scale the depths towards their mean until none is negative at a point of the rules.

    Cutting them off there would put forces on water that the cell does not have.
    """
    multiply(cells.probes, 0, depths, samples, False)
    mean, least = splat(0.0), splat(0.0)
    for i in range(len(cells.weights)):
        mean += cells.weights[i] * load(depths, i)
    for point in range(cells.probes.first_rows[1]):
        least = minimum(least, load(samples, point))
    mean = maximum(mean, 0.0)
    share = least / (least - mean - 1e-300)
    for i in range(len(cells.weights)):
        store(depths, i, load(depths, i) + share * (mean - load(depths, i)))


@step
def _mean_velocity(
    cells: Cells, scales: Scales, deepest: np.ndarray, dim: int, state: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Put it in the row after the nodes. Return how far those may have velocities of their own.

    Only a DG cell's own totals, debts included, change by its fluxes alone. A continuous cell
    goes by its deeper nodes instead, and so does one whose debts leave it little.
    """
    size, factor = len(cells.weights), 1.0 / maximum(deepest, scales.dry)
    net, gross = splat(0.0), splat(1e-300)
    for i in range(size if cells.is_dg else 0):
        net += cells.weights[i] * load(state[0], i)
        gross += abs(cells.weights[i]) * load(seen[dim + 2], i)
    trust = minimum(maximum(2.0 * net / gross, 0.0), 1.0)
    for k in range(dim + 1):
        total = splat(0.0)
        for i in range(size):
            weight = trust + (1.0 - trust) * factor * load(seen[dim + 2], i)
            total += cells.weights[i] * weight * load(state[k], i)
        store(seen[k], size, total)
    water = maximum(load(seen[0], size), 0.0)
    floor = maximum(water, maximum(_EMPTY * deepest, scales.dry))
    for k in range(1, dim + 1):
        store(seen[k], size, load(seen[k], size) * water / (floor * floor))
    return minimum(water / maximum(_SLOW * deepest, scales.dry), 1.0) if cells.is_dg else splat(1.0)


@step
def _velocity(
    scales: Scales,
    deepest: np.ndarray,
    freedom: np.ndarray,
    size: int,
    dim: int,
    state: np.ndarray,
    seen: np.ndarray,
) -> np.ndarray:
    """Where q / h is a ratio of small numbers, go over to the cell's mean. Return the top speed.

    No node is further from that mean than the speed of the cell's gravity waves.
    """
    thin = maximum(_SLOW * deepest, scales.dry)
    top, spread = splat(0.0), sqrt(scales.gravity * maximum(deepest, scales.dry))
    for i in range(size):
        depth = load(seen[dim + 2], i)
        floor = maximum(depth, thin)
        volume, square = freedom * depth / (floor * floor), splat(0.0)
        for k in range(1, dim + 1):
            store(seen[k], i, volume * (load(state[k], i) - depth * load(seen[k], size)))
            square += load(seen[k], i) * load(seen[k], i)
        share, square = spread / maximum(sqrt(square), spread), splat(0.0)
        for k in range(1, dim + 1):
            store(seen[k], i, load(seen[k], size) + share * load(seen[k], i))
            square += load(seen[k], i) * load(seen[k], i)
        speed, most = sqrt(square), scales.fastest * maximum(depth * (1 / scales.film), 1.0)
        share = most / maximum(speed, most)
        for k in range(1, dim + 1):
            store(seen[k], i, share * load(seen[k], i))
        top = maximum(top, share * speed + sqrt(scales.gravity * depth))
    return top
