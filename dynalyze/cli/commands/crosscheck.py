"""`dynalyze crosscheck`: a second opinion from PyCont."""

import warnings
from dataclasses import asdict

from dynalyze.cli.models import Freeze, Parameter, Range, Source, open_model
from dynalyze.cli.options import Json, Settings
from dynalyze.cli.output import print_json
from dynalyze.errors import DynalyzeWarning
from dynalyze.tables import Table


def crosscheck(
    source: Source,
    parameter: Parameter = None,
    span: Range = None,
    settings: Settings = None,
    freeze: Freeze = None,
    as_json: Json = False,
) -> None:
    """Print a branch's special points beside those that PyCont finds. Needs the extra "pycont".

    \b
    dynalyze crosscheck interneuron
    dynalyze crosscheck cell.ode --parameter iapp --range 0 100
    """
    from dynalyze.bifurcation.equilibria.follow import equilibria
    from dynalyze.formats.pycont_comparison import compare
    from dynalyze.neuro.window import current_parameter, default_span

    model = open_model(source, settings, freeze)
    parameter = parameter or current_parameter(model)
    branch = equilibria(model, parameter, span or default_span(model, parameter, connected=True))
    pairs, result = compare(branch)
    for failure in result.failures:
        warnings.warn(f"PyCont failed going {failure}", DynalyzeWarning, stacklevel=1)
    covered = {"dynalyze": (branch.values.min(), branch.values.max()), "pycont": result.covered}
    if as_json:
        points = [asdict(pair) | {"difference": pair.difference} for pair in pairs]
        print_json({"model": model.name, "parameter": parameter, "points": points, "covered": covered})
        return
    rows = [
        [
            pair.kind,
            *("not found" if value is None else f"{value:.10g}" for value in (pair.dynalyze, pair.pycont)),
            "" if pair.difference is None else f"{pair.difference:.1e}",
        ]
        for pair in pairs
    ]
    title = f"Special points of {model.name} in {parameter}{'' if rows else ': none in either program'}"
    print(Table(title, ["kind", "dynalyze", "PyCont", "difference"], rows))
    for program, (low, high) in zip(("dynalyze", "PyCont"), covered.values(), strict=True):
        print(f"{program} covered {low:.6g} to {high:.6g}.")


COMMANDS = (crosscheck,)
