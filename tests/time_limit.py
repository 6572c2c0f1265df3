"""A pytest plugin that gives every test a time limit.

Neither a signal handler nor a Python thread runs while a kernel or an MPI call hangs. So
faulthandler's thread, which needs no interpreter, prints the stack and ends the process. Under
xdist a new worker then takes over, and under mpirun the launcher ends the other ranks.
"""

import faulthandler
import math
import os
import sys
import time

import pytest

# Seconds. They leave room for cold caches on a busy machine that is four times slower than usual.
QUICK, SLOW = 300, 900

_STDERR = pytest.StashKey()
_deadline = math.inf


def seconds_left():
    return _deadline - time.monotonic()


def _watch(config):
    if math.isfinite(_deadline):
        left = max(seconds_left(), 1e-3)
        faulthandler.dump_traceback_later(left, exit=True, file=config.stash[_STDERR])


def pytest_addoption(parser):
    text = f"seconds for each test, 0 for no limit (default: {QUICK}, and {SLOW} for a slow test)"
    parser.addoption("--time-limit", type=float, help=text)


def pytest_configure(config):
    config.stash[_STDERR] = os.dup(sys.__stderr__.fileno())  # while tests run, it is captured


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    global _deadline
    limit = item.config.getoption("time_limit")
    if limit is None:
        limit = SLOW if item.get_closest_marker("slow") else QUICK
    _deadline = time.monotonic() + (limit or math.inf)
    _watch(item.config)
    try:
        return (yield)
    finally:
        _deadline = math.inf
        faulthandler.cancel_dump_traceback_later()


@pytest.hookimpl(trylast=True)
def pytest_exception_interact(node):
    """pytest stops the watch at a failure, after which a rank may wait for the others for ever."""
    if not node.config.getoption("usepdb"):
        _watch(node.config)
