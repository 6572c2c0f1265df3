"""A mesh as arrays on one rank, and its way to a distributed DOLFINx mesh."""

import dataclasses
import warnings
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import send_rows

UNTAGGED = np.iinfo(np.int32).min


class PhysicalGroup(NamedTuple):
    """The dimension and the tag of a named group."""

    dim: int
    tag: int


class MeshData(NamedTuple):
    """A mesh with its tags, like DOLFINx's class of this name. Tags that it lacks are ``None``."""

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags | None
    facet_tags: dolfinx.mesh.MeshTags | None
    physical_groups: dict[str, PhysicalGroup]


@dataclasses.dataclass
class RawMesh:
    """What a file holds.

    Attributes:
        points: (points, 1 to 3).
        cells: (cells, nodes), in Basix's order for equispaced Lagrange geometry of ``degree``.
        cell_tags: (cells,), with ``UNTAGGED`` for none.
        facet_tags: (cells, facets of a cell), likewise.
        images: (points,): the point that each is identified with, if the mesh is periodic.
    """

    cell: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    cell_tags: np.ndarray
    facet_tags: np.ndarray
    groups: dict[str, PhysicalGroup] = dataclasses.field(default_factory=dict)
    images: np.ndarray | None = None

    def normalize(self) -> None:
        """Drop unused points and constant coordinates; raise on what DOLFINx would crash on."""
        topology = basix.topology(basix.CellType[self.cell])
        used, cells = np.unique(self.cells, return_inverse=True)
        self.cells, self.points = cells.reshape(self.cells.shape), self.points[used]
        if not np.isfinite(self.points).all():
            raise ValueError("some of its coordinates are NaN or infinite")
        extents = np.ptp(self.points, axis=0)
        self.points = self.points[:, extents > 1e-10 * extents.max()]
        if self.points.shape[1] < len(topology) - 1:
            raise ValueError(f"its {self.cell} cells are all flat")
        if self.cell == "interval" and self.points.shape[1] > 1:
            raise ValueError(
                "it holds only curves. Once there are physical groups, gmsh saves only what is in "
                "them, so add one for the surface or the volume. If they are the facets of a mesh "
                "in another file, use read_mesh(comm, that, facet_tags=this)"
            )
        if self.images is not None:
            self.images = self.images[used]
            self._check_wrapping(self.cells[:, np.array(topology[1])].reshape(-1, 2))
        vertices = self.cells if self.images is None else self.images[self.cells]
        facets = vertices[:, np.array(topology[-2])]
        if np.bincount(_numbered(facets.reshape(-1, facets.shape[-1]))).max() > 2:
            raise ValueError("more than two of its cells share a facet")

    def _check_wrapping(self, edges: np.ndarray) -> None:
        """DOLFINx tells entities apart by their vertices, so those must still name one edge."""
        assert self.images is not None
        edges = np.take_along_axis(edges, np.argsort(self.images[edges], axis=1), axis=1)
        ends, vectors = self.images[edges], np.diff(self.points[edges], axis=1)[:, 0]
        _, first, which = np.unique(ends, axis=0, return_index=True, return_inverse=True)
        gaps = np.linalg.norm(vectors - vectors[first][which.ravel()], axis=1)
        if (ends[:, 0] == ends[:, 1]).any() or (
            gaps > 1e-3 * np.linalg.norm(vectors, axis=1)
        ).any():
            raise ValueError("it has fewer than 3 cells across a periodic direction; refine it")


def distinct_cells(cells: np.ndarray) -> np.ndarray:
    """Each cell once. gmsh's format 2.2 repeats it for each physical group that it is in."""
    return cells[np.sort(np.unique(_numbered(cells), return_index=True)[1])]


