"""A cell's firing region in the plane of total synaptic conductance G and effective current J."""

import itertools
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dynalyze.bifurcation.curves.follow import Curve, curve
from dynalyze.bifurcation.equilibria.follow import equilibria
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.search.diagram import diagram
from dynalyze.bifurcation.search.regimes import continued_regimes, stable_runs
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import Span
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.neuro.firing import FICurve, spikes_per_period
from dynalyze.neuro.window import current_parameter, default_span
from dynalyze.symbolic.model import Model
from network.analysis.windows import gaps
from network.simulator.values import Array

ISO_RATES = (30.0, 100.0)  # Hz
_SLICE_SPACING = 0.025  # mS/cm²
_MOST_EVEN = 40  # evenly spaced slices, whatever the unit
_SLICE_EFFORTS = (0.05, 0.25, 1.0)  # there are many slices, so each gets the least effort that fills it
_MOST_MISSING = 0.05  # of the range in which the cell is not at rest
_EDGE_FROM = {
    Kind.FOLD: "fold",
    Kind.HOPF: "hopf",
    Kind.CYCLE_FOLD: "cycle_fold",
    Kind.BOGDANOV_TAKENS: "hopf",
    Kind.GENERALIZED_HOPF: "cycle_fold",
}
_WIDEST_PULL = 70.0  # mV: no equilibrium at the window's edge lies this far above V_L


def site_of(cell: Model) -> tuple[str, float]:
    """The voltage that takes the input, and V_L: that parameter, or else the initial voltage."""
    fed = cell.structure.fed_by(current_parameter(cell))
    if len(fed) != 1:
        raise DynalyzeError(
            f"The input of {cell.name} enters {len(fed)} equations, and a plane needs just one."
        )
    return fed[0], cell.parameters.get("V_L", cell.initial[fed[0]])


def plane_units(cell: Model) -> tuple[str, str]:
    """Those of J and G, where they are known."""
    current, voltage = (cell.units.get(name, "") for name in (current_parameter(cell), site_of(cell)[0]))
    usual = {("µA/cm²", "mV"): "mS/cm²", ("pA", "mV"): "nS", ("nA", "mV"): "µS"}
    return current, usual.get((current, voltage), "")


def in_plane(cell: Model) -> Model:
    """The cell with the input J - G·(V - V_L). These are its last two parameters, whatever their names."""
    site, reference = site_of(cell)
    J, G, taken = "J", "G", {*cell.states, *cell.parameters, *cell.definitions}
    while {J, G} & taken:
        J, G = f"{J}_", f"{G}_"
    model = cell.with_inputs(
        {current_parameter(cell): f"{J} - {G}*({site} - ({reference!r}))"}, **{J: 0.0, G: 0.0}
    )
    units = {name: unit for name, unit in zip((J, G), plane_units(cell), strict=True) if unit}
    return model.replace(units={**model.units, **units})


def _axes(model: Model) -> list[str]:
    return list(model.parameters)[-2:]


def _shunted(model: Model, conductance: float) -> Model:
    return model.with_parameters(**{_axes(model)[1]: conductance})


def current_span(cell: Model, conductance: float) -> Span:
    """A range of J that holds the firing window at every G up to this one."""
    low, high = default_span(cell, current_parameter(cell), connected=True)
    return low, high + _WIDEST_PULL * conductance


def steady_rates(found: Diagram) -> FICurve:
    """The f-I curve, with 0 in its gaps so that a prediction has a number everywhere."""
    return replace(found.fi_curve(), gaps=())


@dataclass(frozen=True, eq=False, repr=False)
class RateMap:
    """`rates(G, J)` is the rate in Hz on the stable orbits, from f-I curves at several conductances."""

    conductances: Array
    slices: list[Diagram]

    def __call__(self, G: ArrayLike, J: ArrayLike) -> Array:
        """NaN beyond the last conductance."""
        G, J = np.broadcast_arrays(np.asarray(G, float), np.asarray(J, float))
        rates, curves = np.full(G.shape, np.nan), list(map(steady_rates, self.slices))
        for (low, below), (high, above) in itertools.pairwise(zip(self.conductances, curves, strict=True)):
            here = (low - 1e-12 <= G) & (high >= G)
            rates[here] = _between(below, above, (G[here] - low) / (high - low), J[here])
        return rates

    def unexplained(self, G: Array, J: Array) -> float:
        """The share of these inputs at which the nearest slice has no steady rate."""
        nearest = np.rint(np.interp(G, self.conductances, np.arange(len(self.slices))))
        inside = (
            np.mean((nearest == row) & (low < J) & (high > J))
            for row, found in enumerate(self.slices)
            for low, high in gaps(found)
        )
        return float(sum(inside))


