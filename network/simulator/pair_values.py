"""Values that differ between connections: drawn, listed, in a matrix, or a function of the two cells."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import as_expression, names_in
from network.simulator.formulas import Formulas
from network.simulator.populations import Population
from network.simulator.values import Array, Distribution, Indices, Lorentzian, checked, require_plain, stream

PairValues = Any  # a number, a distribution, a list, a matrix, an expression, or a function of (i, j)
# Takes the two cells of a batch of connections, and the batch's place in the list of them all.
Reader = Callable[[Indices, Indices, slice], Array]


@dataclass(frozen=True)
class Ends:
    """Two populations, as an expression over their pairs of cells sees them."""

    source: Population
    target: Population
    shared: Collection[str]

    @property
    def place(self) -> str:
        return f"{self.source.name} to {self.target.name}"

    @property
    def names(self) -> list[str]:
        names = [*self.shared, "i", "j", "distance"]
        for cells, side in ((self.source, "pre"), (self.target, "post")):
            names += [f"{name}_{side}" for name in cells.attributes]
        return names


@dataclass(frozen=True)
class Scope:
    """The values of `Ends.names` in one run: the network's, and each population's attributes."""

    ends: Ends
    shared: Mapping[str, float]
    pre: Mapping[str, float | Array]
    post: Mapping[str, float | Array]

    def value(self, name: str, pre: Indices, post: Indices) -> Any:
        if name in self.shared:
            return self.shared[name]
        if name in ("i", "j"):
            return pre if name == "i" else post
        if name == "distance":
            here, there = self.ends.source.position, self.ends.target.position
            assert here is not None and there is not None
            return np.linalg.norm(here[pre] - there[post], axis=1)
        attribute, _, side = name.rpartition("_")
        values, cells = (self.pre[attribute], pre) if side == "pre" else (self.post[attribute], post)
        return values[cells] if isinstance(values, np.ndarray) else values


@dataclass(frozen=True)
class Common:
    """An expression in the network's parameters alone, and so one number for all connections."""

    expression: sp.Expr


def is_matrix(values: PairValues) -> bool:
    return sparse.issparse(values) or getattr(values, "ndim", 0) == 2


def checked_matrix(values: Any, ends: Ends, what: str) -> Any:
    """An array or a sparse array in rows, which may share its memory with `values`."""
    require_plain(values, what)
    if values.shape != (shape := (ends.source.size, ends.target.size)):
        raise DynalyzeError(f"{what} needs a matrix of shape {shape}, (source, target), not {values.shape}.")
    matrix: Any = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values)
    if sparse.issparse(matrix) and not matrix.has_canonical_format:
        (matrix := matrix.copy()).sum_duplicates()
    entries = matrix.data if sparse.issparse(matrix) else matrix
    if (
        entries.dtype.kind not in "biuf"
        or not np.isfinite([entries.min(initial=0), entries.max(initial=0)]).all()
    ):
        raise DynalyzeError(f"{what} must be finite numbers.")
    return matrix


def checked_pairs(values: PairValues, ends: Ends, listed: int | None, what: str) -> PairValues:
    """One value for each connection, of which `listed` are given in a list. Arrays are not copied."""
    if isinstance(values, str | sp.Basic):
        expression = as_expression(values, ends.names, what[0].lower() + what[1:])
        here, there = ends.source.position, ends.target.position
        is_placed = here is not None and there is not None and here.shape[1] == there.shape[1]
        if "distance" in names_in(expression) - set(ends.shared) and not is_placed:
            raise DynalyzeError(
                f"{what} uses distance: add both populations with position=, on the same axes."
            )
        if expression.is_number:
            return float(expression)
        return Common(expression) if names_in(expression) <= set(ends.shared) else expression
    require_plain(values, what)
    if isinstance(values, Lorentzian):
        raise DynalyzeError(f"{what} cannot be a Lorentzian, which is for a population's cells.")
    if callable(values):
        return values
    if isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple | np.ndarray):
        values = np.array(values) if len({np.shape(row) for row in values}) == 1 else values
    if is_matrix(values):
        return checked_matrix(values, ends, what)
    if isinstance(values, np.ndarray) and values.dtype == float and values.shape == (listed,):
        if not np.isfinite(values).all():
            raise DynalyzeError(f"{what} must be finite.")
        return values
    return checked(values, listed, what)


def reader(values: PairValues, scope: Scope | None, seed: int, label: str) -> Reader:
    """Gives the values batch after batch. Only an expression needs the scope."""
    if isinstance(values, Distribution):
        rng = stream(seed, label)
        return lambda pre, post, place: values.draw(rng, len(pre))
    if is_matrix(values):
        return lambda pre, post, place: np.asarray(values[pre, post], dtype=float)
    if isinstance(values, np.ndarray):
        return lambda pre, post, place: values[place]
    formula = Formulas([values]) if isinstance(values, sp.Basic) else None

    def read(pre: Indices, post: Indices, place: slice) -> Array:
        if formula is None:
            found = np.asarray(values(pre, post), dtype=float)
        else:
            assert scope is not None
            (found,) = formula({name: scope.value(name, pre, post) for name in formula.names}, len(pre))
        if found.shape not in ((), pre.shape):
            raise DynalyzeError(
                f"The function for the {label} gave shape {found.shape} for {len(pre)} pairs."
            )
        found = np.broadcast_to(found, pre.shape)
        if len(wrong := np.flatnonzero(~np.isfinite(found))):
            raise DynalyzeError(f"The {label} is not finite from cell {pre[wrong[0]]} to {post[wrong[0]]}.")
        return found

    return read
