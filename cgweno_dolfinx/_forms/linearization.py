"""A sparse approximation to the Jacobian of the steady equations, for frozen viscosities."""

import enum
import functools
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from ufl.algorithms import extract_type

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import Face, Part, Term, WeakForm
from cgweno_dolfinx._forms.backend import shaped
from cgweno_dolfinx._forms.galerkin import Derivative, measure
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.spaces import blocked


class Jacobian(enum.Enum):
    """That of the scheme; or for gamma = 0, with or without the diffusivity's derivative."""

    WHOLE = enum.auto()
    LOW_ORDER = enum.auto()
    LAGGED = enum.auto()


class Linearization:
    """The exact Galerkin and low-order parts, and a high-order part that recovers by averaging.

    The L2 projection is dense, and the average A on the nodal rule is sparse. With the viscous
    matrix K, its moments C and its weights W, the high-order part is K - C^T A - A^T (C - W A).
    A DG space has none.

    Attributes:
        is_linear: Whether the Galerkin part is the same for any u.
    """

    def __init__(self, grid: Discretization, form: WeakForm, metric: Metric) -> None:
        self._grid, self._form, space = grid, form, form.u.function_space
        self._viscosities = high, low = grid.cell_function("high"), grid.cell_function("low")
        vectors = blocked(grid.space, (*form.u.ufl_shape, grid.gdim))
        v, w = ufl.TrialFunction(space), ufl.TestFunction(space)
        g, z = ufl.TrialFunction(vectors), ufl.TestFunction(vectors)
        dx, dx_nodal = measure(grid, grid.rule), measure(grid, grid.nodal)
        # A term that is zero, but not to UFL, keeps each a form if no component is stabilized.
        flux, of_g = (shaped(form, metric, a) + (high - high) * a for a in (ufl.grad(v), g))
        diffusion = ufl.inner(flux, ufl.grad(w))
        self._low_order = -low * diffusion * dx
        self._derivative = Derivative(
            grid, form, Part.ALL, self._low_order - high * diffusion * dx_nodal
        )
        self.is_linear = not any(item is form.u for item in self._derivative.inputs)
        if grid.is_dg:
            return
        forms = [
            high * ufl.inner(flux, z) * dx_nodal,
            high * ufl.inner(of_g, z) * dx_nodal,
            ufl.inner(ufl.grad(v), z) * dx_nodal,
        ]
        *self._forms, moments = (compat.compile_form(grid.comm, f, grid.jit_options) for f in forms)
        self._average = compat.assemble_matrix(moments)
        scales, weights = self._average.createVecLeft(), grid.integrals(grid.nodal).owned
        scales.array_w[:] = np.repeat(1 / weights, vectors.dofmap.index_map_bs)
        self._average.diagonalScale(scales, None)

    @functools.cached_property
    def _lagged(self) -> Derivative:
        """The low-order one, as if the diffusivity did not follow u."""
        form, term = self._form, self._form.terms[Part.DIFFUSION]
        other = ufl.Coefficient(form.u.function_space)

        def lag(expression: Any) -> Any:  # u is a UFL variable only within the user's own terms
            if expression is None:
                return None
            variables = extract_type(expression, ufl.classes.Variable)
            return ufl.replace(
                expression, {v: other for v in variables if v.expression() is form.u}
            )

        faces = [
            face if face.moment is None else Face(face.facets, *map(lag, face[1:]))
            for face in term.faces
        ]
        lagged = {Part.DIFFUSION: Term(lag(term.flux), term.source, tuple(faces))}
        finish = functools.partial(ufl.replace, mapping={other: form.u})
        form = form._replace(terms=form.terms | lagged)
        return Derivative(self._grid, form, Part.ALL, self._low_order, finish)

    def matrix(self, blend: np.ndarray, kind: Jacobian) -> Any:
        """That of minus the right-hand side at the present state, for a back end's ``blend``."""
        gamma, high, low = blend
        self._grid.set_cells(self._viscosities[0], gamma * high)
        self._grid.set_cells(self._viscosities[1], (1 - gamma) * low)
        matrix = (self._lagged if kind is Jacobian.LAGGED else self._derivative).matrix()
        matrix.scale(-1.0)
        if kind is not Jacobian.WHOLE or self._grid.is_dg:
            return matrix
        moments, weights = map(compat.assemble_matrix, self._forms)
        average, different = self._average, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        matrix.axpy(-1.0, moments.transposeMatMult(average), different)
        moments.axpy(-1.0, weights.matMult(average), different)
        matrix.axpy(-1.0, average.transposeMatMult(moments), different)
        return matrix
