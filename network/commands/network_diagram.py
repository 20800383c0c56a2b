"""`dynalyze network-diagram`."""

from typing import Annotated

import typer

from dynalyze.cli.figures import figure_file
from dynalyze.cli.groups import grouped
from dynalyze.cli.options import Seed, Settings, parse_settings
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from dynalyze.errors import DynalyzeError
from network.commands.options import Output

SPEECH_DRIVE = 0.7  # typical of clean speech while it is voiced


@grouped
def network_diagram(
    source: Annotated[
        str, typer.Argument(metavar="[NETWORK]", help="A TOML or JSON file, cortex or wang-buzsaki.")
    ] = "cortex",
    parameter: Annotated[
        str | None,
        typer.Option(
            "--parameter", "-p", metavar="NAME", help="The one to vary. Default: the network's own."
        ),
    ] = None,
    span: Annotated[
        tuple[float, float] | None, typer.Option("--range", metavar="LOW HIGH", help="Its range.")
    ] = None,
    drive: Annotated[
        float | None,
        typer.Option(metavar="X", help=f"The constant drive. Default: 0, or {SPEECH_DRIVE} for cortex."),
    ] = None,
    settings: Settings = None,
    simulations: Annotated[int, typer.Option(min=0, metavar="N", help="Runs of the real network.")] = 8,
    duration: Annotated[float, typer.Option(metavar="MS", help="Of each run.")] = 1000.0,
    dt: Annotated[float | None, typer.Option(metavar="MS", help="Their step. Default: 0.025.")] = None,
    seed: Seed = 0,
    *,
    output: Output,
) -> None:
    """Find where a network fires out of step, where a rhythm starts, and check it by simulation.

    Writes network-diagram.png and network-diagram.nc.

    \b
    dynalyze network-diagram wang-buzsaki
    dynalyze network-diagram cortex -p g_E --range 0 0.5 --set g_I=0.2
    dynalyze network-diagram ping.toml -p tau_GABA --range 3 20
    """
    from network.analysis.network_files import read_network
    from network.analysis.states.diagram import diagram
    from network.analysis.states.settings import Driven
    from network.auditory.interneurons import wang_buzsaki_network
    from network.study.settings import cortex_from

    values = parse_settings(settings)
    if source == "cortex":
        driven, own, own_span = Driven(cortex_from(values), SPEECH_DRIVE), "g_I", (0.004, 0.3)
    elif source == "wang-buzsaki":
        driven, own, own_span = (
            Driven(wang_buzsaki_network(1000, spread=0.05), 0).at(values),
            "g_syn",
            (0.01, 0.22),
        )
    else:
        net, own, own_span = read_network(source)  # type: ignore[assignment]
        driven = Driven(net, 0).at(values)
    if (parameter := parameter or own) is None:
        raise DynalyzeError("Name the parameter to vary, with -p NAME --range LOW HIGH.")
    if (span := span or (own_span if parameter == own else None)) is None:
        raise DynalyzeError(f"Give the range of {parameter}, with --range LOW HIGH.")
    if parameter in values or (parameter == "drive" and drive is not None):
        raise DynalyzeError(f"{parameter} is varied, so it cannot also be set to one value.")
    prepare_folder(output.out)
    with progress(parameter) as report:
        result = diagram(
            *(driven.network, parameter, span),
            drive=driven.drive if drive is None else drive,
            simulations=simulations,
            duration=duration,
            dt=dt,
            seed=seed,
            progress=report,
        )
    print_json(result.to_dict()) if output.as_json else print(result)
    figure = figure_file("network-diagram", output.figure_format, result.plot)
    write_outputs(output.out, {"network-diagram.nc": result.save, **figure})


COMMANDS = (network_diagram,)
