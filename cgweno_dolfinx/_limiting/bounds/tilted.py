"""Bounds that fall along the flow, as a sink makes a value do on its way; or rise, with a source.

Behind a front that enters, a decay leaves a slope, on which level bounds have room for an
overshoot. But no solution can cross a steady one, by the comparison principle. So each cell takes
the least steady solution of v . grad u = s that lies above the old values around it, with v
constant and s linear in u.
"""

from typing import NamedTuple

import basix
import numpy as np

from cgweno_dolfinx._limiting.base import Context, Step
from cgweno_dolfinx._limiting.bounds.characteristics import Characteristics
from cgweno_dolfinx._limiting.bounds.extremes import Extremes
from cgweno_dolfinx._limiting.bounds.inflow import InflowValues
from cgweno_dolfinx._limiting.tuning import RELAXATION
from cgweno_dolfinx._operators.setup import Setup
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends
from cgweno_dolfinx._pointwise.translate import components_in
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._simd.jit import Pinned, kernel, step
from cgweno_dolfinx._space.vectors import Ghosted

_SIGNS = -1.0, 1.0  # by which the lower and the upper bound each become a maximum
_GRAZING = 1e-6  # the cosine of a flow that counts as along the boundary
_SECANT = 0.1  # of the range around a cell: the width over which the source's slope is taken
_MOST_FOLDS = 0.5  # from a cell's centre to a vertex; so far the trapezoidal rule follows a decay


class _Profiles(NamedTuple):
    """A steady solution in each cell, of du/dt = offset + slope u.

    Attributes:
        levels, offsets, slopes: (cells,). The first is u at the centre.
        times: (cells, vertices): how long the flow takes from there.
    """

    levels: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    times: np.ndarray


