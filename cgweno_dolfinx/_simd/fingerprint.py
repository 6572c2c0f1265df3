"""A digest of everything that goes into a kernel's machine code.

Numba's own cache looks at the kernel's file alone. But the compiler also inlines the steps that a
kernel calls, freezes the globals that they read, and turns the fields of named tuples into offsets.
So the digest follows the names in the code, as the compiler does. It covers values and bytecode
rather than files, so that an edit elsewhere, or to a comment, compiles nothing again.
"""

import enum
import functools
import hashlib
import inspect
import numbers
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

_LITERALS = (numbers.Number, str, bytes, slice, enum.Enum, np.generic, np.dtype, numba.types.Type)
_NUMBA_SETTINGS = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"


def fingerprint(kernel: Dispatcher, signature: tuple) -> str:
    """Names the code that ``kernel`` compiles to, on this machine, for these argument types."""
    compiler = (
        sys.implementation.cache_tag,
        numba.__version__,
        llvmlite.__version__,
        kernel.targetctx.codegen().magic_tuple(),
        [getattr(numba.config, name, None) for name in _NUMBA_SETTINGS],
        # No name leads to the operators of the vector type, or to the options of compilation.
        [_file_digest(path) for path in _OWN_FILES],
    )
    parts = repr(compiler), *_describe((kernel, signature), (), [])
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:24]


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if Path(path).is_file() else path


_OWN_FILES = sorted(map(str, Path(__file__).parent.glob("*.py")))
for _path in _OWN_FILES:  # at import, since a file may be edited while the process runs
    _file_digest(_path)


def _describe(value: Any, names: tuple[str, ...], seen: list[Dispatcher]) -> Iterator[str]:
    """What the compiler can see of a value, in code that uses these global and attribute names."""
    parts: Any = ()
    if isinstance(value, Dispatcher):
        if value in seen:
            yield f"step {seen.index(value)}"
            return
        seen.append(value)
        function = value.py_func
        names = tuple(_names(function.__code__))
        cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
        yield f"{function.__module__}.{function.__qualname__}"
        parts = function.__code__, function.__defaults__, cells, _read(function.__globals__, names)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names, value.co_varnames, value.co_argcount))
        parts = value.co_consts
    elif isinstance(value, ModuleType):
        yield value.__name__
        parts = _read(vars(value), names)
        names = tuple(name for name in names if name not in dict(parts))  # modules form cycles
    elif isinstance(value, numba.types.BaseTuple):
        parts = getattr(value, "instance_class", tuple), *value.types
    elif isinstance(value, tuple):
        parts = type(value), *value
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}"
        parts = tuple(value) if issubclass(value, enum.Enum) else getattr(value, "_fields", ())
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, _LITERALS):
        yield repr(value)
    else:
        yield getattr(value, "__name__", type(value).__name__)
        # An intrinsic, or a function with an overload: the code in its file generates the code.
        if isinstance(definition := inspect.unwrap(value), FunctionType):
            yield _file_digest(definition.__code__.co_filename)
    yield str(len(parts))
    for part in parts:
        yield from _describe(part, names, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _read(namespace: dict[str, Any], names: tuple[str, ...]) -> tuple[tuple[str, Any], ...]:
    return tuple((name, namespace[name]) for name in names if name in namespace)
