"""A peer: SUPG with Crank-Nicolson, as a FEniCSx user would write it, for an inflow of zero.

With a fixed velocity the matrix is factored once. With a changing one it is assembled at every
step, and GMRES with ILU is then faster than a new factor.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc


def solve(u: fem.Function, v: fem.Function, steps: int, update: Callable | None) -> None:
    """Bring ``u`` to t = 1. ``update(t)`` sets the velocity, if that changes."""
    space, mesh = u.function_space, u.function_space.mesh
    trial, w, dt = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(mesh, 1 / steps)
    degree = space.ufl_element().degree
    h = ufl.CellDiameter(mesh) / degree
    tau = 1 / ufl.sqrt((2 / dt) ** 2 + 4 * ufl.dot(v, v) / h**2)
    test, dx = w + tau * ufl.dot(v, ufl.grad(w)), ufl.dx(degree=2 * degree + 1)
    inward = ufl.min_value(ufl.dot(v, ufl.FacetNormal(mesh)), 0)

    def side(c: ufl.core.expr.Expr, sign: int) -> ufl.Form:
        carried = ufl.dot(v, ufl.grad(c)) * test * dx - inward * c * w * ufl.ds(degree=2 * degree)
        return c * test * dx + sign * dt / 2 * carried

    left, right = fem.form([side(trial, 1), side(trial if update is None else u, -1)])
    matrix, load = petsc.assemble_matrix(left), u.x.petsc_vec.duplicate()
    matrix.assemble()
    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(matrix)
    if update is None:
        explicit = petsc.assemble_matrix(right)
        explicit.assemble()
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
    else:
        ksp.setTolerances(rtol=1e-8)
        ksp.setInitialGuessNonzero(True)
    for t in (np.arange(steps) + 0.5) / steps:
        if update is None:
            explicit.mult(u.x.petsc_vec, load)
        else:
            update(t)
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, left)
            matrix.assemble()
            load.array_w[:] = fem.assemble_vector(right).array
        ksp.solve(load, u.x.petsc_vec)
