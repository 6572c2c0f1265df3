"""The outward fluxes of shallow water on the boundary, less the pressure of the water inside.

With v the outward velocity and c = sqrt(g h), a subcritical flow carries the Riemann invariant
2c + v out and 2c - v in. Each condition sets the second, and so that no disturbance gains energy.
"""

import itertools
from typing import Any

import numpy as np
import ufl

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._laws.water.riemann import (
    NO_DEPTH,
    TINY,
    Column,
    clip,
    hll_flux,
    level_of,
    pressure,
    velocity_of,
)
from cgweno_dolfinx._laws.water.tuning import OUTLET
from cgweno_dolfinx._pointwise.translate import components_in, states


class GivenState:
    """What the user's outside state prescribes, and what it leaves to the water inside.

    Attributes:
        has_level: Whether it gives the depth, and leaves some of the discharge.
        has_discharge: Whether it gives the discharge, if only by the depth, and leaves the depth.
        is_free: For each component of the discharge, whether it is that of u.
    """

    def __init__(self, terms: Terms, state: Any) -> None:
        self.state, self.has_level, self.has_discharge = state, False, False
        if terms.can_translate(state):
            (depth, *parts), (own_depth, *own) = terms.translate(state), states(terms.width)
            self.is_free = [part is inside for part, inside in zip(parts, own, strict=True)]
            given = components_in(*itertools.compress(parts, np.logical_not(self.is_free)))
            self.has_level = any(self.is_free) and not components_in(depth) and not given
            self.has_discharge = depth is own_depth and given in ([], [0]) and not all(self.is_free)

    def at_most_critical(self, terms: Terms, gravity: float) -> Any:
        """The state, for the bound on the step. Half of one determines a subcritical flow alone."""
        depth, *parts = self.state
        depth, discharge = ufl.max_value(depth, 0), ufl.as_vector(parts)
        if terms.holds_u(depth) != terms.holds_u(discharge) or self.has_discharge:
            depth = ufl.max_value(depth, _critical_depth(ufl.dot(discharge, discharge), gravity))
        return ufl.as_vector([depth, *discharge])


