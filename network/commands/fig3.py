"""`dynalyze fig3`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dynalyze.cli.options import DEFAULT_OUT, Json, Out, Seed
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from network.commands import options


def fig3(
    sound: options.SoundFile = None,
    noise_db: options.NoiseLevel = options.NOISE_DB,
    plane: Annotated[
        bool, typer.Option("--plane", help="Also draw the conductance planes, and check both predictions.")
    ] = False,
    noise: options.Noise = options.NOISE,
    level_db: options.Level = options.LEVEL_DB,
    settings: options.CortexSettings = None,
    preset: options.Preset = options.PRESET,
    weights: options.Weights = options.WEIGHTS,
    variant: options.Variant = options.VARIANT,
    dt: Annotated[float, typer.Option("--dt", metavar="MS", help="The network's time step.")] = 0.025,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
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

    cortex = options.cortex_settings(settings, preset, weights, variant)
    heard = load_sound(sound)
    prepare_folder(out)

    from dynalyze.plotting.figures import save_figure
    from network.study import fig3 as study

    with progress("Fig. 3") as report:
        result = study.fig3(
            heard,
            noise_db,
            cortex=cortex,
            level_db=level_db,
            noise=noise,
            seed=seed,
            dt=dt,
            keep_inputs=plane,
            progress=report,
        )
    writers: dict[str, Callable[[Path], object]] = {
        "fig3.nc": result.save,
        **{f"fig3-diagram-{name}.nc": diagram.save for name, diagram in result.diagrams.items()},
        "fig3.png": lambda path: save_figure(result.plot(), path),
    }
    numbers, text = result.to_dict(), str(result)
    if plane:
        from network.study.plane import conductance_planes

        with progress("The conductance planes") as report:
            planes = conductance_planes(result, progress=report)
        writers |= {"plane.nc": planes.save, "plane.png": lambda path: save_figure(planes.plot(), path)}
        numbers, text = numbers | {"prediction": planes.to_dict()}, f"{text}\n\n{planes}"
    if as_json:
        print_json(numbers)
    else:
        print(text)
    write_outputs(out, writers)


COMMANDS = (fig3,)
