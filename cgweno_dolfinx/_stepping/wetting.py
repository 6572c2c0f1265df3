"""Shallow water in time: friction in each stage, and after a step no negative depth.

Within a step a node may run into debt, and then counts as dry. That puts no condition on the step.
"""

import numpy as np

from cgweno_dolfinx._equations.water import Water
from cgweno_dolfinx._equations.weak_form import Part
from cgweno_dolfinx._kernels import wetting as kernels
from cgweno_dolfinx._mass.cellwise import reference_mass
from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._operators.shore import Shore
from cgweno_dolfinx._runtime.parallel import Ranges, value_range
from cgweno_dolfinx._schemes.scheme import Stabilization
from cgweno_dolfinx._space.spaces import bernstein_values
from cgweno_dolfinx._space.vectors import Ghosted
from cgweno_dolfinx._stepping.limiter import Limiter
from cgweno_dolfinx._stepping.shares import Shares
from cgweno_dolfinx._stepping.spreading import Spreading

_ROUND_OFF = 1e-13  # of the greatest depth
_LUMPED = (1.0, 0.6)  # up to degree 2, and above: there the whole would leave modes undamped


class Wetting:
    """A ``StageLimiter``.

    Attributes:
        length: That of the forward Euler step, for the caller to set.
    """

    def __init__(self, setup: Setup, water: Water, shore: Shore) -> None:
        state, grid = setup.state, setup.state.grid
        self._grid, self._u, self._operator = grid, state.values, setup.operator
        self._water, self._shore, self.length = water, shore, 0.0
        self._shares = Shares(setup.terms.measures, state.u).components()[0]
        self._limiter = Limiter(grid, self._shares, Spreading(grid), 0.0, np.inf, keeps_range=True)
        self._sums, self._counts = grid.vector(grid.dim), grid.assemble(np.ones(1)).owned
        self._rows, self._lumping = shore.rows.astype(np.uint32), None
        if grid.geometry.is_simplex and not grid.lumped and grid.is_dg:
            # Water that enters lowers some nodes of such a cell, and at a shore those may be its
            # only wet ones. With the mass matrix lumped in Bernstein's basis, it raises all.
            values, mass = bernstein_values(grid.element), reference_mass(grid)
            share = _LUMPED[grid.degree > 2]
            lumping = values @ values.T @ mass * (len(mass) / mass.sum())
            self._lumping = share * lumping + (1 - share) * np.eye(len(mass))

    def refresh(self) -> None:
        """Take up the ground, which ``Shore`` has read."""
        self._roughness = self._water.gravity * self._shore.manning[: len(self._u.owned)] ** 2
        self._is_rough = self._roughness.any()

    def check(self, whole: Ranges) -> None:
        """Raise if the state, which is the user's ``u``, has a negative depth."""
        (least, most), grid = whole[0], self._grid
        if least < -_ROUND_OFF * max(most, 0):
            cells, nodes = np.nonzero(self._u.array[grid.dofs, 0] == least)
            points = grid.geometry.positions(grid.element.points, cells)[range(len(cells)), nodes]
            point = min(x for some in grid.comm.allgather(points[:9].tolist()) for x in some)
            raise ValueError(
                f"the depth is negative, {least:.6g}, at x = {place(point)}; dry land has the "
                "depth 0, as np.maximum(level - bed, 0) gives it"
            )

    def check_inflow(self, t: float) -> None:
        """Nothing to do: a level below the bed is dry land."""

    def __call__(self, result: Ghosted, parts: Part, stabilization: Stabilization) -> None:
        """Set the owned rows of ``result`` to du/dt."""
        self._water.drain.value = 1 / self.length
        self._operator.unlimited(result, parts, stabilization)
        if self._lumping is not None:
            shares, work = self._shares, self._lumping[0].copy()
            tables = shares.dofs, shares.masses, self._lumping, self._shore.wetness
            kernels.soften(*tables, result.array, work)
        if self._is_rough and Part.FLUX in parts:
            dry = self._shore.scales.dry
            kernels.brake(self._roughness, dry, self.length, self._u.owned, result.owned)

    def finish(self) -> None:
        """Pay the debts from the nearest water, and let all keep the velocity that the view has.

        Were the momentum of that water to stay behind, it would drive a draining film ever faster.
        """
        shore, shares, sums = self._shore, self._shares, self._sums
        shore.look()
        sums.array.fill(0.0)
        vectors = self._u.array, shore.view.array, sums.array
        kernels.add_velocities(shares.dofs, self._rows, shares.masses, shore.scales, *vectors)
        sums.add_to_owners()
        self._limiter(*value_range(self._grid.comm, shares.u))
        self._u.owned[:, 1:] = sums.owned * (self._u.owned[:, :1] / self._counts)
        self._u.update_ghosts()
