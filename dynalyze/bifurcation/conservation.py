"""Conserved totals. Each one is solved for one state, so that its zero eigenvalue never appears."""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import sympy as sp
from scipy.linalg import qr

from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.model import Model

_RANK_TOLERANCE = 1e-12


class NotIsolated(DynalyzeError):
    """The equilibria form a continuum, so there is no one branch to follow."""

    def __init__(self, parameters: str) -> None:
        super().__init__(
            "The equilibria are not isolated. Probably the model conserves a quantity that is not a sum of "
            f"states, or whose weights change with {parameters}. Use it to eliminate one state."
        )


def is_singular(matrix: Array) -> bool:
    """Whether a matrix is singular in any units."""
    return len(_left_kernel(matrix)[0]) > 0


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """The matrix with rows and columns of like size, and the divisor of each row."""
    divisors = np.ones(len(matrix))
    for _ in range(3):
        rows = np.abs(matrix).max(axis=1)
        rows[rows == 0] = 1
        matrix, divisors = matrix / rows[:, None], divisors * rows
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    return matrix, divisors


def _left_kernel(matrix: Array) -> tuple[Array, Array]:
    balanced, divisors = _balanced(matrix)
    vectors, values, _ = np.linalg.svd(balanced, full_matrices=False)
    return vectors[:, values <= _RANK_TOLERANCE * max(values[0], 1)].T, divisors


def _tidy(number: float) -> float:
    simple = Fraction(number).limit_denominator(1000)
    return float(simple) if abs(simple - number) < 1e-10 * abs(number) else number


def conserved_totals(model: Model, ranges: Mapping[str, tuple[float, float]]) -> dict[int, Array]:
    """For each linear total that is conserved throughout the ranges: a state, and weights with 1 for it."""
    kernels, x = model._structure.kernels, np.array(list(model.initial.values()))
    size, random = len(x), np.random.default_rng(0)
    rows, columns = kernels.pattern
    samples = []
    for attempt in range(24):
        values = {name: random.uniform(*span) for name, span in ranges.items()}
        spread = 0.1 * 3.0 ** (attempt % 4)  # wide enough, in time, to reach the other side of a switch
        trial = x * (1 + spread * random.uniform(-1, 1, size)) + (x == 0) * spread * random.uniform(
            0.1, 1, size
        )
        out = kernels.jacobian(trial, kernels.vector({**model.parameters, **values}))
        if not np.isfinite(out).all():
            continue
        sample = np.zeros((size, size + 1))
        sample[rows, columns], sample[:, -1] = out[size : size + len(rows)], out[:size]
        if not is_singular(sample[:, :-1]):
            return {}
        samples.append(sample)
    if not samples:
        return {}
    laws, divisors = _left_kernel(np.hstack(samples))
    if all(len(_left_kernel(sample)[0]) > len(laws) and sample[:, -1].any() for sample in samples):
        raise NotIsolated(" or ".join(ranges))
    if not len(laws):
        return {}
    # Solve for the largest terms: a small state would be lost in the difference of large ones.
    terms = np.abs(x) / divisors
    preference = 1 + 9 * terms / max(terms.max(), 1e-300)
    pivots = qr(laws * preference, pivoting=True)[2][: len(laws)]
    laws = np.linalg.solve(laws[:, pivots], laws)
    laws[np.abs(laws) < 1e-10] = 0
    return {
        int(pivot): np.array([_tidy(weight) for weight in law * divisors[pivot] / divisors])
        for pivot, law in zip(pivots, laws, strict=True)
    }


def without_totals(model: Model, totals: Mapping[int, Array]) -> Model:
    """The model in the remaining states. Each total keeps its initial value, as a new last parameter."""
    if len(totals) == len(model.states):
        raise DynalyzeError("Every state of the model is constant, so every point is an equilibrium.")
    x, taken = np.array(list(model.initial.values())), {*model.states, *model.parameters, *model.definitions}
    parameters, definitions = dict(model.parameters), dict(model.definitions)
    for pivot, weights in totals.items():
        total = f"total_{pivot}"
        while total in taken:
            total += "_"
        parameters[total] = weights @ x
        others = (exact(w) * sp.Symbol(model.states[i]) for i, w in enumerate(weights) if w and i != pivot)
        definitions[model.states[pivot]] = sp.Symbol(total) - sp.Add(*others)
    kept = [name for index, name in enumerate(model.states) if index not in totals]
    return model.replace(
        equations={name: model.equations[name] for name in kept},
        initial={name: model.initial[name] for name in kept},
        parameters=parameters,
        definitions=definitions,
        events=(),
    )
