"""The curve of equilibria in one parameter."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dynalyze.bifurcation.equilibria.coasting import Coaster
from dynalyze.bifurcation.equilibria.detection import Stability, special_nodes, turns
from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.spectrum import REPEATED, Spectrum, eigenvalues, growth_rates, verdict
from dynalyze.bifurcation.steady import SteadyProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.solvers import Work
from dynalyze.continuation.step import LEAP, Step
from dynalyze.linalg.eigen import MOST_ROWS

# From an equilibrium and the evaluation there, the exponents that decide its stability, rightmost first.
StabilityRule = Callable[[Array, Work], Spectrum]

_ON_AXIS = 1e-9  # a growth rate, over the frequency, that a located point cannot tell from zero
_ALMOST_SQUARE = 1.8  # an exponent that tells a square from a first power


def whole_spectrum(u: Array, work: Work) -> Spectrum:
    """The rule for a small model."""
    return eigenvalues(work.matrix)


class EquilibriumProblem(SteadyProblem):
    """Signals are the exponents' real parts, largest first, so a neutral saddle changes none.

    A rule need not give the same number of exponents everywhere, but must give all that are not negative.
    """

    def __init__(self, system: System, extent: Array, u: Array) -> None:
        super().__init__(system, system.equations(), extent, u)
        self.rule: StabilityRule = whole_spectrum
        if self.solver.is_sparse:
            from dynalyze.bifurcation.equilibria.large import LOCATION_TOLERANCE, LeadingSpectrum

            self.rule, self.location_tolerance = LeadingSpectrum(system), LOCATION_TOLERANCE

    def node(self, u: Array, tangent: Array) -> Node[Stability]:
        values = self.rule(u, self.solver.work)
        rates = growth_rates(values)
        return Node(u, tangent, rates, detail=Stability(values, verdict(rates[0])))

    @cached_property
    def _coaster(self) -> Coaster | None:
        system = self.system
        is_small = self.rule is whole_spectrum and system.size <= MOST_ROWS
        has_other_walls = system.resets or (system.bounds and system.size < len(system.source.states))
        return Coaster(self) if is_small and not (has_other_walls or self.may_have_angles) else None

    def coast(self, a: Node, start: Node, length: float, slopes: Sequence[float], most: int) -> list[Node]:
        return self._coaster(a, start, length, self.largest_step, slopes, most) if self._coaster else []

    def details(self, node: Node[Stability], omega: float | None) -> dict[str, Any]:
        if omega is None:
            return {}
        # With any other eigenvalue on the axis, the planar normal form says nothing.
        values = node.detail.eigenvalues / omega
        is_critical = (np.abs(values.real) < _ON_AXIS) | (np.abs(values - 1j) < REPEATED)
        is_simple = np.count_nonzero(is_critical & (values.imag >= 0)) == 1
        form = hopf_form(self.system, *self.place(node.u), omega, self.scale[self.at.states])
        criticality = form.criticality if is_simple else "degenerate"
        return {
            "omega": omega,
            "period": 2 * math.pi / omega,
            "criticality": criticality,
            "lyapunov": form.lyapunov if is_simple else None,
        }

    def reach(self, node: Node) -> float:
        """In a large model no unknown moves farther than in one cell, so more states take no more steps."""
        return self.largest_step / (np.abs(node.tangent / self.scale).max() if self.solver.is_sparse else 1)

    def next_length(self, step: Step, slopes: Sequence[float], proposed: float) -> float:
        length = super().next_length(step, slopes, proposed)
        before, after = step.a.tangent.item(self.first), step.b.tangent.item(self.first)
        if length < proposed and 0 < before * after < before**2:
            # Along the curved branch of a pitchfork an eigenvalue falls as the square of the slope, and only
            # touches zero. Closing in on that would end in rounding error: step across.
            leap, square = LEAP * step.length * after / (before - after), (after / before) ** _ALMOST_SQUARE
            triples = zip(step.a.signals, step.b.signals, slopes, strict=False)
            falls = [b / a for a, b, slope in triples if b * (b + slope * leap) < 0]
            if leap < self.largest_step and falls and 0 < min(falls) <= max(falls) < square:
                return leap
        return length

    def may_hide_zeros(self, step: Step) -> bool:
        return bool(step.overdue()) and not (turns(self, step) and not step.changed())

    def special_nodes(self, step: Step) -> list[Node]:
        return special_nodes(self, step)
