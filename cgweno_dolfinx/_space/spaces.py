"""The function spaces that a solution may live in, and the change between their bases."""

import math
import numbers
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from cgweno_dolfinx._runtime.sizes import check_size
from cgweno_dolfinx._space.vectors import Ghosted

_VARIANTS = {
    "gauss-lobatto": basix.LagrangeVariant.gll_warped,
    "lagrange": basix.LagrangeVariant.equispaced,
    "bernstein": basix.LagrangeVariant.bernstein,
}


def create_space(
    mesh: dolfinx.mesh.Mesh, degree: int, basis: str = "gauss-lobatto"
) -> fem.FunctionSpace:
    """Create the space of continuous polynomials in one of the paper's three bases.

    Args:
        mesh: Any mesh.
        degree: The polynomial degree, at least 1.
        basis: ``"gauss-lobatto"``, which is what DOLFINx's ``("Lagrange", degree)`` gives;
            ``"lagrange"``, with equispaced nodes; or ``"bernstein"``.
    """
    if basis not in _VARIANTS:
        raise ValueError(f"basis is {basis!r}; use one of {tuple(_VARIANTS)}")
    if not isinstance(degree, numbers.Integral) or degree < 1:
        raise ValueError(f"degree is {degree!r}; use a whole number, at least 1")
    cell = mesh.topology.cell_name()
    check_size(mesh.comm, cell, mesh.topology.index_map(mesh.topology.dim).size_global, degree)
    if basis == "bernstein" and cell in ("quadrilateral", "hexahedron"):
        return fem.functionspace(mesh, _tensor_bernstein(basix.CellType[cell], degree))
    element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=_VARIANTS[basis])
    return fem.functionspace(mesh, element)


def _tensor_bernstein(cell: basix.CellType, degree: int) -> Any:
    """Products of Bernstein polynomials, which Basix has for simplices only.

    A coefficient is a combination of the values at the equispaced points on its entity's closure.
    """
    nodal = basix.create_element(basix.ElementFamily.P, cell, degree, _VARIANTS["lagrange"])
    powers = np.rint(nodal.points * degree).astype(int)
    binomials = np.array([math.comb(degree, k) for k in range(degree + 1)])
    x = nodal.points[:, None]
    values = (binomials[powers] * x**powers * (1 - x) ** (degree - powers)).prod(axis=-1)
    functionals = np.linalg.inv(values)
    points: list[list[np.ndarray]] = [[], [], [], []]
    matrices: list[list[np.ndarray]] = [[], [], [], []]
    for dim, entities in enumerate(nodal.entity_dofs):
        for dofs, closure in zip(entities, nodal.entity_closure_dofs[dim], strict=True):
            used = closure if dofs else []
            points[dim].append(nodal.points[used])
            matrix = functionals[np.ix_(dofs, used)]
            matrices[dim].append(np.ascontiguousarray(matrix[:, None, :, None]))
    return basix.ufl.custom_element(
        cell,
        [],
        np.eye(nodal.dim),
        points,
        matrices,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        degree,
        degree,
    )


def degree_of(u: Any) -> int:
    """The degree of ``u``, which must be a scalar, continuous, piecewise polynomial Function."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx.fem.Function; got {type(u).__name__}")
    if u.x.array.dtype != np.float64:
        raise ValueError(f"u holds {u.x.array.dtype} values; use float64")
    space = u.function_space
    element = space.ufl_element()
    advice = 'use a scalar, continuous space such as fem.functionspace(mesh, ("Lagrange", 2))'
    if u.ufl_shape != () or element.is_mixed or element.is_quadrature:
        raise ValueError(f"u has the element {element}, of shape {u.ufl_shape}; {advice}")
    if len(space.component()) > 0:
        raise ValueError("u is a view of a mixed or vector Function; collapse() it first")
    polynomials = element.basix_element
    if (
        polynomials.discontinuous
        or polynomials.sobolev_space != basix.SobolevSpace.H1
        or polynomials.polyset_type != basix.PolysetType.standard
        or not polynomials.dof_transformations_are_permutations
        or polynomials.embedded_subdegree != polynomials.embedded_superdegree
    ):
        raise ValueError(f"u has the element {element}, which is not continuous Lagrange; {advice}")
    return polynomials.embedded_superdegree


class WorkingBasis:
    """The space of a user's Function in the Gauss-Lobatto basis, in which the solver works.

    Attributes:
        given, space: The user's space, and the solver's.
        is_same: Whether they have the same basis.
    """

    def __init__(self, u: fem.Function) -> None:
        degree, given = degree_of(u), u.function_space
        theirs = given.ufl_element().basix_element
        ours = basix.create_element(
            basix.ElementFamily.P, theirs.cell_type, degree, _VARIANTS["gauss-lobatto"]
        )
        self._to_nodal = theirs.tabulate(0, ours.points)[0, :, :, 0]
        self.is_same = np.allclose(self._to_nodal, np.eye(ours.dim), rtol=0, atol=1e-12)
        self.given = given
        self.space = given if self.is_same else create_space(given.mesh, degree)
        self._from_nodal = np.linalg.inv(self._to_nodal)
        self._dofs = given.dofmap.list, self.space.dofmap.list

    def read(self, theirs: Ghosted, ours: Ghosted) -> None:
        """Set ``ours`` to the same function as ``theirs``, whose ghosts are up to date."""
        self._convert(theirs, self._to_nodal, ours, *self._dofs)

    def write(self, ours: Ghosted, theirs: Ghosted) -> None:
        """The reverse of ``read``."""
        self._convert(ours, self._from_nodal, theirs, *self._dofs[::-1])

    def _convert(
        self,
        source: Ghosted,
        matrix: np.ndarray,
        target: Ghosted,
        source_dofs: np.ndarray,
        target_dofs: np.ndarray,
    ) -> None:
        if self.is_same:
            target.array[:] = source.array
            return
        values = source.array[source_dofs, 0]
        # Both bases add up to one; taking out a value keeps constants exact.
        target.array[target_dofs, 0] = (values - values[:, :1]) @ matrix.T + values[:, :1]
        target.update_ghosts()
