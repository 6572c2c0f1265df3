"""Reads the grids of an XDMF file (https://www.xdmf.org/index.php/XDMF_Model_and_Format).

DOLFINx's reader wants a grid's name, trusts its sizes, and takes neither a mixed topology nor
data from several files, which other programs write.
"""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import basix
import numpy as np

from cgweno_dolfinx._meshes.hdf5 import read_dataset
from cgweno_dolfinx._meshes.raw import UNTAGGED, RawMesh, complete_cells, distinct_cells, tags_of
from cgweno_dolfinx._runtime import compat

# For each cell: Basix's name, and the degree of each node count that can be read.
_CELLS = {
    "polyvertex": ("point", {1: 1}),
    "polyline": ("interval", {2: 1, 3: 2}),
    "triangle": ("triangle", {3: 1, 6: 2}),
    "quadrilateral": ("quadrilateral", {4: 1, 8: 2, 9: 2, 16: 3}),
    "tetrahedron": ("tetrahedron", {4: 1, 10: 2}),
    "hexahedron": ("hexahedron", {8: 1, 20: 2, 27: 2}),
}
_SHORT_NAMES = {"edge": "polyline", "tri": "triangle", "quad": "quadrilateral"}
_SHORT_NAMES |= {"tet": "tetrahedron", "hex": "hexahedron"}
# The numbers that stand before the cells of a mixed topology.
_CODES = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "triangle", 5: "quad", 6: "tet"}
_CODES |= {7: "pyramid", 8: "wedge", 9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6"}
_CODES |= {37: "quad_8", 38: "tet_10", 48: "hex_20", 50: "hex_27"}


class _Block(NamedTuple):
    """The elements of one type in a grid.

    Attributes:
        nodes: (elements, nodes), in XDMF's order, which is VTK's.
        places: The elements' numbers in the grid, by which its attributes go.
    """

    name: str
    nodes: np.ndarray
    grid: Element
    places: np.ndarray

    @property
    def dim(self) -> int:
        return len(basix.topology(basix.CellType[_CELLS[self.name][0]])) - 1

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : min(_CELLS[self.name][1])]


class _File:
    """An XDMF file, whose data are read when they are asked for."""

    def __init__(self, path: Path) -> None:
        try:
            self._path, self._root = path, ElementTree.parse(path)
        except ElementTree.ParseError as error:
            raise ValueError(f"it is not complete XML ({error})") from None
        self._grids = [g for g in self._root.iter("Grid") if g.find("Topology") is not None]
        self._blocks: dict[Element, list[_Block]] = {}

    def blocks(self, dim: int) -> list[list[_Block]]:
        """For each grid that has elements of this dimension, its blocks of them."""
        for grid in self._grids:
            if grid not in self._blocks:
                self._blocks[grid] = self._read_blocks(grid)
        return [some for g in self._grids if (some := [b for b in self._blocks[g] if b.dim == dim])]

    def points(self, grid: Element) -> np.ndarray | None:
        """The grid's own, (points, 3); ``None`` if it has those of another."""
        geometry = grid.find("Geometry")
        if geometry is None or geometry.find("DataItem") is None:
            return None
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind not in ("X", "XY", "XYZ"):
            raise ValueError(f"its geometry is of the type {kind}; save it as XY or XYZ")
        values = self._array(geometry).astype(float)
        values = values if values.ndim == 2 else values.reshape(-1, len(kind))
        return np.pad(values, ((0, 0), (0, 3 - values.shape[1])))

    def labels(self, block: _Block) -> np.ndarray | None:
        """The first attribute with a whole number for each element; one of integers if any is."""
        count = sum(len(each.places) for each in self._blocks[block.grid])
        attributes = [a for a in block.grid.findall("Attribute") if a.get("Center") == "Cell"]
        for attribute in sorted(attributes, key=lambda a: not _is_integer(a.find("DataItem"))):
            values = self._array(attribute).ravel()
            if len(values) == count and (values == np.rint(values)).all():
                # FEniCS has marked what has no tag with the greatest size_t.
                is_tag = (values > UNTAGGED) & (values < -int(UNTAGGED))
                return np.where(is_tag, values, UNTAGGED).astype(np.int64)[block.places]
        return None

    def _read_blocks(self, grid: Element) -> list[_Block]:
        topology = next(grid.iter("Topology"))
        if topology.get("BaseOffset", "0") != "0" or topology.get("Order"):
            raise ValueError("its topology has a BaseOffset or an Order; save it without")
        kind = topology.get("TopologyType") or topology.get("Type") or ""
        if kind.lower() == "mixed":
            return _unmixed(grid, self._array(topology).ravel().astype(np.int64))
        name, count = _cell(kind, topology.get("NodesPerElement"))
        nodes = self._array(topology).astype(np.int64)
        if (nodes.ndim > 1 and nodes.shape[-1] != count) or nodes.size % count:
            raise ValueError(
                f"its {name} cells have {count} nodes, but their data has shape {list(nodes.shape)}"
            )
        nodes = nodes.reshape(-1, count)
        return [_Block(name, nodes, grid, np.arange(len(nodes)))] if len(nodes) else []

    def _array(self, parent: Element) -> np.ndarray:
        item = parent.find("DataItem")
        if item is None or item.get("Reference") or item.find("DataItem") is not None:
            raise ValueError(f"its {parent.tag} has no DataItem that holds the data itself")
        text, form = (item.text or "").strip(), item.get("Format", "XML")
        shape = [int(size) for size in item.get("Dimensions", "0").split()]
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            values = read_dataset(self._beside(name), dataset)
        elif form == "XML":
            values = np.array(text.split(), dtype=float)
        else:
            raise ValueError(f"it keeps data in the format {form}; use XML or HDF")
        if values.size != np.prod(shape):
            raise ValueError(f"a DataItem holds {values.size} numbers, and says {np.prod(shape)}")
        return values.reshape(shape)

    def _beside(self, name: str) -> Path:
        if not (data := (self._path.parent / name).resolve()).is_file():
            raise FileNotFoundError(f"{self._path} keeps its data in {data}, which does not exist")
        return data


