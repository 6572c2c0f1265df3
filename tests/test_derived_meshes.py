"""Meshes that were refined, cut out, scaled or sent through a file."""

import itertools

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import fem

from cgweno_dolfinx import (
    Checkpoint,
    ConservationLaw,
    Euler,
    Monitor,
    Scheme,
    Solver,
    VTKOutput,
    l1_error,
    read_mesh,
    solve_steady,
)
from helpers import (
    BACKENDS,
    BASES,
    CELLS,
    DIMENSION,
    SPEEDS,
    WORLD,
    box,
    curved,
    distance,
    drift,
    extremes,
    function,
    jittered,
    mass,
    mostly_slow,
    rewrite,
    rough,
    stepped,
    table,
)

pytestmark = pytest.mark.ranks


def refined(mesh):
    mesh.topology.create_entities(1)
    return dolfinx.mesh.refine(mesh)[0]


def left_part(mesh):
    dim = mesh.topology.dim
    cells = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 0.7)
    return dolfinx.mesh.create_submesh(mesh, dim, cells)[0]


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] ** 2 + x[1] * x[2]


@pytest.mark.parametrize(
    ("derive", "cell"),
    mostly_slow(
        [*itertools.product([left_part], CELLS), (refined, "interval"), (refined, "triangle")],
        fast=[(left_part, "quadrilateral"), (refined, "triangle")],
    ),
)
def test_derived_meshes_run_and_restart_on_any_ranks(folder, derive, cell):
    def solver(comm, values):
        u = function(derive(box(cell, comm=comm)), 3, values)
        return Solver(drift(DIMENSION[cell]), u, Scheme.sharp())

    many, one = solver(WORLD, cubic), solver(MPI.COMM_SELF, 0.0)
    Checkpoint(folder / "a.chk")(many)
    Checkpoint(folder / "a.chk").restore(one)
    assert l1_error(one.u, cubic) < 1e-14
    assert many.step() == pytest.approx(one.step(), rel=1e-8)
    many.run(2 * many.t, callbacks=[VTKOutput(folder / "a.pvd")])
    one.run(many.t)
    assert mass(many.u) == pytest.approx(mass(one.u), abs=1e-8)


@pytest.mark.skipif(not hasattr(dolfinx.mesh, "uniform_refine"), reason="came with DOLFINx 0.10")
@pytest.mark.pairwise
@pytest.mark.parametrize("cell", mostly_slow(CELLS[1:], fast=["quadrilateral"]))
@pytest.mark.parametrize("basis", mostly_slow(BASES, fast=BASES[:1]))
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_uniform_refinement(folder, backend, basis, cell):
    """DOLFINx 0.11 gives a planar mesh three coordinates, and UFL two."""
    mesh, dim = box(cell, 2), DIMENSION[cell]
    for entities in range(1, dim):
        mesh.topology.create_entities(entities)
    u = function(dolfinx.mesh.uniform_refine(mesh), 2, lambda x: x[0] * x[1], basis)
    along_x = fem.Constant(u.function_space.mesh, np.eye(u.function_space.mesh.geometry.dim)[0])
    law = ConservationLaw.transport(along_x, inflow=lambda x, t: (x[0] - t) * x[1])
    log = Monitor(folder / "a.csv", probes={"p": (0.4,) * dim})
    callbacks = log, VTKOutput(folder / "a.pvd", 0.1), Checkpoint(folder / "a.chk")
    solver = Solver(law, u, Scheme(method="ho"), backend=backend)
    solver.run(0.1, callbacks=callbacks)
    callbacks[-1].restore(solver)
    assert l1_error(u, lambda x: (x[0] - 0.1) * x[1]) < 1e-9
    assert float(table(folder / "a.csv")[-1]["p"]) == pytest.approx(0.12)


