"""Equilibria of a large model: sparse solves, and only the eigenvalues that decide stability."""

import numpy as np

from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.spectrum import Spectrum, eigenvalues
from dynalyze.bifurcation.system import System
from dynalyze.continuation.algebraic import AlgebraicProblem
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError
from dynalyze.linalg.matrices import Matrix
from dynalyze.linalg.rightmost import rightmost
from dynalyze.linalg.sparse import Pattern

MAX_CROWDED_STATES = 3000  # all the eigenvalues then take many seconds in each step
_BORDER_WEIGHT = 1e-3  # keeps the full last row from becoming a pivot early, which would fill the factors
_DENSE_SPELL = 8  # evaluations for which a crowded spectrum is computed whole, before trying again


class LargeEquilibriumProblem(EquilibriumProblem):
    """The number of signals changes along the branch. They always include all that are not negative."""

    location_tolerance = 5e-12

    def __init__(self, system: System, state_scale: Array, u: Array) -> None:
        super().__init__(system, state_scale, u)
        n, (rows, columns), places = system.size, system.kernels.pattern, system.sparse_order
        assert places is not None
        self._square, self._dense_for = Pattern(rows, columns, places), 0
        self._rows, self._columns = np.append(rows, np.arange(n)), np.append(columns, np.full(n, n))
        self._bordered = Pattern(
            np.append(self._rows, np.full(n + 1, n)),
            np.append(self._columns, np.arange(n + 1)),
            np.append(places, n),
        )

    def _outputs(self, u: Array) -> Array:
        out = self.system.kernels.jacobian(u[:-1], self.system.set(u[-1:]), self.system.directions[0])
        if not np.isfinite(out).all():
            raise Rejected(outside_domain=True)
        return out

    def linearise(self, u: Array) -> tuple[Array, Matrix]:
        return self.system.slopes(u[:-1], u[-1:])

    def bordered_solve(self, u: Array, border: Array) -> Array:
        n, out = self.system.size, self._outputs(u)
        entries = out[n:] * self.scale[self._columns]
        sizes = np.bincount(self._rows, np.abs(entries)) + 1e-300
        rights = np.zeros((2, n + 1))
        rights[0, :n], rights[1, n] = out[:n] / sizes, _BORDER_WEIGHT
        return self._bordered.solve(np.append(entries / sizes[self._rows], _BORDER_WEIGHT * border), rights)

    def correct(self, origin: Node, guess: Array) -> Node:
        return AlgebraicProblem.correct(self, origin, guess)

    def spectrum(self, u: Array) -> Spectrum:
        n, entries = self.system.size, self._outputs(u)
        self._dense_for -= 1
        if self._dense_for < 0:
            if (found := rightmost(self._square, entries[n:-n])) is not None:
                return np.sort(found)[::-1]
            if n > MAX_CROWDED_STATES:
                raise DynalyzeError(
                    f"At {self.system.describe(u[-1:])}, too many eigenvalues are unstable or lightly "
                    f"damped to be found one by one, and {n} states are past the limit of "
                    f"{MAX_CROWDED_STATES} for finding them all. Narrow the range or shrink the model."
                ) from None
            self._dense_for = _DENSE_SPELL
        return eigenvalues(self.system.linearise(u[:-1], u[-1:])[1][:, :-1])

    def reach(self, node: Node) -> float:
        """No unknown moves farther than it may in a single cell, so more states take no more steps."""
        return self.largest_step / np.abs(node.tangent / self.scale).max()

    def special_nodes(self, step: Step) -> list[Node]:
        shared = min(len(step.a.signals), len(step.b.signals))
        if any(rate > 0 for node in (step.a, step.b) for rate in node.signals[shared:]):
            raise Rejected  # nearer to the crossing, both ends hold the eigenvalue
        try:
            return super().special_nodes(step)
        except IndexError:
            raise Rejected from None  # a node within the step does not
