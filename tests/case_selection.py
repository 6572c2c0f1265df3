"""A pytest plugin that spares the cases which others stand for."""

import collections
import itertools

import pytest


def pytest_addoption(parser):
    text = "run every combination of parameters, also in the tests that are marked pairwise"
    parser.addoption("--all-combinations", action="store_true", help=text)
    text = "of the selected cases, run those that are dealt to this number of ranks, 2 or 3"
    parser.addoption("--dealt-to", type=int, choices=(2, 3), help=text)


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    def keep(choose):
        tests = collections.defaultdict(list)
        for item in items:
            tests[item.function].append(item)
        kept = {item for cases in tests.values() for item in choose(cases)}
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]

    if not config.getoption("all_combinations"):
        keep(pairwise)  # before -m, so that the quick cases count among the slow ones too
    yield
    if ranks := config.getoption("dealt_to"):
        keep(lambda cases: dealt_to(ranks, cases))


def pairwise(cases):
    """A test's quick cases, and slow ones until any two values of two parameters have met."""
    if not cases[0].get_closest_marker("pairwise"):
        return cases
    pairs = {
        case: set(itertools.combinations(map(repr, case.callspec.params.items()), 2))
        for case in cases
    }
    assert all(pairs.values()), f"{cases[0].nodeid} is pairwise, and has only one parameter"
    kept = [case for case in cases if not case.get_closest_marker("slow")]
    missing = set().union(*pairs.values()).difference(*(pairs[case] for case in kept))
    uses = collections.Counter(pair for case in kept for pair in pairs[case])
    while missing:  # of the cases that bring most, the one whose other pairs have been used least
        best = max(
            cases, key=lambda c: (len(pairs[c] & missing), -sum(map(uses.__getitem__, pairs[c])))
        )
        kept.append(best)
        missing -= pairs[best]
        uses.update(pairs[best])
    return kept


def dealt_to(ranks, cases):
    """A test's cases go to 3, 2, 2, 3, 2, 3, 3, 2, ... ranks.

    Unlike alternation, this Thue-Morse order does not tie the ranks to a parameter with two values.
    """
    return [case for k, case in enumerate(cases) if 3 - k.bit_count() % 2 == ranks]
