"""Trajectories of a system, and the tests that say what a stretch of one shows."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.bifurcation.search.motion import NEAR, Motion, measure, probes
from dynalyze.bifurcation.search.work import Account, stretch_price
from dynalyze.bifurcation.spectrum import eigenvalues, growth_rates
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.integration.ensemble import Ensemble, Runner, Stretch
from dynalyze.integration.recurrence import Returns, brisk_row, returns, unwound

REPEATS = 5e-4  # of the swing: well above what a return is off by, at the ensemble's tolerance
_ALMOST_REPEATS = 0.03  # of the swing: near enough for Newton's method
_EXACT = 5e-5
_FEWEST_ROWS = 40  # in a stretch that could hold two turns
_STEADY = 0.15  # of the swing: how far the extremes of two parts of one attractor may differ
_GROWTH = 3.0  # e-folds of a perturbation, beyond what shear and a changing speed can give

_NEUTRAL = 1e-12  # of the typical rate: so slow a decay is none, as where every gate has closed
_QUADRATURE = 3e-3  # relative error of an integral over the steps
_SWINGS = 6  # that a state must make, for a motion to be lasting and not a drift
_VISIBLE = 1e-4  # of a state's size
_RADIANS = 0.3  # of an oscillation in one step, which the scheme hardly damps
_LONGEST_STEPS, _MOST_DENSE = 12, 40  # at which, and up to how many states, eigenvalues are taken
_STRAIGHT = 0.9  # the cosine between two parts of a steady drift, and the ratio at which it slows


class Rest(NamedTuple):
    """An equilibrium. An unstable one has the way out and, if that spirals, a step that resolves it."""

    x: Array
    is_stable: bool
    away: Array | None = None
    step: float = math.nan


class Drift(NamedTuple):
    """A state, its recent change from turn to like turn, and how many such changes remain (Aitken's rule)."""

    x: Array
    change: Array
    remaining: float


class Simulations:
    """`turns` is the period of each state that is an angle, or 0. All work is charged to `account`."""

    def __init__(self, system: System, turns: Array, account: Account) -> None:
        self.system, self.turns, self.account = system, turns, account
        self.random = np.random.default_rng(0)
        self.ensemble = Ensemble(
            system.kernels, system.kernels.vector(system.model.parameters), system.indices[0]
        )

    def price(self, runners: int, steps: int) -> float:
        """A vector costs the same however few of its lanes are in use."""
        idle = -runners % self.ensemble.lanes
        cost = self.ensemble.step_cost
        return runners * stretch_price(steps, cost, self.system.size) + idle * (
            stretch_price(steps, cost, 0) - 250
        )

    def advance(self, runners: Sequence[Runner], steps: int) -> Iterator[Stretch]:
        self.account.spent += self.price(len(runners), steps)
        for runner in runners if self.turns.any() else ():
            runner.x = unwound(runner.x, self.turns)
            # Error control would let a steady rotation make many turns in one step.
            speed = (
                np.abs(self._field(runner.value)(runner.x)) / np.where(self.turns, self.turns, np.inf)
            ).max()
            runner.longest = float(np.fmin(runner.longest, _RADIANS / (2 * math.pi * speed)))
        return self.ensemble.advance(runners, steps)

    def _field(self, value: float) -> Callable[[Array], Array]:
        p = self.system.kernels.vector({**self.system.model.parameters, self.system.free[0]: value})
        return functools.partial(self.system.kernels.rhs, p=p)

    def swing(self, stretch: Stretch) -> Array:
        return np.where(self.turns, np.minimum(stretch.swing, self.turns), stretch.swing)

    def equilibrium(self, guess: Array, value: float) -> Rest | None:
        """The equilibrium near a guess."""
        x = newton(self.system, guess, [value], 12)
        if x is None:
            return None
        matrix = self.system.linearise(x, [value])[1][:, :-1]
        try:
            spectrum = eigenvalues(matrix)
        except Rejected:
            return None
        rate = growth_rates(spectrum)[0]
        if rate <= 0:
            return Rest(x, bool(rate < -_NEUTRAL * np.median(np.abs(spectrum))))
        values, vectors = np.linalg.eig(matrix)
        vector = vectors[:, values.real.argmax()]
        return Rest(
            x,
            False,
            (vector / vector[np.abs(vector).argmax()]).real,
            _RADIANS / (abs(spectrum[0].imag) or math.nan),
        )

    def _returns(self, runner: Runner, stretch: Stretch) -> tuple[int, Returns]:
        """A row late in the stretch, and the earlier passages by it, with times counted back from it."""
        unit = measure(self.swing(stretch), runner.sizes)
        row = brisk_row(stretch.t, stretch.x, unit)
        found = returns(
            stretch.t[:row], stretch.x[:row], stretch.x[row], self._field(runner.value), unit, self.turns
        )
        is_earlier = found.times < stretch.t[row]  # after a long standstill, times can round to the same
        return row, Returns(stretch.t[row] - found.times[is_earlier], found.offsets[is_earlier])

    def _turn(self, runner: Runner, stretch: Stretch, row: int, period: float) -> Motion:
        first = max(int(stretch.t.searchsorted(stretch.t[row] - period)) - 1, 0)
        path = stretch.x[first : row + 1].copy()
        return Motion(Behaviour.PERIODIC, runner.value, path, runner.sizes, self.turns, period)

    def period(self, runner: Runner, stretch: Stretch) -> Motion | None:
        """One turn, if the same turn fills the later half of the stretch and was made at least twice."""
        if len(stretch.t) < _FEWEST_ROWS:
            return None
        row, found = self._returns(runner, stretch)
        lags = found.times[found.gaps < REPEATS]
        count = max(2, int(stretch.t[row] / 2 / lags[0])) if len(lags) else 1
        if len(lags) < count or abs(lags[count - 1] / (count * lags[0]) - 1) > NEAR / count:
            return None
        # Where the approach is fast, the latest turn is the most exact.
        return self._turn(runner, stretch, row, float(lags[0]))

    def _near_turn(self, runner: Runner, stretch: Stretch) -> tuple[int, Returns, int] | None:
        """`_returns`, and the first of them that is about as close as any."""
        if len(stretch.t) < _FEWEST_ROWS:
            return None
        row, found = self._returns(runner, stretch)
        is_close = found.gaps <= min(3 * found.gaps.min(initial=1) + REPEATS, _ALMOST_REPEATS)
        return (row, found, int(is_close.argmax())) if is_close.any() else None

    def has_returned(self, runner: Runner, stretch: Stretch) -> bool:
        """Whether some turn closes more exactly than chance would have it."""
        return (
            len(stretch.t) > _FEWEST_ROWS and self._returns(runner, stretch)[1].gaps.min(initial=1) < _EXACT
        )

    def near_period(self, runner: Runner, stretch: Stretch) -> Motion | None:
        """The shortest turn that nearly closes: a guess for an orbit that is approached slowly."""
        if not (turn := self._near_turn(runner, stretch)):
            return None
        row, found, first = turn
        return self._turn(runner, stretch, row, float(found.times[first]))

    def drift(self, runner: Runner, stretch: Stretch) -> Drift | None:
        """The steady drift of a motion's turns, if they have one."""
        if not (turn := self._near_turn(runner, stretch)):
            return None
        row, found, first = turn
        places = found.offsets[first :: first + 1]
        if (half := len(places) // 2) < 2:
            return None
        recent, earlier = -places[half - 1], places[half - 1] - places[2 * half - 1]
        lengths = np.linalg.norm([recent, earlier], axis=1)
        if not recent @ earlier > _STRAIGHT * lengths.prod():
            return None
        change, ratio = recent * measure(self.swing(stretch), runner.sizes), lengths[0] / lengths[1]
        return Drift(stretch.x[row], change, ratio / (1 - ratio) if ratio < _STRAIGHT else math.inf)

    def is_dissipative(self, motion: Motion) -> bool:
        """Whether volumes shrink over one turn. A lone angle has nowhere else to go."""
        if self.system.size == 1:
            return True
        runner = Runner(motion.value, motion.x[-1], motion.sizes)
        (stretch,) = self.advance([runner], 2 * len(motion.x) + 50)
        rows = stretch.t.searchsorted(motion.period or 0) + 1
        return self._contracts(
            Stretch(stretch.t[:rows].clip(max=motion.period or 0), stretch.x[:rows]), motion.value
        )

    def attracts(self, motion: Motion) -> bool:
        """Whether most trajectories that start beside a periodic motion come back on to it."""
        count, unit = 4, motion.unit
        starts = probes(motion.x, count) + NEAR * unit * self.random.uniform(-1, 1, (count, len(unit)))
        runners = [Runner(motion.value, x, motion.sizes) for x in starts]
        for turns in (6, 40):
            gaps = []
            for stretch in self.advance(runners, min(turns * len(motion.x), 100_000)):
                late = stretch.late()
                found = returns(late.t, late.x, motion.x[-1], self._field(motion.value), unit, self.turns)
                # Only the last turn counts: a dying spiral passes by on its way in.
                gaps.append(found.gaps[found.times > late.t[-1] - 1.1 * (motion.period or 0)].min(initial=1))
            if np.median(gaps) < REPEATS:
                return True
        return False

    def is_steady(self, runner: Runner, *parts: Stretch) -> bool:
        """Whether stretches fill the same region."""
        unit = measure(self.swing(parts[0]), runner.sizes)
        spread = np.ptp([part.box for part in parts], axis=0) / unit
        return bool((spread[:, self.turns == 0] < _STEADY).all())

    def _is_recurrent(self, runner: Runner, stretch: Stretch) -> bool:
        """On a torus each part fills the same region, and old turns pass as close as recent ones.

        On a slow approach they are ever farther, and on a long orbit one of them passes exactly.
        """
        quarters = map(Stretch, np.array_split(stretch.t, 4), np.array_split(stretch.x, 4))
        gaps = self._returns(runner, stretch)[1].gaps
        third = len(gaps) // 3
        if third < 3 or gaps.min() < _EXACT or not self.is_steady(runner, stretch, *quarters):
            return False
        return bool(gaps[third:].min() < min(3 * gaps[:third].min(), 5 * _ALMOST_REPEATS))

    def _contracts(self, stretch: Stretch, value: float) -> bool:
        """Whether volumes shrink along a stretch, without which nothing attracts."""
        traces = np.einsum("kii->k", self.system.linearise(stretch.x, [value])[1][..., :-1])
        total, whole = (float(np.trapezoid(each, stretch.t)) for each in (traces, np.abs(traces)))
        return total < -_QUADRATURE * whole - _NEUTRAL * len(traces)

    def has_damped(self, runner: Runner, stretch: Stretch) -> bool:
        """Whether long implicit steps damped an oscillation that should have grown, and are now shortened.

        That happens on a slow passage through a Hopf point, where the oscillation is too small to be seen.
        """
        steps = np.diff(stretch.t)
        rows = np.argsort(steps)[-_LONGEST_STEPS:]
        matrices = self.system.linearise(stretch.x[rows], [runner.value])[1][..., :-1]
        if self.system.size > _MOST_DENSE or not np.isfinite(matrices).all():
            return False
        rates = np.linalg.eigvals(matrices) * steps[rows, None]
        is_lost = (rates.real > 0) & (np.abs(rates.imag) > 4 * _RADIANS)
        if not rates.real[is_lost].sum() > 1:
            return False
        runner.longest = _RADIANS / float((np.abs(rates.imag) / steps[rows, None])[is_lost].max())
        return True

    def oscillates(self, runner: Runner, stretch: Stretch) -> bool:
        """Whether some state goes visibly to and fro, or an angle round and round."""
        swing, travel = self.swing(stretch), np.abs(np.diff(stretch.x, axis=0)).sum(axis=0)
        return bool(((travel > _SWINGS * swing) & (swing > _VISIBLE * runner.sizes)).any())

    def irregularity(
        self, runner: Runner, stretch: Stretch, steps: int
    ) -> tuple[Motion | None, list[tuple[Runner, Stretch]], bool]:
        """Test a lasting motion with several more runs from states along it.

        Returns the motion, if the runs stay in one region and either separate from their twins or recur;
        the runs; and whether volumes shrink, without which nothing attracts.
        """
        count, unit = self.ensemble.lanes // 2, measure(self.swing(stretch), runner.sizes)
        starts = unwound(probes(stretch.late().x, count), self.turns)
        starts = starts + REPEATS * np.abs(starts).clip(max=unit) * self.random.uniform(-1, 1, starts.shape)
        runners = [replace(runner, x=x, sizes=unit) for x in starts]
        self.account.spent += self.price(self.ensemble.lanes, steps) + 0.4 * steps
        parts, growths, durations = [], [], []
        for whole, marks, logs in self.ensemble.separate(runners, steps):
            # A shift along the path grows and shrinks with the speed, which says nothing of chaos.
            logs = logs - np.log(np.linalg.norm(self._field(runner.value)(marks.x) / unit, axis=1))
            quarter = len(logs) // 4
            early, late = slice(quarter, 2 * quarter), slice(-quarter, None)
            growths.append(np.median(logs[late]) - np.median(logs[early]))
            durations.append(np.median(marks.t[late]) - np.median(marks.t[early]))
            parts.append(whole.late(0.75))
        runs = [(replace(each, sizes=runner.sizes), part) for each, part in zip(runners, parts, strict=True)]
        if min(len(part.t) for part in parts) < _FEWEST_ROWS or not np.isfinite(growths).all():
            return None, runs, True
        if not self._contracts(parts[0].late(min(1, 8000 / len(parts[0].t))), runner.value):
            return None, runs, False
        is_chaotic = np.mean(growths) > _GROWTH and np.median(growths) > _GROWTH / 2
        is_torus = self.is_steady(runner, stretch, *parts) and (
            sum(self._is_recurrent(*run) for run in runs) > count / 2
        )
        if not (is_chaotic or is_torus):
            return None, runs, True
        exponent = float(np.sum(growths) / np.sum(durations)) if is_chaotic else 0.0
        path = parts[0].x[-20_000:].copy()
        return (
            Motion(Behaviour.IRREGULAR, runner.value, path, runner.sizes, self.turns, None, exponent),
            runs,
            True,
        )
