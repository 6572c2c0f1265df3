"""Checks that the package has a stack that it can run on, and what else is at work in it."""

import os
import sys
import warnings

_OLDEST = (0, 9)
# Where launchers put the number of processes that they started.
_LAUNCHER_SIZES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)


def check_installation() -> None:
    """Load MPI and then DOLFINx, which some builds need in this order."""
    try:
        from mpi4py import MPI  # noqa: F401
        from petsc4py import PETSc  # noqa: F401

        import dolfinx
    except ImportError as error:
        raise ImportError(
            f"cgweno_dolfinx needs DOLFINx with PETSc and MPI, and could not load them ({error}). "
            "Install FEniCSx (https://fenicsproject.org/download/) or, on Linux x86-64 with Python "
            "3.12 or newer, this package's 'wheel' extra: pip install '.[wheel]'"
        ) from error
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < _OLDEST:
        raise ImportError(f"cgweno_dolfinx needs DOLFINx 0.9 or newer; found {dolfinx.__version__}")


def mpi_library() -> str:
    """The name and version of the MPI in use."""
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().splitlines()[0].rstrip("\0").split())


def check_launcher() -> None:
    """Raise if another MPI's launcher has started several copies that each think they are alone."""
    from mpi4py import MPI

    name = next((name for name in _LAUNCHER_SIZES if os.environ.get(name, "").isdigit()), None)
    if name and int(os.environ[name]) > 1 and MPI.COMM_WORLD.size == 1:
        raise RuntimeError(
            f"the launcher started {os.environ[name]} processes, but MPI sees only one: it "
            f"does not belong to the MPI in use ({mpi_library()}). Use the mpirun of this Python "
            f"environment. If the copies are meant to be separate, unset {name}"
        )


def warn_if_taping(call: str) -> None:
    """Warn the caller of a public function if pyadjoint's tape is recording."""
    is_taping = getattr(sys.modules.get("pyadjoint"), "annotate_tape", None)
    if is_taping is not None and is_taping():
        warnings.warn(
            f"{call} is not recorded on the tape of dolfinx-adjoint (pyadjoint), so derivatives "
            "and replays of whatever depends on its result are wrong. Use finite differences; or, "
            "if no control affects it, call it within pyadjoint.stop_annotating()",
            stacklevel=3,
        )
