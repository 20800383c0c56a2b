"""Which cells of two populations are connected. Pairs come in batches, so that none need be kept."""

import difflib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy import sparse

from dynalyze.errors import DynalyzeError
from network.simulator.limits import MAX_PAIRS
from network.simulator.pair_values import (
    Common,
    Ends,
    Scope,
    checked_matrix,
    checked_pairs,
    is_matrix,
    reader,
)
from network.simulator.values import Indices, count, indices, number

Connections = Any  # see `Network.connect`
Batches = Iterator[tuple[Indices, Indices]]  # presynaptic and postsynaptic cells
BATCH = 2**14  # pairs: enough to hide Python's own time, and little beside what is stored


@dataclass(frozen=True)
class InDegree:
    """Connections to each target cell from exactly this many different source cells, chosen at random."""

    count: int

    def __post_init__(self) -> None:
        count(self.count, "The in-degree", 0)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The sizes of the two populations. `skips_self` leaves out a cell's connection to itself."""

    sources: int
    targets: int
    skips_self: bool

    @property
    def is_all(self) -> bool:
        return isinstance(self, Chance) and self.probability == 1

    def expected(self) -> float:
        """The number of connections, or 0 if only drawing them can tell."""
        return 0

    def batches(self, rng: np.random.Generator, scope: Scope | None) -> Batches:
        raise NotImplementedError

    def copy(self) -> "Pattern":
        """The pattern, sharing no memory with the caller's arrays."""
        return self

    def _pairs(self, flat: Indices) -> tuple[Indices, Indices]:
        pre, post = np.divmod(flat, self.targets)
        return (pre[pre != post], post[pre != post]) if self.skips_self else (pre, post)


@dataclass(frozen=True, eq=False)
class Chance(Pattern):
    """Every pair, with one probability."""

    probability: float

    def expected(self) -> float:
        return self.sources * self.targets * self.probability

    def batches(self, rng: np.random.Generator, scope: Scope | None) -> Batches:
        # The gaps between connections are geometric, so the work goes with their number and not with N².
        possible, last = self.sources * self.targets, -1
        while self.probability and last < possible:
            gaps = rng.geometric(self.probability, min(int(self.expected()) + 64, BATCH))
            flat = last + np.cumsum(np.minimum(gaps, possible + 1))
            last = flat[-1]
            yield self._pairs(flat[flat < possible])


@dataclass(frozen=True, eq=False)
class Graded(Pattern):
    """Every pair, with a probability of its own."""

    probability: Any

    def batches(self, rng: np.random.Generator, scope: Scope | None) -> Batches:
        assert scope is not None
        read = reader(self.probability, scope, 0, label := f"connection probability from {scope.ends.place}")
        for first in range(0, possible := self.sources * self.targets, BATCH):
            pre, post = self._pairs(np.arange(first, min(first + BATCH, possible)))
            chance = read(pre, post, slice(0))
            if len(wrong := chance[(chance < 0) | (chance > 1)]):
                raise DynalyzeError(f"The {label} must lie from 0 to 1, and one is {wrong[0]:g}.")
            chosen = rng.random(len(pre)) < chance
            yield pre[chosen], post[chosen]