@pytest.mark.parametrize("cell", CELLS[1:])
def test_a_seam_that_is_no_translation_is_refused(cell):
    """A periodic strip is bent into the sector of a ring, whose two cuts stay joined."""
    dim = DIMENSION[cell]
    mesh = box(cell, periodic=[True] + [False] * (dim - 1))
    x = mesh.geometry.x
    x[:, :2] = (1 + x[:, 1:2]) * np.column_stack([np.sin(x[:, 0] / 20), np.cos(x[:, 0] / 20)])
    with pytest.raises(ValueError, match="rotational periodicity"):
        Solver(Euler(walls=True), function(mesh, 1, [1.0] * (dim + 1) + [5.0]))


def test_a_checkpoint_fits_the_same_cells_in_any_numbering(folder):
    saved = Solver(drift(2), function(box("triangle"), 3, cubic))
    Checkpoint(folder / "a.chk")(saved)
    mesh = box("triangle")
    mesh.geometry.x[:, :2] = 1 - mesh.geometry.x[:, :2]
    turned = Solver(drift(2), function(mesh, 3, 0.0))
    Checkpoint(folder / "a.chk").restore(turned)
    assert l1_error(turned.u, cubic) < 1e-14


def test_tags_must_be_of_the_mesh_or_of_its_twin():
    mesh = box("triangle")
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    law = drift(2, inflow={1: 1.0}, walls=True, facet_tags=dolfinx.mesh.meshtags(mesh, 1, left, 1))
    for other in refined(mesh), left_part(mesh), box("triangle", 7):
        with pytest.raises(ValueError, match="another mesh"):
            Solver(law, function(other, 1, 0.0))
    solver = stepped(Solver(law, function(box("triangle"), 1, 0.0)))
    assert mass(solver.u) == pytest.approx(solver.t)


def test_tags_inside_the_mesh_get_a_warning():
    mesh = box("triangle")
    facets = dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[0] < 0.2)
    law = drift(2, walls=[1], facet_tags=dolfinx.mesh.meshtags(mesh, 1, facets, 1))
    with pytest.warns(UserWarning, match="inside the mesh"):
        Solver(law, function(mesh, 1, 0.0))


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
def test_tangled_meshes_are_refused(cell):
    moved = box(cell, 4)
    x = moved.geometry.x[:, : DIMENSION[cell]]
    x[(abs(x - 0.5) < 1e-9).all(axis=1), 0] = 0.9
    for mesh in moved, refined(box(cell, 4, periodic=True)):
        with pytest.raises(ValueError, match=r"tangled|flat"):
            Solver(drift(DIMENSION[cell]), function(mesh, 1, 0.0))


def xdmf(path, kind, points, cells, attributes=""):
    def text(values):
        return " ".join(map(str, np.ravel(values)))

    content = (
        f'<Xdmf Version="3.0"><Domain><Grid><Geometry GeometryType="{"XYZ"[: len(points[0])]}">'
        f'<DataItem Dimensions="{text(np.shape(points))}" Format="XML">{text(points)}</DataItem>'
        f'</Geometry><Topology TopologyType="{kind}" {attributes}><DataItem DataType="Int" '
        f'Dimensions="{text(np.shape(cells))}" Format="XML">{text(cells)}</DataItem></Topology>'
        "</Grid></Domain></Xdmf>"
    )
    return rewrite(path, lambda _: content.encode())


def test_cells_that_touch_without_being_joined_are_refused(folder):
    with dolfinx.io.XDMFFile(WORLD, folder / "periodic.xdmf", "w") as file:
        file.write_mesh(box("triangle", periodic=True))
    apart = function(read_mesh(WORLD, folder / "periodic.xdmf").mesh, 1, rough)
    points = [(x + shift, y) for shift in (0, 1) for x in (0, 1) for y in (0, 1)]
    cells = [(0, 2, 3), (0, 3, 1), (4, 6, 7), (4, 7, 5)]
    slit = function(
        read_mesh(WORLD, xdmf(folder / "a.xdmf", "Triangle", points, cells)).mesh, 1, 1.0
    )
    for u, walls in (apart, False), (apart, True), (slit, False):
        with pytest.raises(ValueError, match="disconnected"):
            Solver(drift(2, walls=walls), u)
    assert mass(stepped(Solver(drift(2, walls=True), slit)).u) == pytest.approx(2)


