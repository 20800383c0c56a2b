"""The data of a result's page: its lines, and the solution that each place on them stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.contents import Contents, Part, is_period
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.results import Result, points_table
from dynalyze.errors import DynalyzeError
from dynalyze.explorer.drawing import drawing, with_unit
from dynalyze.explorer.filling import filled
from dynalyze.explorer.solutions import Solutions, per_time
from dynalyze.plotting.extents import tame_heights
from dynalyze.plotting.regime_map import region_colour
from dynalyze.plotting.results import default_height
from dynalyze.plotting.traces import Trace, outline

MAX_ROWS = 1200  # that can be chosen, besides the special points and each branch's ends


def _filled(result: Result, contents: Contents, y: str) -> Contents:
    drawn = outline(result, contents, y)
    if not drawn.traces:
        return contents
    x, heights = drawn.places()
    extent = tame_heights(drawn, None) or (np.nanmin(heights), np.nanmax(heights))
    return replace(contents, parts=filled(contents.parts, y, float(np.ptp(x)) or 1.0, extent))


def _add_rows(solutions: Solutions, parts: Sequence[Part]) -> dict[tuple[Part, int], int]:
    share = min(1.0, MAX_ROWS / max(1, sum(map(len, parts))))
    numbers: dict[tuple[Part, int], int] = {}
    for part in parts:
        even = np.linspace(0, len(part) - 1, max(2, round(share * len(part)))).round().astype(int)
        numbers |= {(part, row): solutions.add_row(part, row) for row in np.unique(even).tolist()}
    return numbers


def _add_points(solutions: Solutions, parts: Sequence[Part]) -> dict[SpecialPoint, int]:
    owners = {part.origin: part for part in parts if part.origin}
    owners |= {point: part for part in reversed(parts) for point in part.points}
    return {point: solutions.add_point(part, point) for point, part in owners.items()}


def _targets(trace: Trace, side: int, numbers: Mapping[tuple[Part, int], int]) -> dict[str, Any]:
    """The solutions along one line. The rows at its ends may be special points, which have their own dots."""
    rows, styles = trace.rows.tolist(), trace.part.stabilities
    kept = [i for i, row in enumerate(rows) if (trace.part, row) in numbers]
    kept = [i for i in kept if not styles or styles[rows[i]] == trace.style] or kept
    solution = [numbers[trace.part, rows[i]] for i in kept]
    return {"x": trace.x[kept], "y": trace.sides[side][kept], "solution": solution}


def _regions(contents: Contents) -> dict[str, Any] | None:
    if contents.regions is None:
        return None
    grid, heights = contents.regions
    kinds, cells = np.unique(grid.T.ravel(), return_inverse=True)
    return {
        "kinds": [{"words": kind, "colour": region_colour(kind), "shape": "area"} for kind in kinds.tolist()],
        "cells": cells.astype(np.uint8),
        "columns": len(grid),
        "x": contents.span,
        "y": heights,
    }


def describe(result: Result) -> dict[str, Any]:
    """The data that solutions.js shows."""
    model, contents = result.model, result.contents()
    if not (contents.parts or contents.simulated):
        raise DynalyzeError("The result has no branch or curve, so there is nothing to explore.")
    solutions, height = Solutions(model, contents.parts), default_height(model, contents.parts)
    contents = _filled(result, contents, height)
    numbers, links = _add_rows(solutions, contents.parts), _add_points(solutions, contents.parts)
    has_period = any(part.periods is not None and np.isfinite(part.periods).any() for part in contents.parts)
    has_period |= any(attractor.period for attractor in contents.simulated)
    simulated = {each: solutions.add_attractor(result.parameter, each) for each in contents.simulated}
    views = []
    timings = [y for y in ("period", "frequency") if has_period and is_period(model, y)]
    for y in dict.fromkeys([height, *solutions.names, *timings]):
        traces, marks, spots = drawn = outline(result, contents, y)
        views.append(view := drawing(result, y, drawn))
        sides = ((trace, side) for trace in traces for side in range(len(trace.sides)))
        for line, (trace, side) in zip(view["lines"], sides, strict=True):
            line["targets"] = _targets(trace, side, numbers)
        for shown, mark in zip(view["marks"], marks, strict=True):
            shown["solution"] = links[mark.point]
        for shown, spot in zip(view["spots"], spots, strict=True):
            shown["solution"] = simulated[spot.attractor]
    views[0]["regions"] = _regions(contents)
    notes, names = list(contents.notes), solutions.names
    if len(model.states) > len(names):
        notes.append(f"The page shows {len(names)} of the model's {len(model.states)} states.")
    points = sorted(result.points, key=lambda point: point not in contents.key_points)
    table = points_table("", points)
    headings = list(table.headings)
    headings[1:-2] = [with_unit(model, name) for name in headings[1:-2]]  # the parameters
    return {
        "states": [{"name": name, "label": with_unit(model, name)} for name in names],
        "time": with_unit(model, "t"),
        "rate": per_time(model),
        "nudge": f"{solutions.nudge.sum():g} {model.units.get(names[0], '')}".strip() + f" in {names[0]}",
        "views": views,
        "solutions": solutions.records,
        "points": {"headings": headings, "rows": table.rows, "solution": [links[p] for p in points]},
        "regimes": [{"kind": r.kind, "low": r.low, "high": r.high} for r in contents.regimes],
        "notes": notes,
    }