@dataclass(frozen=True, eq=False)
class FixedInDegree(Pattern):
    """The same number of different source cells for each target cell."""

    degree: int

    def expected(self) -> float:
        return self.targets * self.degree

    def batches(self, rng: np.random.Generator, scope: Scope | None) -> Batches:
        others = self.sources - self.skips_self
        is_dense = 4 * self.degree > others  # too many repeats would have to be drawn again
        rows = max(1, BATCH // max(others if is_dense else self.degree, 1))
        for first in range(0, self.targets if self.degree else 0, rows):
            post = np.arange(first, min(first + rows, self.targets))
            if is_dense:
                pre = np.argpartition(rng.random((len(post), others)), self.degree - 1)[:, : self.degree]
            else:
                pre = np.sort(rng.integers(others, size=(len(post), self.degree), dtype=np.int32))
                while repeats := np.count_nonzero(is_repeat := pre[:, 1:] == pre[:, :-1]):
                    pre[:, 1:][is_repeat] = rng.integers(others, size=repeats)
                    pre.sort()
            if self.skips_self:
                pre += pre >= post[:, None]
            yield pre.ravel().astype(np.int64), np.repeat(post, self.degree)


@dataclass(frozen=True, eq=False)
class Listed(Pattern):
    """Given pairs."""

    pre: NDArray
    post: NDArray

    def expected(self) -> float:
        return len(self.pre)

    def batches(self, rng: np.random.Generator, scope: Scope | None) -> Batches:
        for first in range(0, len(self.pre), BATCH):
            part = slice(first, first + BATCH)
            yield self.pre[part].astype(np.int64), self.post[part].astype(np.int64)

    def copy(self) -> Pattern:
        return replace(self, pre=self.pre.astype(np.int32), post=self.post.astype(np.int32))


class OneToOne(Listed):
    """Each cell to the one with the same number."""


@dataclass(frozen=True, eq=False)
class Entries(Pattern):
    """The entries of a (source, target) matrix that are not 0."""

    matrix: Any

    def expected(self) -> float:
        return self.matrix.nnz if sparse.issparse(self.matrix) else int(np.count_nonzero(self.matrix))

    def batches(self, rng: np.random.Generator, scope: Scope | None) -> Batches:
        width = self.matrix.nnz // self.sources + 1 if sparse.issparse(self.matrix) else self.targets
        for first in range(0, self.sources, rows := max(1, BATCH // width)):
            pre, post = self.matrix[first : first + rows].nonzero()
            yield pre.astype(np.int64) + first, post.astype(np.int64)

    def copy(self) -> Pattern:
        return replace(self, matrix=self.matrix.copy())


def one_to_one(size: int) -> OneToOne:
    return OneToOne(size, size, False, np.arange(size), np.arange(size))


def _listed(connections: Any, sources: int, targets: int) -> Listed:
    if len(connections) != 2:
        raise DynalyzeError(
            "Give listed connections as (presynaptic cells, postsynaptic cells), and a matrix as an array."
        )
    pre = indices(connections[0], sources, "The presynaptic cells")
    post = indices(connections[1], targets, "The postsynaptic cells")
    if len(pre) != len(post):
        raise DynalyzeError(f"There are {len(pre)} presynaptic cells but {len(post)} postsynaptic ones.")
    return Listed(sources, targets, False, pre, post)


def pattern(connections: Connections, ends: Ends, skips_self: bool) -> Pattern:
    """Check the `connections` of `Network.connect`."""
    sources, targets = ends.source.size, ends.target.size
    if isinstance(connections, str):
        if connections == "all":
            return Chance(sources, targets, skips_self, 1.0)
        if connections == "one-to-one":
            if sources != targets:
                raise DynalyzeError(f"One-to-one connections need equal sizes, not {sources} and {targets}.")
            return one_to_one(sources)
        words = {"all": "all", "all-to-all": "all", "one-to-one": "one-to-one"}
        if connections not in ends.names and (
            close := difflib.get_close_matches(connections.lower(), words, 1)
        ):
            raise DynalyzeError(f"Unknown connections {connections!r}. Did you mean {words[close[0]]!r}?")
    if isinstance(connections, tuple | list):
        return _listed(connections, sources, targets)
    if is_matrix(connections):
        return Entries(
            sources, targets, False, checked_matrix(connections, ends, f"The wiring from {ends.place}")
        )
    if isinstance(connections, InDegree):
        if connections.count > sources - skips_self:
            raise DynalyzeError(
                f"An in-degree of {connections.count} needs as many different sources, and "
                f"{ends.source.name} has {sources - skips_self}{' other cells' * skips_self}."
            )
        return FixedInDegree(sources, targets, skips_self, int(connections.count))
    if isinstance(connections, str | sp.Basic) or callable(connections):
        connections = checked_pairs(connections, ends, None, f"The connection probability from {ends.place}")
        connections = connections.expression if isinstance(connections, Common) else connections
        if not isinstance(connections, float):
            if sources * targets > MAX_PAIRS:
                raise DynalyzeError(
                    f"A probability that varies is worked out for each of {sources * targets:.2g} pairs, "
                    f"past the limit of {MAX_PAIRS:.0e}. List the connections instead."
                )
            return Graded(sources, targets, skips_self, connections)
    if number(connections, "The connection probability", 0) > 1:
        raise DynalyzeError(f"The connection probability must be at most 1, not {connections}.")
    return Chance(sources, targets, skips_self, float(connections))
