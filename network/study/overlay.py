"""A run on its cells' diagrams: where each cell's input puts it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dynalyze.bifurcation.atlas.result import Diagram
from dynalyze.bifurcation.branch import Branch
from dynalyze.bifurcation.diagram import diagram as whole_diagram
from dynalyze.bifurcation.equilibria import equilibria
from dynalyze.bifurcation.system import Span
from dynalyze.bifurcation.window import default_span
from dynalyze.errors import DynalyzeError
from dynalyze.integration.trajectory import voltage_of
from dynalyze.plotting.figures import GREEN, ORANGE, PURPLE, SKY, literal
from dynalyze.symbolic.model import Model
from network.simulator.runs import PopulationRun, Run

Runs = Run | Mapping[str, Run]

COLOURS = (GREEN, PURPLE, ORANGE, SKY)  # one for each run
_MOST_DOTS = 6000


def cell_model(cells: PopulationRun) -> Model:
    """The population's model, with the mean of each parameter that differs between its cells."""
    own = [name for name in cells.model.parameters if name in cells.parameters and name != cells.input]
    return cells.model.with_parameters(**{name: float(np.mean(cells.parameters[name])) for name in own})


def averaged_parameters(cells: PopulationRun) -> list[str]:
    """The parameters for which `cell_model` stands for no single cell."""
    return [name for name in cells.model.parameters if np.ptp(cells.parameters.get(name, 0.0)) > 0]


def recorded_voltage(cells: PopulationRun) -> str:
    """The name in the model of what the run recorded as `v`."""
    return getattr(cells, "voltage", None) or voltage_of(cells.model)


def conditions(runs: Runs) -> dict[str, Run]:
    """Named runs that can share their diagrams."""
    named = {"run": runs} if isinstance(runs, Run) else runs
    if not (isinstance(named, Mapping) and named and all(isinstance(run, Run) for run in named.values())):
        raise DynalyzeError('Give a run, or a mapping of runs such as {"clean": a, "noisy": b}.')
    if len(named) > len(COLOURS):
        raise DynalyzeError(f"{len(named)} runs are past the limit of {len(COLOURS)} on one diagram.")
    (first, reference), *others = named.items()
    for name, run in others:
        if list(run) != list(reference):
            raise DynalyzeError(f"The runs {first!r} and {name!r} have different populations.")
        for population, cells in run.items():
            if not _is_same_cell(cell_model(cells), cell_model(reference[population]), cells):
                raise DynalyzeError(
                    f"The cells of {population} differ between the runs {first!r} and {name!r}, so they have "
                    "different diagrams. Draw each run by itself."
                )
    return {str(name): run for name, run in named.items()}


def _is_same_cell(a: Model, b: Model, cells: PopulationRun) -> bool:
    free = {cells.input, *averaged_parameters(cells)}
    fixed = [{name: value for name, value in m.parameters.items() if name not in free} for m in (a, b)]
    return (
        a.states == b.states
        and fixed[0].keys() == fixed[1].keys()
        and np.allclose(list(fixed[0].values()), [fixed[1][name] for name in fixed[0]], 1e-12, 0)
        and str(a).splitlines()[:-1] == str(b).splitlines()[:-1]
    )


def input_span(groups: Sequence[PopulationRun], trim: float = 0.0) -> Span:
    """The range of the recorded input, less `trim` percent at each end, with some room."""
    ends = np.array([np.percentile(cells.i_assemble.values, [trim, 100 - trim]) for cells in groups])
    low, high = float(ends.min()), float(ends.max())
    room = 0.1 * ((high - low) or abs(high) or 1.0)
    return low - room, high + room


def cell_diagram(groups: Sequence[PopulationRun], given: Diagram | Branch | None = None) -> Diagram | Branch:
    """The diagram of one population in several runs, over its firing window and all of its input.

    A cell with a reset has only its equilibria. A diagram that is `given` is checked and returned.
    """
    cells = groups[0]
    model, (low, high) = cell_model(cells), input_span(groups)
    if given is not None:
        is_fit = isinstance(given, Diagram | Branch) and given.parameter == cells.input
        if not (is_fit and _is_same_cell(given.model, model, cells)):
            raise DynalyzeError(f"That is not a diagram in {cells.input} of the cells of {cells.name}.")
        return given
    if any(event.reset for event in model.events):
        value = model.parameters[cells.input]
        return equilibria(model, cells.input, (min(low, value - 0.1 * (high - low)), max(high, value)))
    window = default_span(model, cells.input)
    return whole_diagram(model, cells.input, (min(low, window[0]), max(high, window[1])))


def plot_run(
    runs: Runs,
    population: str | None = None,
    ax: Axes | None = None,
    *,
    diagram: Diagram | Branch | None = None,
    **options: Any,
) -> Axes:
    """Draw a population on its cell's diagram: a dot for a cell in a bin, above the histogram of the input.

    Args:
        runs: A run, or several by name, such as {"clean": a, "noisy": b}.
        population: By default the first.
        diagram: The cell's diagram, if it has been computed already.
        options: Those of `diagram.plot`. By default `xlim` holds the input; None shows the whole diagram.
    """
    named = conditions(runs)
    population = population or next(iter(next(iter(named.values()))))
    groups = [run[population] for run in named.values()]
    samples = [(cells.i_assemble.values.ravel(), cells.v.values.ravel()) for cells in groups]
    if "y" in options:
        raise DynalyzeError("A run is drawn against its recorded voltage, so y= cannot be chosen.")
    has_legend, view = options.pop("legend", True), options.setdefault("xlim", input_span(groups, 0.1))
    ax = cell_diagram(groups, diagram).plot(ax, recorded_voltage(groups[0]), legend=False, **options)
    edges = np.linspace(*(view or ax.get_xlim()), 121)
    shares = [np.histogram(current, edges)[0] / len(current) for current, _ in samples]
    for name, colour, (current, voltage), share in zip(named, COLOURS, samples, shares, strict=False):
        some = np.random.default_rng(0).choice(len(current), min(len(current), _MOST_DOTS), replace=False)
        ax.scatter(current[some], voltage[some], 3, colour, alpha=0.25, linewidths=0, rasterized=True)
        strip: dict = dict(transform=ax.get_xaxis_transform(), fill=True, alpha=0.5, color=colour)
        # The square root keeps the rare inputs visible beside the many bins of silence.
        ax.stairs(0.13 * np.sqrt(share / (np.max(shares) or 1)), edges, label=literal(name), **strip)
    if options.get("ylim") is None:
        low, high = ax.get_ylim()
        low, high = min(low, *(v.min() for _, v in samples)), max(high, *(v.max() for _, v in samples))
        ax.set_ylim(low - 0.14 * (high - low), high)
    averaged = averaged_parameters(groups[0])
    means = f", with the mean {', '.join(averaged)}" if averaged else ""
    ax.set_title(literal(f"{population}: {groups[0].model.name}{means}"), loc="left", fontsize="medium")
    if has_legend:
        ax.legend(frameon=False, fontsize="small", loc="best")
    return ax
