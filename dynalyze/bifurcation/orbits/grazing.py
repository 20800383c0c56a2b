"""How near an orbit with resets comes to meeting a threshold in another way."""

import itertools

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.course import Course
from dynalyze.linalg.basics import Array
from dynalyze.symbolic.events import Event

_FRACTIONS = np.linspace(0, 1, 17)  # of each interval, at which the conditions are looked at
_VALUES, _SLOPES = (meshes.basis(_FRACTIONS, slope).T for slope in (False, True))


def _margin(event: Event, condition: Array, has_fired: bool, fires: bool) -> float:
    """For one stretch between actions. `condition` holds the values at each interval's knots."""
    y, slopes = (condition @ _VALUES).ravel(), (condition @ _SLOPES).ravel()
    side = event.direction or -np.sign(y[len(y) // 2])
    y, slopes = side * y, side * slopes
    turns = np.flatnonzero((slopes[:-1] > 0) != (slopes[1:] > 0))
    gaps = np.diff(np.tile(_FRACTIONS, len(condition))).clip(0)[turns]
    y[turns] += slopes[turns] ** 2 / (slopes[turns] - slopes[turns + 1]) * gaps / 2
    is_level = event.rule == "level"
    inner = y[has_fired and not is_level : len(y) - fires]
    is_crossed = ((inner[:-1] <= 0) & (inner[1:] > 0)).any() or (is_level and y[0] > 0)
    # An end at another action is as near as a turn: there two events would change their order.
    near = np.concatenate([y[turns], y[:1][: is_level or not has_fired], y[-1:][: not fires]])
    margin = np.abs(near).min(initial=np.inf) * (-1 if is_crossed else 1)
    return min(margin, slopes[-1]) if fires else margin


def clearance(course: Course, actions: Array, conditions: Array) -> float:
    """Negative if a reset would fire at any other time than the orbit has it, and zero at a grazing.

    `conditions` has the shape (intervals, 5, resets).
    """
    edges, least = np.union1d([0, len(actions)], np.flatnonzero(actions) + 1), 1.0
    for k, event in enumerate(course.resets):
        is_resting, size = course.resting(actions, k), np.abs(conditions[..., k]).max() + 1e-300
        for first, end in itertools.pairwise(edges):
            if not is_resting[first]:
                has_fired, fires = actions[[first - 1, end - 1]] == k + 1
                least = min(
                    least, _margin(event, conditions[first:end, :, k] / size, bool(has_fired), bool(fires))
                )
    return float(least)
