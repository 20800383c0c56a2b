"""Options that mean the same in every subcommand."""

import math
from pathlib import Path
from typing import Annotated

import typer

from dynalyze.errors import DynalyzeError

DEFAULT_OUT = Path("results")

Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Folder for the figure and its data.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed of every random choice.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. May be repeated.")
]
Workers = Annotated[
    int | None, typer.Option("--workers", min=1, help="Local processes. Default: one for each core.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
]


def parse_settings(settings: list[str] | None, option: str = "--set") -> dict[str, float]:
    """Read the values of a repeated NAME=VALUE option."""
    values = {}
    for setting in settings or ():
        name, _, text = setting.partition("=")
        try:
            value = float(text.replace("−", "-"))
        except ValueError:
            value = math.nan
        if not name.strip() or not math.isfinite(value):
            raise DynalyzeError(f"{option} takes NAME=NUMBER, not {setting!r}.")
        values[name.strip()] = value
    return values
