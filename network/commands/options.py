"""Options that mean the same in every auditory subcommand: the sound, the noise and the cortex."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dynalyze.cli.figures import PNG, Format
from dynalyze.cli.options import DEFAULT_OUT, Json, Out, Scheduler, Seed, Workers, parse_settings
from dynalyze.cli.output import prepare_folder, progress
from dynalyze.errors import DynalyzeError

if TYPE_CHECKING:
    from network.study.responses import Sweeping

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

NOISE_DB = 60.0


@dataclass(frozen=True)
class Listening:
    """The kind of noise and the sound's level, named as the experiments' arguments are."""

    noise: Noise = "white"
    level_db: Level = 65.0


@dataclass(frozen=True)
class Cells:
    """The cortex, for a command that chooses the reading of the weights by itself."""

    settings: CortexSettings = None
    preset: Preset = "paper"
    variant: Variant = "adapting"
    seed: Seed = 0

    def arguments(self) -> dict[str, Any]:
        """An experiment's `cortex=` and `seed=`."""
        words = ("preset", "weights", "variant")
        for setting in self.settings or ():
            if (name := setting.partition("=")[0].strip()) in words:
                raise DynalyzeError(f"Choose the {name} with --{name}, not with --set.")
        chosen = {name: getattr(self, name) for name in words if hasattr(self, name)}
        return {"cortex": chosen | parse_settings(self.settings), "seed": self.seed}


@dataclass(frozen=True)
class Cortex(Cells):
    """The cortex."""

    weights: Weights = "uniform"


@dataclass(frozen=True)
class Output:
    """Where results go, and in what form."""

    out: Out = DEFAULT_OUT
    figure_format: Format = PNG
    as_json: Json = False


@dataclass(frozen=True)
class SweptOutput(Output):
    """The same for a sweep, with where it runs."""

    workers: Workers = None
    scheduler: Scheduler = None

    @contextmanager
    def sweeping(self, label: str) -> Iterator["Sweeping"]:
        """Show progress, and keep the finished points in the output folder so that a rerun resumes."""
        from network.study.responses import Sweeping

        prepare_folder(self.out)
        with progress(label) as report:
            yield Sweeping(self.workers, self.scheduler, self.out / "points", report)
