"""`dynalyze hbp`."""

from typing import Annotated

import typer

from dynalyze.cli.models import Freeze, Parameter, Range, open_model
from dynalyze.cli.options import Json, Settings
from dynalyze.cli.output import print_json


def hbp(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[MODEL]...", help="Library names or model files. Default: the two cortical cells."
        ),
    ] = None,
    parameter: Parameter = None,
    span: Range = None,
    settings: Settings = None,
    freeze: Freeze = None,
    as_json: Json = False,
) -> None:
    """Locate HBP_L and HBP_R, the edges of a cell's firing window.

    \b
    dynalyze hbp
    dynalyze hbp interneuron --set g_Na=30
    dynalyze hbp cell.ode --parameter iapp --json
    """
    from dynalyze.neuro.window import locate_hbp
    from dynalyze.tables import Table

    windows = {
        source: dict(
            zip(
                ("HBP_L", "HBP_R"),
                locate_hbp(open_model(source, settings, freeze), parameter, span),
                strict=True,
            )
        )
        for source in sources or ["pyramidal", "interneuron"]
    }
    if as_json:
        print_json(
            {
                name: {edge: point.to_dict() for edge, point in window.items()}
                for name, window in windows.items()
            }
        )
        return
    rows = [
        [
            name,
            edge,
            point.kind.label,
            f"{point.parameter} = {point.value:.10g}",
            f"{point.error:.0e}",
            ", ".join(point.remarks),
        ]
        for name, window in windows.items()
        for edge, point in window.items()
    ]
    print(Table("", ["model", "edge", "kind", "value", "error", ""], rows))


COMMANDS = (hbp,)
