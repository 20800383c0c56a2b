"""A linear equation with delays and jumps along an orbit, and what it makes of a perturbation in a period.

Each step of the Radau method has the unknowns (states at its end, delayed signals at its five knots, lead of
its event in time). They depend on those of earlier steps, in this period or an earlier one. What later
periods read of them is the memory, and the multipliers are the eigenvalues of the map between memories.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from dynalyze.bifurcation.idle_events import true_resets
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.symbolic.model import Model
from network.simulator.values import Array, Indices

KNOTS = np.append(0.0, meshes.RADAU)
_TO_POWERS = np.linalg.inv(np.vander(KNOTS, increasing=True))
_WHOLE = 40  # numbers in a memory, up to which its map is formed in full
_LEADING, _STEADY = 6, 1e-7  # a subspace is large enough once so many multipliers move by less than this


class Layout:
    """An orbit in steps, `split` to each interval, of which each ends in one action at most.

    Further actions at the same instant get steps of no length. `plain` is the orbit's model with no delays.

    Attributes:
        x: The states at each step's knots, the last of which comes before its action.
        free: Whether each state moves in each step. The last row is the first again.
        causes: For an event that another at the same instant sets off, the step of that other.
    """

    def __init__(self, orbit: Orbit, plain: Model, split: int) -> None:
        self.orbit, self.plain, self.events = orbit, plain, true_resets(plain)
        mesh = meshes.subdivided(orbit.mesh, split)
        at = meshes.times(mesh, KNOTS)
        at[:, -1] = mesh[1:]
        x = meshes.evaluate(orbit.mesh, orbit.pieces, at, after=False)
        x[:, 0] = meshes.evaluate(orbit.mesh, orbit.pieces, mesh[:-1])
        ends = np.array([(interval + 1) * split - 1 for interval, _ in orbit.actions], int)
        rows = np.repeat(np.arange(len(x)), np.maximum(np.bincount(ends, minlength=len(x)), 1))
        self.edges, self.x = np.append(0.0, mesh[rows + 1]) * orbit.period, x[rows]
        self.actions, self.causes = np.zeros(len(rows), int), dict[int, int]()
        firsts = rows.searchsorted(ends)
        steps = firsts + np.arange(len(ends)) - ends.searchsorted(ends)
        self.actions[steps] = [action for _, action in orbit.actions]
        for first, step in zip(firsts.tolist(), steps.tolist(), strict=True):
            if step > first:
                self.x[step] = self._landing(step - 1)
                self._find_cause(first, step)
        self.free = np.ones((len(rows) + 1, x.shape[-1]), bool)
        for step in steps[self.actions[steps] < 0].tolist():
            held = np.isin(plain.states, self.events[-self.actions[step] - 1].held or ())
            start, back = self.latest(step, -self.actions[step])
            self.free[np.ix_(np.arange(start + 1 - back * len(rows), step + 1) % len(rows), held)] = False
        self.free[-1] = self.free[0]

    def _landing(self, step: int) -> Array:
        x, plain, action = self.x[step, -1], self.plain, self.actions[step]
        jump = self.events[action - 1].jump(plain.definitions) if action > 0 else {}
        return np.array(
            [plain.evaluate(jump[k], x) if k in jump else x[i] for i, k in enumerate(plain.states)]
        )

    def _find_cause(self, first: int, step: int) -> None:
        if (action := self.actions[step]) > 0:
            conditions = self.plain.evaluate(self.events[action - 1].condition, self.x[first : step + 1, -1])
            acted = np.flatnonzero((np.diff(conditions) != 0) | (self.actions[first:step] == -action))
            if len(acted):
                self.causes[step] = first + int(acted[-1])

    def latest(self, step: int, action: int) -> tuple[int, int]:
        """The last step before this one that ends in an action, and how many periods back it lies."""
        own = np.flatnonzero(self.actions == action)
        place = int(own.searchsorted(step))
        return int(own[place - 1]), int(place == 0)

    @cached_property
    def t(self) -> Array:
        """The times of the knots."""
        return meshes.times(self.edges, KNOTS)

    @cached_property
    def scale(self) -> Array:
        """A size for each state."""
        return np.maximum(np.ptp(self.x, axis=(0, 1)), np.abs(self.x).max(axis=(0, 1)) / 5 + 1e-3)


class Jump(NamedTuple):
    """δx becomes `reset`·δx + `shift`·lead. The lead is `guard`·δx, and `share` times that of a `parent`.

    A parent is a step, and how many periods back it lies.
    """

    reset: Array
    shift: Array
    guard: Array | float = 0.0
    parent: tuple[int, int] | None = None
    share: float = 1.0


def _places(edges: Array, t: Array) -> tuple[Indices, Indices, Array]:
    """For times up to the period's end: how many periods back they lie, their steps, the knots' weights."""
    back = np.maximum(np.floor(1 - t / edges[-1]), 0)
    t = (t + back * edges[-1]).clip(1e-300, edges[-1])
    steps = edges.searchsorted(t) - 1
    fractions = (t - edges[steps]) / (edges[steps + 1] - edges[steps])
    return back.astype(int), steps, fractions[..., None] ** np.arange(len(KNOTS)) @ _TO_POWERS


@dataclass(frozen=True)
class Variation:
    """δx' = A·δx + Σ B_j·s_j(t - lag_j) between jumps, with the signals s = C·δx.

    Attributes:
        slopes: [A | B] at the four later knots of each step, shape (steps, 4, states, states + signals).
        signals: C at all five, shape (steps, 5, signals, states).
        scale: A size for each state, in which memories are measured.
    """

    edges: Array
    slopes: Array
    signals: Array
    lags: Array
    jumps: Mapping[int, Jump]
    scale: Array

    @cached_property
    def _blocks(self) -> Array:
        """Each step's unknowns, from (states at its start, delayed signals at its stages, parent's lead)."""
        (count, stages, n, _), m = self.slopes.shape, len(self.lags)
        terms = np.einsum("s,ab,sbij->saibj", np.diff(self.edges), meshes.RADAU_MATRIX, self.slopes)
        knots = np.zeros((count, stages + 1, n, n + stages * m + 1))
        knots[..., :n] = np.eye(n)
        knots[:, 1:, :, n:-1] = terms[..., n:].reshape(count, stages, n, -1)
        matrices = np.eye(stages * n) - terms[..., :n].reshape(count, stages * n, -1)
        knots[:, 1:] = np.linalg.solve(matrices, knots[:, 1:].reshape(count, stages * n, -1)).reshape(
            count, stages, n, -1
        )
        signals = (self.signals @ knots).reshape(count, (stages + 1) * m, knots.shape[-1])
        blocks = np.concatenate([knots[:, -1], signals, np.zeros_like(knots[:, 0, :1])], axis=1)
        for step, jump in self.jumps.items():
            block = blocks[step]
            block[-1] = np.broadcast_to(jump.guard, n) @ block[:n]
            block[-1, -1] = jump.share
            block[:n] = jump.reset @ block[:n] + np.outer(jump.shift, block[-1])
        return blocks

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self._blocks).all())

    def _reads(self) -> tuple[Array, ...]:
        """Entries by which the steps' inputs come from unknowns: row, periods back, column and weight."""
        (count, width, inputs), n, m = self._blocks.shape, len(self.scale), len(self.lags)
        steps, states = np.arange(count)[:, None], np.arange(n)
        parts: list[tuple] = [
            (steps * inputs + states, steps == 0, (steps - 1) % count * width + states, 1.0)
        ]
        back, sources, weights = _places(
            self.edges, meshes.times(self.edges, meshes.RADAU)[..., None] - self.lags
        )
        rows = steps[..., None] * inputs + n + np.arange(meshes.DEGREE * m).reshape(meshes.DEGREE, m)
        columns = (sources * width + n + np.arange(m))[..., None] + m * np.arange(len(KNOTS))
        parts.append((rows[..., None], back[..., None], columns, weights))
        for step, jump in self.jumps.items():
            if jump.parent:
                parts.append(((step + 1) * inputs - 1, jump.parent[1], (jump.parent[0] + 1) * width - 1, 1.0))
        flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
        return tuple(np.concatenate(each) for each in zip(*flat, strict=True))

    @cached_property
    def memory(self) -> "Memory":
        (count, width, inputs), (rows, back, columns, weights) = self._blocks.shape, self._reads()
        size, is_past = count * width, back > 0
        blocks = sparse.bsr_array((self._blocks, np.arange(count), np.arange(count + 1))).tocsr()
        present = sparse.csr_array((weights * ~is_past, (rows, columns)), (count * inputs, size))
        present.eliminate_zeros()
        solver = splu((sparse.eye_array(size) - blocks @ present).tocsc(), "NATURAL", diag_pivot_thresh=0)
        # An unknown that is read k periods back is also kept through the periods between.
        keys = back * size + columns
        kept = np.unique(np.concatenate([keys[back > k] - k * size for k in range(back.max())]))
        entries = weights[is_past], (rows[is_past], kept.searchsorted(keys[is_past]))
        past = blocks @ sparse.csr_array(entries, (count * inputs, len(kept)))
        # A signal's many values together weigh no more than one state.
        signals = (np.abs(self.signals) @ self.scale).max(axis=(0, 1)) * len(kept) ** 0.5
        sizes = np.concatenate([self.scale, np.tile(signals + 1e-300, len(KNOTS)), [1.0]])
        return Memory(solver, past, kept // size, kept % size, sizes[kept % width])

    def signals_at(self, unknowns: Array, t: Array) -> Array:
        """Shape (*t.shape, signals), for times within the period."""
        knots = unknowns.reshape(len(self.slopes), -1)[:, len(self.scale) : -1]
        _, steps, weights = _places(self.edges, t.clip(1e-12 * self.edges[-1]))
        return np.einsum("...k,...kj->...j", weights, knots.reshape(len(knots), len(KNOTS), -1)[steps])


@dataclass(frozen=True)
class Memory:
    """Entry i is the unknown `columns[i]`, `back[i]` periods ago, in units of `sizes[i]`."""

    solver: SuperLU
    past: sparse.csr_array
    back: Indices
    columns: Indices
    sizes: Array

    def response(self, memories: Array) -> Array:
        """The unknowns of a period, a column for each memory."""
        return self.solver.solve(self.past @ (memories * self.sizes[:, None]))

    @cached_property
    def earlier(self) -> Indices:
        """For each entry over one period back, the entry that it was a period ago."""
        keys = self.back * self.past.shape[0] + self.columns
        return keys.searchsorted(keys[self.back > 1] - self.past.shape[0])

    def _moved(self, memories: Array) -> Array:
        new = self.response(memories)[self.columns[self.back == 1]] / self.sizes[self.back == 1, None]
        return np.vstack([new, memories[self.earlier]])

    def projected(self, *directions: Array) -> tuple[Array, Array]:
        """Orthonormal columns that span these and the leading modes, and a period's map in their terms.

        This is Arnoldi's method in blocks. The first column lies along the first direction.
        """
        size = len(self.sizes)
        others = np.eye(size) if size <= _WHOLE else np.random.default_rng(0).normal(size=(size, 2))
        basis = block = np.linalg.qr(np.column_stack([*directions, others]))[0]
        images, last = np.empty((size, 0)), np.full(_LEADING, np.inf)
        while True:
            images = np.hstack([images, block := self._moved(block)])
            matrix = basis.T @ images
            if len(matrix) >= size or not np.isfinite(matrix).all():
                return basis, matrix
            moduli = np.sort(np.abs(np.append(np.linalg.eigvals(matrix), np.zeros(_LEADING))))[-_LEADING:]
            # The error of a multiplier near 0 is only a root of the subspace's.
            if (np.abs(moduli**3 - last**3) < _STEADY * max(moduli[-1], 1) ** 3).all():
                return basis, matrix
            for floor in (1e-11 * np.abs(block).max(), 0.5):  # twice, for orthogonality
                block, lengths, _ = np.linalg.svd(block - basis @ (basis.T @ block), full_matrices=False)
                block = block[:, lengths > floor]
            if not block.size:
                return basis, matrix
            basis, last = np.hstack([basis, block]), moduli
