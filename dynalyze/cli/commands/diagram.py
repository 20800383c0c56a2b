"""`dynalyze diagram`."""

import math
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dynalyze.cli.figures import PNG, Format, figure_file
from dynalyze.cli.models import Freeze, Parameter, Range, Source, open_model
from dynalyze.cli.options import DEFAULT_OUT, Json, Out, Settings, parse_settings
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from dynalyze.errors import DynalyzeError, DynalyzeWarning

if TYPE_CHECKING:
    from dynalyze.bifurcation.search.result import Diagram
    from dynalyze.neuro.firing import FICurve
    from dynalyze.symbolic.model import Model

Bound = Annotated[
    list[str] | None,
    typer.Option(
        "--bound", metavar="STATE=LOW:HIGH", help="End branches where a state leaves this: Ca=0: has no top."
    ),
]
Doublings = Annotated[int, typer.Option("--doublings", min=0, help="How many period doublings deep to go.")]

Starts = Annotated[
    list[str] | None,
    typer.Option(
        "--start", metavar="STATE=VALUE,...", help="Simulate from this state too, as in V=-20,n=0.3."
    ),
]
Effort = Annotated[float, typer.Option("--effort", help="Multiplies the work allowed.")]

ForcingPeriod = Annotated[
    str | None,
    typer.Option(
        "--forcing-period", metavar="EXPRESSION", help="Such as 2*pi/omega. A sinusoid's is found by itself."
    ),
]

_CLASSES = {
    1: "class 1 (firing starts at a rate of zero)",
    2: "class 2 (firing starts at a finite rate)",
    3: "class 3 (no repetitive firing in this range)",
    None: "unknown (the start of firing was not found in this range)",
}


def parse_bounds(entries: list[str] | None) -> dict[str, tuple[float | None, float | None]]:
    """Read the values of a repeated `--bound`."""
    bounds = {}
    for entry in entries or ():
        name, _, ends = entry.replace("−", "-").partition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            low = high = math.nan
        if any(end is not None and math.isnan(end) for end in (low, high)):
            raise DynalyzeError(f"--bound takes STATE=LOW:HIGH, with either end left out, not {entry!r}.")
        bounds[name.strip()] = (low, high)
    return bounds


def compute_diagram(
    model: "Model",
    parameter: str | None,
    span: tuple[float, float] | None,
    bound: list[str] | None,
    doublings: int,
    out: Path,
    start: list[str] | None = None,
    effort: float = 1.0,
    forcing_period: str | None = None,
) -> "Diagram":
    """The diagram that the options describe, with its progress shown."""
    from dynalyze.bifurcation.search.diagram import diagram
    from dynalyze.neuro.window import current_parameter, default_span

    bounds = parse_bounds(bound)
    starts = [parse_settings(state.split(","), "--start") for state in start or ()]

    parameter = parameter or current_parameter(model)
    span = span or default_span(model, parameter)
    prepare_folder(out)
    with progress("Diagram") as report:
        return diagram(
            model,
            parameter,
            span,
            bounds=bounds,
            doublings=doublings,
            starts=starts,
            effort=effort,
            forcing_period=forcing_period,
            progress=report,
        )


def _firing(result: "Diagram") -> "FICurve | None":
    """Excitability has a meaning only against a current, and only if every orbit was sought."""
    from dynalyze.neuro.window import current_parameter

    try:
        is_current = current_parameter(result.model) == result.parameter
    except DynalyzeError:
        is_current = False
    return result.fi_curve() if is_current and not (result.interrupted or result.model.discrete) else None


def _plain(result: "Diagram", firing: "FICurve | None") -> dict[str, object]:
    return {
        "model": result.model.name,
        "parameter": result.parameter,
        "range": result.span,
        "points": [point.to_dict() for point in result.points],
        "regimes": [asdict(regime) for regime in result.regimes],
        "excitability": firing.excitability if firing else None,
        "irregular": result.irregular,
        "simulated": [
            {name: getattr(attractor, name) for name in ("kind", "value", "state", "period", "exponent")}
            for attractor in result.simulated
        ],
        "census": [asdict(tally) for tally in result.census],
        "notes": result.notes,
        "interrupted": result.interrupted,
    }


def diagram(
    source: Source,
    parameter: Parameter = None,
    span: Range = None,
    y: Annotated[
        str | None,
        typer.Option("--y", metavar="QUANTITY", help="The vertical axis: a state, an expression or period."),
    ] = None,
    bound: Bound = None,
    doublings: Doublings = 2,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
    start: Starts = None,
    effort: Effort = 1.0,
    everything: Annotated[bool, typer.Option("--all", help="Print every regime and every point.")] = False,
    forcing_period: ForcingPeriod = None,
    figure_format: Format = PNG,
) -> None:
    """Compute and draw a whole bifurcation diagram.

    Prints the regimes, the points that bound them and the excitability class. Writes diagram.png, diagram.nc
    and diagram.csv. After Ctrl-C it writes the branches that it has.

    \b
    dynalyze diagram interneuron
    dynalyze diagram pyramidal --bound Vd=:50 --y Ca
    dynalyze diagram cell.ode -p iapp --range 0 300 --set phi=0.04 --json
    """

    from dynalyze.plotting.traces import is_period

    model = open_model(source, settings, freeze)
    if y is not None and not is_period(model, y):
        model.evaluate(y)  # a misspelt name costs no waiting
    with warnings.catch_warnings():
        if not as_json:  # it is among the notes
            warnings.filterwarnings("ignore", "The branch is incomplete", DynalyzeWarning)
        result = compute_diagram(model, parameter, span, bound, doublings, out, start, effort, forcing_period)
    firing = _firing(result)
    if as_json:
        print_json(_plain(result, firing))
    else:
        print(*result.tables(everything), sep="\n\n")
        if firing:
            print(f"\nExcitability: {_CLASSES[firing.excitability]}")

    height = None if result.interrupted and not result.cycles and y == "period" else y
    if result.branches or result.cycles or result.simulated:
        figure = figure_file("diagram", figure_format, lambda: result.plot(y=height))
        write_outputs(out, {"diagram.nc": result.save, "diagram.csv": result.save, **figure})


COMMANDS = (diagram,)
