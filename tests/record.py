"""Records short runs over all features, to hold a change that must not alter any result.

    python tests/record.py write before.npz [NAME ...]     # on the old code
    python tests/record.py compare before.npz [NAME ...]   # on the new, with as many ranks

Step counts must be equal, and the solutions agree to round-off.
"""

import functools
import sys
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

import cgweno_dolfinx as cgweno
import helpers
from cgweno_dolfinx import ConservationLaw, Euler, Scheme, ShallowWater, Solver
from gas_states import ball, gas
from helpers import (
    DIMENSION,
    SIDES,
    WORLD,
    burgers,
    columns,
    curved,
    drift,
    function,
    jittered,
    rough,
    still,
    table,
)
from water_states import flood

ROUND_OFF = 1e-11
CG, SHARP, BOUNDED = "gauss-lobatto", Scheme.sharp(), Scheme.sharp((0, 1))
ENDS = {name: SIDES[name] for name in ("left", "right")}
transport = ConservationLaw.transport
RUNS = {}


def box(cell, n=None, periodic=False):
    return helpers.box(cell, n or {1: 40, 2: 16, 3: 6}[DIMENSION[cell]], periodic)


def result_of(solver, t_end, logged=(), **options):
    """The step counts, and then u, gamma and the last row of a log."""
    folder = Path(WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None))
    callbacks = [
        *options.pop("callbacks", []),
        cgweno.Monitor(folder / "log.csv", t_end / 2, fluxes=logged),
    ]
    solver.run(t_end, callbacks=callbacks, **options)
    log = [float(value) for value in table(folder / "log.csv")[-1].values()]
    fields = [np.concatenate(WORLD.allgather(f.x.array)) for f in (solver.u, solver.gamma)]
    return [solver.steps, solver.stages], *fields, log


def scalar(name, law, cell, degree, scheme, t_end, basis=CG, data=rough, mesh=box, **options):
    def run():
        arguments = {k: options[k] for k in ("integrator", "stepping", "backend") if k in options}
        solver = Solver(law, function(mesh(cell), degree, data, basis), scheme, **arguments)
        return result_of(solver, t_end, **{k: options[k] for k in options.keys() - arguments})

    RUNS[name] = run


def recorded(run):
    RUNS[run.__name__] = run
    return run


def periodic(cell):
    return box(cell, periodic=True)


def irregular(cell):
    return jittered(box(cell, 12), 12)


def swirl(x, t):
    return ufl.as_vector([(0.5 - x[1]) * ufl.cos(3 * t), x[0] - 0.5 + x[1] ** 2])


for cell, dim in DIMENSION.items():
    for basis in CG, "DG":
        scalar(f"published {cell} {basis}", burgers(dim), cell, 2, Scheme(), 0.05, basis)
        scalar(f"sharp {cell} {basis}", drift(dim), cell, 2, BOUNDED, 0.3, basis, mesh=periodic)
        scalar(f"shock {cell} {basis}", burgers(dim, inflow=0.5), cell, 1, SHARP, 0.3, basis)
for method in "cg", "vms", "ho", "lo":
    scalar(f"method {method}", drift(2), "triangle", 2, Scheme(method=method, bounds=(0, 1)), 0.05)
for integrator in "ssprk2", "ssprk3", "ssprk4", "rk4", "rk94", "rk5":
    scalar(integrator, drift(1), "interval", 3, SHARP, 0.2, integrator=integrator)
scalar("forms", burgers(2), "quadrilateral", 2, BOUNDED, 0.1, backend="forms")
scalar("bernstein", drift(2), "triangle", 3, BOUNDED, 0.1, "bernstein", data=lambda x: x[0] ** 2)
scalar("irregular", transport(swirl, walls=True), "quadrilateral", 3, SHARP, 0.2, mesh=irregular)
scalar("curved", transport(swirl), "triangle", 2, SHARP, 0.2, mesh=lambda c: curved(box(c)))
scalar("advective", transport(swirl, advective=True), "triangle", 3, SHARP, 0.2)
scalar("outflow", burgers(2, outflow=True), "triangle", 2, SHARP, 0.2)
scalar("nonlinear walls", burgers(2, walls=True), "triangle", 2, SHARP, 0.1)
scalar("given step", drift(2), "quadrilateral", 2, SHARP, 0.4, dt=0.2)
scalar("skipping", drift(2), "triangle", 2, Scheme(skip_smooth=True, stencil="vertex"), 0.05)
scalar("one bound", drift(2), "triangle", 2, Scheme(bounds=(0, None)), 0.05)

