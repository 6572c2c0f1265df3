"""The parts of a gmsh file that gmsh's library does not read reliably."""

import codecs
import functools
import io
import re
import warnings
from collections.abc import Callable

import numpy as np

from cgweno_dolfinx._meshes.raw import PhysicalGroup


def plain(content: bytes) -> bytes:
    """The file as gmsh wrote it. gmsh would run anything that is not a mesh as a script."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    header = re.match(
        rb"(?:\$Comments.*?\$EndComments\s*)?(\$MeshFormat\s+\S+\s+(\d))", content, re.S
    )
    if header is None:
        raise ValueError("it does not start with $MeshFormat; save it from gmsh as 2.2 or 4.1")
    content = content[header.start(1) :]
    if header[2] == b"0":
        content = b"".join(line.strip() + b"\n" for line in content.splitlines() if line.strip())
    last_line = content.rstrip().rpartition(b"\n")[2]
    if b"$EndElements" not in content or not last_line.startswith(b"$End"):
        raise ValueError("it is cut short, or has no elements")
    return content


def group_names(content: bytes) -> dict[str, PhysicalGroup]:
    """The groups' names. gmsh's Python interface fails on those that are not UTF-8."""
    groups: dict[str, PhysicalGroup] = {}
    for dim, tag, name in _names(content):
        try:
            text = name.decode()
        except UnicodeDecodeError:
            text = name.decode("cp1252", errors="replace")
            warnings.warn(
                f"a group's name is not UTF-8; read as Windows-1252: {text!r}", stacklevel=2
            )
        # Of groups that share a name, that of the facets is the one that a law can refer to.
        groups[text] = min(groups.get(text, PhysicalGroup(9, 0)), PhysicalGroup(int(dim), int(tag)))
    return groups


def named_groups(content: bytes) -> set[PhysicalGroup]:
    """All the groups that have a name, even if they share it."""
    return {PhysicalGroup(int(dim), int(tag)) for dim, tag, _ in _names(content)}


def _names(content: bytes) -> list[tuple[bytes, bytes, bytes]]:
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.S)
    return re.findall(rb'(\d+)\s+(-?\d+)\s+"(.*)"', section[1] if section else b"")


def tagged_elements(content: bytes, size_of: Callable[[int], int]) -> dict[int, np.ndarray] | None:
    """For each type of element, rows of a physical tag and the nodes; ``None`` unless in format 2.

    There each element has its own tag. gmsh gives it to all that share the element's geometrical
    entity, and other programs put them all into one.
    """
    _, version, binary, _ = content[:64].split()[:4]
    if float(version) >= 3:
        return None
    start = content.index(b"\n", content.index(b"\n", content.rindex(b"$Elements")) + 1) + 1
    section, is_binary = content[start : content.rindex(b"$EndElements")], binary == b"1"
    if is_binary:
        numbers = np.frombuffer(section, "<i4", len(section) // 4).tolist()
    else:
        numbers = list(map(int, section.split()))
    rows: dict[int, list[list[int]]] = {}
    place, size_of = 0, functools.cache(size_of)
    while place < len(numbers):
        # A header serves one element and has its number; or in binary, several that have their own.
        first, second, tags = numbers[place : place + 3]
        kind, count = (first, second) if is_binary else (second, 1)
        place += 3
        for _ in range(count):
            start, place = place + is_binary, place + is_binary + tags + size_of(kind)
            if tags and numbers[start]:
                rows.setdefault(kind, []).append([numbers[start], *numbers[start + tags : place]])
    return {kind: np.array(some) for kind, some in rows.items()}


def take_periodic_links(content: bytes) -> tuple[bytes, list[np.ndarray]]:
    """The file without its $Periodic section, and each link's pairs of node tags, (count, 2).

    When gmsh 4.15 reads this section from format 2.2, it misplaces some of the linked nodes.
    """
    section = re.search(rb"\$Periodic\r?\n(.*)\$EndPeriodic\s*", content, re.S)
    if section is None:
        return content, []
    _, version, binary, size = content[:64].split()[:4]
    is_old = float(version) < 4.1
    words, stream = section[1].split()[::-1], io.BytesIO(section[1])

    def read(count: int, kind: str = f"u{int(size)}") -> np.ndarray:
        if binary == b"1" and float(version) >= 4:
            return np.frombuffer(stream.read(count * int(kind[1:])), f"<{kind}", count)
        return np.array([float(words.pop()) for _ in range(count)]).astype(kind)

    links = []
    try:
        for _ in range(int(read(1)[0])):
            read(3, "i4")  # the dimension and the two entities
            if not is_old:
                read(int(read(1)[0]), "f8")  # the affine map
            elif words[-1] == b"Affine":
                del words[-17:]
            links.append(read(2 * int(read(1)[0])).reshape(-1, 2))
    except (ValueError, IndexError, OverflowError):
        raise ValueError("its $Periodic section is damaged, or not of format 2.2 or 4.1") from None
    return content[: section.start()] + content[section.end() :], links
