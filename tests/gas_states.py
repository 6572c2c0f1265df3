"""Initial states for the tests of gases."""

import numpy as np

from cgweno_dolfinx import Euler
from helpers import columns, function

AIR = Euler()


def gas(mesh, degree, density=1.0, velocity=None, pressure=1.0, basis="gauss-lobatto"):
    """Each of the three is a number or a function of x; the velocity is a list of them."""
    dim = mesh.geometry.dim
    u = function(mesh, degree, [density, *(velocity or [0.0] * dim), pressure], basis)
    rho, *v, p = columns(u).copy()
    columns(u)[:] = AIR.state(density=rho, velocity=v, pressure=p)
    return u


def ball(inside, outside, radius=0.3):
    return lambda x: np.where(
        np.linalg.norm(x - [[0.43], [0.1], [0.1]], axis=0) < radius, inside, outside
    )
