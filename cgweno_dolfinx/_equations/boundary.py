"""The parts of the boundary, and the numerical flux through them."""

import functools
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl

from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import collective, maxima
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.validity import check_joined

WALL = "wall"
_SEARCH_PIECES, _NARROWINGS = 6, 4


def split_boundary(law: ConservationLaw, grid: Discretization) -> list[tuple[np.ndarray, Any]]:
    """The facets of each part, with its inflow, ``WALL``, or ``None`` for the initial trace.

    Every rank has the same parts, though it may have no facets in some.
    """
    by_tag = isinstance(law.inflow, Mapping)
    named = list(law.inflow.items()) if by_tag else []
    named += [] if isinstance(law.walls, bool) else [(key, WALL) for key in law.walls]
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
        parts.append((grid.boundary[rest], otherwise))
    return parts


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


class _Sample(NamedTuple):
    """A place from 0 inside to 1 outside, with the value there that is minimized, and its slope."""

    place: Any
    value: Any
    slope: Any


def godunov_flux(
    normal_flux: Callable[[Any], Any], normal_speed: Callable[[Any], Any], inside: Any, outside: Any
) -> Any:
    """The least value of f . n between the two states, or the greatest if the inside is higher.

    Where all waves leave, this is f(inside) . n, whatever lies outside. Of a few pieces between the
    states, the one with the best extremum is narrowed where its tangents meet, which is exact at a
    kink between straight lines; a last secant step is exact for a quadratic.
    """
    sign, width = ufl.conditional(ufl.le(inside, outside), 1.0, -1.0), outside - inside

    def sample(place: Any) -> _Sample:
        state = inside + place * width
        return _Sample(place, sign * normal_flux(state), abs(width) * normal_speed(state))

    samples = [sample(place) for place in np.linspace(0, 1, _SEARCH_PIECES + 1).tolist()]
    left, right = samples[:2]
    best = _promise(left, right)
    for first, second in itertools.pairwise(samples[1:]):
        promise = _promise(first, second)
        is_better = ufl.lt(promise, best)
        left, right = _either(is_better, first, left), _either(is_better, second, right)
        best = ufl.min_value(promise, best)
    for _ in range(_NARROWINGS):
        margin = 0.1 * (right.place - left.place)  # so that both ends close in
        place = ufl.max_value(_tangents_meet(left, right), left.place + margin)
        samples.append(middle := sample(ufl.min_value(place, right.place - margin)))
        falls = ufl.lt(middle.slope, 0)
        left, right = _either(falls, middle, left), _either(falls, right, middle)
    samples.append(sample(_tangents_meet(left, right)))
    fraction = ufl.conditional(_dips(left, right), left.slope / (left.slope - right.slope), 0)
    samples.append(sample(left.place + fraction * (right.place - left.place)))
    return sign * functools.reduce(ufl.min_value, [point.value for point in samples])


def _either(condition: Any, yes: _Sample, no: _Sample) -> _Sample:
    return _Sample(*(ufl.conditional(condition, a, b) for a, b in zip(yes, no, strict=True)))


def _dips(left: _Sample, right: _Sample) -> Any:
    return ufl.And(ufl.lt(left.slope, 0), ufl.ge(right.slope, 0))


def _tangents_meet(left: _Sample, right: _Sample) -> Any:
    """Within the piece; in its middle if it has no dip."""
    width = right.place - left.place
    offset = (left.value - right.value + right.slope * width) / (right.slope - left.slope)
    is_inside = ufl.And(_dips(left, right), ufl.And(ufl.ge(offset, 0), ufl.le(offset, width)))
    return left.place + ufl.conditional(is_inside, offset, width / 2)


def _promise(left: _Sample, right: _Sample) -> Any:
    """A guess at the least value within a piece."""
    tangent = left.value + left.slope * (_tangents_meet(left, right) - left.place)
    return ufl.conditional(_dips(left, right), tangent, ufl.min_value(left.value, right.value))
