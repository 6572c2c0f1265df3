"""The parts of the boundary, by their conditions."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import collective, maxima
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.validity import check_joined

WALL, OUTFLOW = "wall", "outflow"


def split_boundary(law: ConservationLaw, grid: Discretization) -> list[tuple[np.ndarray, Any]]:
    """The facets of each part, with its inflow, ``WALL``, ``OUTFLOW``, or ``None`` for no word.

    All the outflow is one part. Every rank has the same parts, though some may be empty on it.
    """
    by_tag = isinstance(law.inflow, Mapping)
    named = list(law.inflow.items()) if by_tag else []
    for keys, kind in (law.walls, WALL), (law.outflow, OUTFLOW):
        named += [] if isinstance(keys, bool) else [(key, kind) for key in keys]
    parts, rest = [], np.ones(len(grid.boundary), dtype=bool)
    for key, condition in named:
        chosen = _tagged(law.facet_tags, key, grid)
        found, repeated = maxima(grid.comm, chosen.any(), (chosen & ~rest).any())
        if not found:
            raise ValueError(f"no boundary facet has the tag {key!r}")
        if repeated:
            raise ValueError(f"the facets tagged {key!r} have two boundary conditions; give one")
        parts.append((grid.boundary[chosen], condition))
        rest &= ~chosen
    check_joined(grid.geometry, grid.boundary, ~rest | (law.walls is True))
    if maxima(grid.comm, rest.any())[0]:
        otherwise = WALL if law.walls is True else None if by_tag else law.inflow
        parts.append((grid.boundary[rest], OUTFLOW if law.outflow is True else otherwise))
    outflow = [facets for facets, condition in parts if condition is OUTFLOW]
    parts = [part for part in parts if part[1] is not OUTFLOW]
    return [*parts, (np.vstack(outflow), OUTFLOW)] if outflow else parts


def _tagged(source: Any, key: int | str, grid: Discretization) -> np.ndarray:
    """Which boundary facets have a tag, or belong to a named group."""
    tags = getattr(source, "facet_tags", source)
    if getattr(tags, "dim", None) != grid.dim - 1:
        raise ValueError(f"facet_tags has no tags on facets, so {key!r} names nothing")
    facets = cell_entities(grid.mesh, grid.dim - 1)[: grid.count]
    with collective(grid.comm):
        if not compat.tags_fit(tags, grid.mesh):
            raise ValueError(
                "facet_tags belongs to another mesh than u's; after refining a mesh or taking a "
                "submesh, transfer the tags or locate them again"
            )
    if isinstance(key, str):
        groups = getattr(source, "physical_groups", {})
        names = {name: tag for name, (dim, tag) in groups.items() if dim == grid.dim - 1}
        if key not in names:
            raise ValueError(f"no group of facets is named {key!r}; the mesh has {sorted(names)}")
        key = names[key]
    tagged = np.isin(facets, tags.indices[tags.values == key])
    chosen = tagged[tuple(grid.boundary.T)]
    if all(maxima(grid.comm, chosen.any(), tagged[grid.neighbors.present].any())):
        warnings.warn(
            f"some facets with the tag {key} lie inside the mesh, and get no condition",
            stacklevel=2,
        )
    return chosen
