"""What tells a shock from a swirl in a coupled system, which the WENO weights cannot."""

import basix
import numpy as np

from cgweno_dolfinx._equations.spectrum import mean_velocity
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._kernels import deformation as kernels
from cgweno_dolfinx._meshes.geometry import invert
from cgweno_dolfinx._operators.tuning import FRONTS
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.translate import states
from cgweno_dolfinx._runtime.parallel import Ranges, maxima
from cgweno_dolfinx._schemes.scheme import Scheme
from cgweno_dolfinx._sensor.settings import ROUND_OFF
from cgweno_dolfinx._simd.jit import Pinned
from cgweno_dolfinx._simd.lanes import rows, to_lanes
from cgweno_dolfinx._simd.linear import compress
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.vectors import Ghosted

_UNIFORM = 1e-10  # of the wave speed: a velocity that varies by less may do so by round-off


class Deformation:
    """Classifies the cells once a step, by the components of u that are the sensor's indicators.

    The velocity is the mean of the characteristic ones, which in a fluid is the fluid's own. Its
    divergence marks shocks, as in the sensor of Ducros et al. (J. Comput. Phys. 152, 1999).
    """

    def __init__(self, traits: Traits, scheme: Scheme, columns: list[int]) -> None:
        terms, grid = traits.terms, traits.terms.grid
        self._grid, is_simplex = grid, grid.geometry.is_simplex
        roots = terms.per_capacity(terms.translate(terms.wave_speed)) + _velocity(traits)
        for k in columns:
            flux = terms.graphs("flux", terms.split(terms.flux)[k])
            roots += [states(terms.width)[k], *terms.per_capacity(flux, k)]
        self._nodal = terms.nodal(roots)
        self._values, places = self._nodal.storage()

        # Nothing swirls on a line; but in DG, a standing wave's sensor would feed on its own jumps.
        self._may_swirl = grid.dim > 1 or grid.is_dg
        # On intervals a greater viscosity and a Gauss rule do as much, with less smearing.
        is_sharp = scheme.preset == "sharp" and grid.dim > 1
        is_alert = is_sharp and scheme.neighbor_weight is None and scheme.q is None
        kind = not (is_simplex and grid.degree == 1)
        self._layers, self._power = FRONTS.layers * is_alert, FRONTS.power[kind]
        self._share = FRONTS.shared[kind] * (is_alert and is_simplex)
        aliases = is_sharp and grid.is_dg and grid.rule is grid.nodal and grid.degree > 1
        matrices = [_mean_gradient(grid), _highest_modes(grid) if aliases else np.empty((0, 0))]
        inverses = invert(grid.geometry.frames(grid.geometry.midpoint)[:, 0])[0]
        self._cells = kernels.Cells(
            places, compress(matrices), to_lanes(inverses), grid.dim, grid.gdim
        )

        self._motion, self._shared = (Ghosted(grid.neighbors.index_map, k) for k in (3, 1))
        self._nearby, self._shock = np.zeros((3, grid.count)), np.zeros(grid.count)
        self._fronts, self._least = np.ones((len(columns), grid.count)), np.zeros(grid.count)
        self._measures = kernels.Measures(self._motion.owned, self._least, self._fronts)
        self._work = rows(len(roots) + 1, grid.element.dim + 4)
        example = self._cells, self._values.reshape(-1, len(roots)), self._measures, self._work
        self._measure, self._measured = Pinned(kernels.measure, *example), example
        self._spread, self._blend = Pinned(kernels.spread), Pinned(kernels.blend)

    def update(self, t: float) -> None:
        """Classify the cells for the present state. This is collective."""
        ends = self._nodal.hull(t, self._values) * [-1, 1]
        self._ends = np.reshape(
            maxima(self._grid.comm, *ends.ravel()), (-1, 1 + self._grid.gdim, 2)
        )
        if not self._may_swirl:
            return
        self._measure(*self._measured)
        self._least *= FRONTS.eddy_viscosity * self._grid.degree**2
        np.minimum(self._least, 1, out=self._least)

        self._motion.update_ghosts()
        self._spread(self._grid.neighbors.cells, self._motion.array, 1.0, self._nearby)
        falls, dilatations, spans = self._nearby
        # Across a front, each jump times the wave speed is at least that of the flux (Rankine and
        # Hugoniot), or where two fronts meet, the velocity has a divergence. A swirl has neither.
        waves = _ramp(dilatations / (spans + 1e-300), FRONTS.least_dilatation)
        np.fmax(_ramp(self._fronts, FRONTS.least_jump), waves, out=self._fronts)
        if self._layers:
            np.minimum(waves * falls / FRONTS.shock_strength, 1, out=self._shock)
        for _ in range(1, self._layers):
            self._raise_to_neighbors(self._shock, 1.0)

    def units(self, ranges: Ranges, are_positive: list[bool]) -> Ranges:
        """The indicators' ranges, made to suit the waves that the last ``update`` found.

        One that varies only by the scheme's error, as in a swirl, takes the change that its flux
        could make. A positive one takes not much more than the velocity's range could compress it
        by, or a weak shock would go unseen beside a strong contact.
        """
        (flow, *indicators), results = self._ends, []
        speed = flow[0, 1] or np.inf
        with np.errstate(invalid="ignore"):
            strength = flow[1:].sum(axis=1).max() / speed
            for (low, high), ends, is_positive in zip(
                ranges, indicators, are_positive, strict=True
            ):
                needed = (ends[1:].sum(axis=1) + ROUND_OFF * ends[1:].max(axis=1)).max() / speed
                width = max(high - low, needed if np.isfinite(needed) else 0.0)
                if is_positive and strength > _UNIFORM:
                    width = min(width, FRONTS.contact_over_waves * strength * high)
                results.append((low, low + width))
        return results

    def blend(self, indicator: int, gamma: np.ndarray, contrast: np.ndarray) -> None:
        """Change the WENO sensor's gamma for one indicator.

        A swirl has none of its viscosity, but an eddy viscosity where aliasing could feed it. Near
        a shock the weights' abrupt switch gives way to a gradual one, which can come to rest.
        """
        if self._may_swirl:
            front = self._fronts[indicator]
            self._blend(gamma, contrast, front, self._shock, self._least, self._power)

    def share(self, gamma: np.ndarray) -> None:
        """A simplex may have no neighbour on the smooth side of a front, where one of those has."""
        if self._share:
            np.subtract(1, gamma, out=gamma)
            self._raise_to_neighbors(gamma, self._share)
            np.subtract(1, gamma, out=gamma)

    def _raise_to_neighbors(self, values: np.ndarray, share: float) -> None:
        self._shared.owned[:, 0] = values
        self._shared.update_ghosts()
        self._spread(self._grid.neighbors.cells, self._shared.array, share, values[None])


