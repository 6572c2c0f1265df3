"""Meshes from files."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from cgweno_dolfinx._meshes.gmsh_file import read_gmsh
from cgweno_dolfinx._meshes.raw import MeshData, RawMesh, distribute
from cgweno_dolfinx._meshes.xdmf_file import read_facet_tags, read_xdmf
from cgweno_dolfinx._runtime.parallel import collective

_READERS = {".msh": read_gmsh, ".msh2": read_gmsh, ".msh4": read_gmsh, ".gmsh": read_gmsh}
_READERS |= {".xdmf": read_xdmf, ".xmf": read_xdmf}


def read_mesh(
    comm: MPI.Comm, path: str | os.PathLike, *, facet_tags: str | os.PathLike | None = None
) -> MeshData:
    """Read a gmsh (2.2 or 4.1) or XDMF file on rank 0, and distribute it with ghost cells.

    Periodic translations in a gmsh file are honoured. A coordinate that is constant is dropped,
    so a planar mesh comes back in 2D.

    Args:
        comm: The communicator to distribute the mesh over.
        path: The file.
        facet_tags: A second XDMF file that holds the tagged facets, as it is written with meshio.
            Its tags take the place of any that the first has on facets.

    Returns:
        A named tuple of ``mesh``; ``cell_tags`` and ``facet_tags``, which are ``MeshTags`` or
        ``None``; and ``physical_groups``, from each group's name to its ``dim`` and ``tag``.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm is {comm!r}; call read_mesh(MPI.COMM_WORLD, path)")
    if not isinstance(facet_tags, str | os.PathLike | None):
        raise TypeError(f"facet_tags must be the name of an XDMF file; got {facet_tags!r}")
    with collective(comm):
        raw = _read(path, facet_tags) if comm.rank == 0 else None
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


def _read(name: str | os.PathLike, facet_tags: str | os.PathLike | None) -> RawMesh:
    with _reading("mesh", name) as path:
        if path.suffix.lower() not in _READERS:
            raise ValueError("its name ends in neither .msh (gmsh) nor .xdmf")
        raw = _READERS[path.suffix.lower()](path)
    if facet_tags is not None:
        with _reading("facet tags", facet_tags) as path:
            if _READERS.get(path.suffix.lower()) is not read_xdmf:
                raise ValueError("its name does not end in .xdmf")
            raw.facet_tags = read_facet_tags(path, raw)
    with _reading("mesh", name):
        raw.normalize()
    return raw


@contextmanager
def _reading(what: str, name: str | os.PathLike) -> Iterator[Path]:
    """The path of a file that has content. An error in the block is said to be in that file."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"the {what} file {path} does not exist")
    try:
        with path.open("rb") as file:
            if not file.read(4096).strip(b" \t\r\n\0\xef\xbb\xbf\xff\xfe"):
                raise ValueError("it is empty")
        yield path
    except ValueError as error:
        raise ValueError(f"cannot read the {what} {path}: {error}") from None
