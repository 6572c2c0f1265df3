"""A law with all that it takes to run it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._mass.base import Purpose
from cgweno_dolfinx._mass.sparse import SparseMass
from cgweno_dolfinx._meshes.box import create_box
from cgweno_dolfinx._runtime.parallel import sums, value_range
from cgweno_dolfinx._schemes.scheme import Scheme
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.measure import Measure
from cgweno_dolfinx._space.spaces import blocked, create_space
from cgweno_dolfinx._space.vectors import Ghosted

Field = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """A law with its box, data and published settings.

    Attributes:
        exact: From a time to the first component then, or to ``None`` where that is not known.
        bounds: The range of the exact solution.
        shape: That of the solution.
        published: The fields of ``Scheme`` that the paper sets for this problem.
        projected: Whether the paper projects the initial data, rather than interpolating it.
    """

    law: ConservationLaw
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    periodic: bool
    initial: Field
    exact: Callable[[float], Field | None]
    t_end: float = 1.0
    bounds: tuple[float, float] | None = (0.0, 1.0)
    shape: tuple[int, ...] = ()
    published: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    projected: bool = False

    def create_mesh(
        self, comm: MPI.Comm, degree: int, dofs: int, cell_type: str | None = None
    ) -> dolfinx.mesh.Mesh:
        """The box, with about ``dofs`` node spacings along its shortest side."""
        sides = np.subtract(self.upper, self.lower)
        cells = [round(max(1, round(dofs / degree)) * side / sides.min()) for side in sides]
        return create_box(
            comm, self.lower, self.upper, cells, cell_type=cell_type, periodic=self.periodic
        )

    def law_on(self, mesh: dolfinx.mesh.Mesh) -> ConservationLaw:
        """The law, with no flux along the axes that a mesh has and the problem lacks."""
        dim, extra = len(self.lower), mesh.geometry.dim - len(self.lower)
        if extra < 0:
            raise ValueError(f"the problem is {dim}D, and the mesh only {mesh.geometry.dim}D")

        def flux(u: Any, x: Any, t: Any) -> Any:
            own = self.law.flux(u, x, t)
            return [*(own if own.ufl_shape else [own]), *[0] * extra]

        return dataclasses.replace(self.law, flux=flux)

    def holds_on(self, mesh: dolfinx.mesh.Mesh) -> bool:
        """Whether a mesh is this problem's box, so that the exact solution is right on it."""
        grid = Discretization(create_space(mesh, 1))
        extents = [value_range(mesh.comm, x) for x in mesh.geometry.x.T[: grid.dim]]
        volume, facets = sums(mesh.comm, grid.volumes.sum(), len(grid.boundary))
        return bool(
            grid.gdim == grid.dim == len(self.lower)
            and np.allclose(extents, np.column_stack([self.lower, self.upper]))
            and np.isclose(volume, np.prod(np.subtract(self.upper, self.lower)))
            and (facets == 0) == self.periodic
        )

    def create_solution(
        self, mesh: dolfinx.mesh.Mesh, degree: int, scheme: Scheme, is_dg: bool = False
    ) -> fem.Function:
        """The initial data. A projection overshoots, so a scheme with bounds interpolates."""
        space = create_space(mesh, degree)  # which checks the size
        space = fem.functionspace(mesh, ("DG", degree)) if is_dg else space
        u = fem.Function(blocked(space, self.shape), name="u")
        if self.projected and scheme.bounds is None:
            _project(self.initial, u)
        else:
            u.interpolate(self.initial)
        return u


def _project(field: Field, u: fem.Function) -> None:
    grid = Discretization(u.function_space)
    result = grid.vector()
    x = np.moveaxis(grid.geometry.positions(grid.gauss.points), -1, 0)
    moments = (field(x) * grid.weights(grid.gauss)) @ grid.basis(grid.gauss.points)[0]
    np.add.at(result.array[:, 0], grid.dofs, moments)
    result.add_to_owners()
    SparseMass(Measure(grid), None).solve(result, Purpose.SET_UP)
    Ghosted.of(u).owned[:] = result.owned
    u.x.scatter_forward()
