"""Seeded generators of small problems whose answers are known by construction.

Each module has a class ``Trial``. ``Trial(seed)`` draws a problem, ``str`` describes it in a line,
and ``run(comm)`` solves it and raises an AssertionError if the answer is wrong.
"""
