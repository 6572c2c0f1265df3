"""Elements, beds and initial states for the tests of shallow water."""

import numpy as np
import pytest

from cgweno_dolfinx import (
    Scheme,
    ShallowWater,
    Solver,
)
from cgweno_dolfinx._runtime.parallel import value_range
from helpers import (
    BASES,
    WORLD,
    columns,
    function,
    mostly_slow,
)

CG = BASES[0]
ELEMENTS = [
    (cell, p, basis)
    for cell in ("interval", "quadrilateral", "triangle")
    for p in (1, 2, 3, 4)
    for basis in BASES
    if basis == "DG" or cell != "triangle" or p == 1
]


def elements(*fast, dim=None):
    cases = [case for case in ELEMENTS if dim is None or case[0] != "interval"]
    return pytest.mark.parametrize(("cell", "degree", "basis"), mostly_slow(cases, fast))


def hills(x):
    random = np.random.default_rng(3)
    return 0.03 * np.sin(
        random.uniform(-18, 18, (8, 2)) @ x[:2] + random.uniform(0, 6, (8, 1))
    ).sum(0)


def flood(mesh, degree, basis, level, ground=hills, scheme=None, backend="auto", **terms):
    """Still water up to a level, which is a number or a function of x."""
    bed = function(mesh, degree, ground, basis)
    u = function(mesh, degree, [level] + [0.0] * mesh.geometry.dim, basis)
    columns(u)[0] = np.maximum(columns(u)[0] - bed.x.array, 0)
    law = ShallowWater(bed=bed, **(terms or {"walls": True}))
    return Solver(law, u, scheme or Scheme.sharp(), backend=backend)


def greatest(values):
    return value_range(WORLD, abs(values))[1]


def normal_depth(discharge, manning, slope):
    """Where friction balances gravity."""
    return (discharge * manning / slope**0.5) ** 0.6
