"""`dynalyze explore`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from dynalyze.cli.commands.diagram import (
    Bound,
    Doublings,
    Effort,
    ForcingPeriod,
    Starts,
    compute_diagram,
)
from dynalyze.cli.models import Freeze, Parameter, Range, Source, open_model
from dynalyze.cli.options import DEFAULT_OUT, Out, Settings
from dynalyze.cli.output import prepare_folder, write_outputs
from dynalyze.errors import DynalyzeError

if TYPE_CHECKING:
    from dynalyze.bifurcation.results import Result


def _stored(path: str) -> "Result":
    from dynalyze.formats import opening

    result = opening.open(path)
    if isinstance(result, Mapping) or not hasattr(result, "to_html"):  # runs and plain data are mappings
        raise DynalyzeError(
            f"{path} is no diagram, branch or curve. For a run, use: dynalyze explore-network --run FILE"
        )
    return result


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
    forcing_period: ForcingPeriod = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Write a model's diagram as an interactive page that works offline.

    Writes explorer.html. MODEL may also be a stored diagram, map, branch or curve (.nc). For a network, see
    explore-network.

    \b
    dynalyze explore interneuron
    dynalyze explore cell.ode -p iapp --range 0 300 --out pages
    dynalyze explore results/diagram.nc
    """
    prepare_folder(out)
    if Path(source).suffix.lower() == ".nc":
        if parameter or span or bound or settings or freeze or start or forcing_period or effort != 1:
            raise DynalyzeError(f"{source} is a finished result: of the options, only --out applies.")
        result = _stored(source)
    else:
        model = open_model(source, settings, freeze)
        diagram = compute_diagram(
            model, parameter, span, bound, doublings, out, start, effort, forcing_period
        )
        if diagram.interrupted and not diagram.branches:
            return
        result = diagram
    write_outputs(out, {"explorer.html": result.to_html})


COMMANDS = (explore,)
