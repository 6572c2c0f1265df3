"""Graphs as tapes, with all that does not depend on the solution taken out of the loop."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.translate import constant_value
from cgweno_dolfinx._simd.lanes import rows
from cgweno_dolfinx._simd.tape import Place, Tape, assemble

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
        given: The nodes whose values the kernel puts in the first registers, in this order.
        outside: Those that lie in other banks. With ``given``, they include the state's inputs
            and ``tables_of(outputs)``.
        targets: Where the outputs go, if not to registers.
        points: For how many points one run works.

    Attributes:
        changing: The registers that ``current`` sets.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        given: Sequence[Node],
        outside: Mapping[Node, Place] | None = None,
        targets: Sequence[Place] = (),
        points: int = 1,
    ) -> None:
        known = {*given, *(outside or {})}
        order = graph.ordered(outputs, stop=lambda node: node in known or is_uniform(node))
        uniform = [node for node in order if is_uniform(node) and node not in known]
        computed = [node for node in order if not (is_uniform(node) or node in known)]
        results = [node for node in dict.fromkeys(outputs) if node in computed and not targets]
        register = {node: k for k, node in enumerate([*given, *uniform, *results])}
        places = {node: Place(0, register[node]) for node in (*given, *uniform)} | {
            **(outside or {})
        }
        numbers = {node: k for k, node in enumerate([*places, *computed])}
        code = [(node.operation, tuple(numbers[o] for o in node.operands)) for node in computed]
        kept = [(numbers[node], Place(0, register[node])) for node in results]
        kept += [(numbers[node], place) for node, place in zip(outputs, targets, strict=False)]
        self.tape = Tape(
            assemble(tuple(places.values()), tuple(code), tuple(kept), points),
            rows(len(given) + len(uniform) + len(results)),
            np.array([] if targets else [register[node] for node in outputs], dtype=np.uint32),
        )
        for node in uniform:
            if not node.depends:
                self.tape.registers[register[node]] = node.value
        changing = [node for node in uniform if node.depends]
        self.changing = [register[node] for node in changing]
        self._evaluate = graph.evaluator(changing)

    def current(self, value_of: Callable[[Node], float] = constant_value) -> Tape:
        """The tape, with the present values of the time and the Constants."""
        if self.changing:
            self.tape.registers[self.changing] = np.array(self._evaluate(value_of))[:, None]
        return self.tape
