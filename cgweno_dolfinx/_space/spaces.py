"""The function spaces that a solution may live in, and the change between their bases."""

import math
import numbers
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import maxima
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


def gauss_lobatto(cell: basix.CellType, degree: int, dg: bool = False) -> Any:
    """The solver's own element, continuous or DG."""
    variant = _VARIANTS["gauss-lobatto"]
    return basix.ufl.element("P", cell, degree, lagrange_variant=variant, discontinuous=dg)


def is_dg(space: fem.FunctionSpace) -> bool:
    """Whether a space is discontinuous."""
    return space.ufl_element().basix_element.discontinuous


def _tensor_bernstein(cell: basix.CellType, degree: int) -> Any:
    """Products of Bernstein polynomials, which Basix has for simplices only.

    A coefficient is a combination of the values at the equispaced points on its entity's closure.
    """
    nodal = basix.create_element(basix.ElementFamily.P, cell, degree, _VARIANTS["lagrange"])
    functionals = np.linalg.inv(bernstein_values(nodal))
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


def bernstein_values(element: Any) -> np.ndarray:
    """The Bernstein polynomials at a Lagrange element's nodes, each numbered as its nearest one."""
    degree, x = element.embedded_superdegree, element.points
    lattice = basix.create_element(element.family, element.cell_type, degree, _VARIANTS["lagrange"])
    powers = np.rint(lattice.points * degree).astype(int)
    # A box is a product of intervals, which are simplices.
    is_simplex = element.cell_type in (basix.CellType.triangle, basix.CellType.tetrahedron)
    values = np.ones((len(x), len(x)))
    for axes in [slice(None)] if is_simplex else [[axis] for axis in range(x.shape[1])]:
        places = np.column_stack([x[:, axes], 1 - x[:, axes].sum(axis=1)])
        counts = np.column_stack([powers[:, axes], degree - powers[:, axes].sum(axis=1)])
        ways = [math.factorial(degree) / math.prod(map(math.factorial, row)) for row in counts]
        values *= ways * (np.where(places > 1e-14, places, 0.0)[:, None] ** counts).prod(axis=-1)
    return values


def degree_of(u: Any) -> int:
    """The degree of ``u``, which must be a piecewise polynomial scalar or vector."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx.fem.Function; got {type(u).__name__}")
    if u.x.array.dtype != np.float64:
        raise ValueError(f"u holds {u.x.array.dtype} values; use float64")
    space = u.function_space
    element = space.ufl_element()
    advice = (
        'use a space such as fem.functionspace(mesh, ("Lagrange", 2)) or ("DG", 2), or '
        '("Lagrange", 2, (m,)) for a system of m equations'
    )
    is_blocked = u.ufl_shape in ((), (space.dofmap.index_map_bs,))
    if not is_blocked or element.is_mixed or element.is_quadrature:
        raise ValueError(f"u has the element {element}, of shape {u.ufl_shape}; {advice}")
    if len(space.component()) > 0:
        raise ValueError("u is a view of a mixed or vector Function; collapse() it first")
    polynomials = element.basix_element
    if polynomials.embedded_superdegree == 0:
        raise ValueError(
            "u is in a DG0 space, which has no slopes for the sensor to read or the viscosity to "
            'damp; use a degree of at least 1, as in ("DG", 1)'
        )
    if polynomials.discontinuous:  # the limiters need a basis that is laid out as a continuous one
        is_lagrange = polynomials.lagrange_variant in _VARIANTS.values()
    else:
        is_lagrange = polynomials.sobolev_space == basix.SobolevSpace.H1
    if (
        not is_lagrange
        or polynomials.polyset_type != basix.PolysetType.standard
        or not polynomials.dof_transformations_are_permutations
        or polynomials.embedded_subdegree != polynomials.embedded_superdegree
    ):
        raise ValueError(
            f"u has the element {element}, which is not Lagrange with Gauss-Lobatto, equispaced or "
            f"Bernstein dofs; {advice}"
        )
    return polynomials.embedded_superdegree


def blocked(space: fem.FunctionSpace, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Tensors with components in a scalar space. If that is as DOLFINx made it, the nodes agree."""
    if not shape:
        return space
    result = fem.functionspace(space.mesh, basix.ufl.blocked_element(space.ufl_element(), shape))
    if is_dg(space) and space.mesh.comm.size > 1:  # it may have the ghosts of ``InteriorFacets``
        return compat.with_dofs(result, space.dofmap.index_map)
    return result


class WorkingBasis:
    """The scalar space in the Gauss-Lobatto basis, in which the solver works on each component.

    Attributes:
        given, space: The user's space, and the solver's.
        is_same: Whether they have the same basis and numbering, as a collapsed space need not.
        to_nodal: The matrix from a cell's dofs in the one to those in the other.
    """

    def __init__(self, u: fem.Function) -> None:
        self.given = given = u.function_space
        self._is_dg = is_dg(given)
        element = gauss_lobatto(given.mesh.basix_cell(), degree_of(u), self._is_dg)
        self.space = fem.functionspace(given.mesh, element)
        theirs, ours = (space.ufl_element().basix_element for space in (given, self.space))
        self.to_nodal = theirs.tabulate(0, ours.points)[0, :, :, 0]
        self._same_basis = np.allclose(self.to_nodal, np.eye(ours.dim), rtol=0, atol=1e-12)
        is_same = self._same_basis and np.array_equal(given.dofmap.list, self.space.dofmap.list)
        self.is_same = not maxima(given.mesh.comm, not is_same)[0]
        if self.is_same and not u.ufl_shape:
            self.space = given
        self._from_nodal = np.linalg.inv(self.to_nodal)
        self._dofs = given.dofmap.list, self.space.dofmap.list

    def require_nodal(self, law: str) -> None:
        """Raise unless the user's dofs are the values at the solver's nodes."""
        if not self._same_basis:
            raise ValueError(
                f"{law} needs the dofs of u at the Gauss-Lobatto nodes; use the basis that "
                '("Lagrange", p) and ("DG", p) have'
            )

    def read(self, theirs: Ghosted, ours: Ghosted) -> None:
        """Set ``ours`` to the same function as ``theirs``, whose ghosts are up to date."""
        self._convert(theirs, self.to_nodal, ours, *self._dofs)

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
            common = min(len(source.array), len(target.array))
            target.array[:common] = source.array[:common]
            if self._is_dg:  # ours may have the ghosts of ``InteriorFacets``
                target.update_ghosts()
            return
        for theirs, ours in zip(source.array.T, target.array.T, strict=True):
            values = theirs[source_dofs]
            if not self._same_basis:
                # Both bases add up to one; taking out a value keeps constants exact.
                values = (values - values[:, :1]) @ matrix.T + values[:, :1]
            ours[target_dofs] = values
        target.update_ghosts()
