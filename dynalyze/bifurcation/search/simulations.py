"""Trajectories of a system, and the tests that say what a stretch of one shows."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.bifurcation.search.flow import Flow
from dynalyze.bifurcation.search.motion import NEAR, Motion, measure, probes
from dynalyze.bifurcation.search.work import Account, judging_price, jumping_price, lane_price
from dynalyze.bifurcation.spectrum import eigenvalues, growth_rates
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.integration.ensemble import Ensemble, Runner, Stretch
from dynalyze.integration.jumping import SPARSENESS
from dynalyze.integration.recurrence import Returns, brisk_row, returns, unwound

REPEATS = 5e-4  # of the swing: well above what a return is off by, at the ensemble's tolerance
_ALMOST_REPEATS = 0.03  # of the swing: near enough for Newton's method
EXACT = 5e-5  # of the swing: closer than chance would bring a turn
FEWEST_ROWS = 40  # in a stretch that could hold two turns
_STEADY = 0.15  # of the swing: how far the extremes of two parts of one attractor may differ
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
    """All work is charged to `account`."""

    def __init__(self, flow: Flow, account: Account) -> None:
        self.flow, self.system, self.turns, self.account = flow, flow.system, flow.turns, account
        self.random, self.ensemble = np.random.default_rng(0), flow.ensemble
        self._widest = np.where(self.turns, self.turns, np.inf)  # swing
        # In the plane a smooth flow can only rest or repeat.
        self.may_be_irregular = self.system.size + bool(flow.jumps or flow.turns.any()) > 2

    def price(self, runners: int, steps: int) -> float:
        """A vector costs the same however few of its lanes are in use."""
        if not isinstance(self.ensemble, Ensemble):
            return runners * jumping_price(steps // SPARSENESS)
        filled = runners + -runners % self.ensemble.lanes
        return filled * lane_price(steps, self.ensemble.step_cost) + runners * judging_price(
            steps, self.system.size
        )

    def advance(self, runners: Sequence[Runner], steps: int) -> Iterator[Stretch]:
        self.account.spent += self.price(len(runners), steps)
        for runner in runners if self.turns.any() else ():
            runner.x = unwound(runner.x, self.turns)
            # Error control would let a steady rotation make many turns in one step.
            speed = (np.abs(self.field(runner.value)(runner.x)) / self._widest).max()
            runner.longest = float(np.fmin(runner.longest, _RADIANS / (2 * math.pi * speed)))
        return self.ensemble.advance(runners, steps)

    def field(self, value: float) -> Callable[[Array], Array]:
        return functools.partial(self.system.kernels.rhs, p=self.system.set([value]).copy())

    def motion(self, kind: Behaviour, runner: Runner, x: Array, period: float | None = None) -> Motion:
        return Motion(kind, runner.value, x, runner.sizes, self.turns, period)

    def swing(self, stretch: Stretch) -> Array:
        return np.minimum(stretch.swing, self._widest)

    def equilibrium(self, guess: Array, value: float) -> Rest | None:
        """The equilibrium near a guess."""
        x = newton(self.system, guess, [value], 12)
        if x is None or not self.flow.is_armed(x, value):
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

    def returns(self, runner: Runner, stretch: Stretch) -> tuple[int, Returns]:
        """A row late in the stretch, and the earlier passages by it, with times counted back from it."""
        unit = measure(self.swing(stretch), runner.sizes)
        row = brisk_row(stretch.t, stretch.x, unit)
        found = returns(
            stretch.t[:row], stretch.x[:row], stretch.x[row], self.field(runner.value), unit, self.turns
        )
        is_earlier = found.times < stretch.t[row]  # after a long standstill, times can round to the same
        return row, Returns(
            stretch.t[row] - found.times[is_earlier], found.offsets[is_earlier], found.gaps[is_earlier]
        )

    def _turn(self, runner: Runner, stretch: Stretch, row: int, period: float) -> Motion:
        first = max(int(stretch.t.searchsorted(stretch.t[row] - period)) - 1, 0)
        path = stretch.x[first : row + 1].copy()
        return self.motion(Behaviour.PERIODIC, runner, path, period)

    def period(self, runner: Runner, stretch: Stretch) -> Motion | None:
        """One turn, if the same turn fills the later half of the stretch and was made at least twice."""
        if len(stretch.t) < FEWEST_ROWS:
            return None
        row, found = self.returns(runner, stretch)
        lags = found.times[found.gaps < REPEATS]
        count = max(2, int(stretch.t[row] / 2 / lags[0])) if len(lags) else 1
        if len(lags) < count or abs(lags[count - 1] / (count * lags[0]) - 1) > NEAR / count:
            return None
        # Where the approach is fast, the latest turn is the most exact.
        return self._turn(runner, stretch, row, float(lags[0]))

    def _near_turn(self, runner: Runner, stretch: Stretch) -> tuple[int, Returns, int] | None:
        """`returns`, and the first of them that is about as close as any."""
        if len(stretch.t) < FEWEST_ROWS:
            return None
        row, found = self.returns(runner, stretch)
        is_close = found.gaps <= min(3 * found.gaps.min(initial=1) + REPEATS, _ALMOST_REPEATS)
        return (row, found, int(is_close.argmax())) if is_close.any() else None

    def has_returned(self, runner: Runner, stretch: Stretch) -> bool:
        """Whether some turn closes more exactly than chance would have it."""
        return len(stretch.t) > FEWEST_ROWS and self.returns(runner, stretch)[1].gaps.min(initial=1) < EXACT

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
        """Whether volumes shrink over one turn."""
        if self.flow.jumps:
            return True
        runner = Runner(motion.value, motion.x[-1], motion.sizes)
        (stretch,) = self.advance([runner], 2 * len(motion.x) + 50)
        rows = stretch.t.searchsorted(motion.period or 0) + 1
        return self.contracts(
            Stretch(stretch.t[:rows].clip(max=motion.period or 0), stretch.x[:rows]), motion.value
        )

    def attracts(self, motion: Motion) -> bool:
        """Whether most trajectories that start beside a periodic motion come back on to it."""
        count, unit = 4, motion.unit
        starts = probes(motion.x, count)
        # Larger and smaller too, since among many states a random push hardly changes the size.
        starts = starts + (starts - motion.box.mean(axis=0)) * (self.turns == 0) * NEAR * np.array(
            [[2], [-2], [3], [-3]]
        )
        starts = starts + NEAR * unit * self.random.uniform(-1, 1, starts.shape)
        runners = [Runner(motion.value, x, motion.sizes) for x in starts]
        for turns in (6, 40):
            gaps = []
            for stretch in self.advance(
                runners, min(turns * len(motion.x) * (SPARSENESS if self.flow.jumps else 1), 100_000)
            ):
                late = stretch.late()
                found = returns(late.t, late.x, motion.x[-1], self.field(motion.value), unit, self.turns)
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

    def contracts(self, stretch: Stretch, value: float) -> bool:
        """Whether volumes shrink along a stretch, without which nothing attracts."""
        if self.flow.jumps or self.turns.all():  # resets change volumes too, and angles alone have no room to
            return True
        traces = np.einsum("kii->k", self.system.linearise(stretch.x, [value])[1][..., :-1])
        total, whole = (float(np.trapezoid(each, stretch.t)) for each in (traces, np.abs(traces)))
        return total < -_QUADRATURE * whole - _NEUTRAL * len(traces)

    def has_damped(self, runner: Runner, stretch: Stretch) -> bool:
        """Whether long implicit steps damped an oscillation that should have grown, and are now shortened.

        That happens on a slow passage through a Hopf point, where the oscillation is too small to be seen.
        """
        if self.flow.jumps:
            return False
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
