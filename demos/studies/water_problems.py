"""Shallow water problems with exact solutions, at the sizes that SWASHES gives them.

Delestre et al., Int. J. Numer. Meth. Fluids 72 (2013) 269-300.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy.optimize import brentq

import cgweno_dolfinx as cgweno
from studies.cases import COMM, unstructured

G = 9.81
State = Callable[[np.ndarray, float], np.ndarray]


class Flow(NamedTuple):
    """A problem on [0, size]^dim. ``ends`` gives the law's conditions for u; by default, walls."""

    dim: int
    size: float
    t_end: float
    bed: Callable[[np.ndarray], np.ndarray]
    exact: State
    start: State | None = None
    ends: Callable[[fem.Function], dict[str, Any]] = lambda u: {"walls": True}

    def solver(self, element: tuple[str, int], cells: int, kind: str = "", **options: Any) -> Any:
        """At t = 0. The ``kind`` of mesh is a cell type, or "gmsh"."""
        if kind == "gmsh":
            mesh = unstructured(cells)
            mesh.geometry.x[:] *= self.size
        else:
            box = [0] * self.dim, [self.size] * self.dim, [cells] * self.dim
            mesh = cgweno.create_box(COMM, *box, cell_type=kind or None)
        u = fem.Function(fem.functionspace(mesh, (*element, (self.dim + 1,))))
        bed = fem.Function(fem.functionspace(mesh, element))
        bed.interpolate(self.bed)
        u.interpolate(lambda x: (self.start or self.exact)(x, 0.0))
        law = cgweno.ShallowWater(bed=bed, **self.ends(u))
        return cgweno.Solver(law, u, **{"scheme": cgweno.Scheme.sharp()} | options)

    def error(self, solver: cgweno.Solver) -> float:
        """The L1 error of the depth, over the volume of the water."""
        u, rule = solver.u, {"component": 0, "quadrature_degree": 15}
        error = cgweno.l1_error(u, lambda x: self.exact(x, solver.t)[0], **rule)
        return error / cgweno.l1_error(u, lambda x: 0.0, **rule)


def implied_steps(flow: Flow, *case: Any) -> float:
    """Those of a solver that meets the exact solution's greatest speed everywhere."""
    x = np.reshape(np.meshgrid(*[np.linspace(0, flow.size, 201)] * flow.dim), (flow.dim, -1))
    speeds = []
    for t in np.linspace(0, flow.t_end, 33)[1:]:
        depth, *discharge = flow.exact(x, t)
        speeds.append(max(np.linalg.norm(discharge, axis=0) / (depth + 1e-99) + np.sqrt(G * depth)))
    level = np.array([np.mean(speeds) ** 2 / G] + [0] * flow.dim)
    still = flow._replace(bed=lambda x: 0 * x[0], start=lambda x, t: np.outer(level, 1 + 0 * x[0]))
    return flow.t_end / still.solver(*case).step()


def _dam_break(deep: float, shallow: float) -> Flow:
    """Stoker's; onto dry land, Ritter's."""
    c, middle, bore = np.sqrt(G * deep), 0.0, np.inf

    def behind_fan(h: Any) -> Any:
        return 2 * (c - np.sqrt(G * h))

    def behind_bore(h: float) -> float:
        return (h - shallow) * np.sqrt(G / 2 * (1 / h + 1 / shallow))

    if shallow:
        middle = brentq(lambda h: behind_fan(h) - behind_bore(h), shallow, deep, xtol=1e-16)
        bore = middle * behind_fan(middle) / (middle - shallow)

    def exact(x: np.ndarray, t: float) -> np.ndarray:
        if t == 0:  # a node on the dam has the mean
            depth = np.interp(x[0], [5 - 1e-9, 5 + 1e-9], [deep, shallow])
            return np.array([depth, 0 * depth])
        s = (x[0] - 5) / t
        depth = np.clip(np.maximum(2 * c - s, 0) ** 2 / (9 * G), middle, deep)
        return np.where(s < bore, [depth, depth * behind_fan(depth)], [[shallow], [0]])

    return Flow(1, 10.0, 6.0, lambda x: 0 * x[0], exact)


