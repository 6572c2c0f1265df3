"""Brings a guess near a steady state, by ever longer implicit steps of the low-order scheme."""

import numpy as np

from cgweno_dolfinx._forms.linearization import Jacobian
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._solvers.equilibrium import Equilibrium

# A step is one iteration of Newton's method, and is judged by the size of the next beside it.
_GOOD, _FAIR = 0.1, 0.5
_FIRST_RATE, _LEAST_RATE = 1e-2, 1e-9  # of the fastest in the equations
_MOST_STEPS, _MOST_LAGGED = 400, 40
_NEAR = 3e-3  # of the solution: a lagged iteration that changes it less has done its part


def march(equations: Equilibrium, values: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """Values from which the equations look linear, if ``most`` steps find any; and the steps."""
    weights, rate, steps = equations.weights, 0.0, 0
    heaviest = maxima(equations.grid.comm, weights.max(initial=0))[0]
    equations.gamma = np.zeros(equations.grid.count)
    if equations.can_lag:
        values, steps = _lag(equations, values, min(most // 2, _MOST_LAGGED))
    first = values
    while steps < min(most // 2, _MOST_STEPS):
        residual, steps = equations.residual(values), steps + 1
        equations.factor(Jacobian.LOW_ORDER, rate)
        change = equations.correction(residual)[0]
        rest = equations.residual(values + change, keeps_viscosity=True) - rate * weights * change
        sizes = equations.norms(change) + 1e-9 * equations.norms(values)
        ratio = _ratio(equations.norms(equations.correction(rest)[0]), sizes)
        fastest = equations.size / heaviest
        if not ratio < _FAIR:
            rate = 4 * rate or _FIRST_RATE * fastest
        elif rate == 0 and ratio < _GOOD:
            values = values if values is first else values + change
            break
        else:
            values, rate = values + change, rate / (8 if ratio < _GOOD else 1.5)
            rate *= rate > _LEAST_RATE * fastest
    equations.gamma = None
    return values, steps


def _lag(equations: Equilibrium, first: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """Picard's iteration for the diffusivity, if that converges.

    Steps would have to follow a front of the diffusivity from cell to cell; and one that is too
    long can leave a cell so cold that it insulates for good.
    """
    values, steps = first, 0
    while steps < most:
        residual, steps = equations.residual(values), steps + 1
        equations.factor(Jacobian.LAGGED)
        change = equations.correction(residual)[0]
        ratio = _ratio(equations.norms(change), equations.norms(values + change))
        if ratio < _NEAR:
            return values, steps
        if not ratio < np.inf:
            break
        values = values + change * (1 if steps < most / 4 else 0.5)
    return first, steps


def _ratio(sizes: np.ndarray, units: np.ndarray) -> float:
    """The greatest among the components, of which a tiny one has some of the greatest's unit."""
    return float(np.max(sizes / (units + 1e-6 * units.max() + 1e-300)))
