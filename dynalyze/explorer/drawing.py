"""A result's lines and points, as the data that charts.js draws."""

from typing import Any

from dynalyze.bifurcation.contents import is_period, unit_of
from dynalyze.bifurcation.results import Result
from dynalyze.explorer.page import Shape
from dynalyze.plotting.extents import needs_log_scale, tame_heights
from dynalyze.plotting.results import (
    DASHES,
    SIMULATED,
    appearance,
    point_words,
)
from dynalyze.plotting.traces import Outline
from dynalyze.symbolic.model import Model


def with_unit(model: Model, name: str) -> str:
    """A quantity's name and, if it has one, its unit."""
    unit = unit_of(model, name)
    return f"{name} ({unit})" if unit else name


def drawing(result: Result, y: str, drawn: Outline) -> dict[str, Any]:
    """`drawn` is the result's `outline` for the height `y`. Each side of a trace is a line."""
    lines = []
    for trace in drawn.traces:
        colour, words = appearance(trace)
        dash = {"--": "dash", ":": "dot"}.get(DASHES.get(trace.style, ""), "solid")
        style = {"colour": colour, "words": words, "dash": dash, "brief": trace.is_brief}
        lines += [{"x": x, "y": Shape(height), **style} for x, height in trace.lines()]
    return {
        "name": y,
        "xLabel": with_unit(result.model, result.parameter),
        "yLabel": with_unit(result.model, y),
        "log": y == "period" and is_period(result.model, y) and needs_log_scale(drawn),
        "heights": tame_heights(drawn, None),
        "lines": lines,
        "marks": [
            {"x": mark.x, "heights": mark.heights, "words": point_words(mark.point), "isKey": mark.is_key}
            for mark in drawn.marks
        ],
        "spots": [
            {"x": spot.x, "heights": spot.heights, "colour": colour, "words": words}
            for spot in drawn.spots
            for colour, words in [SIMULATED[spot.attractor.kind]]
        ],
    }
