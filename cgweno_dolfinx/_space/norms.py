"""Integrals of a solution."""

from collections.abc import Callable, Iterator

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._meshes.geometry import Geometry, chunks, invert
from cgweno_dolfinx._runtime.parallel import collective, sums
from cgweno_dolfinx._space.quadrature import gauss_rule
from cgweno_dolfinx._space.spaces import degree_of


class Sampler:
    """A Function's values at the Gauss points of the owned cells."""

    def __init__(self, u: fem.Function, quadrature_degree: int | None = None) -> None:
        degree = degree_of(u)
        self._u, self.geometry = u, Geometry(u.function_space.mesh)
        if quadrature_degree is None:
            quadrature_degree = 2 * degree + 3
        self.rule = gauss_rule(self.geometry.cell, quadrature_degree)
        element = u.function_space.ufl_element().basix_element
        self._basis = element.tabulate(0, self.rule.points)[0, :, :, 0]

    def __iter__(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some cells, with their values and weights, each (cells, points)."""
        geometry, dofs = self.geometry, self._u.function_space.dofmap.list
        for part in chunks(geometry.count, len(self._basis)):
            _, determinants = invert(geometry.jacobians(geometry.distinct(self.rule.points), part))
            values = self._u.x.array[dofs[part]] @ self._basis.T
            yield part, values, abs(determinants) * self.rule.weights

    def mass_and_energy(self) -> list[float]:
        """The integrals of u and of u^2 / 2 over all ranks."""
        self._u.x.scatter_forward()
        mass = energy = 0.0
        for _, values, weights in self:
            mass += (weights * values).sum()
            energy += (weights * values**2).sum() / 2
        return sums(self.geometry.mesh.comm, mass, energy)


def l1_error(
    u: fem.Function,
    exact: Callable[[np.ndarray], np.ndarray],
    *,
    quadrature_degree: int | None = None,
) -> float:
    """The integral of the absolute difference between ``u`` and ``exact``, over all ranks.

    Args:
        u: The solution.
        exact: Takes points of shape (3, count), as for ``Function.interpolate``.
        quadrature_degree: By default 2p + 3, with which the paper's tables are reproduced.
    """
    if quadrature_degree is not None and quadrature_degree < 0:
        raise ValueError(f"quadrature_degree is {quadrature_degree}; it must not be negative")
    sampler, comm = Sampler(u, quadrature_degree), u.function_space.mesh.comm
    geometry, error = sampler.geometry, 0.0
    u.x.scatter_forward()
    with collective(comm):
        for part, values, weights in sampler:
            x = np.zeros((3, values.size))
            x[: geometry.gdim] = (
                geometry.positions(sampler.rule.points, part).reshape(values.size, -1).T
            )
            reference = np.asarray(exact(x), dtype=float).ravel()
            if reference.size not in (1, values.size):
                raise ValueError(f"exact returned {reference.size} values for {values.size} points")
            error += weights.ravel() @ abs(values.ravel() - reference)
    return sums(comm, error)[0]
