"""What the page knows of each solution: its values, its spectrum and its course in time."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dynalyze.bifurcation.contents import Part
from dynalyze.bifurcation.points import rate_unit
from dynalyze.bifurcation.results import Result, points_table
from dynalyze.bifurcation.spectrum import Spectrum, eigenvalues
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.explorer.drawing import drawing, with_unit
from dynalyze.explorer.page import Shape
from dynalyze.integration.simulation import simulate
from dynalyze.integration.stepper import integrate
from dynalyze.plotting.results import default_height
from dynalyze.plotting.traces import is_period, outline
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.roles import voltage_state

MAX_STATES = 12  # that the page offers
MAX_ROWS = 600  # that can be chosen, besides the special points and each branch's ends
_MOST_SPECTRUM, _MOST_TIMES, _NUDGE = 40, 400, 0.02


def _thinned(t: Array, x: Array) -> tuple[Array, Array]:
    """Fewer samples, spread evenly along the curves, so that spikes keep theirs."""
    if len(t) <= _MOST_TIMES:
        return t, x
    columns = np.column_stack([t, x])
    steps = np.abs(np.diff(columns, axis=0)) / (np.ptp(columns, axis=0) + 1e-300)
    turns = np.abs(np.diff(np.sign(np.diff(x[:, 0])))) > 1
    length = np.append(
        0, np.cumsum(steps[:, 0] / steps[:, 0].sum() + steps.max(axis=1) / steps.max(axis=1).sum())
    )
    kept = np.searchsorted(length, np.linspace(0, length[-1], _MOST_TIMES)).clip(0, len(t) - 1)
    kept = np.union1d(kept, np.flatnonzero(turns)[:_MOST_TIMES] + 1)
    return t[kept], x[kept]


def _after_nudge(model: Model, state: Array, spectrum: Spectrum, nudge: Array) -> tuple[Array, Array] | None:
    """A simulation from beside an equilibrium, for about as long as its slowest mode lasts."""
    sizes = np.abs(spectrum)
    if not (np.isfinite(sizes).all() and sizes.any()):
        return None
    with np.errstate(divide="ignore"):
        typical = np.median(sizes[sizes > 1e-7 * sizes.max()])
        duration = min(8 / np.abs(spectrum.real).min(), 30 * math.pi / abs(spectrum[0].imag), 150 / typical)
    if any(event.reset for event in model.events):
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


def _words(part: Part, row: int) -> str:
    if part.kind:
        return f"{(part.criticality and part.criticality[row]) or ''} {part.kind.label}".strip()
    stability = part.stabilities[row]
    return f"{part.solution} of unknown stability" if stability == "unknown" else f"{stability} {part.solution}"


def _solution(part: Part, row: int, shown: list[int], nudge: Array) -> dict[str, Any]:
    model = part.model
    values = {name: float(column[row]) for name, column in part.varied.items()}
    facts = [f"{name} = {value:.7g} {model.units.get(name, '')}".strip() for name, value in values.items()]
    names = [model.states[index] for index in shown]
    course: tuple[Array, Array] | None
    if is_orbit := bool(part.orbits):
        orbit = part.orbits[row]
        spectrum, course = orbit.multipliers, (orbit.t, orbit.x)
        factor, unit = rate_unit(model)
        frequency = f" ({factor / orbit.period:.5g} Hz)" * (unit == "Hz")
        facts.append(f"period {orbit.period:.7g} {model.units.get('t', '')}".strip() + frequency)
        facts += [
            f"{name} from {x.min():.4g} to {x.max():.4g}"
            for name, x in zip(names, course[1].T[shown], strict=True)
        ]
    else:
        state, there = part.states[row], model.with_parameters(**values)
        spectrum = eigenvalues(there.jacobian(state)) if part.eigenvalues is None else part.eigenvalues[row]
        course = _after_nudge(there, state, spectrum, nudge)
        facts += [f"{name} = {value:.7g}" for name, value in zip(names, state[shown], strict=True)]
    t, x = _thinned(course[0], course[1][:, shown]) if course else (np.empty(0), np.empty((0, len(shown))))
    return {
        "words": _words(part, row),
        "facts": facts,
        "isOrbit": is_orbit,
        "x": values[part.parameter],
        "rest": None if is_orbit else state[shown],
        "real": spectrum.real[:_MOST_SPECTRUM],
        "imag": spectrum.imag[:_MOST_SPECTRUM],
        "t": Shape(t),
        # Measured from the first sample, a small swing about a large value keeps its digits.
        "origin": x[0] if len(x) else np.zeros(len(shown)),
        "course": [Shape(column) for column in (x - x[:1]).T],
    }


def _chosen_rows(parts: Sequence[Part]) -> list[tuple[Part, int]]:
    share = min(1.0, MAX_ROWS / sum(map(len, parts)))
    chosen = []
    for part in parts:
        even = np.linspace(0, len(part) - 1, max(2, round(share * len(part)))).round().astype(int)
        chosen += [(part, row) for row in sorted({*even.tolist(), *map(part.row_of, part.points)})]
    return chosen


def _nudge(model: Model, parts: Sequence[Part]) -> Array:
    """A small step in the voltage, or in what stands for it."""
    index = model.states.index(voltage_state(model))
    seen = np.concatenate(
        [np.empty(0), *(p.states[:, index] for p in parts if not p.orbits)]
    )
    spread = float(np.ptp(np.percentile(seen, [10, 90]))) if seen.size else 0.0
    return np.eye(1, len(model.states), index)[0] * float(f"{_NUDGE * (spread or 1.0):.1g}")


def describe(result: Result) -> dict[str, Any]:
    """The data that solutions.js shows."""
    model, contents = result.model, result.contents()
    parts = contents.parts
    if not parts:
        raise DynalyzeError("The diagram has no branch, so there is nothing to explore.")
    voltage = model.states.index(voltage_state(model))
    shown = [voltage, *(index for index in range(len(model.states)) if index != voltage)][:MAX_STATES]
    names = [model.states[index] for index in shown]
    chosen, nudge = _chosen_rows(parts), _nudge(model, parts)
    numbers = {(id(part), row): number for number, (part, row) in enumerate(chosen)}
    solutions = [_solution(part, row, shown, nudge) for part, row in chosen]

    has_period = any(part.periods is not None and np.isfinite(part.periods).any() for part in parts)
    views = []
    for y in dict.fromkeys(
        [default_height(model, parts), *names, *["period"] * (has_period and is_period(model, "period"))]
    ):
        traces, marks = outline(result, contents, y)
        targets = {
            (numbers[id(trace.part), row], side): (x, height)
            for trace in traces
            for side, heights in enumerate(trace.sides)
            for row, x, height in zip(trace.rows.tolist(), trace.x, heights, strict=True)
            if (id(trace.part), row) in numbers
        }
        x, height = np.reshape(list(targets.values()), (-1, 2)).T
        hits = {"x": x, "y": height, "solution": [number for number, _ in targets]}
        views.append(drawing(result, y, traces, marks) | {"targets": hits})

    owners = {id(point): part for part in parts for point in part.points}
    points, links = result.points, []
    for point in points:
        part = owners[id(point)]
        links.append(numbers[id(part), part.row_of(point)])
        is_limit = point in part.limits.values()
        solutions[links[-1]]["words"] = (
            f"last orbit before the {point.kind.label}" if is_limit else point.kind.label
        )
    notes = list(contents.notes)
    if len(model.states) > MAX_STATES:
        notes.append(f"The page shows {MAX_STATES} of the model's {len(model.states)} states.")
    table = points_table("", points)
    return {
        "states": [{"name": name, "label": with_unit(model, name)} for name in names],
        "time": with_unit(model, "t"),
        "nudge": f"{nudge.sum():g} {model.units.get(names[0], '')}".strip() + f" in {names[0]}",
        "views": views,
        "solutions": solutions,
        "points": {"headings": table.headings, "rows": table.rows, "solution": links},
        "regimes": [
            {"kind": regime.kind, "low": regime.low, "high": regime.high}
            for regime in contents.regimes
        ],
        "notes": notes,
    }
