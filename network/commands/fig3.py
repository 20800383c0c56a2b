"""`dynalyze fig3`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dynalyze.cli.figures import figure_file
from dynalyze.cli.groups import grouped
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from network.commands.options import (
    NOISE_DB,
    Cortex,
    Listening,
    NoiseLevel,
    Output,
    SoundFile,
)


@grouped
def fig3(
    sound: SoundFile = None,
    noise_db: NoiseLevel = NOISE_DB,
    plane: Annotated[
        bool, typer.Option("--plane", help="Also draw the conductance planes, and check both predictions.")
    ] = False,
    dt: Annotated[float, typer.Option("--dt", metavar="MS", help="The network's time step.")] = 0.025,
    *,
    listening: Listening,
    cortex: Cortex,
    output: Output,
) -> None:
    """Show where a sound, clean and in noise, puts the cortex's cells on their bifurcation diagrams.

    Prints the share of time that cells spent below, inside and above their firing window. Writes fig3.png,
    its data as fig3.nc, and each cell's diagram. --plane adds plane.png and plane.nc, and prints how well the
    diagram and the plane each predict the cells' rates.

    \b
    dynalyze fig3
    dynalyze fig3 speech.wav --noise-db 70 --set g_E=0.3 --out results
    dynalyze fig3 --plane
    """
    from network.auditory.sound import load_sound

    arguments = cortex.arguments()
    heard = load_sound(sound)
    prepare_folder(output.out)

    from network.study import fig3 as study

    with progress("Fig. 3") as report:
        result = study.fig3(
            heard,
            noise_db,
            **arguments,
            **vars(listening),
            dt=dt,
            keep_inputs=plane,
            progress=report,
        )
    writers: dict[str, Callable[[Path], object]] = {
        "fig3.nc": result.save,
        **{f"fig3-diagram-{name}.nc": diagram.save for name, diagram in result.diagrams.items()},
        **figure_file("fig3", output.figure_format, result.plot),
    }
    numbers, text = result.to_dict(), str(result)
    if plane:
        from network.study.plane import conductance_planes

        with progress("The conductance planes") as report:
            planes = conductance_planes(result, progress=report)
        writers |= {"plane.nc": planes.save, **figure_file("plane", output.figure_format, planes.plot)}
        numbers, text = numbers | {"prediction": planes.to_dict()}, f"{text}\n\n{planes}"
    if output.as_json:
        print_json(numbers)
    else:
        print(text)
    write_outputs(output.out, writers)


COMMANDS = (fig3,)