_SQUARE, _RING = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1), (1, 2), (2, 3), (3, 0)]
_CUBE = [(*corner, z) for z in (0, 1) for corner in _SQUARE]
_CUBE_EDGES = [*_RING, *((a + 4, b + 4) for a, b in _RING), *((k, k + 4) for k in range(4))]
_CUBE_FACES = [(0, 3, 4, 7), (1, 2, 5, 6), (0, 1, 4, 5), (2, 3, 6, 7), range(4), range(4, 8)]
_TRIANGLE, _TETRAHEDRON = np.eye(3, 2, k=-1), np.eye(4, 3, k=-1)
# XDMF's cells: their corners, and the corners whose mean each further node is.
XDMF_CELLS = {
    "Polyline": ([(0, 0), (1, 0)], []),
    "Edge_3": ([(0, 0), (1, 0)], [(0, 1)]),
    "Triangle": (_TRIANGLE, []),
    "Triangle_6": (_TRIANGLE, [(0, 1), (1, 2), (2, 0)]),
    "Tri_6": (_TRIANGLE, [(0, 1), (1, 2), (2, 0)]),
    "Quadrilateral": (_SQUARE, []),
    "Quadrilateral_8": (_SQUARE, _RING),
    "Quad_9": (_SQUARE, [*_RING, range(4)]),
    "Tetrahedron": (_TETRAHEDRON, []),
    "Tetrahedron_10": (_TETRAHEDRON, [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]),
    "Hexahedron": (_CUBE, []),
    "Hexahedron_20": (_CUBE, _CUBE_EDGES),
    "Hexahedron_27": (_CUBE, [*_CUBE_EDGES, *_CUBE_FACES, range(8)]),
}


@pytest.mark.parametrize("kind", XDMF_CELLS)
def test_every_xdmf_cell_is_read_with_its_shape(folder, kind):
    """A cell and its mirror image, stretched along x if they are quadratic."""
    corners, means = np.array(XDMF_CELLS[kind][0], dtype=float), XDMF_CELLS[kind][1]
    nodes = np.vstack([corners, *(corners[list(some)].mean(axis=0) for some in means)])
    nodes = np.vstack([nodes, nodes * [-1, 1, 1][: nodes.shape[1]] + 0.0])
    points, cells = np.unique(nodes, axis=0, return_inverse=True)
    points[:, 0] += 0.2 * points[:, 0] ** 2 * bool(means) + 2
    mesh = read_mesh(WORLD, xdmf(folder / "a.xdmf", kind, points, cells.reshape(2, -1))).mesh
    dim = mesh.topology.dim
    simplex = len(corners) == dim + 1
    assert mass(function(mesh, 2, 1.0)) == pytest.approx(2 / [1, 2, 6][dim - 1] if simplex else 2)
    if not simplex:  # the mean of x over its two ends
        assert mass(function(mesh, 2, lambda x: x[0])) == pytest.approx(4 + 0.4 * bool(means))


@pytest.mark.parametrize(
    ("kind", "cells", "attributes", "message"),
    [
        ("Hexahedron_24", [range(24)], "", "24 nodes"),
        ("Hexahedron_64", [range(64)], "", "64 nodes"),
        ("Hexahedron_Spectral_64", [range(64)], "", "Spectral"),
        ("Hexahedron", [range(20)], "", r"8 nodes, but their data has shape \[1, 20\]"),
        ("Polyline", [range(5)], 'NodesPerElement="5"', "5 nodes"),
        ("Wedge_15", [range(15)], "", "Wedge_15"),
        ("Polygon", [range(5)], 'NodesPerElement="5"', "Polygon"),
        ("Polyvertex", [[0], [1]], "", "only points"),
        ("Triangle", [(0, 1, 64)], "", "nodes 0 to 64"),
        ("Triangle", [(0, 1, 1)], "", "a node twice"),
        ("Triangle", [(1, 2, 3)], 'BaseOffset="1"', "BaseOffset"),
    ],
)
def test_other_xdmf_cells_are_refused(folder, kind, cells, attributes, message):
    points = np.random.default_rng(0).random((64, 3))
    with pytest.raises(ValueError, match=message):
        read_mesh(WORLD, xdmf(folder / "a.xdmf", kind, points, np.array(cells), attributes))


