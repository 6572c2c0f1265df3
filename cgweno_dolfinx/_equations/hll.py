"""A numerical flux for any system."""

from collections.abc import Callable, Sequence
from typing import Any

import ufl

from cgweno_dolfinx._equations.spectrum import eigenvalue_range


def hll_flux(
    normal_flux: Callable[[Any], Any],
    jacobian: Callable[[Any], Any],
    speed: Callable[[Any], Any],
    inside: Any,
    outside: Any,
    capacities: Sequence[Any],
) -> Any:
    """The flux of Harten, Lax and van Leer. Where all waves go one way, it is the upwind flux.

    Args:
        normal_flux, jacobian, speed: f . n, its derivative by c u and the wave speed, of a state.
        inside, outside: The two states.
        capacities: The c of each component.
    """

    def waves(state: Any) -> tuple[Any, Any]:
        (least, greatest), fastest = eigenvalue_range(jacobian(state)), speed(state)
        return ufl.max_value(least, -fastest), ufl.min_value(greatest, fastest)

    between = waves((inside + outside) / 2)
    inward = ufl.min_value(ufl.min_value(waves(inside)[0], between[0]), 0)
    outward = ufl.max_value(ufl.max_value(waves(outside)[1], between[1]), 0)
    share = ufl.conditional(ufl.lt(inward, 0), inward / (inward - outward), 0)
    own, jump = normal_flux(inside), ufl.elem_mult(ufl.as_vector(capacities), outside - inside)
    return own + share * (normal_flux(outside) - own - outward * jump)
