"""Every test runs on any number of ranks, unless it is marked ``serial``.

MPI is imported late here: xdist starts its workers from this process, and Open MPI does not let
them start with the environment that it leaves behind.
"""

import gc
import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# On the tests' small meshes, optimizing a form takes longer than all its assemblies. The timeout is
# how long FFCx waits for another worker that is compiling the same form.
JIT_OPTIONS = {"cffi_extra_compile_args": ["-Og", "-g0"], "timeout": 120}


def keep_to_own_cores(worker, workers):
    """Bind a worker, and the jobs that it starts, whose ranks then take turns at each message.

    A rank that yields its core to another worker loses a whole time slice, and a job on 3 ranks
    then takes five times as long.
    """
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[worker % workers :: workers] or cores)


def pytest_configure(config):
    if worker := getattr(config, "workerinput", None):
        keep_to_own_cores(int(worker["workerid"].removeprefix("gw")), worker["workercount"])
    # DOLFINx's own file of options also reaches the scripts that tests start.
    home = Path(tempfile.mkdtemp())
    config.add_cleanup(lambda: shutil.rmtree(home))
    (home / "dolfinx").mkdir()
    (home / "dolfinx" / "dolfinx_jit_options.json").write_text(json.dumps(JIT_OPTIONS))
    os.environ["XDG_CONFIG_HOME"] = str(home)


def pytest_collectstart():
    """The wheel's DOLFINx finds its MPI library only after this import."""
    from mpi4py import MPI  # noqa: F401


@pytest.hookimpl(wrapper=True)
def pytest_xdist_auto_num_workers():
    """None under mpirun. Beyond a few, they only wait for the same kernels to compile."""
    cores = yield
    launched = {"PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"} & os.environ.keys()
    return 0 if launched or cores == 1 else min(cores, 4)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Free each test's meshes, and their communicators, before the next begins.

    What is left is mostly Numba's and UFL's, millions of objects that need not be searched again.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)
    return (yield)


def pytest_runtest_setup(item):
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1 and item.get_closest_marker("serial"):
        pytest.skip("runs on one rank only")


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
