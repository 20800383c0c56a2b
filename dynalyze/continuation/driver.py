"""Pseudo-arclength continuation (Keller 1977): the one loop that follows every kind of curve."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dynalyze.continuation.problem import Node, Problem
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.interrupts import salvage, stop_if_interrupted

Watch = Callable[[Node], Stop | None]  # hears of each node, and may end the curve there

_SHRINK, GROW = 0.4, 2.0  # of a step after a failure, and at most after a success
AIM = 0.7  # the strain for which the next step is chosen
_COINCIDENT = 1e-9  # a special point this near to a wall lies on it


def _until_wall(step: Step, nodes: list[Node]) -> tuple[list[Node], Node | Stop | None]:
    """The step's nodes up to the first wall, and what follows that wall if there is one."""
    problem, inside = step.problem, step.a
    for count, node in enumerate(nodes):
        crossed = [wall for wall, value in enumerate(problem.walls(node)) if value < 0]
        if not crossed:
            inside = node
            continue
        hits = []
        for wall in crossed:
            if problem.walls(inside)[wall] <= 0:
                hits.append((replace(inside, special=[], distance=0.0), wall))
            else:
                hits.append((step.locate(lambda n, wall=wall: problem.walls(n)[wall], (inside, node)), wall))  # type: ignore[misc]
        hit, wall = min(hits, key=lambda pair: pair[0].distance)
        is_new = hit.u is not inside.u
        if node.special and abs(node.distance - hit.distance) < _COINCIDENT:
            hit.special, hit.detail = node.special, node.detail
        last, then = problem.at_wall(wall, hit, step)
        return nodes[:count] + ([last] if is_new or last.special else []), then
    return nodes, None


def _attempt(
    problem: Problem, start: Node, a: Node, length: float, slopes: Sequence[float]
) -> tuple[Step, list[Node], Node | Stop | None]:
    b = problem.correct(a, a.u + length * a.tangent)
    b.distance = length
    step = Step(problem, a, b, length, slopes)
    if b.strain > 1 or (not step.is_fine and problem.may_hide_zeros(step)):
        raise Rejected
    home = problem.image(start, a)
    closing = problem.closure(step, home) if a is not start else None
    if closing is not None:
        step = Step(problem, a, step.at(closing), closing, slopes)
    if special := problem.special_nodes(step):
        special.sort(key=lambda node: node.distance)
    nodes, then = _until_wall(step, [*special, step.b])
    if then is None and closing is not None:
        nodes[-1] = replace(home, special=[])
        then = Stop(Reason.CLOSED, "The branch closed into a loop.")
    return step, nodes, then


def follow(problem: Problem, start: Node) -> Iterator[Node | Stop]:
    """Yield the nodes after `start`, special ones included, and last the reason for stopping."""
    a, length, slopes = start, problem.first_step, []  # type: Node, float, list[float]
    may_grow, steps_left = True, problem.most_steps
    while steps_left > 0:
        length, steps_left = min(length, problem.reach(a)), steps_left - 1
        try:
            if may_grow and slopes and (nodes := problem.coast(a, start, length, slopes, steps_left + 1)):
                length, steps_left, then = nodes[-1].distance, steps_left + 1 - len(nodes), None
                step = Step(problem, [a, *nodes][-2], nodes[-1], length)
            else:
                step, nodes, then = _attempt(problem, start, a, length, slopes)
        except Rejected as failure:
            length, may_grow = _SHRINK * length, False
            if length < problem.smallest_step:
                yield _failure(problem.describe(a), failure.outside_domain)
                return
            continue
        yield from nodes
        if then is None:
            slopes = [(b - a) / length for a, b in zip(step.a.signals, step.b.signals, strict=False)]
            length *= min(GROW if may_grow else 1.0, AIM / (step.b.strain + 1e-300))
            length, may_grow = problem.next_length(step, slopes, length), True
            then = problem.accept(step.b)
        elif isinstance(then, Node):
            length, slopes = min(length, problem.first_step), []
            yield then
        if isinstance(then, Stop):
            yield then
            return
        a = then
    yield Stop(Reason.TOO_MANY_STEPS, f"Gave up at {problem.describe(a)} after {problem.most_steps} steps.")


def _failure(place: str, outside_domain: bool) -> Stop:
    if outside_domain:
        return Stop(Reason.DOMAIN, f"The equations are not defined, or not finite, beyond {place}.")
    return Stop(
        Reason.STEP_TOO_SMALL,
        f"Newton's method failed at {place} with the smallest step. The model may be singular there.",
    )


@dataclass
class Path:
    """A followed curve, with the reasons for stopping at its first and its last node."""

    nodes: list[Node]
    stops: tuple[Stop, Stop]

    @property
    def special(self) -> list[Any]:
        """The special points, in order."""
        return [point for node in self.nodes for point in node.special]


def trace(problem: Problem, start: Node, watch: Watch | None = None) -> Path:
    """Follow a curve one way. Ctrl-C ends it, and keeps the nodes so far."""
    nodes, stop = [start], Stop(Reason.INTERRUPTED, "Interrupted.")
    with salvage():
        for item in follow(problem, start):
            if isinstance(item, Stop):
                stop = item
            else:
                nodes.append(item)
                if watch and (end := watch(item)):
                    stop = end
                    break
                stop_if_interrupted()
    return Path(nodes, (Stop(Reason.START, f"The branch starts at {problem.describe(start)}."), stop))


def trace_both_ways(begin: Callable[[int], tuple[Problem, Node]], watch: Watch | None = None) -> Path:
    """Follow a curve from the problem and start that `begin` gives for each direction, 1 and -1."""
    forward = trace(*begin(1), watch)
    end = forward.stops[1]
    if end.reason in (Reason.CLOSED, Reason.INTERRUPTED):
        return Path(forward.nodes, (end, end))
    backward = trace(*begin(-1), watch)
    return Path(backward.nodes[:0:-1] + forward.nodes, (backward.stops[1], end))
