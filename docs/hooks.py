"""Pages that are generated when the manual is built, so that they cannot drift from the code."""

import re
from pathlib import Path
from typing import Any

import typer

import dynalyze
import network
from dynalyze.cli.main import build_app


def _commands() -> str:
    group: Any = typer.main.get_command(build_app())
    root = typer.Context(group, info_name="dynalyze", terminal_width=100)
    sections = []
    for name, command in sorted(group.commands.items()):
        text = command.get_help(typer.Context(command, info_name=name, parent=root))
        sections.append(f"## {name}\n\n```text\n{text}\n```")
    return "\n\n".join(sections)


def _api() -> str:
    sections = []
    for package in (dynalyze, dynalyze.cells, network):
        sections.append(f"## {package.__name__}")
        for name in package.__all__:
            item = getattr(package, name)
            if callable(item):
                options = f"    options:\n      heading: {name}\n      toc_label: {name}"
                sections.append(f"::: {item.__module__}.{item.__name__}\n{options}")
    return "\n\n".join(sections)


def _readme() -> str:
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    return re.sub(r"\]\(docs/", "](", text)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Fill each marker."""
    for marker, make in {
        "<!-- commands -->": _commands,
        "<!-- api -->": _api,
        "<!-- readme -->": _readme,
    }.items():
        if marker in markdown:
            markdown = markdown.replace(marker, make())
    return markdown
