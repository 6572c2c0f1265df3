"""The parts of the boundary, by their conditions."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cgweno_dolfinx._equations.law import BOUNDARY_DATA, ConservationLaw
from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import collective, maxima
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.validity import check_joined


class Condition(NamedTuple):
    """What holds on a part of the boundary.

    Attributes:
        kind: The argument of ``ConservationLaw`` that gives it.
        datum: What is given; ``None`` for nothing, as for the default inflow.
        tag: ``None`` for the facets that no tag names.
    """

    kind: str
    datum: Any = None
    tag: int | str | None = None

    def __str__(self) -> str:
        return self.kind if self.tag is None else f"{self.kind}[{self.tag!r}]"


def split_boundary(
    law: ConservationLaw, grid: Discretization
) -> list[tuple[np.ndarray, Condition]]:
    """The facets of each part, with its condition.

    All the outflow is one part. Every rank has the same parts, though some may be empty on it.
    """
    named, otherwise = [], Condition("inflow")
    for kind in *BOUNDARY_DATA, "walls", "outflow":
        given = getattr(law, kind)
        if kind not in BOUNDARY_DATA:
            named += [] if isinstance(given, bool) else [Condition(kind, None, t) for t in given]
            otherwise = Condition(kind) if given is True else otherwise
        elif isinstance(given, Mapping):
            named += [Condition(kind, datum, tag) for tag, datum in given.items()]
        elif given is not None:
            otherwise = Condition(kind, given)
    parts: list[tuple[np.ndarray, Condition]] = []
    takers = np.full(len(grid.boundary), -1)
    for condition in named:
        chosen = tagged_facets(law.facet_tags, condition.tag, grid)
        if (taker := int(maxima(grid.comm, takers[chosen].max(initial=-1))[0])) >= 0:
            raise ValueError(
                f"the facets tagged {condition.tag!r} have two boundary conditions, "
                f"{named[taker]} and {condition}; give one"
            )
        takers[chosen] = len(parts)
        parts.append((grid.boundary[chosen], condition))
    rest = takers < 0
    check_joined(grid.geometry, grid.boundary, ~rest | (law.walls is True))
    if maxima(grid.comm, rest.any())[0]:
        parts.append((grid.boundary[rest], otherwise))
    outflow = [facets for facets, condition in parts if condition.kind == "outflow"]
    parts = [part for part in parts if part[1].kind != "outflow"]
    return [*parts, (np.vstack(outflow), Condition("outflow"))] if outflow else parts


def tagged_facets(source: Any, key: Any, grid: Discretization) -> np.ndarray:
    """Which boundary facets have a tag, or belong to a named group."""
    if isinstance(source, Mapping):
        return _marked_facets(source, key, grid)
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
    number = key
    if isinstance(key, str):
        groups = getattr(source, "physical_groups", {})
        names = {name: tag for name, (dim, tag) in groups.items() if dim == grid.dim - 1}
        if key not in names:
            raise ValueError(f"no group of facets is named {key!r}; the mesh has {sorted(names)}")
        number = names[key]
    tagged = np.isin(facets, tags.indices[tags.values == number])
    chosen = tagged[tuple(grid.boundary.T)]
    is_found, is_inside = maxima(grid.comm, chosen.any(), tagged[grid.neighbors.present].any())
    if not is_found:
        raise ValueError(f"no boundary facet has the tag {key!r}")
    if is_inside:
        warnings.warn(
            f"some facets with the tag {number} lie inside the mesh, and get no condition",
            stacklevel=2,
        )
    return chosen


def _marked_facets(markers: Mapping[Any, Any], key: Any, grid: Discretization) -> np.ndarray:
    """Those for all of whose nodes a marker holds."""
    if not callable(markers.get(key)):
        raise ValueError(
            f"facet_tags has no function of x for {key!r}; it has the keys {list(markers)}"
        )
    positions = grid.facet_sites(grid.boundary, at_nodes=True).positions(slice(None))
    x = np.zeros((3, math.prod(positions.shape[:2])))
    x[: grid.gdim] = positions.reshape(-1, grid.gdim).T
    with collective(grid.comm):
        marks = np.asarray(markers[key](x))
        if marks.dtype != bool or marks.shape != x[0].shape:
            raise ValueError(
                f"facet_tags[{key!r}] must give a boolean for each point, as np.isclose(x[0], 0)"
            )
    chosen = marks.reshape(positions.shape[:2]).all(axis=1)
    if not maxima(grid.comm, chosen.any())[0]:
        raise ValueError(f"facet_tags[{key!r}] holds on no whole facet of the boundary")
    return chosen
