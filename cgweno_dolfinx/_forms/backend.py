"""The semi-discrete scheme in UFL. This module defines it; the kernels only repeat it faster."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx._equations.metric import Metric
from cgweno_dolfinx._equations.weak_form import Part, WeakForm
from cgweno_dolfinx._forms.galerkin import InteriorFacetForms, galerkin_form, measure
from cgweno_dolfinx._mass.base import Mass, Purpose, recover
from cgweno_dolfinx._mass.cellwise import answer_matrices
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._schemes.scheme import Stabilization
from cgweno_dolfinx._simd.lanes import to_lanes
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.spaces import blocked
from cgweno_dolfinx._space.vectors import CellVector, Ghosted


def shaped(form: WeakForm, metric: Metric, gradient: Any) -> Any:
    """The form's weights times S times the gradient of each component."""
    if not form.space.value_shape:
        return form.weights[0][0] * metric.tensor() * gradient
    fluxes = [metric.tensor() * gradient[k, :] for k in range(len(form.weights))]
    return ufl.as_tensor(
        [sum(map(operator.mul, row, fluxes), 0 * fluxes[0]) for row in form.weights]
    )


class FormBackend:
    """The weak right-hand side: the Galerkin terms less the stabilization.

    With the recovery P, g = P grad u and r = gamma high c S (grad u - g), the stabilization is
    (r, grad w - P grad w) + ((1 - gamma) low c S grad u, grad w). Moving P onto r frees w of it.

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

        u, vectors = form.stabilized, blocked(grid.space, (*form.space.value_shape, grid.gdim))
        g, self._recovered_r = fem.Function(vectors), fem.Function(vectors)
        z, self._dx_recovery = ufl.TestFunction(vectors), measure(grid, recovery_rule)
        r = gamma * high * shaped(form, metric, ufl.grad(u) - g)
        low_order = (1 - gamma) * low * shaped(form, metric, ufl.grad(u))
        self._form, self._viscous_flux = form, r + low_order
        self._recoveries = {
            Purpose.GRADIENT: (ufl.inner(ufl.grad(u), z) * self._dx_recovery, Ghosted.of(g)),
            Purpose.VISCOUS_FLUX: (
                ufl.inner(r, z) * measure(grid, grid.rule),
                Ghosted.of(self._recovered_r),
            ),
        }
        self._compiled: dict[tuple, Any] = {}
        self._interior: dict[Part, list[tuple[InteriorFacetForms, list[Any]]]] = {}

    def _compile(self, key: tuple, write: Callable[[], ufl.Form]) -> Any:
        if key not in self._compiled:
            grid = self._grid
            self._compiled[key] = compat.compile_form(grid.comm, write(), grid.jit_options)
        return self._compiled[key]

    def _moments(self, parts: Part) -> ufl.Form:
        """Each cell's moments of the flux, along the reference axes, and of the source."""
        grid, form = self._grid, self._form
        flux, source, _ = form.total(parts, for_own_rates=True)
        flux = ufl.dot(flux, ufl.JacobianInverse(grid.mesh).T)
        axes = [flux[..., j] for j in range(grid.dim)]
        terms = ufl.as_tensor([*axes, source + fem.Constant(grid.mesh, 0.0) * form.u])
        z = ufl.TestFunction(blocked(grid.dg_space, terms.ufl_shape))
        return ufl.inner(terms, z) * measure(grid, grid.rule)

    def _answer(self, answers: Ghosted, parts: Part) -> None:
        grid, width = self._grid, answers.array.shape[1]
        form = self._compile(("moments", parts), lambda: self._moments(parts))
        moments = fem.assemble_vector(form).array.reshape(-1, grid.dim + 1, width)
        moments = moments[grid.dg_space.dofmap.list[: grid.count]]
        own = np.einsum("jab,cbjk->cak", answer_matrices(grid), moments, optimize=True)
        np.add.at(answers.array, grid.dofs, own)

    def _tested(self, by_cell: bool, parts: Part) -> ufl.Form:
        """Some parts of the law, or if there are none, the stabilization."""
        grid, space = self._grid, self._form.space
        w = ufl.TestFunction(blocked(grid.dg_space, space.value_shape) if by_cell else space)
        if parts:
            return galerkin_form(grid, self._form, parts, w)
        form = ufl.inner(self._recovered_r, ufl.grad(w)) * self._dx_recovery
        return form - ufl.inner(self._viscous_flux, ufl.grad(w)) * measure(grid, grid.rule)

    def _assemble(self, result: Ghosted | CellVector, parts: Part) -> None:
        grid, by_cell = self._grid, isinstance(result, CellVector)
        form = self._compile(("tested", by_cell, parts), lambda: self._tested(by_cell, parts))
        if not by_cell:
            fem.assemble_vector(result.array.reshape(-1), form)
            return
        loads = fem.assemble_vector(form).array
        loads = loads.reshape(-1, len(result.array))[grid.dg_space.dofmap.list[: grid.count]]
        for k, own in enumerate(result.array):
            own += to_lanes(loads[..., k], fill=0.0)

    def _add_interior(self, result: Ghosted, parts: Part) -> None:
        grid = self._grid
        if parts not in self._interior:
            self._interior[parts] = [
                (
                    facets,
                    [compat.compile_form(grid.comm, f, grid.jit_options) for f in facets.forms],
                )
                for facets in InteriorFacetForms.all(grid, self._form, parts)
            ]
        for facets, forms in self._interior[parts]:
            facets.add_to(result, forms)

    def _recover(self, purpose: Purpose, is_needed: bool) -> None:
        form, field = self._recoveries[purpose]
        field.array.fill(0.0)
        if is_needed:
            fem.assemble_vector(field.array.reshape(-1), self._compile((purpose,), lambda: form))
            recover(self._mass, field, purpose)

    def add_to(
        self,
        result: Ghosted | CellVector,
        parts: Part,
        stabilization: Stabilization,
        answers: Ghosted | None = None,
    ) -> None:
        """Add this rank's share of some parts of the law, and of a stabilization."""
        if answers is not None:
            self._answer(answers, parts)
        if parts:
            self._assemble(result, parts)
        if parts and isinstance(result, Ghosted):
            self._add_interior(result, parts)
        if not stabilization.viscous:
            return
        blend = self.blend * [[1], [stabilization.recovered], [1]]
        for function, values in zip(self._blend_functions, blend, strict=True):
            self._grid.set_cells(function, values)
        self._recover(Purpose.GRADIENT, stabilization.recovered)
        self._recover(Purpose.VISCOUS_FLUX, stabilization.symmetric)
        self._assemble(result, Part.NONE)
