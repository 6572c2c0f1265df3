"""The kernels' own elementary functions and values of Functions equal the libraries'."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.program import Program
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._pointwise.table import Table
from cgweno_dolfinx._pointwise.translate import Translator, states
from cgweno_dolfinx._simd.lanes import LANES
from cgweno_dolfinx._space.discretization import Discretization
from helpers import CELLS, box, curved, mostly_slow, run_tape

SPECIAL = [0.0, 1.0, -1.0, np.pi, np.pi / 2, 1e-310, 1e300, -1e9, 709.7, -740, np.inf, np.nan]


def by_tape(operation, *arguments):
    inputs = states(len(arguments))
    tape, results = Program([graph.apply(operation, *inputs)], inputs).tape, []
    for batch in np.reshape(arguments, (len(arguments), -1, LANES)).swapaxes(0, 1):
        tape.registers[: len(batch)] = batch
        run_tape(tape)
        results.append(tape.registers[tape.outputs[0]].copy())
    return np.ravel(results)


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "tanh", "ln"])
def test_elementary_functions_are_exact_to_round_off(name):
    random = np.random.default_rng(0)
    sizes = 10 ** np.sort(random.uniform(-20, 7, 200 * LANES))
    turns = np.arange(-10 * LANES, 10 * LANES) * np.pi / 2
    near_one = 1 + random.normal(size=4 * LANES) * 1e-6
    x = np.concatenate([sizes, -sizes, turns, near_one, np.repeat(SPECIAL, 8)])
    with np.errstate(all="ignore"):
        expected = getattr(np, name.replace("ln", "log"))(x)
    floor = 1e-29 if name in ("sin", "cos") else 1e-322  # pi is taken to 32 digits
    np.testing.assert_allclose(by_tape(name, x), expected, rtol=1e-15, atol=floor)


def test_powers_are():
    random = np.random.default_rng(0)
    bases = np.concatenate([10 ** random.uniform(-3, 3, 3200), np.repeat(SPECIAL, 96)])
    exponents = np.concatenate([random.uniform(-4, 4, 3200), np.tile(np.repeat(SPECIAL, 8), 12)])
    with np.errstate(all="ignore"):
        expected = bases**exponents
    tolerance = np.where(np.arange(len(bases)) < 3200, 1e-14, 2e-13)  # y ln x is up to 700
    same = np.isclose(by_tape("pow", bases, exponents), expected, tolerance, 1e-322, equal_nan=True)
    assert same.all()


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cell", "bend"),
    mostly_slow(
        [(cell, bend) for cell in CELLS for bend in (False, True)],
        fast=[("triangle", False), ("quadrilateral", True)],
    ),
)
def test_functions_are_evaluated_as_by_dolfinx(cell, bend):
    mesh = curved(box(cell)) if bend else box(cell)
    dim, element = mesh.geometry.dim, lambda *a, **k: basix.ufl.element(a[0], cell, *a[1:], **k)
    kinds = [element("P", 3), element("DG", 0), element("P", 2, shape=(3,))]
    kinds += [element("DG", 1, shape=(2, 2)), element("P", 1, shape=(2, 2), symmetry=True)]
    kinds += [basix.ufl.mixed_element([kinds[2], element("P", 1)])]
    kinds += [element("RT", 1) if dim > 1 else element("P", 1, shape=(1,))]
    functions = [fem.Function(fem.functionspace(mesh, kind)) for kind in kinds]
    cubic, flat, vector, matrix, symmetric, mixed, flux = functions
    x, constant = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    expressions = [cubic * x[0] + constant, flat * ufl.grad(cubic), ufl.grad(vector), vector.sub(0)]
    expressions += [matrix[1, 0], symmetric[1, 0], *ufl.split(mixed), mixed.sub(1), mixed.sub(0)]
    expressions += [flux * ufl.exp(cubic), x]
    grid = Discretization(cubic.function_space)
    translate = Translator(fem.Function(cubic.function_space))
    nodes = [node for expression in expressions for node in translate(expression)]
    for sites in grid.cell_sites(grid.gauss.points), grid.facet_sites(grid.boundary):
        table, reference = Table(sites, nodes), Tabulator(sites, nodes)
        array, ends = table.zeros(), np.empty((len(sites.cells), 2 * len(nodes)))
        for constant.value in 1.0, 2.0:
            for function in functions:
                function.x.array[:] = np.sin(constant.value * np.arange(function.x.array.size))
            table.fill(array)
            table.fill_hulls(ends)
            expected = reference.values()
            values = array.swapaxes(1, 2).reshape(-1, *expected.shape[1:])[: len(expected)]
            assert values == pytest.approx(expected, abs=1e-10)
            assert ends[:, 0::2] == pytest.approx(expected.min(axis=1), abs=1e-10)
            assert ends[:, 1::2] == pytest.approx(expected.max(axis=1), abs=1e-10)
