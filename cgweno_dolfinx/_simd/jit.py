"""Decorators that compile with Numba, and cache the result safely."""

import functools
import itertools
import pickle
import sys
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from fcntl import LOCK_EX, LOCK_NB
from pathlib import Path
from typing import Any, ClassVar

from mpi4py import MPI

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from cgweno_dolfinx._runtime.cache import cache_directory, locked, mark_used, prune, write_whole
from cgweno_dolfinx._simd.fingerprint import fingerprint

# Kernels allocate nothing, so they run without reference counts, which would dominate small cells.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Kernels cannot run as Python, so Numba's switch for debugging must pass them by."""
    usual, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = usual


def step(function: Callable) -> Any:
    """Compile a part of a kernel, to be inlined."""
    with _jit_enabled():
        return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Callable) -> Any:
    """Compile, on first use, a function that is called from Python, and keep it on disk."""
    with _jit_enabled():
        dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _Cache(dispatcher)
    dispatcher.compile = _Compiler(dispatcher)
    return dispatcher


class _Cache(NullCache):
    """Takes the place of Numba's cache. Each compilation has a folder, named by its fingerprint."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._folders: dict[tuple, Path] = {}

    def folder(self, signature: tuple) -> Path:
        if signature not in self._folders:
            name = f"{self._dispatcher.__name__}-{fingerprint(self._dispatcher, signature)}"
            self._folders[signature] = cache_directory() / "kernels" / name
        return self._folders[signature]

    def load_overload(self, signature: tuple, context: Any) -> Any:
        """Numba's own first imports all that compiling needs, for a third of a second."""
        folder = self.folder(signature)
        try:
            reduced = pickle.loads((folder / "code.nbc").read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        mark_used(folder)
        result = CompileResult._rebuild(context, *reduced)
        # A named tuple that cannot be imported comes back as another class.
        return result if result.signature.args == signature else None

    def save_overload(self, signature: tuple, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses that hold in this process only
            folder = self.folder(signature)
            write_whole(folder / "code.nbc", serialize.dumps(result._reduce()))
            prune(folder.parent)


class _Compiler:
    """Takes the place of a dispatcher's ``compile``, so that processes share the work.

    A kernel is compiled under its lock. Ranks that miss one go on through all that are foreseen,
    each taking those that no other has begun, and then load one another's results.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._cache = dispatcher, dispatcher._cache
        self._load_or_compile = _jit_enabled()(dispatcher.compile)

    def __call__(self, signature: tuple) -> Any:
        if signature in self._dispatcher.overloads or self._load(signature):
            return self._dispatcher.overloads[signature].entry_point
        _say_compiling()
        self.attempt(signature)
        while Pinned.foreseen and MPI.COMM_WORLD.size > 1:
            Pinned.foreseen.pop(min(Pinned.foreseen)).attempt()
        with locked(self._cache.folder(signature)):
            return self._load_or_compile(signature)

    def attempt(self, signature: tuple) -> None:
        """Compile, unless another process is at it."""
        with suppress(BlockingIOError), locked(self._cache.folder(signature), LOCK_EX | LOCK_NB):
            self._load_or_compile(signature)

    def _load(self, signature: tuple) -> bool:
        result = self._cache.load_overload(signature, self._dispatcher.targetctx)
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
