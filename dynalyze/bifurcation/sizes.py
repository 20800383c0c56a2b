"""The least size of each state and free parameter, from how far it can move before the flow changes.

A resting value is no guide: a gate may rest at 1e-12, and a whole model at the origin. Nor is a range, which
may be far too wide. So each unknown is moved from zero along a ladder of distances. Its size is the distance
at which an equation bends, or at which it acts on an equation as strongly as the unknowns of known size do.
"""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from dynalyze.continuation.problem import Array
from dynalyze.linalg.matrices import generic
from dynalyze.symbolic.kernels import Kernels

_LADDER = 4.0 ** np.arange(-25.07, 25)  # from 1e-15 to 1e15, with no round number, which may be a pole
_BOTH_WAYS = np.append(_LADDER, -_LADDER)
_BENT = 0.4  # change, from rung to rung, in the growth of a slope's logarithm; a power of x has none
_BELOW_NOTICE = 30.0  # a state that hardly moves near zero may still be woken elsewhere
_WILD = 1e6  # times an equation's terms at the guess
_ROUNDING = 1e-10  # of the range: so small a size says that the model has no scale of its own at that value


@functools.lru_cache(8)
def _colours(kernels: Kernels, size: int) -> NDArray[np.int64]:
    """A number for each state. States with the same number share no equation, and can move together."""
    entered: list[list[int]] = [[] for _ in range(size)]
    for row, column in np.transpose(kernels.pattern).tolist():
        entered[column].append(row)
    taken, colours = [0] * size, []  # for each equation, one bit for each colour in it
    for rows in entered:
        busy = functools.reduce(int.__or__, (taken[row] for row in rows), 0)
        colours.append((~busy & (busy + 1)).bit_length() - 1)
        for row in rows:
            taken[row] |= 1 << colours[-1]
    return np.array(colours)


def _profiles(changes: Array, slopes: Array) -> tuple[Array, Array]:
    """For each column along `_BOTH_WAYS`: the logarithm of the most change so far, and the first bend."""
    changes, slopes = (np.abs(table).reshape(2, len(_LADDER), -1) for table in (changes, slopes))
    logs = np.log(slopes)
    bends = np.abs(logs[:, 2:] - 2 * logs[:, 1:-1] + logs[:, :-2])
    is_bent = ((bends > _BENT) & (bends < math.inf)).any(axis=0)
    most = np.fmax.accumulate(np.fmax(np.fmax(*changes), 1e-300)).clip(max=1e300)
    return np.log(most), np.where(is_bent.any(axis=0), is_bent.argmax(axis=0) + 1.5, math.inf)


def _reaching(effects: Array, levels: Array) -> Array:
    """The rung at which each column of `effects` reaches its level; infinite if it never does."""
    above, columns = (effects < levels).sum(axis=0), np.arange(len(levels))
    high, low = (effects.take((above - back) * len(levels) + columns, mode="clip") for back in (0, 1))
    is_reached = (above > 0) & (above < len(_LADDER))
    return np.where(is_reached, above - (high - levels) / (high - low), math.inf)


def _length(rung: Array) -> Array:
    return _LADDER[0] * 4.0**rung


def _rung(length: float) -> float:
    return math.log(length / _LADDER[0], 4)


