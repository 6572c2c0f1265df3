"""The weak form of shallow water, in variables that keep a lake at rest.

They are the height that the viscosity smooths, the velocity, the level and the depth, which
``WetDryReconstruction`` finds in each cell by itself. The pressure and the bed act together, as
-g h grad(level): the pre-balanced form. So each flux through a facet is taken less the pressure
g h^2 / 2 of its own side, and vanishes at rest.
"""

from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import strip_variables

from cgweno_dolfinx._equations.nitsche import Nitsche
from cgweno_dolfinx._equations.outflow import offsets_from_means
from cgweno_dolfinx._equations.terms import Side, Terms
from cgweno_dolfinx._equations.weak_form import Face, Part, Term, WeakForm, diffusion_and_source
from cgweno_dolfinx._laws.water.boundary import BoundaryFluxes, GivenState
from cgweno_dolfinx._laws.water.riemann import TINY, Column, clip, hll_flux, level_of, pressure
from cgweno_dolfinx._pointwise.translate import Translator
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.spaces import blocked, create_space


class WellBalancedForm:
    """The terms of ``ShallowWater``.

    Attributes:
        variables, outside, start: The DG Functions of those variables; of their values beyond a
            facet; and of those of the initial data.
        bed, manning: As UFL.
        ground: The Function of both in the state's space, for the caller to set.
        sill: In DG, the continuous Function of the lowest bed at each node, likewise.
        sink_rate: A Constant, for the caller to set: the most at which a sink takes the depth.
    """

    def __init__(self, grid: Discretization, gravity: float, bed: Any, manning: Any) -> None:
        self.gravity, self.bed, self.manning = gravity, bed, manning
        self.ground = fem.Function(blocked(grid.space, (2,)))
        self.sill = fem.Function(create_space(grid.mesh, grid.degree)) if grid.is_dg else None
        space = blocked(grid.dg_space, (grid.dim + 3,))
        self.variables, self.outside, self.start = (fem.Function(space) for _ in range(3))
        self.sink_rate, self._normal = fem.Constant(grid.mesh, 0.0), ufl.FacetNormal(grid.mesh)
        self._own, self._other = Column.of(self.variables), Column.of(self.outside)

    def write(self, terms: Terms, gamma: fem.Function, given: dict[Any, GivenState]) -> WeakForm:
        """The transport of this class, with the law's other parts in its variables.

        ``given`` has what the user prescribed, by the outside state of each inlet.
        """
        changes = {terms.u: self._own.conserved, terms.outside: self._other.conserved}
        changes.pop(None, None)

        def converted(term: Any) -> Any:
            return None if term is None else ufl.replace(strip_variables(term), changes)

        fluxes = BoundaryFluxes(self.variables, self.start, self.gravity, self._normal)

        def boundary_flux(side: Side) -> Any:
            if side.condition.kind == "outflow":
                offset = offsets_from_means(terms.grid, side.facets)
                return fluxes.at_outflow(self.outside, offset, self.ground[0], self.manning)
            if side.supply is not None:
                return -pressure(self._own.depth, self._normal, self.gravity)
            if side.outside is None:
                return fluxes.at_wall()
            if side.condition.datum is None:
                return fluxes.against_start()
            state = given[side.outside]
            return fluxes.against_given(state, converted(state.state), self.bed)

        faces = [Face(side.facets, boundary_flux(side)) for side in terms.sides]
        if terms.grid.interior is not None:
            lost, passed = self._between_cells()
            faces.append(Face(terms.grid.interior.leading, lost, None, passed))
        parts = {Part.FLUX: Term(*self._in_cells(), tuple(faces))}
        for part, (flux, source, own) in diffusion_and_source(terms, Nitsche(terms)).items():
            source = self._with_sink(converted(source)) if part is Part.SOURCE else source
            own = tuple(Face(face.facets, *map(converted, face[1:])) for face in own)
            parts[part] = Term(converted(flux), source, own)
        translate = Translator(self.variables, terms.t, self.sink_rate, outside=self.outside)
        space = terms.u.function_space
        return WeakForm(
            space, self.variables, gamma, parts, self._weights(), self.outside, translate
        )

    def _weights(self) -> list[list[Any]]:
        """From the viscous fluxes of the height and the velocity to those of the state.

        Water that they move takes its momentum along, so that a thin layer gains no speed.
        """
        depth, velocity = self._own
        axes = range(len(velocity))
        rows = [[velocity[i], *(depth if i == j else 0 for j in axes)] for i in axes]
        return [[1, *(0 for _ in axes)], *rows]

    def _in_cells(self) -> tuple[Any, Any]:
        """The flux and the source."""
        (depth, velocity), slope = self._own, ufl.grad(self.variables)[len(self.variables) - 2, :]
        force = [-self.gravity * depth * part for part in slope]
        return ufl.outer(self._own.conserved, velocity), ufl.as_vector([0, *force])

    def _with_sink(self, source: Any) -> Any:
        """A source, whose sink takes no water where there is none, and takes its momentum too.

        A force that is given may hold that already. Then it is taken only from a supercritical
        flow, whose speed would else grow without bound.
        """
        (depth, velocity), (rain, *forces) = self._own, source
        rain, share = ufl.max_value(rain, -self.sink_rate * depth), 1
        if not all(isinstance(force, ufl.classes.Zero) for force in forces):
            share = clip(ufl.dot(velocity, velocity) / (self.gravity * depth + TINY) - 1, 0, 1)
        return ufl.as_vector(
            [rain, *(ufl.as_vector(forces) + share * ufl.min_value(rain, 0) * velocity)]
        )

    def _between_cells(self) -> tuple[Any, Any]:
        """What this cell loses and the other gains.

        Hydrostatic reconstruction (Audusse et al., SIAM J. Sci. Comput. 25, 2004): both cells
        stand on the higher of their beds. At a shore those are cut off at the level, so the true
        bed must count too, or a levee would let water through.
        """
        jump = self.outside - self.variables
        step = level_of(jump) - jump[len(jump) - 1]
        own, other = (
            side._replace(
                depth=ufl.max_value(
                    ufl.min_value(side.depth - ufl.max_value(rise, 0), level - self.sill), 0
                )
            )
            for side, rise, level in (
                (self._own, step, level_of(self.variables)),
                (self._other, -step, level_of(self.outside)),
            )
        )
        n, g = self._normal, self.gravity
        flux = hll_flux(own, other, n, g)
        return flux - pressure(own.depth, n, g), flux - pressure(other.depth, n, g)