class BoundaryFluxes:
    """The fluxes, in the ``variables`` of the weak form."""

    def __init__(self, variables: Any, start: Any, gravity: float, n: Any) -> None:
        self._variables, self._start, self._g, self._n = variables, start, gravity, n
        self._own = own = Column.of(variables)
        self._across, self._celerity = ufl.dot(own.velocity, n), ufl.sqrt(gravity * own.depth)

    def at_wall(self) -> Any:
        """What the flux against the mirror image comes to."""
        speed = self._celerity + ufl.max_value(self._across, 0)
        return ufl.as_vector([0, *(self._own.depth * self._across * speed * self._n)])

    def against_start(self) -> Any:
        """For the initial state outside."""
        return self._against(self._initial())

    def against_given(self, given: GivenState, state: Any, bed: Any) -> Any:
        """For the user's state outside, which is ``state`` in the variables."""
        depth, discharge = ufl.max_value(state[0], 0), ufl.as_vector(list(state)[1:])
        # The minima and maxima below would hide a datum that is not a number.
        size = ufl.dot(state, state)
        fault = ufl.as_vector([ufl.conditional(ufl.lt(size, 1 / TINY), 0, size)] * len(state))
        if given.has_discharge:
            return self._with_discharge(discharge) + fault
        outside = Column(self._levelled(depth, depth + bed), velocity_of([depth, *discharge]))
        if given.has_level:
            outside = self._with_level(outside, given.is_free)
        return self._against(outside) + fault

    def at_outflow(self, means: Any, offset: Any, bed: Any, manning: Any) -> Any:
        """For the cell's ``means``, which lie ``offset`` behind, carried on to the facet.

        The incoming invariant may differ from its initial value by no more than the outgoing one.
        So no water enters while the level is above the initial one, or leaves while it is below;
        but a river, whose surface sloped with its bed from the start, may run low. Only the initial
        water can hold a flow back from its normal velocity; or on a flat bed, from an overfall.
        """
        n, slope = self._n, -ufl.dot(ufl.grad(bed), self._n)
        outside, drawdown = self._extrapolated(means, offset, slope, manning)
        outgoing, incoming = self._invariants(self._initial())
        change, wanted = (
            abs(self._invariants(self._own)[0] - outgoing),
            self._invariants(outside)[1],
        )
        normal = 2 * self._celerity - self._normal_velocity(slope, manning)
        free = ufl.min_value(normal, wanted - drawdown)
        is_river = ufl.lt(abs(ufl.dot(ufl.grad(level_of(self._start)), n) + slope), slope / 2)
        held = ufl.max_value(
            ufl.max_value(free, ufl.min_value(wanted, incoming)), incoming - change
        )
        excess = wanted - ufl.min_value(ufl.conditional(is_river, free, held), incoming + change)
        celerity = ufl.max_value(ufl.sqrt(self._g * outside.depth) - excess / 4, 0)
        return self._against(Column(celerity**2 / self._g, outside.velocity + excess / 2 * n))

    def _extrapolated(
        self, means: Any, offset: Any, slope: Any, manning: Any
    ) -> tuple[Column, Any]:
        """The same discharge, at a level that falls by the friction slope; that sends no wave back.

        A bed that falls less takes its place, so that a river rises to its normal depth. The level
        does not rise to feed water that enters. Sheet flow goes by its depth, not its level.
        Also returns what twice that fall would take from the incoming invariant, on a flat bed.
        """
        (depth, velocity), own, n = Column.of(means), self._own.depth, self._n
        across, distance = ufl.dot(velocity, n), ufl.dot(offset, n)
        drag = manning**2 * ufl.sqrt(ufl.dot(velocity, velocity)) / (depth ** (4 / 3) + TINY)
        friction = drag * ufl.max_value(across, 0)
        is_flat = ufl.lt(slope, OUTLET.flat * friction)
        fall = ufl.conditional(is_flat, friction, ufl.min_value(slope, friction))
        sideways = drag * ufl.dot(velocity - across * n, offset)
        level = level_of(means) - fall * distance - sideways
        most = ufl.min_value(ufl.max_value(depth, own + (means[0] - self._variables[0])), 2 * own)
        beyond = clip(own + (level - level_of(self._variables)), 0, most)
        # Only the change of the depth across the facet counts, and not that along a bank.
        deepening = clip((slope - fall) * distance / (beyond + TINY), -1, 1)
        drawdown = ufl.conditional(is_flat, -deepening, 0) * ufl.sqrt(self._g * beyond)
        return Column(beyond, velocity - deepening * across * n), drawdown

    def _normal_velocity(self, slope: Any, manning: Any) -> Any:
        """The outward one at which friction balances the size of a slope, at the own depth."""
        depth, velocity = self._own
        coefficient = self._g * manning**2 / (depth ** (1 / 3) + TINY)
        balance = self._g * depth * abs(slope) / ufl.max_value(coefficient, OUTLET.least_friction)
        along = ufl.max_value(ufl.dot(velocity, velocity) - self._across**2, 0) / 2
        return balance / ufl.sqrt(along + ufl.sqrt(along**2 + balance**2) + TINY)

    def _with_level(self, outside: Column, is_free: list[bool]) -> Column:
        """The state of this depth that one incoming wave joins to the own; at most critical.

        Along the facet it has the initial velocity, since the own one would feed on itself.
        """
        own, depth, g, n = self._own.depth, outside.depth, self._g, self._n
        bore = (depth - own) * ufl.sqrt(g / 2 * (depth + own) / (depth * own + NO_DEPTH))
        rarefaction = 2 * (ufl.sqrt(g * depth) - self._celerity)
        across = self._across - ufl.conditional(ufl.gt(depth, own), bore, rarefaction)
        velocity = Column.of(self._start).velocity
        change = ufl.max_value(across, -ufl.sqrt(g * depth)) - ufl.dot(velocity, n)
        each = zip(is_free, velocity + change * n, outside.velocity, strict=True)
        return Column(depth, ufl.as_vector([new if free else given for free, new, given in each]))

    def _with_discharge(self, discharge: Any) -> Any:
        """It passes exactly; but it enters at most critical, and leaves at most as over a weir."""
        (own, velocity), g, n = self._own, self._g, self._n
        present, wanted = own * self._across, ufl.dot(discharge, n)
        sonic = ufl.max_value(2 * self._celerity + self._across, 0) / 3
        overfall = ufl.conditional(ufl.gt(self._across, self._celerity), present, sonic**3 / g)
        mass, entering = ufl.min_value(wanted, overfall), ufl.min_value(wanted, 0)
        depth = ufl.max_value(own, _critical_depth(entering**2, g)) + NO_DEPTH
        wave = ufl.min_value(present / depth, 0) - ufl.sqrt(g * depth)
        push = present**2 / depth + wave * (mass - present) + g / 2 * (depth - own) * (depth + own)
        along = entering / depth * (discharge - wanted * n)
        along += ufl.max_value(mass, 0) * (velocity - self._across * n)
        return ufl.as_vector([mass, *(push * n + along)])

    def _initial(self) -> Column:
        depth, velocity = Column.of(self._start)
        return Column(self._levelled(depth, level_of(self._start)), velocity)

    def _levelled(self, depth: Any, level: Any) -> Any:
        """The depth outside, over the same bed.

        At a shore, depths between the nodes are no guide to rest. So the level decides, as far as
        it puts the outside depth between the given one and the cell's own.
        """
        own = self._own.depth
        ends = ufl.min_value(depth, own), ufl.max_value(depth, own)
        return clip(own + (level - level_of(self._variables)), *ends)

    def _invariants(self, column: Column) -> tuple[Any, Any]:
        """The outgoing and the incoming one."""
        twice, across = 2 * ufl.sqrt(self._g * column.depth), ufl.dot(column.velocity, self._n)
        return twice + across, twice - across

    def _against(self, outside: Column) -> Any:
        own, n, g = self._own, self._n, self._g
        return hll_flux(own, outside, n, g) - pressure(own.depth, n, g)


def _critical_depth(squared_discharge: Any, gravity: float) -> Any:
    return (squared_discharge / gravity) ** (1 / 3)
