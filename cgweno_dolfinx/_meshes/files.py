"""Meshes from files."""

import os
import re
import warnings
from pathlib import Path

from mpi4py import MPI

from cgweno_dolfinx._meshes.gmsh_file import read_gmsh
from cgweno_dolfinx._meshes.raw import MeshData, RawMesh, distribute
from cgweno_dolfinx._meshes.xdmf_file import read_xdmf
from cgweno_dolfinx._runtime.parallel import collective

_READERS = {".msh": read_gmsh, ".msh2": read_gmsh, ".msh4": read_gmsh, ".gmsh": read_gmsh}
_READERS |= {".xdmf": read_xdmf, ".xmf": read_xdmf}


def read_mesh(comm: MPI.Comm, path: str | os.PathLike) -> MeshData:
    """Read a gmsh (2.2 or 4.1) or XDMF file on rank 0, and distribute it with ghost cells.

    Periodic translations in a gmsh file are honoured. A coordinate that is constant is dropped,
    so a planar mesh comes back in 2D.

    Returns:
        A named tuple of ``mesh``; ``cell_tags`` and ``facet_tags``, which are ``MeshTags`` or
        ``None``; and ``physical_groups``, from each group's name to its ``dim`` and ``tag``.
    """
    with collective(comm):
        raw = _read(Path(path).expanduser()) if comm.rank == 0 else None
    data = distribute(comm, raw)
    names = [
        name for name in data.physical_groups if re.search("(?<!non.)(?<!non)periodic", name, re.I)
    ]
    if names and not comm.bcast(raw is not None and raw.images is not None):
        warnings.warn(
            f"the mesh {path} names its groups {names}, but has no $Periodic section, so it is not "
            "periodic and they are open boundaries. Add Periodic Curve or Periodic Surface in gmsh",
            stacklevel=2,
        )
    return data


def _read(path: Path) -> RawMesh:
    if not path.is_file():
        raise FileNotFoundError(f"the mesh file {path} does not exist")
    try:
        with path.open("rb") as file:
            if not file.read(4096).strip(b" \t\r\n\0\xef\xbb\xbf\xff\xfe"):
                raise ValueError("it is empty")
        if path.suffix.lower() not in _READERS:
            raise ValueError("its name ends in neither .msh (gmsh) nor .xdmf")
        raw = _READERS[path.suffix.lower()](path)
        raw.normalize()
    except ValueError as error:
        raise ValueError(f"cannot read the mesh {path}: {error}") from None
    return raw
