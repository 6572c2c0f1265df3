"""Finds a point in the reference coordinates of a cell, whatever the mesh's unit of length."""

from collections.abc import Iterator

import numpy as np

from cgweno_dolfinx._meshes.geometry import Geometry, invert

_OUTSIDE = 1e-8  # of the reference cell
_OFF_SURFACE = 1e-4  # of a cell's extent
_NEWTON_STEPS = 30


def locate(geometry: Geometry, point: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The owned cells that hold a point, each with its reference coordinates there."""
    extents = abs(geometry.offsets(geometry.element.points)).max(axis=1)
    reach = 1.5 * extents + _OFF_SURFACE * extents.max(axis=1, keepdims=True)
    for cell in np.flatnonzero((abs(point - geometry.centers) <= reach).all(axis=1)):
        cells, place, target = cell[None], geometry.midpoint, point - geometry.centers[cell]
        for _ in range(_NEWTON_STEPS):
            inverse = invert(geometry.jacobians(place, cells))[0][0, 0]
            miss = target - geometry.offsets(place, cells)[0, 0]
            place = np.clip(np.nan_to_num(place + inverse @ miss), -0.5, 1.5)
            if abs(inverse @ miss).max() < 1e-3 * _OUTSIDE:
                break
        slack = _OUTSIDE + abs(inverse).sum(axis=1).max() * geometry.tolerance[cell]
        farthest = place.sum() if geometry.is_simplex else place.max()
        is_inside = -slack <= place.min() and farthest <= 1 + slack
        if is_inside and abs(miss).max() <= _OFF_SURFACE * extents[cell].max():
            yield int(cell), place
