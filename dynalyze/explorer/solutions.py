"""What the page knows of each solution: its values, its spectrum and its course in time."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dynalyze.bifurcation.contents import Part
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint, rate_unit
from dynalyze.bifurcation.search.attractors import Attractor
from dynalyze.bifurcation.spectrum import Spectrum, eigenvalues
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.explorer.page import Shape
from dynalyze.integration.simulation import simulate
from dynalyze.integration.stepper import integrate
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.roles import voltage_state

MAX_STATES = 12  # that the page offers
_MOST_SPECTRUM, _MOST_TIMES, _NUDGE = 40, 400, 0.02
_SIMULATED_STEPS = 20_000
_ITERATIONS, _RUN_AWAY = 40, 1e30  # of a map's time course, and the size at which it ends early
_LEADING_ROOTS = 2  # of a delay equation, whose others are ever faster and set no time scale
_IRREGULAR_TURNS = 30  # that a time course shows


def _thinned(t: Array, x: Array, most: int) -> tuple[Array, Array]:
    """Fewer samples, spread evenly along the curves, so that spikes keep theirs."""
    if len(t) <= most:
        return t, x
    columns = np.column_stack([t, x])
    steps = np.abs(np.diff(columns, axis=0)) / (np.ptp(columns, axis=0) + 1e-300)
    turns = np.abs(np.diff(np.sign(np.diff(x[:, 0])))) > 1
    length = np.append(
        0, np.cumsum(steps[:, 0] / steps[:, 0].sum() + steps.max(axis=1) / steps.max(axis=1).sum())
    )
    kept = np.searchsorted(length, np.linspace(0, length[-1], most)).clip(0, len(t) - 1)
    kept = np.union1d(kept, np.flatnonzero(turns)[:most] + 1)
    return t[kept], x[kept]


def _iterated(model: Model, state: Array, count: int) -> tuple[Array, Array]:
    """A map's next states, for as long as they are finite."""
    rows = [state]
    with np.errstate(all="ignore"):
        while len(rows) <= count and np.abs(row := model.rhs(rows[-1], len(rows) - 1)).max() < _RUN_AWAY:
            rows.append(row)
    return np.arange(len(rows), dtype=np.float64), np.array(rows)


def _after_nudge(model: Model, state: Array, spectrum: Spectrum, nudge: Array) -> tuple[Array, Array] | None:
    """A simulation from beside an equilibrium, for about as long as its slowest mode lasts."""
    if model.discrete:
        return _iterated(model, state + nudge, _ITERATIONS)
    spectrum = spectrum[:_LEADING_ROOTS] if model.structure.delays else spectrum
    sizes = np.abs(spectrum)
    if not (np.isfinite(sizes).all() and sizes.any()):
        return None
    with np.errstate(divide="ignore"):
        typical = np.median(sizes[sizes > 1e-7 * sizes.max()])
        duration = min(8 / np.abs(spectrum.real).min(), 30 * math.pi / abs(spectrum[0].imag), 150 / typical)
    if model.structure.delays or any(event.reset for event in model.events):
        model = model.replace(history={}) if model.history else model
        try:
            with warnings.catch_warnings(action="ignore", category=DynalyzeWarning):
                trajectory = simulate(model, duration, initial=state + nudge, rtol=1e-7)
        except DynalyzeError:
            return None
        return trajectory.t, trajectory.x
    kernels, scale = model.structure.kernels, np.abs(state) + nudge.sum()
    p = kernels.vector(model.parameters)
    t, x, _ = integrate(kernels, state + nudge, p, duration, rtol=1e-8, atol=1e-11 * scale, max_steps=5000)
    # A solution that runs away is shown only as it leaves.
    is_near = np.logical_and.accumulate((np.abs(x) < 1e3 * scale.max()).all(axis=1))
    return (t[is_near], x[is_near]) if is_near.sum() > 1 else None


def _on_attractor(model: Model, attractor: Attractor) -> tuple[Array, Array] | None:
    """A simulation of one period, or of some turns of an irregular motion."""
    if model.discrete:
        return _iterated(model, attractor.samples[0], int(attractor.period or 5 * _ITERATIONS))
    if model.structure.delays or model.events or "t" in model.structure.used:
        return None  # one state does not fix such a motion, or the plain steps below would miss its resets
    kernels, state = model.structure.kernels, attractor.samples[0]
    scale = np.abs(attractor.samples).max(axis=0) + 1e-300
    speeds = np.abs(model.rhs(attractor.samples)) / (np.ptp(attractor.samples, axis=0) + 1e-9 * scale)
    # The slowest state that moves takes this long to cross its range and come back.
    turn = 2 / min(speed for speed in (*speeds.mean(axis=0), math.inf) if speed > 1e-4 * speeds.mean())
    duration = attractor.period or _IRREGULAR_TURNS * turn
    p = kernels.vector(model.parameters)
    t, x, _ = integrate(
        kernels, state, p, duration, rtol=1e-8, atol=1e-11 * scale, max_steps=_SIMULATED_STEPS
    )
    return t, x


def per_time(model: Model) -> str:
    """The unit of a rate of growth, to follow a number or a name."""
    return f" (1/{model.units['t']})" if "t" in model.units else ""


def _words(part: Part, row: int) -> str:
    if part.kind:
        return f"{(part.criticality and part.criticality[row]) or ''} {part.kind.label}".strip()
    stability = part.stabilities[row]
    return (
        f"{part.solution} of unknown stability" if stability == "unknown" else f"{stability} {part.solution}"
    )