def read_xdmf(path: Path) -> RawMesh:
    """Read the first grid of the highest dimension, and the first tags on its cells and facets."""
    file = _File(path)
    grids = (blocks for dim in (3, 2, 1, 0) for blocks in file.blocks(dim))
    for block, *others in grids:  # noqa: B007 (those that it ends with are used)
        if (points := file.points(block.grid)) is not None:
            break
    else:
        raise ValueError("it has no grid with a topology and a geometry")
    if block.dim == 0:
        raise ValueError("it holds only points; save the cells too")
    if others:
        kinds = ", ".join(f"{b.name} {b.nodes.shape[1]}" for b in (block, *others))
        raise ValueError(f"it has mixed cells ({kinds}); mesh it with one cell type")
    _check_nodes(block.nodes, len(points))
    cell, degree = _CELLS[block.name][0], _CELLS[block.name][1][block.nodes.shape[1]]
    size = compat.coordinate_element(cell, degree).basix_element.dim
    order = np.argsort(compat.vtk_order(cell, size))[: block.nodes.shape[1]]
    every, cells = points, distinct_cells(block.nodes)[:, order]
    if cells.shape[1] < size:
        every, cells = complete_cells(_serendipity(cell), degree, points, cells)
    topology = basix.topology(basix.CellType[cell])
    cell_tags, facet_tags = (
        _tags(file, dim, points, cells[:, np.array(topology[dim])])
        for dim in (block.dim, block.dim - 1)
    )
    return RawMesh(cell, degree, every, cells, cell_tags[:, 0], facet_tags)


def read_facet_tags(path: Path, raw: RawMesh) -> np.ndarray:
    """The tags of a file that holds only facets, as ``RawMesh`` has them."""
    file, topology = _File(path), basix.topology(basix.CellType[raw.cell])
    dim = len(topology) - 2
    if not file.blocks(dim):
        raise ValueError(f"it has no elements of dimension {dim}, as the facets of {raw.cell}s are")
    tags = _tags(file, dim, raw.points, raw.cells[:, np.array(topology[dim])])
    if all(file.labels(blocks[0]) is None for blocks in file.blocks(dim)):
        raise ValueError("it has no whole number for each facet; in meshio, give cell_data")
    if (tags == UNTAGGED).all():
        raise ValueError("none of its elements is a facet of the mesh; it may be from another")
    return tags


