"""`dynalyze regime-map`."""

from typing import Annotated

import typer

from dynalyze.cli.commands.diagram import Bound, Effort, parse_bounds
from dynalyze.cli.figures import PNG, Format, figure_file
from dynalyze.cli.models import Freeze, Parameter, Range, Source, open_model
from dynalyze.cli.options import DEFAULT_OUT, Json, Out, Settings
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from dynalyze.errors import DynalyzeError


def regime_map(
    source: Source,
    second: Annotated[str, typer.Option("--second", metavar="NAME", help="The second parameter.")],
    second_span: Annotated[
        tuple[float, float], typer.Option("--second-range", metavar="LOW HIGH", help="Its range.")
    ],
    parameter: Parameter = None,
    span: Range = None,
    bound: Bound = None,
    effort: Effort = 1.0,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = DEFAULT_OUT,
    figure_format: Format = PNG,
    as_json: Json = False,
) -> None:
    """Draw every curve of bifurcations in two parameters, and shade the regimes between them.

    Writes regime-map.png, regime-map.nc and regime-map.csv.

    \b
    dynalyze regime-map interneuron --second g_L --second-range 0.05 2
    dynalyze regime-map morris-lecar --range -30 120 --second phi --second-range 0.01 0.6
    """
    from dynalyze.bifurcation.maps.regime_map import regime_map as computed
    from dynalyze.bifurcation.system import check_parameter
    from dynalyze.neuro.window import current_parameter, default_span

    model, bounds = open_model(source, settings, freeze), parse_bounds(bound)
    parameter = parameter or current_parameter(model)
    check_parameter(model, second)
    if second == parameter:
        raise DynalyzeError(f"Name a second parameter, other than {parameter}.")
    prepare_folder(out)
    ranges = {parameter: span or default_span(model, parameter, connected=True), second: second_span}
    with progress("Map") as report:
        found = computed(model, ranges, bounds=bounds, effort=effort, progress=report)
    if as_json:
        curves = [{"kind": curve.kind.value, "ends": curve.values[[0, -1]]} for curve in found.curves]
        points = [point.to_dict() for point in found.points]
        print_json(
            {
                "model": model.name,
                "ranges": found.ranges,
                "curves": curves,
                "points": points,
                "notes": found.notes,
            }
        )
    else:
        print(found)
    files = {f"regime-map.{suffix}": found.save for suffix in ("nc", "csv")}
    write_outputs(out, {**files, **figure_file("regime-map", figure_format, found.plot)})


COMMANDS = (regime_map,)
