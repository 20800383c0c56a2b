"""A Brian2 group's threshold, reset and refractoriness as events."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from dynalyze.symbolic.events import Event, after, in_safe_order
from dynalyze.symbolic.expressions import TIME, dependencies
from dynalyze.symbolic.functions import greater, is_larger, is_truth
from dynalyze.symbolic.limits import MAX_EXPRESSION_LENGTH

LAST, FREE = sp.symbols("lastspike not_refractory")


@dataclass
class Group:
    """A group's equations while its spiking is added to them. `held` are `(unless refractory)`."""

    equations: dict[str, sp.Expr]
    definitions: dict[str, sp.Expr]  # in order of use
    held: tuple[str, ...]
    events: list[Event] = field(default_factory=list)


def _folded(
    statements: Sequence[tuple[str, sp.Expr]],
    temporaries: Collection[str],
    definitions: Mapping[str, sp.Expr],
) -> tuple[dict[str, sp.Expr], bool]:
    """One assignment for each variable, and whether they must be simultaneous."""
    if not temporaries and len(dict(statements)) == len(statements):
        return dict(statements), False
    values: dict[str, sp.Expr] = {}
    for name, value in statements:
        values[name] = after(value, values, definitions)
        if is_larger(values[name], MAX_EXPRESSION_LENGTH // 10):
            raise ValueError(f"written out, {name} passes the limit of {MAX_EXPRESSION_LENGTH // 10} terms")
    values = {name: value for name, value in values.items() if name not in temporaries}
    safe = in_safe_order(values, definitions)
    return safe or values, safe is None


def implied_rule(
    threshold: sp.Expr, reset: Collection[str], time: sp.Expr, definitions: Mapping[str, sp.Expr]
) -> str:
    """Brian2 fires at every step above the threshold. Where nothing would end that, the crossing is meant."""
    return "crossing" if time == 0 and dependencies(definitions, [threshold]).isdisjoint(reset) else "level"


def add_spiking(
    group: Group,
    threshold: sp.Expr,
    statements: Sequence[tuple[str, sp.Expr]],
    temporaries: Collection[str],
    refractory: sp.Expr,
    rule: str | None,
) -> None:
    """`refractory` is a time or a condition. `rule` replaces the one that these arguments imply."""
    parts = [threshold, refractory, *(value for _, value in statements), *group.equations.values()]
    used = dependencies(group.definitions, [*parts, *group.definitions.values()]) - group.equations.keys()
    used -= group.definitions.keys()
    is_same = isinstance(refractory, sp.Heaviside) and refractory.args[0] == threshold.args[0]
    is_same |= refractory == threshold
    implied, time, first, more = "level", sp.S.Zero, [], []
    gate = sp.S.One  # the factor of the held states' derivatives
    if is_same and not group.held and FREE.name not in used:
        implied = "onset"  # Brian2's way to fire once each time
    elif is_truth(refractory):
        # The cell becomes refractory as it fires, and stays so for as long as the condition holds.
        lasting, gate = threshold if is_same else refractory, FREE
        threshold, first = threshold * greater(FREE, sp.S.Zero), [(FREE.name, sp.S.Zero)]
        more = [Event(greater(sp.S.One, FREE) * (1 - lasting), {FREE.name: 1}, rule="level")]
    else:
        is_moving = not dependencies(group.definitions, [refractory]).isdisjoint(["t", *group.equations])
        if is_moving or FREE.name in used:
            group.definitions = {**group.definitions, FREE.name: greater(TIME - LAST, refractory, True)}
            used.add(LAST.name)
        if is_moving:  # Brian2 compares the time since the spike with the present value
            threshold, gate = threshold * group.definitions[FREE.name], FREE
        else:
            time = refractory
            implied = implied_rule(threshold, dict(statements), time, group.definitions)
    first += [(LAST.name, TIME)] * (LAST.name in used)
    reset, is_swap = _folded([*first, *statements], temporaries, group.definitions)
    held = group.held if time != 0 or gate != 1 else None
    spike = Event(threshold, reset, 1, time, held, rule=rule or implied, simultaneous=is_swap)
    group.events = [spike, *more]
    group.equations |= {name: gate * group.equations[name] for name in group.held}
    group.equations |= {name: sp.S.Zero for name in reset if name not in group.equations}
