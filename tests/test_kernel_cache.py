"""A kernel is compiled again if anything that it depends on has changed, and only then."""

import json
import os
import time

import pytest

from helpers import kernel, launch

pytestmark = pytest.mark.serial

LIBRARY = f"""
from typing import NamedTuple
import numpy as np
from {kernel.__module__} import step

class Argument(NamedTuple):
    a: float; b: float
class Inner(NamedTuple):
    c: float; d: float
class Outer(NamedTuple):
    inner: Inner
    count: int
class Built(NamedTuple):
    e: float; f: float
class Tuning(NamedTuple):
    safety: float

TUNING = Tuning(1.0)
WEIGHTS = (1.0, 0.0)
TABLE = np.array([1.0])
ATTRIBUTE = 1.0
FOR_A_STEP = 1.0
UNUSED = 1.0

@step
def inlined():
    return 1.0  # body
@step
def innermost():
    return FOR_A_STEP
@step
def nesting():
    return innermost()
@step
def optional(value=1.0):
    return value
"""

# Each kernel's expression, and an edit of the library that takes its value from 1 to 2.
CASES = {
    "argument": ("given.a", "a: float; b: float", "b: float; a: float"),
    "nested_argument": ("given.inner.c", "c: float; d: float", "d: float; c: float"),
    "built_tuple": ("Built(1.0, 2.0).e", "e: float; f: float", "f: float; e: float"),
    "record": ("TUNING.safety", "Tuning(1.0)", "Tuning(2.0)"),
    "tuple_constant": ("WEIGHTS[0]", "(1.0, 0.0)", "(2.0, 0.0)"),
    "array_constant": ("TABLE[0]", "[1.0]", "[2.0]"),
    "module_attribute": ("library.ATTRIBUTE", "ATTRIBUTE = 1.0", "ATTRIBUTE = 2.0"),
    "imported_step": ("inlined()", "1.0  # body", "2.0"),
    "constant_of_a_step": ("nesting()", "FOR_A_STEP = 1.0", "FOR_A_STEP = 2.0"),
    "default_of_a_step": ("optional()", "value=1.0", "value=2.0"),
}
KERNELS = {name: case[0] for name, case in CASES.items()} | {"unaffected": "1.0"}

SCRIPT = """
import json, kernels
from library import *
given = {"argument": Argument(1.0, 2.0), "nested_argument": Outer(Inner(1.0, 2.0), 0)}
found = {name: kernel for name, kernel in vars(kernels).items() if name in kernels.NAMES}
values = {name: kernel(given.get(name, 0)) for name, kernel in found.items()}
print(json.dumps([values, [name for name, kernel in found.items() if kernel.stats.cache_misses]]))
"""


def write_kernels(folder, kernels):
    lines = [
        f"from {kernel.__module__} import kernel",
        "import library",
        "from library import TABLE, TUNING, WEIGHTS, Built, inlined, nesting, optional",
        f"NAMES = {list(kernels)}",
        *(f"@kernel\ndef {name}(given):\n    return {value}" for name, value in kernels.items()),
    ]
    (folder / "kernels.py").write_text("\n".join(lines))


def run(folder, library=LIBRARY, **settings):
    """Each kernel's value, and the names of those that were compiled, in a new process."""
    (folder / "library.py").write_text(library)
    environment = {"XDG_CACHE_HOME": str(folder), **settings}
    return json.loads(launch("-B", "-c", SCRIPT, cwd=folder, env=environment).stdout)


def test_edits_in_another_file_reach_the_kernels_that_depend_on_them(folder):
    write_kernels(folder, KERNELS)
    assert run(folder) == [dict.fromkeys(KERNELS, 1.0), list(KERNELS)]
    edited = LIBRARY.replace("UNUSED = 1.0", "UNUSED = 2.0")
    for _, old, new in CASES.values():
        edited = edited.replace(old, new)
    assert run(folder, edited) == [dict.fromkeys(CASES, 2.0) | {"unaffected": 1.0}, list(CASES)]
    assert run(folder) == [dict.fromkeys(KERNELS, 1.0), []]


@pytest.mark.slow
def test_own_edits_and_numbas_options_count_and_unused_code_is_deleted(folder):
    write_kernels(folder, {"kept": "1.0", "edited": "1.0"})
    run(folder)
    entries, last_year = folder / "cgweno" / "kernels", time.time() - 365 * 86400
    for entry in entries.iterdir():
        os.utime(entry, (last_year, last_year))
    write_kernels(folder, {"kept": "1.0", "edited": "2.0"})
    assert run(folder) == [{"kept": 1.0, "edited": 2.0}, ["edited"]]
    assert sorted(entry.name.split("-")[0] for entry in entries.iterdir()) == ["edited", "kept"]
    assert run(folder, NUMBA_BOUNDSCHECK="1")[1] == ["kept", "edited"]
