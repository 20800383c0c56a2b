"""A model's delays as parameters, and its past as pieces of polynomials."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.integration.inputs import Array
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.structure import Structure

DEGREE = 4  # of each piece, as of the solver's own interpolant
MAX_PIECES = 100_000  # of a history
_NODES = (1 - np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))) / 2
_CHECKS = np.array([1e-9, 0.37, 1 - 1e-9])
_SHORTEST = 1e-13  # of the history: a piece is not halved further, as at a jump


@functools.lru_cache(maxsize=32)
def lag_names(structure: Structure) -> dict[sp.Expr, str]:
    """A free name for each delayed value."""
    names: dict[sp.Expr, str] = {}
    for term in structure.delays:
        free = (f"{term.args[0]}_delayed_{number}" for number in itertools.count(1))
        names[term] = next(n for n in free if n not in structure.names and n not in names.values())
    return names


def replaced_delays(model: Model, terms: Mapping[sp.Expr, sp.Expr]) -> dict[str, dict[str, sp.Expr]]:
    """For `Model.replace`: the equations and definitions, with something else for each delayed value."""
    parts = {"equations": model.equations, "definitions": model.definitions}
    return {key: {name: value.xreplace(terms) for name, value in part.items()} for key, part in parts.items()}


def undelayed(model: Model) -> Model:
    """The model with a last parameter in place of each delayed value."""
    names = lag_names(model.structure)
    symbols = {term: sp.Symbol(name) for term, name in names.items()}
    return model.replace(
        **replaced_delays(model, symbols),
        parameters={**model.parameters, **dict.fromkeys(names.values(), 0.0)},
        history={},
    )


def _course(name: str, given: Any, flow: Model, longest: float) -> tuple[Callable[[Array], Any], Array]:
    """One state's history as a function of times, and the times of its known kinks."""
    if isinstance(given, str | sp.Expr):
        if flow.structure.dependencies([flow.replace(history={name: given}).history[name]]) & {*flow.states}:
            raise DynalyzeError(f"The history of {name} may use t and parameters, but no state.")
        return lambda t: flow.evaluate(given, np.zeros((len(t), len(flow.states))), t), np.empty(0)
    if callable(given):
        return lambda t: [given(each) for each in t.tolist()], np.empty(0)
    try:
        array = np.array(given, float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim == 0:
        return lambda t: np.full(len(t), array), np.empty(0)
    if array.ndim != 2 or len(array) != 2 or array.shape[1] < 2 or not (np.diff(array[0]) > 0).all():
        raise DynalyzeError(
            f"The history of {name} must be a number, an expression in t, a function of time, or a pair "
            "(rising times, values)."
        )
    if array[0, 0] > -longest * (1 - 1e-9) or array[0, -1] < -1e-9 * longest:
        raise DynalyzeError(
            f"The history of {name} runs from t = {array[0, 0]:g} to {array[0, -1]:g}, but the delays need "
            f"it from {-longest:g} to 0."
        )
    return lambda t: np.interp(t, *array), array[0]


class History:
    """The states before t = 0. One that is not given stays at its initial value."""

    def __init__(self, flow: Model, given: Mapping[str, Any], longest: float) -> None:
        for name in given.keys() - set(flow.states):
            raise DynalyzeError(f"The history names {name!r}, no state.{suggestion(name, flow.states)}")
        whole = {**flow.initial, **given}
        courses = {name: _course(name, each, flow, longest) for name, each in whole.items()}
        self._courses, self.longest = {name: course for name, (course, _) in courses.items()}, longest
        self.knots = np.unique(np.concatenate([knots for _, knots in courses.values()]).clip(-longest, 0))

    def __call__(self, t: Array) -> Array:
        """Shape (*t.shape, states)."""
        columns = []
        for name, course in self._courses.items():
            try:
                columns.append(np.broadcast_to(np.array(course(t.ravel()), float), t.size))
            except (TypeError, ValueError) as error:
                raise DynalyzeError(f"The history of {name} does not give a number: {error}") from error
            if not np.isfinite(columns[-1]).all():
                raise DynalyzeError(f"The history of {name} is not finite.")
        return np.column_stack(columns).reshape(*t.shape, -1)

    def pieces(self, rtol: float) -> tuple[Array, Array]:
        """Their starts, and coefficients in the fraction of each, shape (pieces, DEGREE + 1, states)."""
        edges = np.union1d(np.linspace(-self.longest, 0, 65), self.knots)
        starts, widths, kept = edges[:-1], np.diff(edges), list[tuple[Array, Array]]()
        allowed = max(rtol, 1e-12) * np.abs(self(edges)).max(axis=0)
        while len(starts):
            if len(starts) + sum(len(each) for each, _ in kept) > MAX_PIECES + len(self.knots):
                raise DynalyzeError(f"The history is too rough for {MAX_PIECES} pieces. Give it as samples.")
            values = self(starts[:, None] + widths[:, None] * np.append(_NODES, _CHECKS))
            fitted = np.linalg.solve(np.vander(_NODES, increasing=True), values[:, : DEGREE + 1])
            misses = np.vander(_CHECKS, DEGREE + 1, increasing=True) @ fitted - values[:, DEGREE + 1 :]
            allowed = np.maximum(allowed, max(rtol, 1e-12) * np.abs(values).max(axis=(0, 1)))
            is_done = (np.abs(misses) <= allowed).all(axis=(1, 2)) | (widths < _SHORTEST * self.longest)
            kept.append((starts[is_done], fitted[is_done]))
            starts, widths = starts[~is_done], widths[~is_done] / 2
            starts, widths = np.append(starts, starts + widths), np.tile(widths, 2)
        starts, fitted = (np.concatenate(each) for each in zip(*kept, strict=True))
        return np.sort(starts), fitted[np.argsort(starts)]
