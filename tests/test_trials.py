"""The first few of the random trials; ``run_trials.py`` runs thousands."""

import importlib

import pytest
from run_trials import KINDS

from helpers import ROOT, WORLD, launch, mostly_slow

WRONG = {  # as docs/limits.md says some are
    "gases": (8, 21),  # they overshoot by 12 and 15 %
    "transport": (17,),  # it overshoots a sudden Dirichlet value by 1.4 %
}
TIPPED = {"transport": (19,)}  # round-off decides the kind of their steps, and if the twin agrees


@pytest.mark.parametrize("seed", mostly_slow(range(24), fast=range(4)))
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_problem_is_solved(kind, seed, request):
    if (is_wrong := seed in WRONG.get(kind, ())) or seed in TIPPED.get(kind, ()):
        request.applymarker(pytest.mark.xfail(raises=AssertionError, strict=is_wrong))
    trial = importlib.import_module(f"trials.{kind}").Trial(seed)
    print(trial)
    trial.run(WORLD)


@pytest.mark.slow
@pytest.mark.serial
def test_the_command_counts_its_trials():
    result = launch(ROOT / "tests/run_trials.py", KINDS[0], 0, 3, "--workers", 2)
    assert result.stdout.endswith("3 right, 0 wrong, 0 crashed\n")
