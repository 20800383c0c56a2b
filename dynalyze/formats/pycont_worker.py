"""Runs PyCont on a job from standard input, in a process of its own.

PyDSTool 0.91 predates Python 3.10 and NumPy 2. Reviving it alters global modules, so nothing else may
import this module's work into a user's process.
"""

import builtins
import contextlib
import json
import sys
import time
import types
from collections import abc
from typing import Any


class _StandIn(types.ModuleType):
    """A removed module that PyDSTool imports, but does not need for equilibria."""

    sym_name: dict[int, str] = {}  # noqa: RUF012

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *arguments, **options: ""


def _revive() -> Any:
    import collections

    import numpy as np
    import scipy
    import scipy.special

    distutils = ["distutils", "distutils.core", "distutils.sysconfig", "distutils.util"]
    for name in ["parser", "symbol", *distutils, "numpy.distutils", "numpy.distutils.core"]:
        sys.modules[name] = _StandIn(name)
    sys.modules["matplotlib"] = None  # type: ignore[assignment]  # nothing is drawn
    removed = dict(Inf=np.inf, NaN=np.nan, float=float, int=int, complex=complex, float_=np.float64)
    removed |= dict(int_=np.int64, complex_=np.complex128, alltrue=np.all, sometrue=np.any, product=np.prod)
    removed |= dict(int0=np.intp, unicode_=np.str_, mat=np.asmatrix, who=None, object=object)
    vars(np).update(removed)
    vars(scipy).update(
        {name: v for name, v in vars(np).items() if not hasattr(scipy, name) and name[0] != "_"}
    )
    scipy.special.__getattr__ = _StandIn("special").__getattr__  # PyDSTool lists some that have been removed
    vars(collections).update({name: getattr(abc, name) for name in abc.__all__})
    import PyDSTool

    # From Python 3.13, exec no longer leaves its definitions among a function's locals.
    scope = vars(sys.modules["PyDSTool.Generator.ODEsystem"])
    scope.update(exec=lambda code: builtins.exec(code, scope), locals=lambda: scope)
    return PyDSTool


def _follow(job: dict[str, Any]) -> dict[str, Any]:
    dst, free = _revive(), job["parameter"]
    system = dst.args(name="model", varspecs=job["equations"], pars=job["parameters"], ics=job["initial"])
    system.fnspecs = {name: tuple(definition) for name, definition in job["functions"].items()}
    system.pdomain = {free: job["span"]}
    continuation = dst.ContClass(dst.Generator.Vode_ODEsystem(system))
    points, values, failures, seconds = [], [], [], 0.0
    for direction in ("forward", "backward"):
        settings = dst.args(name=direction, type="EP-C", freepars=[free], verbosity=0, **job["settings"])
        settings.LocBifPoints, settings.StopAtPoints = ["LP", "H", "BP", "B"], ["B"]
        began = time.perf_counter()
        try:
            continuation.newCurve(settings)
            getattr(continuation[direction], direction)()
        except Exception as error:  # PyCont fails in many ways, and the other direction may still work
            failures.append(f"{direction}: {type(error).__name__}: {str(error)[:200]}")
            continue
        finally:
            seconds += time.perf_counter() - began
        curve = continuation[direction]
        values += [float(value) for value in curve.sol[free]]
        for label in ("LP", "H", "BP"):
            for found in curve.BifPoints[label].found:
                points.append({"label": label, "at": {name: float(v) for name, v in found.X.items()}})
    return {"points": points, "values": values, "failures": failures, "seconds": seconds}


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):
        answer = _follow(json.load(sys.stdin))
    json.dump(answer, sys.stdout)
