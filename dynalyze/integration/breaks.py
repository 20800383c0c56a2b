"""Where a model's equations jump or turn sharply, so that no step passes over a brief pulse.

What depends on time alone is found beforehand, by bisection with interval arithmetic. What depends on the
states is watched during the integration.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.integration.intervals import Array, enclose
from dynalyze.symbolic.expressions import names_in, to_text
from dynalyze.symbolic.functions import where
from dynalyze.symbolic.structure import Structure
from dynalyze.symbolic.triggers import Trigger

MAX_BREAKS = 2_000_000
_SPLIT = 8  # pieces into which an undecided interval is cut
_RESOLUTION = 2e-14  # of the duration: wider than the rounding error of an expression's time
_JUMPING = (sp.Heaviside, sp.sign, sp.Abs, where, sp.floor, sp.ceiling, sp.Max, sp.Min)


@dataclass(frozen=True)
class Switch:
    """Something changes as `value` crosses zero, or any whole number if `is_stepped`."""

    value: sp.Expr
    is_stepped: bool = False


def _jumps(node: sp.Expr) -> Iterator[Switch]:
    if isinstance(node, sp.Heaviside | sp.sign | sp.Abs | where):
        yield Switch(node.args[0])
    elif isinstance(node, sp.floor | sp.ceiling):
        yield Switch(node.args[0], is_stepped=True)
    elif isinstance(node, sp.Max | sp.Min):
        yield from (Switch(a - b) for k, a in enumerate(node.args[:8]) for b in node.args[k + 1 :])


def _bends(node: sp.Expr) -> Iterator[Switch]:
    """Points on the flanks of smooth pulses, such as a narrow Gaussian."""
    if isinstance(node, sp.exp | sp.tanh | sp.erf | sp.erfc | sp.cosh):
        scaled = node.args[0] / (8 if isinstance(node, sp.exp) else 4) + sp.Rational(1, 10)
        yield Switch(sp.Min(sp.Max(scaled, -4, evaluate=False), 4, evaluate=False), is_stepped=True)
    elif node.is_Pow and not (node.exp.is_number and abs(node.exp) < 8):
        yield from (Switch(node - level) for level in (sp.S.Half, -sp.S.Half))


@functools.lru_cache(maxsize=64)
def switches(
    structure: Structure, triggers: tuple[Trigger, ...], varying: frozenset[str]
) -> tuple[tuple[Switch, ...], tuple[Switch, ...]]:
    """The switches that depend on time alone, and those that depend on states or on `varying` parameters."""
    conditions = [difference for trigger in triggers for difference in trigger.differences]
    roots = [*structure.equations.values(), *conditions]
    moving, timed = structure.dependents([*structure.states, *varying]), structure.dependents(["t"])

    def nodes(expressions: list[sp.Expr], *kinds: type) -> list[sp.Expr]:
        used = structure.dependencies(expressions)
        whole = [*expressions, *(value for name, value in structure.definitions.items() if name in used)]
        return sorted(set().union(*(e.atoms(*kinds) for e in whole)), key=sp.default_sort_key)

    def is_timed(expression: sp.Expr) -> bool:
        return bool(names_in(expression) & timed) and not names_in(expression) & moving

    jumps = [s for node in nodes(roots, *_JUMPING) for s in _jumps(node)]
    watched = [s for s in jumps if names_in(s.value) & moving]
    known = [s for s in [*jumps, *map(Switch, conditions)] if is_timed(s.value)]
    if "t" in structure.dependencies(roots):
        known += [s for node in nodes(roots, sp.Function, sp.Pow) if is_timed(node) for s in _bends(node)]
        # The states need not feel a wave in a threshold, and then their steps would not resolve it.
        waves = nodes([*conditions, *(s.value for s in watched)], sp.sin, sp.cos)
        known += [Switch(4 * wave.args[0] / sp.pi, True) for wave in waves if is_timed(wave)]
    return tuple(dict.fromkeys(known)), tuple(dict.fromkeys(watched))


def break_times(
    switch: Switch, duration: float, parameters: Mapping[str, float], definitions: Mapping[str, sp.Expr]
) -> Array:
    """Times just before and just after each change of a switch that depends on time alone."""
    starts, width = np.zeros(1), duration
    while len(starts) and width > _RESOLUTION * duration:
        pieces = max(_SPLIT, 512 // len(starts))
        pieces = min(pieces, int(2 * width / (_RESOLUTION * duration)))
        width /= pieces
        starts = (starts[:, None] + width * np.arange(pieces)).ravel()
        ends = starts + width + 1e-15 * duration
        low, high = enclose(switch.value, (starts, ends), parameters, definitions)
        classify = np.floor if switch.is_stepped else np.sign
        undecided = np.broadcast_to(classify(low) < classify(high), starts.shape)
        if undecided.sum() > MAX_BREAKS:
            raise DynalyzeError(
                f"The switch on {to_text(switch.value)[:60]} changes too often, or stays too near its edge, "
                f"for the limit of {MAX_BREAKS} changes in one run. Shorten the run, or simplify it."
            )
        starts = starts[undecided]
    is_first = np.diff(starts, prepend=-np.inf) > 1.5 * width
    margin = _RESOLUTION * duration
    return np.concatenate([starts[is_first] - margin, starts[np.roll(is_first, -1)] + width + margin])
