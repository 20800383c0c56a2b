"""The events' triggers and a model's switches, compiled for the stepper to watch."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from dynalyze.integration.breaks import Switch
from dynalyze.integration.crossings import CELL, SIDE
from dynalyze.integration.inputs import Array
from dynalyze.symbolic.functions import where
from dynalyze.symbolic.kernels import Kernels
from dynalyze.symbolic.triggers import Trigger

_TINY = sp.Rational(1, 2**900)  # stands for zero where zero belongs to one side
_UNIT = float(_TINY)


class Rules(NamedTuple):
    """Which triggers fire and which hold, and their memory after a step, at the start and after a reset."""

    fires: Array
    holds: Array
    memory: Array
    at_start: Array
    after_reset: Array


class Watch:
    """Columns whose change ends a step, and the triggers' rules over the values that the columns show.

    Attributes:
        kernel: Gives the columns.
        owner: For each of the triggers' watched values, its trigger.
        keeper: For each number of memory, its trigger.
    """

    def __init__(self, kernels: Kernels, triggers: tuple[Trigger, ...], switches: tuple[Switch, ...]) -> None:
        columns, first, is_piece = list[Switch](), list[int](), list[bool]()
        for trigger in triggers:
            for difference, sides in trigger.differences.items():
                first.append(len(columns))
                sided = [where(difference, difference, side * _TINY) for side in sorted(sides)]
                columns += map(Switch, sided or [difference])
            for piece in trigger.pieces:
                first.append(len(columns))
                columns.append(Switch(2 * piece + sp.S.Half, is_stepped=True))
            is_piece += [False] * len(trigger.differences) + [True] * len(trigger.pieces)
        columns += switches
        self.kernel = kernels.quantities(tuple(column.value for column in columns))
        self._is_stepped = np.array([column.is_stepped for column in columns], dtype=bool)
        self._first, self._is_piece = np.array(first, dtype=int), np.array(is_piece, dtype=bool)
        self._count = count = len(triggers)
        self.owner = np.repeat(np.arange(count), [len(trigger.watched) for trigger in triggers])
        self.keeper = np.repeat(np.arange(count), [trigger.size for trigger in triggers])
        self._is_narrow = np.array([trigger.is_narrow for trigger in triggers])[self.owner]
        self.has_narrow = bool(self._is_narrow.any())
        # A plain difference at zero is watched for leaving inwards if its trigger is armed, or else outwards.
        self._plain = [
            (
                first[self.owner.searchsorted(number)],
                self.keeper.searchsorted(number),
                trigger.event.direction,
            )
            for number, trigger in enumerate(triggers)
            if trigger.size and not any(trigger.differences.values())
        ]
        self._compile_rules(triggers)

    def _compile_rules(self, triggers: tuple[Trigger, ...]) -> None:
        sizes = (len(self.owner), len(self.keeper), self._count, 1)
        groups = [[sp.Symbol(f"{g}{k}") for k in range(n)] for g, n in zip("vmfs", sizes, strict=True)]
        values, memory, free, flow = map(iter, groups)
        (is_flow,), outputs = flow, [list[sp.Expr]() for _ in range(5)]
        for trigger in triggers:
            own, old = [next(values) for _ in trigger.watched], list(itertools.islice(memory, trigger.size))
            fires, new = trigger.step(old, next(free), is_flow, own)
            parts = ([fires], [trigger.holds(own)], new, trigger.start(own), trigger.after_reset(own))
            for output, part in zip(outputs, parts, strict=True):
                output += part
        rules = Kernels([symbol.name for group in groups for symbol in group], [], {}, {})
        self._rules, self._p = rules.quantities(tuple(itertools.chain(*outputs))), rules.vector({})
        ends = [0, *itertools.accumulate(map(len, outputs))]
        self._parts = [slice(*pair) for pair in itertools.pairwise(ends)]

    def values(self, columns: Array) -> Array:
        """What the triggers read."""
        values = columns[self._first]
        values[np.abs(values) == _UNIT] = 0.0
        return values

    def rules(self, values: Array, memory: Array, free: NDArray[np.bool_], flow: bool) -> Rules:
        """See `Trigger.step`."""
        outputs = self._rules(np.concatenate([values, memory, free, [flow]]), self._p)
        return Rules(*[outputs[part] for part in self._parts])

    def meeting(self, previous: Array, values: Array, ahead: Array) -> NDArray[np.bool_]:
        """The differences of narrow conditions that have just come to within an instant of zero."""
        has_jumped = np.isin(self.owner, self.owner[self._is_piece & (values != previous)])
        has_come = has_jumped | (np.sign(values) != np.sign(previous)) & (previous != 0)
        return self._is_narrow & ~self._is_piece & has_come & (np.abs(values) <= np.abs(ahead - values))

    def note(self, g: Array, columns: Array, memory: Array) -> None:
        """Tell the stepper where each column stands. One at zero stays on the side that it had."""
        np.copyto(g[SIDE], np.sign(columns), where=np.abs(columns) > 0)
        g[CELL] = np.where(self._is_stepped, np.floor(columns), np.nan)
        for column, slot, direction in self._plain:
            if columns[column] == 0:
                g[SIDE, column] = -direction if memory[slot] else direction


watch_of = functools.lru_cache(maxsize=32)(Watch)
