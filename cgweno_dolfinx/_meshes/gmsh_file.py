"""Reads a gmsh file through gmsh's own library."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import basix
import numpy as np

from cgweno_dolfinx._meshes.gmsh_sections import group_names, plain, take_periodic_links
from cgweno_dolfinx._meshes.raw import UNTAGGED, RawMesh, complete_cells
from cgweno_dolfinx._runtime import compat

_CELLS = {"Line": "interval", "Triangle": "triangle", "Quadrilateral": "quadrilateral"}
_CELLS |= {"Tetrahedron": "tetrahedron", "Hexahedron": "hexahedron"}


def read_gmsh(path: Path) -> RawMesh:
    """Read the cells of the highest dimension, with their tags and periodicity."""
    content, links = take_periodic_links(plain(path.read_bytes()))
    with _opened(content) as model:
        dim = max((d for d in (1, 2, 3) if len(model.mesh.getElementTypes(d))), default=0)
        kind = _only_kind(model, dim)
        tags, coordinates, _ = model.mesh.getNodes()
        order = np.argsort(tags)
        tags, points = tags[order], coordinates.reshape(-1, 3)[order]
        elements, nodes = model.mesh.getElementsByType(kind)
        cells = np.searchsorted(tags, nodes).reshape(len(elements), -1)
        # Format 2.2 repeats an element for each physical group that it is in.
        cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
        cell, degree, points, cells = _in_basix_order(model, kind, points, cells)

        topology = basix.topology(basix.CellType[cell])
        cell_tags, facet_tags = (
            _tags_of(model, d, tags, cells[:, np.array(topology[d])]) for d in (dim, dim - 1)
        )
    images = _images(links, tags, points)
    return RawMesh(
        cell, degree, points, cells, cell_tags[:, 0], facet_tags, group_names(content), images
    )


@contextmanager
def _opened(content: bytes) -> Iterator[Any]:
    """gmsh's model of the file. A gmsh session of the user's is left as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"reading .msh files needs gmsh, which does not load ({error}); install the 'mesh' "
            "extra, and on Debian libglu1-mesa, libxcursor1, libxft2 and libxinerama1"
        ) from error
    is_ours = not gmsh.isInitialized()
    if is_ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    previous, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("cgweno")
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / "mesh.msh"
            copy.write_bytes(content)
            try:
                gmsh.merge(str(copy))
            except Exception as error:  # gmsh raises nothing more specific
                raise ValueError(f"gmsh says: {str(error).replace(str(copy), 'it')}") from None
        yield gmsh.model
    finally:
        if is_ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(previous)
            gmsh.option.setNumber("General.Terminal", terminal)


def _only_kind(model: Any, dim: int) -> int:
    if dim == 0:
        raise ValueError("it holds no cells; generate the mesh before saving it")
    kinds = model.mesh.getElementTypes(dim)
    names = [model.mesh.getElementProperties(kind)[0] for kind in kinds]
    if len(kinds) > 1:
        raise ValueError(f"it has mixed cells ({', '.join(names)}); mesh it with one cell type")
    if names[0].split()[0] not in _CELLS:
        raise ValueError(f"it has {names[0]} cells; use one of {', '.join(_CELLS.values())}")
    return kinds[0]


def _in_basix_order(
    model: Any, kind: int, points: np.ndarray, cells: np.ndarray
) -> tuple[str, int, np.ndarray, np.ndarray]:
    """Evaluate gmsh's basis at Basix's nodes. That also supplies those an incomplete cell lacks."""
    name, dim, degree, *_ = model.mesh.getElementProperties(kind)
    cell = _CELLS[name.split()[0]]
    nodes = compat.coordinate_element(cell, degree).basix_element.points
    local = np.zeros((len(nodes), 3))
    local[:, :dim] = nodes if cell in ("triangle", "tetrahedron") else 2 * nodes - 1
    basis = model.mesh.getBasisFunctions(kind, local.ravel(), "Lagrange")[1].reshape(len(nodes), -1)
    return cell, degree, *complete_cells(basis, degree, points, cells)


def _tags_of(model: Any, dim: int, node_tags: np.ndarray, entities: np.ndarray) -> np.ndarray:
    """The physical tag of each entity, given as (cells, entities of a cell, vertices)."""
    width, members = entities.shape[-1], {}
    for _, tag in model.getPhysicalGroups(dim):
        blocks = [np.empty((0, width), dtype=int)]
        for entity in model.getEntitiesForPhysicalGroup(dim, tag):
            for _, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
                blocks.append(
                    np.searchsorted(node_tags, nodes).reshape(len(elements), -1)[:, :width]
                )
        members[tag] = np.vstack([block for block in blocks if block.shape[1] == width])
    if not members:
        return np.full(entities.shape[:2], UNTAGGED)
    largest_first = sorted(members, key=lambda tag: -len(members[tag]))
    every = np.vstack([entities.reshape(-1, width), *(members[tag] for tag in largest_first)])
    numbers = np.unique(np.sort(every, axis=1), axis=0, return_inverse=True)[1].ravel()
    sizes = np.cumsum([entities.size // width, *(len(members[tag]) for tag in largest_first)])
    own, *groups = np.split(numbers, sizes[:-1])
    result = np.full(numbers.max() + 1, UNTAGGED)
    for tag, group in zip(largest_first, groups, strict=True):
        if overlap := set(result[group].tolist()) - {UNTAGGED}:
            warnings.warn(
                f"physical groups {sorted(overlap)} and {tag} of dimension {dim} overlap; an "
                f"element has one tag, so those in both keep that of the smaller group, {tag}",
                stacklevel=2,
            )
        result[group] = tag
    return result[own].reshape(entities.shape[:2])


def _images(
    links: list[np.ndarray], node_tags: np.ndarray, points: np.ndarray
) -> np.ndarray | None:
    """A number for each point that its periodic copies share."""
    # Nodes that no saved element uses may be named in a link, and yet be missing.
    pairs = [
        np.searchsorted(node_tags, link[np.isin(link, node_tags).all(axis=1)]) for link in links
    ]
    pairs = [pair for pair in pairs if len(pair)]
    if not pairs:
        return None
    from scipy.sparse import coo_array, csgraph  # slow to import

    for copies, originals in (pair.T for pair in pairs):
        if (
            np.ptp(points[copies] - points[originals], axis=0).max()
            > 1e-6 * np.ptp(points, axis=0).max()
        ):
            raise ValueError(
                "it has rotational periodicity, or another that is no translation; "
                "only translations are supported"
            )
    copies, originals = np.vstack(pairs).T
    graph = coo_array((np.ones(len(copies)), (copies, originals)), shape=(len(points),) * 2)
    return csgraph.connected_components(graph, directed=False)[1]
