"""A trajectory or an orbit against time."""

from typing import Any

from matplotlib.axes import Axes

from dynalyze.bifurcation.contents import unit_of
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.integration.trajectory import Trajectory
from dynalyze.plotting.figures import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    axes_or_new,
    is_styled,
    line_style,
    literal,
    themed,
)
from dynalyze.symbolic.model import Model

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)


def axis_label(model: Model, name: str) -> str:
    """A quantity's name, with its unit if the model has one."""
    unit = unit_of(model, name)
    return literal(f"{name} ({unit})" if unit else name)


def plot_trajectory(trajectory: Trajectory, *quantities: str, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the quantities against time; by default, the voltage. Ticks above it mark the resets."""
    model = trajectory.model
    values = {name: trajectory[name] for name in quantities or (model.voltage,)}
    style = line_style(style, linewidth=1.1)
    ax = axes_or_new(ax)
    for name, series in values.items():
        colour = None if is_styled("axes.prop_cycle") else _COLOURS[len(ax.lines) % len(_COLOURS)]
        ax.plot(trajectory.t, series, **{"color": colour, "label": axis_label(model, name), **style})
    if model.events and model.voltage in values:
        ax.margins(y=0.12)
        ax.vlines(
            trajectory.spike_times,
            0.94,
            0.99,
            themed("black"),
            linewidth=1,
            transform=ax.get_xaxis_transform(),
        )
    ax.set(xlabel=axis_label(model, "t"), xlim=(trajectory.t[0], trajectory.t[-1]))
    if len(values) > 1:
        ax.legend(frameon=False)
    else:
        ax.set_ylabel(axis_label(model, *values))
    return ax


def plot_orbit(orbit: Orbit, *quantities: str, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the quantities over one period; by default, the voltage."""
    return plot_trajectory(Trajectory(orbit.model, orbit.t, orbit.x), *quantities, ax=ax, **style)
