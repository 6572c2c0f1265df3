"""A user's law on a mesh, read as UFL in the state of a run."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from cgweno_dolfinx._equations.boundary import WALL, split_boundary
from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._equations.reader import Reader
from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.translate import Translator, UntranslatableError, constant_value
from cgweno_dolfinx._space.state import State


class Side(NamedTuple):
    """Facets that share a condition.

    Attributes:
        facets: (count, 2): a cell and its local facet.
        outside: The outside state; ``None`` on a wall.
    """

    facets: np.ndarray
    outside: Any


class Terms:
    """The terms of a law; ``None`` for one that it lacks.

    Attributes:
        u: The Function that they are written in.
        unknown: The same as a UFL variable.
        reference: A Constant for a state within the data's range.
        translate, time: Turns terms into graphs; and the graph of t.
        expressions, data, frozen: Those of ``Reader``.
    """

    def __init__(self, law: ConservationLaw, state: State) -> None:
        self.law, self.grid, self.u, self.t = law, state.grid, state.u, state.t
        self._t = self.t.value  # a view, which takes DOLFINx longer to make than to set
        self.reference = fem.Constant(self.grid.mesh, 0.0)
        self.translate = Translator(self.u, self.t, self.reference)
        (self.time,) = self.translate(self.t)
        read = Reader(state.given, self.u, self.t)
        self.unknown = read.state
        self.expressions, self.data, self.frozen = read.expressions, read.data, read.frozen

        self.flux = read("flux", law.flux)
        self.wave_speed, self.source, self.diffusivity = (
            None if getattr(law, name) is None else read(name, getattr(law, name))
            for name in ("wave_speed", "source", "diffusivity")
        )
        self.sides = []
        for facets, condition in split_boundary(law, self.grid):
            if condition is None or condition is WALL:
                self.sides.append(Side(facets, None if condition is WALL else state.initial))
            else:
                self.sides.append(Side(facets, read("inflow", condition)))
        self._readings = [(r, graph.evaluator(self.translate(r))) for r in read.readings]

    def set_time(self, t: float) -> None:
        """Set the Constant ``t``, and read the time series."""
        self._t[...] = t
        for reading, evaluate in self._readings:
            reading.value = evaluate(constant_value)

    def can_translate(self, expression: Any) -> bool:
        """Whether the graphs have all that an expression does to u and t."""
        try:
            self.translate(expression)
        except UntranslatableError:
            return False
        return True

    def holds_u(self, expression: Any) -> bool:
        """Whether an expression depends on the unknown."""
        return expression is not None and any(f is self.u for f in extract_coefficients(expression))

    def at(self, expression: Any, state: Any) -> Any:
        """An expression with another state in the place of u."""
        return ufl.replace(ufl.algorithms.strip_variables(expression), {self.u: state})
