"""A trajectory against time."""

from matplotlib.axes import Axes

from dynalyze.integration.trajectory import Trajectory
from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, axes_or_new, literal
from dynalyze.symbolic.model import Model

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)


def axis_label(model: Model, name: str) -> str:
    """A quantity's name, with its unit if the model has one."""
    return literal(f"{name} ({model.units[name]})" if name in model.units else name)


def plot_trajectory(trajectory: Trajectory, *quantities: str, ax: Axes | None = None) -> Axes:
    """Draw the quantities against time; by default, the voltage. Ticks above it mark the resets."""
    model = trajectory.model
    values = {name: trajectory[name] for name in quantities or (model.voltage,)}
    ax = axes_or_new(ax)
    for name, series in values.items():
        colour = _COLOURS[len(ax.lines) % len(_COLOURS)]
        ax.plot(trajectory.t, series, color=colour, linewidth=1.1, label=axis_label(model, name))
    if model.events and model.voltage in values:
        ax.margins(y=0.12)
        ax.vlines(
            trajectory.spike_times, 0.94, 0.99, "black", linewidth=1, transform=ax.get_xaxis_transform()
        )
    ax.set(xlabel=axis_label(model, "t"), xlim=(trajectory.t[0], trajectory.t[-1]))
    if len(values) > 1:
        ax.legend(frameon=False)
    else:
        ax.set_ylabel(axis_label(model, *values))
    return ax
