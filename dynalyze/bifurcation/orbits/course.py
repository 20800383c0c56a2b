"""Resets, refractory times and periodic forcing, as jumps in an autonomous flow.

The states are followed by clocks: time itself in a forced model, and for each reset with a refractory time
what is left of that. Each interval of a mesh ends in an action: k + 1 if reset k fires, -(k + 1) if its
refractory time ends, and 0 for none. Forcing and turning angles are jumps too, at the end of the period.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from dynalyze.bifurcation.idle_events import true_resets
from dynalyze.bifurcation.system import System
from dynalyze.compile.terms import derivative
from dynalyze.linalg.basics import Array
from dynalyze.symbolic.model import Model

Residual = Callable[..., list[Any]]


class Course:
    """`size` counts the states and the clocks. `clocks` has the place of each reset's clock."""

    def __init__(self, source: Model, names: tuple[str, ...], forcing_period: sp.Expr | None) -> None:
        self.resets, self.names, self.forcing_period = true_resets(source), names, forcing_period
        self._definitions, self.is_forced = source.definitions, forcing_period is not None
        timed = [k for k, event in enumerate(self.resets) if event.refractory != 0]
        self.clocks = {k: place for place, k in enumerate(timed, len(names) + self.is_forced)}
        self.size = len(names) + self.is_forced + len(timed)
        # A residual's identity is the key to its compiled code.
        self.flowing, self.jumping = functools.cache(self._flowing), functools.cache(self._jumping)

    def _with_clocks(self, flow: Any) -> Callable[..., Any]:
        n = len(self.names)

        def extended(z: Any, values: Any, of: Any = ()) -> Any:
            found = flow(z[:n], values, z[n : n + self.is_forced], of)
            rates = [0 * z[0] + rate for rate in [1] * self.is_forced + [-1] * len(self.clocks)]
            return found if of else np.array([*found, *rates], dtype=object)

        return extended

    def _flowing(self, equations: Residual) -> Residual:
        """A curve's equations, for a flow that has the clocks too."""
        return lambda flow, **unknowns: equations(self._with_clocks(flow), **unknowns)

    def _jumping(self, action: int, components: tuple[str, ...]) -> Residual:
        """The components after an action; then its guard, which is zero; and last the forcing's period.

        `moving` is that before and after. Components after the first are perturbations, which cross by the
        saltation matrix (di Bernardo, Budd, Champneys and Kowalczyk 2008).
        """

        def residual(flow: Any, x: Any, values: Any, moving: Any, **others: Any) -> list[Any]:
            flow, new, k = self._with_clocks(flow), x.copy(), abs(action) - 1
            carried, guards = [others[name] for name in components[1:]], []
            if action > 0:
                event, jump = self.resets[k], self.resets[k].jump(self._definitions)
                new[: len(self.names)] = flow(
                    x, values, [jump.get(name, sp.Symbol(name)) for name in self.names]
                )
                guards = [*flow(x, values, [event.condition])]
                if k in self.clocks:
                    (new[self.clocks[k]],) = flow(new, values, [event.refractory])
            elif action < 0:
                guards, new[self.clocks[k]] = [x[self.clocks[k]]], 0 * x[0]
            if guards and carried:
                before, both = moving[0] * flow(x, values), np.append(new, guards)
                *kept, rate = derivative(both, x, before)
                moved = (derivative(both, x, v) for v in carried)
                carried = [v[:-1] + (moving[1] * flow(new, values) - kept) * (v[-1] / rate) for v in moved]
            return [new, *carried, guards, flow(x, values, [self.forcing_period]) if self.is_forced else []]

        return residual

    def guards(self, flow: Any, x: Any, values: Any, **others: Any) -> list[Any]:
        """The condition of each reset."""
        return [self._with_clocks(flow)(x, values, [event.condition for event in self.resets])]

    def resting(self, actions: Array, k: int) -> NDArray[np.bool_]:
        """For each interval, whether reset k is refractory in it."""
        own = np.flatnonzero(np.abs(actions) == k + 1)
        if not len(own):
            return np.zeros(len(actions), bool)
        return actions[own[np.searchsorted(own, np.arange(len(actions))) % len(own)]] < 0

    def moving(self, actions: Array) -> Array:
        """1 where a state or a clock moves, and 0 where it is held. Shape (intervals, size)."""
        mask = np.ones((len(actions), self.size))
        for k, clock in self.clocks.items():
            mask[:, clock] = is_resting = self.resting(actions, k)
            held = [self.names.index(name) for name in self.resets[k].held or () if name in self.names]
            mask[np.flatnonzero(is_resting)[:, None], held] = 0
        return mask


@functools.lru_cache(16)
def _course(holder: "_Same", names: tuple[str, ...], forcing_period: sp.Expr | None) -> Course:
    return Course(holder.model, names, forcing_period)


class _Same:
    """Models that differ only in their numbers share a course."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def __hash__(self) -> int:
        return id(self.model.structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.model.structure is self.model.structure


def course_of(system: System) -> Course:
    return _course(_Same(system.source), tuple(system.model.states), system.forcing_period)
