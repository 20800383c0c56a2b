"""`dynalyze simulate`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from dynalyze.cli.figures import PNG, Format, figure_file
from dynalyze.cli.models import Freeze, Source, open_model
from dynalyze.cli.options import DEFAULT_OUT, Json, Out, Settings
from dynalyze.cli.output import prepare_folder, print_json, progress, write_outputs
from dynalyze.errors import DynalyzeError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dynalyze.bifurcation.phase_plane import PhasePlane
    from dynalyze.integration.trajectory import Trajectory


def _inputs(entries: list[str] | None) -> dict[str, str]:
    inputs = {}
    for entry in entries or ():
        name, _, expression = map(str.strip, entry.partition("="))
        if not (name and expression):
            raise DynalyzeError(f"--input takes NAME=EXPRESSION, not {entry!r}.")
        inputs[name] = expression
    return inputs


def _plane(run: "Trajectory", x: str, y: str) -> "PhasePlane":
    """The plane as it is at the end of the run, in a view that holds the whole trajectory."""
    from dynalyze.bifurcation.phase_plane import phase_plane

    others = {name: value for name, value in run.final.items() if name not in (x, y)}
    model = run.model.with_initial(**others).frozen(t=run.t[-1])
    plane, limits = phase_plane(model, x, y), {}
    for name, axis in ((x, plane.x), (y, plane.y)):
        low, high = run[name].min(), run[name].max()
        limits[name] = min(axis[0], low - (high - low) / 10), max(axis[-1], high + (high - low) / 10)
    return phase_plane(model, x, y, limits=limits)


def _figure(run: "Trajectory", shown: list[str], plane: "PhasePlane | None") -> "Figure":
    from matplotlib.figure import Figure

    from dynalyze.plotting.figures import literal

    heights = [1.9] * len(shown) + [4.2] * (plane is not None)
    figure = Figure(figsize=(8, 0.8 + sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for name, ax in zip(shown, axes, strict=False):
        run.plot(name, ax=ax)
    for ax in axes[: len(shown) - 1]:
        ax.set_xlabel("")
    if plane is not None:
        plane.plot(run, ax=axes[-1])
    figure.suptitle(literal(run.model.name))
    return figure


def simulate(
    source: Source,
    duration: Annotated[
        float | None, typer.Option("--duration", help="In the model's unit of time. Default: 200, or 0.2 s.")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="NAME=EXPRESSION", help="Make a parameter vary. May be repeated."),
    ] = None,
    show: Annotated[
        list[str] | None,
        typer.Option(
            "--show", metavar="NAME", help="A quantity to draw. May be repeated. Default: the voltage."
        ),
    ] = None,
    plane: Annotated[
        tuple[str, str] | None,
        typer.Option("--plane", metavar="X Y", help="Add these states' phase plane, as it is at the end."),
    ] = None,
    dt: Annotated[
        float | None, typer.Option("--dt", help="Spacing of the output. Default: every step.")
    ] = None,
    spike_level: Annotated[
        float, typer.Option("--spike-level", help="Without a reset, a spike is a rise through this voltage.")
    ] = 0.0,
    seed: Annotated[
        int | None, typer.Option("--seed", help="Run the model's noise. Default: leave it at its mean.")
    ] = None,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Out = DEFAULT_OUT,
    figure_format: Format = PNG,
    as_json: Json = False,
) -> None:
    """Simulate one model, and draw its trajectory.

    \b
    dynalyze simulate interneuron --set I_assemble=1
    dynalyze simulate izhikevich --input "I=10*(t > 50)" --plane v u
    """
    from dynalyze.integration import simulation
    from dynalyze.integration.lags import undelayed

    varied = _inputs(inputs)
    model = open_model(source, settings, freeze)
    shown = show or [model.voltage, *varied]
    for name in shown:
        (undelayed(model) if model.structure.delays else model).evaluate(name)
    prepare_folder(out)
    if duration is None:
        duration = 0.2 if model.units.get("t") == "s" else 200.0
    with progress("Simulation") as report:
        # With no terminal to draw a bar on, a long run says how long it will take.
        bar = report if sys.stderr.isatty() else None
        run = simulation.simulate(
            model, duration, inputs=varied, dt=dt, spike_level=spike_level, seed=seed, progress=bar
        )
    portrait = _plane(run, *plane) if plane else None
    figure = figure_file("trajectory", figure_format, lambda: _figure(run, shown, portrait))
    write_outputs(out, {**figure, "trajectory.nc": run.save})
    if as_json:
        result = {
            "model": model.name,
            "duration": duration,
            "spike_times": run.spike_times,
            "final": run.final,
        }
        found = (
            [{"kind": e.kind, "stable": e.stable, "state": e.state} for e in portrait.equilibria]
            if portrait
            else None
        )
        print_json(result if found is None else result | {"equilibria": found})
        return
    print(repr(run).strip("<>"))
    if len(run.spike_times):
        more = ", ..." if len(run.spike_times) > 10 else ""
        print(f"Spikes at t = {', '.join(f'{t:.6g}' for t in run.spike_times[:10])}{more}")
    if portrait:
        print(portrait)


COMMANDS = (simulate,)
