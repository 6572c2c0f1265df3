"""The flux of a coupled system between two DG cells of different media."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import cutoff_unique_post_traversal

from cgweno_dolfinx._equations.spectrum import along, trace_of_product
from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._pointwise.program import tables_of
from cgweno_dolfinx._pointwise.sites import Tabulator
from cgweno_dolfinx._space.spaces import blocked
from cgweno_dolfinx._space.vectors import Ghosted

_LEAST_JUMP = 1e-5  # relative; far more than a smooth coefficient changes over the nodes' inset


class MediaAcross:
    """The coefficients of a law as the cell across each facet has them.

    A node may lie on several facets, so there is a Function for each number of a facet in its cell.
    It has the other cell's fields, the shift of x over a periodic seam, and 1 if the media differ.
    """

    def __init__(self, traits: Traits) -> None:
        self._traits, self._terms = traits, (terms := traits.terms)
        grid, self._x = terms.grid, ufl.SpatialCoordinate(terms.grid.mesh)
        media = [terms.flux, terms.wave_speed, ufl.as_vector(terms.relative_capacities)]
        self._fields = [field for field in _fields_in(media) if field is not terms.u]
        columns = [node for part in (*self._fields, self._x) for node in terms.translate(part)]
        self._at_nodes = Tabulator(grid.cell_sites(grid.element.points), columns)
        tables = tables_of(terms.translate(media[0]) + terms.translate(media[2]))
        self._within = Tabulator(grid.cell_sites(grid.inner_nodes), tables)
        space = blocked(grid.space, (len(columns) + 1,))
        self._functions = [fem.Function(space) for _ in grid.facet_nodes]
        grid.changes.subscribe(self._update)
        terms.derived_data.append(self)

    def _update(self) -> None:
        grid, values, tables = self._terms.grid, self._at_nodes.values(), self._within.values()
        assert grid.interior is not None
        count, own = values.shape[2], np.concatenate([values, tables], axis=2)
        shared = grid.vector(own.shape[2])
        shared.array[grid.dofs] = own
        shared.update_ghosts()
        sizes = abs(tables).max(axis=1, keepdims=True)
        for number, nodes in enumerate(grid.facet_nodes):
            theirs = shared.array[grid.interior.across[:, number]]
            jumps = abs(theirs[..., count:] - tables[:, nodes]) > _LEAST_JUMP * sizes
            theirs[..., count - grid.gdim : count] -= values[:, nodes, -grid.gdim :]
            result, rows = Ghosted.of(self._functions[number]).array, grid.dofs[:, nodes]
            result[rows, :-1] = theirs[..., :count]
            result[rows, -1] = jumps.any(axis=(1, 2))[:, None]

    def _beyond(self, expression: Any, number: int) -> Any:
        """An expression in u, for the state and the medium across the facets of one number."""
        terms, columns = self._terms, iter(self._functions[number])
        changes = {
            part: _tensor([next(columns) for _ in np.ndindex(part.ufl_shape)], part.ufl_shape)
            for part in (*self._fields, self._x)
        }
        changes[self._x] += self._x
        expression = terms.at(expand_derivatives(expression), terms.outside)
        return ufl.replace(terms.from_inside(expression, depth=-1), changes)

    def flux(self, number: int, otherwise: Any) -> Any:
        """The outward flux on the facets of one number, or ``otherwise`` within one medium.

        The dissipation acts on the jump of f . n, as in the f-wave method (Bale, LeVeque, Mitran
        and Rossmanith, SIAM J. Sci. Comput. 24, 2002), so a state with one flux stays at rest. With
        each side's S in place of the sign of df/du . n, the waves leave the facet if

            F = (f + f') / 2 + ((S S' - S' S) / 2 - S - S') (f' - f) / (2 + tr(S S')).

        That is exact for one pair of waves, at any ratio of the impedances. In any symmetric
        hyperbolic system, the commutator keeps the energy and the rest lowers it.
        """
        terms, normal = self._terms, ufl.FacetNormal(self._terms.grid.mesh)
        matrix = along(self._traits.wave_matrices, normal)
        square = matrix * matrix
        fourth_power = ufl.max_value(trace_of_product(square, square) / 2, 1e-300)
        sign = matrix / ufl.sqrt(ufl.sqrt(fourth_power))
        parts = ufl.dot(terms.flux, normal), sign, terms.wave_speed
        own, near, speed = (terms.from_inside(terms.at(part, terms.u)) for part in parts)
        other, far, other_speed = (self._beyond(part, number) for part in parts)
        by_near, by_far = near * (other - own), far * (other - own)
        waves = (near * by_far - far * by_near) / 2 - by_near - by_far
        flux = (own + other) / 2 + waves / (2 + ufl.max_value(trace_of_product(near, far), 2))

        is_taken = ufl.gt(self._functions[number][len(self._functions[number]) - 1], 0.5)
        if terms.positive is not None:  # the cells' means are mixed with these states
            speed = ufl.max_value(speed, other_speed)
            for state in terms.u - (flux - own) / speed, terms.outside + (flux - other) / speed:
                for quantity in terms.at(terms.positive, state):
                    is_taken = ufl.And(is_taken, ufl.gt(quantity, 0))
        return ufl.conditional(is_taken, flux, otherwise)


def _fields_in(expressions: list[Any]) -> list[Any]:
    """The Functions and their gradients, and the measures of a cell such as its diameter."""
    kinds = ufl.classes.Coefficient, ufl.classes.Grad, ufl.classes.GeometricCellQuantity
    is_leaf = [issubclass(kind, kinds) for kind in ufl.classes.Expr._ufl_all_classes_]
    whole = [expand_derivatives(expression) for expression in expressions]
    nodes = [node for part in whole for node in cutoff_unique_post_traversal(part, is_leaf)]
    fields = [node for node in dict.fromkeys(nodes) if isinstance(node, kinds)]
    return [field for field in fields if not isinstance(field, ufl.SpatialCoordinate)]


def _tensor(entries: list[Any], shape: tuple[int, ...]) -> Any:
    array = np.empty(len(entries), dtype=object)
    array[:] = entries
    return ufl.as_tensor(array.reshape(shape).tolist()) if shape else entries[0]
