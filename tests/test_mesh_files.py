"""Mesh files, as people save them. The tests make their own with gmsh and DOLFINx."""

import dolfinx
import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Scheme, Solver, l1_error, read_mesh
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._space.norms import Sampler
from gmsh_models import named_square, periodic_square, square, write
from helpers import (
    ROOT,
    WORLD,
    box,
    drift,
    extremes,
    function,
    mass,
    rewrite,
    rough,
    stepped,
    wave,
)

pytestmark = pytest.mark.ranks


def measure(mesh, tags=None, tag=None):
    kind = ufl.dx if tags is None or tags.dim == mesh.topology.dim else ufl.ds
    part = kind(domain=mesh) if tags is None else kind(tag, domain=mesh, subdomain_data=tags)
    return WORLD.allreduce(fem.assemble_scalar(fem.form(1 * part)))


def assert_is_the_named_square(data):
    assert data.mesh.geometry.dim == 2
    assert data.physical_groups == {"entrée d'eau": (1, 7), "side walls": (1, 8), "fluid": (2, 9)}
    assert measure(data.mesh, data.cell_tags, 9) == pytest.approx(1)
    assert measure(data.mesh, data.facet_tags, 8) == pytest.approx(2)
    u = function(data.mesh, 1, 0.0)
    Solver(drift(2, inflow={"entrée d'eau": 1.0}, walls=True, facet_tags=data), u).run(0.05)
    assert mass(u) == pytest.approx(0.05)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_formats_keep_tags_names_and_periodicity(folder, version, binary):
    options = {"MshFileVersion": version, "Binary": binary}
    assert_is_the_named_square(
        read_mesh(WORLD, write(folder / "mon été.msh", named_square, **options))
    )
    data = read_mesh(WORLD, write(folder / "torus.msh", periodic_square, size=0.15, **options))
    assert data.facet_tags is None and data.cell_tags is None and data.physical_groups == {}
    u = function(data.mesh, 2, wave(2))
    Solver(drift(2), u).run(0.3)
    assert l1_error(u, wave(2, 0.3)) < 0.01
    assert WORLD.size == 1 or data.mesh.topology.index_map(2).num_ghosts > 0


@pytest.mark.filterwarnings("ignore:a group's name")
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: b"\xef\xbb\xbf\n" + text.rstrip(),
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.decode().encode("cp1252"),
    ],
    ids=["crlf", "bom", "utf-16", "cp1252"],
)
def test_files_that_went_through_an_editor(folder, change, version):
    path = rewrite(write(folder / "a.msh", named_square, MshFileVersion=version), change)
    assert_is_the_named_square(read_mesh(WORLD, path))


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"ElementOrder": 2}, 1e-3),
        ({"ElementOrder": 3}, 1e-4),
        ({"ElementOrder": 2, "RecombineAll": 1, "RecombinationAlgorithm": 3}, 1e-3),
        (
            {
                "ElementOrder": 2,
                "RecombineAll": 1,
                "RecombinationAlgorithm": 3,
                "SecondOrderIncomplete": 1,
            },
            1e-3,
        ),
    ],
)
def test_curved_cells(folder, options, tolerance):
    def disc(model):
        model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.synchronize()

    mesh = read_mesh(WORLD, write(folder / "disc.msh", disc, **options)).mesh
    u = function(mesh, 3, lambda x: x[0])
    assert mass(function(mesh, 1, 1.0)) == pytest.approx(np.pi, abs=tolerance)
    Solver(ConservationLaw.transport(lambda x, t: [-x[1], x[0]]), u).run(0.05)
    assert l1_error(u, lambda x: x[0] * np.cos(0.05) + x[1] * np.sin(0.05)) < 1e-5


