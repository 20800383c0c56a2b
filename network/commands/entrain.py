"""`dynalyze entrain`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dynalyze.cli.figures import figure_file
from dynalyze.cli.groups import grouped
from dynalyze.cli.models import open_model
from dynalyze.cli.options import Seed, Settings, parse_settings
from dynalyze.cli.output import prepare_folder, print_json, write_outputs
from dynalyze.errors import DynalyzeError
from dynalyze.tables import Table
from network.commands.options import (
    Output,
)

if TYPE_CHECKING:
    from dynalyze.symbolic.model import Model
    from network.auditory.entrainment_stimuli import Stimulus


class Shape(StrEnum):
    BURST = "burst"
    PULSES = "pulses"


# The options that each experiment takes, and the parameters that it sets by itself.
_TAKES = {
    "--decode": ({"amplitude", "trials"}, {"I", "b", "f"}),
    "--slides": ({"frequencies"}, {"I", "b"}),
    "--sound": ({"frequencies", "amplitude", "frequency"}, {"I", "b"}),
    "--stimulus pulses": ({"frequencies", "amplitude", "frequency", "duration", "jitter"}, {"I", "b"}),
    "--stimulus burst": ({"frequencies", "amplitude", "frequency", "duration"}, {"I", "b"}),
}


def _neuron(stimulus: "Stimulus | None", model: "Model", frequencies: int, output: Output) -> None:
    from dynalyze.formats.netcdf import write_netcdf
    from network.study.entrainment import entrain
    from network.study.entrainment_figures import entrainment_figure

    result = entrain(stimulus, model, frequencies)
    writers = {
        **figure_file("entrainment", output.figure_format, lambda: entrainment_figure(result)),
        "entrainment.nc": lambda path: write_netcdf(result.to_tree(), path, "entrainment"),
    }
    write_outputs(output.out, writers)
    axis, counts, measures = (
        result.by_frequency["frequency"].values,
        result.by_frequency["count"].values,
        result.measures(),
    )
    if output.as_json:
        by_phase = {"in_phase": counts[:, 0], "out_of_phase": counts[:, 1]}
        traces = {
            name: measures[name] | {"spike_times": run.spike_times} for name, run in result.traces.items()
        }
        means = {name: column.mean() for name, column in by_phase.items()}
        print_json(
            result.by_phase.attrs | {"frequencies": axis, **by_phase, "means": means, "traces": traces}
        )
        return
    title = f"Oscillation at {model.parameters['f']:g} Hz; stimulus at {result.stimulus.frequency:.4g} Hz"
    rows = [[name, *(f"{v:.4g}" if v == v else "-" for v in row.values())] for name, row in measures.items()]
    print(Table(title, ["", "spikes", "rate (Hz)", "CV", "vector strength", "phase (rad)"], rows), end="\n\n")
    rows = [[f"{f:.2f}", *map(str, pair)] for f, pair in zip(axis, counts, strict=True)]
    rows.append(["mean", *(f"{mean:.2f}" for mean in counts.mean(axis=0))])
    print(Table("Spike counts", ["oscillation (Hz)", "in phase", "out of phase"], rows))


def _population(model: "Model", seed: int, options: dict[str, Any], output: Output) -> None:
    from dynalyze.formats.netcdf import write_netcdf
    from network.auditory.entrainment_population import decode_pitch
    from network.study.entrainment_figures import decoding_figure

    result = decode_pitch(seed=seed, model=model, **options)
    writers = {
        **figure_file("decoding", output.figure_format, lambda: decoding_figure(result)),
        "decoding.nc": lambda path: write_netcdf(result, path, "pitch decoding"),
    }
    write_outputs(output.out, writers)
    scores = result[["accuracy", "low", "high", "published"]].to_dataframe().to_dict("index")
    if output.as_json:
        print_json(result.attrs | {"trials": result.sizes["trial"], **scores})
        return
    rows = [
        [str(kind), f"{s['accuracy']:.1%}", f"{s['low']:.1%} to {s['high']:.1%}", f"{s['published']:.0%}"]
        for kind, s in scores.items()
    ]
    title = (
        f"Attended pitch decoded in {result.sizes['trial']} trials; chance is {result.attrs['chance']:.1%}"
    )
    print(Table(title, ["entrainment", "accuracy", "95% interval", "published"], rows))


@grouped
def entrain(
    slides: Annotated[
        bool, typer.Option("--slides", help="The slides' burst, by their Euler scheme.")
    ] = False,
    shape: Annotated[Shape | None, typer.Option("--stimulus", help="Default: the slides' burst.")] = None,
    sound: Annotated[Path | None, typer.Option(metavar="FILE", help="Use this sound's envelope.")] = None,
    decode: Annotated[
        bool, typer.Option("--decode", help="Decode attended pitch from a population.")
    ] = False,
    frequency: Annotated[float | None, typer.Option(help="Of the stimulus, in Hz.")] = None,
    amplitude: Annotated[float | None, typer.Option(help="Of the stimulus, in nA.")] = None,
    duration: Annotated[float | None, typer.Option(help="Of the run, in ms.")] = None,
    jitter: Annotated[float | None, typer.Option(help="SD of the pulses' timing, in ms.")] = None,
    frequencies: Annotated[
        int | None, typer.Option(min=2, max=1000, help="How many, from 2 to 12 Hz. Default: 20.")
    ] = None,
    trials: Annotated[int | None, typer.Option(help="For --decode. Default: 1000.")] = None,
    settings: Settings = None,
    seed: Seed = 0,
    *,
    output: Output,
) -> None:
    """Drive the phase-locked integrate-and-fire neuron in and out of phase.

    \b
    dynalyze entrain --slides
    dynalyze entrain --stimulus pulses --jitter 20 --set a=5
    dynalyze entrain --sound speech.wav
    dynalyze entrain --decode
    """
    chosen = {"--decode": decode, "--slides": slides, "--sound": sound, f"--stimulus {shape}": shape}
    mode, *others = [name for name, is_on in chosen.items() if is_on] or [
        "--stimulus burst" if jitter is None else "--stimulus pulses"
    ]
    given = dict(frequency=frequency, amplitude=amplitude, duration=duration, jitter=jitter)
    given |= dict(frequencies=frequencies, trials=trials)
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    takes, fixes = _TAKES[mode]
    others += [f"--{name}" for name in options if name not in takes]
    others += [f"--set {name}" for name in parse_settings(settings) if name in fixes]
    if others:
        raise DynalyzeError(f"{others[0]} cannot be used with {mode}.")

    from network.auditory import entrainment_stimuli as stimuli

    model = open_model("pl-lif", settings)
    prepare_folder(output.out)
    if decode:
        _population(model, seed, options, output)
        return
    count = options.pop("frequencies", 20)
    if slides:
        stimulus = None
    elif sound:
        stimulus = stimuli.sound_envelope(sound, **options)
    elif mode == "--stimulus pulses":
        stimulus = stimuli.pulse_train(seed=seed, **options)
    else:
        stimulus = stimuli.sinusoidal_burst(**options)
    _neuron(stimulus, model, count, output)


COMMANDS = (entrain,)
