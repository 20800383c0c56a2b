"""Newton's method, for every kind of curve. A linear solver plugs in as a function that makes one update."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from dynalyze.linalg.basics import Rejected


class Rule(NamedTuple):
    """When to stop, by the largest entry of an update in scaled variables."""

    converged: float = 1e-10  # the error that remains is about its square
    rounding: float = 1e-7  # updates that stop shrinking below this are rounding error
    most_iterations: int = 9
    grace: int = 0  # the first so many updates need not shrink, if they stay near


STRICT = Rule()
_NEAR = 2.0  # a longer update has left the curve


def corrector(update: Callable[[Any], float]) -> Callable[[Any, Rule], int]:
    """The loop around one solver, which can be compiled if the solver can.

    `update(job)` linearises, solves, moves the unknowns in place and returns the size of the move, or NaN.
    The loop returns the number of updates, or 0 if it failed.
    """

    def iterate(job: Any, rule: Rule) -> int:
        last = math.inf
        for iteration in range(1, rule.most_iterations + 1):
            size = update(job)
            if size < rule.converged or last / 2 < size < rule.rounding:
                return iteration
            if not size < (last if iteration > rule.grace else _NEAR):
                break
            last = size
        return 0

    return iterate


_interpreted = corrector(lambda update: update())


def newton(update: Callable[[], float], rule: Rule = STRICT) -> int:
    """The same loop around a solver in Python. Raises `Rejected` if it fails."""
    if iterations := _interpreted(update, rule):
        return iterations
    raise Rejected
