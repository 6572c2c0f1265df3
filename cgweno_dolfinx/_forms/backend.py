"""The semi-discrete scheme in UFL. This module defines it; the kernels only repeat it faster."""

import functools
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import WeakForm
from cgweno_dolfinx._mass.base import Mass, recover
from cgweno_dolfinx._mass.cellwise import answer_matrices
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._schemes.scheme import Stabilization
from cgweno_dolfinx._simd.lanes import to_lanes
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.spaces import blocked
from cgweno_dolfinx._space.vectors import CellVector, Ghosted


def measure(grid: Discretization, rule: Rule) -> ufl.Measure:
    """dx with one of the grid's rules."""
    return ufl.dx(domain=grid.mesh, metadata=rule.metadata())


def galerkin_form(grid: Discretization, form: WeakForm, w: Any) -> ufl.Form:
    """The unstabilized right-hand side. The flux is integrated by parts, which conserves mass."""
    dx = measure(grid, grid.rule)
    sides = [(k, facets.ravel()) for k, (facets, _) in enumerate(form.boundary)]
    ds = ufl.ds(domain=grid.mesh, subdomain_data=sides, metadata=grid.facet_rule.metadata)
    # A term that is zero, but not to UFL, keeps the form a form if the law has no other.
    nothing = fem.Constant(grid.mesh, 0.0) * form.u
    result = (ufl.inner(form.flux, ufl.grad(w)) + ufl.inner(form.source + nothing, w)) * dx
    for k, (_, flux) in enumerate(form.boundary):
        result -= ufl.inner(flux + nothing, w) * ds(k)
    return result


class FormBackend:
    """The weak right-hand side: the Galerkin terms less the stabilization.

    With the recovery operator P, g = P grad u and r = gamma high S (grad u - g), the stabilization
    is (r, grad w - P grad w) + ((1 - gamma) low S grad u, grad w). Moving P onto r frees w of it.

    Args:
        grid: The discretization.
        recovery_rule: The rule by which P takes moments.
        recovery_mass: The mass matrix of that rule.
        form: The law.
        metric: Gives the shape S of the viscosity.
    """

    def __init__(
        self,
        grid: Discretization,
        recovery_rule: Rule,
        recovery_mass: Mass,
        form: WeakForm,
        metric: Metric,
    ) -> None:
        self._grid, self._mass = grid, recovery_mass
        self.blend = np.zeros((3, grid.count))
        gamma, high, low = form.gamma, grid.cell_function("high"), grid.cell_function("low")
        self._blend_functions = gamma, high, low

        u, vectors = form.u, blocked(grid.space, (*form.u.ufl_shape, grid.gdim))
        g, self._recovered_r = fem.Function(vectors), fem.Function(vectors)
        z, self._dx_recovery = ufl.TestFunction(vectors), measure(grid, recovery_rule)
        shape, dx = metric.tensor(), measure(grid, grid.rule)

        def shaped(gradient: Any) -> Any:
            if not u.ufl_shape:
                return shape * gradient
            return ufl.as_tensor(
                [int(on) * shape * gradient[k, :] for k, on in enumerate(form.moves)]
            )

        r = gamma * high * shaped(ufl.grad(u) - g)
        self._form, self._viscous_flux = form, r + (1 - gamma) * low * shaped(ufl.grad(u))
        self._recoveries = [
            (self._compile(ufl.inner(ufl.grad(u), z) * self._dx_recovery), Ghosted.of(g)),
            (self._compile(ufl.inner(r, z) * dx), Ghosted.of(self._recovered_r)),
        ]
        self._tested: dict[tuple[bool, bool], Any] = {}

    def _compile(self, form: ufl.Form) -> Any:
        return compat.compile_form(self._grid.comm, form, self._grid.jit_options)

    @functools.cached_property
    def _broken(self) -> fem.FunctionSpace:
        """The space of u, cut apart at the facets."""
        grid, variant = self._grid, basix.LagrangeVariant.gll_warped
        element = basix.ufl.element("DG", grid.geometry.cell, grid.degree, lagrange_variant=variant)
        return fem.functionspace(grid.mesh, element)

    @functools.cached_property
    def _moments(self) -> Any:
        """The form of each cell's moments of the flux, along the reference axes, and the source."""
        grid, form = self._grid, self._form
        flux, source = form.own or (form.flux, form.source)
        flux = ufl.dot(flux, ufl.JacobianInverse(grid.mesh).T)
        parts = [flux[..., j] for j in range(grid.dim)]
        terms = ufl.as_tensor([*parts, source + fem.Constant(grid.mesh, 0.0) * form.u])
        z = ufl.TestFunction(blocked(self._broken, terms.ufl_shape))
        return self._compile(ufl.inner(terms, z) * measure(grid, grid.rule))

    def _answer(self, answers: Ghosted) -> None:
        grid, width = self._grid, answers.array.shape[1]
        moments = fem.assemble_vector(self._moments).array.reshape(-1, grid.dim + 1, width)
        moments = moments[self._broken.dofmap.list[: grid.count]]
        own = np.einsum("jab,cbjk->cak", answer_matrices(grid), moments, optimize=True)
        np.add.at(answers.array, grid.dofs, own)

    def _assemble(self, result: Ghosted | CellVector, galerkin: bool) -> None:
        """Add the Galerkin terms, or else the stabilization."""
        grid, by_cell = self._grid, isinstance(result, CellVector)
        if (by_cell, galerkin) not in self._tested:
            u = self._form.u
            w = ufl.TestFunction(
                blocked(self._broken, u.ufl_shape) if by_cell else u.function_space
            )
            form = ufl.inner(self._recovered_r, ufl.grad(w)) * self._dx_recovery
            form -= ufl.inner(self._viscous_flux, ufl.grad(w)) * measure(grid, grid.rule)
            form = galerkin_form(grid, self._form, w) if galerkin else form
            self._tested[by_cell, galerkin] = self._compile(form)
        if not by_cell:
            fem.assemble_vector(result.array.reshape(-1), self._tested[by_cell, galerkin])
            return
        loads = fem.assemble_vector(self._tested[by_cell, galerkin]).array
        loads = loads.reshape(-1, len(result.array))[self._broken.dofmap.list[: grid.count]]
        for k, own in enumerate(result.array):
            own += to_lanes(loads[..., k], fill=0.0)

    def refresh(self) -> None:
        """Nothing to do: the forms read the user's Functions and Constants themselves."""

    def add_to(
        self,
        result: Ghosted | CellVector,
        galerkin: bool,
        stabilization: Stabilization,
        answers: Ghosted | None = None,
    ) -> None:
        """Add this rank's part of the stabilization, with or without the Galerkin terms."""
        if answers is not None:
            self._answer(answers)
        if galerkin:
            self._assemble(result, True)
        if not stabilization.viscous:
            return
        blend = self.blend * [[1], [stabilization.recovered], [1]]
        for function, values in zip(self._blend_functions, blend, strict=True):
            self._grid.set_cells(function, values)
        for use, (form, field) in enumerate(self._recoveries):
            field.array.fill(0.0)
            if (stabilization.recovered, stabilization.symmetric)[use]:
                fem.assemble_vector(field.array.reshape(-1), form)
                recover(self._mass, field, use)
        self._assemble(result, False)
