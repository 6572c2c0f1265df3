"""Decorators that compile with Numba, and cache the result safely."""

import functools
import hashlib
import itertools
import sys
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from fcntl import LOCK_EX, LOCK_NB, LOCK_SH
from pathlib import Path
from typing import Any, ClassVar

from mpi4py import MPI

import numba

from cgweno_dolfinx._runtime.cache import cache_directory, locked

# Kernels allocate nothing, so they run without reference counts, which would dominate small cells.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}

# Numba notices a change in a kernel's own file only. So the blocks that it inlines, and the
# numbers that its file may have imported, name the cache.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


@contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Change Numba's settings for a while. Kernels cannot run as Python, so the JIT stays on."""
    settings["DISABLE_JIT"] = False
    usual = {name: getattr(numba.config, name) for name in settings}
    vars(numba.config).update(settings)
    try:
        yield
    finally:
        vars(numba.config).update(usual)


def step(function: Callable) -> Any:
    """Compile a part of a kernel, to be inlined. It belongs in its kernel's file, or here."""
    with _configured():
        return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Callable) -> Any:
    """Compile, on first use, a function that is called from Python, and keep it on disk."""
    numbers = [item for item in function.__globals__.items() if type(item[1]) in (int, float)]
    digest = hashlib.sha256(_SOURCES + repr(numbers).encode()).hexdigest()[:16]
    directory = cache_directory() / f"kernels-{digest}"
    with _configured(CACHE_DIR=str(directory)):
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    dispatcher.compile = _Compiler(dispatcher, directory / function.__name__)
    return dispatcher


class _Compiler:
    """Takes the place of a dispatcher's ``compile``, so that processes share the work.

    A kernel is compiled under its lock. Ranks that miss one go on through all that are foreseen,
    each taking those that no other has begun, and then load one another's results.
    """

    def __init__(self, dispatcher: Any, directory: Path) -> None:
        self._dispatcher, self._directory = dispatcher, directory
        self._load_or_compile = _configured()(dispatcher.compile)

    def __call__(self, signature: tuple) -> Any:
        with suppress(BlockingIOError), locked(self._directory, LOCK_SH | LOCK_NB):
            if signature in self._dispatcher.overloads or self._load(signature):
                return self._dispatcher.overloads[signature].entry_point
        _say_compiling()
        self.attempt(signature)
        while Pinned.foreseen and MPI.COMM_WORLD.size > 1:
            Pinned.foreseen.pop(min(Pinned.foreseen)).attempt()
        with locked(self._directory):
            return self._load_or_compile(signature)

    def attempt(self, signature: tuple) -> None:
        """Compile, unless another process is at it."""
        with suppress(BlockingIOError), locked(self._directory, LOCK_EX | LOCK_NB):
            self._load_or_compile(signature)

    def _load(self, signature: tuple) -> bool:
        """Numba's public way first imports all that compiling needs, for a third of a second."""
        cache = self._dispatcher._cache
        load = getattr(cache, "_load_overload", cache.load_overload)
        result = load(signature, self._dispatcher.targetctx)
        if result is not None:
            self._dispatcher.add_overload(result)
        return result is not None


@functools.cache
def _say_compiling() -> None:
    if MPI.COMM_WORLD.rank == 0:
        message = f"cgweno: compiling kernels; later runs find them in {cache_directory()}"
        print(message, file=sys.stderr, flush=True)


class Pinned:
    """A kernel for one caller, which always passes it the types of ``example``.

    Numba takes longer to find the types of nested tuples than a small mesh takes to compute, so
    only the first call looks at them. The example lets ranks compile it ahead of that call.
    """

    foreseen: ClassVar[MutableMapping[int, "Pinned"]] = weakref.WeakValueDictionary()
    _numbers = itertools.count()

    def __init__(self, dispatcher: Any, *example: Any) -> None:
        self._dispatcher, self._example, self._number = dispatcher, example, next(self._numbers)
        self._entry: Any = None
        if example:
            self.foreseen[self._number] = self

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self.foreseen.pop(self._number, None)
            self._entry = self._dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return self._entry(*arguments)

    def attempt(self) -> None:
        """Compile for the example, unless another process is at it."""
        self._dispatcher.compile.attempt(tuple(map(numba.typeof, self._example)))
