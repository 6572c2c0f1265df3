"""The values of u at which a graph changes its formula."""

from cgweno_dolfinx._pointwise import graph
from cgweno_dolfinx._pointwise.graph import Depends, Node
from cgweno_dolfinx._pointwise.translate import components_in

_ROUND_OFF = 1e-14


def branch_points(root: Node, component: int, sign: float) -> list[Node]:
    """Where it has a condition, a kink or a root in one component; and zero, if it divides by it.

    Only those are found that are the same at all places and times. A condition's is moved by
    round-off against ``sign``, so that it does not matter how equality counts.
    """
    points = []
    for node in graph.ordered([root]):
        if node.operation in ("lt", "le", "min", "max"):
            argument = node.operands[0] - node.operands[1]
        elif node.operation in ("sqrt", "pow", "abs", "div"):
            argument = node.operands[node.operation == "div"]
        else:
            continue
        if components_in(argument) != [component]:
            continue
        point = graph.number(0) if node.operation == "div" else _zero_of(argument)
        if point is not None and node.operation in ("lt", "le"):
            point -= (graph.apply("abs", point) * _ROUND_OFF + 1e-150) * sign
        points += [] if point is None else [point]
    return list(dict.fromkeys(points))


def _zero_of(node: Node) -> Node | None:
    """That of a linear function of one component."""
    is_uniform = not node.depends & (Depends.SPACE | Depends.STAGE)
    if not (is_uniform and graph.polynomial_degree(node, Depends.STATE, lambda _: 1) == 1):
        return None
    (u,) = (each for each in graph.inputs([node]) if each.depends & Depends.STATE)
    (at_zero,), zero = graph.substitute([node], {u: graph.number(0)}), graph.number(0)
    for _ in range(2):  # the first secant loses digits if the zero is far away
        far = graph.apply("abs", zero) + 1.0
        zero = far * at_zero / (at_zero - graph.substitute([node], {u: far})[0])
    return zero
