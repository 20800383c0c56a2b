"""An equilibrium from a rough guess."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dynalyze.bifurcation.system import System
from dynalyze.compile.terms import Term, Terms
from dynalyze.continuation.algebraic import AlgebraicProblem
from dynalyze.continuation.driver import follow
from dynalyze.continuation.equations import Unknowns
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected
from dynalyze.linalg import matrices

Values = Sequence[float] | Array

_EXACT, _SETTLED = 1e-15, 1e-11  # of the residual against its terms, and of an update against the states
_LEAST_DAMPING = 1e-5
# Relaxation begins with a tenth of the fastest time constant, and its step grows by a fifth each time.
_FIRST_RATE, _SLOWING, _RELAXATIONS, _NEWTON_EVERY = 10.0, 1.2, 240, 40
_NEAREST, _FARTHEST = 1e-2, 1e2  # of the scattered guesses, in the states' sizes
_GUESSES, _FEW_GUESSES, _ALL_METHODS_EVERY = 40, 4, 10


def newton(system: System, guess: Array, values: Values, iterations: int = 60) -> Array | None:
    """Damped Newton with Deuflhard's (2004) monotonicity test, which no choice of units affects."""
    x, n, largest, damping = guess, system.size, system.state_sizes(guess), 1.0
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            f, matrix = system.slopes(x, values)
            matrix = matrix[:, :n]
            if (
                (np.abs(f) <= _EXACT * (abs(matrix) @ np.abs(x))).all() and matrices.is_finite(matrix)
            ) or not f.any():
                return x
            try:
                inverse = matrices.inverse(matrix)
            except Rejected:
                return None
            update, largest = inverse @ f, np.maximum(largest, np.abs(x))
            if (np.abs(update) <= _SETTLED * system.state_sizes(x)).all():
                return x - update if np.isfinite(system.rhs(x - update, values)).all() else x
            scale = np.maximum(largest, np.abs(update))
            size, damping = math.hypot(*(update / scale).tolist()), min(1.0, 4 * damping)
            while (
                not math.hypot(*(inverse @ system.rhs(x - damping * update, values) / scale).tolist())
                < (1 - damping / 4) * size
            ):
                damping /= 3
                if damping < _LEAST_DAMPING:
                    return None
            x = x - damping * update
    return None


def _relax(system: System, guess: Array, values: Values) -> Array | None:
    """Implicit Euler with a growing step: it follows the flow at first, and ends as Newton's method."""
    x, n = guess, system.size
    f, matrix = system.slopes(x, values)
    rate = _FIRST_RATE * (abs(matrix.diagonal()).max() or 1.0)
    for count in range(1, _RELAXATIONS + 1):
        try:
            moved = x - matrices.solve(matrices.shifted(matrix[:, :n], -rate), f)
        except Rejected:
            return None
        new_f, new_matrix = system.slopes(moved, values)
        if np.isfinite(new_f).all() and matrices.is_finite(new_matrix):
            x, f, matrix, rate = moved, new_f, new_matrix, rate / _SLOWING
        else:
            rate *= 4
        if count % _NEWTON_EVERY == 0 and (found := newton(system, x, values, 15)) is not None:
            return found
    return None


def _blend(
    flow: Callable[..., Terms], states: Terms, weight: Term, values: Terms, guess: Terms, rates: Terms
) -> Terms:
    return weight * flow(states, values) + (1 - weight) * rates * (guess - states)


class _Homotopy(AlgebraicProblem):
    """λf(x) + (1 - λ)k(guess - x) = 0, which reaches λ = 1 in any dissipative model (Chow et al. 1978)."""

    largest_step, smallest_step, most_steps = 0.3, 1e-6, 250

    def __init__(self, system: System, guess: Array, values: Values) -> None:
        rates, sizes = (
            abs(system.slopes(guess, values)[1].diagonal()),
            np.append(system.state_sizes(guess), 1.0),
        )
        rates = np.where(rates > 0, rates, rates.max() or 1.0)
        at = Unknowns(states=system.size, weight=None)
        equations = system.declare(_blend, at, values=values, guess=guess, rates=rates)
        super().__init__(equations, sizes, sizes, sizes, system.size, system.sparse_order)

    def describe(self, node: Node) -> str:
        return f"λ={node.u[self.at.weight]:g}"


def _by_homotopy(system: System, guess: Array, values: Values) -> Array | None:
    problem = _Homotopy(system, guess, values)
    try:
        start = problem.first_node(np.append(guess, 0.0))
    except Rejected:
        return None
    for node in follow(problem, start):
        if isinstance(node, Node) and node.u[problem.at.weight] >= 1:
            return newton(system, node.u[problem.at.states], values)
    return None


def _scattered(guess: Array, sizes: Array, count: int) -> Iterator[Array]:
    """The guess, and then `count` others ever farther from it."""
    yield guess
    random = np.random.default_rng(0)
    for index, distance in enumerate(np.geomspace(_NEAREST, _FARTHEST, count, endpoint=False)):
        # Every other one moves each state upwards, which leads back into the domain of a root or logarithm.
        shift = random.normal(size=len(guess))
        yield guess + sizes * (shift if index % 2 else np.abs(shift)) * distance


def candidates(system: System, values: Values, thorough: bool = True) -> Iterator[Array]:
    """Equilibria at these values, those nearest the model's guess first. Some may repeat."""
    with np.errstate(all="ignore"):
        for index, guess in enumerate(
            _scattered(
                system.initial, system.state_sizes(system.initial), _GUESSES if thorough else _FEW_GUESSES
            )
        ):
            if not np.isfinite(system.rhs(guess, values)).all():
                continue
            is_worth_more = index == 0 or (thorough and index % _ALL_METHODS_EVERY == 1)
            for method in (newton, _relax, _by_homotopy) if is_worth_more else (newton,):
                if (found := method(system, guess, values)) is not None:
                    yield found
