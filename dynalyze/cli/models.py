"""The options with which a subcommand takes a model, a parameter and a range."""

from typing import TYPE_CHECKING, Annotated

import typer

from dynalyze.cli.options import parse_settings

if TYPE_CHECKING:
    from dynalyze.symbolic.model import Model

Source = Annotated[
    str, typer.Argument(metavar="MODEL", help="A library name, such as interneuron, or a model file.")
]
Parameter = Annotated[
    str | None,
    typer.Option(
        "--parameter", "-p", metavar="NAME", help="The parameter to vary. Default: the input current."
    ),
]
Range = Annotated[
    tuple[float, float] | None,
    typer.Option("--range", metavar="LOW HIGH", help="Its range. Default: around the firing window."),
]
Freeze = Annotated[
    list[str] | None,
    typer.Option(
        "--freeze",
        metavar="NAME[=VALUE]",
        help="Hold time (t=0), an input or a state constant. May be repeated.",
    ),
]


def open_model(source: str, settings: list[str] | None = None, freeze: list[str] | None = None) -> "Model":
    """Load a model, and apply `--freeze`, then `--set`, which also takes a state's initial value."""
    from dynalyze.formats.loading import load

    model = load(source)
    if freeze:
        values = parse_settings([entry for entry in freeze if "=" in entry], "--freeze")
        model = model.frozen(*(entry for entry in freeze if "=" not in entry), **values)
    changes = parse_settings(settings)
    initial = {name: changes.pop(name) for name in list(changes) if name in model.initial}
    return model.with_parameters(**changes).with_initial(**initial)
