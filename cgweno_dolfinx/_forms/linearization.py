"""A sparse approximation to the Jacobian of the steady equations, for frozen viscosities."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import Part, WeakForm
from cgweno_dolfinx._forms.backend import galerkin_form, measure
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.spaces import blocked


class Linearization:
    """The exact Galerkin and low-order parts, and a high-order part that recovers by averaging.

    The L2 projection is dense, and the average A on the nodal rule is sparse. With the viscous
    matrix K, its moments C and its weights W, the high-order part is K - C^T A - A^T (C - W A).
    """

    def __init__(self, grid: Discretization, form: WeakForm, metric: Metric) -> None:
        self._grid = grid
        self._viscosities = high, low = grid.cell_function("high"), grid.cell_function("low")
        vectors = blocked(grid.space, (grid.gdim,))
        v, w = ufl.TrialFunction(grid.space), ufl.TestFunction(grid.space)
        g, z = ufl.TrialFunction(vectors), ufl.TestFunction(vectors)
        dx, dx_nodal = measure(grid, grid.rule), measure(grid, grid.nodal)
        flux = metric.tensor() * ufl.grad(v)
        diffusion = ufl.dot(flux, ufl.grad(w))
        jacobian = -ufl.derivative(galerkin_form(grid, form, Part.ALL, w), form.u, v)
        forms = [
            jacobian + low * diffusion * dx + high * diffusion * dx_nodal,
            high * ufl.dot(flux, z) * dx_nodal,
            high * ufl.dot(metric.tensor() * g, z) * dx_nodal,
            ufl.dot(ufl.grad(v), z) * dx_nodal,
        ]
        *self._forms, moments = (compat.compile_form(grid.comm, f, grid.jit_options) for f in forms)
        self._average = compat.assemble_matrix(moments)
        scales = self._average.createVecLeft()
        scales.array_w[:] = np.repeat(1 / grid.integrals(grid.nodal).owned, grid.gdim)
        self._average.diagonalScale(scales, None)

    def matrix(self, blend: np.ndarray) -> Any:
        """The matrix at the present state, for a back end's ``blend``."""
        gamma, high, low = blend
        self._grid.set_cells(self._viscosities[0], gamma * high)
        self._grid.set_cells(self._viscosities[1], (1 - gamma) * low)
        matrix, moments, weights = map(compat.assemble_matrix, self._forms)
        average, different = self._average, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        matrix.axpy(-1.0, moments.transposeMatMult(average), different)
        moments.axpy(-1.0, weights.matMult(average), different)
        matrix.axpy(-1.0, average.transposeMatMult(moments), different)
        return matrix
