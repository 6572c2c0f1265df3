"""The tuned numbers of the estimates."""

from typing import NamedTuple


class Cfl(NamedTuple):
    """The CFL condition. A lesser radius or margin gives longer steps, and then unstable ones."""

    # The part of the stability limit that a step takes.
    safety: float = 0.95
    # On the viscous axis. At the edge of stability, the finest modes would not be damped.
    viscous_margin: float = 1.3
    # The advective spectral radius over lambda sqrt(mu). On boxes it is truly 0.5 to 0.64.
    box_radius: float = 0.65
    # The same for a split scheme on simplices, where it is truly below 0.47.
    simplex_radius: float = 0.55
    # How fast upwinding damps the light dofs of a simplex with two facets on the boundary, over the
    # advective radius: at degree 1, and above.
    corner_radius: tuple[float, float] = (1.48, 1.0)
    # What the sensor adds to the viscous radius of a thin cell: for a scalar, and a coupled system.
    sensor_margin: tuple[float, float] = (0.8, 1.3)
    # The growth of an oscillation in a step that a unit of stabilization makes up for.
    damped_growth: float = 0.05
    # The units of stabilization that upwinding in DG counts as.
    upwind_damping: float = 0.2


class Damkohler(NamedTuple):
    """When a reaction is fast: its rate times the step."""

    # Up to this, an implicit step needs no check of its error. More passes a reaction unchecked.
    unchecked: float = 0.3
    # Up to this, explicit stages follow it, and so do the local bounds. More makes those diverge.
    resolved: float = 0.5
    # From this, explicit stages are not stable, so a step that the user gives is split.
    unstable: float = 2.5
    # From this, an automatic step is split. Less splits off a well's sink, which balances the flux.
    stiff: float = 4.0


class Sources(NamedTuple):
    """How closely explicit steps follow a source. Less of each costs steps."""

    # The relative error in one e-folding of a reaction, or in one radian of a sine of t.
    accuracy: float = 1e-4
    # Of the data's range: the finest scale of u on which a slope counts, so a root can reach zero.
    resolution: float = 1e-4
    # Of the data's range: how far a step may take u past a jump in the source.
    overshoot: float = 3e-3


class ThinFronts(NamedTuple):
    """The warning of a reaction front that is too thin. Less of each raises false alarms."""

    # A front is this part of the data's range within a cell.
    height: float = 0.25
    # It is thin if a state in it grows by so many e-foldings in that cell's stable step.
    growth: float = 0.2
    # That growth must be this part of the decay in the cell, or more.
    over_decay: float = 0.02


class TimeEvents(NamedTuple):
    """Where a step ends for data that depend on t. Each trades steps against what is missed."""

    # Of a signal's range: how far it may stray from a parabola within a step.
    tolerance: float = 2e-3
    # Of a record's range: beyond this, even what is as common as noise is a peak.
    most_noise: float = 0.05
    # With more points of a record than this in a step, their scatter can be noise.
    dense: int = 8
    # The least number of samples of a formula: in a step, and in a run.
    samples: tuple[int, int] = (64, 2**14)
    # Of a stable step: how closely a switch is located.
    shortest: float = 1e-6


CFL, DAMKOHLER, SOURCES = Cfl(), Damkohler(), Sources()
THIN_FRONTS, TIME_EVENTS = ThinFronts(), TimeEvents()
