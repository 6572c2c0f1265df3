"""What the time loop watches: the user's data, the inflow's bounds, blow-up and signals."""

import itertools
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._runtime.parallel import Ranges, column_ranges, maxima
from cgweno_dolfinx._space.state import State
from cgweno_dolfinx._stepping.outlook import Outlook, describe

_WILD = 100  # times the data's range; even plain Galerkin stays well within that at a shock


class DataWatch:
    """Notices when the user has changed a Function or a Constant of the law, on any rank."""

    def __init__(self, terms: Terms) -> None:
        grid = terms.grid
        self._comm, self._data = grid.comm, terms.data
        self._frozen, self._x = terms.frozen, grid.mesh.geometry.x
        self._x_seen = self._x.copy()
        self._seen = [np.full_like(values, np.nan) for values in self._values()]

    def _values(self) -> list[np.ndarray]:
        return [d.x.array if isinstance(d, fem.Function) else d.value for d in self._data]

    @contextmanager
    def changes(self) -> Iterator[list[Any]]:
        """Give those that have changed. They count as taken up only if the block succeeds."""
        for datum in self._data:  # a solve or an assignment by the user leaves the ghosts behind
            if isinstance(datum, fem.Function):
                datum.x.scatter_forward()
        states: list[Any] = []  # 1 for changed, 2 for changed and not finite
        for values, seen in zip(self._values(), self._seen, strict=True):
            states.append(0 if np.array_equal(values, seen) else 2 - np.isfinite(values).all())
        stale = any(not np.array_equal(constant.value, read) for constant, read in self._frozen)
        moved = not np.array_equal(self._x, self._x_seen)
        is_stale, has_moved, *states = maxima(self._comm, stale, moved, *states)
        if is_stale:
            raise ValueError(
                "a Constant has changed that the law reads as a Python number, by float(), .value "
                "or a function of math; use the Constant itself, with the functions of ufl"
            )
        if has_moved:
            raise ValueError("the mesh has moved since the solver was made; make a new Solver")
        if 2 in states:
            name = getattr(self._data[states.index(2)], "name", "a Constant")
            raise ValueError(f"the law's data ({name}) holds NaN or infinite values")
        yield list(itertools.compress(self._data, states))
        for values, seen in itertools.compress(
            zip(self._values(), self._seen, strict=True), states
        ):
            seen[...] = values


class BoundsCheck:
    """Refuses initial and inflow data that lie outside the scheme's bounds."""

    def __init__(self, state: State, terms: Terms, bounds: Ranges) -> None:
        self._comm, self._bounds, self._terms = state.grid.comm, bounds, terms
        given = [
            (s, terms.translate(s.outside)) for s in terms.inlets if s.outside is not state.initial
        ]
        self._inflow = [
            (side.condition.kind, Tabulator(state.grid.facet_sites(side.facets), nodes))
            for side, nodes in given
            if not any(node.depends & Depends.STATE for node in nodes)
        ]
        varies = Depends.STAGE | Depends.DATA
        self._is_fixed = not any(node.depends & varies for _, nodes in given for node in nodes)

    def check(self, what: str, ranges: Ranges) -> None:
        """Raise if a range leaves its bounds by more than round-off."""
        for k, ((least, most), (low, high)) in enumerate(zip(ranges, self._bounds, strict=True)):
            sizes = (abs(value) for value in (least, most, low, high) if abs(value) < math.inf)
            slack = 1e-12 * max(sizes, default=0.0)
            if least < low - slack or most > high + slack:
                part = f"component {k} of " * (len(ranges) > 1)
                raise ValueError(
                    f"{part}{what} ranges from {least:.12g} to {most:.12g}, outside the bounds "
                    f"[{low:g}, {high:g}]; widen the bounds or clip the data"
                )

    def check_inflow(self, t: float) -> None:
        """Check the inflow at the boundary's quadrature points."""
        for kind, tabulator in self._inflow:
            self._terms.set_time(t)
            values = tabulator.values().reshape(-1, len(self._bounds))
            what = "inflow" if kind == "inflow" else "dirichlet value"
            self.check(f"the {what} at t = {t:.6g}", column_ranges(self._comm, values))
        if self._is_fixed:
            self._inflow = []


