"""Which mass matrices a scheme has on a mesh, and the quadrature that goes with them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cgweno_dolfinx._equations.traits import Traits
from cgweno_dolfinx._kernels.twist import TwistedMass, twists
from cgweno_dolfinx._mass.base import Mass
from cgweno_dolfinx._mass.choice import choose_mass
from cgweno_dolfinx._mass.diagonal import DiagonalMass
from cgweno_dolfinx._mass.swept import SweptMass, can_sweep
from cgweno_dolfinx._schemes.scheme import Parameters
from cgweno_dolfinx._space.discretization import Discretization
from cgweno_dolfinx._space.quadrature import Rule

_LEAST_ROW_SUM = 0.25  # of the nodal rule's weight; a smaller one would cut the step
_IRREGULAR = 0.35  # from here on, what lumping misses adds much to the error


class Masses(NamedTuple):
    """The mass solver of du/dt; and the rule and the mass solver of the gradient recovery."""

    rate: Mass
    recovery_rule: Rule
    recovery: Mass

    def unlumped(self, grid: Discretization) -> np.ndarray | None:
        """The weights, (cells, points), of the part of the mass matrix that is not lumped."""
        if isinstance(self.rate, TwistedMass):
            return twists(grid)
        return None if grid.lumped else grid.weights(grid.rule)

    def predictor(self) -> Mass:
        """What gives du/dt if one Jacobi sweep follows it."""
        return self.rate.unfinished() if isinstance(self.rate, TwistedMass) else self.rate


def settle_masses(
    grid: Discretization,
    parameters: Parameters,
    traits: Traits,
    compiled: bool,
    petsc_options: Mapping[str, Any] | None,
) -> Masses:
    """Choose the grid's rules, and make the mass solvers."""
    scheme, geometry, lumped = parameters.scheme, grid.geometry, _is_lumped(grid, parameters)
    may_twist = lumped and scheme.mass is None and not (geometry.affine or geometry.is_simplex)
    twisted = may_twist and grid.irregularity() > _IRREGULAR
    is_published = scheme.preset == "published" and not lumped
    grid.choose_rules(
        lumped, not twisted, parameters.overintegrate, None if is_published else traits.flux_degree
    )
    mass: Mass
    if twisted:
        mass = TwistedMass(grid)
    elif _may_sweep(grid, parameters, traits) and not petsc_options:
        mass = SweptMass(grid, is_exact=False)
    else:
        mass = choose_mass(grid, compiled, petsc_options)
    if not (lumped or scheme.recovery == "averaging"):
        return Masses(mass, grid.rule, mass)
    if not geometry.is_simplex:
        grid.check_orientation(grid.nodal)
    is_nodal = lumped and (geometry.affine or grid.rule is grid.nodal)
    return Masses(mass, grid.nodal, mass if is_nodal else DiagonalMass(grid, grid.nodal))


def _may_sweep(grid: Discretization, parameters: Parameters, traits: Traits) -> bool:
    """What sweeps leave must be damped. Recovery and positivity have no answers to start from."""
    scheme = parameters.scheme
    return (
        scheme.mass is None
        and scheme.recovery == "averaging"
        and parameters.omega > 0
        and can_sweep(grid)
        and not grid.lumped
        and traits.terms.positive is None
    )


def _is_lumped(grid: Discretization, parameters: Parameters) -> bool:
    """On a much distorted cell a row sum can be tiny, or even negative."""
    if parameters.mass != "lumped" or grid.geometry.affine:
        return parameters.mass == "lumped"
    least = grid.least_row_sum()
    if parameters.scheme.mass == "lumped" and not least > 0:
        raise ValueError(
            "mass='lumped' does not work on this mesh: a cell is so distorted that a node's "
            "weight is not positive; use mass='consistent', or mend the mesh"
        )
    return parameters.scheme.mass == "lumped" or least > _LEAST_ROW_SUM
