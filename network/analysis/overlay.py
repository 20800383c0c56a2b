"""A run on its cells' diagrams: where each cell's input puts it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.search.diagram import diagram as whole_diagram
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import Span, true_resets
from dynalyze.errors import DynalyzeError
from dynalyze.neuro.window import default_span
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
    # The last line of a model's text holds its values.
    if str(a).splitlines()[:-1] != str(b).splitlines()[:-1] or a.parameters.keys() != b.parameters.keys():
        return False
    # Means of values that were drawn at random differ by a few standard errors.
    errors = {name: np.std(value) / np.sqrt(cells.size) for name, value in cells.parameters.items()}
    return all(
        math.isclose(value, b.parameters[name], rel_tol=1e-12, abs_tol=6 * errors.get(name, 0.0))
        for name, value in a.parameters.items()
        if name != cells.input
    )


def input_of(cells: PopulationRun) -> str:
    """The parameter against which a population's diagram is drawn."""
    if cells.input is None:
        raise DynalyzeError(
            f"The cells of {cells.name} take no input current, so they have no diagram in one."
        )
    return cells.input


def drawable(run: Run) -> list[str]:
    """The populations with an input and recorded cells; or else the first, whose own error says why not."""
    return [name for name, cells in run.items() if cells.input and cells.traces.data_vars] or list(run)[:1]


def input_span(groups: Sequence[PopulationRun], trim: float = 0.0) -> Span:
    """The range of the recorded input, less `trim` percent at each end, with some room."""
    ends = np.array([np.percentile(cells.i_assemble.values, [trim, 100 - trim]) for cells in groups])
    low, high = float(ends.min()), float(ends.max())
    room = 0.1 * ((high - low) or abs(high) or 1.0)
    return low - room, high + room


def cell_diagram(groups: Sequence[PopulationRun], given: Diagram | Branch | None = None) -> Diagram | Branch:
    """The diagram of one population in several runs, over its firing window and all of its input.

    A diagram that is `given` is checked and returned.
    """
    cells = groups[0]
    current = input_of(cells)
    model, (low, high) = cell_model(cells), input_span(groups)
    if given is not None:
        is_fit = isinstance(given, Diagram | Branch) and given.parameter == current
        if not (is_fit and _is_same_cell(given.model, model, cells)):
            raise DynalyzeError(f"That is not a diagram in {current} of the cells of {cells.name}.")
        return given
    # A cell with a reset has no upper edge to its firing, so its input sets the range.
    window = (-0.1 * abs(high), high) if true_resets(model) else default_span(model, current)
    return whole_diagram(model, current, (min(low, window[0]), max(high, window[1])))


def first_view(groups: Sequence[PopulationRun], diagram: Diagram | Branch) -> Span:
    """Nearly all of the input, and the nearest special point or end of a branch for a bearing."""
    low, high = input_span(groups, 0.1)
    marks = [point.value for point in diagram.points] or [diagram.span[1]]
    nearest = min(marks, key=lambda value: abs(value - (low + high) / 2))
    room = 0.15 * (max(high, nearest) - min(low, nearest))
    return (low, high) if low < nearest < high else (min(low, nearest - room), max(high, nearest + room))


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
        population: By default the first that takes an input.
        diagram: The cell's diagram, if it has been computed already.
        options: Those of `diagram.plot`. By default `xlim` holds the input; None shows the whole diagram.
    """
    named = conditions(runs)
    population = population or drawable(next(iter(named.values())))[0]
    groups = [run[population] for run in named.values()]
    input_of(groups[0])
    samples = [(cells.i_assemble.values.ravel(), cells.v.values.ravel()) for cells in groups]
    if "y" in options:
        raise DynalyzeError("A run is drawn against its recorded voltage, so y= cannot be chosen.")
    has_legend = options.pop("legend", True)
    diagram = cell_diagram(groups, diagram)
    options.setdefault("xlim", first_view(groups, diagram))
    ax = diagram.plot(ax, groups[0].voltage, legend=False, **options)
    left, right = ax.get_xlim()
    edges = np.linspace(left, right, 121)
    shares = [np.histogram(current, edges)[0] / len(current) for current, _ in samples]
    keys = []
    for colour, (current, voltage), share in zip(COLOURS, samples, shares, strict=False):
        some = np.random.default_rng(0).choice(len(current), min(len(current), _MOST_DOTS), replace=False)
        ax.scatter(current[some], voltage[some], 3, colour, alpha=0.25, linewidths=0, rasterized=True)
        strip: dict = dict(transform=ax.get_xaxis_transform(), fill=True, alpha=0.5, color=colour)
        # The square root keeps the rare inputs visible beside the many bins of silence.
        keys.append(ax.stairs(0.13 * np.sqrt(share / (np.max(shares) or 1)), edges, **strip))
    if options.get("ylim") is None:
        low, high = ax.get_ylim()
        low, high = min(low, *(v.min() for _, v in samples)), max(high, *(v.max() for _, v in samples))
        ax.set_ylim(low - 0.14 * (high - low), high)
    averaged = averaged_parameters(groups[0])
    means = f", with the mean {', '.join(averaged)}" if averaged else ""
    ax.set_title(literal(f"{population}: {groups[0].model.name}{means}"), loc="left", fontsize="medium")
    if has_legend and not isinstance(runs, Run):
        ax.legend(keys, list(map(literal, named)), frameon=False, fontsize="small", loc="best")
    return ax