@pytest.mark.parametrize("options", [{}, {"SubdivisionAlgorithm": 2}, {"ElementOrder": 2}])
def test_three_dimensions(folder, options):
    def cube(model):
        model.occ.addBox(0, 0, 0, 1, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(2, [1], 4, "left")
        model.addPhysicalGroup(3, [1], 5)

    data = read_mesh(WORLD, write(folder / "cube.msh", cube, dim=3, size=1, **options))
    u = function(data.mesh, 1, 0.0)
    solver = stepped(Solver(drift(3, inflow={"left": 1}, walls=True, facet_tags=data), u))
    assert mass(u) == pytest.approx(solver.t)


def test_sphere(folder):
    def sphere(model):
        model.occ.addSphere(0, 0, 0, 1)
        model.occ.synchronize()

    mesh = read_mesh(WORLD, write(folder / "sphere.msh", sphere, size=0.4, ElementOrder=2)).mesh
    law = ConservationLaw.transport(lambda x, t: [-x[1], x[0], 0])
    u, cap = function(mesh, 2, lambda x: x[0]), function(mesh, 2, lambda x: 1.0 * (x[0] > 0.3))
    sampler = Sampler(cap, 4)  # the solver's own rule: no rule is exact on a curved surface
    smooth, before = Solver(law, u), sampler.mass_and_energy()[0]
    smooth.run(0.1)
    assert l1_error(u, lambda x: x[0] * np.cos(0.1) + x[1] * np.sin(0.1)) < 5e-3
    jump = stepped(Solver(law, cap, Scheme(bounds=(0, 1))))
    assert extremes(smooth.gamma)[0] > 0.95 and extremes(jump.gamma)[0] < 0.1
    assert sampler.mass_and_energy()[0] == pytest.approx(before, abs=1e-11)


@pytest.mark.filterwarnings("ignore:physical groups")
def test_overlapping_groups_keep_the_smaller(folder):
    def overlapping(model):
        named_square(model)
        model.addPhysicalGroup(1, [1, 2, 3, 4], 20, "all")
        model.addPhysicalGroup(2, [1], 21, "again")

    data = read_mesh(WORLD, write(folder / "a.msh", overlapping, MshFileVersion=2.2))
    assert measure(data.mesh) == pytest.approx(1)
    assert [measure(data.mesh, data.facet_tags, tag) for tag in (7, 8, 20)] == pytest.approx(
        [1, 2, 1]
    )


def mixed(model):
    square(model)
    model.occ.addRectangle(2, 0, 0, 1, 1)
    model.occ.synchronize()
    model.mesh.setRecombine(2, 1)


def rotational(model):
    square(model)
    model.mesh.setPeriodic(1, [4], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])


def only_curves(model):
    square(model)
    model.addPhysicalGroup(1, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("build", "size", "message"),
    [
        (mixed, 0.3, "mixed cells"),
        (rotational, 0.3, "rotational periodicity"),
        (only_curves, 0.3, "only curves"),
        (periodic_square, 0.5, "fewer than 3 cells"),
    ],
)
def test_refusals(folder, build, size, message):
    with pytest.raises(ValueError, match=rf"bad\.msh: .*{message}"):
        read_mesh(WORLD, write(folder / "bad.msh", build, size=size))


def test_broken_files(folder):
    path = write(folder / "a.msh", named_square)
    with pytest.raises(FileNotFoundError, match=r"b\.msh does not exist"):
        read_mesh(WORLD, folder / "b.msh")
    with pytest.raises(ValueError, match="cut short"):
        read_mesh(WORLD, rewrite(path, lambda text: text[:-200]))
    with pytest.raises(ValueError, match="MeshFormat"):
        read_mesh(WORLD, rewrite(path, lambda text: b"Point(1) = {0, 0, 0};"))


