"""`dynalyze explore-network`."""

from pathlib import Path
from typing import Annotated

import typer

from dynalyze.cli.groups import grouped
from dynalyze.cli.options import DEFAULT_OUT, Out
from dynalyze.cli.output import prepare_folder, progress, write_outputs
from dynalyze.errors import DynalyzeError
from dynalyze.files import write_text
from network.commands.options import (
    NOISE_DB,
    Cortex,
    Listening,
    NoiseLevel,
    SoundFile,
)


@grouped
def explore_network(
    sound: SoundFile = None,
    files: Annotated[
        list[Path] | None,
        typer.Option("--run", metavar="FILE", help="Show a stored run of any network. May be repeated."),
    ] = None,
    noise_db: NoiseLevel = NOISE_DB,
    out: Out = DEFAULT_OUT,
    *,
    listening: Listening,
    cortex: Cortex,
) -> None:
    """Write a page on which a time slider moves every cell along its diagram.

    By default the cortex hears a sound, clean and in noise. Writes network.html, which works offline.

    \b
    dynalyze explore-network
    dynalyze explore-network speech.wav --noise-db 70 --set g_E=0.3
    dynalyze explore-network --run control.nc --run drug.nc
    """
    from network.analysis.explorer import run_to_html
    from network.simulator.storage import open_run
    from network.study.hearing import hear
    from network.study.settings import cortex_from

    if files:
        if (sound, noise_db, listening, cortex) != (None, NOISE_DB, Listening(), Cortex()):
            raise DynalyzeError("--run shows finished runs: a sound and the cortex's options do not apply.")
        are_distinct = len({file.stem for file in files}) == len(files)
        runs = {file.stem if are_distinct else str(file): open_run(file) for file in files}
        title = " and ".join(runs)
        prepare_folder(out)
    else:
        circuit, seed = cortex_from(cortex.arguments()["cortex"]), cortex.seed
        hearing = hear(sound, listening.level_db, listening.noise)
        drives = {
            "clean": hearing.drive(None, seed),
            f"noise at {noise_db:g} dB": hearing.drive(noise_db, seed),
        }
        title, runs = f"The auditory cortex hears {hearing.sound.name}", {}
        prepare_folder(out)
        for name, drive in drives.items():
            with progress(f"Running the cortex: {name}") as report:
                variables = ["v", "i_assemble", "epsc", "ipsc"]
                runs[name] = circuit.run(drive, seed=seed, variables=variables, progress=report)
    with progress("Diagrams"):
        page = run_to_html(runs, title=title)
    write_outputs(out, {"network.html": lambda path: write_text(path, page)})


COMMANDS = (explore_network,)
