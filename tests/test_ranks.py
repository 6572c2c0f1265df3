"""The number of ranks changes nothing."""

import math
import re

from mpi4py import MPI

import dolfinx
import pytest
import ufl

from cgweno_dolfinx import ConservationLaw, Scheme, Solver
from helpers import (
    BACKENDS,
    CELLS,
    DIMENSION,
    ROOT,
    WORLD,
    box,
    burgers,
    distance,
    drift,
    elements,
    function,
    jittered,
    launch,
    mostly_slow,
    rough,
    stepped,
)

needs_ranks = pytest.mark.skipif(WORLD.size == 1, reason="compares several ranks with one")


def assert_pass_in_parallel(ranks, *selection):
    options = "-q", "-x", "-n", "0", "-p", "no:cacheprovider", *selection
    assert " passed" in launch("-m", "pytest", *options, ranks=ranks, cwd=ROOT, timeout=2000).stdout


@pytest.mark.serial
def test_schemes_restarts_and_failures_on_two_ranks():
    files = [f"tests/test_{name}.py" for name in ("ranks", "checkpoint", "survival", "bad_input")]
    gases = "back_ends_and_ranks_agree", "a_restart_on_other_ranks_carries_on"
    files += [f"tests/test_euler.py::test_{name}" for name in gases]
    assert_pass_in_parallel(2, "-m", "ranks and not slow", *files)


MARKED = [
    p for p in sorted(ROOT.glob("tests/test_*.py")) if re.search(r"mark\.ranks\b", p.read_text())
]
# Several files share the start of a job; but MPICH has only 2,048 communicators for their meshes.
JOBS = math.ceil(len(MARKED) / 8)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("job", range(JOBS))
@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_in_parallel(ranks, job):
    assert_pass_in_parallel(ranks, "-m", "ranks", "--dealt-to", ranks, *MARKED[job::JOBS])


def assert_ranks_agree(make_mesh, degree, law, scheme, backend="auto"):
    many, one = (
        stepped(Solver(law, function(make_mesh(comm), degree, rough), scheme, backend=backend))
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert many.t == pytest.approx(one.t, rel=1e-10)
    assert distance(many.u, one.u) < 1e-8
    assert distance(many.gamma, one.gamma) < 1e-4


@pytest.mark.pairwise
@pytest.mark.ranks
@needs_ranks
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("cell", mostly_slow(CELLS, fast=["quadrilateral"]))
def test_published_scheme(cell, periodic, backend):
    law = (drift if periodic else burgers)(DIMENSION[cell])
    assert_ranks_agree(lambda comm: box(cell, None, periodic, comm), 2, law, Scheme(), backend)


@pytest.mark.ranks
@needs_ranks
@pytest.mark.parametrize("cell", mostly_slow(CELLS, fast=["tetrahedron"]))
def test_bounded_scheme(cell):
    law, scheme = drift(DIMENSION[cell]), Scheme.sharp((0, 1))
    assert_ranks_agree(lambda comm: box(cell, None, True, comm), 3, law, scheme)


@pytest.mark.ranks
@needs_ranks
@elements(("triangle", 2), ("quadrilateral", 2))
def test_local_bounds_on_irregular_cells_with_a_source(cell, degree):
    n = {1: 24, 2: 8, 3: 4}[DIMENSION[cell]]
    law = ConservationLaw.transport(
        lambda x, t: ufl.as_vector([1 - y * t for y in x]),
        source=lambda u, x, t: x[0] - u,
        inflow=lambda x, t: 0.2 + t,
    )
    assert_ranks_agree(
        lambda comm: jittered(box(cell, n, False, comm), n), degree, law, Scheme.sharp()
    )


@pytest.mark.ranks
@needs_ranks
@pytest.mark.parametrize(
    "options", [{"stencil": "vertex"}, {"stencil": "barycenter"}, {"skip_smooth": True}]
)
def test_stencils(options):
    assert_ranks_agree(lambda comm: box("triangle", 6, True, comm), 2, drift(2), Scheme(**options))


@pytest.mark.ranks
@needs_ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_mesh_without_ghost_cells(backend):
    def make_mesh(comm):
        return dolfinx.mesh.create_unit_square(comm, 6, 6, ghost_mode=dolfinx.mesh.GhostMode.none)

    assert_ranks_agree(make_mesh, 2, burgers(2), Scheme(bounds=(0, 1)), backend)


@pytest.mark.ranks
@needs_ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
@pytest.mark.parametrize(
    "cell", mostly_slow(["interval", "triangle", "quadrilateral"], fast=["interval"])
)
def test_ranks_without_cells(cell, backend):
    law, scheme = burgers(DIMENSION[cell], inflow=0.5), Scheme(bounds=(0, 1), stencil="barycenter")
    assert_ranks_agree(lambda comm: box(cell, 1, False, comm), 2, law, scheme, backend)
    assert_ranks_agree(lambda comm: box(cell, 1, False, comm), 2, law, Scheme.sharp(), backend)


@pytest.mark.ranks
@needs_ranks
@pytest.mark.parametrize("cells", [1, 2, 12])
def test_a_build_without_scotch(cells, monkeypatch):
    monkeypatch.delattr(dolfinx.graph, "partitioner_scotch", raising=False)
    law = burgers(1, inflow=0.5)
    assert_ranks_agree(lambda comm: box("interval", cells, False, comm), 2, law, Scheme())
