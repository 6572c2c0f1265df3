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
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._schemes.scheme import Stabilization
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.vectors import Ghosted


def measure(grid: Discretization, rule: Rule) -> ufl.Measure:
    """dx with one of the grid's rules."""
    return ufl.dx(domain=grid.mesh, metadata=rule.metadata())


def galerkin_form(grid: Discretization, form: WeakForm) -> ufl.Form:
    """The unstabilized right-hand side. The flux is integrated by parts, which conserves mass."""
    w, dx = ufl.TestFunction(grid.space), measure(grid, grid.rule)
    sides = [(k, facets.ravel()) for k, (facets, _) in enumerate(form.boundary)]
    ds = ufl.ds(domain=grid.mesh, subdomain_data=sides, metadata=grid.facet_rule.metadata)
    # A term that is zero, but not to UFL, keeps the form a form if the law has no other.
    nothing = fem.Constant(grid.mesh, 0.0) * form.u
    result = (ufl.dot(form.flux, ufl.grad(w)) + (form.source + nothing) * w) * dx
    for k, (_, flux) in enumerate(form.boundary):
        result -= (flux + nothing) * w * ds(k)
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

        element = basix.ufl.blocked_element(grid.space.ufl_element(), shape=(grid.gdim,))
        vectors = fem.functionspace(grid.mesh, element)
        g, recovered_r = fem.Function(vectors), fem.Function(vectors)
        u, w, z = form.u, ufl.TestFunction(grid.space), ufl.TestFunction(vectors)
        dx, dx_recovery = measure(grid, grid.rule), measure(grid, recovery_rule)
        shape = metric.tensor()
        r = gamma * high * shape * (ufl.grad(u) - g)
        stabilization = ufl.dot(r + (1 - gamma) * low * shape * ufl.grad(u), ufl.grad(w)) * dx
        stabilization -= ufl.dot(recovered_r, ufl.grad(w)) * dx_recovery

        self._form, self._stabilization = form, self._compile(-stabilization)
        self._recoveries = [
            (self._compile(ufl.dot(ufl.grad(u), z) * dx_recovery), Ghosted.of(g)),
            (self._compile(ufl.dot(r, z) * dx), Ghosted.of(recovered_r)),
        ]

    def _compile(self, form: ufl.Form) -> Any:
        return compat.compile_form(self._grid.comm, form, self._grid.jit_options)

    @functools.cached_property
    def _galerkin(self) -> Any:
        return self._compile(galerkin_form(self._grid, self._form))

    def refresh(self) -> None:
        """Nothing to do: the forms read the user's Functions and Constants themselves."""

    def add_to(self, result: Ghosted, galerkin: bool, stabilization: Stabilization) -> None:
        """Add this rank's part of the stabilization, with or without the Galerkin terms."""
        if galerkin:
            fem.assemble_vector(result.array.reshape(-1), self._galerkin)
        if not stabilization.viscous:
            return
        for function, values in zip(self._blend_functions, self.blend, strict=True):
            self._grid.set_cells(function, values)
        for use, (form, field) in enumerate(self._recoveries):
            field.array.fill(0.0)
            if (stabilization.recovered, stabilization.symmetric)[use]:
                fem.assemble_vector(field.array.reshape(-1), form)
                recover(self._mass, field, use)
        fem.assemble_vector(result.array.reshape(-1), self._stabilization)
