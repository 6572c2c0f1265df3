"""A test that hangs is ended, wherever it hangs."""

import pytest

from helpers import launch, mostly_slow

HANGING = """
import ctypes
import pytest
from mpi4py import MPI

def test_compiled_code():
    ctypes.PyDLL(None).sleep(40)  # as a kernel does, it keeps the interpreter's lock

def test_mpi():
    if MPI.COMM_WORLD.rank == 0:
        MPI.COMM_WORLD.barrier()

@pytest.fixture
def stuck_teardown():
    yield
    ctypes.PyDLL(None).sleep(40)

def test_after_a_failure(stuck_teardown):
    assert False
"""
CASES = [("compiled_code", 1), ("mpi", 2), ("after_a_failure", 1)]


@pytest.mark.serial
@pytest.mark.parametrize(("name", "ranks"), mostly_slow(CASES, fast=[]))
def test_a_hang_ends_with_its_stack(folder, name, ranks):
    (folder / "test_hanging.py").write_text(HANGING)
    options = "-p", "time_limit", "--time-limit", 1, f"test_hanging.py::test_{name}"
    result = launch("-m", "pytest", *options, ranks=ranks, cwd=folder, check=False, timeout=120)
    assert result.returncode != 0
    assert "Timeout (" in result.stderr and "test_hanging.py" in result.stderr
