"""A numerical flux for any system."""

from collections.abc import Callable
from typing import Any

import ufl


def hll_flux(
    normal_flux: Callable[[Any], Any],
    jacobian: Callable[[Any], Any],
    speed: Callable[[Any], Any],
    inside: Any,
    outside: Any,
) -> Any:
    """The flux of Harten, Lax and van Leer. Where all waves go one way, it is the upwind flux.

    Args:
        normal_flux, jacobian, speed: f . n, its derivative by u and the wave speed, of a state.
        inside, outside: The two states.
    """

    def waves(state: Any) -> tuple[Any, Any]:
        """m real eigenvalues lie within sqrt(m - 1) standard deviations of their mean."""
        matrix, count, fastest = jacobian(state), len(inside), speed(state)
        mean = ufl.tr(matrix) / count
        variance = ufl.max_value(ufl.inner(matrix, matrix.T) / count - mean**2, 0)
        spread = ufl.sqrt((count - 1) * variance)
        return ufl.max_value(mean - spread, -fastest), ufl.min_value(mean + spread, fastest)

    between = waves((inside + outside) / 2)
    inward = ufl.min_value(ufl.min_value(waves(inside)[0], between[0]), 0)
    outward = ufl.max_value(ufl.max_value(waves(outside)[1], between[1]), 0)
    share = ufl.conditional(ufl.lt(inward, 0), inward / (inward - outward), 0)
    own = normal_flux(inside)
    return own + share * (normal_flux(outside) - own - outward * (outside - inside))
