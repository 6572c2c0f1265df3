"""What the output shows of a solution."""

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._solvers.solver import Solver


def name_of(u: fem.Function) -> str:
    """The Function's name, unless it is DOLFINx's default."""
    return "u" if u.name in ("f", "") else u.name


class Fields:
    """A scalar solution itself; or a system's components, and what its law derives from them.

    Attributes:
        space: The scalar space that each is a function of. Derived ones are interpolated.
    """

    def __init__(self, solver: Solver) -> None:
        self._state, self._law, u = solver._state, solver._law, solver.u
        self._shore = solver._setup.operator.sensing.shore
        self.is_system, self._name = bool(u.ufl_shape), name_of(u)
        self.space = self._state.grid.space if self.is_system else u.function_space

    def __call__(self) -> dict[str, np.ndarray]:
        """The dof values of each: (dofs,), or for a vector (axes, dofs). This is collective."""
        state = self._state
        if not self.is_system:
            return {self._name: state.given.x.array}
        state.read()
        u, parts = state.values.array.T, self._law._components(self._name, state.width)
        own = {} if self._shore is None else {"bed": self._shore.bed}
        return {name: u[part] for name, part in parts.items()} | self._law._derived(u, **own)

    def columns(self) -> dict[str, np.ndarray]:
        """The same, with a scalar for each axis of a vector."""
        columns: dict[str, np.ndarray] = {}
        for name, values in self().items():
            axes = zip("xyz", values, strict=False) if values.ndim == 2 else ()
            columns |= {f"{name}_{axis}": part for axis, part in axes} or {name: values}
        return columns
