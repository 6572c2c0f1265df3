"""Where compiled code is kept."""

import atexit
import fcntl
import functools
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_KEPT_UNUSED = 30 * 86400  # seconds


@functools.cache
def cache_directory() -> Path:
    """The user's cache if it can be written, else a private folder among the temporary files."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "cgweno"
    for path in home, Path(tempfile.gettempdir()) / f"cgweno-{os.getuid()}":
        with suppress(OSError):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            # What lies here is executed, so a folder that someone else made will not do.
            if path.stat().st_uid == os.getuid():
                tempfile.TemporaryFile(dir=path).close()
                return path
    path = Path(tempfile.mkdtemp(prefix="cgweno-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


@contextmanager
def locked(directory: Path, how: int = fcntl.LOCK_EX) -> Iterator[bool]:
    """Hold the folder's lock, which ends with the process. Yields False if it has no locks.

    Raises:
        BlockingIOError: ``how`` has ``LOCK_NB``, and another process is in the way.
    """
    directory.mkdir(parents=True, exist_ok=True)
    with open(directory / "lock", "a+") as file:
        try:
            fcntl.flock(file, how)
            held = True
        except BlockingIOError:
            raise
        except OSError:
            held = False
        yield held


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that no reader sees a part of it, even if the writer is killed."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(content)
    os.replace(file.name, path)


def mark_used(folder: Path) -> None:
    """Keep ``prune`` from a folder for another month."""
    with suppress(OSError):
        os.utime(folder)


@functools.cache
def prune(directory: Path) -> None:
    """Delete the folders in ``directory`` that nothing has used for a month, once a process."""
    for folder in directory.iterdir():
        with suppress(OSError):  # another process may be pruning too
            if time.time() - folder.stat().st_mtime > _KEPT_UNUSED:
                shutil.rmtree(folder)


@contextmanager
def form_cache(signature: str, tidy: bool) -> Iterator[Path]:
    """A form's folder. One rank passes ``tidy``, and clears up after killed compilations.

    FFCx takes a ``.c`` file without its ``.c.cached`` for a compilation in progress, and waits for
    it until it times out. Under the lock no compilation is in progress. Each form has a lock of its
    own, so that runs which share the cache do not wait for one another.
    """
    directory = cache_directory() / "forms" / signature[:24]
    if not tidy:
        yield directory
        return
    with locked(directory) as held:
        mark_used(directory)
        names = set(os.listdir(directory)) if held else set()
        for name in names:
            if name.endswith(".c") and f"{name}.cached" not in names:
                (directory / name).unlink(missing_ok=True)
        yield directory
    if names == {"lock"}:  # the form is new, so the cache has grown
        prune(directory.parent)