class _Probe:
    """The equations along each state's axis, at one value of the parameters. Sizes are in rungs."""

    def __init__(self, kernels: Kernels, p: Array, guess: Array) -> None:
        self.kernels, self.p, n = kernels, p, len(guess)
        self.rows, self.columns = rows, columns = kernels.pattern
        self.base, self.rough = np.zeros(n), np.where(guess != 0, np.abs(guess), 1.0)
        centre = kernels.jacobian(self.base, p)
        if not np.isfinite(centre[:n]).all():  # a logarithm or a ratio: its states stay where they are
            away = np.where(guess != 0, guess, 1.0)
            is_needed = ~np.isfinite(kernels.rhs(away * (1 - np.eye(n)), p)).all(axis=1)
            self.base = away * is_needed if np.isfinite(kernels.rhs(away * is_needed, p)).all() else away
            centre = kernels.jacobian(self.base, p)
        elif guess.any():  # far past a spike's onset, as in an exponential neuron, the origin misleads
            there = kernels.jacobian(guess, p)
            usual = np.abs(there[:n]) + np.bincount(rows, np.abs(there[n:-n] * guess[columns]), n)
            if ((np.abs(centre[:n]) > _WILD * usual) & (usual > 0)).any() and np.isfinite(there).all():
                self.base, centre = guess.copy(), there
        colours, (changes, slopes) = _colours(kernels, n), np.empty((2, len(_BOTH_WAYS), len(rows)))
        for colour in range(colours.max() + 1):
            out = kernels.jacobian(self.base + np.outer(_BOTH_WAYS, colours == colour), p)
            entries = np.flatnonzero(colours[columns] == colour)
            changes[:, entries], slopes[:, entries] = (out - centre)[:, rows[entries]], out[:, n + entries]
        self.effects, bends = _profiles(changes, slopes)
        self.is_own, self.pushes = rows == columns, np.log(np.abs(centre[:n]))
        self.rungs = self._least(bends)
        self.is_straight = self._least(np.where((slopes == slopes[0]).all(axis=0), math.inf, 0)) > 0
        is_power = self.is_own & np.isinf(bends) & (slopes != slopes[0]).any(axis=0)
        if is_power.any():
            self.rungs = np.minimum(self.rungs, self._overtaking(centre[n:-n], is_power))

    def _least(self, by_entry: Array) -> Array:
        least = np.full(len(self.base), math.inf)
        np.minimum.at(least, self.columns, by_entry)
        return least

    def _overtaking(self, entries: Array, is_power: NDArray[np.bool_]) -> Array:
        """Where a state's action on itself, such as x³, becomes as fast as the loops of the linear flow."""
        n = len(self.base)
        _, there, back = np.intersect1d(
            self.rows * n + self.columns, self.columns * n + self.rows, True, True
        )
        levels = np.full(len(entries), np.log(np.abs(entries[there] * entries[back]).sum()) / 2)
        rungs = _reaching(self.effects - np.log(_LADDER)[:, None], levels)
        return self._least(np.where(is_power, rungs, math.inf))

    def levels(self) -> Array:
        """The logarithm of the strongest term of known size in each equation."""
        known = np.flatnonzero(np.isfinite(self.rungs[self.columns]))
        rungs = self.rungs[self.columns[known]].clip(0, len(_LADDER) - 2)
        low, high = (self.effects[rungs.astype(int) + ahead, known] for ahead in (0, 1))
        levels = self.pushes.copy()
        np.fmax.at(levels, self.rows[known], low + (high - low) * (rungs % 1))
        return levels

    def spread(self) -> None:
        """Size each state that is linked to one of known size."""
        is_arbitrary = False
        while (is_unknown := np.isinf(self.rungs)).any():
            rungs = _reaching(self.effects, self.levels()[self.rows])
            noticed, driven = (self._least(np.where(s, math.inf, rungs)) for s in (self.is_own, ~self.is_own))
            # Halfway between the two, sizes neither grow nor shrink along a chain of like states.
            halfway = np.fmax((noticed + np.fmin(noticed, driven)) / 2, noticed - math.log(_BELOW_NOTICE, 4))
            found = np.where(np.isfinite(noticed), halfway, driven)
            if np.isfinite(found[is_unknown]).any():
                self.rungs[is_unknown] = found[is_unknown]
            elif (free := np.flatnonzero(is_unknown & self.is_straight)).size:
                # Any size suits a linear state. Those that are linked to it follow.
                self.rungs[free[0]], is_arbitrary = _rung(self.rough[free[0]]), True
            else:
                break
        if is_arbitrary:  # a product such as u²w bends only off the axes: move all the states together
            out = self.kernels.jacobian(self.base + np.outer(_BOTH_WAYS, self._offsets()), self.p)
            slopes = out[:, len(self.base) : -len(self.base)]
            shifts = self._least(_profiles(slopes, slopes)[1]) - _rung(1.0)
            self.rungs += np.where(self.is_straight & np.isfinite(shifts), shifts, 0)

    def _offsets(self) -> Array:
        """Most of each known size, in no simple ratio."""
        return np.nan_to_num(_length(self.rungs), posinf=0.0) * (0.6 + 0.2 * generic(len(self.base)))

    def parameter_size(self, index: int) -> float:
        """The change in one parameter that an equation notices, with the states a little off their base."""
        n, p = len(self.base), np.tile(self.p, (len(_BOTH_WAYS) + 1, 1))
        p[1:, index] += _BOTH_WAYS
        x = self.base + self._offsets()
        out = self.kernels.jacobian(np.tile(x, (len(p), 1)), p, np.arange(p.shape[1]) == index)
        effects, bends = _profiles(out[1:, :n] - out[0, :n], out[1:, -n:])
        return float(_length(np.minimum(bends, _reaching(effects, self.levels())).min()))


@functools.lru_cache(32)  # the branches, orbits and curves of one model all ask the same
def _measured(kernels: Kernels, p: bytes, guess: bytes, indices: tuple[int, ...]) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        probe = _Probe(kernels, np.frombuffer(p).copy(), np.frombuffer(guess))
        probe.spread()
        states = np.where(np.isinf(probe.rungs), probe.rough, _length(probe.rungs))
        return states, np.array([probe.parameter_size(index) for index in indices])


def least_sizes(
    kernels: Kernels, vectors: Iterable[Array], guess: Array, indices: Sequence[int], widths: Array
) -> tuple[Array, Array]:
    """Those of the states, and of the parameters at `indices`, whose ranges have these widths.

    `vectors` are arrays `p`. The first at which the model has a scale is used: x' = p - x² has none at p = 0.
    """
    parameters = np.full(len(indices), math.inf)
    for p in vectors:
        measured, sizes = _measured(kernels, p.tobytes(), guess.tobytes(), tuple(indices))
        if np.isinf(parameters).all():
            states = measured.copy()
        parameters = np.where(np.isinf(parameters) & (sizes > _ROUNDING * widths), sizes, parameters)
        if np.isfinite(parameters).all():
            break
    return states, np.minimum(parameters, widths)
