"""Runs that are killed, interrupted, or fail on one rank; and runs that go on for long."""

import gc
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from cgweno_dolfinx import Checkpoint, Monitor, Scheme, Solver
from helpers import (
    WORLD,
    box,
    burgers,
    command,
    drift,
    frames,
    function,
    launch,
    mostly_slow,
    rough,
    table,
)

RUN = """
import os, signal, sys
from helpers import *
from cgweno_dolfinx import *
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
solver = Solver(drift(2), function(box("quadrilateral", periodic=True), 2, rough))
def announce(solver):
    if solver.steps == 5 and WORLD.rank == WORLD.size - 1:
        print(os.getpid(), flush=True)
interval = None if sys.argv[1] == "often" else 1e5
outputs = VTKOutput("a.pvd", interval), Monitor("a.csv", interval)
checkpoint = Checkpoint("a.chk", 1e5)
every_step = [lambda solver: checkpoint(solver)] * (not interval)
solver.run(1e4, callbacks=[*outputs, checkpoint, *every_step, announce])
"""


def signalled(folder, number, how, ranks=1, delay=0.0, to_launcher=False):
    """Send a signal to the last rank of a run that is under way, and return the exit status."""
    words, environment = command("-c", RUN, how, ranks=ranks)
    with subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        try:
            last_rank = int(process.stdout.readline())
            time.sleep(delay)
            os.kill(process.pid if to_launcher else last_rank, number)
            return process.wait(60)
        finally:
            process.terminate()


def restored(folder):
    solver = Solver(drift(2), function(box("quadrilateral", periodic=True), 2, 0.0))
    Checkpoint(folder / "a.chk").restore(solver)
    return solver


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ranks", "delay"), mostly_slow([(1, 0.011), (1, 0.037), (2, 0.023)], fast=[(1, 0.011)])
)
def test_killed_run_leaves_usable_files(folder, ranks, delay):
    assert signalled(folder, signal.SIGKILL, "often", ranks, delay) != 0
    solver = restored(folder)
    assert solver.steps >= 5 and solver.t in frames(folder / "a.pvd")
    solver.run(solver.t + 1e-3, callbacks=[Monitor(folder / "a.csv")])
    assert [int(row["step"]) for row in table(folder / "a.csv")] == list(range(solver.steps + 1))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("number", "ranks"),
    mostly_slow([(signal.SIGINT, 1), (signal.SIGTERM, 2)], fast=[(signal.SIGTERM, 2)]),
)
def test_signal_ends_at_a_whole_step_with_everything_saved(folder, number, ranks):
    assert signalled(folder, number, "seldom", ranks) != 0
    solver = restored(folder)
    assert solver.steps >= 5 and list(frames(folder / "a.pvd")) == [0, solver.t]


@pytest.mark.serial
@pytest.mark.slow
def test_signal_to_the_launcher_leaves_the_last_checkpoint(folder):
    signalled(folder, signal.SIGTERM, "seldom", 2, to_launcher=True)
    assert restored(folder).steps >= 5


@pytest.mark.ranks
def test_wall_time_ends_a_run_with_everything_saved(folder):
    solver = Solver(drift(2), function(box("quadrilateral", periodic=True), 2, rough))
    limit = 0.0 if WORLD.rank == WORLD.size - 1 else 1e3
    with pytest.raises(TimeoutError, match="ran out at t = "):
        solver.run(1.0, callbacks=[Checkpoint(folder / "a.chk", 1e5)], wall_time=limit)
    assert solver.steps == 1 and restored(folder).t == solver.t
    solver.run(solver.t + 1e-6, wall_time=0)


@pytest.mark.slow
@pytest.mark.serial
def test_numbas_switch_for_debugging_does_no_harm(folder):
    script = SMALL_RUN + "import numba; assert numba.config.DISABLE_JIT"
    launch("-c", script, env={"NUMBA_DISABLE_JIT": "1", "XDG_CACHE_HOME": str(folder)})


SMALL_RUN = """
from helpers import *
from cgweno_dolfinx import *
stepped(Solver(drift(1), function(box("interval"), 1, rough), Scheme(method="cg")))
"""