class TiltedBounds:
    """Bounds on each cell's nodes in an explicit step. Its methods are collective."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        """Whether a law has a source, and a velocity that can be bounded."""
        terms, traits = setup.terms, setup.traits
        is_known = terms.can_translate(traits.jacobian)
        return terms.source is not None and is_known and not traits.is_coupled

    def __init__(
        self,
        context: Context,
        characteristics: Characteristics,
        inflow: InflowValues,
        corners: np.ndarray,
    ) -> None:
        setup, grid = context.setup, context.setup.state.grid
        terms, geometry = setup.terms, grid.geometry
        self._terms, self._inflow, self._corners = context.estimator.bounds, inflow, corners
        self._characteristics, self._may_compress = characteristics, setup.traits.may_compress
        self._dofs, self._velocities = context.redistributions[0].partition.dofs, []
        for k, velocity in enumerate(setup.traits.velocities):
            nodes = terms.per_capacity(terms.translate(velocity), k)
            moves = any(node is not graph.number(0) for node in nodes)
            self._velocities.append([setup.traits.bound(n, terms.points()) for n in nodes * moves])
        linear = basix.create_element(basix.ElementFamily.P, geometry.cell, 1)
        element = setup.state.given.ufl_element().basix_element
        self._hats = element.interpolation_matrix @ linear.tabulate(0, element.points)[0, :, :, 0]
        self._arms = np.ascontiguousarray(geometry.offsets(geometry.vertices))
        self._facet_corners = np.array(basix.topology(geometry.cell)[-2])
        self._ends = grid.boundary[: None if terms.diffusivities else 0]
        normals = grid.facet_sites(self._ends).area_vectors().mean(axis=1)
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self._vertices = Ghosted(grid.mesh.topology.index_map(0))
        self._profiles = _Profiles._make([*np.empty((3, grid.count)), np.empty(corners.shape)])
        self._nodal, self._comm = np.empty((*self._dofs.shape, 2)), grid.comm
        self._fit, self._spread = Pinned(_fit), (Pinned(_gather), Pinned(_scatter))
        # Such a source keeps up no slope by itself.
        self._is_uniform = [
            not node.depends & Depends.SPACE and set(components_in(node)) <= {k}
            for k, node in enumerate(terms.supplies())
        ]

    def begin(self, carried: Extremes, extremes: Extremes) -> None:
        """Take each cell's own extremes: those that were carried, and those with the inflow."""
        self._carried, self._own = carried, np.array(extremes)
        self._compression: np.ndarray | None = None

    def at_nodes(
        self, step: Step, k: int, around: Extremes, roughness: np.ndarray, slacks: np.ndarray
    ) -> np.ndarray | None:
        """Those of a component, (cells, dofs of a cell, 2), and so much wider; if it needs any.

        ``around`` has the extremes that can reach each cell, at which the law is linearized.
        """
        (least, most), result, is_rough = step.ranges[k], None, roughness > 0
        negligible, entering = (
            RELAXATION.least_tilt * (most - least),
            [*self._inflow.entering(step, k)],
        )
        for side, sign in enumerate(_SIGNS if self._velocities[k] else ()):
            floor = min(sign * least, sign * most) + negligible
            is_fed = any((sign * ends[side] > floor).any() for _, ends in entering)
            if not all(maxima(self._comm, is_fed or not self._is_uniform[k], is_rough.any())):
                continue
            ranges = self._carried.ranges()
            ranges[k, :, 0] = ranges[k, :, 1] = around[side][k]
            rates = sign * self._terms.supplies[k]((step.t, step.t + step.dt), ranges)[side]
            is_sloping = -step.dt * rates > negligible * step.local_cfl
            if not maxima(self._comm, (is_sloping & is_rough).any())[0]:
                continue
            if result is None:
                result = self._nodal
                result[..., 1 - side] = -sign * np.inf
            self._find_profiles(step, k, side, rates, ranges, around.high[k] - around.low[k])
            self._find_levels(step, k, side, entering)
            _evaluate(self._profiles, self._hats, slacks, side, result)
        return result

    def _find_profiles(
        self,
        step: Step,
        k: int,
        side: int,
        rates: np.ndarray,
        ranges: np.ndarray,
        heights: np.ndarray,
    ) -> None:
        """All but their levels. Where the source moves the values outwards, they are flat."""
        sign, times, profiles = _SIGNS[side], (step.t, step.t + step.dt), self._profiles
        velocities = np.array([v(times, ranges) for v in self._velocities[k]])
        spread: np.ndarray | float = 0.0
        if self._terms.diffusivities:
            spread = self._terms.plain_diffusivities[k](times, ranges)[1]
        values, widths = sign * ranges[k, :, 0], _SECANT * heights
        ranges[k, :, 0] = ranges[k, :, 1] = sign * (values - widths)
        within = sign * self._terms.supplies[k](times, ranges)[side]
        np.divide(rates - within, widths + 1e-300, out=profiles.slopes)
        if self._may_compress:
            rates += np.maximum(sign * self._compression_rates(step)[side, k], 0.0)
        np.subtract(rates, profiles.slopes * values, out=profiles.offsets)
        if len(self._ends):  # where the flow leaves, diffusion levels the slope
            at_ends = velocities[..., self._ends[:, 0]].sum(axis=1).T
            outward = (at_ends * self._normals).sum(axis=1)
            rates[self._ends[outward > _GRAZING * np.linalg.norm(at_ends, axis=1), 0]] = 0.0
        _find_times(profiles, rates, spread * abs(profiles.slopes), velocities, self._arms)

    def _compression_rates(self, step: Step) -> np.ndarray:
        """Those at which the flux has raised the extremes, (2, components, cells)."""
        if self._compression is None:
            after = self._characteristics.follow(step, with_source=False)
            before = self._characteristics.present(step.previous)
            self._compression = (np.array(after) - np.array(before)) / step.dt
        return self._compression

    def _find_levels(self, step: Step, k: int, side: int, entering: list) -> None:
        sign, profiles, vertices = _SIGNS[side], self._profiles, self._vertices
        profiles.levels[:], (gather, scatter) = sign * self._own[side, k], self._spread
        self._fit(profiles, self._hats, self._dofs, step.previous, k, sign)
        for facets, ends in entering:
            _enter(profiles, facets, self._facet_corners, sign * ends[side])
        for _ in range(step.layers):
            vertices.array.fill(-np.inf)
            gather(profiles, self._corners, vertices.array)
            vertices.share_maxima()
            scatter(profiles, self._corners, vertices.array)


