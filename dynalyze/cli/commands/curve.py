"""`dynalyze curve`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from dynalyze.cli.figures import PNG, Format, figure_file
from dynalyze.cli.models import Freeze, Parameter, Range, Source, open_model
from dynalyze.cli.options import DEFAULT_OUT, Json, Out, Settings
from dynalyze.cli.output import prepare_folder, print_json, write_outputs
from dynalyze.interrupts import keeps_partial, salvage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dynalyze.bifurcation.curves.follow import Curve


@keeps_partial
def _gathered(followed: "Iterator[Curve]") -> "list[Curve]":
    curves: list[Curve] = []
    with salvage():
        curves.extend(followed)
    return curves


def _draw(curves: "list[Curve]") -> "Axes":
    from dynalyze.plotting.figures import axes_or_new

    ax = axes_or_new(None)
    for found in curves:
        found.plot(ax)
    return ax


def _plain(found: "Curve") -> dict[str, object]:
    return {
        "kind": found.kind.value,
        "parameter": found.parameter,
        "second": found.second,
        "ranges": found.ranges,
        "points": [point.to_dict() for point in found.points],
        "stops": [{"reason": stop.reason.value, "message": stop.message} for stop in found.stops],
        "ends": found.values[[0, -1]],
    }


def curve(
    source: Source,
    second: Annotated[str, typer.Option("--second", metavar="NAME", help="The second parameter.")],
    second_span: Annotated[
        tuple[float, float],
        typer.Option("--second-range", metavar="LOW HIGH", help="Its range, which must hold its value."),
    ],
    parameter: Parameter = None,
    span: Range = None,
    kinds: Annotated[
        list[str] | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="Follow the points of this kind: fold, hopf, cycle_fold, period_doubling or homoclinic. "
            "May be repeated. Default: fold and hopf.",
        ),
    ] = None,
    near: Annotated[
        list[float] | None,
        typer.Option("--near", metavar="VALUE", help="Only the point nearest this value. May be repeated."),
    ] = None,
    periods: Annotated[
        list[float] | None,
        typer.Option("--period", metavar="TIME", help="Add the orbits of this period. May be repeated."),
    ] = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = DEFAULT_OUT,
    figure_format: Format = PNG,
    as_json: Json = False,
) -> None:
    """Follow a model's bifurcations in a second parameter.

    Writes curves.png, and curve-N.nc and curve-N.csv for each curve.

    \b
    dynalyze curve interneuron --second g_L --second-range 0.05 2
    dynalyze curve interneuron --second g_L --second-range 0.05 2 --period 10 --period 33.3
    dynalyze curve cell.ode -p iapp --range 0 300 --second phi --second-range 0.01 0.6 --kind cycle_fold
    """
    from dynalyze.bifurcation.curves.survey import survey
    from dynalyze.bifurcation.system import check_parameter
    from dynalyze.neuro.window import current_parameter, default_span

    model = open_model(source, settings, freeze)
    parameter = parameter or current_parameter(model)
    check_parameter(model, second)
    prepare_folder(out)
    span = span or default_span(model, parameter)
    curves = _gathered(survey(model, parameter, span, second, second_span, kinds, near or (), periods or ()))
    if curves:
        if as_json:
            print_json({"model": model.name, "curves": [_plain(found) for found in curves]})
        else:
            print("\n\n".join(f"{number}. {found!r}" for number, found in enumerate(curves, 1)))
        files = {f"curve-{n}.{suffix}": c.save for n, c in enumerate(curves, 1) for suffix in ("nc", "csv")}
        write_outputs(out, {**files, **figure_file("curves", figure_format, lambda: _draw(curves))})


COMMANDS = (curve,)
