"""Every use of DOLFINx's private interface, and every difference between its versions."""

import ctypes
import warnings
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ffcx.naming import compute_signature

from cgweno_dolfinx._runtime.cache import form_cache

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])

if VERSION < (0, 10):  # its UFL warns of every custom quadrature rule
    warnings.filterwarnings("ignore", "Applying str\\(\\) to a metadata value of type ndarray")


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The geometry nodes of each cell, ghosts included."""
    return mesh.geometry.dofmaps[0] if VERSION >= (0, 11) else mesh.geometry.dofmap


def geometric_dimension(mesh: dolfinx.mesh.Mesh) -> int:
    """The number of coordinates that UFL sees, and with it every form.

    ``uniform_refine`` of DOLFINx 0.11 gives a planar mesh a ``geometry.dim`` of 3.
    """
    return mesh.ufl_domain().ufl_coordinate_element().reference_value_shape[0]


def original_cell_indices(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The cells' numbers in the input to the mesh; none if it was made from another."""
    try:
        return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        return np.empty(0, dtype=np.int64)


def ghosting_partitioner(total_cells: int) -> Callable:
    """A cell partitioner that gives each rank the cells across its facets as ghosts.

    The default of some builds, conda-forge's among them, is ParMETIS. It fails on one rank, and
    leaves the others waiting, if that rank's cells have no neighbours. So SCOTCH is preferred.
    """
    if hasattr(dolfinx.graph, "partitioner_scotch"):
        method = [dolfinx.graph.partitioner_scotch()]
    else:
        method = [_to_first_rank] if total_cells == 1 else []
    cells_per_facet = (2,) if VERSION >= (0, 11) else ()
    return dolfinx.mesh.create_cell_partitioner(
        *method, dolfinx.mesh.GhostMode.shared_facet, *cells_per_facet
    )


def _to_first_rank(comm: MPI.Comm, parts: int, graph: Any, ghosting: bool) -> Any:
    return dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((graph.num_nodes, 1), dtype=np.int32))


def index_map(comm: MPI.Comm, owned: int, ghosts: np.ndarray, owners: np.ndarray) -> Any:
    """An IndexMap with ``owned`` local indices, and ghosts given by their global index."""
    tag = (1202,) if VERSION >= (0, 10) else ()
    return dolfinx.common.IndexMap(
        comm, owned, ghosts.astype(np.int64), owners.astype(np.int32), *tag
    )


def with_cell_geometry(
    mesh: dolfinx.mesh.Mesh, element: Any, nodes: np.ndarray
) -> dolfinx.mesh.Mesh:
    """The topology of ``mesh`` with geometry nodes that no two cells share.

    This is how a mesh becomes periodic: its topology wraps round, and its geometry does not.

    Args:
        mesh: Gives the topology.
        element: The coordinate element, from ``basix.ufl``.
        nodes: Coordinates, (owned and ghost cells, nodes of a cell, dimension).
    """
    cells = mesh.topology.index_map(mesh.topology.dim)
    count, per_cell, dim = nodes.shape

    def nodes_of(indices: np.ndarray) -> np.ndarray:
        return (np.asarray(indices, np.int64)[:, None] * per_cell + np.arange(per_cell)).ravel()

    node_map = index_map(
        mesh.comm,
        cells.size_local * per_cell,
        nodes_of(cells.ghosts),
        np.repeat(cells.owners, per_cell),
    )
    geometry = dolfinx.cpp.mesh.Geometry_float64(
        node_map,
        np.arange(count * per_cell, dtype=np.int32).reshape(count, per_cell),
        fem.coordinate_element(element.basix_element)._cpp_object,
        np.ascontiguousarray(nodes.reshape(-1, dim), dtype=np.float64),
        nodes_of(mesh.topology.original_cell_index),
    )
    joined = dolfinx.cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, geometry)
    return dolfinx.mesh.Mesh(joined, ufl.Mesh(element))