@pytest.mark.serial
@pytest.mark.slow
def test_cache_survives_a_killed_compilation_and_ranks_that_compile_at_once(folder):
    cache = {"XDG_CACHE_HOME": str(folder)}
    words, environment = command("-c", SMALL_RUN)
    with subprocess.Popen(words, env=environment | cache, start_new_session=True) as process:
        while process.poll() is None and not list(folder.glob("cgweno/forms/*/*.c")):
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGKILL)
    assert not list(folder.glob("cgweno/forms/*/*.c.cached"))
    launch("-c", SMALL_RUN, ranks=2, env=cache)

    def compiled():
        return {path: path.stat().st_mtime_ns for path in folder.rglob("*.nbc")}

    before = compiled()
    launch("-c", SMALL_RUN, ranks=2, env=cache)
    assert before and compiled() == before


@pytest.mark.ranks
def test_exception_on_one_rank_reaches_all():
    class Local(Exception):
        pass

    def callback(solver):
        if WORLD.rank == WORLD.size - 1 and solver.steps == 2:
            raise Local("the pump broke")

    solver = Solver(drift(1), function(box("interval"), 1, rough))
    with pytest.raises(Exception, match="the pump broke"):
        solver.run(1.0, callbacks=[callback])
    assert solver.steps == 2


@pytest.mark.serial
@pytest.mark.parametrize(
    "ending",
    mostly_slow(["solver.run(1, callbacks=[fail])", "fail(solver)"], fast=["fail(solver)"]),
)
def test_failure_while_the_others_wait_ends_the_job(ending):
    script = f"""
from helpers import *
import cgweno_dolfinx._runtime.parallel
cgweno_dolfinx._runtime.parallel._PATIENCE = 0.5
solver = cgweno.Solver(drift(1), function(box("interval"), 1, rough))
def fail(solver):
    if WORLD.rank == 1:
        open("no such file")
    WORLD.barrier()
{ending}
"""
    result = launch("-c", script, ranks=2, check=False, timeout=120)
    assert result.returncode != 0 and "no such file" in result.stderr


def resident_megabytes():
    if not Path("/proc/self/statm").exists():
        pytest.skip("reads the memory in use from Linux's /proc")
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


@pytest.mark.slow
def test_memory_is_flat_over_many_steps():
    solver = Solver(
        burgers(1, inflow=0.5), function(box("interval"), 1, rough), Scheme(bounds=(0, 1))
    )
    solver.run(0.1, dt=1e-3)
    before = resident_megabytes()
    solver.run(10.1, dt=1e-3)
    assert solver.steps == 10_100 and resident_megabytes() - before < 2


@pytest.mark.ranks
@pytest.mark.parametrize(("cell", "backend"), [("quadrilateral", "kernels"), ("triangle", "forms")])
@pytest.mark.slow
def test_memory_is_flat_over_many_solvers(cell, backend):
    u, sizes = function(box(cell, 24), 2, rough), []
    for count in 10, 100 if WORLD.size == 1 else 15:
        for _ in range(count):
            Solver(drift(2), u, Scheme(bounds=(0, 1)), backend=backend)
        sizes.append(resident_megabytes())
    assert sizes[1] - sizes[0] < 10


FIRST_RUN = """
from helpers import *
from cgweno_dolfinx import *
from cgweno_dolfinx._kernels import facets, reconstruction, volume
stepped(Solver(drift(2), function(box("quadrilateral"), 2, rough), Scheme.sharp()))
kernels = volume.integrate, facets._subtract
kernels += reconstruction.project, reconstruction.sense_all
counts = WORLD.gather(sum(sum(kernel.stats.cache_misses.values()) for kernel in kernels))
if counts:
    print(*counts)
"""


@pytest.mark.slow
@pytest.mark.serial
def test_first_run_says_once_that_it_compiles_and_shares_the_work(folder):
    first, second = (
        launch("-c", FIRST_RUN, ranks=2, env={"XDG_CACHE_HOME": str(folder)}) for _ in range(2)
    )
    compiled = list(map(int, first.stdout.split()))
    assert first.stderr.count("compiling") == 1 and sum(compiled) == 4 and min(compiled) > 0
    assert "compiling" not in second.stderr and second.stdout.split() == ["0", "0"]
