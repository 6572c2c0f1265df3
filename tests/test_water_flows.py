"""Shallow water in motion: exact solutions, and floods over dry land."""

import numpy as np
import pytest

from cgweno_dolfinx import (
    Scheme,
    ShallowWater,
    Solver,
)
from helpers import (
    WORLD,
    box,
    columns,
    function,
    jittered,
    mass,
    masses,
    mostly_slow,
    spaces,
)
from studies.water_problems import FLOWS, G, implied_steps
from water_states import CG, elements, flood


def energy(solver, bed):
    depth, *discharge = columns(solver.u)
    density = sum(q**2 for q in discharge) / (2 * depth + 1e-99) + G * depth * (depth / 2 + bed)
    weights = solver._setup.terms.nodal_masses()[:, 0]
    return WORLD.allreduce(weights @ density[: len(weights)])


@elements(("quadrilateral", 2, CG), ("triangle", 1, CG), dim=2)
def test_a_flood_over_hills_keeps_its_water_and_gains_no_energy(cell, degree, basis):
    n = 30 // degree
    mesh = jittered(box(cell, n), n) if cell == "triangle" else box(cell, n)
    solver = flood(mesh, degree, basis, lambda x: np.where(x[0] + 0.3 * x[1] < 0.4, 0.25, -1))
    bed, volume, energies = solver._law.bed.x.array, mass(solver.u), []

    def watch(solver):
        depth, *discharge = columns(solver.u)
        assert depth.min(initial=0) >= 0
        # Twice the speed of a dam break's front, from the highest level to the lowest ground.
        assert (np.hypot(*discharge) <= 4 * np.sqrt(G * 0.45) * depth).all()
        energies.append(energy(solver, bed))

    solver.run(1.5, callbacks=[watch])
    assert mass(solver.u) == pytest.approx(volume, rel=1e-11)
    assert (energies - np.minimum.accumulate(energies)).max() < 0.01 * (energies[0] - energies[-1])


@pytest.mark.parametrize(
    "element",
    [*(("Lagrange", p) for p in (1, 2, 3, 4)), *(("DG", p) for p in (2, 3, 4))],
    ids=str,
)
def test_ritter_on_400_dofs(element):
    flow = FLOWS["Ritter"]
    solver = flow.solver(element, 2 * (200 // (element[1] + (element[0] == "DG"))))
    solver.run(flow.t_end)
    assert flow.error(solver) < 4e-3


@pytest.mark.parametrize(
    ("name", "family"),
    mostly_slow(
        [(name, family) for name in FLOWS for family in ("Lagrange", "DG")],
        fast=[("Stoker", "DG"), ("Thacker, planar", "Lagrange")],
    ),
)
def test_exact_solutions_are_approached(name, family):
    flow, errors = FLOWS[name], []
    for cells in (25, 75) if flow.dim == 1 else (14, 42):
        solver = flow.solver((family, 2), cells)
        solver.run(flow.t_end)
        errors.append(flow.error(solver))
    assert errors[1] < min(errors[0] / 2.3, 0.02)


def test_the_exact_solutions_are_those_of_swashes():
    def depths(name, *x):
        return FLOWS[name].exact(np.array([x]), 6.0)[0]

    assert depths("Stoker", 5.5) == pytest.approx(0.00253935717)
    assert depths("Bump, transcritical", 0, 25) == pytest.approx([1.014447, 0.4057809])
    upstream, before, behind = depths("Bump, with a jump", 0, 11.66, 11.68)
    assert upstream == pytest.approx(0.4137357) and before < 0.1 and behind > 0.25


@elements(("triangle", 1, "DG"), dim=2)
def test_films_do_not_shorten_the_step(cell, degree, basis):
    flow, case = (
        FLOWS["Thacker, planar"],
        (("DG" if basis == "DG" else "P", degree), 32 // degree, cell),
    )
    solver = flow.solver(*case)
    solver.run(flow.t_end)
    assert solver.steps < 1.35 * implied_steps(flow, *case)


@spaces()
def test_a_strong_bore_keeps_its_momentum(basis):
    """The jump in the data is so steep that some nodes fall dry at first."""
    u = function(
        box("interval", 80, True), 2, [lambda x: 0.02 + (abs(x[0] - 0.5) < 0.2), 0.0], basis
    )
    columns(u)[1] = 0.7 * columns(u)[0]
    solver = Solver(ShallowWater(), u, Scheme.sharp())
    solver.run(0.015)
    before = masses(u)
    solver.run(0.05)
    assert masses(u) == pytest.approx(before, rel=1e-11)
