"""The collocation equations and the monodromy of a large, sparse model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dynalyze.linalg.basics import Array, Complex, Rejected
from dynalyze.linalg.condensed import Jump
from dynalyze.linalg.matrices import generic
from dynalyze.linalg.stages import Field

_LAST_RESORT = 1e-6  # the weight of a long row, so that it is a pivot only where no short one will do


def _factored(parts: Sequence[tuple[Any, Any, Any]], size: int) -> Callable[[Array], Array]:
    """The solver of a matrix that is given as rows, columns and values, which broadcast together."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    rows, columns, values = (
        np.concatenate([a.ravel() for a in each])
        for each in zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
    )
    if not np.isfinite(values).all():
        raise Rejected(outside_domain=True)
    matrix = csc_array((values, (rows, columns)), shape=(size, size))
    try:
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True}).solve
    except RuntimeError:
        raise Rejected from None


def solve_periodic(
    scheme: tuple[Array, Array],
    h: Array,
    pieces: Array,
    field: Field,
    scale: Array,
    twist: Array,
    rows: Array,
    corners: Array,
    jumps: Sequence[Jump] = (),
) -> tuple[Array, Array]:
    """`condensed.solve_periodic` with a floating first unknown, by one sparse factorisation."""
    (intervals, _, n), k, (r, c) = pieces.shape, len(rows), field.pattern
    x = np.arange(pieces.size).reshape(pieces.shape)  # each equation has the place of one unknown
    theta = pieces.size + np.column_stack(
        [np.arange(intervals), np.tile(intervals + np.arange(k - 1), (intervals, 1))]
    )
    size, after = theta.max() + 1, np.roll(np.arange(intervals), -1)
    signs = np.where(after[:, None] == 0, twist, 1.0)
    inverse = np.linalg.inv(scheme[0])
    slopes, right = np.column_stack([-inverse.sum(axis=1), inverse]), np.zeros((size, 2))
    places = np.concatenate([x[:, 1:], np.broadcast_to(theta[:, None], (intervals, len(slopes), k))], axis=-1)
    parts: list[tuple[Any, Any, Any]] = [
        (x[:, 1:, None], x[:, None], slopes[..., None]),
        (x[:, 1:, r], places[..., c], -h[:, None, None] * field.scaled(scale)),
        (x[after, 0], x[after, 0], signs[:, :n]),
    ]
    right[x[:, 1:], 0] = (h[:, None, None] * field.f - slopes @ pieces) / scale
    ends, is_plain, is_linked = scheme[1] @ pieces, np.ones(intervals, bool), np.ones(intervals, bool)
    for j, value, derivatives in jumps:
        is_plain[j], is_linked[j], ends[j] = False, len(value) == n, value[:n]
        sizes, targets = np.append(scale, 1.0)[: len(value)], np.append(x[after[j], 0], theta[after[j], 0])
        right[targets[n : len(value)], 0] = value[n:]
        a, b = np.nonzero(derivatives[:, :n])
        parts.append((targets[a], x[j][:, b], -scheme[1][:, None] * derivatives[a, b] * scale[b] / sizes[a]))
        parts.append((targets[: len(value), None], theta[j], -derivatives[:, n:] / sizes[:, None]))
    parts.append((x[after, :1][is_plain], x[is_plain], -scheme[1][:, None]))
    right[x[after, 0], 0] = (ends - signs[:, :n] * pieces[after, 0]) / scale
    borders = np.column_stack([theta[after, 0], theta[:, 1:]])
    weights = _LAST_RESORT * np.column_stack([is_linked, np.ones((intervals, k - 1))])
    parts += [
        (borders.T[..., None, None], x[:, 1:], weights.T[..., None, None] * rows * scale),
        (borders[..., None], theta[:, None], weights[..., None] * corners * h[:, None, None]),
        (borders[:, 0], theta[:, 0], weights[:, 0]),
        (borders[:, 0], theta[after, 0], -weights[:, 0] * signs[:, n]),
    ]
    right[-1, 1] = _LAST_RESORT
    solution = _factored(parts, size)(right).T
    return solution[:, x] * scale, solution[:, theta]


def monodromy(
    butcher: Array, h: Array, field: Field, scale: Array, saltations: Mapping[int, Array]
) -> Callable[[Array], Array]:
    """What carries a scaled perturbation across these steps of a stiffly accurate Runge-Kutta method."""
    stages, n, is_square = len(butcher), len(scale), field.pattern[1] < len(scale)
    r, c = field.pattern[:, is_square]
    x, inverse = np.arange(stages * n).reshape(stages, n), np.linalg.inv(butcher)
    steps = [
        _factored([(x[:, None], x, inverse[..., None]), (x[:, r], x[:, c], -width * values)], stages * n)
        for width, values in zip(h, field.scaled(scale)[..., is_square], strict=True)
    ]
    weights = inverse.sum(axis=1)[:, None]

    def carry(vector: Array) -> Array:
        for step, solve in enumerate(steps):
            vector = solve((weights * vector).ravel())[-n:]
            if step in saltations:
                vector = saltations[step] @ (vector * scale) / scale
        return vector

    return carry


def largest_eigenvalues(apply: Callable[[Array], Array], size: int, count: int) -> Complex:
    """By Arnoldi's method, largest first."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    operator = LinearOperator((size, size), apply, dtype=float)
    try:
        values = eigs(operator, count, v0=generic(size), tol=1e-8, maxiter=30, return_eigenvectors=False)
    except ArpackError:
        raise Rejected from None
    return values[np.argsort(-np.abs(values))]