@kernel
def _find_times(
    profiles: _Profiles,
    rates: np.ndarray,
    spread: np.ndarray,
    velocities: np.ndarray,
    arms: np.ndarray,
) -> None:
    """Never too long. Diffusion adds ``spread`` to the square of the speed.

    ``velocities`` is (axes, 2, cells), and ``arms`` (cells, vertices, axes).
    """
    _, offsets, slopes, times = profiles
    for cell in range(len(rates)):
        square, longest = spread[cell], 0.0
        for axis in range(len(velocities)):
            square += max(velocities[axis, 0, cell] ** 2, velocities[axis, 1, cell] ** 2)
        for corner in range(arms.shape[1]):
            along = 0.0
            for axis in range(len(velocities)):
                mean = (velocities[axis, 0, cell] + velocities[axis, 1, cell]) / 2
                along += mean * arms[cell, corner, axis]
            times[cell, corner], longest = along, max(longest, abs(along))
        square = max(square, abs(slopes[cell]) * longest / _MOST_FOLDS)
        is_tilted = rates[cell] < 0 and 0 < square < np.inf and abs(offsets[cell]) < np.inf
        for corner in range(arms.shape[1]):
            times[cell, corner] = times[cell, corner] / square if is_tilted else 0.0
        if not is_tilted:
            offsets[cell] = slopes[cell] = 0.0


@step
def _after(profiles: _Profiles, cell: int, value: float, time: float) -> float:
    """By the trapezoidal rule, which the opposite time undoes."""
    slope = profiles.slopes[cell]
    return value + time * (profiles.offsets[cell] + slope * value) / (1 - slope * time / 2)


@step
def _time_to(profiles: _Profiles, cell: int, hats: np.ndarray, node: int) -> float:
    time = 0.0
    for corner in range(hats.shape[1]):
        time += hats[node, corner] * profiles.times[cell, corner]
    return time


@step
def _is_tilted(profiles: _Profiles, cell: int) -> bool:
    return profiles.offsets[cell] != 0 or profiles.slopes[cell] != 0


@kernel
def _fit(
    profiles: _Profiles, hats: np.ndarray, dofs: np.ndarray, u: np.ndarray, k: int, sign: float
) -> None:
    """Lay each tilted one on its cell's own values."""
    for cell in range(len(dofs)):
        if _is_tilted(profiles, cell):
            level = -np.inf
            for i in range(dofs.shape[1]):
                time = _time_to(profiles, cell, hats, i)
                level = max(level, _after(profiles, cell, sign * u[dofs[cell, i], k], -time))
            profiles.levels[cell] = level


@kernel
def _enter(
    profiles: _Profiles, facets: np.ndarray, corners: np.ndarray, values: np.ndarray
) -> None:
    for facet in range(len(facets)):
        cell = facets[facet, 0]
        for k in range(corners.shape[1]):
            time = profiles.times[cell, corners[facets[facet, 1], k]]
            level = _after(profiles, cell, values[facet], -time)
            profiles.levels[cell] = max(profiles.levels[cell], level)


@kernel
def _gather(profiles: _Profiles, corners: np.ndarray, vertices: np.ndarray) -> None:
    for cell in range(len(corners)):
        for k in range(corners.shape[1]):
            value = _after(profiles, cell, profiles.levels[cell], profiles.times[cell, k])
            vertices[corners[cell, k], 0] = max(vertices[corners[cell, k], 0], value)


@kernel
def _scatter(profiles: _Profiles, corners: np.ndarray, vertices: np.ndarray) -> None:
    for cell in range(len(corners)):
        for k in range(corners.shape[1]):
            level = _after(profiles, cell, vertices[corners[cell, k], 0], -profiles.times[cell, k])
            profiles.levels[cell] = max(profiles.levels[cell], level)


@kernel
def _evaluate(
    profiles: _Profiles, hats: np.ndarray, slacks: np.ndarray, side: int, nodal: np.ndarray
) -> None:
    for cell in range(len(nodal)):
        for i in range(len(hats)):
            value = np.inf
            if _is_tilted(profiles, cell):
                time = _time_to(profiles, cell, hats, i)
                value = _after(profiles, cell, profiles.levels[cell], time) + slacks[cell]
            nodal[cell, i, side] = _SIGNS[side] * value
