"""Shallow water at the nodes: its level and velocity, also where it is thin, and its friction.

The state has the columns (depth, discharge), and the view (level, velocity, depth).
"""

import math
from typing import NamedTuple

import numpy as np

from cgweno_dolfinx._simd.columns import gather_columns, scatter_columns
from cgweno_dolfinx._simd.jit import kernel, step
from cgweno_dolfinx._simd.lanes import load, maximum, minimum, splat, sqrt, store


class Cells(NamedTuple):
    """Tables of the owned cells, (batches, dofs of a cell, LANES).

    Attributes:
        dofs, own: The rows of the state, and of the view.
    """

    dofs: np.ndarray
    own: np.ndarray
    bed: np.ndarray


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
    slow: float
    low: float
    shore: float
    lift: float
    steep: float


@kernel
def look(
    cells: Cells,
    scales: Scales,
    u: np.ndarray,
    view: np.ndarray,
    found: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill the view. ``found``, (3, batches, LANES), takes three numbers for each cell.

    They are its wave speed; how far it is wet throughout; and its depth over the range of its
    level, up to 1.
    """
    state, seen, size, dim = work[0], work[1], cells.dofs.shape[1], u.shape[1] - 1
    for batch in range(len(cells.dofs)):
        gather_columns(u, cells.dofs[batch], state)
        deepest, shallowest = splat(0.0), splat(np.inf)
        for i in range(size):
            depth = maximum(load(state[0], i), 0.0)
            store(state[0], i, depth)
            store(seen[dim + 1], i, depth)
            deepest, shallowest = maximum(deepest, depth), minimum(shallowest, depth)
        thin = maximum(scales.low * deepest, scales.dry)
        drop = _level(cells.bed[batch], thin, state[0], seen[0])
        store(found[0], batch, _velocity(scales, deepest, size, dim, state, seen))
        store(
            found[1], batch, minimum(shallowest / maximum(scales.shore * deepest, scales.dry), 1.0)
        )
        store(found[2], batch, deepest / maximum(maximum(scales.steep * drop, deepest), scales.dry))
        scatter_columns(seen, cells.own[batch], view)


@step
def _level(bed: np.ndarray, thin: np.ndarray, depths: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Dry land counts as no higher than the cell's water. Return the range of the levels."""
    lowest, rise = splat(np.inf), splat(0.0)
    for i in range(len(bed)):
        store(levels, i, load(bed, i) + load(depths, i))
        lowest = minimum(lowest, load(levels, i))
    factor = 1.0 / thin
    for i in range(len(bed)):
        wetness = minimum(factor * load(depths, i), 1.0)
        rise = maximum(rise, wetness * wetness * (load(levels, i) - lowest))
    for i in range(len(bed)):
        store(levels, i, minimum(load(levels, i), lowest + rise))
    return rise


@step
def _velocity(
    scales: Scales, deepest: np.ndarray, size: int, dim: int, state: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Where q / h is a ratio of small numbers, go over to the cell's mean. Return the top speed."""
    thin, squares = maximum(scales.slow * deepest, scales.dry), splat(0.0)
    for i in range(size):
        squares += load(state[0], i) * load(state[0], i)
    factor = 1.0 / maximum(squares, scales.dry * scales.dry)
    for k in range(1, dim + 1):
        total = splat(0.0)
        for i in range(size):
            total += load(state[0], i) * load(state[k], i)
        store(seen[k], size, factor * total)  # in a spare row
    top = splat(0.0)
    for i in range(size):
        depth = load(state[0], i)
        floor = maximum(depth, thin)
        volume, square = depth / (floor * floor), splat(0.0)
        for k in range(1, dim + 1):
            v = volume * load(state[k], i) + (1.0 - volume * depth) * load(seen[k], size)
            store(seen[k], i, v)
            square += v * v
        speed, most = sqrt(square), scales.fastest * maximum(depth * (1 / scales.film), 1.0)
        share = most / maximum(speed, most)
        for k in range(1, dim + 1):
            store(seen[k], i, share * load(seen[k], i))
        top = maximum(top, share * speed + sqrt(scales.gravity * depth))
    return top


@kernel
def steady(
    dofs: np.ndarray,
    own: np.ndarray,
    masses: np.ndarray,
    scales: Scales,
    u: np.ndarray,
    view: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to ``sums`` each cell's discharges at the view's velocities; ``dofs`` is (cells, nodes).

    A cell keeps its momentum by the ``masses`` of the dofs, unless it is too thin to carry that.
    """
    for cell in range(len(dofs)):
        water, deepest, shallowest = 0.0, scales.dry, np.inf
        for i in range(dofs.shape[1]):
            water += masses[dofs[cell, i]] * view[own[cell, i], u.shape[1]]
            deepest = max(deepest, u[dofs[cell, i], 0])
            shallowest = min(shallowest, max(u[dofs[cell, i], 0], 0.0))
        most = (
            scales.lift
            * scales.fastest
            * min(deepest / scales.film, shallowest / (1e-3 * deepest), 1.0)
        )
        for k in range(1, u.shape[1]):
            lost = 0.0
            for i in range(dofs.shape[1]):
                dof = dofs[cell, i]
                lost += masses[dof] * (u[dof, k] - u[dof, 0] * view[own[cell, i], k])
            lift = min(max(lost / water, -most), most) if water > 0 else 0.0
            for i in range(dofs.shape[1]):
                dof = dofs[cell, i]
                sums[dof, k - 1] += view[own[cell, i], k] + lift


@kernel
def brake(
    roughness: np.ndarray, dry: float, length: float, u: np.ndarray, rates: np.ndarray
) -> None:
    """Add the friction -roughness |q| q / h^(7/3) to the rates of an Euler step of this length.

    It is explicit, and so of the integrator's order, until that would be unstable; then implicit.
    Both keep a steady flow.
    """
    for node in range(len(rates)):
        depth, old, new = max(u[node, 0], dry), 0.0, 0.0
        for k in range(1, u.shape[1]):
            old += u[node, k] ** 2
            new += (u[node, k] + length * rates[node, k]) ** 2
        drag = length * roughness[node] / (depth * depth * np.cbrt(depth))
        old, new = drag * math.sqrt(old), drag * math.sqrt(new)
        stiff = min(max(4 * max(old, new) - 1, 0.0), 1.0)
        lost = stiff * (1 - 2 / (1 + math.sqrt(1 + 4 * new))) if stiff else 0.0
        for k in range(1, u.shape[1]):
            free = u[node, k] / length + rates[node, k]
            rates[node, k] -= lost * free + (1 - stiff) * old * u[node, k] / length
