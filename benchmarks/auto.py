"""AUTO-07p as a peer: Fortran generated from a model, compiled, and run without AUTO's Python layer."""

import os
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import timed
from dynalyze.compile.derivatives import gradients
from dynalyze.compile.graph import Graph, Node
from dynalyze.symbolic.model import Model

NAME = "AUTO-07p"
OBJECTS = sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))
IS_INSTALLED = bool(OBJECTS and shutil.which("gfortran"))

# By the last digit of AUTO's type code. On a Hopf curve, -32 is a generalised Hopf point.
_KINDS = {1: "branch", 2: "fold", 3: "hopf", 5: "cycle_fold", 7: "period_doubling", 8: "torus", -4: "user"}
_KINDS |= {-2: "generalized_hopf", 9: "end", -9: "failure"}
_OPERATIONS = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "scale": "{} * {}", "div": "{} / {}"}
_OPERATIONS |= {"neg": "-{}", "pow": "{} ** {}", "logistic": "1 / (1 + exp(-{}))"}
_OPERATIONS |= {"select": "merge({1}, {2}, {0})"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
# No diagnostics, and no solutions on disk but those of special points.
_DEFAULTS = dict(IPS=1, IRS=0, ILP=1, ISP=2, ISW=1, JAC=1, IID=0, NPR=0, NMX=1500, MXBF=0, IAD=3, IADS=1)
_DEFAULTS |= dict(NTST=20, NCOL=4, ITMX=12, ITNW=7, NWTN=3, DSMIN=1e-9, EPSL=1e-7, EPSU=1e-7, EPSS=1e-5)


class Label(NamedTuple):
    """A labelled solution. `last` is the period of an orbit, or the second parameter on a curve."""

    kind: str
    number: int
    value: float
    last: float


def _assignments(graph: Graph, names: dict[Node, str], targets: Mapping[str, Node]) -> list[str]:
    lines = []
    for node in graph.needed(targets.values()):
        name, *arguments = graph.nodes[node]
        if node in names:
            continue
        if name == "constant":
            names[node] = f"({arguments[0]!r}_8)"
        elif name in _COMPARISONS:
            names[node] = f"({names[arguments[0]]} {_COMPARISONS[name]} {names[arguments[1]]})"
        else:
            template = _OPERATIONS.get(name, f"{name}({', '.join(['{}'] * len(arguments))})")
            names[node] = f"v{node}"
            lines.append(f"v{node} = {template.format(*(names[argument] for argument in arguments))}")
    return lines + [f"{target} = {names[node]}" for target, node in targets.items()]


def fortran(model: Model, free: Sequence[str]) -> str:
    """AUTO's equations file, starting at the model's initial values. It shares all repeated work."""
    kernels = model.structure.kernels
    graph, parameters = kernels._graph, dict(zip(model.parameters, kernels._p, strict=False))
    names = {node: f"({model.parameters[name]!r}_8)" for name, node in parameters.items()}
    unknowns = {node: ("u", i) for i, node in enumerate(kernels._x, 1)}
    unknowns |= {parameters[name]: ("p", i) for i, name in enumerate(free, 1)}
    names |= {node: f"{array}({i})" for node, (array, i) in unknowns.items()}
    slopes = gradients(graph, kernels._f, {node: {node: graph.one} for node in unknowns})
    jacobian = {
        f"dfd{unknowns[by][0]}({row}, {unknowns[by][1]})": node
        for row, entries in enumerate(slopes, 1)
        for by, node in entries.items()
    }
    values = [*model.initial.values(), *(model.parameters[name] for name in free)]
    lines = [
        "subroutine func(n, u, icp, p, ijac, f, dfdu, dfdp)",
        "implicit double precision (a-h, o-z)",
        "dimension u(n), icp(*), p(*), f(n), dfdu(n, n), dfdp(n, *)",
        *_assignments(graph, names, {f"f({row})": node for row, node in enumerate(kernels._f, 1)}),
        "if (ijac == 0) return",
        "dfdu = 0",
        f"if (ijac == 2) dfdp(:, 1:{len(free)}) = 0",
        *_assignments(graph, names, {key: node for key, node in jacobian.items() if "u" in key}),
        "if (ijac == 1) return",
        *_assignments(graph, names, {key: node for key, node in jacobian.items() if "p" in key}),
        "end\nsubroutine stpnt(n, u, p, t)\ndouble precision u(n), p(*), t",
        *(f"{names[node]} = {value!r}_8" for node, value in zip(unknowns, values, strict=True)),
        "end",
        *(f"subroutine {name}\nend" for name in ("bcnd", "icnd", "fopt", "pvls")),
    ]
    return "\n".join(lines) + "\n"


@dataclass
class Auto:
    """One model's program, in its own folder."""

    model: Model
    free: Sequence[str]
    folder: Path

    def compile(self) -> float:
        """Returns the seconds that the compiler took."""
        self.folder.mkdir(exist_ok=True)
        (self.folder / "model.f90").write_text(fortran(self.model, self.free))
        command = ["gfortran", "-O2", "-fopenmp", "model.f90", *map(str, OBJECTS), "-o", "model"]
        return timed(lambda: subprocess.run(command, cwd=self.folder, check=True))

    def run(self, settings: Mapping[str, object]) -> float:
        """Returns the seconds that the program took."""
        constants = _DEFAULTS | {"NDIM": len(self.model.states), "ICP": [1]} | dict(settings)
        (self.folder / "fort.2").write_text("".join(f"{key} = {value}\n" for key, value in constants.items()))
        for name in ("fort.7", "fort.8", "fort.9"):
            (self.folder / name).unlink(missing_ok=True)
        return timed(lambda: subprocess.run(["./model"], cwd=self.folder, capture_output=True))

    def labels(self) -> list[Label]:
        """Those of the last run."""
        found = []
        for fields in map(str.split, (self.folder / "fort.7").read_text().splitlines()):
            if fields and fields[0] != "0" and fields[3] != "0":
                code = int(fields[2])
                kind = _KINDS.get(abs(code) % 10 * (1 if code > 0 else -1), "other")
                found.append(Label(kind, int(fields[3]), float(fields[4]), float(fields[-1])))
        return found

    def keep(self) -> list[Label]:
        """Make the last run's labels the ones from which later runs start."""
        shutil.copy(self.folder / "fort.8", self.folder / "fort.3")
        return self.labels()
