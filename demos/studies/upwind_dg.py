"""A peer: upwind DG with three-stage Runge-Kutta, as a FEniCSx user would write it; no limiter.

With a fixed velocity the operator is one sparse matrix. With a changing one, each stage assembles
a vector. The inflow is zero.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import eigs


def _form(c: ufl.core.expr.Expr, w: ufl.Argument, v: fem.Function) -> fem.Form:
    normal, degree = ufl.FacetNormal(v.function_space.mesh), 2 * w.ufl_element().degree
    out = ufl.max_value(ufl.dot(v, normal), 0) * c
    edges = (out("+") - out("-")) * ufl.jump(w) * ufl.dS(degree=degree)
    cells = ufl.dot(c * v, ufl.grad(w)) * ufl.dx(degree=degree)
    return fem.form(cells - edges - out * w * ufl.ds(degree=degree))


def _inverse_mass(space: fem.FunctionSpace) -> sparse.csr_array:
    mass = fem.assemble_matrix(
        fem.form(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
    )
    size = space.dofmap.list.shape[1]
    blocks = mass.to_scipy().tobsr((size, size))
    blocks.data[:] = np.linalg.inv(blocks.data)
    return blocks.tocsr()


def _operator(space: fem.FunctionSpace, v: fem.Function) -> sparse.csr_array:
    matrix = fem.assemble_matrix(_form(ufl.TrialFunction(space), ufl.TestFunction(space), v))
    result = _inverse_mass(space) @ matrix.to_scipy()
    result.data[abs(result.data) < 1e-13 * result.data.max()] = 0
    result.eliminate_zeros()
    return result


def stable_steps(space: fem.FunctionSpace, v: fem.Function) -> int:
    """As few as the greatest eigenvalue allows."""
    return int(abs(eigs(_operator(space, v), 1, tol=3e-2)[0][0]) / 2.3) + 1


def solve(u: fem.Function, v: fem.Function, steps: int, update: Callable | None) -> None:
    """Bring ``u`` to t = 1. ``update(t)`` sets the velocity, if that changes."""
    space, values = u.function_space, u.x.array
    matrix = (_operator(space, v) if update is None else _inverse_mass(space)) / steps
    form = None if update is None else _form(u, ufl.TestFunction(space), v)
    for t in (np.arange(steps) + 0.5) / steps:
        if update is not None:
            update(t)
        start = values.copy()
        for share in 1, 1 / 4, 2 / 3:
            change = matrix @ (values if form is None else fem.assemble_vector(form).array)
            values[:] = start + share * (values + change - start)
