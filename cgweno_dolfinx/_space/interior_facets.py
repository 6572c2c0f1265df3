"""The facets between the cells of a discontinuous space, and the dofs on their other sides."""

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._meshes.geometry import Geometry
from cgweno_dolfinx._meshes.neighbors import Neighbors, cell_entities
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._space.vectors import Ghosted

_DIRECTION = np.array([1.0, 1 / np.pi, 1 / np.e**3])  # to which no two centres lie square


class InteriorFacets:
    """Both sides of each facet that two cells share. The mesh needs no ghost cells.

    Args:
        space: A scalar DG space.
        nodes: Its reference points, and for each facet the numbers of those on it.

    Attributes:
        space: The same, with further ghosts where that lacks a dof across a facet.
        facets: (count, 2): an owned cell and its local facet.
        leading: Those of one side only, whichever rank has it.
        across: (cells, facets of a cell, nodes of a facet): the other cell's dof at each node; on
            the boundary, the cell's own.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        nodes: tuple[np.ndarray, np.ndarray],
        geometry: Geometry,
        neighbors: Neighbors,
    ) -> None:
        self.facets = np.argwhere(neighbors.present).astype(np.int32)
        self.leading = self.facets[
            (neighbors.offsets[neighbors.present] * _DIRECTION[: geometry.gdim]).sum(axis=1) > 0
        ]
        dofs, orders = space.dofmap.index_map, _agreed_orders(geometry, *nodes)
        own = np.take_along_axis(space.dofmap.list[: geometry.count, nodes[1]], orders, axis=2)
        shared = Ghosted(neighbors.index_map, nodes[1].size)
        shared.owned[:] = dofs.local_range[0] + own.reshape(shared.owned.shape)
        shared.update_ghosts()
        slots = np.where(neighbors.present, neighbors.slots, np.arange(len(nodes[1])))
        theirs = shared.array.reshape(-1, *nodes[1].shape)[neighbors.cells, slots].astype(np.int64)
        across = np.empty_like(theirs)
        np.put_along_axis(across, orders, theirs, axis=2)

        local = across - dofs.local_range[0]
        is_remote = (local < 0) | (local >= dofs.size_local)
        self.space = _with_ghosts(space, across[is_remote])
        local[is_remote] = self.space.dofmap.index_map.global_to_local(across[is_remote])
        self.across = local.astype(np.int32)


def _agreed_orders(geometry: Geometry, points: np.ndarray, on_facets: np.ndarray) -> np.ndarray:
    """For each facet of each cell, an order of its nodes on which both of its cells agree.

    They are sorted by their nearness to its vertices, taken by their global numbers.
    """
    mesh, linear = geometry.mesh, compat.coordinate_element(geometry.cell.name).basix_element
    corners = cell_entities(mesh, 0)[: geometry.count]
    numbers = mesh.topology.index_map(0).local_to_global(corners.ravel()).reshape(corners.shape)
    hats = np.round(linear.tabulate(0, points)[0, :, :, 0] + np.pi, 9)
    orders = np.empty((geometry.count, *on_facets.shape), dtype=np.intp)
    for facet, vertices in enumerate(np.array(linear.entity_closure_dofs[geometry.dim - 1])):
        ranks = numbers[:, vertices].argsort(axis=1)
        codes = ranks @ len(vertices) ** np.arange(len(vertices))
        for code, cell in zip(*np.unique(codes, return_index=True), strict=True):
            keys = hats[on_facets[facet]][:, vertices[ranks[cell]]]
            orders[codes == code, facet] = np.lexsort(keys.T)
    return orders


def _with_ghosts(space: fem.FunctionSpace, wanted: np.ndarray) -> fem.FunctionSpace:
    comm, dofs = space.mesh.comm, space.dofmap.index_map
    missing = np.setdiff1d(wanted, dofs.ghosts)
    if not maxima(comm, len(missing))[0]:
        return space
    ghosts = np.concatenate([dofs.ghosts, missing])
    owners = np.searchsorted(comm.allgather(dofs.local_range[1]), ghosts, side="right")
    return compat.with_dofs(space, compat.index_map(comm, dofs.size_local, ghosts, owners))
