"""Fold and Hopf curves as minimally augmented systems: u = (states, first value, second value).

One equation joins f = 0: the trace of W A V, where V and W span the critical subspace of A = df/dx from
the right and the left. At a fold they are the null vectors, from a bordered solve (Govaerts 2000). At a Hopf
point they span a plane, which stays regular at a Bogdanov-Takens point, as the kernel of A² + ω²I does,
and is found without squaring a stiff matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynalyze.bifurcation.curves.critical_step import DETUNING, correct_critical
from dynalyze.bifurcation.curves.detection import LONGEST_LEAP, special_nodes, special_point
from dynalyze.bifurcation.curves.lyapunov_step import cubic_coefficient
from dynalyze.bifurcation.curves.subspace import deflated, frame_units, normalised, refined
from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.equilibria.step import NOT_FINITE
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.spectrum import Spectrum, eigenvalues, growth_rates
from dynalyze.bifurcation.system import System
from dynalyze.continuation.algebraic import LARGEST_TURN, ROUNDING, AlgebraicProblem
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop

LARGEST_COMPILED = 60  # states; LAPACK is faster beyond
_NO_EIGENVALUES = np.empty(0, complex)


class Critical(NamedTuple):
    """The detail of a node."""

    frame: Array  # V and W in the states' own units, shape (2, 1 or 2, states)
    others: Spectrum  # the eigenvalues other than the critical ones, rightmost first
    kappa: float  # ω², negative at a neutral saddle; NaN on a fold curve
    coefficient: float  # of the normal form: quadratic at a fold, and the cubic's real part at a Hopf point
    size: float  # of the terms that sum to it
    copies: int  # eigenvalues that symmetry has kept equal to the pair since the start, left out of `others`

    @property
    def is_degenerate(self) -> bool:
        return not abs(self.coefficient) > 1e-9 * self.size

    @property
    def period(self) -> float:
        return math.inf if self.kappa <= 0 else 2 * math.pi / math.sqrt(self.kappa)

    @property
    def criticality(self) -> str | None:
        if math.isnan(self.kappa):
            return None
        if self.is_degenerate:
            return "degenerate"
        return "subcritical" if self.coefficient > 0 else "supercritical"


class CriticalProblem(AlgebraicProblem):
    """Signals are the other eigenvalues' real parts, then the coefficient, and on a Hopf curve ω².

    `frame` is that of the last solution, from which the next is sought.
    """

    largest_step, location_tolerance = 0.06, 1e-12

    def __init__(self, system: System, state_scale: Array, frame: Array, u: Array) -> None:
        super().__init__(u, np.concatenate(system.least), np.append(state_scale, system.widths), system.size)
        self.system, self.frame, self.is_hopf = system, frame, frame.shape[1] == 2
        self._units, self._most_copies = frame_units(self.scale[:-2]), system.size
        self._resets = system.resets

    def describe(self, node: Node) -> str:
        return self.system.describe(node.u[-2:])

    def _settle(self, u: Array) -> tuple[Array, Array, Array]:
        """Bring `frame` to u. Returns f, its derivatives, and A in scaled variables."""
        f, matrix = self.system.linearise(u[:-2], u[-2:])
        A, units = matrix[:, :-2] * self.scale[:-2] / self.scale[:-2, None], self._units
        frame = normalised(self.frame / units)
        for _ in range(2):
            frame = refined(A, frame, DETUNING)
        self.frame = frame * units
        return f, matrix, A

    def linearise(self, u: Array) -> tuple[Array, Array]:
        f, matrix, _ = self._settle(u)
        V, W = self.frame
        gradient = sum(w @ self.system.curvature(u[:-2], u[-2:], v) for v, w in zip(V, W, strict=True))
        return np.append(f, np.trace(W @ matrix[:, :-2] @ V.T)), np.vstack([matrix, gradient])

    def examine(self, u: Array, tangent: Array) -> Node:
        _, matrix, A = self._settle(u)
        (V, W), x, values = self.frame, u[:-2], u[-2:]
        kappa = coefficient = size = math.nan
        if not self.is_hopf:
            terms = W[0] * (self.system.curvature(x, values, V[0])[:, :-2] @ V[0])
            coefficient, size = terms.sum(), np.abs(terms).sum()
        elif (kappa := np.linalg.det(W @ matrix[:, :-2] @ V.T)) > 0:
            try:
                form = hopf_form(self.system, x, values, math.sqrt(kappa), self.scale[:-2])
                coefficient, size = form.c.real, form.size
            except np.linalg.LinAlgError:
                pass
        return self._node(u, tangent, deflated(A, W * self.scale[:-2]), kappa, coefficient, size)

    def _node(
        self, u: Array, tangent: Array, rest: Array, kappa: float, coefficient: float, size: float
    ) -> Node:
        others = eigenvalues(rest) if len(rest) else _NO_EIGENVALUES
        factor, copies = 1.0, 0
        if self.is_hopf:
            # The coefficient has a pole where ω or another eigenvalue is zero. This signal has none.
            values = others.tolist()
            is_odd = sum(z.real > 0 for z in values) % 2
            factor = kappa * min(map(abs, values), default=1.0) * (-1 if is_odd else 1)
            if self._most_copies and kappa > 0:
                # Copies of the pair stay on the axis, and with them the planar normal form says nothing.
                gaps = np.abs(others.real + 1j * (np.abs(others.imag) - kappa**0.5))
                if copies := min(int(np.sum(gaps < 1e-7 * kappa**0.5)), self._most_copies):
                    others, coefficient = np.delete(others, np.argsort(gaps)[:copies]), math.nan
        detail = Critical(self.frame, others, kappa, coefficient, size, copies)
        signals = growth_rates(others)
        signals.append(math.nan if detail.is_degenerate else coefficient * factor)
        if self.is_hopf:
            signals.append(kappa)
        return Node(u, tangent, signals, detail=detail)

    def correct(self, origin: Node, guess: Array) -> Node:
        self.frame, self._most_copies, units = origin.detail.frame, origin.detail.copies, self._units
        before = normalised(self.frame / units)
        node = super().correct(origin, guess)
        moves = np.linalg.norm(self.frame / units - before, axis=(1, 2)) / np.linalg.norm(before, axis=(1, 2))
        node.strain = max(node.strain, math.hypot(*moves) / 2 / LARGEST_TURN)
        return node

    def reverses(self, step: Step) -> bool:
        """Whether the curve doubles back in the plane of the parameters."""
        (*_, a1, a2), (*_, b1, b2), (*_, s1, s2) = (
            v.tolist() for v in (step.a.tangent, step.b.tangent, self.scale)
        )
        return a1 * b1 / s1**2 + a2 * b2 / s2**2 < -1e-28

    def next_length(self, step: Step, slopes: Sequence[float], proposed: float) -> float:
        length = super().next_length(step, slopes, proposed)
        if length < min(proposed, LONGEST_LEAP):
            # Where a curve of asymmetric states meets its mirror image, an eigenvalue only touches zero.
            before, after = (node.tangent[-2:] / self.scale[-2:] for node in (step.a, step.b))
            if 0 < before @ after < before @ before:
                turn = step.length * float(before @ after / (before @ (before - after)))
                if 1.5 * length < turn < min(10 * length, LONGEST_LEAP / 2):
                    return 1.8 * turn
        return length

    def may_hide_zeros(self, step: Step) -> bool:
        return bool(step.overdue()) and not (step.length < LONGEST_LEAP and self.reverses(step))

    def special_nodes(self, step: Step) -> list[Node]:
        return special_nodes(self, step)

    def closure(self, step: Step, start: Node) -> float | None:
        # A little too far, so that a special point at the start itself cannot slip between the two ends.
        distance = super().closure(step, start)
        return None if distance is None else distance + 1e-9

    def accept(self, node: Node) -> Node | Stop:
        if self.system.modes.size and not self.system.modes.all():
            self.system.hold_switches(node.u)
        accepted = super().accept(node)
        self._units = frame_units(self.scale[:-2])
        return accepted

    def walls(self, node: Node) -> list[float]:
        """The ranges and bounds, ω², each reset's threshold, and each switch."""
        x, values = node.u[:-2], node.u[-2:].tolist()
        walls = [*self.system.walls(x, values), node.detail.kappa]
        for event in self._resets:
            model = self.system.at(values)
            side = event.direction or -np.sign(model.evaluate(event.condition))
            walls.append(float(-side * model.evaluate(event.condition, self.system.expand(x))))
        if self.system.modes.size:
            walls += (self.system.modes * self.system.switch_values(node.u)).tolist()
        return walls

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        limits, place = 4 + len(self.system.bounds), self.describe(node)
        if wall < limits:
            if end := self.system.range_end(wall):
                node = replace(node, u=node.u.copy())
                node.u[end[0] - 2] = end[1]
            return node, self.system.stop_at(wall, node.u[-2:])
        if wall == limits:
            return node, Stop(Reason.BIFURCATION, f"The curve ends at a Bogdanov-Takens point, {place}.")
        if wall <= limits + len(self._resets):
            return node, Stop(Reason.THRESHOLD, f"The curve reached the reset's threshold at {place}.")
        return self._round_corner(wall - limits - len(self._resets) - 1, node, step)

    def _round_corner(self, switch: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        """Go on across a switch if the same point is a fold or a Hopf point on its other side too."""
        modes = self.system.modes
        before, here, beyond = (modes * self.system.switch_values(n.u) for n in (step.a, node, step.b))
        together = (beyond < 0) & (np.abs(here) <= 1e-8 * (before - beyond))
        together[switch] = True
        corner = replace(node, special=[special_point(self, Kind.CORNER, node)])
        modes[together] *= -1
        try:
            self.frame = node.detail.frame
            other = self.first_node(node.u)
            is_continuous = self.norm(self.correct(other, other.u).u - node.u) <= ROUNDING
        except Rejected:
            is_continuous = False
        if not is_continuous or other.detail.kappa <= 0:
            message = f"The Jacobian jumps at {self.describe(node)}, and the curve ends there."
            return corner, Stop(Reason.DISCONTINUITY, message)
        ahead, behind = (
            self.system.switch_values(node.u + side * 1e-6 * other.tangent)[switch] for side in (1, -1)
        )
        if (ahead - behind) * modes[switch] < 0:
            other.tangent = -other.tangent
        return corner if Step(self, node, other, 0.0).changed() else node, other


class CompiledProblem(CriticalProblem):
    """The same curve, with the work of a step compiled."""

    def __init__(self, system: System, state_scale: Array, frame: Array, u: Array) -> None:
        super().__init__(system, state_scale, frame, u)
        kernels, (_, k, n) = system.kernels, frame.shape
        addresses = np.array([kernels.jacobian.address, kernels.second.address], dtype=np.int64)
        self._model: tuple[Any, Any, Any, Array, Array] = (
            addresses,
            np.array(kernels.pattern),
            np.array(system.indices),
            system.p,
            self.scale,
        )
        self._results = (np.zeros((2, 2)), np.zeros((3, n, n + 3)), np.zeros((n - k, n - k)))
        size, directions = k * (n + k), n + 2 * system.directions.shape[1]
        shapes = (directions, kernels.jacobian.size, (n + 2, n + 4), (2, size, size + 1), size)
        self._work = [np.zeros(shape) for shape in shapes]
        self._cubic_work = (np.zeros(n), np.zeros(n), np.zeros((2 * n, 2 * n + 1)))

    def correct(self, origin: Node, guess: Array) -> Node:
        u, tangent, units = guess.copy(), np.empty_like(guess), self._units
        frame, self._most_copies = origin.detail.frame / units, origin.detail.copies
        strain = correct_critical(
            *self._model, origin.u, origin.tangent, u, tangent, frame, *self._results, *self._work
        )
        if not strain >= 0:
            raise Rejected(outside_domain=strain == NOT_FINITE)
        (block, matrices, rest), self.frame = self._results, frame * units
        kappa = coefficient = size = math.nan
        if self.is_hopf:
            (a, b), (c, d) = block.tolist()
            if (kappa := a * d - b * c) > 0:
                model = (self.system.kernels.third.address, self.system.p, self.scale)
                coefficient, size = cubic_coefficient(
                    *model, u, frame, block, matrices, math.sqrt(kappa), *self._cubic_work
                )
        else:
            terms = frame[1, 0] * (matrices[1, :, :-3] @ frame[0, 0])
            coefficient, size = terms.sum(), np.abs(terms).sum()
        node = self._node(u, tangent, rest, kappa, coefficient, size)
        node.strain = strain
        return node


def critical_problem(system: System, state_scale: Array, frame: Array, u: Array) -> CriticalProblem:
    """The faster of the two for a model of this size."""
    return (CompiledProblem if system.size <= LARGEST_COMPILED else CriticalProblem)(
        system, state_scale, frame, u
    )
