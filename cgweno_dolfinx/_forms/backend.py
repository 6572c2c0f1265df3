"""The semi-discrete scheme in UFL. This module defines it; the kernels only repeat it faster."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.terms import Terms
from cgweno_dolfinx._mass.base import Mass, recover
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.vectors import Ghosted


def measure(grid: Discretization, rule: Rule) -> ufl.Measure:
    """dx with one of the grid's rules."""
    return ufl.dx(domain=grid.mesh, metadata=rule.metadata())


def galerkin_form(grid: Discretization, terms: Terms) -> ufl.Form:
    """The unstabilized right-hand side. The flux is integrated by parts, which conserves mass."""
    w, dx = ufl.TestFunction(grid.space), measure(grid, grid.rule)
    parts = [(k, part.facets.ravel()) for k, part in enumerate(terms.boundary)]
    ds = ufl.ds(domain=grid.mesh, subdomain_data=parts, metadata=grid.facet_rule.metadata)
    # A term that is zero, but not to UFL, keeps the form a form if the law has no other.
    nothing = fem.Constant(grid.mesh, 0.0) * terms.u
    form = (ufl.dot(terms.flux, ufl.grad(w)) + (terms.source + nothing) * w) * dx
    for k, part in enumerate(terms.boundary):
        form -= (part.flux + nothing) * w * ds(k)
    return form


class FormBackend:
    """The weak right-hand side: the Galerkin terms less the stabilization.

    With the recovery operator P, g = P grad u and r = gamma high S (grad u - g), the stabilization
    is (r, grad w - P grad w) + ((1 - gamma) low S grad u, grad w). Moving P onto r frees w of it.

    Args:
        grid: The discretization.
        terms: The law.
        metric: Gives the shape S of the viscosity.
        recovery_rule: The rule by which P takes moments.
        recovery_mass: The mass matrix of that rule.

    Attributes:
        blend: (3, owned cells), for the caller to set: gamma; high, which is omega nu; and low,
            which is nu times the low-order factor.
    """

    def __init__(
        self,
        grid: Discretization,
        terms: Terms,
        metric: Metric,
        recovery_rule: Rule,
        recovery_mass: Mass,
    ) -> None:
        self._grid, self._mass = grid, recovery_mass
        self.blend = np.zeros((3, grid.count))
        gamma, high, low = terms.gamma, grid.cell_function("high"), grid.cell_function("low")
        self._blend_functions = gamma, high, low

        element = basix.ufl.blocked_element(grid.space.ufl_element(), shape=(grid.gdim,))
        vectors = fem.functionspace(grid.mesh, element)
        g, recovered_r = fem.Function(vectors), fem.Function(vectors)
        u, w, z = terms.u, ufl.TestFunction(grid.space), ufl.TestFunction(vectors)
        dx, dx_recovery = measure(grid, grid.rule), measure(grid, recovery_rule)
        shape = metric.tensor()
        r = gamma * high * shape * (ufl.grad(u) - g)
        stabilization = ufl.dot(r + (1 - gamma) * low * shape * ufl.grad(u), ufl.grad(w)) * dx
        stabilization -= ufl.dot(recovered_r, ufl.grad(w)) * dx_recovery

        def compiled(form: ufl.Form) -> Any:
            return compat.compile_form(grid.comm, form, grid.jit_options)

        self._galerkin = compiled(galerkin_form(grid, terms))
        self._stabilization = compiled(-stabilization)
        self._recoveries = [
            (compiled(ufl.dot(ufl.grad(u), z) * dx_recovery), Ghosted.of(g), ("vms", "ho", "weno")),
            (compiled(ufl.dot(r, z) * dx), Ghosted.of(recovered_r), ("ho", "weno")),
        ]

    def refresh(self) -> None:
        """Nothing to do: the forms read the user's Functions and Constants themselves."""

    def add_to(self, result: Ghosted, galerkin: bool, method: str) -> None:
        """Add this rank's part of a method's stabilization, with or without the Galerkin terms.

        "vms" has no P grad w, "lo" has no r, and "cg" has no stabilization.
        """
        if galerkin:
            fem.assemble_vector(result.array.reshape(-1), self._galerkin)
        if method == "cg":
            return
        for function, values in zip(self._blend_functions, self.blend, strict=True):
            self._grid.set_cells(function, values)
        for use, (form, field, methods) in enumerate(self._recoveries):
            field.array.fill(0.0)
            if method in methods:
                fem.assemble_vector(field.array.reshape(-1), form)
                recover(self._mass, field, use)
        fem.assemble_vector(result.array.reshape(-1), self._stabilization)
