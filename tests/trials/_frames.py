"""Poses a scalar or a system of species, drawn in the unit box, in other units and axes."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import ufl

from cgweno_dolfinx import ConservationLaw


@dataclasses.dataclass
class Problem:
    """Each function takes and gives lists, over the species and the axes.

    Attributes:
        start, exact: ``f(x)``, in NumPy: at t = 0, and at the ``end``.
        boundary: By condition and side, such as ``("inflow", 1)`` for x = 1: ``g(u, x, t)``.
        error: The greatest that may be, on average and at any node.
        levels: The range that each species must keep.
        conserved: The weights of a sum of the species that keeps its mass.
    """

    start: Any
    end: float
    flux: Any
    exact: Any = None
    source: Any = None
    diffusivity: Any = None
    capacity: Any = None
    boundary: dict = dataclasses.field(default_factory=dict)
    is_periodic: bool = False
    error: tuple[float, float] = (np.inf, np.inf)
    levels: Any = None
    conserved: Any = None


class Frame(NamedTuple):
    """The units, origins and axes in which a problem is posed."""

    axes: np.ndarray
    length: float = 1.0
    time: float = 1.0
    value: float = 1.0
    capacity: float = 1.0
    x0: Any = 0.0
    t0: float = 0.0
    u0: float = 0.0

    @classmethod
    def drawn(cls, random, dim):
        length, time, value, capacity = (10 ** random.uniform(-5, 5, 4)).tolist()
        value *= random.choice([1, 1, -1]).item()
        shifts = random.choice([0, 1], 3) * 10 ** random.uniform(0, [3, 5, 3])
        x0, t0, u0 = (shifts * [length, time, value]).tolist()
        axes = np.linalg.qr(random.normal(size=(dim, dim)))[0] * random.choice([1, -1], dim)
        return cls(axes, length, time, value, capacity, x0, t0, u0)

    def place(self, mesh):
        dim = len(self.axes)
        mesh.geometry.x[:, :dim] = self.x0 + self.length * mesh.geometry.x[:, :dim] @ self.axes.T

    def own_x(self, x):
        shifted = [(x[i] - self.x0) / self.length for i in range(len(self.axes))]
        return [dot(axis, shifted) for axis in self.axes.T.tolist()]

    def own_u(self, u):
        return (u - self.u0) / self.value

    def posed_u(self, u):
        return self.u0 + self.value * u

    def law(self, problem, width):
        """The problem's law. A species by itself is a scalar."""
        capacity = 1.0 if problem.capacity is None else self.capacity
        rate, axes = capacity * self.value / self.time, self.axes.tolist()

        def posed(function, convert):
            def term(u, x, t):
                own = None if u is None else list(map(self.own_u, [u] if width == 1 else u))
                parts = list(map(convert, function(own, self.own_x(x), (t - self.t0) / self.time)))
                return parts[0] if width == 1 else parts

            return term

        def diffusivity(d):
            if isinstance(d, list):
                d = ufl.as_matrix(axes) * ufl.as_matrix(d) * ufl.as_matrix(axes).T
            return capacity * self.length**2 / self.time * d

        terms: dict = {"facet_tags": {}}
        if problem.source:
            terms["source"] = posed(problem.source, lambda s: rate * s)
        if problem.diffusivity:
            terms["diffusivity"] = posed(problem.diffusivity, diffusivity)
        if problem.capacity:
            terms["capacity"] = lambda x: capacity * problem.capacity(self.own_x(x))
        for (kind, side), datum in problem.boundary.items():
            terms["facet_tags"][tag := f"side {side}"] = lambda x, side=side: np.isclose(
                self.own_x(x)[side // 2], side % 2, atol=1e-6
            )
            if datum is None:
                terms.setdefault(kind, []).append(tag)
            elif kind == "boundary_flux":
                terms.setdefault(kind, {})[tag] = posed(datum, lambda q: rate * self.length * q)
            else:
                term = posed(datum, self.posed_u)
                terms.setdefault(kind, {})[tag] = lambda x, t, term=term: term(None, x, t)
        terms["facet_tags"] = terms["facet_tags"] or None
        flux = posed(problem.flux, lambda f: [rate * self.length * dot(row, f) for row in axes])
        return ConservationLaw(flux, **terms)


def dot(first, second):
    return sum(a * b for a, b in zip(first, second, strict=True))
