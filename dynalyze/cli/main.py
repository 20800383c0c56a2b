"""Assemble the subcommands, and turn a user's mistake into one line and an exit status."""

import atexit
import gc
import importlib
import os
import pkgutil
import sys
import warnings
from importlib.metadata import entry_points
from typing import Annotated

import typer

from dynalyze import __version__
from dynalyze.cli.output import spell_what_cannot_be_shown
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import writing
from dynalyze.interrupts import watched


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dynalyze {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Bifurcation diagrams and spiking networks from one definition of a model."""


def build_app() -> typer.Typer:
    """The toolkit's commands, and those of each package under the entry point `dynalyze.commands`."""
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    for name in ["dynalyze.cli.commands", *(e.value for e in entry_points(group="dynalyze.commands"))]:
        for module in pkgutil.iter_modules(importlib.import_module(name).__path__, f"{name}."):
            for command in getattr(importlib.import_module(module.name), "COMMANDS", ()):
                app.command()(command)
    return app


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _run(arguments: list[str] | None) -> None:
    try:
        build_app()(arguments, prog_name="dynalyze")
    finally:
        with writing("the standard output"):
            try:
                print(end="", flush=True)
            except OSError as error:
                # Python would try again as it exits, and print a traceback.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                if not isinstance(error, BrokenPipeError):
                    raise


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Exits with 1 on an error, 2 on a usage mistake and 130 on Ctrl-C."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    if arguments is None:  # a process of its own: SymPy's objects need not be searched for cycles
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        spell_what_cannot_be_shown()
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: object) -> None:
            if issubclass(category, DynalyzeWarning):
                print(f"warning: {_one_line(message)}", file=sys.stderr)
            else:
                show_other(message, category, *rest)  # type: ignore[arg-type]

        warnings.showwarning = show  # type: ignore[assignment]
        try:
            with watched():
                _run(arguments)
        except (DynalyzeError, OSError) as error:
            print(f"error: {_one_line(error)}", file=sys.stderr)
            sys.exit(1)
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            sys.exit(130)
