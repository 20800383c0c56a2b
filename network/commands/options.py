"""Options that mean the same in every auditory subcommand: the sound, the noise and the cortex."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dynalyze.cli.options import parse_settings
from dynalyze.errors import DynalyzeError

if TYPE_CHECKING:
    from network.auditory.cortex import AuditoryCortex

SoundFile = Annotated[
    Path | None,
    typer.Argument(metavar="[SOUND]", help="A WAV, FLAC, OGG or MP3 file. Default: synthetic speech."),
]
Level = Annotated[float, typer.Option("--level-db", metavar="DB", help="The sound's level in dB SPL.")]
NoiseLevel = Annotated[float, typer.Option("--noise-db", metavar="DB", help="The noise's level in dB SPL.")]
Noise = Annotated[
    str, typer.Option("--noise", metavar="KIND", help="white, pink, speech-shaped, or a sound file.")
]
CortexSettings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change the cortex (g_E, g_I, A_E, n_E, tau_GABA, ...) or a cell (E.g_AHP, I.g_Na, ...). "
        "May be repeated.",
    ),
]
Preset = Annotated[str, typer.Option("--preset", metavar="NAME", help="paper or strong-inhibition.")]
Weights = Annotated[
    str, typer.Option("--weights", metavar="READING", help="Between E and I cells: uniform or rate.")
]
Variant = Annotated[
    str, typer.Option("--variant", metavar="NAME", help="The pyramidal cell: adapting, table1 or printed.")
]
Envelope = Annotated[
    str,
    typer.Option(
        "--envelope", metavar="KIND", help="contour, or level, which follows clicks and modulation."
    ),
]
Seeds = Annotated[int, typer.Option("--seeds", min=1, metavar="N", help="Seeds to run, from --seed on.")]

# The defaults of the options above.
LEVEL_DB, NOISE_DB, NOISE, PRESET, WEIGHTS, VARIANT = 65.0, 60.0, "white", "paper", "uniform", "adapting"


def cortex_settings(
    settings: list[str] | None, preset: str = PRESET, weights: str = WEIGHTS, variant: str = VARIANT
) -> dict[str, Any]:
    """The options as the mapping that an experiment's `cortex=` takes."""
    words = {"preset": preset, "weights": weights, "variant": variant}
    for setting in settings or ():
        if (name := setting.partition("=")[0].strip()) in words:
            raise DynalyzeError(f"Choose the {name} with --{name}, not with --set.")
    return words | parse_settings(settings)


def build_cortex(
    settings: list[str] | None, preset: str = PRESET, weights: str = WEIGHTS, variant: str = VARIANT
) -> "AuditoryCortex":
    """The cortex that the options describe."""
    from network.study.settings import cortex_from

    return cortex_from(cortex_settings(settings, preset, weights, variant))
