"""The fixed and the local bounds of all components, applied after a step."""

import numpy as np

from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import Ranges, column_ranges
from cgweno_dolfinx._stepping.characteristics import Characteristics
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.guards import BoundsCheck
from cgweno_dolfinx._stepping.limiter import Limiter
from cgweno_dolfinx._stepping.local_bounds import LocalBounds
from cgweno_dolfinx._stepping.shares import Shares
from cgweno_dolfinx._stepping.spreading import Spreading
from cgweno_dolfinx._stepping.tableaux import Tableau


class Bounds:
    """Limits each component by itself, which conserves the mass of each."""

    def __init__(self, setup: Setup, forcing: Forcing, tableau: Tableau) -> None:
        state, parameters = setup.state, setup.parameters
        self._state, self._operator = state, setup.operator
        pairs = parameters.bounds(state.width)
        self._check = BoundsCheck(state, setup.terms, pairs) if parameters.scheme.bounds else None
        shares, spreading = Shares(state.grid, state.given).components(), Spreading(state.grid)
        self._limiters = [
            Limiter(state.grid, own, spreading, *pair, setup.traits.keeps_range)
            for own, pair in zip(shares, pairs, strict=True)
        ]
        self._local: list[LocalBounds] = []
        if parameters.local_bounds:
            self._characteristics = Characteristics(setup, tableau)
            self._extremes = np.zeros((state.width, state.grid.count, 3))
            self._local = [
                LocalBounds(state.grid, forcing, own, k, self._extremes)
                for k, own in enumerate(shares)
            ]

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        if self._local:
            self._characteristics.refresh()
        for local in self._local:
            local.refresh()

    def check(self, whole: Ranges) -> None:
        """Raise if the user's ``u``, whose copy has these ranges, is outside the fixed bounds."""
        if self._check is not None:
            self._check.check("u", self._users_ranges(whole))

    def check_inflow(self, t: float) -> None:
        """Raise if the inflow is."""
        if self._check is not None:
            self._check.check_inflow(t)

    def write(self, t: float, dt: float, rings: int, extremes: Ranges, locally: bool) -> None:
        """Give the state after a step to the user's ``u``, and limit it there.

        Args:
            t, dt: The step.
            rings: How many layers of cells a wave can have crossed.
            extremes: The ranges of the state.
            locally: Whether local bounds apply, if the scheme has them.
        """
        limits: list[np.ndarray | None] = [None] * len(self._limiters)
        if locally and self._local:
            self._characteristics.find_extremes(t, dt, self._extremes)
            self._extremes[..., 2] = self._operator.sensing.discords()
            for local in self._local:
                local.find_inflow(t, dt)
            for k, (low, high) in enumerate(self._operator.ranges):
                limits[k] = self._local[k](dt, rings, high - low)
        self._state.write()
        for local in self._local if locally else ():
            local.level_ripples()
        for limiter, ends, own in zip(
            self._limiters, self._users_ranges(extremes), limits, strict=True
        ):
            limiter(*ends, own)

    def _users_ranges(self, of_state: Ranges) -> Ranges:
        state = self._state
        if state.basis.is_same:
            return of_state
        return column_ranges(state.grid.comm, state.solution.owned)
