"""Which numerical flux a law has between u and a state outside."""

import functools
from collections.abc import Callable
from typing import Any

import ufl

from cgweno_dolfinx._equations.godunov import godunov_flux, rusanov_flux
from cgweno_dolfinx._equations.hll import hll_flux
from cgweno_dolfinx._equations.spectrum import along
from cgweno_dolfinx._equations.traits import Traits


def numerical_flux(traits: Traits, outside: Any, is_near: bool = False) -> Any:
    """The outward flux. A state that ``is_near``, as in the next cell, may have a cheaper one."""
    terms = traits.terms
    u, normal = terms.u, ufl.FacetNormal(terms.grid.mesh)
    if terms.numerical_flux is not None:
        return terms.between(outside)
    if not traits.is_coupled:
        nonlinear = rusanov_flux if is_near else godunov_flux
        return _by_component(traits, _upwind if traits.is_linear else nonlinear, outside)
    functions = ufl.dot(terms.flux, normal), along(traits.wave_matrices, normal), terms.wave_speed
    flux, derivative, speed = (functools.partial(terms.at, function) for function in functions)
    return hll_flux(flux, derivative, speed, u, outside, terms.relative_capacities)


def share_of_flux(traits: Traits, outside: Any) -> Any:
    """What one side adds to the flux, where the other has a law of its own.

    Under a linear law each sends what leaves it, which is exact at a jump in the velocity.
    """
    if traits.is_linear and not traits.is_coupled and traits.terms.numerical_flux is None:
        return _by_component(traits, _sent, outside)
    return numerical_flux(traits, outside, is_near=True) / 2


def _by_component(traits: Traits, rule: Callable[..., Any], outside: Any) -> Any:
    """``rule`` takes f . n and its derivative, as functions of a component, and its two states."""
    terms, normal = traits.terms, ufl.FacetNormal(traits.terms.grid.mesh)

    def along_normal(vector: Any) -> Callable[[Any], Any]:
        return lambda state: ufl.dot(terms.at(vector, terms.join([state] * terms.width)), normal)

    fluxes, speeds = (
        map(along_normal, terms.split(terms.flux)),
        map(along_normal, traits.velocities),
    )
    return terms.join(list(map(rule, fluxes, speeds, terms.split(terms.u), terms.split(outside))))


def _upwind(
    flux: Callable[[Any], Any], speed: Callable[[Any], Any], inside: Any, outside: Any
) -> Any:
    rate = speed(inside)
    return flux(ufl.zero()) + ufl.max_value(rate, 0) * inside + ufl.min_value(rate, 0) * outside


def _sent(
    flux: Callable[[Any], Any], speed: Callable[[Any], Any], inside: Any, outside: Any
) -> Any:
    return flux(ufl.zero()) / 2 + ufl.max_value(speed(inside), 0) * inside
