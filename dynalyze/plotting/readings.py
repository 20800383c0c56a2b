"""What is read off the orbits: the f-I curve and the phase response."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dynalyze.bifurcation.orbits.mesh import subdivided
from dynalyze.bifurcation.system import checked_span
from dynalyze.errors import DynalyzeError
from dynalyze.neuro.firing import FICurve
from dynalyze.neuro.phase_response import PhaseResponse
from dynalyze.plotting.figures import BLUE, GREEN, axes_or_new, line_style, literal
from dynalyze.plotting.labels import add_label
from dynalyze.plotting.results import point_words
from dynalyze.plotting.trajectory import axis_label
from dynalyze.symbolic.roles import voltage_state

GAMMA_BAND = (30.0, 100.0)  # Hz


def plot_fi_curve(
    curve: FICurve, ax: Axes | None = None, *, band: bool | Sequence[float] = False, **style: Any
) -> Axes:
    """Draw the rate on the stable orbits. `band` shades a range of rates; True means gamma, 30 to 100 Hz."""
    if band is True and curve.unit != "Hz":
        raise DynalyzeError('The gamma band needs rates in Hz: give the model units={"t": "ms"}, or "s".')
    shaded = GAMMA_BAND if band is True else None if band is False else checked_span("the band", band)
    style = line_style(style, color=BLUE, linewidth=1.6)
    ax = axes_or_new(ax)
    for values, rates in curve.stretches:
        finer = subdivided(values, 6)
        ax.plot(finer, replace(curve, stretches=[(values, rates)])(finer), **style)
        style.pop("label", None)
    if shaded:
        words = f"{'gamma, ' * (shaded == GAMMA_BAND)}{shaded[0]:g} to {shaded[1]:g} {curve.unit}"
        ax.axhspan(*shaded, color=GREEN, alpha=0.13, linewidth=0, zorder=0)
        place: dict = dict(transform=ax.get_yaxis_transform(), clip_on=True)
        ax.text(
            0.99, float(np.mean(shaded)), words, **place, ha="right", va="center", color=GREEN, size="small"
        )
    if curve.onset:
        start = curve.values[0], curve.rates[0]
        ax.plot(*start, "o", color=style["color"], markersize=4.5, clip_on=False)
        add_label(ax, *start, f"{point_words(curve.onset)}, class {curve.excitability}")
    for number, gap in enumerate(curve.gaps):
        ax.axvspan(
            *gap, color="0.92", linewidth=0, zorder=0, label=None if number else "no steady rate known"
        )
    if curve.gaps:
        ax.legend(frameon=False, fontsize="small")
    elif not curve.stretches:
        ax.text(0.5, 0.5, "no repetitive firing", transform=ax.transAxes, ha="center")
    ax.set(xlabel=axis_label(curve.model, curve.parameter), ylabel=f"rate ({curve.unit})")
    ax.set_ylim(bottom=0, auto=None)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_phase_response(
    response: PhaseResponse, ax: Axes | None = None, state: str | None = None, **style: Any
) -> Axes:
    """Draw the advance of later spikes against the phase of a small kick to `state`; by default, voltage."""
    model = response.orbit.model
    state = state or voltage_state(model)
    advance, style = response[state], line_style(style, linewidth=1.6)
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.7", linewidth=0.7)
    ax.plot(response.phase, advance, **style)
    unit = f"{model.units.get('t', 'time')} per {model.units.get(state) or 'unit'}"
    ax.set(
        xlabel=literal(f"phase of the kick, from the peak of {model.voltage}"),
        ylabel=literal(f"advance for a kick to {state} ({unit})"),
        xlim=(0, 1),
    )
    ax.spines[["top", "right"]].set_visible(False)
    return ax
