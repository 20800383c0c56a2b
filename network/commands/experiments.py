"""`dynalyze fig2`, `fig4`, `fig5`, `fig6`, `fig7` and `assr`."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dynalyze.cli.figures import figure_file
from dynalyze.cli.groups import grouped
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from dynalyze.tables import Table
from network.commands.options import (
    NOISE_DB,
    Cortex,
    Envelope,
    Listening,
    NoiseLevel,
    Output,
    Seeds,
    SoundFile,
    SweptOutput,
)

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def _values(option: str, metavar: str, what: str) -> Any:
    return typer.Option(option, metavar=metavar, help=f"May be repeated. Default: {what}.")


def _finish(
    name: str,
    data: "xr.Dataset",
    draw: Callable[["xr.Dataset"], "Figure"],
    output: Output,
    results: dict[str, list[dict[str, Any]]],
    shown: list[Table],
) -> None:
    from dynalyze.formats.netcdf import write_netcdf

    writers = {
        f"{name}.nc": lambda file: write_netcdf(data, file, name),
        **figure_file(name, output.figure_format, lambda: draw(data)),
    }
    write_outputs(output.out, writers)
    if output.as_json:
        print_json({**data.attrs, "cortex": json.loads(data.attrs["cortex"]), **results})
    else:
        print(*shown, sep="\n\n")


def _title(data: "xr.Dataset") -> str:
    from network.study.panels import heard, noise_name

    seeds = f" Means over {data.sizes['seed']} seeds." if data.sizes.get("seed", 1) > 1 else ""
    sound = heard(data) if "sound" in data.attrs else f"Sounds at {data.attrs['level_db']:g} dB SPL"
    return f"{sound}, {noise_name(data)}.{seeds}"


@grouped
def fig2(
    sound: SoundFile = None,
    noise_db: NoiseLevel = NOISE_DB,
    envelope: Envelope = "contour",
    *,
    listening: Listening,
    cortex: Cortex,
    output: Output,
) -> None:
    """Speech, clean and in noise, from the waveform to gamma power.

    \b
    Example:
      dynalyze fig2 speech.wav --noise pink --noise-db 50
    """
    from network.study.masking import clean_and_noisy
    from network.study.masking_figures import stages_figure
    from network.study.summaries import response_rows, table

    prepare_folder(output.out)
    with progress("Clean and noisy") as report:
        data = clean_and_noisy(
            sound,
            noise_db,
            **vars(listening),
            envelope=envelope,
            **cortex.arguments(),
            progress=report,
        )
    rows = response_rows(data, "condition")
    _finish("fig2", data, stages_figure, output, {"conditions": rows}, [table(_title(data), rows)])


@grouped
def fig4(
    sound: SoundFile = None,
    noise_db: Annotated[list[float] | None, _values("--noise-db", "DB", "20 to 70 dB SPL")] = None,
    envelope: Envelope = "contour",
    seeds: Seeds = 3,
    *,
    listening: Listening,
    cortex: Cortex,
    output: SweptOutput,
) -> None:
    """Gamma power, its peaks and their entropy as noise rises, and the knee.

    \b
    Example:
      dynalyze fig4 speech.wav --noise speech-shaped
    """
    from network.study.masking import NOISE_LEVELS, noise_series
    from network.study.masking_figures import noise_figure
    from network.study.summaries import knee_rows, response_rows, table

    with output.sweeping("Noise levels") as sweeping:
        data = noise_series(
            sound,
            noise_db or NOISE_LEVELS,
            **vars(listening),
            envelope=envelope,
            **cortex.arguments(),
            seeds=seeds,
            sweeping=sweeping,
        )
    rows, knees = response_rows(data, "noise_db"), knee_rows(data)
    shown = [table(_title(data), rows), table("Knees in dB SPL, with slopes per dB", knees)]
    _finish("fig4", data, noise_figure, output, {"levels": rows, "knees": knees}, shown)


@grouped
def fig5(
    frequency: Annotated[list[float] | None, _values("--frequency", "HZ", "200 to 1000 Hz")] = None,
    duration: Annotated[float, typer.Option(metavar="MS", help="The length of each sound.")] = 500.0,
    seeds: Seeds = 3,
    *,
    listening: Listening,
    cortex: Cortex,
    output: SweptOutput,
) -> None:
    """Gamma power for pure tones, and for noise at the same level.

    \b
    Example:
      dynalyze fig5 --frequency 500 --frequency 4000
    """
    from network.study.summaries import response_rows, table
    from network.study.tones import FREQUENCIES, tone_series
    from network.study.tones_figure import tones_figure

    with output.sweeping("Tones") as sweeping:
        data = tone_series(
            frequency or FREQUENCIES,
            duration=duration,
            **vars(listening),
            **cortex.arguments(),
            seeds=seeds,
            sweeping=sweeping,
        )
    rows = response_rows(data, "sound")
    _finish("fig5", data, tones_figure, output, {"sounds": rows}, [table(_title(data), rows)])


@grouped
def fig6(
    sound: SoundFile = None,
    g_E: Annotated[list[float] | None, _values("--g-e", "G", "0.1 to 0.6 mS/cm²")] = None,
    noise_db: NoiseLevel = NOISE_DB,
    clean: Annotated[bool, typer.Option("--clean", help="Add no noise.")] = False,
    envelope: Envelope = "contour",
    seeds: Seeds = 3,
    *,
    listening: Listening,
    cortex: Cortex,
    output: SweptOutput,
) -> None:
    """The E-I ratio, gamma power and entropy as g_E rises.

    \b
    Example:
      dynalyze fig6 speech.wav --preset strong-inhibition
    """
    from network.study.balance import CONDUCTANCES, excitation_series
    from network.study.balance_figures import excitation_figure
    from network.study.summaries import response_rows, table

    with output.sweeping("Conductances") as sweeping:
        data = excitation_series(
            sound,
            g_E or CONDUCTANCES,
            noise_db=None if clean else noise_db,
            **vars(listening),
            envelope=envelope,
            **cortex.arguments(),
            seeds=seeds,
            sweeping=sweeping,
        )
    rows = response_rows(data, "g_E", currents=True)
    shown = [table(_title(data), rows)]
    _finish("fig6", data, excitation_figure, output, {"conductances": rows}, shown)


@grouped
def fig7(
    sound: SoundFile = None,
    noise_db: Annotated[list[float] | None, _values("--noise-db", "DB", "20 to 80 dB SPL")] = None,
    g_E: Annotated[list[float] | None, _values("--g-e", "G", "0.1 to 1 mS/cm²")] = None,
    envelope: Envelope = "contour",
    seeds: Seeds = 1,
    *,
    listening: Listening,
    cortex: Cortex,
    output: SweptOutput,
) -> None:
    """The map of masking, perception and ripple over noise and g_E.

    \b
    Example:
      dynalyze fig7 speech.wav --scheduler tcp://localhost:8786
    """
    from network.study.balance import MAP_CONDUCTANCES, MAP_LEVELS, state_map
    from network.study.balance_figures import states_figure
    from network.study.summaries import example_rows, state_rows, table

    with output.sweeping("Map") as sweeping:
        data = state_map(
            sound,
            noise_db or MAP_LEVELS,
            g_E or MAP_CONDUCTANCES,
            **vars(listening),
            envelope=envelope,
            **cortex.arguments(),
            seeds=seeds,
            sweeping=sweeping,
        )
    lines = [[f"{float(row['g_E']):g}", *row.values] for row in data["state"].transpose("g_E", "noise_db")]
    states = Table(_title(data), ["g_E", *(f"{db:g} dB" for db in data["noise_db"].values)], lines[::-1])
    results = {"points": state_rows(data), "examples": example_rows(data)}
    _finish("fig7", data, states_figure, output, results, [states, table("", results["examples"])])


@grouped
def assr(
    rate: Annotated[list[float] | None, _values("--rate", "HZ", "10 to 100 Hz")] = None,
    g_E: Annotated[list[float] | None, _values("--g-e", "G", "compare with 0.3 and 0.6 mS/cm²")] = None,
    tau_GABA: Annotated[list[float] | None, _values("--tau-gaba", "MS", "compare with 12 and 25 ms")] = None,
    duration: Annotated[float, typer.Option(metavar="MS", help="The length of a trial.")] = 600.0,
    trials: Annotated[int, typer.Option(metavar="N", help="Trials, one seed each.")] = 8,
    noise_db: Annotated[
        float | None, typer.Option(metavar="DB", help="Add noise at this level in dB SPL.")
    ] = None,
    *,
    listening: Listening,
    cortex: Cortex,
    output: SweptOutput,
) -> None:
    """The steady-state response to click trains and modulated tones.

    \b
    Example:
      dynalyze assr --rate 20 --rate 40 --preset strong-inhibition
    """
    from dynalyze.errors import DynalyzeError
    from network.study.assr import CLINICAL_RATE, CONDUCTANCES, DECAY_TIMES, RATES, steady_state_series
    from network.study.assr_figure import assr_figure
    from network.study.summaries import steady_state_rows, table

    if noise_db is None and listening.noise != Listening.noise:
        raise DynalyzeError("--noise needs --noise-db, its level.")
    with output.sweeping("Trials") as sweeping:
        data = steady_state_series(
            rate or RATES,
            g_E=g_E or CONDUCTANCES,
            tau_GABA=tau_GABA or DECAY_TIMES,
            duration=duration,
            trials=trials,
            noise_db=noise_db,
            **vars(listening),
            **cortex.arguments(),
            sweeping=sweeping,
        )
    rows = steady_state_rows(data)
    curves: dict[tuple[str, float, float], list[dict[str, Any]]] = {}
    for row in rows:
        curves.setdefault((row["stimulus"], row["g_E"], row["tau_GABA"]), []).append(row)
    strongest = [max(curve, key=lambda row: (row["power"] > 0, row["power"])) for curve in curves.values()]
    usual = [row for row in rows if row["modulation"] == CLINICAL_RATE]
    shown = [Table(_title(data), [], [])]
    shown += [table(f"The response at {CLINICAL_RATE:g} Hz", usual)] if usual else []
    shown += [table("The rate with the most power", strongest)]
    _finish("assr", data, assr_figure, output, {"responses": rows}, shown)


COMMANDS = (fig2, fig4, fig5, fig6, fig7, assr)
