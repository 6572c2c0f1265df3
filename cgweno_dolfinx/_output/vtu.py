"""A rank's cells as a VTK unstructured grid.

Each cell has its own equispaced nodes: that is what VTK's Lagrange cells assume, and it keeps a
periodic mesh from being drawn across its seams.
"""

import base64
import functools
import re
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._meshes.geometry import Geometry
from cgweno_dolfinx._runtime import compat

_LAGRANGE_CELLS = {"interval": 68, "triangle": 69, "quadrilateral": 70}
_LAGRANGE_CELLS |= {"tetrahedron": 71, "hexahedron": 72}
_TYPES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}


def document(kind: str, body: str) -> bytes:
    """A VTK XML file. The version decides the order of a Lagrange hexahedron's nodes."""
    attributes = f'type="{kind}" version="2.2" byte_order="LittleEndian" header_type="UInt64"'
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f"{declaration}\n<VTKFile {attributes}>\n{body}</VTKFile>\n".encode()


def quoted(text: str) -> str:
    """Any text as an XML attribute, with the characters that XML forbids replaced."""
    return quoteattr(
        re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)
    )


def _array(name: str, values: np.ndarray, kind: str = "f8", components: int = 1) -> str:
    data = np.ascontiguousarray(values, dtype=f"<{kind}").tobytes()
    encoded = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    attributes = f'type="{_TYPES[kind]}" Name={name} NumberOfComponents="{components}"'
    return f'<DataArray {attributes} format="binary">{encoded}</DataArray>\n'


def _width(values: np.ndarray) -> int:
    """ParaView takes only arrays of three components for vectors."""
    return 1 if values.ndim == 2 else 3


class Piece:
    """The owned cells of a space's mesh, with functions of that space at their points.

    Attributes:
        points, nodes: Those points, (cells, nodes, 3); and the same on the reference cell.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.geometry = Geometry(space.mesh)
        self._cell = space.mesh.topology.cell_name()
        degree = max(space.ufl_element().embedded_superdegree, self.geometry.element.degree)
        nodes = compat.coordinate_element(self._cell, degree).basix_element.points
        self.nodes = np.ascontiguousarray(nodes[compat.vtk_order(self._cell, len(nodes))])
        self._basis = space.ufl_element().basix_element.tabulate(0, self.nodes)[0, :, :, 0]
        self.points = np.zeros((self.geometry.count, len(nodes), 3))
        self.points[..., : self.geometry.gdim] = self.geometry.positions(self.nodes)

    def sample(self, values: np.ndarray) -> np.ndarray:
        """A function at the points, (cells, nodes), from its dof values by cells."""
        return values @ self._basis.T

    def content(self, fields: dict[str, np.ndarray], gamma: fem.Function | None = None) -> bytes:
        """The .vtu file of scalars and vectors as ``Fields`` gives them, and of ``gamma``."""
        count, cell_data = self.geometry.count, ""
        if gamma is not None:
            cell_data = _array('"gamma"', gamma.x.array[gamma.function_space.dofmap.list[:count]])
        parts = [self._mesh, f"<PointData Scalars={quoted(next(iter(fields)))}>"]
        for name, values in fields.items():
            samples = np.zeros((*self.points.shape[:2], _width(values)))
            for axis, component in enumerate(values if values.ndim == 3 else [values]):
                samples[..., axis] = self.sample(component)
            parts.append(_array(quoted(name), samples, components=_width(values)))
        parts.append(f"</PointData><CellData>{cell_data}</CellData></Piece></UnstructuredGrid>\n")
        return document("UnstructuredGrid", "".join(parts))

    @functools.cached_property
    def _mesh(self) -> str:
        """The part of the file that is the same in every frame."""
        count, each, _ = self.points.shape
        parts = [
            f'<UnstructuredGrid><Piece NumberOfPoints="{count * each}" NumberOfCells="{count}">\n',
            "<Points>",
            _array('"points"', self.points, components=3),
            "</Points><Cells>",
            _array('"connectivity"', np.arange(count * each), "i8"),
            _array('"offsets"', np.arange(1, count + 1) * each, "i8"),
            _array('"types"', np.full(count, _LAGRANGE_CELLS[self._cell]), "u1"),
            "</Cells>",
        ]
        return "".join(parts)

    def index(self, fields: dict[str, np.ndarray], files: list[str]) -> bytes:
        """The .pvtu file that joins the ranks' pieces."""
        array = '<PDataArray type="Float64" Name={} NumberOfComponents="{}"/>'.format
        parts = [
            '<PUnstructuredGrid GhostLevel="0">',
            "<PPoints>" + array('"points"', 3) + "</PPoints>",
            f"<PPointData Scalars={quoted(next(iter(fields)))}>",
            *(array(quoted(name), _width(values)) for name, values in fields.items()),
            "</PPointData>",
            "<PCellData>" + array('"gamma"', 1) + "</PCellData>",
            *(f"<Piece Source={quoted(file)}/>" for file in files),
            "</PUnstructuredGrid>\n",
        ]
        return document("PUnstructuredGrid", "\n".join(parts))
