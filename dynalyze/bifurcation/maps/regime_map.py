"""`regime_map`: every curve in two parameters and the regimes between them, from one call."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Real

from dynalyze.bifurcation.maps.curve_survey import CurveSurvey
from dynalyze.bifurcation.maps.plane import shading
from dynalyze.bifurcation.maps.result import RegimeMap
from dynalyze.bifurcation.search.diagram import diagram
from dynalyze.bifurcation.system import Bounds, System
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.symbolic.model import Model

MAX_EFFORT = 100
# Where the first slices lie, along the first parameter and along the second. No fraction is a round one,
# at which a model is likely to be degenerate.
_ALONG_FIRST, _ALONG_SECOND = (0.503, 0.041, 0.961, 0.269, 0.739), (0.311, 0.691)
_MORE_SLICES = 10  # for each unit of effort, through the regions that those leave in doubt
_SLICE_EFFORT = 0.2


def regime_map(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    *,
    bounds: Bounds | None = None,
    effort: float = 1,
    progress: Callable[[float, str], None] | None = None,
) -> RegimeMap:
    """The curves of bifurcations in two parameters, with the regions between them shaded by regime.

    Whole diagrams along several slices give the starts of the curves and, checked by simulation, the regimes.
    Every curve that leaves a point of codimension two is followed too.

    Args:
        model: Its initial values need only be a rough guess.
        ranges: The two parameters with their ranges, such as {"I": (0, 100), "phi": (0.01, 1)}.
        bounds: Limits on states, as for `diagram`.
        effort: Multiplies the work allowed: that of each slice, and the number of slices and curves.
        progress: Called with the fraction done and a description.
    """
    if not (isinstance(ranges, Mapping) and len(ranges) == 2):
        raise DynalyzeError(
            'Give two parameters with their ranges, such as {"I": (0, 100), "phi": (0.01, 1)}.'
        )
    if not (isinstance(effort, Real) and 0 < effort <= MAX_EFFORT):
        raise DynalyzeError(f"effort must be a number above 0 and at most {MAX_EFFORT}, not {effort!r}.")
    system = System(model, ranges, bounds)
    first, second = system.free
    found = RegimeMap(system.source, first, second, dict(system.ranges))
    survey, tried, refusals = (
        CurveSurvey(found, float(effort)),
        set[tuple[str, float]](),
        list[DynalyzeError](),
    )
    most = len(_ALONG_FIRST) + len(_ALONG_SECOND) + math.ceil(_MORE_SLICES * effort)

    def add_slice(along: str, value: float) -> None:
        held = second if along == first else first
        if progress:
            progress(len(tried) / most, f"Slice at {held}={value:.4g}")
        tried.add((along, value))
        there = found.model.with_parameters(**{held: value})
        try:
            with warnings.catch_warnings(
                action="ignore", category=DynalyzeWarning
            ):  # its regimes say "unknown"
                cut = diagram(
                    there,
                    along,
                    found.ranges[along],
                    bounds=bounds,
                    doublings=0,
                    effort=_SLICE_EFFORT * effort,
                )
        except DynalyzeError as error:
            refusals.append(error)
            found.notes.append(f"No slice at {held}={value:.6g}. {error}")
            return
        found.slices.append(cut)
        survey.take(cut)

    for along, held, fractions in ((first, second, _ALONG_FIRST), (second, first, _ALONG_SECOND)):
        centres = found.plane.centres(held)
        for fraction in fractions:
            add_slice(along, float(centres[int(fraction * len(centres))]))
    if not found.slices:
        raise refusals[0]
    while True:
        shaded = shading(found.plane, found.curves, found.slices)
        unvisited, divided = (
            [(float(found.plane.centres(first)[i]), float(found.plane.centres(second)[j])) for i, j in cells]
            for cells in (shaded.unvisited, shaded.divided)
        )
        wanted = [
            cut for x, y in unvisited + divided for cut in ((first, y), (second, x)) if cut not in tried
        ]
        if not wanted or len(tried) >= most:
            break
        add_slice(*wanted[0])
    survey.name_snics()
    found.notes += dict.fromkeys(survey.notes())
    for places, words in (
        (unvisited, "No slice crosses the region, which is left unknown, at"),
        (divided, "The regime changes across no curve that was followed, so the shading is only rough, near"),
    ):
        if places:
            found.notes.append(
                f"{words} {'; '.join(f'{first}={x:.4g}, {second}={y:.4g}' for x, y in places)}."
            )
    return found
