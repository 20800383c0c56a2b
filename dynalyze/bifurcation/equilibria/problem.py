"""The curve of equilibria in one parameter: u = (states, value)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.equilibria.detection import special_nodes, special_point
from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.equilibria.step import NOT_FINITE, correct_equilibrium
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.spectrum import Spectrum, eigenvalues, growth_rates, verdict
from dynalyze.bifurcation.system import System
from dynalyze.continuation.algebraic import ROUNDING, AlgebraicProblem
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import ModelError
from dynalyze.linalg.matrices import Matrix


class Stability(NamedTuple):
    """The detail of an equilibrium's node."""

    eigenvalues: Spectrum
    stable: bool | None


class EquilibriumProblem(AlgebraicProblem):
    """Signals are the eigenvalues' real parts, largest first, so a neutral saddle changes none.

    Switches are held on one side, which makes each piece of the branch smooth; they are walls at which
    the branch changes sides.
    """

    def __init__(self, system: System, state_scale: Array, u: Array | None = None) -> None:
        extent = np.append(np.maximum(state_scale, system.least[0]), system.widths)
        super().__init__(extent if u is None else u, np.concatenate(system.least), extent, system.size)
        self.system, kernels = system, system.kernels
        equations = (kernels.jacobian.address, np.array(kernels.pattern), system.p)
        self._kernel = (*equations, system.indices[0], system.directions[0])
        self._resets = system.resets
        self._span = system.ranges[system.free[0]]
        self._is_plain = not (self._resets or system.bounds or system.modes.size)

    @cached_property
    def _work(self) -> tuple[Array, Array, Array]:
        n = self.system.size
        return np.zeros((n, n)), np.empty(self.system.kernels.jacobian.size), np.empty((n + 1, n + 3))

    def linearise(self, u: Array) -> tuple[Array, Matrix]:
        return self.system.linearise(u[:-1], u[-1:])

    def describe(self, node: Node) -> str:
        return self.system.describe(node.u[-1:])

    def spectrum(self, u: Array) -> Spectrum:
        """The eigenvalues at u, rightmost first."""
        return eigenvalues(self.linearise(u)[1][:, :-1])

    def examine(self, u: Array, tangent: Array, jacobian: Array | None = None) -> Node:
        values = self.spectrum(u) if jacobian is None else eigenvalues(jacobian, True)
        rates = growth_rates(values)
        return Node(u, tangent, rates, detail=Stability(values, verdict(rates[0])))

    def correct(self, origin: Node, guess: Array) -> Node:
        u, tangent = guess.copy(), np.empty(len(guess))
        strain = correct_equilibrium(
            *self._kernel,
            self.scale,
            np.ascontiguousarray(origin.u),  # a strided one would be compiled for anew
            origin.tangent,
            u,
            tangent,
            *self._work,
        )
        if not strain >= 0:
            raise Rejected(outside_domain=strain == NOT_FINITE)
        node = self.examine(u, tangent, self._work[0])
        node.strain = strain
        return node

    def pinned(self, node: Node, value: float) -> Node:
        """The same node with the parameter at exactly `value`, which it is within rounding error of."""
        return replace(node, u=np.append(node.u[:-1], value))

    def turns(self, step: Step) -> bool:
        """Whether the parameter turns back. On a vertical branch the slope's sign is rounding error."""
        before, after = step.a.tangent.item(-1), step.b.tangent.item(-1)
        return (before > 0) != (after > 0) and abs(before - after) > 1e-14 * self.scale[-1]

    def next_length(self, step: Step, slopes: Sequence[float], proposed: float) -> float:
        length = super().next_length(step, slopes, proposed)
        before, after = step.a.tangent.item(-1), step.b.tangent.item(-1)
        if length < proposed and 0 < before * after < before**2:
            # Along the curved branch of a pitchfork an eigenvalue falls as the square of the slope, and only
            # touches zero. Closing in on that would end in rounding error: step across.
            leap = 1.8 * step.length * after / (before - after)
            triples = zip(step.a.signals, step.b.signals, slopes, strict=False)
            falls = [b / a for a, b, slope in triples if b * (b + slope * leap) < 0]
            if leap < self.largest_step and falls and 0 < min(falls) <= max(falls) < (after / before) ** 1.8:
                return leap
        return length

    def may_hide_zeros(self, step: Step) -> bool:
        return bool(step.overdue()) and not (self.turns(step) and not step.changed())

    def special_nodes(self, step: Step) -> list[Node]:
        return special_nodes(self, step)

    def accept(self, node: Node) -> Node | Stop:
        if self.system.modes.size and not self.system.modes.all():
            self.system.hold_switches(node.u)
        return super().accept(node)

    def thresholds(self, u: Array) -> list[float]:
        """How far the state is from setting off each reset."""
        if not self._resets:
            return []
        model, state = self.system.at(u[-1:]), self.system.expand(u[:-1])
        sides = [e.direction or -np.sign(model.evaluate(e.condition)) for e in self._resets]
        return [
            float(-side * model.evaluate(e.condition, state))
            for e, side in zip(self._resets, sides, strict=True)
        ]

    def walls(self, node: Node) -> list[float]:
        if self._is_plain:
            return [node.u.item(-1) - self._span[0], self._span[1] - node.u.item(-1)]
        walls = self.system.walls(node.u[:-1], node.u[-1:].tolist()) + self.thresholds(node.u)
        if self.system.modes.size:
            walls += (self.system.modes * self.system.switch_values(node.u)).tolist()
        return walls

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        limits = 2 + len(self.system.bounds)
        if wall < limits:
            end = self.system.range_end(wall)
            return self.pinned(node, end[1]) if end else node, self.system.stop_at(wall, node.u[-1:])
        if wall >= limits + len(self._resets):
            return self._round_corner(wall - limits - len(self._resets), node, step)
        if node.detail.stable:
            raise reset_matters(f"reaches the threshold at {self.describe(node)}")
        return node, Stop(
            Reason.THRESHOLD, f"The branch reached the reset's threshold at {self.describe(node)}."
        )

    def _round_corner(self, switch: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        modes = self.system.modes
        before, here, beyond = (modes * self.system.switch_values(n.u) for n in (step.a, node, step.b))
        together = (beyond < 0) & (np.abs(here) <= 1e-8 * (before - beyond))
        together[switch] = True
        modes[together] *= -1
        corner = replace(node, special=[special_point(self, Kind.CORNER, node)])
        x = newton(self.system, node.u[:-1], node.u[-1:], 5)
        if x is None or self.norm(np.append(x, node.u[-1]) - node.u) > ROUNDING:
            message = f"The equations jump at {self.describe(node)}, and this equilibrium ends there."
            return corner, Stop(Reason.DISCONTINUITY, message)
        try:
            other = self.first_node(node.u)
        except Rejected:
            return node, Stop(Reason.DOMAIN, f"The equations have no derivative at {self.describe(node)}.")
        ahead, behind = (
            self.system.switch_values(node.u + side * 1e-6 * other.tangent)[switch] for side in (1, -1)
        )
        if (ahead - behind) * modes[switch] < 0:
            other.tangent = -other.tangent
        unstable = [sum(rate > 0 for rate in n.signals) for n in (node, other)]
        return corner if unstable[0] != unstable[1] else node, other


def equilibrium_problem(system: System, state_scale: Array, u: Array) -> EquilibriumProblem:
    """The problem with the linear algebra that suits the system's size."""
    if system.sparse_order is None:
        return EquilibriumProblem(system, state_scale, u)
    from dynalyze.bifurcation.equilibria.large import LargeEquilibriumProblem

    return LargeEquilibriumProblem(system, state_scale, u)


def reset_matters(where: str) -> ModelError:
    return ModelError(
        f"The resting state {where}. Past it the reset decides what the model does, and continuation "
        "cannot follow a reset. Keep the range below threshold, or use dz.simulate."
    )
