"""The stable and unstable manifolds of saddles in a plane."""

import warnings
from collections.abc import Sequence

import numpy as np

from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.simulation import simulate
from dynalyze.symbolic.model import Model

_FIRST = 1e-5  # of the view: the distance along the eigenvector, with an error of its square
_E_FOLDS, _MOST_RUNS = 2.0, 60  # of the saddle's own rate in the first run, and the runs for one piece
_SLOWER = 1.15  # each run is so much longer than the last
_LONGEST, _SETTLED = 8.0, 1e-4  # in widths of the view: a piece's length, and a move that is none
_MOST_SADDLES = 12


def _piece(model: Model, start: Array, duration: float, box: Array) -> Array:
    """The path from a start, until it leaves the view, meets a threshold, settles or is long enough."""
    size, parts, length = box[1] - box[0], [start[None]], 0.0
    for _ in range(_MOST_RUNS):
        try:
            with warnings.catch_warnings(action="ignore", category=DynalyzeWarning):
                x = simulate(model, duration, initial=parts[-1][-1], rtol=1e-7).x[1:]
        except DynalyzeError:  # it runs away within this time
            duration /= 4
            continue
        strides = np.hypot(*(np.diff(x, axis=0, prepend=parts[-1][-1:]) / size).T).cumsum()
        is_over = (np.abs(x - box.mean(axis=0)) > size / 2).any(axis=1) | (length + strides > _LONGEST)
        parts.append(x[: int(is_over.argmax()) + 1] if is_over.any() else x)
        if is_over.any() or strides[-1] < _SETTLED * length:
            break
        length, duration = length + strides[-1], _SLOWER * duration
    return np.concatenate(parts)


def _before_reset(model: Model, path: Array) -> Array:
    is_past = np.zeros(len(path), bool)
    for event in (event for event in model.events if event.reset):
        sides = np.sign(model.evaluate(event.condition, path))
        is_past |= sides != sides[0]
    return path[: int(is_past.argmax())] if is_past.any() else path


def saddle_manifolds(model: Model, saddles: Sequence[Array], box: Array) -> dict[str, list[Array]]:
    """Pieces of shape (points, 2) that begin at a saddle. `box` holds the corners of the view."""
    found: dict[str, list[Array]] = {"stable": [], "unstable": []}
    if not 0 < len(saddles) <= _MOST_SADDLES:
        return found
    backwards = {name: -rate for name, rate in model.equations.items()}
    flows = {"unstable": model.replace(events=()), "stable": model.replace(equations=backwards, events=())}
    for saddle in saddles:
        rates, vectors = np.linalg.eig(model.jacobian(saddle))
        for rate, vector in zip(rates.real, vectors.real.T, strict=True):
            name, step = (
                "unstable" if rate > 0 else "stable",
                _FIRST * vector / np.abs(vector / np.ptp(box, axis=0)).max(),
            )
            for start in (saddle + step, saddle - step):
                path = np.vstack([saddle, _piece(flows[name], start, _E_FOLDS / abs(rate), box)])
                found[name].append(_before_reset(model, path))
    return found
