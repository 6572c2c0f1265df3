"""Graphs as tapes, with all that does not depend on the solution taken out of the loop."""

from collections.abc import Callable, Sequence

import numpy as np

from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.sites import Sites, Tabulator
from cgweno_dolfinx._pointwise.translate import constant_value
from cgweno_dolfinx._simd.lanes import LANES, batches, rows, to_lanes
from cgweno_dolfinx._simd.tape import Tape, assemble

_POINTWISE = Depends.STATE | Depends.SPACE
_EACH_STAGE = Depends.STATE | Depends.STAGE


def is_uniform(node: Node) -> bool:
    """Whether a node has one value for the whole mesh."""
    return not node.depends & _POINTWISE


def is_table(node: Node) -> bool:
    """Whether a node varies in space, but not during a step."""
    return bool(node.depends & Depends.SPACE) and not node.depends & _EACH_STAGE


def tables_of(roots: Sequence[Node]) -> list[Node]:
    """The largest parts of ``roots`` that can be tabulated."""
    return [node for node in graph.ordered(roots, stop=is_table) if is_table(node)]


class Program:
    """The tape that computes ``outputs``.

    Args:
        outputs: The graphs.
        given: The nodes whose values the kernel puts in the first registers, in this order. They
            include the state's inputs and ``tables_of(outputs)``.
    """

    def __init__(self, outputs: Sequence[Node], given: Sequence[Node]) -> None:
        order = graph.ordered(outputs, stop=lambda node: node in given or is_uniform(node))
        uniform = [node for node in order if is_uniform(node)]
        computed = [node for node in order if not is_uniform(node) and node not in given]
        numbers = {node: k for k, node in enumerate([*given, *uniform, *computed])}
        code = [(node.operation, tuple(numbers[o] for o in node.operands)) for node in computed]
        first = len(given) + len(uniform)
        kept = [node for node in dict.fromkeys(outputs) if numbers[node] >= first]
        register = {node: k for k, node in enumerate([*given, *uniform, *kept])}
        self.tape = Tape(
            assemble(first, tuple(code), tuple(numbers[node] for node in kept)),
            rows(first + len(kept)),
            np.array([register[node] for node in outputs], dtype=np.uint32),
        )
        for node in uniform:
            if not node.depends:
                self.tape.registers[register[node]] = node.value
        changing = [node for node in uniform if node.depends]
        self._changing = [register[node] for node in changing]
        self._evaluate = graph.evaluator(changing)

    def current(self, value_of: Callable[[Node], float] = constant_value) -> Tape:
        """The tape, with the present values of the time and the Constants."""
        if self._changing:
            self.tape.registers[self._changing] = np.array(self._evaluate(value_of))[:, None]
        return self.tape


class SiteProgram(Program):
    """A program for the points of some sites, whose registers take ``inputs`` and then its tables.

    Attributes:
        tables: (batches, points * values, LANES).
    """

    def __init__(self, outputs: Sequence[Node], inputs: Sequence[Node], sites: Sites) -> None:
        tables = tables_of(outputs)
        super().__init__(outputs, [*inputs, *tables])
        self._tabulator = Tabulator(sites, tables)
        self.tables = rows(batches(len(sites.cells)), sites.points_each * len(tables))

    def refresh(self) -> None:
        """Read the user's Functions and Constants, before the first use and when they change."""
        if self.tables.size:
            for part, values in self._tabulator:
                self.tables[part.start // LANES : batches(part.stop)] = to_lanes(values)