@pytest.mark.serial
def test_users_gmsh_session_is_left_alone(folder):
    path = write(folder / "a.msh", square)
    gmsh.initialize(interruptible=False)
    gmsh.model.add("mine")
    gmsh.model.occ.addPoint(0, 0, 0)
    gmsh.model.occ.synchronize()
    read_mesh(WORLD, path)
    assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
    gmsh.finalize()


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_xdmf_from_dolfinx(folder, cell):
    mesh = box(cell)
    mesh.name, dim = "my grid", mesh.topology.dim
    left = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
    tags = dolfinx.mesh.meshtags(mesh, dim - 1, left, 3)
    mesh.topology.create_connectivity(dim - 1, dim)
    with dolfinx.io.XDMFFile(WORLD, folder / "né ici.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(tags, mesh.geometry, "/Xdmf/Domain/Grid/Geometry")
    data = read_mesh(WORLD, folder / "né ici.xdmf")
    u = function(data.mesh, 1, 0.0)
    solver = stepped(Solver(drift(dim, inflow={3: 1}, walls=True, facet_tags=data), u))
    assert mass(u) == pytest.approx(solver.t)
    assert mass(function(data.mesh, 2, rough)) == pytest.approx(mass(function(mesh, 2, rough)))


INLINE = """<Xdmf Version="3.0"><Domain><Grid Name="l'eau">
<Geometry GeometryType="XYZ"><DataItem DataType="Float" Dimensions="4 3" Format="XML" Precision="8">
0 0 0  2 0 0  2 1 0  0 3 0</DataItem></Geometry>
<Topology NumberOfElements="2" TopologyType="Triangle">
<DataItem DataType="Int" Dimensions="2 3" Format="XML">0 1 2
0 2 3</DataItem></Topology>
<Attribute Name="region" Center="Cell">
<DataItem DataType="Int" Dimensions="2" Format="XML">5 6</DataItem>
</Attribute></Grid></Domain></Xdmf>"""


def test_xdmf_inline(folder):
    path = folder / "a.xdmf"
    path.touch()
    data = read_mesh(
        WORLD, rewrite(path, lambda _: INLINE.replace("\n", "\r\n").encode("utf-8-sig"))
    )
    assert data.mesh.geometry.dim == 2
    assert [measure(data.mesh, data.cell_tags, tag) for tag in (5, 6)] == pytest.approx([1, 3])
    for change, message in [
        (lambda _: INLINE[:-30].encode(), "not complete XML"),
        (lambda _: INLINE.replace('"Triangle"', '"Mixed"').encode(), "mixed cells"),
        (lambda _: INLINE.replace("0 2 3<", "0 2<").encode(), "holds 5 numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_mesh(WORLD, rewrite(path, change))


MESHIO = ROOT / "tests/data/meshio"  # 3 x 1, written by meshio 5.3.5 with its default of gzip


@pytest.mark.parametrize("has_zlib", [True, False])
def test_meshio_has_a_compressed_file_for_the_cells_and_one_for_the_facets(monkeypatch, has_zlib):
    if not has_zlib:
        hdf5 = compat.linked_libraries()
        hdf5.H5Zfilter_avail = lambda _: 0
        monkeypatch.setattr(compat, "linked_libraries", lambda: hdf5)
    data = read_mesh(WORLD, MESHIO / "cells.xdmf", facet_tags=MESHIO / "facets.xdmf")
    for tags, sizes in (data.cell_tags, {-1: 1, 2: 2}), (data.facet_tags, {-7: 1, 8: 3}):
        assert sizes_by_tag(data.mesh, tags) == pytest.approx(sizes)
    u = function(data.mesh, 1, 0.0)
    solver = stepped(Solver(drift(2, inflow={-7: 1}, walls=True, facet_tags=data), u))
    assert mass(u) == pytest.approx(solver.t)


def sizes_by_tag(mesh, tags):
    """UFL's measures take no negative tag."""
    return {
        tag: measure(mesh, dolfinx.mesh.meshtags(mesh, tags.dim, tags.find(tag), 1), 1)
        for tag in set().union(*WORLD.allgather(tags.values.tolist()))
    }


def facets_file(path, points, lines, tags="4"):
    text = (
        '<Xdmf><Domain><Grid><Geometry GeometryType="XY">'
        f'<DataItem Dimensions="2 2">{points}</DataItem></Geometry>'
        f'<Topology TopologyType="Polyline"><DataItem Dimensions="1 2">{lines}</DataItem>'
        f'</Topology><Attribute Center="Cell"><DataItem Dimensions="1">{tags}</DataItem>'
        "</Attribute></Grid></Domain></Xdmf>"
    )
    return rewrite(path, lambda _: text.encode())


def test_a_file_of_facets_is_matched_by_its_points(folder):
    cells, path = MESHIO / "cells.xdmf", folder / "a.xdmf"
    data = read_mesh(WORLD, cells, facet_tags=facets_file(path, "3 1  1 1", "0 1"))
    assert sizes_by_tag(data.mesh, data.facet_tags) == pytest.approx({4: 2})
    for arguments, message in [
        (("3 1.5  1 1.5", "0 1"), "none of its elements is a facet"),
        (("3 1  1 1", "0 1", "0.5"), "no whole number"),
        (("3 1  1 1", "0 2"), "nodes 0 to 2"),
    ]:
        with pytest.raises(ValueError, match=rf"facet tags .*a\.xdmf: .*{message}"):
            read_mesh(WORLD, cells, facet_tags=facets_file(path, *arguments))
    with pytest.raises(ValueError, match="no elements of dimension 1"):
        read_mesh(WORLD, cells, facet_tags=cells)
    with pytest.raises(ValueError, match=r"only curves.*facet_tags=this"):
        read_mesh(WORLD, MESHIO / "facets.xdmf")


def test_broken_hdf5_files(folder):
    path = rewrite(folder / "cells.xdmf", lambda _: (MESHIO / "cells.xdmf").read_bytes())
    with pytest.raises(FileNotFoundError, match=r"cells\.h5, which does not exist"):
        read_mesh(WORLD, path)
    whole = (MESHIO / "cells.h5").read_bytes()
    for content, message in [
        (whole[:-99], "cut short"),
        (whole.replace(b"data0", b"data9"), "no data named /data0"),
        ((MESHIO / "facets.h5").read_bytes(), "holds .* numbers, and says 12"),
    ]:
        rewrite(folder / "cells.h5", lambda _, content=content: content)
        with pytest.raises(ValueError, match=message):
            read_mesh(WORLD, path)


def test_xdmf_with_cells_and_facets_in_one_list(folder):
    """So meshio converts a whole gmsh file."""
    text = INLINE.replace('"Triangle"', '"Mixed"').replace('"2 3"', '"12"').replace('"2"', '"3"')
    text = text.replace("0 1 2\n0 2 3", "2 2 0 3  4 0 1 2  4 0 2 3").replace(">5 6", ">-2 5 6")
    data = read_mesh(WORLD, rewrite(folder / "a.xdmf", lambda _: text.encode()))
    assert sizes_by_tag(data.mesh, data.cell_tags) == pytest.approx({5: 1, 6: 3})
    assert sizes_by_tag(data.mesh, data.facet_tags) == pytest.approx({-2: 3})


def test_each_element_of_format_2_has_its_own_tag(folder):
    """Other programs than gmsh put all into one geometrical entity, and number as they like."""
    text = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 2 0 0\n3 0 1 0\n$EndNodes\n"
        "$Elements\n3\n1 1 2 -1 1 1 3\n2 1 2 1 1 1 2\n3 2 2 -5 1 1 2 3\n$EndElements\n"
    )
    data = read_mesh(WORLD, rewrite(folder / "a.msh", lambda _: text.encode()))
    assert sizes_by_tag(data.mesh, data.cell_tags) == pytest.approx({-5: 1})
    assert sizes_by_tag(data.mesh, data.facet_tags) == pytest.approx({-1: 1, 1: 2})


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_reversed_curve_keeps_its_tag_and_a_negative_tag_its_name(folder, version):
    def signed(model):
        square(model)
        model.addPhysicalGroup(1, [-1, 3], 8, "walls")
        model.addPhysicalGroup(2, [1], 9)

    path = write(folder / "a.msh", signed, MshFileVersion=version)
    data = read_mesh(WORLD, path)
    assert sizes_by_tag(data.mesh, data.facet_tags) == pytest.approx({8: 2})
    data = read_mesh(WORLD, rewrite(path, lambda text: text.replace(b'1 8 "', b'1 -8 "')))
    assert data.physical_groups["walls"].tag == -8
    assert sizes_by_tag(data.mesh, data.facet_tags) == pytest.approx({-8: 2})
