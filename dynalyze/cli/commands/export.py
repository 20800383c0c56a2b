"""`dynalyze export`: a model for another program."""

import re
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from dynalyze.cli.models import Freeze, Source, open_model
from dynalyze.cli.options import Settings
from dynalyze.cli.output import prepare_folder, write_outputs
from dynalyze.files import write_text


class Format(StrEnum):
    TOML = "toml"
    ODE = "ode"
    BRIAN2 = "brian2"
    LATEX = "latex"


_SUFFIXES = {Format.TOML: ".toml", Format.ODE: ".ode", Format.BRIAN2: ".eqs", Format.LATEX: ".tex"}


def export(
    source: Source,
    to: Annotated[Format, typer.Option("--to", case_sensitive=False, help="The format.")] = Format.TOML,
    settings: Settings = None,
    freeze: Freeze = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write a file here. Default: print the text.")
    ] = None,
) -> None:
    """Write a model as TOML, an XPPAUT file, Brian2 equations or LaTeX.

    \b
    Example:
      dynalyze export interneuron --to ode --out models
    """
    from dynalyze.formats.exporting import WRITERS

    model = open_model(source, settings, freeze)
    text = WRITERS[_SUFFIXES[to]](model)
    if out is None:
        print(text, end="")
        return
    prepare_folder(out)
    stem = re.sub(r"[^\w-]+", "_", Path(source).stem)  # never the model's own name, which could hold a path
    write_outputs(out, {stem + _SUFFIXES[to]: partial(write_text, text=text)})


COMMANDS = (export,)
