"""Conserved totals. Each one is solved for one state, so that its zero eigenvalue never appears."""

import contextlib
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import sympy as sp

from dynalyze.continuation.equations import assembled
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.linalg import matrices
from dynalyze.linalg.basics import Rejected
from dynalyze.linalg.matrices import Matrix
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.model import Model

_RANK_TOLERANCE, _PLAINLY_REGULAR = 1e-12, 1e6
_SAMPLES = 24  # states at which the Jacobian must be singular, before a total is sought
_WHOLE = 1e-10  # a weight this near to zero, or to a simple fraction, is that


class NotIsolated(DynalyzeError):
    """The equilibria form a continuum, so there is no one branch to follow."""

    def __init__(self, parameters: str) -> None:
        super().__init__(
            "The equilibria are not isolated. Probably the model conserves a quantity that is not a sum of "
            f"states, or whose weights change with {parameters}. Use it to eliminate one state."
        )


def is_singular(matrix: Matrix) -> bool:
    """Whether a matrix is singular in any units."""
    with contextlib.suppress(Rejected):
        # This sum is the determinant's sensitivity to relative changes in the entries.
        if (
            matrices.is_dense(matrix)
            and np.abs(matrices.solve(matrix, np.eye(len(matrix))).T * matrix).sum() < _PLAINLY_REGULAR
        ):
            return False
    return len(_left_kernel(matrix, is_whole=False)[0]) > 0


def _balanced(matrix: Matrix) -> tuple[Matrix, Array]:
    """The matrix with rows and columns of like size, and the divisor of each row."""
    divisors = np.ones(matrix.shape[0])
    for _ in range(3):
        rows = matrices.largest(matrix, 1)
        rows[rows < 1e-300] = 1
        matrix, divisors = matrices.scaled(matrix, 1 / rows), divisors * rows
        matrix = matrices.scaled(matrix, columns=1 / np.maximum(matrices.largest(matrix, 0), 1e-300))
    return matrix, divisors


def _null_rows(matrix: Array) -> Array:
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=matrix.shape[1] < len(matrix))
    return vectors[:, np.count_nonzero(values > _RANK_TOLERANCE * values.max(initial=1)) :].T


def _left_kernel(matrix: Matrix, is_whole: bool = True) -> tuple[Array, Array]:
    """Rows that annihilate the balanced matrix, and its divisors. Unless `is_whole`, maybe only some."""
    balanced, divisors = _balanced(matrix)
    if matrices.is_dense(matrix):
        return _null_rows(balanced), divisors
    from scipy.sparse import csr_array

    # A square mixture of the columns has a kernel that holds the one sought. Inverse iteration finds it.
    (size, width), random, count = matrix.shape, np.random.default_rng(0), 4
    weights = np.where(np.arange(width) < size, 1.0, random.uniform(0.5, 1, width))
    square = balanced @ csr_array((weights, (np.arange(width), np.arange(width) % size)))
    inverse = matrices.inverse(matrices.shifted(square, random.uniform(1e-14, 1e-13, size)))
    while True:
        rows = random.normal(size=(min(count, size), size))
        for _ in range(3):
            rows = np.linalg.qr(inverse.transposed(rows.T))[0].T
        if not is_whole or len(_null_rows(rows @ square)) < count:
            break
        count *= 4
    product = rows @ balanced
    return _null_rows(product[:, np.abs(product).max(axis=0) > 0.01 * _RANK_TOLERANCE]) @ rows, divisors


def _tidy(number: float) -> float:
    simple = Fraction(number).limit_denominator(1000)
    return float(simple) if abs(simple - number) < _WHOLE * abs(number) else number


def conserved_totals(
    model: Model, ranges: Mapping[str, tuple[float, float]], is_sparse: bool = False
) -> dict[int, Array]:
    """For each linear total that is conserved throughout the ranges: a state, and weights with 1 for it."""
    kernels, x = model.structure.kernels, np.array(list(model.initial.values()))
    size, samples = len(x), list[tuple[Matrix, Array]]()
    draws = matrices.generic(_SAMPLES * (size + len(ranges))).reshape(_SAMPLES, -1)  # from -1 to 1
    for attempt, draw in enumerate(draws):
        values = {
            name: (a + b + (b - a) * r) / 2
            for (name, (a, b)), r in zip(ranges.items(), draw[size:], strict=True)
        }
        spread = 0.1 * 3.0 ** (attempt % 4)  # wide enough, in time, to reach the other side of a switch
        trial = x + spread * np.where(x, x * draw[:size], 0.55 + 0.45 * draw[:size])
        out = kernels.jacobian(trial, kernels.vector({**model.parameters, **values}))
        if np.isfinite(out).all():
            jacobian = assembled(out[:-size], size, np.array(kernels.pattern), size, is_sparse)
            if not is_singular(jacobian):
                return {}
            samples.append((jacobian, out[:size, None]))
    if not samples:
        return {}
    jacobians, fields = zip(*samples, strict=True)
    laws, divisors = _left_kernel(matrices.joined([[*jacobians, *fields]]))
    if all(len(_left_kernel(matrices.joined([[A, f]]))[0]) > len(laws) and f.any() for A, f in samples):
        raise NotIsolated(" or ".join(ranges))
    if not len(laws):
        return {}
    from scipy.linalg import qr

    # Solve for the largest terms: a small state would be lost in the difference of large ones.
    terms = np.abs(x) / divisors
    preference = 1 + 9 * terms / max(terms.max(), 1e-300)
    pivots = qr(laws * preference, pivoting=True)[2][: len(laws)]
    laws = np.linalg.solve(laws[:, pivots], laws).astype(float)
    laws[np.abs(laws) < _WHOLE] = 0
    return {
        int(pivot): np.array([weight and _tidy(weight) for weight in law * divisors[pivot] / divisors])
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
