"""Tables that are quick to make again when the user's Functions change."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from ufl import classes

from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.program import Program, tables_of
from cgweno_dolfinx._pointwise.sites import Sites, Tabulator
from cgweno_dolfinx._pointwise.translate import Source, inverse_frame
from cgweno_dolfinx._simd.jit import Pinned, kernel
from cgweno_dolfinx._simd.lanes import (
    LANES,
    batches,
    load,
    maximum,
    minimum,
    rows,
    splat,
    store,
    to_lanes,
    where,
)
from cgweno_dolfinx._simd.linear import Matrices, compress, gather, multiply
from cgweno_dolfinx._simd.tape import Place, Tape, run_on

_SAMPLES, _BY_POINT, _BY_SITE, _RESULT = range(1, 5)  # the tape's banks


class Table:
    """The values of some graphs on some sites. Making one is collective; using it is not.

    A kernel evaluates Lagrange Functions and their gradients from their dofs. All else is left to
    a ``Tabulator``, and is tabulated once unless it holds other data.
    """

    def __init__(self, sites: Sites, nodes: Sequence[Node]) -> None:
        self._sites, self._count = sites, len(nodes)
        self._is_fixed, self._is_new = not any(n.depends & Depends.DATA for n in nodes), True
        changes = {n: _from_dofs(n, sites) for n in graph.inputs(nodes) if n.value.kind == "field"}
        nodes = graph.substitute(nodes, changes)
        samples = [node for node in graph.inputs(nodes) if node.value.kind == "sample"]
        self._sampler = _Sampler(sites, nodes, samples) if samples else None
        self._tabulator = Tabulator(sites, [] if samples else nodes)

    def zeros(self) -> np.ndarray:
        """An array for ``fill``: (batches, points * graphs, LANES)."""
        return rows(batches(len(self._sites.cells)), self._sites.points_each * self._count)

    def fill(self, array: np.ndarray) -> None:
        """Bring the caller's one array up to date."""
        if self._sampler is not None:
            self._sampler(array, np.empty((0, 0)))
        elif self._is_stale():
            for part, values in self._tabulator:
                array[part.start // LANES : batches(part.stop)] = to_lanes(values)

    def fill_hulls(self, ends: np.ndarray) -> None:
        """Likewise each site's least and greatest values, side by side in its last columns."""
        if self._sampler is not None:
            self._sampler(rows(1, self._sites.points_each * self._count), ends)
        elif self._is_stale():
            ends = ends[:, -2 * self._count :]
            for part, values in self._tabulator:
                ends[part, 0::2], ends[part, 1::2] = values.min(axis=1), values.max(axis=1)

    def _is_stale(self) -> bool:
        is_stale, self._is_new = self._is_new or not self._is_fixed, False
        return is_stale and self._count > 0


class UpdatedTable:
    """Keeps the ``values`` of a ``Table`` up to date with the user's data."""

    def __init__(self, sites: Sites, nodes: Sequence[Node]) -> None:
        self._table = Table(sites, nodes)
        self.values = self._table.zeros()
        sites.changes.subscribe(self._fill)

    def _fill(self) -> None:
        self._table.fill(self.values)


class SiteProgram(Program):
    """A program for the points of some sites, whose registers take ``inputs`` and then its tables.

    Attributes:
        tables: (batches, points * values, LANES).
    """

    def __init__(self, outputs: Sequence[Node], inputs: Sequence[Node], sites: Sites) -> None:
        tables = tables_of(outputs)
        super().__init__(outputs, [*inputs, *tables])
        self._table = UpdatedTable(sites, tables)
        self.tables = self._table.values


def _from_dofs(field: Node, sites: Sites) -> Node:
    """A field in terms of "samples", if it can be; their components are (column, derivative)."""
    function, part, geometry = field.value.origin, [], sites.geometry
    if isinstance(function, classes.Indexed):
        function, indices = function.ufl_operands
        part = [int(index) for index in indices]
    axis = None
    if isinstance(function, classes.Grad):
        (function,), axis = function.ufl_operands, part.pop()
    if not _is_plain(function, geometry.mesh):
        return field
    column = int(np.ravel_multi_index(part, function.ufl_shape)) if part else 0

    def sample(derivative: int) -> Node:
        return graph.variable(Source("sample", (column, derivative), function), field.depends)

    if axis is None:
        return sample(0)
    terms = (inverse_frame(j * geometry.gdim + axis) * sample(1 + j) for j in range(geometry.dim))
    return sum(terms, graph.number(0))


def _is_plain(function: Any, mesh: Any) -> bool:
    """Whether each component of a Function is a scalar basis times a column of its dofs."""
    if not (isinstance(function, fem.Function) and function.x.array.dtype == np.float64):
        return False
    space, element = function.function_space, function.ufl_element()
    return (
        space.mesh is mesh
        and not (element.is_mixed or element.is_quadrature)
        and element.element_family == basix.ElementFamily.P
        and space.dofmap.bs == math.prod(function.ufl_shape)
        and not space.element.needs_dof_transformations
    )


class _Pieces(NamedTuple):
    """The sites of a batch that lie on one local facet are a piece; a batch of cells is one.

    Attributes:
        starts: (batches + 1,): the first piece of each batch.
        facets: (pieces,): the number of the matrix that takes their dofs to their samples.
        dofs: (pieces, rows, LANES): into all the Functions' values. Other lanes point at a zero.
        values: Those values, (count + 1, 1).
    """

    starts: np.ndarray
    facets: np.ndarray
    dofs: np.ndarray
    matrices: Matrices
    values: np.ndarray


class _Sampler:
    """Evaluates graphs that hold samples."""

    def __init__(self, sites: Sites, nodes: Sequence[Node], samples: Sequence[Node]) -> None:
        sampled = set(samples)
        for node in graph.ordered(nodes):
            sampled.update([node] * any(operand in sampled for operand in node.operands))
        rest = graph.ordered(nodes, stop=lambda node: node not in sampled)
        rest = [node for node in rest if node not in sampled and node.depends & Depends.SPACE]
        geometry = sites.geometry
        by_site = [
            node
            for node in rest
            if geometry.affine
            and all(n.value.kind == "inverse frame" for n in graph.inputs([node]))
        ]
        by_point = [node for node in rest if node not in by_site]
        centers = sites if not by_site else sites.centers()
        tables = Table(sites, by_point), Table(centers, by_site)
        self._others = [(table, table.zeros()) for table in tables]

        outside = {node: Place(_SAMPLES, k, len(samples)) for k, node in enumerate(samples)}
        outside |= {node: Place(_BY_POINT, k, len(by_point)) for k, node in enumerate(by_point)}
        outside |= {node: Place(_BY_SITE, k) for k, node in enumerate(by_site)}
        targets = [Place(_RESULT, k, len(nodes)) for k in range(len(nodes))]
        self._program = Program(nodes, [], outside, targets, sites.points_each)
        self._functions = list(dict.fromkeys(sample.value.origin for sample in samples))
        self._pieces, self._count = _pieces(sites, samples, self._functions), len(nodes)
        self._work = rows(2, max(self._pieces.dofs.shape[1], sites.points_each * len(samples), 2))
        self._tabulate = Pinned(_tabulate)

    def __call__(self, result: np.ndarray, ends: np.ndarray) -> None:
        np.concatenate([f.x.array for f in self._functions], out=self._pieces.values[:-1, 0])
        for table, array in self._others:
            table.fill(array)
        others = (array for _, array in self._others)
        tape, count = self._program.current(), self._count
        if result.size and len(self._pieces.facets):
            self._tabulate(self._pieces, tape, *others, count, result, ends, self._work)


def _pieces(sites: Sites, samples: Sequence[Node], functions: list[fem.Function]) -> _Pieces:
    firsts = np.cumsum([0, *(function.x.array.size for function in functions)])
    columns = dict.fromkeys((s.value.origin, s.value.component[0]) for s in samples)
    parts, blocks = [], []
    for function, column in columns:
        dofmap = function.function_space.dofmap
        first = int(firsts[[f is function for f in functions].index(True)])
        parts.append(dofmap.list[sites.cells] * dofmap.bs + (column + first))
        basis = function.ufl_element().basix_element.tabulate(1, sites.points)[..., 0]
        basis[1:] = np.tensordot(sites.geometry.regular, basis[1:], axes=(0, 0))
        block = np.zeros((len(sites.points), len(samples), basis.shape[-1]))
        for k, (_, (own, derivative), origin) in enumerate(sample.value for sample in samples):
            block[:, k] = basis[derivative] * (origin is function and own == column)
        blocks.append(np.where(abs(block) > 1e-14, block, 0.0))
    matrices = np.concatenate(blocks, axis=-1)
    matrices = matrices.reshape(-1, sites.points_each * len(samples), matrices.shape[-1])

    # On a facet, most of a cell's dofs play no part.
    is_idle = ~matrices.any(axis=1)
    used = np.argsort(is_idle, axis=1, kind="stable")[:, : (~is_idle).sum(axis=1).max()]
    local = np.zeros(len(sites.cells), dtype=int) if sites.facets is None else sites.facets[:, 1]
    dofs, local = to_lanes(np.take_along_axis(np.hstack(parts), used[local], 1)), to_lanes(local)
    batch, facet = np.nonzero((local == np.arange(len(used))[:, None]).any(axis=2))
    return _Pieces(
        np.searchsorted(batch, np.arange(len(dofs) + 1)),
        np.ascontiguousarray(facet),
        np.where(local[batch] == facet[:, None, None], dofs[batch], np.uint32(firsts[-1])),
        compress([matrix[:, some] for matrix, some in zip(matrices, used, strict=True)]),
        np.zeros((firsts[-1] + 1, 1)),
    )


@kernel
def _tabulate(
    pieces: _Pieces,
    tape: Tape,
    by_point: np.ndarray,
    by_site: np.ndarray,
    count: int,
    result: np.ndarray,
    ends: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill ``result`` with ``count`` values a point; or if there are ``ends``, only work in it."""
    for batch in range(len(pieces.starts) - 1):
        for piece in range(pieces.starts[batch], pieces.starts[batch + 1]):
            gather(pieces.values, 0, pieces.dofs[piece], work[0])
            add = piece > pieces.starts[batch]
            multiply(pieces.matrices, pieces.facets[piece], work[0], work[1], add)
        values, own = result[0 if len(ends) else batch], ends[batch * LANES : (batch + 1) * LANES]
        run_on(tape, work[1], by_point[batch], by_site[batch], values)
        for k in range(count if len(ends) else 0):
            least, most = splat(np.inf), splat(-np.inf)
            for row in range(k, len(values), count):
                value = load(values, row)
                least = minimum(where(value <= value, value, -np.inf), least)
                most = maximum(where(value <= value, value, np.inf), most)
            store(work[0], 0, least)
            store(work[0], 1, most)
            column = ends.shape[1] - 2 * (count - k)
            for lane in range(len(own)):
                own[lane, column], own[lane, column + 1] = work[0, 0, lane], work[0, 1, lane]