def tags_of(dim: int, entities: np.ndarray, elements: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """The tags of a mesh's entities, (cells, entities of a cell), from a file's tagged elements.

    Both are given by their vertices. An element that has several tags keeps the rarest.
    """
    width, is_tagged = entities.shape[-1], tags != UNTAGGED
    numbers = _numbered(np.vstack([entities.reshape(-1, width), elements[is_tagged]]))
    own, theirs = np.split(numbers, [entities.size // width])
    values, groups, sizes = np.unique(tags[is_tagged], return_inverse=True, return_counts=True)
    order = np.lexsort([-groups, sizes[groups], theirs])
    tagged, first = np.unique(theirs[order], return_index=True)
    result = np.full(numbers.max() + 1, UNTAGGED)
    result[tagged] = values[groups[order[first]]]
    pairs = np.column_stack([result[theirs], values[groups]])
    pairs = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
    for kept in np.unique(pairs[:, 0]):
        warnings.warn(
            f"physical groups {pairs[pairs[:, 0] == kept, 1].tolist()} and {kept} of dimension "
            f"{dim} overlap; an element has one tag, so those in both keep that of the smaller "
            f"group, {kept}",
            stacklevel=2,
        )
    return result[own].reshape(entities.shape[:2])


def _numbered(rows: np.ndarray) -> np.ndarray:
    """A number for each row, which those share that have the same entries in any order."""
    rows = np.sort(rows, axis=1)
    order, numbers = np.lexsort(rows.T), np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.diff(rows[order], axis=0).any(axis=1).cumsum()
    return numbers


def complete_cells(
    basis: np.ndarray, degree: int, points: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points and cells with Basix's nodes, at which a file's ``basis`` has these values."""
    ordered = cells[:, basis.argmax(axis=1)]
    missing = abs(basis).sum(axis=1) > 1 + 1e-6
    if not missing.any():
        return points, ordered
    if degree > 2:
        raise ValueError(f"it has incomplete cells of order {degree}; save complete ones")
    # Neighbours make the node of a shared facet from the same nodes, and so must share it.
    parents = np.where(abs(basis[missing]) > 1e-9, cells[:, None], -1)
    parents = np.sort(parents, axis=-1).reshape(-1, cells.shape[1])
    _, first, numbers = np.unique(parents, axis=0, return_index=True, return_inverse=True)
    ordered[:, missing] = len(points) + numbers.reshape(len(cells), -1)
    return np.vstack([points, (basis[missing] @ points[cells]).reshape(-1, 3)[first]]), ordered


def distribute(comm: MPI.Comm, raw: RawMesh | None) -> MeshData:
    """Build the mesh that rank 0 holds."""
    summary = raw and (
        raw.cell,
        raw.degree,
        raw.points.shape[1],
        raw.images is not None,
        raw.groups,
    )
    cell, degree, gdim, periodic, groups = comm.bcast(summary)
    element = compat.coordinate_element(cell, degree, gdim)
    topology = basix.topology(basix.CellType[cell])
    dim, nodes = len(topology) - 1, element.basix_element.dim
    if raw is None:
        cells, tags = np.empty((0, nodes), np.int64), np.empty((0, len(topology[-2])), np.int32)
        raw = RawMesh(cell, degree, np.empty((0, gdim)), cells, tags[:, 0], tags)
    if periodic:
        vertices = raw.cells[:, : len(topology[0])]
        wrapped = vertices if raw.images is None else raw.images[vertices]
        _, first, numbers = np.unique(wrapped, return_index=True, return_inverse=True)
        points, linear = (
            raw.points[vertices.ravel()[first]],
            compat.coordinate_element(cell, 1, gdim),
        )
        mesh = compat.create_mesh(comm, linear, numbers.reshape(vertices.shape), points)
        mesh = compat.with_cell_geometry(mesh, element, _from_root(mesh, raw.points[raw.cells]))
    else:
        mesh = compat.create_mesh(comm, element, raw.cells, raw.points)

    cell_tags, facet_tags = (
        _from_root(mesh, t.astype(np.int32)) for t in (raw.cell_tags, raw.facet_tags)
    )
    return MeshData(
        mesh,
        _mesh_tags(mesh, dim, np.arange(len(cell_tags)), cell_tags),
        _mesh_tags(mesh, dim - 1, cell_entities(mesh, dim - 1), facet_tags),
        groups,
    )


def _from_root(mesh: dolfinx.mesh.Mesh, rows: np.ndarray) -> np.ndarray:
    """Of rank 0's row for each cell of the file, those of this rank's cells, ghosts included."""
    comm, wanted = mesh.comm, np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    wanted, ranks = send_rows(comm, np.zeros_like(wanted), wanted, np.full_like(wanted, comm.rank))
    return send_rows(comm, ranks, rows[wanted])[0]


def _mesh_tags(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray, values: np.ndarray
) -> dolfinx.mesh.MeshTags | None:
    # A facet on a periodic seam may have a tag from each side; the greater stays.
    tags = np.full(entities.max(initial=-1) + 1, UNTAGGED, dtype=np.int32)
    np.maximum.at(tags, entities.ravel(), values.ravel())
    tagged = np.flatnonzero(tags != UNTAGGED).astype(np.int32)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    if not any(mesh.comm.allgather(len(tagged))):
        return None
    return dolfinx.mesh.meshtags(mesh, dim, tagged, tags[tagged])
