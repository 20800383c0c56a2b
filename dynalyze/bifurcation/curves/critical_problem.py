"""Fold and Hopf curves as minimally augmented systems.

One equation joins f = 0: the trace of W A V, where V and W span the critical subspace of A = df/dx from
the right and the left. At a fold they are the null vectors, from a bordered solve (Govaerts 2000). At a Hopf
point they span a plane, which stays regular at a Bogdanov-Takens point, as the kernel of A² + ω²I does,
and is found without squaring a stiff matrix. The trace is stationary in V and W, so they count as given.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynalyze.bifurcation.curves.critical_solver import CriticalSolver
from dynalyze.bifurcation.curves.detection import LONGEST_LEAP, Critical, reverses, special_nodes
from dynalyze.bifurcation.curves.lyapunov_step import cubic_coefficient
from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.spectrum import REPEATED, eigenvalues, growth_rates
from dynalyze.bifurcation.steady import SteadyProblem
from dynalyze.bifurcation.system import System
from dynalyze.compile.terms import Terms, derivative
from dynalyze.continuation.equations import Unknowns
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import LEAP, Step

_NO_EIGENVALUES = np.empty(0, complex)
_TOUCH = (1.5, 10.0)  # a signal that only touches zero does so between these multiples of the cautious step
_OVERLAP = 1e-9  # a loop closes this much late, so that a point at its start cannot slip between the ends


def _critical(flow: Callable[..., Terms], states: Terms, values: Terms, frame: Terms) -> list[Any]:
    f = flow(states, values)
    return [f, sum(w @ derivative(f, states, v) for v, w in zip(*frame, strict=True))]


class CriticalProblem(SteadyProblem):
    """Signals are the other eigenvalues' real parts, then the coefficient, and on a Hopf curve ω².

    `frame` holds V and W in the states' own units, shape (2, 1 or 2, states).
    """

    largest_step, location_tolerance = 0.075, 1e-12
    rounding, may_be_sparse = 10 * SteadyProblem.rounding, False
    solver: CriticalSolver

    def __init__(self, system: System, extent: Array, u: Array, frame: Array) -> None:
        equations = system.declare(_critical, Unknowns(states=system.size, values=2), frame=frame)
        super().__init__(system, equations, extent, u)
        n, self.is_hopf, self._most_copies = system.size, frame.shape[1] == 2, system.size
        self.solver = CriticalSolver(equations, self.scale, frame.shape)
        if self.is_hopf:
            kernels = system.kernels
            self._forms = (kernels.second.address, kernels.third.address, np.array(kernels.pattern))
            shapes = (
                (n + 2 * system.directions.shape[1],),
                (kernels.second.size,),
                (2, n, n),
                (2 * n, 2 * n + 1),
            )
            self._room = tuple(map(np.zeros, shapes))

    def node(self, u: Array, tangent: Array) -> Node[Critical]:
        frame, space = self.solver.frame.copy(), self.solver.space
        others = eigenvalues(space.rest) if len(space.rest) else _NO_EIGENVALUES
        kappa = coefficient = size = math.nan
        factor, copies = 1.0, 0
        if not self.is_hopf:
            terms = self.solver.work.matrix[-1, self.at.states] * frame[0, 0]
            coefficient, size = terms.sum(), np.abs(terms).sum()
        else:
            (a, b), (c, d) = space.block.tolist()
            kappa, values = a * d - b * c, others.tolist()
            # The coefficient has a pole where ω or another eigenvalue is zero. This signal has none.
            factor = kappa * min(map(abs, values), default=1.0) * (-1) ** sum(z.real > 0 for z in values)
        if kappa > 0:
            omega, p = math.sqrt(kappa), self.system.set(u[self.at.values].tolist())
            coefficient, size = cubic_coefficient(*self._forms, p, self.scale, u, space, omega, *self._room)
            if self._most_copies:
                # Copies of the pair stay on the axis, and with them the planar normal form says nothing.
                gaps = np.abs(others.real + 1j * (np.abs(others.imag) - omega))
                if copies := min(int(np.sum(gaps < REPEATED * omega)), self._most_copies):
                    others, coefficient = np.delete(others, np.argsort(gaps)[:copies]), math.nan
        detail = Critical(frame, others, kappa, coefficient, size, copies)
        signals = [*growth_rates(others), math.nan if detail.is_degenerate else coefficient * factor]
        return Node(u, tangent, [*signals, kappa] if self.is_hopf else signals, detail=detail)

    def correct(self, origin: Node[Critical], guess: Array) -> Node:
        if origin.detail is not None:
            self.solver.frame[:], self._most_copies = origin.detail.frame, origin.detail.copies
        return super().correct(origin, guess)

    def details(self, node: Node[Critical], omega: float | None) -> dict[str, Any]:
        omega = math.sqrt(max(node.detail.kappa, 0.0)) if self.is_hopf else omega
        period = 2 * math.pi / omega if omega else None
        found: dict[str, Any] = {"omega": omega, "period": period, "criticality": node.detail.criticality}
        if self.is_hopf and omega and not node.detail.is_degenerate:
            form = hopf_form(self.system, *self.place(node.u), omega, self.scale[self.at.states])
            found["lyapunov"] = form.lyapunov
        return found

    def next_length(self, step: Step, slopes: Sequence[float], proposed: float) -> float:
        length = super().next_length(step, slopes, proposed)
        if length < min(proposed, LONGEST_LEAP):
            # Where a curve of asymmetric states meets its mirror image, an eigenvalue only touches zero.
            before, after = ((node.tangent / self.scale)[self.at.values] for node in (step.a, step.b))
            if 0 < before @ after < before @ before:
                turn = step.length * float(before @ after / (before @ (before - after)))
                if _TOUCH[0] * length < turn < min(_TOUCH[1] * length, LONGEST_LEAP / 2):
                    return LEAP * turn
        return length

    def may_hide_zeros(self, step: Step) -> bool:
        return bool(step.overdue()) and not (step.length < LONGEST_LEAP and reverses(self, step))

    def special_nodes(self, step: Step) -> list[Node]:
        return special_nodes(self, step)

    def closure(self, step: Step, start: Node) -> float | None:
        distance = super().closure(step, start)
        return None if distance is None else distance + _OVERLAP

    def limits(self, node: Node[Critical]) -> Sequence[float]:
        """Past ω² = 0 the curve is one of neutral saddles."""
        return (node.detail.kappa,) if self.is_hopf else ()