def _ramp(ratios: np.ndarray, least: float) -> np.ndarray:
    """0 up to ``least``, and 1 from twice that, or for NaN."""
    return np.fmax(np.fmin(ratios, 2 * least) / least - 1, 0)


def _velocity(traits: Traits) -> list[Node]:
    """Zero if the state has no part in it, since such a velocity steepens no wave."""
    terms, velocity = traits.terms, mean_velocity(traits.wave_matrices)
    parts = terms.translate(velocity) if terms.can_translate(velocity) else []
    if any(part.depends & Depends.STATE for part in parts):
        return terms.per_capacity(parts)
    return [graph.number(0)] * terms.grid.gdim


def _mean_gradient(grid: Discretization) -> np.ndarray:
    """(dim, nodes), along the axes of the regular cell."""
    slopes = np.average(grid.basis(grid.gauss.points)[1:], axis=1, weights=grid.gauss.weights)
    return _without_round_off(grid.geometry.regular.T @ slopes)


def _highest_modes(grid: Discretization) -> np.ndarray:
    """(modes, nodes): on a box, the Legendre modes that have the full degree along some axis."""
    (points, weights), degree = (grid.gauss.points, grid.gauss.weights), grid.degree
    kind = basix.PolynomialType.legendre
    modes = basix.tabulate_polynomials(kind, grid.geometry.cell, degree, points)
    is_highest = (np.indices((degree + 1,) * grid.dim) == degree).any(axis=0).ravel()
    return _without_round_off((modes[is_highest] * weights) @ grid.basis(points)[0])


def _without_round_off(matrix: np.ndarray) -> np.ndarray:
    return np.where(abs(matrix) > 1e-14, matrix, 0.0)
