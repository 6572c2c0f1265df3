"""The steady problem of the paper's section 6."""

import numpy as np
import pytest
import ufl

from cgweno_dolfinx import Scheme, l1_error, solve_steady
from cgweno_dolfinx._parallel import value_range
from helpers import BACKENDS, WORLD, box, burgers, drift, function, jittered, mostly_slow
from studies import steady


@pytest.mark.parametrize("degree", mostly_slow([1, 2, 3], fast=[1]))
def test_order_on_irregular_triangles(degree):
    meshes = [jittered(box("triangle", n), n) for n in (8, 32)]
    errors = [steady.smooth_error(mesh, degree)[0] for mesh in meshes]
    consistency = [steady.consistency_error(mesh, degree) for mesh in meshes]
    assert np.log2(errors[0] / errors[1]) / 2 > degree + 0.5 and errors[1] < 0.5 / 32 ** (
        degree + 1
    )
    assert np.log2(consistency[0] / consistency[1]) / 2 > degree + 0.4


def layer_law():
    return drift(2, inflow=lambda x, t: ufl.conditional(x[1] > 0.25, 1, 0))


@pytest.mark.ranks
@pytest.mark.parametrize("backend", BACKENDS)
def test_interior_layer_has_no_ripples(backend):
    ranges = {}
    for method in "ho", "weno":
        u = function(box("quadrilateral", 16), 2, 0.0)
        assert solve_steady(layer_law(), u, Scheme(method=method), backend=backend).residual <= 1e-8
        downstream = u.function_space.tabulate_dof_coordinates()[:, 0] > 0.1
        ranges[method] = value_range(WORLD, u.x.array[downstream])
    assert ranges["weno"] == pytest.approx((0, 1), abs=2e-3) and ranges["ho"][1] > 1.03


def test_nonlinear_flux():
    u = function(box("interval", 16), 2, 1.0)
    solve_steady(burgers(1, inflow=1.0, source=1.0), u)
    assert l1_error(u, lambda x: np.sqrt(1 + 2 * x[0])) < 1e-5


def test_zero_solution():
    u = function(box("interval", 16), 2, 0.0)
    assert solve_steady(drift(1, inflow=0.0), u).residual == 0


@pytest.mark.ranks
def test_failure_gives_the_residual():
    u = function(box("quadrilateral", 16), 2, 0.0)
    with pytest.raises(RuntimeError, match=r"after 5 iterations at a relative residual of \d"):
        solve_steady(layer_law(), u, max_iterations=5)
    with pytest.raises(RuntimeError, match="stalled"):
        solve_steady(layer_law(), u, rtol=1e-30)
    assert l1_error(u, lambda x: x[1] > 0.25 + 0.6 * x[0]) < 0.06  # the layer is a cell wide
