"""Simulate at many values, and account for every attractor that turns up."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.starts import from_state
from dynalyze.bifurcation.search.attractor_search import Outcome, settle
from dynalyze.bifurcation.search.equilibrium_survey import EquilibriumSurvey
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.bifurcation.search.orbit_survey import OrbitSurvey
from dynalyze.bifurcation.search.result import same_orbit
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError

_SIMULATED_VALUES = 12


class AttractorSurvey:
    """Hands new equilibria and orbits to their surveys, and notes what is neither."""

    def __init__(self, ledger: Ledger, equilibria: EquilibriumSurvey, orbits: OrbitSurvey) -> None:
        self.ledger, self.system, self.diagram = ledger, ledger.system, ledger.diagram
        self.equilibria, self.orbits = equilibria, orbits

    def _trial_values(self) -> list[float]:
        """Spread evenly, then within each regime; those with no known attractor come first."""
        low, high = self.diagram.span
        regimes = sorted(self.diagram.regimes, key=lambda r: (r.equilibria + r.orbits > 0, r.low - r.high))
        inside = [r.low + 0.47 * (r.high - r.low) for r in regimes if r.high - r.low > 1e-3 * (high - low)]
        even = low + (high - low) * (np.arange(_SIMULATED_VALUES) + 0.53) / _SIMULATED_VALUES
        return [*inside[:_SIMULATED_VALUES], *even.tolist()]

    def _starts(self, value: float, random: np.random.Generator) -> Iterator[Array]:
        system = self.system
        rests = [solution for branch in self.diagram.branches for solution in branch.at(value)]
        for rest in itertools.islice((rest for rest in rests if not rest.stable), 3):
            yield system.restrict(rest.state) + 1e-3 * self.ledger.scale * random.normal(size=system.size)
        yield system.initial
        centres = [system.initial, *(system.restrict(rest.state) for rest in rests if rest.stable)]
        for spread in (0.3, 1.0, 3.0):
            # Kick one state: a gate far outside its range would only make the equations stiff.
            kicked = centres[random.integers(len(centres))].copy()
            index = 0 if spread == 1 else random.integers(system.size)
            kicked[index] += (
                spread * self.ledger.scale[index] * (1 if spread == 1 else random.choice([-1, 1]))
            )
            yield kicked

    def run(self) -> None:
        random = np.random.default_rng(0)
        tried: list[float] = []
        pending = self._trial_values()
        while pending and len(tried) < 4 * _SIMULATED_VALUES:
            value = pending.pop(0)
            tried.append(value)
            self.ledger.report(
                "Looking for other attractors", 0.5 + 0.5 * len(tried) / (len(tried) + len(pending))
            )
            count, orbits = len(self.diagram.cycles), None
            for x in self._starts(value, random):
                outcome = settle(self.system, x, value, self.ledger.scale, self._first_duration(x, value))
                if outcome is None or min(self.system.walls(outcome.x, [value])) < 0:
                    continue
                if outcome.is_rest:
                    self.equilibria.offer(outcome.x, value)
                    self.orbits.follow_hopf_points()
                    continue
                if orbits is None or len(self.diagram.cycles) > count:
                    orbits = self._orbits_at(value)
                if not self._explain(outcome, value, orbits):
                    self.diagram.irregular.append(value)
                    break
            if len(self.diagram.cycles) > count:  # the new branch may leave new gaps
                gaps = [r for r in self.diagram.regimes if not r.equilibria + r.orbits]
                pending[:0] = [
                    (r.low + r.high) / 2 for r in gaps if not any(r.low < v < r.high for v in tried + pending)
                ]
        if self.diagram.irregular:
            self.diagram.irregular.sort()
            places = ", ".join(f"{value:.5g}" for value in self.diagram.irregular)
            self.ledger.note(
                f"Simulation found motion that never repeats at {self.diagram.parameter} = {places}: "
                "chaos, a torus or a very long period."
            )

    def _first_duration(self, x: Array, value: float) -> float:
        rates = np.abs(
            np.linalg.eigvals(np.nan_to_num(self.system.linearise(x, [value])[1][:, :-1], posinf=0, neginf=0))
        )
        return 50 / float(np.median(rates[rates > 0])) if rates.any() else 1.0

    def _orbits_at(self, value: float) -> list[Orbit]:
        found = []
        for branch in self.diagram.cycles:
            with contextlib.suppress(DynalyzeError):
                found += branch.at(value)
        return found

    def _explain(self, outcome: Outcome, value: float, known: list[Orbit]) -> bool:
        """Whether the motion is an orbit. If that is a new one, its branch is followed."""
        if outcome.period is None:
            return False
        for orbit in known:
            x = self.system.restrict(
                orbit.sample(np.interp(np.arange(0, len(orbit.t), 0.2), range(len(orbit.t)), orbit.t))
            )
            gap = (np.abs(x - outcome.x) / (np.ptp(x, axis=0) + 1e-3 * self.ledger.scale)).max(axis=1).min()
            if orbit.stable is not False and abs(outcome.period / orbit.period - 1) < 1e-3 and gap < 0.02:
                return True
        try:
            problem, start = from_state(self.system, outcome.x, outcome.period, value)
        except Rejected:
            if outcome.is_steady:
                self.ledger.note(
                    f"An orbit at {self.system.describe([value])}, of period {outcome.period:.5g}, "
                    "could not be continued."
                )
            return outcome.is_steady or self._is_spiralling_in(outcome, value)
        orbit = problem.orbit(start)
        if orbit.stable is False:
            return outcome.is_steady  # chaos passes close to unstable orbits
        if not any(same_orbit(orbit, other, 1e-4) for other in known):
            self.orbits.follow_through(problem, start)
        return True

    def _is_spiralling_in(self, outcome: Outcome, value: float) -> bool:
        x = newton(self.system, outcome.x, [value], 10)
        if x is None or (np.abs(x - outcome.x) > 0.2 * self.ledger.scale).any():
            return False
        return bool(
            np.linalg.eigvals(self.system.linearise(x, [value])[1][:, :-1]).real.max()
            < 1e-9 / (outcome.period or 1)
        )
