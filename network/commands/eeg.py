"""`dynalyze eeg`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from dynalyze.cli.figures import figure_file
from dynalyze.cli.groups import grouped
from dynalyze.cli.options import Seed
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from dynalyze.errors import DynalyzeError
from dynalyze.tables import Table
from network.commands.options import Output


def _row(entry: dict[str, Any]) -> list[str]:
    peaks = [
        f"{p['frequency_hz']:.4g} Hz on {p['channel']} ({p['ratio']:.1f}x){'*' * p['in_every_condition']}"
        for p in entry["peaks"]
    ]
    numbers = (entry[key] for key in ("gbo_baseline", "gbo_maximum", "gbo_maximum_ms", "model_gbo_maximum"))
    return [
        entry["condition"],
        f"{entry['trials']} of {entry['events']}",
        *(f"{number:.4g}" if math.isfinite(number) else "-" for number in numbers),
        ", ".join(peaks[:4]) + (f" and {len(peaks) - 4} more" if len(peaks) > 4 else "") or "none",
    ]


@grouped
def eeg(
    path: Annotated[Path, typer.Argument(help="A BIDS folder, or one .set, .edf, .bdf, .fif or .vhdr file.")],
    task: Annotated[str | None, typer.Option(metavar="NAME", help="The task, if there are several.")] = None,
    column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column of events.tsv that names the condition.")
    ] = None,
    condition: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Use this condition. May be repeated.")
    ] = None,
    channel: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Use this channel. May be repeated.")
    ] = None,
    window: Annotated[
        tuple[float, float] | None, typer.Option(metavar="START END", help="The epoch, in ms from onset.")
    ] = None,
    mains: Annotated[
        float | None, typer.Option(metavar="HZ", help="Hum to remove; 0 for none. Default: from the data.")
    ] = None,
    average_reference: Annotated[
        bool, typer.Option("--average-reference", help="Subtract the mean over the channels used.")
    ] = False,
    reject: Annotated[
        float | None, typer.Option(metavar="UV", help="Drop epochs over this many µV from peak to peak.")
    ] = None,
    stimulus: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CONDITION=SOUND",
            help="What the model hears: tone:HZ, noise, am:RATE[:CARRIER], clicks:RATE or a file. "
            "May be repeated.",
        ),
    ] = None,
    model: Annotated[bool, typer.Option(help="Run the model where a condition's sound is known.")] = True,
    seed: Seed = 0,
    *,
    output: Output,
) -> None:
    """Gamma power and spectrum of EEG by condition, beside the model's.

    \b
    Example:
      dynalyze eeg recording.bdf --stimulus 1=tone:500 --stimulus 2=clicks:40
    """
    from dynalyze.formats.netcdf import write_netcdf
    from network.study.eeg import eeg_responses
    from network.study.eeg_figure import eeg_figure, summary

    for entry in stimulus or ():
        if "=" not in entry:
            raise DynalyzeError(f"--stimulus takes CONDITION=SOUND, not {entry!r}.")
    prepare_folder(output.out)
    with progress("EEG") as report:
        result = eeg_responses(
            path,
            task=task,
            column=column,
            conditions=condition,
            channels=channel,
            window=window,
            mains=mains,
            average_reference=average_reference,
            reject=reject,
            stimuli=dict(entry.split("=", 1) for entry in stimulus or ()),
            model=model,
            seed=seed,
            progress=report,
        )
    writers = {
        "eeg.nc": lambda file: write_netcdf(result, file, "eeg"),
        **figure_file("eeg", output.figure_format, lambda: eeg_figure(result)),
    }
    write_outputs(output.out, writers)
    entries = summary(result)
    if output.as_json:
        print_json({**result.attrs, "channels": result["channel"].values, "conditions": entries})
        return
    hum = " and ".join(f"{line:g} Hz" for line in result.attrs["mains_hz"] if line) or "none"
    title = (
        f"Subjects: {result.sizes['subject']}. Recordings: {result.attrs['recordings']}. "
        f"Channels: {result.sizes['channel']}. Mains removed: {hum}."
    )
    headings = [
        "Condition",
        "Trials",
        "GBO before (µV²)",
        "Maximum",
        "at (ms)",
        "Model (mV²)",
        "Spectral peaks",
    ]
    print(Table(title, headings, [_row(entry) for entry in entries]))
    if any(peak["in_every_condition"] for entry in entries for peak in entry["peaks"][:4]):
        print("* In every condition, so it may be interference.")
    if model and (unknown := [entry["condition"] for entry in entries if not entry["stimulus"]]):
        print(f"The model was not run for {', '.join(unknown)}: name the sound with --stimulus.")


COMMANDS = (eeg,)
