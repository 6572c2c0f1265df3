"""The fixed and the local bounds of all components, applied after a step."""

import functools
from collections.abc import Sequence

import numpy as np

from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._runtime.parallel import Ranges, column_ranges
from cgweno_dolfinx._stepping.characteristics import Characteristics
from cgweno_dolfinx._stepping.forcing import Forcing
from cgweno_dolfinx._stepping.guards import BoundsCheck
from cgweno_dolfinx._stepping.limiter import Limiter
from cgweno_dolfinx._stepping.local_bounds import LocalBounds
from cgweno_dolfinx._stepping.reach import Reach
from cgweno_dolfinx._stepping.reactions import Reactions
from cgweno_dolfinx._stepping.shares import Shares
from cgweno_dolfinx._stepping.spreading import Spreading
from cgweno_dolfinx._stepping.tableaux import Tableau


class Bounds:
    """Limits each component by itself, which conserves the mass of each."""

    def __init__(
        self, setup: Setup, forcing: Forcing, tableau: Tableau, reactions: Reactions
    ) -> None:
        state, parameters = setup.state, setup.parameters
        self._state, self._operator = state, setup.operator
        self._has_source = setup.terms.source is not None
        pairs = parameters.bounds(state.width)
        self._check = BoundsCheck(state, setup.terms, pairs) if parameters.scheme.bounds else None
        self._shares = shares = Shares(setup.terms.measures, state.given).components()
        spreading = Spreading(state.grid)
        self._make_reach = functools.partial(Reach, setup, forcing, reactions)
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

    def reweigh(self) -> None:
        """Take up a change in the measures."""
        for shares in self._shares:
            shares.reweigh()
        if self._local:
            self._characteristics.reweigh()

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

    def write(self, extremes: Ranges) -> None:
        """Give the state, which has these ranges, to the user's ``u``; apply the fixed bounds."""
        self._state.write()
        self._limit(extremes, [None] * len(self._limiters))

    def write_locally(
        self,
        extremes: Ranges,
        dt: float,
        rings: int,
        paces: np.ndarray,
        has_source: bool,
        is_implicit: bool,
    ) -> None:
        """Likewise with any local bounds, after a step in which waves cross ``rings`` cells."""
        if not self._local:
            return self.write(extremes)
        t, has_source = self._state.clock.t, has_source and self._has_source
        self._characteristics.find_extremes(t, dt, has_source and not is_implicit, self._extremes)
        if has_source and is_implicit:
            self._characteristics.find_extremes(t, dt, True, self._reach.followed)
        self._extremes[..., 2] = self._operator.sensing.smoothness_defects()
        for local in self._local:
            local.remember()
        self._state.write()
        for local in self._local:
            local.find_inflow(t, dt)
        self._admit_inflow(dt)
        if is_implicit:
            self._characteristics.present_extremes(self._reach.arrived)
            self._reach(t, dt, self._operator.ranges, has_source, self._extremes)
            self._admit_inflow(dt)  # again, to the extremes that have the source
        pairs = zip(self._local, self._operator.ranges, strict=True)
        limits = [local(rings, high - low) for local, (low, high) in pairs]
        for local in self._local:
            local.level_ripples(paces)
        self._limit(extremes, limits)
        for local, limiter in zip(self._local, self._limiters, strict=True):
            local.close_jumps(*limiter.bounds)

    def _admit_inflow(self, dt: float) -> None:
        for local in self._local:
            local.admit_inflow(dt)

    def _limit(self, extremes: Ranges, limits: Sequence[np.ndarray | None]) -> None:
        for limiter, ends, own in zip(
            self._limiters, self._users_ranges(extremes), limits, strict=True
        ):
            limiter(*ends, own)

    @functools.cached_property
    def _reach(self) -> Reach:
        return self._make_reach()

    def _users_ranges(self, of_state: Ranges) -> Ranges:
        state = self._state
        if state.basis.is_same:
            return of_state
        return column_ranges(state.grid.comm, state.solution.owned)
