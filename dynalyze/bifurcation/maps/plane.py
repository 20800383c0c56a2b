"""The plane of two parameters as a unit square, and the regions into which curves cut it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from dynalyze.bifurcation.curves.curve import Curve
from dynalyze.bifurcation.search.regimes import Regime
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import Span
from dynalyze.continuation.problem import Array

CELLS = 300  # along each side
_INSIDE = 2  # cells from any curve, at which the straight lines between its rows cannot mislead
_FEW = 3  # so many cells of a slice may differ from their region: simulated edges are only bracketed


@dataclass(frozen=True)
class Plane:
    """`ranges` has the horizontal parameter first."""

    ranges: Mapping[str, Span]

    def placed(self, values: ArrayLike) -> Array:
        """Pairs of values as places in the unit square."""
        low, high = np.transpose(list(self.ranges.values()))
        return (np.asarray(values) - low) / (high - low)

    def centres(self, name: str) -> Array:
        """A parameter's value at the middle of each cell."""
        low, high = self.ranges[name]
        return low + (high - low) * (np.arange(CELLS) + 0.5) / CELLS

    def nearest(self, curve: Curve, values: ArrayLike) -> tuple[Array, Array]:
        """From a pair of values to each stretch between two rows: the distance, and how far along it."""
        rows = self.placed(curve.values) - self.placed(values)
        a, chords = (rows[:-1], np.diff(rows, axis=0)) if len(rows) > 1 else (rows, 0 * rows)
        along = (-(a * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300)).clip(0, 1)
        return np.hypot(*(a + along[:, None] * chords).T), along

    def cells(self, values: ArrayLike) -> NDArray[np.int64]:
        """The cell of each pair of values, by the first parameter and then the second."""
        return (self.placed(values) * CELLS).astype(int).clip(0, CELLS - 1)


def words(regime: Regime) -> str:
    """A regime's kind, and if it is bistable the sorts of attractor."""
    if regime.kind != "bistable":
        return regime.kind
    counts = {"rest": regime.equilibria, "oscillation": regime.orbits, "irregular": regime.irregular}
    sorts = [sort for sort, count in counts.items() if count]
    return "bistable: " + " and ".join(sorts * 2 if len(sorts) == 1 else sorts)


class Shading(NamedTuple):
    """`regimes` has words for each cell. The rest are cells, in regions from the largest to the smallest."""

    regimes: NDArray[np.str_]
    unvisited: list[tuple[int, int]]  # the middle of each region that no slice crosses
    divided: list[tuple[int, int]]  # in each region whose slices disagree, a place far from them all


def _walls(plane: Plane, curves: Sequence[Curve]) -> NDArray[np.bool_]:
    walls = np.zeros((CELLS, CELLS), bool)
    for curve in curves:
        lengths = np.append(0, np.hypot(*np.diff(plane.placed(curve.values), axis=0).T).cumsum())
        along = np.linspace(0, lengths[-1], int(2 * CELLS * lengths[-1]) + 2)
        cells = plane.cells(np.transpose([np.interp(along, lengths, column) for column in curve.values.T]))
        walls[tuple(cells.T)] = True
    return walls


def _evidence(plane: Plane, slices: Sequence[Diagram], names: list[str]) -> NDArray[np.int64]:
    """For each cell on a slice, its regime as an index of `names`, which this fills. 0 elsewhere."""
    seen = np.zeros((CELLS, CELLS), np.int64)
    for diagram in slices:
        axis = list(plane.ranges).index(diagram.parameter)
        across = plane.cells([diagram.model.parameters[name] for name in plane.ranges])[1 - axis]
        line, centres = (seen[across] if axis else seen[:, across]), plane.centres(diagram.parameter)
        for regime in diagram.regimes:
            if words(regime) not in names:
                names.append(words(regime))
            line[(centres >= regime.low) & (centres <= regime.high)] = names.index(words(regime))
    return seen


def _spread(values: NDArray[np.int64], sources: NDArray[np.bool_]) -> tuple[Array, NDArray[np.int64]]:
    """For each cell, the distance to the nearest source, and the value there."""
    distances, nearest = ndimage.distance_transform_edt(~sources, return_indices=True)
    return distances, values[tuple(nearest)]


def shading(plane: Plane, curves: Sequence[Curve], slices: Sequence[Diagram]) -> Shading:
    """Each region takes the regime of its slices. Where they differ, each cell takes the nearest."""
    names, walls = ["", "unknown"], _walls(plane, curves)
    seen = _evidence(plane, slices, names)
    depth = ndimage.distance_transform_edt(~walls) if walls.any() else np.full(walls.shape, float(CELLS))
    labels, codes, unvisited, divided = ndimage.label(~walls)[0], np.zeros_like(seen), [], []
    for label in np.argsort(-np.bincount(labels.ravel())):
        region = labels == label
        if not label or not (inside := region & (depth >= _INSIDE)).any():
            continue
        votes = np.bincount(seen[inside], minlength=len(names)) * (np.arange(len(names)) > 0)
        if not votes.any():
            codes[region] = names.index("unknown")
            unvisited.append(divmod(int((depth * region).argmax()), CELLS))
            continue
        kept = np.flatnonzero((votes > _FEW) | (votes == votes.max()))
        distances, nearest = _spread(seen, inside & np.isin(seen, kept))
        codes[region] = nearest[region]
        if len(kept) > 1:
            is_border = ndimage.maximum_filter(nearest, 3) != ndimage.minimum_filter(nearest, 3)
            divided.append(divmod(int(((1 + distances) * (is_border & region)).argmax()), CELLS))
    codes = _spread(codes, codes > 0)[1] if codes.any() else codes + names.index("unknown")
    return Shading(np.array(names)[codes], unvisited, divided)