class Solutions:
    """The records of the solutions that a page can show. Each `add` returns its record's number."""

    def __init__(self, model: Model, parts: Sequence[Part]) -> None:
        self.model = model
        self.records: list[dict[str, Any]] = []
        voltage = model.states.index(voltage_state(model))
        self._shown = [voltage, *(i for i in range(len(model.states)) if i != voltage)][:MAX_STATES]
        self.names = [model.states[index] for index in self._shown]
        seen = np.concatenate([np.empty(0), *(part.states[:, voltage] for part in parts if part.states.size)])
        spread = float(np.ptp(np.percentile(seen, [10, 90]))) if seen.size else 0.0
        self.nudge = np.eye(1, len(model.states), voltage)[0] * float(f"{_NUDGE * (spread or 1.0):.1g}")

    def add_row(self, part: Part, row: int, words: str | None = None) -> int:
        """A row of a line."""
        words = words or _words(part, row)
        values = {name: float(column[row]) for name, column in part.varied.items()}
        if part.orbits:
            number = self._add_orbit(words, values, part.orbits[row])
        else:
            spectrum = None if part.eigenvalues is None else part.eigenvalues[row]
            number = self._add_rest(words, values, part.states[row], spectrum)
        self.records[number]["isCritical"] = part.kind not in (None, "fixed_period", "homoclinic")
        return number

    def add_point(self, part: Part, point: SpecialPoint) -> int:
        """A special point of a line, with its own orbit if it has one."""
        if point in part.limits.values():
            return self.add_row(part, part.row_of(point), f"last orbit before the {point.kind.label}")
        if point.orbit:
            values = {name: point.parameters[name] for name in part.varied}
            number = self._add_orbit(point.kind.label, values, point.orbit)
        else:
            number = self.add_row(part, part.row_of(point), point.kind.label)
        self.records[number]["isCritical"] = point.kind is not Kind.CORNER
        return number

    def add_attractor(self, parameter: str, attractor: Attractor) -> int:
        """One that was only simulated."""
        values = {parameter: attractor.value}
        if attractor.orbit:
            return self._add_orbit("simulated orbit", values, attractor.orbit)
        there = self.model.with_parameters(**values)
        if attractor.kind == "rest":
            return self._add_rest("simulated equilibrium", values, attractor.samples[0], None)
        course, facts = _on_attractor(there, attractor), self._extents(attractor.samples)
        if attractor.period:
            is_whole = course is not None and math.isclose(course[0][-1], attractor.period)
            facts = [self._period(attractor.period), *facts]
            return self._add("simulated orbit", values, facts, np.empty(0, complex), course, isOrbit=is_whole)
        facts = [f"Lyapunov exponent {attractor.exponent:.2g}{per_time(self.model)}", *facts]
        return self._add("irregular motion", values, facts, np.empty(0, complex), course)

    def _add_rest(
        self, words: str, values: Mapping[str, float], state: Array, spectrum: Spectrum | None
    ) -> int:
        there = self.model.with_parameters(**values)
        if spectrum is None:
            spectrum = np.empty(0, complex) if there.structure.delays else eigenvalues(there.jacobian(state))
        facts = [
            self._fact(name, f"= {value:.7g}")
            for name, value in zip(self.names, state[self._shown], strict=True)
        ]
        course = _after_nudge(there, state, spectrum, self.nudge)
        return self._add(words, values, facts, spectrum, course, rest=state[self._shown])

    def _fact(self, name: str, words: str) -> str:
        return f"{name} {words} {self.model.units.get(name, '')}".strip()

    def _period(self, period: float) -> str:
        factor, unit = rate_unit(self.model)
        frequency = f" ({factor / period:.5g} Hz)" * (unit == "Hz")
        return f"period {period:.7g} {self.model.units.get('t', '')}".strip() + frequency

    def _extents(self, x: Array) -> list[str]:
        columns = zip(self.names, x.T[self._shown], strict=True)
        return [
            self._fact(name, f"from {column.min():.4g} to {column.max():.4g}") for name, column in columns
        ]

    def _add_orbit(self, words: str, values: Mapping[str, float], orbit: Orbit) -> int:
        x = orbit.x
        facts = [self._period(orbit.period), *self._extents(x)]
        return self._add(words, values, facts, orbit.multipliers, (orbit.t, x), isOrbit=True)

    def _add(
        self,
        words: str,
        values: Mapping[str, float],
        facts: list[str],
        spectrum: Spectrum,
        course: tuple[Array, Array] | None,
        **more: Any,
    ) -> int:
        shown, spectrum = self._shown, spectrum[~np.isnan(spectrum)]
        most = _MOST_TIMES if spectrum.size else 4 * _MOST_TIMES  # a simulated attractor has many turns
        t, x = (
            _thinned(course[0], course[1][:, shown], most)
            if course
            else (np.empty(0), np.empty((0, len(shown))))
        )
        place = [self._fact(name, f"= {value:.7g}") for name, value in values.items()]
        record = {
            "words": words,
            "isOfMap": self.model.discrete,
            "facts": place + facts,
            "real": spectrum.real[:_MOST_SPECTRUM],
            "imag": spectrum.imag[:_MOST_SPECTRUM],
            "t": Shape(t),
            # Measured from the first sample, a small swing about a large value keeps its digits.
            "origin": x[0] if len(x) else np.zeros(len(shown)),
            "course": [Shape(column) for column in (x - x[:1]).T],
        }
        self.records.append(record | more)
        return len(self.records) - 1
