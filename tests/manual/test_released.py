"""Programs written against a release keep working. The TOML file here holds what its manual showed."""

import inspect
import os
import pkgutil
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

from dynalyze.cli.main import build_app

RELEASED = tomllib.loads(Path(__file__).with_name("released-0.1.0.toml").read_text("utf-8"))


@pytest.fixture(scope="module")
def commands():
    return typer.main.get_command(build_app()).commands


def test_every_name_takes_its_arguments_in_their_places():
    for path, words in RELEASED["arguments"].items():
        item, names = pkgutil.resolve_name(path), words.split()
        if names:
            now = {name: p for name, p in inspect.signature(item).parameters.items() if name != "self"}
            in_order = [name for name in names if not name.startswith("*")]
            placed = [name for name, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
            required = {name for name, p in now.items() if p.default is p.empty and "VAR" not in p.kind.name}
            assert placed[: len(in_order)] == in_order, path
            assert required <= {name.lstrip("*") for name in names} <= now.keys(), path


def test_every_class_keeps_its_attributes():
    for path, words in RELEASED["attributes"].items():
        cls = pkgutil.resolve_name(path)
        declared = {name for base in cls.__mro__ for name in inspect.get_annotations(base)}
        assert set(words.split()) - declared - set(dir(cls)) == set(), path


def test_every_command_keeps_its_options(commands):
    for name, words in RELEASED["options"].items():
        now = {flag for option in commands[name].params for flag in (*option.opts, *option.secondary_opts)}
        assert set(words.split()) - now == set(), name


@pytest.mark.parametrize("line", RELEASED["command_lines"])
def test_a_command_line_is_still_understood(commands, line):
    _, name, *arguments = shlex.split(line)
    assert commands[name].make_context(name, arguments).args == []


@pytest.mark.slow
@pytest.mark.parametrize("page", RELEASED["examples"])
def test_an_example_still_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(RELEASED["examples"][page], "utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
