"""Limiters: what keeps the stages and the result of a step admissible, bounded and smooth."""
