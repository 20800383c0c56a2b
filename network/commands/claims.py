"""`dynalyze claims`."""

import json
import textwrap
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dynalyze.cli.figures import figure_file
from dynalyze.cli.groups import grouped
from dynalyze.cli.output import print_json, write_outputs
from network.commands.options import (
    Cells,
    Listening,
    Seeds,
    SweptOutput,
)

if TYPE_CHECKING:
    from network.study.claims.estimates import Finding


def _say(text: str, indent: int = 0) -> None:
    print(textwrap.fill(text, 100, initial_indent=" " * indent, subsequent_indent=" " * (indent + 4)))


def _print(findings: Sequence["Finding"]) -> None:
    from network.study.claims.report import tested_with

    for number in dict.fromkeys(finding.number for finding in findings):
        rows = [finding for finding in findings if finding.number == number]
        print()
        _say(f"{number}. {rows[0].claim}")
        for row in rows:
            setting = f" ({tested_with(row)})" if tested_with(row) else ""
            _say(f"{row.verdict.upper()}{setting}: {row.measured}", 3)
        if front_end := next((row.front_end for row in rows if row.front_end), ""):
            _say(f"Thalamic current alone: {front_end}", 3)


def _record(finding: "Finding") -> dict[str, Any]:
    return asdict(finding) | {"estimates": {name: e._asdict() for name, e in finding.estimates.items()}}


@grouped
def claims(
    sounds: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[SOUND]...", help="Speech files, or folders of them. Default: synthetic speech."
        ),
    ] = None,
    search: Annotated[
        bool, typer.Option("--search", help="Also search for settings in which claim 9 holds.")
    ] = False,
    eeg: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder of OpenNeuro ds003061, for claim 7.")
    ] = None,
    slides: Annotated[bool, typer.Option(help="Test the entrainment slides' claims too.")] = True,
    weights: Annotated[
        list[str] | None, typer.Option(metavar="READING", help="uniform or rate. Default: both.")
    ] = None,
    seeds: Seeds = 5,
    *,
    listening: Listening,
    cortex: Cells,
    output: SweptOutput,
) -> None:
    """Test each published claim, and print the measured value and a verdict.

    \b
    Example:
      dynalyze claims recordings/ --search
    """
    from dynalyze.files import write_text
    from dynalyze.formats.netcdf import write_netcdf
    from network.auditory.cortex import WEIGHTS
    from network.study.claims.figure import claims_figure
    from network.study.claims.report import check_claims

    with output.sweeping("Claims") as sweeping:
        result = check_claims(
            sounds,
            weights=weights or WEIGHTS,
            **vars(listening),
            **cortex.arguments(),
            seeds=seeds,
            eeg=eeg,
            slides=slides,
            search=search,
            sweeping=sweeping,
        )
    writers = {
        "claims.md": lambda file: write_text(file, result.markdown()),
        "claims.nc": lambda file: write_netcdf(result.data, file, "claims"),
        **figure_file("claims", output.figure_format, lambda: claims_figure(result)),
    }
    write_outputs(output.out, writers)
    if output.as_json:
        speech, attrs = result.data["speech"], result.data.attrs
        run = {
            "cortex": json.loads(attrs["cortex"]),
            "sounds": speech["sound"].values,
            "seeds": speech["seed"].values,
        }
        searched = {"summary": result.search_summary(), "claims": list(map(_record, result.search_findings))}
        found = {"claims": list(map(_record, result.findings)), "search": searched if search else None}
        print_json({**attrs, **run, **found})
        return
    _say(result.preamble())
    _print(result.findings)
    if search:
        print()
        _say(result.search_summary())
        _print(result.search_findings)


COMMANDS = (claims,)
