"""`dynalyze rhythms`."""

from pathlib import Path
from typing import Annotated

import typer

from dynalyze.cli.figures import figure_file
from dynalyze.cli.groups import grouped
from dynalyze.cli.output import print_json, write_outputs
from network.commands.options import Cortex, Listening, Seeds, SweptOutput


@grouped
def rhythms(
    sounds: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[SOUNDS]...", help="Sound files or folders. Default: synthetic speech."),
    ] = None,
    seeds: Seeds = 2,
    *,
    listening: Listening,
    cortex: Cortex,
    output: SweptOutput,
) -> None:
    """Map where the cortex has a shared rhythm, and try claim 9 where excitation starts a gamma rhythm.

    Writes rhythms.png and rhythms.nc.

    \b
    dynalyze rhythms
    dynalyze rhythms recordings/ --set tau_GABA=10
    """
    from network.study.rhythm_trial import rhythms as mapped_and_tried
    from network.study.rhythms_figure import draw_rhythms

    with output.sweeping("Rhythms") as sweeping:
        result = mapped_and_tried(
            sounds, seeds=seeds, sweeping=sweeping, **vars(listening), **cortex.arguments()
        )
    print_json(result.to_dict()) if output.as_json else print(result)
    figure = figure_file("rhythms", output.figure_format, lambda: draw_rhythms(result))
    write_outputs(output.out, {"rhythms.nc": result.save, **figure})


COMMANDS = (rhythms,)
