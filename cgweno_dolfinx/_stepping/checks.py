"""Checks that a law's terms agree with one another, and that a run has not blown up."""

import math
import operator

import numpy as np
import ufl
from ufl.algorithms import extract_type

from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._estimates.estimate import StepEstimate
from cgweno_dolfinx._estimates.ranges import describe
from cgweno_dolfinx._meshes.geometry import place
from cgweno_dolfinx._runtime.parallel import Ranges, maxima

_WILD = 100  # times the data's range; even plain Galerkin stays well within that at a shock
_OBLIQUE = np.array([0.8, -0.5, 0.3])  # a direction along no axis and no diagonal
_INCONSISTENT = 1e-6  # of the greatest flux: far more than round-off


def check_numerical_flux(terms: Terms, t: float) -> None:
    """Raise unless the law's own flux between two equal states is f . n, for those at the nodes."""
    grid, normal = terms.grid, ufl.FacetNormal(terms.grid.mesh)
    if terms.numerical_flux is None or grid.gdim > grid.dim:
        return
    direction = _OBLIQUE[: grid.dim] / np.linalg.norm(_OBLIQUE[: grid.dim])
    n = ufl.as_vector(direction.tolist())
    given = ufl.replace(terms.numerical_flux, {terms.read.outside: terms.u, normal: n})
    exact = ufl.dot(terms.flux, n)
    is_known = terms.can_translate(given) and terms.can_translate(exact)
    if not is_known or extract_type(given, ufl.classes.GeometricFacetQuantity):
        return
    differences = map(operator.sub, terms.translate(given), terms.translate(exact))
    hulls = terms.nodal([*differences, *terms.translate(exact)]).hull(t)
    own = np.maximum(-hulls[:, 0], hulls[:, 1])
    errors, sizes = np.reshape(maxima(grid.comm, *own), (2, -1))
    # A flux that vanishes everywhere gives no scale for round-off.
    if np.isfinite(sizes).all() and errors.max() > _INCONSISTENT * (sizes.max() or 1e300):
        part = f" in component {errors.argmax()}" * (terms.width > 1)
        how = (
            f"differs from it by {errors.max():.3g}"
            if errors.max() < np.inf
            else "is NaN or infinite"
        )
        raise ValueError(
            f"numerical_flux(u, u, n) must be the outward flux f(u) . n, but for the present u it "
            f"{how}{part}; check its signs and factors, and any division by the jump"
        )


def check_wave_speed(traits: Traits, t: float) -> None:
    """Raise if a coupled system's given speed is surely too low for the state.

    No eigenvalue is needed: along any axis, the greatest is at least their root mean square.
    """
    terms, grid = traits.terms, traits.terms.grid
    if not (traits.is_coupled and grid.dim == grid.gdim and terms.can_translate(traits.jacobian)):
        return
    entries = np.reshape(np.array(terms.translate(traits.jacobian)), (terms.width, grid.dim, -1))
    squares = [(entries[:, axis] * entries[:, axis].T).sum() for axis in range(grid.dim)]
    nodal = terms.nodal(terms.translate(terms.given_speed) + squares)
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

    def __init__(self, traits: Traits, is_limited: bool) -> None:
        self._keeps_range, self._is_coupled = traits.keeps_range, traits.is_coupled
        self._is_limited, self._has_speed = is_limited, traits.terms.is_given("wave_speed")
        self.reset()

    def reset(self) -> None:
        """Start afresh from the next step's data."""
        self._known: Ranges = []
        self._last: Ranges = []

    def check(self, t: float, dt: float, estimate: StepEstimate, extremes: Ranges) -> None:
        """Raise if the step from ``t``, which gave these ranges, has blown up."""
        too_long = dt * estimate.rate > 1 + 1e-9
        # Only new data may widen the range of a law with a maximum principle. Other laws are
        # judged by the last step that was short enough to trust.
        if not (self._last and (self._keeps_range or too_long)):
            self._known = list(estimate.ranges)
        for k, (least, most) in enumerate(self._last):
            (low, high), (lowest, highest) = self._known[k], estimate.ranges[k]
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
            f"the step dt = {dt:.3g} is longer than the stable {1 / estimate.rate:.3g}; "
            "leave dt out"
            if too_long
            else "the law is singular or undefined for a value that u takes, if only by a small "
            "overshoot (write ufl.max_value(u, 0)**1.5, not u**1.5); or "
            + "wave_speed is too low; or " * self._has_speed
            + "the method has too little stabilization for a shock"
        )
        raise FloatingPointError(
            f"the solution blew up in the step from t = {t:.6g}, to {describe(extremes)}; "
            f"u is left as it was at that time. Likely cause: {cause}"
        )
