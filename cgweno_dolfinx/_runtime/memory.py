"""How much memory a rank may take."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mpi4py import MPI

_PROCESS = Path("/proc/self")
# For each limit: the line of the process's status that tells how much of it is taken, and its name.
_ULIMITS = {
    resource.RLIMIT_AS: ("VmSize:", "ulimit -v"),
    resource.RLIMIT_DATA: ("VmData:", "ulimit -d"),
}


def memory_limit(comm: MPI.Comm) -> tuple[int, str]:
    """The least number of bytes that any rank may take, and in words what sets it.

    The ranks on a machine share its memory. Each may have a control group of its own.
    """
    machine = MPI.Get_processor_name()
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [(whole // comm.allgather(machine).count(machine), "the machine")]
    limits += [(size, "the cgroup of the job or container") for size in _cgroup_limits()]
    for kind, (key, name) in _ULIMITS.items():
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            taken = [int(words[1]) * 1024 for words in _table("status") if words[:1] == [key]]
            limits.append((max(size - sum(taken), 0), name))
    return min(comm.allgather(min(limits)))


def _table(name: str, separator: str | None = None) -> list[list[str]]:
    """The words on each line of one of the process's files, which only Linux has."""
    try:
        lines = (_PROCESS / name).read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
    return [line.split(separator, 2 if separator else -1) for line in lines]


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's control group and of all above it, in version 1 or 2 (cgroups(7))."""
    groups = {kind: path for _, kinds, path in _table("cgroup", ":") for kind in kinds.split(",")}
    for _, _, _, root, mount, *_, system, _, options in _table("mountinfo"):
        if system == "cgroup2":
            group, name = PurePosixPath(groups.get("", "/")), "memory.max"
        elif system == "cgroup" and "memory" in options.split(","):
            group, name = PurePosixPath(groups.get("memory", "/")), "memory.limit_in_bytes"
        else:
            continue
        # A container sees only its own part of the tree.
        inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for folder in inner, *inner.parents:
            with suppress(OSError, ValueError):  # a group without a limit has no file, or "max"
                yield int((Path(mount) / folder / name).read_text())