diffusing = {"dirichlet": {"left": 1.0, "right": 0.0}, "facet_tags": ENDS}
radiating = {"boundary_flux": {"left": lambda u, x, t: 1 - u**4}, "facet_tags": ENDS}
LAWS = {
    "record": drift(
        1, inflow=lambda x, t: cgweno.time_series(t, [0, 0.1, 0.13, 0.3], [0, 1, 0.2, 0.6])
    ),
    "sine": drift(1, inflow=lambda x, t: 0.5 + 0.5 * ufl.sin(40 * t)),
    "pulse": drift(1, source=lambda u, x, t: ufl.exp(-200 * (x[0] - t) ** 2)),
    "decay": drift(1, source=lambda u, x, t: -3 * u),
    "fast decay": drift(1, source=lambda u, x, t: -3000 * u * (1 + x[0]), inflow=1.0),
    "zero-order decay": drift(1, source=lambda u, x, t: ufl.conditional(u > 0.1, -2, 0)),
    "logistic": still(1, source=lambda u, x, t: 30 * u * (1 - u), diffusivity=0.05),
    "thin layers": drift(1, source=lambda u, x, t: -1e5 * u**2, diffusivity=0.1, **diffusing),
    "heat": still(1, diffusivity=1.0, **diffusing),
    "layer": drift(1, diffusivity=0.02, **diffusing),
    "porous medium": still(1, diffusivity=lambda u, x, t: 0.01 + u**2, walls=True),
    "radiation": still(1, diffusivity=0.3, **radiating),
    "capacity": drift(1, capacity=lambda x: 0.2 + x[0], diffusivity=0.1, **diffusing),
    "jumping flow": transport(lambda x, t: ufl.conditional(x[0] < 0.5, 1.0, 0.3)),
    "positive": burgers(1, positive=lambda u: u + 1e-3, source=lambda u, x, t: -u),
}
for name, law in LAWS.items():
    logged = tuple(law.facet_tags or ())
    for basis in CG, "DG":
        scalar(f"{name} {basis}", law, "interval", 2, SHARP, 0.2, basis, logged=logged)
for name in "heat", "layer", "positive":
    logged = tuple(LAWS[name].facet_tags or ())
    scalar(f"bounded {name}", LAWS[name], "interval", 2, BOUNDED, 0.2, logged=logged)
scalar("clipped at a wall", LAWS["layer"], "interval", 2, Scheme(bounds=(0, 1)), 0.2, logged=ENDS)
for stepping in "explicit", "implicit", "split":
    law = drift(2, source=lambda u, x, t: 20 * u * (1 - u), diffusivity=0.01, dirichlet=0.0)
    scalar(stepping, law, "triangle", 2, BOUNDED, 0.1, stepping=stepping)
scalar("given implicit step", LAWS["heat"], "interval", 2, SHARP, 0.2, dt=0.02)
scalar("given split step", LAWS["fast decay"], "interval", 2, SHARP, 0.1, dt=0.005)
scalar(
    "positive heat",
    drift(1, diffusivity=1.0, positive=lambda u: u + 1e-3),
    "interval",
    2,
    SHARP,
    0.1,
)

species = {"source": lambda c, x, t: 500 * c[0] * c[1] * ufl.as_vector([-1, -2, 1])}
species |= {"diffusivity": (0.1, 1e-3, 0), "capacity": (1, 2, 3), "inflow": (1, 0, 0)}
sound = {"flux": lambda u, x, t: [[u[1], u[2]], [u[0], 0], [0, u[0]]], "wave_speed": 1.0}
for basis in CG, "DG":
    scheme, data = Scheme.sharp((0, None)), [0.0, rough, 0.0]
    scalar(f"species {basis}", drift(2, **species), "quadrilateral", 2, scheme, 0.1, basis, data)
    law = ConservationLaw(**sound, outflow=True)
    scalar(f"acoustics {basis}", law, "triangle", 2, SHARP, 0.2, basis, [rough, 0.0, 0.0])
fractions = [lambda x: 0.9 * rough(x), lambda x: 0.099 + 0.9 * (1 - rough(x)) * (x[0] < 0.6)]
law = drift(1, positive=lambda c: 1 - c[0] - c[1])
scalar("species with a positive sum", law, "interval", 2, SHARP, 0.2, data=fractions, mesh=periodic)


@recorded
def changing_data():
    mesh = box("quadrilateral")
    speed, porosity = fem.Constant(mesh, 0.0), function(mesh, 1, 0.5)

    def change(solver):
        speed.value = 1 + solver.t
        porosity.interpolate(lambda x: 0.5 + solver.t * x[0])

    law = transport(
        lambda x, t: speed * swirl(x, 0),
        capacity=porosity,
        diffusivity=0.2,
        source=lambda u, x, t: -speed * u,
        dirichlet={"left": 1.0},
        facet_tags=SIDES,
    )
    solver = Solver(law, function(mesh, 2, rough), SHARP)
    return result_of(solver, 0.1, ["left"], callbacks=[change])


