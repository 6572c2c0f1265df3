"""What traces tell of the eigenvalues of a system's Jacobian, which are real."""

import functools
from typing import Any

import ufl

from cgweno_dolfinx._equations.law import absolute


def along(jacobian: Any, direction: Any) -> Any:
    """The matrix df/du . n, from df/du of shape (m, d, m)."""
    k, i, j = ufl.indices(3)
    return ufl.as_tensor(jacobian[k, i, j] * direction[i], (k, j))


def trace_of_product(first: Any, second: Any) -> Any:
    """tr(first second), without the product."""
    return ufl.inner(first, second.T)


def eigenvalue_range(matrix: Any) -> tuple[Any, Any]:
    """m numbers lie within sqrt(m - 1) standard deviations of their mean (Samuelson)."""
    count = matrix.ufl_shape[0]
    mean = ufl.tr(matrix) / count
    variance = ufl.max_value(trace_of_product(matrix, matrix) / count - mean**2, 0)
    spread = ufl.sqrt((count - 1) * variance)
    return mean - spread, mean + spread


def mean_velocity(jacobian: Any) -> Any:
    """The vector whose part along any n is the mean of the eigenvalues of df/du . n."""
    count, dim, _ = jacobian.ufl_shape
    return ufl.as_vector([ufl.tr(jacobian[:, i, :]) / count for i in range(dim)])


def greatest_speed(jacobian: Any) -> Any:
    """A bound on ``eigenvalue_range`` over all directions.

    The variance is a quadratic form in n, which its greatest row sum bounds (Gershgorin).
    """
    (count, dim, _), mean = jacobian.ufl_shape, mean_velocity(jacobian)

    def covariance(i: int, j: int) -> Any:
        return trace_of_product(jacobian[:, i, :], jacobian[:, j, :]) / count - mean[i] * mean[j]

    sums = [sum(absolute(covariance(i, j)) for j in range(dim)) for i in range(dim)]
    variance = functools.reduce(ufl.max_value, sums)
    return ufl.sqrt(ufl.dot(mean, mean)) + ufl.sqrt((count - 1) * variance)