def _tags(file: _File, dim: int, points: np.ndarray, entities: np.ndarray) -> np.ndarray:
    """For (cells, entities of a cell, vertices), those of the first grid that has any."""
    for blocks in file.blocks(dim):
        for block in blocks:
            vertices = block.vertices
            if vertices.shape[1] == entities.shape[2] and (tags := file.labels(block)) is not None:
                own = file.points(block.grid)
                _check_nodes(vertices, len(points if own is None else own))
                if own is not None:
                    vertices = _renumbered(vertices, own, points, entities)
                return tags_of(dim, entities, vertices, tags)
    return np.full(entities.shape[:2], UNTAGGED)


def _renumbered(
    vertices: np.ndarray, own: np.ndarray, points: np.ndarray, entities: np.ndarray
) -> np.ndarray:
    """Numbers of a grid's ``own`` points as those of the mesh's in the same places, or else -1.

    Either may have been saved without the points that it does not use, or without a constant z.
    """
    used = np.unique(entities)
    axes = np.ptp(points[used], axis=0) > 1e-10 * np.ptp(points[used], axis=0).max()
    if vertices.max() < len(points) and np.array_equal(
        own[vertices][..., axes], points[vertices][..., axes]
    ):
        return vertices  # which tells the two sides of a slit apart
    from scipy.spatial import KDTree  # slow to import

    distances, nearest = KDTree(points[used][:, axes]).query(own[vertices][..., axes], k=2)
    return np.where(distances[..., 0] < 1e-2 * distances[..., 1], used[nearest[..., 0]], -1)


def _unmixed(grid: Element, numbers: np.ndarray) -> list[_Block]:
    """Split a mixed topology: for each cell its code, for some a count, and its nodes."""
    rows: dict[tuple[str, int], list[list[int]]] = {}
    kinds: dict[tuple[int, ...], tuple[str, int]] = {}
    values, start, place = numbers.tolist(), 0, 0
    while start < len(values):
        head = tuple(values[start : start + 1 + (values[start] <= 3)])
        if head[0] not in _CODES:
            raise ValueError(f"its list of mixed cells has one of the unknown type {head[0]}")
        if head not in kinds:
            kinds[head] = _cell(_CODES[head[0]], *map(str, head[1:]))
        start += len(head) + (count := kinds[head][1])
        if start > len(values):
            raise ValueError("its list of mixed cells is cut short")
        rows.setdefault(kinds[head], []).append([place, *values[start - count : start]])
        place += 1
    tables = {name: np.array(some) for name, some in rows.items()}
    return [_Block(name, table[:, 1:], grid, table[:, 0]) for (name, _), table in tables.items()]


def _cell(given: str, nodes: str | None = None) -> tuple[str, int]:
    """The name and the node count of a type of cell."""
    name, _, said = given.lower().partition("_")
    name = _SHORT_NAMES.get(name, name)
    if name not in _CELLS:
        raise ValueError(
            f"it has cells of type {given!r}; use one type, of {', '.join(list(_CELLS)[1:])}"
        )
    counts = [str(count) for count in _CELLS[name][1]]
    if (stated := said or nodes or counts[0]) not in counts:
        raise ValueError(
            f"it has {name} cells of type {given!r} with {stated} nodes; save it with "
            f"{' or '.join(counts)} nodes a cell, or as a gmsh file"
        )
    return name, int(stated)


def _is_integer(item: Element | None) -> bool:
    return item is not None and (item.get("NumberType") or item.get("DataType")) in ("Int", "UInt")


def _serendipity(cell: str) -> np.ndarray:
    """The basis of the nodes at the vertices and on the edges, at all nodes of a quadratic cell."""
    family, variants = basix.ElementFamily.serendipity, basix.LagrangeVariant.legendre
    element = basix.create_element(
        family, basix.CellType[cell], 2, variants, basix.DPCVariant.legendre
    )
    values = element.tabulate(0, compat.coordinate_element(cell, 2).basix_element.points)[
        0, :, :, 0
    ]
    return values @ np.linalg.inv(values[: element.dim])


def _check_nodes(cells: np.ndarray, points: int) -> None:
    if not 0 <= cells.min() <= cells.max() < points:
        raise ValueError(
            f"its cells name the nodes {cells.min()} to {cells.max()}, and it has 0 to {points - 1}"
        )
    if (np.diff(np.sort(cells, axis=1), axis=1) == 0).any():
        raise ValueError("one of its cells names a node twice")
