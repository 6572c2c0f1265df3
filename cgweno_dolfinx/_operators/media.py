"""How much stiffer a capacity makes each cell's viscous terms, beyond dividing their speed."""

import numpy as np

from cgweno_dolfinx._meshes.geometry import chunks
from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.vectors import Ghosted

_SLIGHT = 1.2  # up to here, the greatest capacity of a cell over its least is a fair bound
_RINGS, _DECAY = 5, 8.0  # a projection's energy falls faster than this from one ring to the next


def unevenness(measure: Measure) -> np.ndarray | float:
    """The greatest ratio of (c grad v, grad v) to (c v, v) in each cell, over that for c = 1."""
    if measure.is_cellwise:
        return 1.0
    grid, values = measure.grid, measure.values
    basis, *slopes = grid.basis(measure.rule.points)

    def greatest(weights: np.ndarray) -> np.ndarray:
        stiffness = sum(slope.T * weights[:, None] @ slope for slope in slopes)
        mass = basis.T * weights[:, None] @ basis
        if grid.lumped:
            mass = mass.sum(axis=2)[:, None] * np.eye(basis.shape[1])
        whiten = np.linalg.inv(np.linalg.cholesky(mass))
        return np.linalg.eigvalsh(whiten @ stiffness @ whiten.swapaxes(1, 2))[:, -1]

    result, even = values.max(axis=1) / values.min(axis=1), greatest(measure.rule.weights[None])
    cells = np.flatnonzero(result > _SLIGHT)
    for part in chunks(len(cells), basis.size):
        ratios = greatest(values[cells[part]] * measure.rule.weights) / even
        result[cells[part]] = np.maximum(ratios, _SLIGHT)
    return result


def contrast(measure: Measure, is_local: bool) -> np.ndarray | float:
    """Each cell's capacity over that of the lightest cell whose gradient the recovery brings it.

    Averaging, which ``is_local``, reaches the cells at its vertices; a projection reaches further.
    """
    if measure.is_uniform or measure.grid.is_dg:
        return 1.0
    grid, lightness = measure.grid, 1 / measure.means
    corners = cell_entities(grid.mesh, 0)[: grid.count]
    vertices = Ghosted(grid.mesh.topology.index_map(0))
    for ring in range(1 if is_local else _RINGS):
        np.maximum.at(vertices.array[:, 0], corners, lightness[:, None])
        vertices.share_maxima()
        nearby = vertices.array[corners, 0].max(axis=1)
        lightness = np.maximum(lightness, nearby / (_DECAY if ring else 1.0))
    return lightness * measure.means
