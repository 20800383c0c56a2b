"""`dynalyze reduced`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dynalyze.cli.commands.diagram import Effort
from dynalyze.cli.figures import figure_file
from dynalyze.cli.groups import grouped
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from network.commands.options import (
    Cells,
    Output,
)

WHOLE_RANGE = (0.0, 1.0)


@grouped
def reduced(
    parameter: Annotated[
        str | None,
        typer.Option("--parameter", "-p", metavar="NAME", help="The one to vary. Default: drive, then g_E."),
    ] = None,
    span: Annotated[
        tuple[float, float], typer.Option("--range", metavar="LOW HIGH", help="Its range.")
    ] = WHOLE_RANGE,
    drive: Annotated[
        float, typer.Option(metavar="X", help="The drive while another parameter varies.")
    ] = 1.0,
    points: Annotated[int, typer.Option(metavar="N", help="Values at which the full network is run.")] = 11,
    effort: Effort = 1.0,
    *,
    cortex: Cells,
    output: Output,
) -> None:
    """Compute the synchronous network's diagram, and compare it with full runs.

    Writes reduced.png and, for each parameter, the rates and the diagram.

    \b
    dynalyze reduced
    dynalyze reduced -p g_E --range 0 0.5 --preset strong-inhibition
    """
    from network.study.reduced import compare_reduced
    from network.study.reduced_figure import draw_reduced

    prepare_folder(output.out)
    results = {}
    writers: dict[str, Callable[[Path], object]] = {}
    for name in [parameter] if parameter else ["drive", "g_E"]:
        with progress(name) as report:
            results[name] = result = compare_reduced(
                name, span, drive=drive, points=points, effort=effort, **cortex.arguments(), progress=report
            )
        writers |= {f"reduced-{name}.nc": result.save, f"reduced-{name}-diagram.nc": result.diagram.save}
    if output.as_json:
        print_json({name: result.to_dict() for name, result in results.items()})
    else:
        print(*results.values(), sep="\n\n")
    writers |= figure_file("reduced", output.figure_format, lambda: draw_reduced(list(results.values())))
    write_outputs(output.out, writers)


COMMANDS = (reduced,)
