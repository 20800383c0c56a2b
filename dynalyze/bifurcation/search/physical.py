"""Which states are concentrations or gates, whose values beyond their limits mean nothing."""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from dynalyze.bifurcation.delays import relaxing
from dynalyze.bifurcation.system import System, concentration_bounds
from dynalyze.continuation.problem import Array
from dynalyze.symbolic.model import Model

_SAMPLES = 48
_DECADES = 3  # above and below its size, over which a concentration is sampled
_NEARBY = 0.3  # of a state's size
_NEARLY_ZERO = 1e-13  # of a state's size: a logarithm is still finite there


def _saturating(model: Model) -> set[str]:
    """The states in a denominator, a root or a logarithm, as in the laws of Michaelis, Hill and Nernst."""
    reached: dict[sp.Expr, set[str]] = {sp.Symbol(name): {name} for name in model.states}
    found: set[str] = set()

    def reach(expression: sp.Expr) -> set[str]:
        """The states of which an expression is an algebraic function."""
        if expression not in reached:
            parts = [reach(argument) for argument in expression.args]
            is_singular = expression.is_Pow and not (expression.exp.is_Integer and expression.exp > 0)
            if is_singular or isinstance(expression, sp.log):
                found.update(parts[0])
            if expression.is_Add or expression.is_Mul:
                reached[expression] = set().union(*parts)
            else:
                reached[expression] = parts[0] if expression.is_Pow else set()
        return reached[expression]

    for name, value in model.definitions.items():
        reached[sp.Symbol(name)] = reach(value)
    for value in model.equations.values():
        reach(value)
    return found


class _Flow:
    """The equations at sampled states and values, with the `positive` states positive."""

    def __init__(self, system: System) -> None:
        self.system, random, shape = system, np.random.default_rng(0), (_SAMPLES, system.size)
        self.sizes = system.state_sizes(system.initial)
        self.p = np.tile(system.kernels.vector(system.model.parameters), (_SAMPLES, 1))
        self.p[:, system.indices[0]] = np.linspace(*system.ranges[system.free[0]], _SAMPLES)
        self._positive = self.sizes * 10 ** random.uniform(-_DECADES, _DECADES, shape)
        self._signed = self._positive * random.choice([-1, 1], shape)
        self._guesses = system.initial + _NEARBY * self.sizes * random.uniform(-1, 1, shape)

    def states(self, positive: NDArray[np.bool_], at_guess: bool = False) -> Array:
        return np.where(positive, self._positive, self._guesses if at_guess else self._signed)

    def __call__(self, x: Array) -> Array:
        return self.system.kernels.rhs(x, self.p)

    def with_state(self, x: Array, index: int, multiple: float) -> Array:
        """The slope of one state, when it is this multiple of its size."""
        moved = x.copy()
        moved[:, index] = multiple * self.sizes[index]
        return self(moved)[:, index]

    def points_inward(self, x: Array, index: int) -> bool:
        """Whether the state cannot fall through zero. A slope that vanishes with the state counts as zero."""
        at_zero, beside = (self.with_state(x, index, k * _NEARLY_ZERO) for k in (1, 1e6))
        is_defined = ~np.isnan(at_zero)
        return bool(is_defined.any() and (at_zero >= -np.abs(beside - at_zero))[is_defined].all())

    def is_mirrored(self, x: Array, flipped: NDArray[np.bool_]) -> bool:
        """Whether changing the sign of some states takes solutions to solutions, as at a pitchfork."""
        signs = np.where(flipped, -1, 1)
        return np.allclose(self(signs * x), signs * self(x), rtol=1e-9, atol=0)

    def is_mass_action(self, x: Array, index: int) -> bool:
        """Whether the state's own rate of growth or loss depends on the other states."""
        others = np.roll(x, 1, axis=0)
        here, there = (self.with_state(y, index, 2) - self.with_state(y, index, 1) for y in (x, others))
        rounding = 1e-9 * sum(np.abs(self.with_state(y, index, 2)) for y in (x, others))
        return bool((np.abs(here - there) > rounding).any())

    def is_linear(self, x: Array, index: int) -> bool:
        low, middle, high = (self.with_state(x, index, multiple) for multiple in (0, 1, 2))
        return bool((np.abs(low - 2 * middle + high) <= 1e-9 * (np.abs(low) + np.abs(high))).all())


def _kinetic(system: System) -> list[str]:
    """A state is taken for a concentration if it starts at or above zero, cannot become negative, has no
    mirror symmetry, and is in a model with a law of kinetics. A plain cubic or a pitchfork is not one.
    """
    names, flow = system.model.states, _Flow(system)
    saturates = np.isin(names, list(_saturating(system.model)))
    kept = system.initial >= 0
    while True:
        # Where a voltage drives a concentration, the inflow turns round at voltages that are never reached.
        stays = [
            kept[i] and flow.points_inward(flow.states(kept, at_guess=saturates[i]), i)
            for i in range(len(names))
        ]
        if stays == kept.tolist():
            break
        kept = np.array(stays)
    x, alone = flow.states(kept), np.eye(len(names), dtype=bool)
    pattern = np.zeros_like(alone)
    pattern[system.kernels.pattern] = True
    mirrors = [group & kept for group in (kept, *alone[kept], *(pattern & pattern.T | alone)[kept])]
    kept = kept & ~np.any([group * flow.is_mirrored(x, group) for group in mirrors], axis=0)
    indices = np.flatnonzero(kept).tolist()
    reacting = [i for i in indices if flow.is_mass_action(x, i)]
    if saturates[kept].any() or (reacting and kept.all()):
        return [names[i] for i in indices]
    # Among signed states, a rate that is produced steadily and lost in proportion to itself.
    return [names[i] for i in reacting if flow.is_linear(x, i) and (flow.with_state(x, i, 0) > 0).all()]


def gates(system: System, positive: Sequence[str]) -> NDArray[np.bool_]:
    """The states that relax to a value from 0 to 1, given that some others are positive."""
    flow = _Flow(system)
    x = flow.states(np.isin(system.model.states, positive))
    found = []
    for index, size in enumerate(flow.sizes):
        closed, half, opened = (flow.with_state(x, index, level / size) for level in (0, 0.5, 1))
        is_finite, rounding = np.isfinite(closed - opened), 1e-9 * np.abs(closed - opened)
        is_gate = (
            (closed >= -rounding) & (opened <= rounding) & (np.abs(closed - 2 * half + opened) <= rounding)
        )
        found.append(is_gate[is_finite].all() and (closed[is_finite] > 0).any())
    return np.array(found)


def concentrations(system: System) -> list[str]:
    """By their units, or by the form of the equations."""
    declared = [name for name in concentration_bounds(system.source) if system.source.initial[name] >= 0]
    found = {
        *declared,
        *_kinetic(System(relaxing(system.source), system.ranges) if system.history else system),
    }
    return [name for name in system.source.states if name in found]