def _bump(x: np.ndarray) -> np.ndarray:
    return np.maximum(0, 0.2 - 0.05 * (x[0] - 10) ** 2)


def _over_bump(discharge: float, level: float) -> Flow:
    """The steady flow keeps its head, but at a jump, where it keeps its momentum."""
    critical = (discharge**2 / G) ** (1 / 3)

    def depth(head: float, bed: Any, is_fast: Any) -> np.ndarray:
        """A root of h + q^2 / 2 g h^2 + bed = head."""
        energy = np.maximum(head - bed, 1.5 * critical)
        angle = np.arccos(np.maximum(1 - 6.75 * (critical / energy) ** 3, -1)) / 3
        return energy / 3 * (1 + 2 * np.cos(angle - is_fast * 2 * np.pi / 3))

    def momentum(h: np.ndarray) -> np.ndarray:
        return discharge**2 / h + G * h**2 / 2

    outlet, crest = level + critical**3 / (2 * level**2), 0.2 + 1.5 * critical

    def exact(x: np.ndarray, t: float) -> np.ndarray:
        bed = _bump(x)
        own, other = depth(crest, bed, x[0] > 10), depth(outlet, bed, False)
        is_held = (x[0] > 10) & (outlet - bed > 1.5 * critical) & (momentum(other) > momentum(own))
        h = other if outlet > crest and level > critical else np.where(is_held, other, own)
        return np.array([h, discharge + 0 * h])

    def ends(u: fem.Function) -> dict[str, Any]:
        tags = {"in": lambda x: x[0] < 1, "out": lambda x: x[0] > 24}
        return {"inflow": {"in": (u[0], discharge), "out": (level, u[1])}, "facet_tags": tags}

    return Flow(1, 25.0, 200.0, _bump, exact, lambda x, t: [level - _bump(x), 0 * x[0]], ends)


def _bowl(x: np.ndarray) -> np.ndarray:
    return 0.1 * ((x[0] - 2) ** 2 + (x[1] - 2) ** 2 - 1)


def _radial(x: np.ndarray, t: float) -> np.ndarray:
    size, angle, arm = (1 - 0.8**2) / (1 + 0.8**2), np.sqrt(0.8 * G) * t, x[:2] - 2
    swing = 1 - size * np.cos(angle)
    stretch = np.sqrt(1 - size**2) / swing
    depth = 0.1 * np.maximum(stretch - stretch**2 * (arm**2).sum(axis=0), 0)
    return depth * np.array(
        [1 + 0 * depth, *(np.sqrt(0.2 * G) * size * np.sin(angle) / swing * arm)]
    )


def _planar(x: np.ndarray, t: float) -> np.ndarray:
    rate = np.sqrt(0.2 * G)
    cos, sin = np.cos(rate * t), np.sin(rate * t)
    depth = 0.1 * np.maximum(1 - (x[0] - 2 - cos / 2) ** 2 - (x[1] - 2 - sin / 2) ** 2, 0)
    return np.outer([1, -rate * sin / 2, rate * cos / 2], depth)


FLOWS = {
    "Ritter": _dam_break(0.005, 0.0),
    "Stoker": _dam_break(0.005, 0.001),
    "Bump, subcritical": _over_bump(4.42, 2.0),
    "Bump, transcritical": _over_bump(1.53, 0.66),
    "Bump, with a jump": _over_bump(0.18, 0.33),
    "Thacker, radial": Flow(2, 4.0, 2 * np.pi / np.sqrt(0.8 * G), _bowl, _radial),
    "Thacker, planar": Flow(2, 4.0, 2 * np.pi / np.sqrt(0.2 * G), _bowl, _planar),
}
