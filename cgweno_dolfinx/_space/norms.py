"""Integrals of a solution."""

import numbers
from collections.abc import Callable, Iterator

import numpy as np
from dolfinx import fem

from cgweno_dolfinx._meshes.geometry import Geometry, chunks, invert
from cgweno_dolfinx._runtime.parallel import collective, sums
from cgweno_dolfinx._space.quadrature import gauss_rule
from cgweno_dolfinx._space.spaces import degree_of
from cgweno_dolfinx._space.vectors import Ghosted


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
        """Some cells, with their values, (components, cells, points), and their weights."""
        geometry, dofs = self.geometry, self._u.function_space.dofmap.list
        for part in chunks(geometry.count, len(self._basis)):
            _, determinants = invert(geometry.jacobians(geometry.distinct(self.rule.points), part))
            values = Ghosted.of(self._u).array.T[:, dofs[part]] @ self._basis.T
            yield part, values, abs(determinants) * self.rule.weights

    def mass_and_energy(self) -> list[float]:
        """The integral of each component over all ranks, and then that of |u|^2 / 2."""
        self._u.x.scatter_forward()
        masses, energy = np.zeros(self._u.function_space.dofmap.index_map_bs), 0.0
        for _, values, weights in self:
            masses += (weights * values).sum(axis=(1, 2))
            energy += (weights * values**2).sum() / 2
        return sums(self.geometry.mesh.comm, *masses, energy)


def check_component(u: fem.Function, component: int) -> None:
    """Raise unless ``u`` has this component. A scalar has the one numbered 0."""
    count = u.function_space.dofmap.index_map_bs
    if not (isinstance(component, numbers.Integral) and -count <= component < count):
        raise ValueError(f"component is {component!r}; u has those from 0 to {count - 1}")


def l1_error(
    u: fem.Function,
    exact: Callable[[np.ndarray], np.ndarray],
    *,
    component: int | None = None,
    quadrature_degree: int | None = None,
) -> float:
    """The integral of the absolute difference between ``u`` and ``exact``, over all ranks.

    Args:
        u: The solution.
        exact: Takes points of shape (3, count), as for ``Function.interpolate``.
        component: The one to compare, for which ``exact`` gives scalars. By default the errors
            of all components are added up.
        quadrature_degree: By default 2p + 3, with which the paper's tables are reproduced.
    """
    if quadrature_degree is not None and quadrature_degree < 0:
        raise ValueError(f"quadrature_degree is {quadrature_degree}; it must not be negative")
    sampler, comm = Sampler(u, quadrature_degree), u.function_space.mesh.comm
    geometry, error = sampler.geometry, 0.0
    if component is not None:
        check_component(u, component)
    u.x.scatter_forward()
    with collective(comm):
        for part, values, weights in sampler:
            x = np.zeros((3, weights.size))
            places = geometry.positions(sampler.rule.points, part)
            x[: geometry.gdim] = places.reshape(weights.size, -1).T
            values = values.reshape(len(values), -1)
            values = values if component is None else values[[component]]
            reference = np.asarray(exact(x), dtype=float)
            if reference.size not in (1, len(values), values.size) or (
                len(values) > 1 and reference.shape[:1] not in ((), (len(values),))
            ):
                raise ValueError(
                    f"exact returned {reference.size} values for {weights.size} points; it must "
                    f"give {len(values)} for each, with the components first"
                )
            reference = reference.reshape(min(len(values), reference.size), -1)
            error += (abs(values - reference) @ weights.ravel()).sum()
    return sums(comm, error)[0]
