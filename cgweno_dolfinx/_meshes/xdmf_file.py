"""Reads an XDMF file through DOLFINx, on one rank."""

import copy
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx.io import XDMFFile

from cgweno_dolfinx._meshes.neighbors import cell_entities
from cgweno_dolfinx._meshes.raw import UNTAGGED, RawMesh, complete_cells
from cgweno_dolfinx._runtime import compat

# For each cell: its dimension, and the node counts that can be read.
_CELLS = {
    "polyvertex": (0, (1,)),
    "polyline": (1, (2, 3)),
    "triangle": (2, (3, 6)),
    "quadrilateral": (2, (4, 8, 9, 16)),
    "tetrahedron": (3, (4, 10)),
    "hexahedron": (3, (8, 20, 27)),
}
_SHORT_NAMES = {"edge": "polyline", "tri": "triangle", "quad": "quadrilateral"}
_SHORT_NAMES |= {"tet": "tetrahedron", "hex": "hexahedron"}


def read_xdmf(path: Path) -> RawMesh:
    """Read the first grid of the highest dimension, and the first tags on its cells and facets."""
    try:
        grids = [g for g in ElementTree.parse(path).iter("Grid") if g.find("Topology") is not None]
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not complete XML ({error})") from None
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise ValueError("it has no grid with a topology and a geometry")
    main = max(meshes, key=_dimension)
    dim = _dimension(main)
    if dim == 0:
        raise ValueError("it holds only points; save the cells too")
    tagged = {
        d: [g for g in grids if _dimension(g) == d and _labels(g) is not None]
        for d in (dim, dim - 1)
    }

    # DOLFINx finds a grid by its name and place, so it is given a copy with known ones.
    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    for name, grid in [("mesh", main), *((f"tags{d}", g[0]) for d, g in tagged.items() if g)]:
        _spell_out(next(grid.iter("Topology")))
        parts = [grid.find("Topology"), main.find("Geometry"), _labels(grid)]
        renamed = ElementTree.SubElement(domain, "Grid", Name=name, GridType="Uniform")
        renamed.extend(copy.deepcopy(part) for part in parts if part is not None)
    with tempfile.TemporaryDirectory() as folder:
        _link_data(root, path, Path(folder))
        try:
            points, cells = _read_arrays(root, Path(folder))
            with _opened(root, Path(folder)) as file:
                mesh = file.read_mesh(name="mesh")
                mesh.topology.create_entities(dim - 1)
                mesh.topology.create_connectivity(dim - 1, dim)
                tags = {d: file.read_meshtags(mesh, f"tags{d}") for d, g in tagged.items() if g}
        except RuntimeError as error:
            raise ValueError(f"DOLFINx says: {error}") from None

    order, cell = np.argsort(mesh.topology.original_cell_index), mesh.topology.cell_name()
    degree = mesh.ufl_domain().ufl_coordinate_element().basix_element.degree
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    if cells.shape[1] != compat.geometry_dofmap(mesh).shape[1]:
        degree, (points, cells) = 2, complete_cells(_serendipity(cell), 2, points, cells)
    cell_tags = _values(tags.get(dim), order)
    facet_tags = _values(tags.get(dim - 1), cell_entities(mesh, dim - 1)[order])
    return RawMesh(cell, degree, points, cells, cell_tags, facet_tags)


def _opened(root: ElementTree.Element, folder: Path) -> XDMFFile:
    ElementTree.ElementTree(root).write(folder / "mesh.xdmf")
    heavy = list(folder.glob("*.h5"))
    if len(heavy) > 1:
        raise ValueError("its mesh is spread over several HDF5 files; save it with one")
    encoding = XDMFFile.Encoding.HDF5 if heavy else XDMFFile.Encoding.ASCII
    return XDMFFile(MPI.COMM_SELF, folder / "mesh.xdmf", "r", encoding)