def with_dofs(space: fem.FunctionSpace, dofs: Any) -> fem.FunctionSpace:
    """A space with an IndexMap of its dofs that has further ghosts, which lie in no cell."""
    dofmap, cpp = space.dofmap, dolfinx.cpp
    cells = cpp.graph.AdjacencyList_int32(np.array(dofmap.list, dtype=np.int32))
    wider = cpp.fem.DofMap(dofmap.dof_layout, dofs, dofmap.index_map_bs, cells, dofmap.bs)
    if VERSION >= (0, 10):
        own = cpp.fem.FunctionSpace_float64(
            space.mesh._cpp_object, space.element._cpp_object, wider
        )
    else:
        shape = list(space.ufl_element().reference_value_shape)
        own = cpp.fem.FunctionSpace_float64(space.mesh._cpp_object, space.element, wider, shape)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), own)


def create_mesh(
    comm: MPI.Comm, element: Any, cells: np.ndarray, points: np.ndarray
) -> dolfinx.mesh.Mesh:
    """A mesh with ghost cells, from each rank's share of the cells and the points."""
    domain, partitioner = ufl.Mesh(element), ghosting_partitioner(comm.allreduce(len(cells)))
    if VERSION >= (0, 10):
        return dolfinx.mesh.create_mesh(comm, cells, domain, points, partitioner)
    return dolfinx.mesh.create_mesh(comm, cells, points, domain, partitioner)


def tags_fit(tags: Any, mesh: dolfinx.mesh.Mesh) -> bool:
    """Whether tags on facets were made for this mesh, or for one that is numbered alike."""
    ours, theirs = mesh.topology._cpp_object, getattr(tags.topology, "_cpp_object", tags.topology)
    if ours is theirs or ours.dim != theirs.dim:
        return ours is theirs
    for dim in ours.dim, ours.dim - 1:
        first, second = ours.connectivity(dim, 0), theirs.connectivity(dim, 0)
        if second is None or not np.array_equal(first.array, second.array):
            return False
    return True


def coordinate_element(cell: str, degree: int = 1, gdim: int | None = None) -> Any:
    """The element of a geometry with equispaced nodes."""
    dim = gdim or len(basix.topology(basix.CellType[cell])) - 1
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant, shape=(dim,))


def compile_form(comm: MPI.Comm, form: ufl.Form, jit_options: dict | None = None) -> fem.Form:
    """``fem.form``, with a cache that survives killed runs and read-only home folders."""
    with form_cache(compute_signature([form], ""), tidy=comm.rank == 0) as directory:
        return fem.form(form, jit_options={"cache_dir": directory, **(jit_options or {})})


def compile_expression(
    comm: MPI.Comm, expression: Any, points: np.ndarray, jit_options: dict | None = None
) -> Callable[[dolfinx.mesh.Mesh, np.ndarray], np.ndarray]:
    """A function of (mesh, cells) that gives a UFL vector's values, (cells, points, length)."""
    signature = compute_signature([(expression, points)], "")
    with form_cache(signature, tidy=comm.rank == 0) as directory:
        options = {"cache_dir": directory, **(jit_options or {})}
        compiled = fem.Expression(expression, points, comm=comm, jit_options=options)

    def evaluate(mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> np.ndarray:
        shape = (len(cells), len(points), expression.ufl_shape[0])
        if len(cells) == 0:
            return np.empty(shape)
        return compiled.eval(mesh, cells.astype(np.int32)).reshape(shape)

    return evaluate


def is_option_used(name: str) -> bool:
    """Whether PETSc has read an option of its global database, named with its prefix."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    answer = ctypes.c_int(0)  # Debian 13's petsc4py does not wrap the function
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(answer))
    return bool(answer.value)


def assemble_matrix(form: fem.Form) -> PETSc.Mat:
    """A form's PETSc matrix, assembled."""
    from dolfinx.fem import petsc  # slow to import, and the fast presets need no matrix

    matrix = petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix


def linked_libraries() -> ctypes.CDLL:
    """A handle that finds the functions of the C libraries that DOLFINx is linked to."""
    return ctypes.CDLL(dolfinx.cpp.__file__)


def vtk_order(cell: str, nodes: int) -> np.ndarray:
    """For each node of VTK's Lagrange cell, the equispaced Basix node in the same place."""
    return np.argsort(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell), nodes))


def share_values(first: Any, second: Any) -> bool:
    """Whether two Functions have one vector. Unlike their arrays, it tells on an empty rank too."""
    return first.x._cpp_object is second.x._cpp_object
