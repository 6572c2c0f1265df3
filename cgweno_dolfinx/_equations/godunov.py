"""The exact numerical flux of a scalar law, and a cheaper one."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl

from cgweno_dolfinx._equations.law import absolute

_SEARCH_PIECES, _NARROWINGS = 6, 4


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


def rusanov_flux(
    normal_flux: Callable[[Any], Any], normal_speed: Callable[[Any], Any], inside: Any, outside: Any
) -> Any:
    """The local Lax-Friedrichs flux, with the greater speed of the two states.

    A nonconvex law has faster waves between them. So the flux is taken no less dissipative than
    Godunov's is known to be from its values at the ends and in the middle.
    """
    ends = normal_flux(inside), normal_flux(outside)
    speed = ufl.max_value(absolute(normal_speed(inside)), absolute(normal_speed(outside)))
    own = (ends[0] + ends[1] - speed * (outside - inside)) / 2
    known = own, *ends, normal_flux((inside + outside) / 2)
    least, most = (functools.reduce(pick, known) for pick in (ufl.min_value, ufl.max_value))
    return ufl.conditional(ufl.le(inside, outside), least, most)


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
