"""A network's diagram as a page, on which a click on a simulation shows its raster."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np

from dynalyze.explorer.page import Page, build_page
from dynalyze.files import PathLike
from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION
from network.analysis.states.checking import Simulation
from network.analysis.states.results import VERDICTS, State, States, stabilities

if TYPE_CHECKING:
    from network.analysis.states.diagram import NetworkDiagram

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
_DASHES = {True: "solid", False: "dash", None: "dot"}
_PALE = "70"  # the opacity of the synchronous state's lines


class _Records:
    """What the page says of each state, point and simulation, and the number under which it does."""

    def __init__(self, found: "NetworkDiagram") -> None:
        self.shown: list[dict[str, Any]] = []
        self.numbers: dict[Any, int] = {}
        self._parameter = found.parameter
        for states in found.states:
            for state in itertools.chain(*states.lines):
                rhythm = [f"rhythm {1e3 / state.period:.4g} Hz"] if state.period else []
                self._add(state, f"{states.kind} state, {VERDICTS[state.stable]}", _rates(state) + rhythm)
        for point in found.points:
            self._add(point, point.kind.label, point.remarks)
        for run in found.simulations:
            facts = [*_rates(run), f"rhythm {run.frequency:.3g} Hz" if run.frequency else "no shared rhythm"]
            facts += [f"synchrony of {name} {level:.2f}" for name, level in run.synchrony.items()]
            self._add(run, "simulation", facts)
            spikes = [{"name": name, "t": t, "cell": cells} for name, (t, cells) in run.spikes.items()]
            self.shown[-1] |= {"spikes": spikes, "doubt": run.disagreement and f"It {run.disagreement}."}

    def _add(self, item: Any, words: str, facts: list[str]) -> None:
        self.numbers[item] = len(self.shown)
        self.shown.append({"words": words, "facts": [f"{self._parameter} = {item.value:.6g}", *facts]})


def _rates(item: State | Simulation) -> list[str]:
    return [f"{name} fires at {rate:.4g} Hz" for name, rate in item.rates.items()]


def _rate(name: str, state: State) -> float:
    return state.rates[name]


def _lines(
    states: States, height: Callable[[State], float], words: str, colour: str, records: _Records
) -> list[dict[str, Any]]:
    found = []
    for line in states.lines:
        first = 0
        for stable, steps in itertools.groupby(stabilities(line)):
            part = line[first : (first := first + len(list(steps))) + 1]
            own = [state for state in part if state.stable is stable] or part
            places = [
                {"x": np.array([state.value for state in rows]), "y": np.array(list(map(height, rows)))}
                for rows in (part, own)
            ]
            targets = places[1] | {"solution": [records.numbers[state] for state in own]}
            style = {"colour": colour + _PALE * (states.kind == "synchronous"), "dash": _DASHES[stable]}
            found.append(
                places[0] | style | {"words": f"{words}{states.kind}, {VERDICTS[stable]}", "targets": targets}
            )
    return found


def _describe(found: "NetworkDiagram") -> dict[str, Any]:
    records = _Records(found)
    rows = [*(line[0] for states in found.states for line in states.lines), *found.simulations]
    colours = dict(zip(dict.fromkeys(name for row in rows for name in row.rates), itertools.cycle(_COLOURS)))  # type: ignore[attr-defined]

    def dot(item: Any, heights: list[float], words: str, colour: str = "") -> dict[str, Any]:
        place = {"x": item.value, "heights": [height for height in heights if math.isfinite(height)]}
        return place | {"words": words, "colour": colour, "isKey": True, "solution": records.numbers[item]}

    def by_population(field: str) -> list[dict[str, Any]]:
        return [
            dot(run, [value], f"{name}, simulated", colours[name])
            for run in found.simulations
            for name, value in getattr(run, field).items()
        ]

    rate = {
        "lines": [
            line
            for states, (name, colour) in itertools.product(found.states, colours.items())
            for line in _lines(states, partial(_rate, name), f"{name}, ", colour, records)
        ],
        "marks": [dot(p, sorted(p.rates.values(), reverse=True), p.kind.label) for p in found.points],
        "spots": by_population("rates"),
    }
    together = found.synchronous
    rhythm = {
        "lines": _lines(together, lambda s: 1e3 / (s.period or math.inf), "", "#000000", records)
        if together
        else [],
        "marks": [dot(p, [p.frequency], p.kind.label) for p in found.points if p.frequency],
        "spots": [dot(run, [run.frequency], "simulated", BLUE) for run in found.simulations if run.frequency],
    }
    synchrony = {"lines": [], "marks": [], "spots": by_population("synchrony")}
    views = {"rate (Hz)": rate, "rhythm (Hz)": rhythm, "synchrony": synchrony}
    return {
        "parameter": found.parameter,
        "span": found.span,
        "views": [
            view | {"name": name} for name, view in views.items() if name == "rate (Hz)" or any(view.values())
        ],
        "solutions": records.shown,
        "colours": [{"name": name, "colour": colour} for name, colour in colours.items()],
        "notes": list(
            dict.fromkeys([*(note for states in found.states for note in states.remarks), *found.notes])
        ),
    }


def to_html(found: "NetworkDiagram", path: PathLike | None = None) -> Page:
    """The page. It is also written to `path`, if one is given."""
    script = resources.files(__package__) / "page.js"
    return build_page(f"The network's diagram in {found.parameter}", lambda: _describe(found), script, path)
