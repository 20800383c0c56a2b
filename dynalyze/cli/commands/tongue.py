"""`dynalyze tongue`."""

import re
import sys
from typing import Annotated

import typer

from dynalyze.cli.figures import PNG, Format, figure_file
from dynalyze.cli.models import Source, open_model
from dynalyze.cli.options import DEFAULT_OUT, Json, Out, Scheduler, Settings, Workers
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from dynalyze.errors import DynalyzeError

Range = tuple[float, float] | None
USUAL_RATE = 40.0  # Hz


def tongue(
    source: Source = "interneuron",
    ratio: Annotated[str, typer.Option(metavar="P:Q", help="The tongue: P spikes in Q cycles.")] = "1:1",
    rate: Annotated[
        float | None,
        typer.Option(
            metavar="HZ", help="Set the current for this unforced rate. Default: 40 for a cell at rest."
        ),
    ] = None,
    frequencies: Annotated[
        Range, typer.Option(metavar="LOW HIGH", help="Default: around the tongue's tip.")
    ] = None,
    amplitudes: Annotated[
        Range, typer.Option(metavar="LOW HIGH", help="Default: up to the mean current.")
    ] = None,
    grid: Annotated[
        tuple[int, int],
        typer.Option(metavar="N M", min=2, max=1000, help="How many frequencies and amplitudes."),
    ] = (33, 10),
    frequency: Annotated[
        str, typer.Option(metavar="NAME", help="The frequency parameter of a model with its own forcing.")
    ] = "frequency",
    amplitude: Annotated[str, typer.Option(metavar="NAME", help="Its amplitude parameter.")] = "amplitude",
    period: Annotated[
        str | None, typer.Option(metavar="FORMULA", help="Its period, such as 2*pi/omega.")
    ] = None,
    cycles: Annotated[
        int, typer.Option(metavar="N", min=32, help="The most cycles simulated at a point.")
    ] = 128,
    spike_level: Annotated[float, typer.Option(metavar="V", help="The voltage that a spike crosses.")] = 0.0,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = DEFAULT_OUT,
    figure_format: Format = PNG,
    as_json: Json = False,
) -> None:
    """Map where a periodically forced model locks, and continue the edges of one Arnold tongue.

    A model with no forcing gets a sinusoid added to its current. Writes tongue.png and tongue.nc.

    \b
    dynalyze tongue
    dynalyze tongue lif --rate 20 --ratio 1:2
    dynalyze tongue my.ode --frequency w --amplitude a --period 2*pi/w --frequencies 1 2 --amplitudes 0 1
    """
    import numpy as np

    from dynalyze.bifurcation.system import checked_span
    from dynalyze.neuro.locking import depends_on_time
    from dynalyze.neuro.tongue import checked_ratio
    from dynalyze.neuro.tongue_ranges import firing_at, own_rate, usual_ranges
    from dynalyze.neuro.window import current_parameter
    from dynalyze.sweeps import tongue as tongues

    if not (parts := re.fullmatch(r"([0-9]{1,3}):([0-9]{1,3})", ratio)):
        raise DynalyzeError(f"--ratio takes spikes and cycles, such as 1:2, not {ratio!r}.")
    pattern = checked_ratio((int(parts[1]), int(parts[2])))
    model = open_model(source, settings)
    prepare_folder(out)
    if depends_on_time(model):
        if rate is not None or not (frequencies and amplitudes):
            raise DynalyzeError(
                f"{model.name} has its own forcing. Give --frequencies and --amplitudes, and no --rate."
            )
    elif rate is not None or not (frequencies and amplitudes):
        own = own_rate(model, spike_level) if rate is None else 0.0
        if not own:
            if rate is None and model.units.get("t") not in ("ms", "s"):
                raise DynalyzeError(
                    f"{model.name} does not fire. Give --rate, or --set its current, or give --frequencies "
                    "and --amplitudes."
                )
            own = USUAL_RATE if rate is None else rate
            model, name = firing_at(model, own, spike_level), current_parameter(model)
            print(
                f"Set {name}={model.parameters[name]:.6g}, for an unforced rate of {own:g}", file=sys.stderr
            )
        usual = usual_ranges(model, own, pattern)
        frequencies, amplitudes = frequencies or usual[0], amplitudes or usual[1]
    across = np.linspace(*checked_span("--frequencies", frequencies), grid[0])
    low, high = checked_span("--amplitudes", amplitudes)
    up = np.linspace(low or high / grid[1], high, grid[1])  # a row with no forcing would show nothing
    with progress("The tongue") as report:
        result = tongues.tongue(
            model,
            across,
            up,
            ratio=pattern,
            frequency=frequency,
            amplitude=amplitude,
            period=period,
            cycles=cycles,
            spike_level=spike_level,
            workers=workers,
            scheduler=scheduler,
            progress=report,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
    write_outputs(out, {"tongue.nc": result.save, **figure_file("tongue", figure_format, result.plot)})


COMMANDS = (tongue,)
