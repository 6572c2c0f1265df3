"""A solver whose time and values are set again, for a new run or to repeat a part of one."""

import numpy as np
import pytest

from cgweno_dolfinx import Euler, Monitor, Scheme, ShallowWater, Solver
from helpers import SIDES, box, distance, drift, extremes, function, mostly_slow, rough, table

pytestmark = pytest.mark.ranks

# A law, the data of its first run, and those of its second.
_RUNS = {
    "carried": (drift(1), 1.0, lambda x: 2 + rough(x)),
    "stiff": (drift(1, diffusivity=3.0, source=lambda u, x, t: -(u**2)), rough, lambda x: 9 - x[0]),
    "gas": (Euler(), [1.0, 0.0, 2.5], [lambda x: 2 + rough(x), 1.0, 6.0]),
    "water": (ShallowWater(), [5.0, 0.0], [lambda x: 0.1 * rough(x), 0.0]),
}


@pytest.mark.pairwise
@pytest.mark.parametrize("start", mostly_slow([0.0, -3.0, 10.0], fast=[0.0]))
@pytest.mark.parametrize("kind", mostly_slow(_RUNS, fast=["carried", "gas"]))
def test_new_values_and_a_time_begin_a_run_as_a_new_solver_does(kind, start):
    (law, first, second), mesh = _RUNS[kind], box("interval")
    used, new = (Solver(law, function(mesh, 2, data), Scheme.sharp()) for data in (first, second))
    used.run(0.1)
    used.u.x.array[:] = new.u.x.array
    for solver in used, new:
        solver.t = start
        solver.run(start + 0.1)
    assert (used.steps, used.stages) == (new.steps, new.stages)
    assert distance(used.u, new.u) < 1e-12


def test_a_new_run_has_a_new_log(folder):
    u = function(box("interval"), 1, 1.0)
    solver = Solver(drift(1, facet_tags=SIDES), u, Scheme.sharp())
    log = Monitor(folder / "a.csv", 0.25, fluxes=["left"])
    solver.run(0.5, callbacks=[log])
    first = table(folder / "a.csv")
    u.x.array[:], solver.t = 2.0, 0.0
    solver.run(0.5, callbacks=[log])
    rows, names = table(folder / "a.csv"), [name for name in first[0] if "left" in name]
    assert len(rows) == 3 and extremes(u) == pytest.approx((2, 2)) and len(names) == 2
    for name in names:
        assert float(rows[-1][name]) == pytest.approx(2 * float(first[-1][name]))


@pytest.mark.parametrize("change", ["repeat", "spin-up", "round-off"])
def test_else_the_run_keeps_its_inflow(change):
    """The decay leaves the trace far below the initial one, which is the default inflow."""
    law = drift(1, source=lambda u, x, t: -50 * u)
    whole, cut = (Solver(law, function(box("interval"), 1, 1.0)) for _ in range(2))
    whole.run(0.2, dt=0.01)
    cut.run(0.1, dt=0.01)
    saved = cut.u.x.array.copy()
    if change == "repeat":
        for _ in range(2):
            cut.step(0.01)
            cut.u.x.array[:], cut.t = saved, cut.t - 0.01
    elif change == "spin-up":
        cut.t = 0.0
    else:
        cut.u.x.array[:], cut.t = np.nextafter(saved, 2), np.nextafter(0.1, 1)
    cut.run(cut.t + 0.1, dt=0.01)
    assert distance(whole.u, cut.u) < 1e-10 and extremes(whole.u)[1] < 0.9
