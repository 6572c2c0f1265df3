"""gamma, its options, and sensors of the user's own."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cgweno_dolfinx import Scheme, Solver
from helpers import (
    BACKENDS,
    CELLS,
    DIMENSION,
    box,
    distance,
    distorted,
    drift,
    elements,
    extremes,
    function,
    mostly_slow,
    rough,
    stepped,
    wave,
)


def gamma(mesh, degree, values, backend="auto", **options):
    law = drift(mesh.topology.dim)
    return Solver(law, function(mesh, degree, values), Scheme(**options), backend=backend).gamma


@pytest.mark.parametrize("cell", mostly_slow(CELLS, fast=["triangle"]))
@given(
    degree=st.integers(1, 4),
    seed=st.integers(0, 2**16),
    stencil=st.sampled_from(["face", "vertex", "barycenter"]),
)
def test_gamma_is_one_for_a_global_polynomial(cell, degree, seed, stencil):
    powers = [k for k in itertools.product(range(degree + 1), repeat=3) if sum(k) <= degree]
    factors = np.random.default_rng(seed).normal(size=len(powers))

    def polynomial(x):
        return sum(c * np.prod(x.T**k, axis=1) for c, k in zip(factors, powers, strict=True))

    result = gamma(distorted(box(cell, 3)), degree, polynomial, stencil=stencil)
    assert extremes(result)[0] > 1 - 1e-8


@elements(("interval", 1), ("quadrilateral", 4), ("tetrahedron", 2))
def test_gamma_is_zero_at_a_jump_and_one_where_flat(cell, degree):
    result = gamma(box(cell, 4), degree, lambda x: 1.0 * (x[0] > 0.4))
    x = result.function_space.tabulate_dof_coordinates()[:, 0]
    assert extremes(result)[0] < 1e-3
    assert (result.x.array[(x < 0.25) | (x > 0.5)] > 0.999).all()


@pytest.mark.parametrize("cell", mostly_slow(CELLS, fast=["interval"]))
@given(
    degree=st.integers(1, 4),
    scale=st.sampled_from([1e-9, -3.0, 1e12]),
    size=st.sampled_from([1e-6, 1e3]),
)
def test_gamma_has_no_units(cell, degree, scale, size):
    usual = gamma(box(cell), degree, rough)
    assert extremes(usual)[0] < 0.99
    assert distance(usual, gamma(box(cell), degree, lambda x: scale * rough(x))) < 1e-7
    assert distance(usual, gamma(box(cell), degree, lambda x: 300 + rough(x))) < 1e-7
    assert distance(usual, gamma(box(cell, size=size), degree, lambda x: rough(x / size))) < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
def test_sensor_sees_across_the_seam(backend):
    mesh = box("quadrilateral", 6, periodic=True)
    here, shifted = (gamma(mesh, 2, wave(2, t), backend) for t in (0.0, 5 / 6))
    assert extremes(here) == pytest.approx(extremes(shifted), abs=1e-12)
    assert extremes(gamma(box("quadrilateral", 6), 2, wave(2), backend)) != pytest.approx(
        extremes(here)
    )


@pytest.mark.serial
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "options",
    [{}, {"q": 2.5}, {"r": 3}, {"beta_exponent": 1}, {"epsilon": 0.5}, {"neighbor_weight": 0.3}],
    ids=str,
)
def test_gamma_follows_the_papers_formulas(options, backend):
    """For p = 1 in 1D, the semi-norm of a candidate is its rise over one cell."""
    o = {"q": 1, "r": 2, "beta_exponent": 2, "epsilon": 1e-6, "neighbor_weight": 0.1} | options
    rises, w = np.array([0.2, 1.0, -0.5]), o["neighbor_weight"]
    weights = [w, 1 - 2 * w, w] / (o["epsilon"] + abs(rises) ** o["beta_exponent"]) ** o["r"]
    expected = 1 - min(1, abs(1.0 - weights @ rises / weights.sum())) ** o["q"]
    values = np.cumsum([0, *rises])
    result = gamma(
        box("interval", 3), 1, lambda x: np.interp(3 * x[0], range(4), values), backend, **o
    )
    middle = np.argsort(result.function_space.tabulate_dof_coordinates()[:, 0])[1]
    assert result.x.array[middle] == pytest.approx(expected, abs=1e-7)


def test_vertex_stencil_finds_a_smooth_candidate_across_a_corner():
    def spike(x):
        return 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2)

    face, vertex = (gamma(box("quadrilateral"), 1, spike, stencil=s) for s in ("face", "vertex"))
    assert extremes(face)[0] < 1e-3
    assert distance(face, vertex) > 0.5


def test_barycenter_candidates_are_smoother_at_an_extremum():
    def sawtooth(x):
        return np.cos(12 * np.pi * x[0])

    mesh = box("interval", 12, periodic=True)
    assert extremes(gamma(mesh, 1, sawtooth))[0] > 0.99
    assert extremes(gamma(mesh, 1, sawtooth, stencil="barycenter"))[1] < 0.01


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_skipping_spares_smooth_cells_and_no_jump(degree):
    mesh = box("quadrilateral", 24, periodic=True)
    full, skipped = (gamma(mesh, degree, rough, skip_smooth=s).x.array for s in (False, True))
    spared = abs(full - skipped) > 1e-12
    assert spared.sum() > 20 and (skipped[spared] == 1).all()
    assert full[spared].min() > 0.5 and skipped.min() < 0.01


@pytest.mark.ranks
@pytest.mark.parametrize("backend", mostly_slow(BACKENDS, fast=["kernels"]))
@pytest.mark.parametrize(("value", "method"), [(0.0, "lo"), (1.0, "ho")])
def test_own_sensor(value, method, backend):
    mesh, calls = box("interval"), []

    def sensor(u):
        calls.append(u.x.array.copy())
        return np.full(mesh.topology.index_map(1).size_local, value)

    own, fixed = (
        Solver(drift(1), function(mesh, 2, rough), scheme, backend=backend)
        for scheme in (Scheme(sensor=sensor), Scheme(method=method))
    )
    calls.clear()
    fixed.step(own.step())
    assert distance(own.u, fixed.u) < 1e-13 and len(calls) == own.stages == 3


@pytest.mark.parametrize("cell", CELLS[:3])
def test_gamma_follows_the_solution(cell):
    solver = Solver(drift(DIMENSION[cell]), function(box(cell), 2, rough))
    before = solver.gamma.copy()
    assert distance(stepped(solver, 20).gamma, before) > 0.1
