"""High-order finite elements with WENO shock capturing, for FEniCSx.

The names in ``__all__`` are the public interface. Every module is private.
"""

from cgweno_dolfinx._runtime import environment as _environment

_environment.check_installation()

# ruff: noqa: E402
from cgweno_dolfinx._equations.law import ConservationLaw
from cgweno_dolfinx._laws.euler.law import Euler
from cgweno_dolfinx._laws.water.law import ShallowWater
from cgweno_dolfinx._meshes.box import create_box
from cgweno_dolfinx._meshes.files import read_mesh
from cgweno_dolfinx._output.checkpoint import Checkpoint
from cgweno_dolfinx._output.monitor import Monitor
from cgweno_dolfinx._output.picture import save_picture
from cgweno_dolfinx._output.progress import Progress
from cgweno_dolfinx._output.series import VTKOutput
from cgweno_dolfinx._pointwise.records import time_series
from cgweno_dolfinx._schemes.scheme import Scheme
from cgweno_dolfinx._solvers.solver import Solver
from cgweno_dolfinx._solvers.steady import solve_steady
from cgweno_dolfinx._space.norms import l1_error
from cgweno_dolfinx._space.spaces import create_space

__version__ = "0.2.0"

__all__ = [
    "Checkpoint",
    "ConservationLaw",
    "Euler",
    "Monitor",
    "Progress",
    "Scheme",
    "ShallowWater",
    "Solver",
    "VTKOutput",
    "create_box",
    "create_space",
    "l1_error",
    "read_mesh",
    "save_picture",
    "solve_steady",
    "time_series",
]