def test_tags_on_the_facets_of_20_node_hexahedra(folder):
    points = np.vstack([_CUBE, np.array(_CUBE)[np.array(_CUBE_EDGES)].mean(axis=1)])
    tags = (
        '<Grid><Topology TopologyType="Quadrilateral_8"><DataItem Dimensions="1 8" Format="XML">'
        '4 5 6 7 12 13 14 15</DataItem></Topology><Attribute Name="a" Center="Cell">'
        '<DataItem Dimensions="1" Format="XML">7</DataItem></Attribute></Grid></Domain>'
    )
    path = xdmf(folder / "a.xdmf", "Hexahedron_20", points, [list(range(20))])
    data = read_mesh(WORLD, rewrite(path, lambda text: text.replace(b"</Domain>", tags.encode())))
    law = drift(3, inflow={7: 1.0}, walls=True, facet_tags=data)
    solver = Solver(law, function(data.mesh, 1, 0.0))
    assert solver.step() * 0.4 == pytest.approx(mass(solver.u))


@pytest.mark.parametrize("name", ["a.msh", "a.xdmf"])
@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf\r\n"])
def test_an_empty_file_is_called_so(folder, name, content):
    with pytest.raises(ValueError, match="it is empty"):
        read_mesh(WORLD, rewrite(folder / name, lambda _: content))


def test_groups_that_are_periodic_in_name_only_get_a_warning(folder):
    text = (
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 1 "Periodic_0_l"\n'
        "$EndPhysicalNames\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
        "$Elements\n2\n1 1 2 1 1 1 3\n2 2 2 2 1 1 2 3\n$EndElements\n"
    )
    with pytest.warns(UserWarning, match=r"Periodic_0_l.*no \$Periodic"):
        read_mesh(WORLD, rewrite(folder / "a.msh", lambda _: text.encode()))


def scaled(u, size, shift):
    u.function_space.mesh.geometry.x[:] *= size
    u.function_space.mesh.geometry.x[:, : u.function_space.mesh.geometry.dim] += shift
    return u


SCALES = [(1e-9, 0.0), (1e-5, 0.0), (1e7, 0.0), (100.0, 5e6)]


@pytest.mark.pairwise
@pytest.mark.parametrize(("size", "shift"), mostly_slow(SCALES, fast=SCALES[:1]))
@pytest.mark.parametrize("cell", mostly_slow(CELLS, fast=["triangle"]))
@pytest.mark.parametrize("backend", mostly_slow(["kernels", "forms"], fast=["kernels"]))
def test_nothing_depends_on_the_unit_of_length(folder, backend, cell, size, shift):
    dim = DIMENSION[cell]
    places = np.random.default_rng(1).random((20, dim))

    def solve(size, shift):
        u = scaled(function(curved(jittered(box(cell, 4), 4)), 2, rough), size, shift)
        law = ConservationLaw.transport(np.multiply(SPEEDS[:dim], size), source=0.1)
        probes = {f"p{k}": shift + size * place for k, place in enumerate(places)}
        callbacks = Monitor(folder / "a.csv", probes=probes), Checkpoint(folder / "a.chk")
        solver = Solver(law, u, Scheme.sharp(), backend=backend)
        solver.run(0.05, callbacks=callbacks)
        callbacks[1].restore(solver)
        return u, [float(table(folder / "a.csv")[-1][name]) for name in probes]

    (usual, readings), (other, others) = solve(1.0, 0.0), solve(size, shift)
    assert distance(usual, other) < 1e-6 and others == pytest.approx(readings, abs=1e-6)


@pytest.mark.parametrize(("size", "shift"), mostly_slow(SCALES, fast=SCALES[:1]))
@pytest.mark.slow
def test_nor_does_a_steady_solve(size, shift):
    u = scaled(function(box("triangle"), 2, 0.0), size, shift)
    solve_steady(ConservationLaw.transport((size, 0.0), source=1.0), u)
    assert extremes(u) == pytest.approx((0, 1), abs=1e-6)