def _between(below: FICurve, above: FICurve, weight: Array, J: Array) -> Array:
    """Interpolate at equal fractions of the firing range, which keeps its steep edges sharp."""
    if not (below.stretches and above.stretches):
        return (1 - weight) * below(J) + weight * above(J)
    starts, widths = np.array([[c.values.min(), np.ptp(c.values)] for c in (below, above)]).T
    fraction = (J - np.interp(weight, [0, 1], starts)) / np.interp(weight, [0, 1], widths)
    first, second = (c(starts[i] + fraction * widths[i]) for i, c in enumerate((below, above)))
    return (1 - weight) * first + weight * second


def _slice(model: Model, span: Span) -> Diagram:
    for effort in _SLICE_EFFORTS:
        found = diagram(model, _axes(model)[0], span, doublings=0, effort=effort)
        active = sum(regime.high - regime.low for regime in found.regimes if regime.kind != "rest")
        if sum(high - low for low, high in gaps(found)) <= _MOST_MISSING * active:
            break
    return found


def rate_map(cell: Model, conductance: float) -> RateMap:
    """The cell's rate for G from 0 to `conductance`."""
    model, span = in_plane(cell), current_span(cell, conductance)
    values = [0.0]
    while values[-1] < conductance:
        values.append(
            min(values[-1] + max(_SLICE_SPACING, conductance / _MOST_EVEN, 0.15 * values[-1]), conductance)
        )
    slices = [_slice(_shunted(model, G), span) for G in values]
    return RateMap(np.array(values), slices)


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """Where a cell fires.

    Attributes:
        name: The cell's.
        edges: The curves of folds, Hopf points and folds of cycles.
        iso_rates: The curves on which the cell fires at each rate, in Hz.
        window: Rows of G and the lowest and highest J with no stable equilibrium; NaN where there is none.
    """

    name: str
    edges: list[Curve]
    iso_rates: list[tuple[float, Curve]]
    window: Array


def _edges(unshunted: Diagram, conductances: Span) -> list[Curve]:
    """The curves from G = 0, and those that start on them, such as the Hopf curve that replaces a fold."""
    edges: list[Curve] = []
    G = _axes(unshunted.model)[1]
    # Of the folds of cycles, only one at the top of the firing range bounds it.
    starts = [point for point in unshunted.points if point.kind in (Kind.FOLD, Kind.HOPF)]
    firing = [regime.high for regime in unshunted.regimes if regime.orbits]
    starts += [p for p in unshunted.points if p.kind is Kind.CYCLE_FOLD and p.value in firing[-1:]]
    for point in starts:
        kind, place = _EDGE_FROM[point.kind], (point.value, point.parameters[G])
        rows = (edge.values for edge in edges if edge.kind == kind)
        if not any(np.isclose(values, place, rtol=1e-5, atol=1e-9).all(axis=1).any() for values in rows):
            edges.append(curve(point, G, conductances, kind=kind))
            starts += [end for end in edges[-1].points if end.kind in _EDGE_FROM]
    return edges


def _iso_rates(found: Diagram, rate: float, conductances: Span) -> list[Curve]:
    lines = []
    for orbits in (branch.orbits[rows] for branch in found.cycles for rows in stable_runs(branch)):
        for pair in itertools.pairwise(orbits):
            period = 1000 * spikes_per_period(pair[0]) / rate
            if (pair[0].period < period) != (pair[1].period < period):
                start = pair[0] if pair[0].stable else pair[1]
                lines.append(curve(start, _axes(found.model)[1], conductances, period=period))
    if not lines:
        message = (
            f"No stable orbit of the {found.model.name} model has {rate:g} Hz at G = 0, so no line is drawn."
        )
        warnings.warn(message, DynalyzeWarning, stacklevel=3)
    return lines


def _window(model: Model, span: Span) -> Span:
    regimes = continued_regimes(span, [equilibria(model, _axes(model)[0], span)], [])
    restless = [(regime.low, regime.high) for regime in regimes if not regime.equilibria]
    return max(restless, key=lambda gap: gap[1] - gap[0], default=(math.nan, math.nan))


def firing_region(cell: Model, conductance: float) -> Region:
    """The curves that bound the cell's firing, for G from 0 to `conductance`."""
    model, span, conductances = in_plane(cell), current_span(cell, conductance), (0.0, conductance)
    unshunted = diagram(model, _axes(model)[0], span)
    edges = _edges(unshunted, conductances)
    lines = [(rate, line) for rate in ISO_RATES for line in _iso_rates(unshunted, rate, conductances)]
    rows = conductance * np.linspace(0, 1, 61) ** 2
    return Region(cell.name, edges, lines, np.array([(G, *_window(_shunted(model, G), span)) for G in rows]))
