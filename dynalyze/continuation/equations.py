"""A curve as data: named unknowns, and compiled equations with their derivatives."""

from dataclasses import dataclass
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dynalyze.compile.compiled import compiled, run_kernel
from dynalyze.linalg.basics import Array, Indices
from dynalyze.linalg.matrices import Matrix
from dynalyze.linalg.stages import Field

if TYPE_CHECKING:
    from dynalyze.symbolic.kernels import Kernel


class Unknowns:
    """Names for the parts of u: with `at = Unknowns(pieces=..., log_period=None, values=2)`, `u[at.values]`.

    A size of None makes one number. Places count from the end, so the first part may have any length.
    """

    def __init__(self, **sizes: int | EllipsisType | None) -> None:
        self.sizes, end = sizes, 0
        for place, (name, size) in reversed(list(enumerate(sizes.items()))):
            begin = end - (size if isinstance(size, int) else 1)
            setattr(self, name, begin if size is None else slice(begin if place else None, end or None))
            end = begin

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def join(self, **parts: ArrayLike) -> Array:
        """A vector from all its parts."""
        return np.concatenate([np.ravel(parts[name]) for name in self.sizes], dtype=float)


@compiled
def _scatter(out: Array, pattern: Indices, matrices: Array) -> None:
    for point in range(len(out)):
        for k in range(pattern.shape[1]):
            matrices[point, pattern[0, k], pattern[1, k]] = out[point, matrices.shape[1] + k]


def assembled(out: Array, count: int, pattern: Indices, width: int, is_sparse: bool = False) -> Matrix:
    """The matrix, shape (..., count, width), whose entries at `pattern` follow the residuals in `out`."""
    if is_sparse:
        from scipy.sparse import csr_array

        return csr_array((out[count:], tuple(pattern)), shape=(count, width))
    matrix = np.zeros((*out.shape[:-1], count, width))
    _scatter(out.reshape(-1, out.shape[-1]), pattern, matrix.reshape(-1, count, width))
    return matrix


@compiled
def evaluate_along(code: tuple[int, Array, Array], x: Array, shared: Array, u: Array, out: Array) -> None:
    """A kernel, with its p and given, at the last points of each row of x. `u` is room for its argument."""
    (kernel, p, given), own, skipped = code, x.shape[2], x.shape[1] - out.shape[1]
    for i in range(len(shared)):
        u[own + i] = shared[i]
    for row in range(len(out)):
        for point in range(out.shape[1]):
            for i in range(own):
                u[i] = x[row, skipped + point, i]
            run_kernel(kernel, 1, u, p, given, out[row, point])


@dataclass(frozen=True)
class Equations:
    """G(u). `kernel(u, p, given)` gives the `count` residuals, then the entries of dG/du at `pattern`.

    `p` holds the model's constants, and `given` the curve's own, which its owner may change in place.
    """

    at: Unknowns
    kernel: "Kernel"
    count: int
    pattern: Indices  # rows and columns, shape (2, entries)
    p: Array
    given: Array
    slot: int = -1  # where in `p` the kernel reads the last unknown, if it does not read it from u

    @property
    def code(self) -> tuple[int, Array, Array]:
        assert self.slot < 0, "only a solver fills the slot"
        return self.kernel.address, self.p, self.given

    def along(self, x: Array, shared: Array) -> Field:
        """G and dG/du at many u, each of which is one of x, shape (rows, points, ...), and then `shared`."""
        u, out = np.empty(x.shape[2] + len(shared)), np.empty((*x.shape[:2], self.kernel.size))
        evaluate_along(self.code, np.ascontiguousarray(x), shared, u, out)
        return Field(out, self.pattern, len(u))
