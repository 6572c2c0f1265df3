"""A step that is explicit in the flux, and implicit in the diffusion and the source.

Both see the same stages, so nothing is split: a steady state stays, and so do the boundary data.
The second stage alone has the flux to first order, which a stiff boundary layer would not forget.
So its implicit part is found again, with the flux by the trapezoidal rule.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ufl.algorithms.analysis import extract_constants

from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise.records import Reading
from cgweno_dolfinx._stepping.ledger import Ledger
from cgweno_dolfinx._stepping.newton import Newton
from cgweno_dolfinx._stepping.tableaux import ADDITIVE, EMBEDDED, IMPLICIT_DIAGONAL, IMPLICIT_ROWS

# A step may err by (length / dofs across the mesh)^(p + 1) of the data's range, within limits. That
# is about how well the mesh holds one wave, so refining keeps its order. Data that change in time
# lower the order of a stiff step, and have the second length.
_LENGTHS, _TOLERANCES = (2.5, 1.25), (1e-10, 1e-5)
_THIN_TOLERANCE = 1e-3  # the greatest where reactions make layers that hold the order down to 2
_NEWTON, _NEWTON_IF_GIVEN = 0.05, 1e-4  # of that error; a given step may be far more accurate
# Diffusion undoes what a limiter has done, which no step need follow. Up to this part of that
# shows as an error.
_UNDONE = 0.1
_VISCOUS_REACH = 3.1  # just beyond what a step has that allows for all the artificial viscosity


class Additive:
    """Advances the state's values by a Runge-Kutta method of order 4, implicit in ``parts``."""

    def __init__(
        self, setup: Setup, parts: Part, ledger: Ledger, options: Mapping[str, Any]
    ) -> None:
        state, grid = setup.state, setup.state.grid
        self._values, self._operator, self._masses = state.values, setup.operator, setup.masses
        self.newton, self._ledger = Newton(setup, parts, options), ledger
        self._state, self._stiffness = state, setup.stiffness
        self._work = grid.vector(state.width)
        self._loads = np.zeros((2, len(ADDITIVE.rows), state.values.owned.size))
        across = grid.space.dofmap.index_map.size_global ** (1 / grid.dim)
        constants = [c for term in setup.terms.expressions for c in extract_constants(term)]
        length = _LENGTHS[any(c is state.t or isinstance(c, Reading) for c in constants)]
        self._tolerance = np.clip((length / across) ** (grid.degree + 1), *_TOLERANCES)
        self._thin_tolerance = np.clip((length / across) ** 2, _TOLERANCES[0], _THIN_TOLERANCE)

    def step(self, t: float, dt: float, scales: np.ndarray, is_given: bool, is_thin: bool) -> float:
        """Return the implicit part's error over what is allowed; infinite if a stage has failed.

        ``scales`` holds the size of each component. ``is_thin`` says that the reactions are faster
        than diffusion between two nodes.
        """
        newton, operator, work = self.newton, self._operator, self._work
        (carried, stiff), weights = self._loads, np.array(ADDITIVE.rows[-1])
        tolerance = self._thin_tolerance if is_thin else self._tolerance
        share = _NEWTON_IF_GIVEN if is_given and not is_thin else _NEWTON
        newton.units = share * tolerance * scales
        newton.begin(t, IMPLICIT_DIAGONAL * dt)
        cap = _VISCOUS_REACH / dt / self._stiffness.viscous[0]
        stiff[0] = newton.loads(t)
        for stage, now in enumerate(t + dt * np.array(ADDITIVE.times)):
            if stage:
                rows = ADDITIVE.rows[stage - 1], IMPLICIT_ROWS[stage - 1]
                known = np.einsum("ij,ijk->k", dt * np.array(rows), self._loads[:, :stage])
                if not newton.solve(now, known, stiff[stage]):
                    return np.inf
            operator.residual(now, work, Part.FLUX, operator.stabilize(now, cap))
            carried[stage] = work.owned.reshape(-1)
            self._ledger.add(dt * weights[stage])
            if stage == 1:
                known += (now - t) / 2 * (carried[1] - carried[0])
                if not newton.solve(now, known, stiff[1]):
                    return np.inf
        work.owned.reshape(-1)[:] = np.einsum("j,ijk->k", dt * weights, self._loads) - newton.gain
        self._masses.solve(work, 5)
        self._values.owned += work.owned
        self._values.update_ghosts()
        error = np.einsum("j,jk->k", dt * (weights - EMBEDDED), stiff)
        excused = _UNDONE * self._state.clock.disturbance / tolerance
        return max(share * newton.filtered_norm(error) - excused, 0.0)
