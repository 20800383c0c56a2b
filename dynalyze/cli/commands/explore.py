"""`dynalyze explore`."""

from pathlib import Path
from typing import TYPE_CHECKING

from dynalyze.cli.commands.diagram import Bound, Doublings, Effort, Starts, compute_diagram, parse_bounds
from dynalyze.cli.models import Freeze, Parameter, Range, Source, open_model
from dynalyze.cli.options import DEFAULT_OUT, Out, Settings
from dynalyze.cli.output import prepare_folder, write_outputs
from dynalyze.errors import DynalyzeError

if TYPE_CHECKING:
    from dynalyze.bifurcation.results import Result
    from dynalyze.symbolic.model import Model


def _stored(path: str) -> "Result":
    from dynalyze.bifurcation.results import Result
    from dynalyze.formats import opening

    result = opening.open(path)
    if not isinstance(result, Result):
        raise DynalyzeError(
            f"{path} is no diagram, branch or curve. For a run, use: dynalyze explore-network --run FILE"
        )
    return result


def _below_threshold(
    model: "Model", parameter: str | None, span: tuple[float, float] | None, bound: list[str] | None
) -> "Result":
    """The spikes of a model with a reset are not orbits, so it has only equilibria to show."""
    from dynalyze.bifurcation.equilibria.subthreshold import below_threshold
    from dynalyze.bifurcation.system import check_parameter
    from dynalyze.neuro.window import current_parameter, natural_width

    parameter = parameter or current_parameter(model)
    check_parameter(model, parameter)
    if span is None:
        value, width = model.parameters[parameter], natural_width(model, parameter)
        span = value - width / 10, value + width
    return below_threshold(model, parameter, span, parse_bounds(bound))


def explore(
    source: Source,
    parameter: Parameter = None,
    span: Range = None,
    bound: Bound = None,
    doublings: Doublings = 2,
    settings: Settings = None,
    freeze: Freeze = None,
    start: Starts = None,
    effort: Effort = 1.0,
    out: Out = DEFAULT_OUT,
) -> None:
    """Write a model's diagram as an interactive page that works offline.

    Writes explorer.html. MODEL may also be a stored diagram, branch or curve (.nc). For a network, see
    explore-network.

    \b
    dynalyze explore interneuron
    dynalyze explore cell.ode -p iapp --range 0 300 --out pages
    dynalyze explore results/diagram.nc
    """
    prepare_folder(out)
    if Path(source).suffix.lower() == ".nc":
        if parameter or span or bound or settings or freeze or start or effort != 1:
            raise DynalyzeError(f"{source} is a finished result: of the options, only --out applies.")
        result = _stored(source)
    else:
        model = open_model(source, settings, freeze)
        if any(event.reset for event in model.events):
            result = _below_threshold(model, parameter, span, bound)
        else:
            result = diagram = compute_diagram(model, parameter, span, bound, doublings, out, start, effort)
            if diagram.interrupted and not diagram.branches:
                return
    write_outputs(out, {"explorer.html": result.to_html})


COMMANDS = (explore,)
