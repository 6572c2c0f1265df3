"""What the output shows of a solution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, strip_variables

from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._solvers.solver import Solver
from cgweno_dolfinx._space.vectors import Ghosted


def name_of(u: fem.Function) -> str:
    """The Function's name, unless it is DOLFINx's default."""
    return "u" if u.name in ("f", "") else u.name


def by_cells(u: fem.Function) -> np.ndarray:
    """The dof values of the owned cells: (components, cells, dofs of a cell)."""
    space = u.function_space
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    return Ghosted.of(u).array.T[:, space.dofmap.list[:count]]


def by_axes(fields: Mapping[str, Any], is_vector: Any) -> list[tuple[str, Any]]:
    """The same with a scalar for each axis of a vector, named as ``velocity_x``."""
    scalars: list[tuple[str, Any]] = []
    for name, value in fields.items():
        axes = [f"{name}_{axis}" for axis in "xyz"] if is_vector(value) else []
        scalars += zip(axes, value, strict=False) if axes else [(name, value)]
    return scalars


class NodalValues:
    """Evaluates UFL at the nodes of a space, in each cell by itself. It is all collective."""

    def __init__(
        self, space: fem.FunctionSpace, scalars: list[Any], jit_options: dict | None = None
    ) -> None:
        self._mesh = mesh = space.mesh
        self._cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        # A coordinate tells DOLFINx the mesh, where all are numbers.
        vector = ufl.as_vector([*scalars, ufl.SpatialCoordinate(mesh)[0]])
        nodes = space.ufl_element().basix_element.points
        self._evaluate = compat.compile_expression(mesh.comm, vector, nodes, jit_options)
        self._functions = extract_coefficients(vector)

    def __call__(self) -> np.ndarray:
        """(scalars, cells, nodes)."""
        for function in self._functions:  # an assignment by the user leaves the ghosts behind
            function.x.scatter_forward()
        return np.moveaxis(self._evaluate(self._mesh, self._cells), -1, 0)[:-1]


class Fields:
    """The components of a solution by name, and then the other ``fields`` of its law.

    Attributes:
        space: The scalar space whose dofs they are given at. Between those they are interpolated.
        components: The name of each component, with an axis if it is part of a vector.
    """

    def __init__(self, solver: Solver) -> None:
        self._state = state = solver._state
        fields, stem = solver._setup.model.fields(), name_of(solver.u)
        self.is_system = bool(state.u.ufl_shape)
        self._u = state.u if self.is_system or fields else state.given
        self.space = state.grid.space if self._u is state.u else state.given.function_space

        # Each field is a row, or a list of rows, of the components followed by the derived scalars.
        named = _named_components(fields, list(state.u)) if self.is_system else {}
        taken = np.hstack([[], *named.values()])
        defaults = [f"{stem}_{k}" for k in range(state.width)] if self.is_system else [stem]
        unnamed = {name: k for k, name in enumerate(defaults) if k not in taken}
        if clashes := [name for name in unnamed if name in fields]:
            raise ValueError(
                f"the field {clashes[0]!r} has the name of a component of u; rename one of them"
            )
        named |= unnamed
        self._rows = dict(sorted(named.items(), key=lambda item: np.min(item[1])))
        axes = by_axes(self._rows, np.ndim)
        self.components = [name for name, _ in sorted(axes, key=lambda item: item[1])]
        scalars: list[Any] = []
        for name, field in fields.items():
            if name not in named:
                parts, first = (
                    list(field) if field.ufl_shape else [field],
                    state.width + len(scalars),
                )
                self._rows[name] = (
                    list(range(first, first + len(parts))) if field.ufl_shape else first
                )
                scalars += parts
        self._derived = (
            NodalValues(self.space, scalars, state.grid.jit_options) if scalars else None
        )

    def __call__(self) -> dict[str, np.ndarray]:
        """Each as (cells, dofs of a cell), a vector with its axes first. This is collective."""
        if self._u is self._state.u:
            self._state.read()
        else:
            self._state.solution.update_ghosts()
        values = by_cells(self._u)
        if self._derived is not None:
            values = np.concatenate([values, self._derived()])
        return {name: values[rows] for name, rows in self._rows.items()}

    def columns(self) -> list[tuple[str, np.ndarray]]:
        """The same, with a scalar for each axis of a vector."""
        return by_axes(self(), lambda values: values.ndim == 3)


def _named_components(fields: dict[str, Any], components: list[Any]) -> dict[str, Any]:
    """The fields that consist of components which no earlier one has, with their numbers."""
    named, free = {}, dict(zip(components, range(len(components)), strict=True))
    for name, field in fields.items():
        parts = [strip_variables(part) for part in (field if field.ufl_shape else [field])]
        if len(set(parts)) == len(parts) and all(part in free for part in parts):
            numbers = [free.pop(part) for part in parts]
            named[name] = numbers if field.ufl_shape else numbers[0]
    return named
