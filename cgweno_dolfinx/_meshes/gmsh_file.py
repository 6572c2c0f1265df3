"""Reads a gmsh file through gmsh's own library."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import basix
import numpy as np

from cgweno_dolfinx._meshes.gmsh_sections import (
    group_names,
    named_groups,
    plain,
    tagged_elements,
    take_periodic_links,
)
from cgweno_dolfinx._meshes.raw import UNTAGGED, RawMesh, complete_cells, distinct_cells, tags_of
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
        cells = distinct_cells(np.searchsorted(tags, nodes).reshape(len(elements), -1))
        cell, degree, points, cells = _in_basix_order(model, kind, points, cells)

        topology = basix.topology(basix.CellType[cell])
        own = tagged_elements(content, lambda kind: model.mesh.getElementProperties(kind)[3])
        cell_tags, facet_tags = (
            _tags_of(model, content, own, d, tags[cells[:, np.array(topology[d])]].astype(np.int64))
            for d in (dim, dim - 1)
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


def _tagged_elements(model: Any, dim: int) -> Iterator[tuple[int, np.ndarray]]:
    """Types of element, each with rows of a physical tag and the nodes, as gmsh has read them."""
    for _, entity in model.getEntities(dim):
        for tag in model.getPhysicalGroupsForEntity(dim, entity):
            for kind, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
                rows = nodes.reshape(len(elements), -1).astype(np.int64)
                yield kind, np.insert(rows, 0, tag, axis=1)


def _tags_of(
    model: Any, content: bytes, own: dict[int, np.ndarray] | None, dim: int, entities: np.ndarray
) -> np.ndarray:
    """The physical tag of each entity, given by its nodes as (cells, entities of a cell, vertices).

    In format 4, gmsh negates the tag of an entity that is in its group reversed. So a sign is part
    of the tag if a name says so, or else in format 2, for which ``own`` has the elements.
    """
    width, tables = entities.shape[-1], [np.empty((0, 1 + entities.shape[-1]), dtype=np.int64)]
    for kind, rows in _tagged_elements(model, dim) if own is None else own.items():
        _, its_dim, *_, vertices = model.mesh.getElementProperties(kind)
        if (its_dim, vertices) == (dim, width):
            tables.append(rows[:, : 1 + width])
    table, named = np.vstack(tables), {tag for d, tag in named_groups(content) if d == dim}
    if not len(table):
        return np.full(entities.shape[:2], UNTAGGED)
    values, which = np.unique(table[:, 0], return_inverse=True)
    if lost := sorted(tag for tag in named if tag < 0 and -tag in named and tag not in values):
        warnings.warn(
            f"no element has the tag {lost[0]}: in format 2.2 gmsh saves it as {-lost[0]}, so "
            "those two groups are now one; number them apart, or save in format 4.1",
            stacklevel=2,
        )
    is_flipped = [
        tag not in named and (-tag in named or (tag < 0 and own is None)) for tag in values.tolist()
    ]
    return tags_of(dim, entities, table[:, 1:], np.where(is_flipped, -values, values)[which])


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