def _read_arrays(root: ElementTree.Element, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The points, and the cells in Basix's order; every grid's cells are checked.

    DOLFINx cannot build from all cells that lack interior nodes, so the grids of such a mesh are
    then cut down to their vertices.
    """
    topologies = {grid.attrib["Name"]: next(grid.iter("Topology")) for grid in root.iter("Grid")}
    kinds = {name: _cell(topology) for name, topology in topologies.items()}
    disguised = [name for name in kinds if kinds[name] == ("quadrilateral", "8")]
    for name in disguised:  # it has no order for these, but for as many nodes of a hexahedron
        topologies[name].set("TopologyType", "hexahedron")
    with _opened(root, folder) as file:
        points = file.read_geometry_data("mesh")
        arrays = {name: np.array(file.read_topology_data(name)) for name in topologies}
    for name, cells in arrays.items():
        _check_nodes(cells, len(points))
        if name in disguised:
            cells[:, 4:] = cells[:, [4, 6, 5, 7]]
        if kinds["mesh"] in (("quadrilateral", "8"), ("hexahedron", "20")):
            vertices = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: _CELLS[kinds[name][0]][1][0]]]
            item = next(topologies[name].iter("DataItem"))
            item.attrib = {"Dimensions": f"{len(cells)} {vertices.shape[1]}", "Format": "XML"}
            item.text = " ".join(map(str, vertices.ravel()))
            topologies[name].set("TopologyType", kinds[name][0])
    return np.array(points), arrays["mesh"]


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


def _cell(topology: ElementTree.Element) -> tuple[str, str]:
    """The name of the cell, and the node count that follows it, if any."""
    given = topology.get("TopologyType") or topology.get("Type") or ""
    name, _, count = given.lower().partition("_")
    name = _SHORT_NAMES.get(name, name)
    if name not in _CELLS:
        what = "mixed cells" if name == "mixed" else f"cells of type {given!r}"
        raise ValueError(f"it has {what}; use one type, of {', '.join(list(_CELLS)[1:])}")
    return name, count


def _dimension(grid: ElementTree.Element) -> int:
    return _CELLS[_cell(next(grid.iter("Topology")))[0]][0]


def _spell_out(topology: ElementTree.Element) -> None:
    """Describe the cells as DOLFINx does. It trusts that, and would overrun its arrays."""
    (name, said), item = _cell(topology), next(topology.iter("DataItem"), topology)
    counts, shape = _CELLS[name][1], [int(n) for n in item.get("Dimensions", "0").split()]
    stated = said or topology.get("NodesPerElement") or str(counts[0])
    if stated not in map(str, counts):
        raise ValueError(
            f"it has {name} cells of type {topology.get('TopologyType')!r} with {stated} nodes; "
            f"save it with {' or '.join(map(str, counts))} nodes a cell, or as a gmsh file"
        )
    count = int(stated)
    if (len(shape) > 1 and shape[-1] != count) or np.prod(shape) % count or not np.prod(shape):
        raise ValueError(f"its {name} cells have {count} nodes, but their data has shape {shape}")
    if topology.get("BaseOffset", "0") != "0" or topology.get("Order"):
        raise ValueError("its topology has a BaseOffset or an Order; save it without")
    if count > counts[0]:
        name = f"{'edge' if name == 'polyline' else name}_{count}"
    topology.attrib = {"TopologyType": name, "NumberOfElements": str(np.prod(shape) // count)}
    if item.get("Format") != "HDF":
        item.set("Dimensions", f"{np.prod(shape) // count} {count}")
    elif len(shape) == 1 and count > 1:
        raise ValueError("its cells are one flat list in HDF5; save them with a row for each")


def _check_nodes(cells: np.ndarray, points: int) -> None:
    if not 0 <= cells.min() <= cells.max() < points:
        raise ValueError(
            f"its cells name the nodes {cells.min()} to {cells.max()}, and it has 0 to {points - 1}"
        )
    if (np.diff(np.sort(cells, axis=1), axis=1) == 0).any():
        raise ValueError("one of its cells names a node twice")


def _labels(grid: ElementTree.Element) -> ElementTree.Element | None:
    """The first attribute that holds a whole number for each element."""
    for attribute in grid.findall("Attribute"):
        item = next(attribute.iter("DataItem"), attribute)
        kind = item.get("NumberType") or item.get("DataType")
        is_dolfinx_tag = kind is None and grid.find("Geometry") is None
        if attribute.get("Center") == "Cell" and (kind in ("Int", "UInt") or is_dolfinx_tag):
            return attribute
    return None


def _link_data(root: ElementTree.Element, path: Path, folder: Path) -> None:
    """Point the copy at the original's HDF5 data, and check the data that is written inline."""
    links: dict[Path, str] = {}
    for item in root.iter("DataItem"):
        text = (item.text or "").strip()
        if item.get("Format") == "HDF":
            name, _, dataset = text.rpartition(":")
            data = (path.parent / name).resolve()
            if not data.is_file():
                raise FileNotFoundError(f"{path} keeps its data in {data}, which does not exist")
            if data not in links:
                links[data] = f"mesh{len(links) or ''}.h5"
                (folder / links[data]).symlink_to(data)
            item.text = f"{links[data]}:{dataset}"
            continue
        if item.get("Format", "XML") != "XML":
            raise ValueError(f"it keeps data in the format {item.get('Format')}; use XML or HDF")
        item.set("Format", "XML")
        expected = np.prod([int(size) for size in item.get("Dimensions", "0").split()])
        if len(text.split()) != expected:
            raise ValueError(f"a DataItem holds {len(text.split())} numbers, and says {expected}")
        item.text = " ".join(text.split())


def _values(tags: dolfinx.mesh.MeshTags | None, entities: np.ndarray) -> np.ndarray:
    values = np.full(entities.max() + 1, UNTAGGED)
    if tags is not None:
        values[tags.indices] = tags.values
    return values[entities]