@recorded
def single_steps():
    solver = Solver(burgers(1), function(box("interval"), 2, rough), SHARP)
    for _ in range(5):
        solver.step()
    return result_of(solver, solver.t + 0.01)


@recorded
def restart():
    checkpoint = cgweno.Checkpoint(WORLD.bcast(tempfile.mkdtemp()) + "/run.chk")
    first, second = (
        Solver(LAWS["layer"], function(box("interval"), 2, rough), SHARP) for _ in "ab"
    )
    first.run(0.1, callbacks=[checkpoint])
    checkpoint.restore(second)
    return result_of(second, 0.2)


@recorded
def steady():
    u = function(box("triangle"), 2, 0.0)
    result = cgweno.solve_steady(
        burgers(2, diffusivity=0.05, dirichlet=lambda x, t: x[0]), u, SHARP
    )
    return [result.iterations], np.concatenate(WORLD.allgather(u.x.array))


def blast(cell, degree, basis, scheme=SHARP, backend="auto", **terms):
    u = gas(box(cell), degree, ball(1.0, 0.1), None, ball(100.0, 1e-2), basis)
    law = Euler(**(terms or {"walls": True}))
    return result_of(Solver(law, u, scheme, backend=backend), 0.02)


def wave(cell, degree, basis, **terms):
    solver = flood(box(cell), degree, basis, lambda x: 0.2 * (x[0] < 0.4), **terms)
    return result_of(solver, 0.2, tuple(terms.get("facet_tags", ())))


river = {"inflow": {"left": (0.1, 0.05, 0)}, "outflow": "right", "walls": True, "facet_tags": SIDES}
for basis in CG, "DG":
    for cell, degree in ("interval", 3), ("quadrilateral", 2), ("triangle", 1), ("hexahedron", 1):
        RUNS[f"gas {cell} {basis}"] = functools.partial(blast, cell, degree, basis)
        if cell != "hexahedron":
            RUNS[f"water {cell} {basis}"] = functools.partial(wave, cell, degree, basis)
    RUNS[f"gas on triangles {basis}"] = functools.partial(blast, "triangle", 2, basis, outflow=True)
    RUNS[f"published gas {basis}"] = functools.partial(blast, "interval", 2, basis, Scheme())
    RUNS[f"river {basis}"] = functools.partial(
        wave, "quadrilateral", 2, basis, manning=0.03, **river
    )
    RUNS[f"rain {basis}"] = functools.partial(
        wave, "interval", 2, basis, source=lambda u, x, t: [0.1 - x[0], 0], diffusivity=1e-3
    )
RUNS["gas forms"] = functools.partial(blast, "interval", 2, CG, backend="forms")
RUNS["water forms"] = functools.partial(wave, "interval", 2, "DG", backend="forms", walls=True)
RUNS["water triangle DG 2"] = functools.partial(wave, "triangle", 2, "DG")
RUNS["published water"] = functools.partial(wave, "interval", 2, CG, scheme=Scheme(), walls=True)
RUNS["water split"] = functools.partial(
    wave, "interval", 2, CG, source=lambda u, x, t: [0, -1e4 * u[1]], walls=True
)
RUNS["bounded water"] = functools.partial(
    wave, "interval", 2, CG, scheme=Scheme.sharp([(0, 0.3), None]), indicator=lambda u: u[0]
)


@recorded
def water_on_irregular_cells():
    u = function(irregular("quadrilateral"), 2, [rough, 0.0, 0.0])
    columns(u)[0] += 0.1
    return result_of(Solver(ShallowWater(walls=True), u, SHARP), 0.05)


def main(action, path, *names):
    warnings.simplefilter("ignore")
    old, new, failed = dict(np.load(path)) if action == "compare" else {}, {}, []
    for name, run in RUNS.items():
        if names and not any(part in name for part in names):
            continue
        parts = {f"{name}/{k}": np.array(part) for k, part in enumerate(run())}
        new |= parts
        errors = [
            abs(part - old[key]).max() / (abs(old[key]).max() or 1)
            for key, part in parts.items()
            if old
        ]
        counts, error = parts[f"{name}/0"], np.max(errors, initial=0)
        failed += [name] * (not error <= ROUND_OFF)
        if WORLD.rank == 0:
            print(f"{name:32} {counts!s:16}", f"{error:.1e}" * bool(old), flush=True)
    if action == "write" and WORLD.rank == 0:
        np.savez(path, **new)
    if failed:
        sys.exit(f"changed: {', '.join(failed)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
