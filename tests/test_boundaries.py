"""Fixed values and given fluxes, and the log of what crosses the boundary."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx import ConservationLaw, Monitor, Scheme, Solver, l1_error
from helpers import (
    BACKENDS,
    CELLS,
    DIMENSION,
    PRESETS,
    SIDES,
    SPEEDS,
    box,
    burgers,
    curved,
    distance,
    drift,
    elements,
    extremes,
    function,
    jittered,
    mass,
    mostly_slow,
    profile,
    range_over,
    rough,
    spaces,
    stepped,
    still,
    table,
)


def travelling(x, t, lib=ufl):
    return lib.sin(2 * x[0] + sum(x[k] for k in range(1, len(x))) - 3 * t + 1)


def manufactured(dim, diffusivity):
    """A Robin condition on the right, and values elsewhere."""

    def flux(x, t):
        value = travelling(x, t)
        return ufl.as_vector(SPEEDS[:dim]) * value - diffusivity(value, x, t) * ufl.grad(value)

    def source(u, x, t):
        time = ufl.variable(t)
        return ufl.diff(travelling(x, time), time) + ufl.div(flux(x, t))

    return drift(
        dim,
        diffusivity=diffusivity,
        source=source,
        dirichlet=travelling,
        boundary_flux={"right": lambda u, x, t: 2 * (travelling(x, t) - u) - flux(x, t)[0]},
        facet_tags=SIDES,
    )


def order(meshes, degree, diffusivity, scheme):
    law, errors = manufactured(meshes[0].geometry.dim, diffusivity), []
    for mesh in meshes:
        u = function(mesh, degree, lambda x: travelling(x, 0, np))
        Solver(law, u, scheme).run(0.1)
        errors.append(l1_error(u, lambda x: travelling(x, 0.1, np)))
    return np.log2(errors[0] / errors[1])


@pytest.mark.pairwise
@elements(("interval", 3), ("triangle", 2), cells=CELLS[:3], degrees=(1, 2, 3))
@pytest.mark.parametrize("preset", mostly_slow(PRESETS, fast=["sharp"]))
@pytest.mark.parametrize("size", mostly_slow([0.01, 1.0], fast=[1.0]))
def test_order(cell, degree, preset, size):
    meshes = [box(cell, n) for n in (8, 16)]
    assert order(meshes, degree, lambda u, x, t: size, PRESETS[preset]) > degree + 0.75


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS[3:])
def test_order_in_3d(cell):
    assert order([box(cell, n) for n in (3, 6)], 2, lambda u, x, t: 1.0, Scheme.sharp()) > 2.75


@pytest.mark.parametrize("kind", mostly_slow(["matrix", "nonlinear", "changing"], fast=["matrix"]))
@pytest.mark.parametrize("cell", mostly_slow(["triangle", "quadrilateral"], fast=["quadrilateral"]))
def test_order_on_curved_cells(kind, cell):
    diffusivity = {
        "matrix": lambda u, x, t: ufl.as_matrix([[1 + x[0], 0.4], [0.4, 0.5]]),
        "nonlinear": lambda u, x, t: 0.5 + u**2,
        "changing": lambda u, x, t: 1 + 5 * t * x[1],
    }[kind]
    assert order([curved(box(cell, n)) for n in (8, 16)], 2, diffusivity, Scheme()) > 2.75


@pytest.mark.pairwise
@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3, 4], fast=[3]))
@pytest.mark.parametrize("preset", mostly_slow(PRESETS, fast=["sharp"]))
@pytest.mark.parametrize("stepping", mostly_slow(["auto", "implicit"], fast=["auto"]))
def test_a_thin_outflow_layer_does_not_ring(degree, preset, stepping):
    for peclet in 1, 3, 6, 12, 20, 100, 1e4:
        u = function(box("interval", 20), degree, 1.0)
        values = {"left": 1.0, "right": 0.0}
        law = drift(1, diffusivity=0.05 / peclet, dirichlet=values, facet_tags=SIDES)
        Solver(law, u, PRESETS[preset], stepping=stepping).run(1.0)
        x, values = profile(u)
        assert values.max() < 1.005 and np.diff(values[x < 0.901]).max() < 0.003
        assert np.diff(values).max() < 0.015  # in the two cells at the layer
        assert abs(values[x < 0.6] - 1).max() < 1e-3
        assert values[-1] < 0.1 or peclet > 1


@pytest.mark.ranks
@pytest.mark.parametrize(("degree", "peclet"), [(1, 6), (3, 6), (4, 4), (4, 8)])
@spaces()
def test_a_thin_outflow_layer_comes_to_rest_in_long_steps(degree, peclet, basis):
    u = function(box("interval", 20), degree, 1.0, basis)
    values = {"left": 1.0, "right": 0.0}
    law = drift(1, diffusivity=0.05 / peclet, dirichlet=values, facet_tags=SIDES)
    solver = Solver(law, u, Scheme.sharp())
    solver.run(1.0)
    assert solver.steps < 300
    before = stepped(solver, 10).u.copy()
    assert distance(stepped(solver, 1).u, before) < 1e-3


@pytest.mark.ranks
@pytest.mark.parametrize(("degree", "peclet"), [(1, 3), (2, 9)])
def test_a_thin_layer_in_a_slanting_flow_does_not_overshoot(degree, peclet):
    u = function(box("triangle", 12), degree, 1.0)
    values = {"left": 1.0, "bottom": 1.0, "right": 0.0}
    law = drift(2, diffusivity=1 / 12 / peclet, dirichlet=values, facet_tags=SIDES)
    assert range_over(law, u, 1.0)[1] < 1.001


@pytest.mark.ranks
@pytest.mark.parametrize("source", [None, lambda u, x, t: -0.01 * u], ids=["inert", "decaying"])
def test_a_wall_that_absorbs_raises_nothing_in_implicit_steps(source):
    u, absorbed = function(jittered(box("triangle", 48), 48), 1, 1.0), lambda u, x, t: -5 * u
    terms = {"inflow": 1.0, "boundary_flux": {"top": absorbed}, "facet_tags": SIDES}
    law = ConservationLaw.transport((1.0, 0.0), diffusivity=2e-3, source=source, **terms)
    least, most = range_over(law, u, 1.0, stepping="implicit")
    assert 0 < least < 0.05 and most < 1.001


@pytest.mark.pairwise
@elements(("triangle", 2), cells=("triangle", "quadrilateral"), degrees=(1, 2, 3))
@pytest.mark.parametrize("diffusivity", mostly_slow([1e-4, 1e-2, 1.0], fast=[1e-2]))
def test_hot_and_cold_walls_make_no_ripples(cell, degree, diffusivity):
    n = 24 // degree
    u, seen = function(jittered(box(cell, n), n), degree, 0.3), []
    values = {"left": 1.0, "right": 0.0, "top": 0.0}
    law = drift(2, diffusivity=diffusivity, dirichlet=values, facet_tags=SIDES)
    solver = Solver(law, u, Scheme.sharp())
    solver.run(1.2, callbacks=[lambda _: seen.append(extremes(u))])
    # The worst is in the cell where the two values meet, which must not hold the step down either.
    assert np.min(seen) > -0.005 and 0.99 < np.max(seen) < 1.02
    assert solver.steps < 200 or diffusivity < 1  # else explicit steps may be cheaper


@pytest.mark.pairwise
@pytest.mark.ranks
@elements(("quadrilateral", 3), cells=("interval", "triangle", "quadrilateral"), degrees=(2, 3))
@spaces()
def test_a_sudden_wall_temperature_is_met_accurately(cell, degree, basis):
    """Limiting the first ripples would leave 2e-4. At degree 3 the steps set the error."""
    dim, waves = DIMENSION[cell], np.pi * np.arange(1, 40, 2)[:, None]

    def exact(x):
        terms = 4 / waves * np.sin(waves * x[:dim, None]) * np.exp(-0.05 * waves**2)
        return terms.sum(axis=1).prod(axis=0)

    u = function(box(cell, 16), degree, 1.0, basis)
    solver = Solver(still(dim, diffusivity=1.0, dirichlet=0.0), u, Scheme.sharp())
    solver.run(0.05)
    assert l1_error(u, exact) < {2: 6e-5, 3: 5e-6}[degree] and solver.steps < 40


@pytest.mark.ranks
@pytest.mark.pairwise
@elements(("interval", 2), ("triangle", 2), cells=("interval", "triangle"), degrees=(2, 3))
@pytest.mark.parametrize("diffusivity", mostly_slow([0.01, 0.02], fast=[0.01]))
def test_the_limiter_lets_no_more_in_at_a_sudden_wall_value(cell, degree, diffusivity):
    """A column takes in v t + D / v. To conserve the plain mass would let in 2e-3 more."""
    velocity, u = (1.0, 0.0)[: DIMENSION[cell]], function(box(cell, 20), degree, 0.0)
    law = ConservationLaw.transport(
        velocity, diffusivity=diffusivity, dirichlet={"left": 1.0}, facet_tags=SIDES
    )
    Solver(law, u, Scheme.sharp()).run(0.4)
    assert mass(u) == pytest.approx(0.4 + diffusivity, abs=3e-4)


@elements(("triangle", 2), degrees=(1, 2, 3))
def test_explicit_steps_are_stable_at_walls(cell, degree):
    dim = DIMENSION[cell]
    u = function(jittered(box(cell, 3), 3), degree, rough)
    exchange = {"left": lambda u, x, t: -300 * u}
    law = still(dim, diffusivity=1.0, dirichlet=0.0, boundary_flux=exchange, facet_tags=SIDES)
    size = l1_error(u, lambda x: 0 * x[0])
    stepped(Solver(law, u, stepping="explicit"), 150)
    assert l1_error(u, lambda x: 0 * x[0]) < 1.5 * size and abs(np.array(extremes(u))).max() < 1


@pytest.mark.parametrize("preset", PRESETS)
def test_a_given_flux_is_all_that_enters(preset):
    u = function(box("interval", 40), 2, 0.0)
    pulse = {"left": lambda u, x, t: ufl.conditional(t < 0.2, 3.0, 0.0)}
    law = drift(1, diffusivity=1e-4, boundary_flux=pulse, facet_tags=SIDES)
    Solver(law, u, PRESETS[preset]).run(0.5)
    assert mass(u) == pytest.approx(0.6, rel=1e-5)
    assert extremes(u) == pytest.approx((0, 3), abs=0.03)


@pytest.mark.pairwise
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("backend", "stepping", "preset"),
    mostly_slow(
        [(b, s, p) for b in BACKENDS for s in ("explicit", "implicit", "split") for p in PRESETS],
        fast=[("kernels", "implicit", "sharp"), ("kernels", "explicit", "published")],
    ),
)
def test_the_logged_fluxes_balance_the_mass(folder, backend, stepping, preset):
    u = function(jittered(box("triangle"), 6), 2, [rough, 0.2])
    law = ConservationLaw(
        lambda u, x, t: [[u[0] ** 2 / 2, 0.6 * u[0]], [u[1], 0.3 * u[1]]],
        capacity=lambda x: 1 + x[0],
        diffusivity=lambda u, x, t: [0.02 * (1 + u[0] ** 2), 0.01],
        source=lambda u, x, t: [0.0, 0.0],
        dirichlet={"left": lambda x, t: [ufl.sin(5 * t) ** 2, x[1]]},
        boundary_flux={"top": lambda u, x, t: -u},
        inflow={"bottom": 0.5},
        outflow=["right"],
        facet_tags=SIDES,
    )
    solver = Solver(law, u, PRESETS[preset], backend=backend, stepping=stepping)
    solver.run(0.1, callbacks=[Monitor(folder / "log.csv", fluxes=list(SIDES))])
    rows = table(folder / "log.csv")
    log = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    for name in "u_0", "u_1":
        flux, entered = (
            sum(log[f"{s}_{name}_{what}"] for s in SIDES) for what in ("flux", "entered")
        )
        gain = log[f"{name}_total"] - log[f"{name}_total"][0]
        assert abs(gain).max() > 1e-3 and abs(gain - entered).max() < 1e-13
        assert np.diff(gain) == pytest.approx(flux[1:] * np.diff(log["t"]), abs=1e-13)


@pytest.mark.ranks
def test_bounds_at_a_fixed_value_do_not_pump(folder):
    def eddy(x, t):
        return 20 * ufl.curl(ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]))

    values, fluxes = {"bottom": 1.0, "top": 0.0}, []
    law = ConservationLaw.transport(
        eddy, diffusivity=1.0, dirichlet=values, walls=True, facet_tags=SIDES
    )
    for bounds in None, (0, 1):
        u = function(box("quadrilateral", 10), 2, lambda x: 1 - x[1] ** 2)
        log = Monitor(folder / "log.csv", fluxes=list(SIDES))
        Solver(law, u, Scheme.sharp(bounds)).run(0.2, callbacks=[log])
        first, *_, last = table(folder / "log.csv")
        entered = sum(float(last[f"{side}_entered"]) for side in SIDES)
        assert float(last["mass"]) - float(first["mass"]) == pytest.approx(entered, abs=1e-12)
        fluxes.append(float(last["bottom_flux"]))
    assert fluxes[1] == pytest.approx(fluxes[0], rel=3e-3) and extremes(u) == (0, 1)


def test_the_logged_flux_is_the_physical_one(folder):
    u = function(box("quadrilateral"), 2, lambda x: 1 - x[0])
    values = {"left": 1.0, "right": 0.0}
    law = still(2, diffusivity=3.0, dirichlet=values, facet_tags=SIDES)
    Solver(law, u).run(
        0.5, callbacks=[Monitor(folder / "log.csv", fluxes=["left", "right", "top"])]
    )
    first, *_, last = table(folder / "log.csv")
    assert float(first["left_flux"]) == pytest.approx(3) == -float(last["right_flux"])
    assert float(last["left_entered"]) == pytest.approx(1.5) and float(last["top_entered"]) == 0


def test_absolute_values_may_be_nested():
    u = function(box("interval"), 1, 0.5)
    law = ConservationLaw(
        lambda u, x, t: u * abs(u),
        diffusivity=lambda u, x, t: abs(u),
        dirichlet=lambda x, t: abs(t - 0.5),
    )
    Solver(law, u).step(1e-9)
    pair = function(u.function_space.mesh, 1, [1.0, 2.0])
    stepped(Solver(ConservationLaw(lambda u, x, t: [u[1], u[0]], wave_speed=abs(pair[0])), pair))
    assert extremes(u) == pytest.approx((0.5, 0.5)) and extremes(pair) == pytest.approx((1, 2))


@pytest.mark.ranks
def test_an_idle_inflow_is_warned_of():
    u = function(box("interval"), 1, 0.0)
    with pytest.warns(UserWarning, match="inflow does nothing.*dirichlet"):
        Solver(still(1, diffusivity=1.0, inflow=1.0), u)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*does nothing")
        stepped(Solver(drift(1, diffusivity=1.0, inflow=1.0), u))


@pytest.mark.ranks
def test_an_idle_value_is_refused():
    mesh = box("triangle")
    u, velocity = function(mesh, 1, 0.0), fem.Constant(mesh, (0.0, 0.0))
    for terms in {}, {"diffusivity": 0.0}, {"diffusivity": [[0.0, 0.0], [0.0, 1.0]]}:
        with pytest.raises(ValueError, match=r"dirichlet\['right'\].*neither inflow nor diffusion"):
            Solver(drift(2, dirichlet={"right": 1.0}, facet_tags=SIDES, **terms), u)
    solver = Solver(ConservationLaw.transport(velocity, dirichlet={"left": 1}, facet_tags=SIDES), u)
    velocity.value = 1.0, 0.0
    solver.run(0.5)
    assert mass(u) == pytest.approx(0.5, abs=0.01)
    stepped(Solver(burgers(2, dirichlet={"left": 1.0}, facet_tags=SIDES), function(mesh, 1, 0.0)))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"dirichlet": {"left": 1}, "boundary_flux": {"left": 0}}, "two boundary conditions"),
        ({"dirichlet": {"left": 1}, "walls": ["all"]}, "two boundary conditions"),
        ({"dirichlet": 1.0, "inflow": 1.0}, "two boundary conditions"),
        ({"dirichlet": {"lfet": 1}}, "no function of x for 'lfet'"),
        ({"dirichlet": {"corner": 1}}, "no whole facet"),
        ({"dirichlet": {"number": 1}}, "must give a boolean"),
    ],
)
def test_bad_conditions(terms, message):
    markers = {"all": lambda x: x[0] > -1, "corner": lambda x: x[0] + x[1] < 1e-9}
    markers |= {"number": lambda x: x[0]} | SIDES
    with pytest.raises(ValueError, match=message):
        law = drift(2, diffusivity=1.0, facet_tags=markers, **terms)
        Solver(law, function(box("triangle"), 1, 0.0))
