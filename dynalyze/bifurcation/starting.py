"""An equilibrium from a rough guess, and the natural size of each state there."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dynalyze.bifurcation.system import System
from dynalyze.continuation.algebraic import AlgebraicProblem, solve_equilibrated
from dynalyze.continuation.driver import follow
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected

Values = Sequence[float] | Array


def newton(system: System, guess: Array, values: Values, iterations: int = 60) -> Array | None:
    """Damped Newton with Deuflhard's (2004) monotonicity test, which no choice of units affects."""
    x, n, largest, damping = guess, system.size, np.abs(guess), 1.0
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            f, matrix = system.linearise(x, values)
            matrix = matrix[:, :n]
            if not f.any() or (
                np.isfinite(matrix).all() and (np.abs(f) <= 1e-15 * (np.abs(matrix) @ np.abs(x))).all()
            ):
                return x
            try:
                inverse = solve_equilibrated(matrix, np.eye(n))
            except Rejected:
                return None
            update, largest = inverse @ f, np.maximum(largest, np.abs(x))
            if (
                np.abs(update) <= 1e-11 * np.maximum(np.abs(x), np.maximum(np.abs(guess), 1e-6 * largest))
            ).all():
                return x - update if np.isfinite(system.rhs(x - update, values)).all() else x
            scale = (
                np.maximum(np.maximum(largest, np.abs(update)), 1e-6 * np.abs(inverse) @ np.abs(f)) + 1e-300
            )
            size, damping = np.linalg.norm(update / scale), min(1.0, 4 * damping)
            while (
                not np.linalg.norm(inverse @ system.rhs(x - damping * update, values) / scale)
                < (1 - damping / 4) * size
            ):
                damping /= 3
                if damping < 1e-5:
                    return None
            x = x - damping * update
    return None


def _relax(system: System, guess: Array, values: Values) -> Array | None:
    """Implicit Euler with a growing step: it follows the flow at first, and ends as Newton's method."""
    x, n = guess, system.size
    f, matrix = system.linearise(x, values)
    rate = 10 * max(np.abs(matrix.diagonal()).max(), 1e-6)
    for count in range(1, 241):
        try:
            moved = x + solve_equilibrated(rate * np.eye(n) - matrix[:, :n], f)
        except Rejected:
            return None
        new_f, new_matrix = system.linearise(moved, values)
        if np.isfinite(new_f).all() and np.isfinite(new_matrix).all():
            x, f, matrix, rate = moved, new_f, new_matrix, rate / 1.2
        else:
            rate *= 4
        if count % 40 == 0 and (found := newton(system, x, values, 15)) is not None:
            return found
    return None


class _Homotopy(AlgebraicProblem):
    """λf(x) + (1 - λ)k(guess - x) = 0, which reaches λ = 1 in any dissipative model (Chow et al. 1978)."""

    largest_step, smallest_step, most_steps = 0.3, 1e-6, 250

    def __init__(self, system: System, guess: Array, values: Values) -> None:
        self.system, self.guess, self.values = system, guess, values
        f, matrix = system.linearise(guess, values)
        rates = np.abs(matrix.diagonal())
        self.rates = np.where(rates > 0, rates, rates.max() or 1.0)
        sizes = np.where(guess != 0, np.abs(guess), np.abs(f) / self.rates)
        super().__init__(np.append(np.where(sizes > 0, sizes, 1.0), 1.0), system.size)

    def linearise(self, u: Array) -> tuple[Array, Array]:
        x, weight = u[:-1], u[-1]
        f, matrix = self.system.linearise(x, self.values)
        pull = self.rates * (self.guess - x)
        by_state = weight * matrix[:, : len(x)] - (1 - weight) * np.diag(self.rates)
        return weight * f + (1 - weight) * pull, np.column_stack([by_state, f - pull])

    def describe(self, node: Node) -> str:
        return f"λ={node.u[-1]:g}"


def _by_homotopy(system: System, guess: Array, values: Values) -> Array | None:
    problem = _Homotopy(system, guess, values)
    try:
        start = problem.first_node(np.append(guess, 0.0))
    except Rejected:
        return None
    for node in follow(problem, start):
        if isinstance(node, Node) and node.u[-1] >= 1:
            return newton(system, node.u[:-1], values)
    return None


