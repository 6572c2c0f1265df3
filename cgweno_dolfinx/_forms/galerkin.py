"""The unstabilized terms as UFL forms: their vector, and its derivative."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from cgweno_dolfinx._equations.weak_form import Face, Part, WeakForm
from cgweno_dolfinx._runtime import compat
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule
from cgweno_dolfinx._space.vectors import Ghosted

_DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


def measure(grid: Discretization, rule: Rule) -> ufl.Measure:
    """dx with one of the grid's rules."""
    return ufl.dx(domain=grid.mesh, metadata=rule.metadata())


def galerkin_form(grid: Discretization, form: WeakForm, parts: Part, w: Any) -> ufl.Form:
    """Parts of the right-hand side, without interior facets. Integration by parts keeps mass."""
    flux, source, faces = form.total(parts)
    nothing, dx = _nothing(grid, form.stabilized), measure(grid, grid.rule)
    cells = (ufl.inner(flux, ufl.grad(w)) + ufl.inner(source + nothing, w)) * dx
    return cells - _on_facets(grid, [face for face in faces if face.passed is None], nothing, w)


def _nothing(grid: Discretization, value: Any) -> Any:
    """A term that is zero, but not to UFL, keeps a form a form if the law has no other."""
    return fem.Constant(grid.mesh, 0.0) * value


def _on_facets(grid: Discretization, faces: list[Face], nothing: Any, w: Any) -> Any:
    sides = [(k, face.facets.ravel()) for k, face in enumerate(faces)]
    ds = ufl.ds(domain=grid.mesh, subdomain_data=sides, metadata=grid.facet_rule.metadata)
    result = 0
    for k, face in enumerate(faces):
        moment = 0 if face.moment is None else ufl.inner(face.moment, ufl.grad(w))
        result += (ufl.inner(face.flux + nothing, w) + moment) * ds(k)
    return result


class InteriorFacetForms:
    """The terms on those interior facets of a DG space that have one number in their cells.

    UFL's dS would need ghost cells. These are integrals from one side, and a Function holds the
    values across them. At a vertex those differ from facet to facet, hence one number at a time.

    Attributes:
        outside: That Function.
        forms: What the cell loses; and what the one across gains, as tested from this side.
    """

    def __init__(
        self, grid: Discretization, form: WeakForm, parts: Part, number: int, outside: fem.Function
    ) -> None:
        assert grid.interior is not None
        self._grid, self._u, self.outside = grid, form.u, outside
        own: list[Face] = []
        passed, w = [], ufl.TestFunction(form.space)
        for facets, flux, moment, gain in form.total(parts).faces:
            if gain is not None:
                facets = facets[facets[:, 1] == number]
                if not own or maxima(grid.comm, len(facets))[0]:
                    own.append(Face(facets, flux, moment))
                    passed.append(Face(facets, gain))
        changes = {} if form.outside is None else {form.outside: outside}
        nothing = _nothing(grid, form.stabilized + form._replace(u=outside).stabilized)
        self.forms = [ufl.replace(_on_facets(grid, f, nothing, w), changes) for f in (own, passed)]
        self._near = grid.dofs[:, grid.facet_nodes[number]].ravel()
        self._far = grid.interior.across[:, number].ravel()

    @classmethod
    def all(cls, grid: Discretization, form: WeakForm, parts: Part) -> list["InteriorFacetForms"]:
        """Those of each number; none if the parts have no such terms."""
        if all(face.passed is None for face in form.total(parts).faces):
            return []
        outside = fem.Function(form.u.function_space)
        return [cls(grid, form, parts, k, outside) for k in range(len(grid.facet_nodes))]

    def gather_outside(self) -> None:
        """Set ``outside`` for the present values of u."""
        Ghosted.of(self.outside).array[self._near] = Ghosted.of(self._u).array[self._far]

    def add_to(self, result: Ghosted, compiled: list[Any]) -> None:
        """Add this rank's share, given the compiled ``forms``."""
        self.gather_outside()
        lost, passed = (fem.assemble_vector(f).array.reshape(result.array.shape) for f in compiled)
        result.array -= lost
        np.add.at(result.array, self._far, passed[self._near])

    def crossing(self) -> PETSc.Mat:
        """The matrix of ``gather_outside``."""
        dofs, width = self._grid.space.dofmap.index_map, self._u.function_space.dofmap.index_map_bs
        order, size = self._near.argsort(), width * dofs.size_local
        columns = width * dofs.local_to_global(self._far[order])[:, None] + np.arange(width)
        counts = np.repeat(np.bincount(self._near, minlength=dofs.size_local), width)
        indices = (a.astype(PETSc.IntType) for a in (np.cumsum([0, *counts]), columns.ravel()))
        csr = *indices, np.ones(columns.size)
        return PETSc.Mat().createAIJ(((size, None),) * 2, csr=csr, comm=self._grid.comm)


class Derivative:
    """That by u of some parts of the right-hand side.

    Args:
        extra: A bilinear form to add.
        finish: Is applied to each bilinear form.

    Attributes:
        inputs: The Functions and Constants that it depends on.
    """

    def __init__(
        self,
        grid: Discretization,
        form: WeakForm,
        parts: Part,
        extra: Any = 0,
        finish: Callable[[ufl.Form], ufl.Form] = lambda form: form,
    ) -> None:
        v, w = (kind(form.u.function_space) for kind in (ufl.TrialFunction, ufl.TestFunction))
        self.inputs: list[Any] = []

        def compiled(linear: ufl.Form, by: fem.Function, extra: Any = 0) -> Any:
            bilinear = finish(expand_derivatives(ufl.derivative(linear, by, v)))
            for integrand in (integral.integrand() for integral in bilinear.integrals()):
                self.inputs += [*extract_coefficients(integrand), *extract_constants(integrand)]
            return compat.compile_form(grid.comm, bilinear + extra, grid.jit_options)

        self._cells, self._interior = (
            compiled(galerkin_form(grid, form, parts, w), form.u, extra),
            [],
        )
        for facets in InteriorFacetForms.all(grid, form, parts):
            forms = [compiled(f, by) for f in facets.forms for by in (form.u, facets.outside)]
            self._interior.append((facets, facets.crossing(), forms))

    def matrix(self) -> PETSc.Mat:
        """At the present state."""
        matrix = compat.assemble_matrix(self._cells)
        for facets, crossing, forms in self._interior:
            facets.gather_outside()
            parts = lost, lost_across, passed, passed_across = [*map(compat.assemble_matrix, forms)]
            for total, across in (lost, lost_across), (passed, passed_across):
                parts.append(across.matMult(crossing))
                total.axpy(1.0, parts[-1], _DIFFERENT)
            parts.append(crossing.transposeMatMult(passed))
            matrix.axpy(1.0, parts[-1], _DIFFERENT)
            matrix.axpy(-1.0, lost, _DIFFERENT)
            for part in parts:
                part.destroy()
        return matrix