def check_wave_speed(traits: Traits, t: float) -> None:
    """Raise if a coupled system's given speed is surely too low for the state.

    No eigenvalue is needed: along any axis, the greatest is at least their root mean square.
    """
    terms, grid = traits.terms, traits.terms.grid
    if not (traits.is_coupled and grid.dim == grid.gdim and terms.can_translate(traits.jacobian)):
        return
    entries = np.reshape(np.array(terms.translate(traits.jacobian)), (terms.width, grid.dim, -1))
    squares = [(entries[:, axis] * entries[:, axis].T).sum() for axis in range(grid.dim)]
    nodal = terms.nodal(terms.translate(terms.wave_speed) + squares)
    given, *squares = nodal.extremes(t)[:, 1]
    needed = np.sqrt(np.max(squares, axis=0, initial=0.0) / terms.width)
    cells = np.flatnonzero((given < 0.99 * needed) & (needed < np.inf))[:1]
    faults = [(given[c], needed[c], grid.geometry.centers[c].tolist()) for c in cells]
    if faults := [fault for some in grid.comm.allgather(faults) for fault in some]:
        speed, least, center = faults[0]
        raise ValueError(
            f"wave_speed is {speed:.3g} in the cell at x = {place(center)}, where the flux has "
            f"waves of speed {least:.3g} or more; give the greatest size of an eigenvalue of "
            "df/du . n"
        )


class BlowUpCheck:
    """Tells a run that has become unstable from a solution that grows by itself."""

    def __init__(self, keeps_range: bool, is_limited: bool, is_coupled: bool) -> None:
        self._keeps_range, self._is_limited, self._is_coupled = keeps_range, is_limited, is_coupled
        self.reset()

    def reset(self) -> None:
        """Start afresh from the next step's data."""
        self._known: Ranges = []
        self._last: Ranges = []

    def check(self, t: float, dt: float, outlook: Outlook, extremes: Ranges) -> None:
        """Raise if the step from ``t``, which gave these ranges, has blown up."""
        too_long = dt * outlook.rate > 1 + 1e-9
        # Only new data may widen the range of a law with a maximum principle. Other laws are
        # judged by the last step that was short enough to trust.
        if not (self._last and (self._keeps_range or too_long)):
            self._known = list(outlook.ranges)
        for k, (least, most) in enumerate(self._last):
            (low, high), (lowest, highest) = self._known[k], outlook.ranges[k]
            self._known[k] = (
                low if lowest >= least else min(low, lowest),
                high if highest <= most else max(high, highest),
            )
        # A limiter keeps an instability from building up, so one step must give it away.
        factor = 1 if self._is_limited and too_long else _WILD
        margins = [factor * max(high - low, 1e-2 * max(-low, high)) for low, high in self._known]
        if self._is_coupled:  # one component may rightly be raised from nothing by another
            margins = [max(margins)] * len(margins)
        wild = any(
            margin > 0 and (least < low - margin or most > high + margin)
            for (least, most), (low, high), margin in zip(
                extremes, self._known, margins, strict=True
            )
        )
        is_finite = all(math.isfinite(most - least) for least, most in extremes)
        if is_finite and not (wild and (self._keeps_range or too_long)):
            self._last = extremes
            return
        cause = (
            f"the step dt = {dt:.3g} is longer than the stable {1 / outlook.rate:.3g}; leave dt out"
            if too_long
            else "the law is singular or undefined for a value that u takes, if only by a small "
            "overshoot (write ufl.max_value(u, 0)**1.5, not u**1.5); or wave_speed is too low; or "
            "the method has too little stabilization for a shock"
        )
        raise FloatingPointError(
            f"the solution blew up in the step from t = {t:.6g}, to {describe(extremes)}; "
            f"u is left as it was at that time. Likely cause: {cause}"
        )


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM in a list instead of acting on them.

    A signal that the program handles in its own way, or ignores, is left alone.
    """
    received: list[int] = []
    usual: dict[int, Any] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
    }
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [
        number for number in usual if in_main_thread and signal.getsignal(number) == usual[number]
    ]

    def note(number: int, frame: Any) -> None:
        received.append(number)

    for number in taken:
        signal.signal(number, note)
    try:
        yield received
    finally:
        for number in taken:
            signal.signal(number, usual[number])