def _scattered(guess: Array, count: int) -> Iterator[Array]:
    random = np.random.default_rng(0)
    sizes = np.where(guess != 0, np.abs(guess), 1.0)
    for index in range(count):
        # Every other one moves each state upwards, which leads back into the domain of a root or logarithm.
        shift = random.normal(size=len(guess))
        yield guess + sizes * (shift if index % 2 else np.abs(shift)) * 10 ** (-2 + 4 * index / count)


def candidates(system: System, values: Values, thorough: bool = True) -> Iterator[Array]:
    """Equilibria at these values, those nearest the model's guess first. Some may repeat."""
    system.modes[:] = 0
    with np.errstate(all="ignore"):
        for index, guess in enumerate([system.initial, *_scattered(system.initial, 40 if thorough else 4)]):
            if not np.isfinite(system.rhs(guess, values)).all():
                continue
            is_worth_more = index == 0 or (thorough and index % 10 == 1)
            for method in (newton, _relax, _by_homotopy) if is_worth_more else (newton,):
                system.modes[:] = 0
                if (found := method(system, guess, values)) is not None:
                    yield found


def state_scale(system: System, x: Array, values: Values) -> Array:
    """A size for each state near an equilibrium, which changes with the state's unit as the state does."""
    n = system.size
    f, matrix = system.linearise(x, values)
    sizes = np.abs(x)
    # A tiny state is rounding error, and no guide to its size, if zero solves the equations as well.
    snapped = np.where(sizes < 1e-9, 0.0, x)
    rounding = np.abs(f) + 1e-15 * np.abs(matrix[:, :n]) @ sizes
    if (snapped != x).any() and (np.abs(system.rhs(snapped, values)) <= rounding).all():
        sizes = np.abs(snapped)
    sizes = np.maximum(sizes, np.abs(system.initial) * (system.initial != x))
    if sizes.min() > 1e-9 * sizes.max() and (np.abs(system.initial) > 1e-3 * sizes).all():
        return sizes
    with np.errstate(all="ignore"):
        try:
            inverse = solve_equilibrated(matrix[:, :n], np.eye(n))
        except Rejected:
            return _fill_unknown(system, x, values, sizes)
        # Skeel's condition number: a state that is a difference of large terms is known only to their size.
        terms = np.abs(inverse) @ (np.abs(matrix[:, :n]) @ sizes)
        sizes[sizes < 1e-11 * np.minimum(terms, 1e4 * sizes.max())] = 0
        # How far each state moves over the range, but no farther than doubles a state of known size.
        moves = np.abs(inverse @ matrix[:, n:]) @ system.widths
        known = sizes > 0
        moves /= max(1.0, np.max(moves[known] / sizes[known], initial=0.0))
        sizes = np.maximum(sizes, moves)
        return _fill_unknown(system, x, values, sizes)


def _fill_unknown(system: System, x: Array, values: Values, sizes: Array) -> Array:
    """A size for each state that rests at zero: the least change in it that the model notices."""
    unknown = ~((sizes > 0) & (sizes < math.inf))
    if not unknown.any():
        return sizes
    f, matrix = system.linearise(x, values)
    slopes, known = np.abs(matrix[:, : system.size]), np.where(unknown, 0.0, sizes)
    # An equation notices what acts as strongly as the parameter's range, or moves its state in the natural time.
    rate = math.sqrt(np.vdot(slopes, slopes.T))
    noticed = np.abs(matrix[:, system.size :]) @ system.widths
    noticed = np.where(noticed > 0, noticed, rate * known)
    changes, found = np.geomspace(1e-15, 1e15, 61), known.copy()
    for index in np.flatnonzero(unknown) if noticed.any() else ():
        moved = np.tile(x, (len(changes), 1))
        moved[:, index] += changes
        is_felt = (np.abs(system.rhs(moved, values) - f) >= noticed)[:, noticed > 0].any(axis=1)
        found[index] = changes[is_felt.argmax()] if is_felt.any() else 0
    # A state that only follows others has the size that they give it.
    followed = slopes @ found / slopes.diagonal()
    return np.where(found > 0, found, np.where((followed > 0) & (followed < math.inf), followed, 1.0))
