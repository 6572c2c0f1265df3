"""Random UFL: the tape must equal FFCx, and lie within its interval."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cgweno_dolfinx._pointwise.algebra import is_zero
from cgweno_dolfinx._pointwise.enclosure import Enclosure
from cgweno_dolfinx._pointwise.graph import evaluator
from cgweno_dolfinx._pointwise.program import Program, tables_of
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._pointwise.translate import Translator, states
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._simd.lanes import LANES
from cgweno_dolfinx._space.discretization import Discretization
from helpers import box, function, mostly_slow, run_tape

pytestmark = pytest.mark.serial
POINTS = np.random.default_rng(0).random((LANES, 2))


class World:
    """A mesh whose cells hold ranges of u that are wide, narrow, and at or across zero."""

    def __init__(self):
        mesh = box("quadrilateral", 4, comm=MPI.COMM_SELF)
        self.u = fem.Function(fem.functionspace(mesh, ("DG", 1)))
        ends = [(-2, 2), (0, 1), (-1, 0), (0, 0), (0.3, 0.31), (-1e-3, 1e-3), (1, 3), (-3, -0.5)]
        self.ranges = np.array(ends * 2, dtype=float)
        self.u.x.array[self.u.function_space.dofmap.list] = self.ranges[:, [0, 1, 0, 1]]
        self.t, self.constant = fem.Constant(mesh, 0.0), fem.Constant(mesh, (0.7, -2.0))
        self.field, self.x = (
            function(mesh, 2, lambda x: x[0] ** 2 - x[1]),
            ufl.SpatialCoordinate(mesh),
        )
        self.translate = Translator(self.u, self.t)
        self.sites = Discretization(self.field.function_space).cell_sites(POINTS)
        self.mesh = mesh

    def by_ffcx(self, expressions):
        vector = ufl.as_vector([self.u, *expressions])
        return compat.compile_expression(self.mesh.comm, vector, POINTS)(
            self.mesh, self.sites.cells
        )

    def by_tape(self, root, u):
        tables = tables_of([root])
        tape, result = Program([root], [*states(1), *tables]).current(), np.empty_like(u)
        for cell, values in enumerate(Tabulator(self.sites, tables).values()):
            tape.registers[0], tape.registers[1 : 1 + len(tables)] = u[cell], values.T
            run_tape(tape)
            result[cell] = tape.registers[tape.outputs[0]]
        return result

    def check(self, expressions):
        """Returns how many values could be compared."""
        self.t.value = 0.6
        u, *right = np.moveaxis(self.by_ffcx(expressions), -1, 0)
        compared = 0
        for expression, expected in zip(expressions, right, strict=True):
            (root,) = self.translate(expression)
            values = self.by_tape(root, u)
            # Where the last digit of u matters, as at a pole, the two may round differently.
            with np.errstate(all="ignore"):
                moved = self.by_tape(root, u * (1 + 1e-12))
                sound = (abs(expected) < 1e6) & (abs(moved - values) < 1e-7 * (1 + abs(values)))
            assert np.isfinite(values[abs(expected) < 1e6]).all(), expression
            assert values[sound] == pytest.approx(expected[sound], rel=1e-7, abs=1e-7), expression
            enclosure = Enclosure(root, self.sites, *self.translate(self.t))
            for times in (0.6, 0.6), (-0.2, 0.9):
                low, high = enclosure(times, self.ranges[None], [(-3.0, 3.0)])[..., None]
                slack = 1e-9 * (1 + abs(np.where(sound, values, 0)))
                assert ((low <= values + slack) & (values - slack <= high))[sound].all(), expression
            compared += sound.sum()
        return compared


@pytest.fixture(scope="module")
def world():
    return World()


def draw(world, random, depth):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    def scalar():
        return draw(world, random, depth - 1)

    def vector():
        return pick(lambda: ufl.as_vector([scalar(), scalar()]), lambda: scalar() * world.x)()

    def condition():
        simple = pick(ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne)(world.u, pick(0, scalar()))
        other = ufl.lt(scalar(), 0.4321)
        return pick(simple, ufl.Not(simple), ufl.And(simple, other), ufl.Not(ufl.Or(simple, other)))

    def derivative():
        point = ufl.variable(vector())
        return ufl.diff(ufl.sin(point[0]) * point[1] ** 2, point)[pick(0, 1)]

    if depth == 0:
        u, x, constant = world.u, world.x, world.constant
        return pick(u, u, u, u - 0.5, world.t, x[0], x[1] - 0.4, constant[1], world.field.dx(0))
    functions = ufl.sin, ufl.cos, ufl.tan, ufl.exp, ufl.ln, ufl.sqrt, abs, ufl.tanh, ufl.sinh
    functions += ufl.cosh, ufl.asin, ufl.acos, ufl.atan, ufl.erf, ufl.sign
    return pick(
        lambda: pick(*functions)(scalar()),
        lambda: pick(*functions)(scalar()),
        lambda: scalar() + scalar() * random.normal(),
        lambda: scalar() * scalar(),
        lambda: scalar() / scalar(),
        lambda: scalar() ** pick(2, 3, -1, -2, 0.5, -1.5, -17, 18, world.constant[1], scalar()),
        lambda: pick(ufl.min_value, ufl.max_value, ufl.atan2)(scalar(), scalar()),
        lambda: ufl.conditional(condition(), scalar(), scalar()),
        lambda: ufl.conditional(condition(), vector(), vector())[1],
        lambda: ufl.dot(ufl.variable(vector()), ufl.perp(vector()) + world.constant),
        lambda: ufl.det(ufl.Identity(2) + ufl.outer(vector(), world.constant)),
        derivative,
    )()


@pytest.mark.parametrize("seed", mostly_slow(range(12), fast=[0]))
def test_random_expressions(world, seed):
    random = np.random.default_rng(seed)
    expressions = [draw(world, random, 1 + k % 3) for k in range(30)]
    assert world.check(expressions) > 0.5 * 30 * 16 * LANES


def test_expressions_with_awkward_bounds(world):
    u, power = world.u, world.constant[1]
    state = ufl.variable(u)
    expressions = [ufl.conditional(ufl.Not(ufl.ne(u, 0)), 5, u), u**power, u ** (power - 1), u**-17]
    expressions += [u**u, ufl.diff(state**state, state), u * ufl.ln(u), 1 / (1 + ufl.exp(800 * u))]
    assert world.check(expressions) > 0.5 * len(expressions) * 16 * LANES


@pytest.mark.parametrize("half", [1e-2, 1e-3, 1e-7])
@pytest.mark.parametrize("at", [0.0, 1.0])
def test_bounds_stay_close_at_a_steep_saturation(world, half, at):
    state = ufl.variable(world.u)
    amount = state if at == 0 else 1 - state
    (slope,) = world.translate(ufl.diff(amount / (half + amount), state))
    ranges = np.tile([0.0, 1.0], (1, 16, 1))
    bounds = Enclosure(slope, world.sites, *world.translate(world.t))((0, 0), ranges, [(0.0, 1.0)])
    assert 1 - 1e-6 <= abs(bounds).max() * half < 1.3


def test_only_what_is_zero_is_proved_so(world):
    (x, y), t = world.x, world.t
    swirl = [ufl.sin(np.pi * x) ** 2 * ufl.sin(2 * np.pi * y), -(ufl.sin(np.pi * y) ** 2)]
    swirl[1] *= ufl.sin(2 * np.pi * x)
    solenoidal = [
        ufl.as_vector(swirl) * ufl.conditional(t < 1, 1, -1),
        ufl.curl(ufl.exp(-(x**2) - t * y**2) / (2 + x * y)),
        ufl.curl(ufl.tanh(10 * y - ufl.cos(x - t)) * ufl.sqrt(1 + x**2)),
        ufl.as_vector([-y, x]) / (1 + x**2 + y**2),
    ]
    assert all(is_zero(*world.translate(ufl.div(field))) for field in solenoidal)
    for change in 1e-9 * x, ufl.exp(-1e4 * (x - 0.9) ** 2), ufl.exp(-1e3 * (t - 5) ** 2) * x:
        assert not is_zero(*world.translate(ufl.div(solenoidal[0] + ufl.as_vector([change, 0]))))


def test_a_translation_outlives_the_parts_that_ufl_drops(world):
    """Comparing two expressions gives one the other's operands, and frees its own for reuse."""
    translate, u = Translator(world.u, world.t), world.u
    for k in range(1, 200):
        expression = ufl.sin(u + k / 7)
        (root,) = translate(expression)
        assert expression == ufl.sin(u + k / 7)
        assert evaluator([root])(lambda node: 0.3) == pytest.approx([np.sin(0.3 + k / 7)])
