"""The stability rule for a large, sparse model: only the eigenvalues that decide it."""

import numpy as np

from dynalyze.bifurcation.spectrum import Spectrum, eigenvalues
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.continuation.solvers import Work
from dynalyze.errors import DynalyzeError
from dynalyze.linalg.rightmost import rightmost
from dynalyze.linalg.sparse import Pattern

MAX_CROWDED_STATES = 3000  # all the eigenvalues then take many seconds in each step
LOCATION_TOLERANCE = 5e-12  # Arnoldi's eigenvalues are no more exact
_DENSE_SPELL = 8  # evaluations for which a crowded spectrum is computed whole, before trying again


class LeadingSpectrum:
    """Every unstable eigenvalue, the lightly damped and the slowest."""

    def __init__(self, system: System) -> None:
        assert system.sparse_order is not None
        self.system, self._dense_for = system, 0
        self._pattern = Pattern(*system.kernels.pattern, system.sparse_order)

    def __call__(self, u: Array, work: Work) -> Spectrum:
        n, entries = self.system.size, work.out[self.system.size : -self.system.size]
        self._dense_for -= 1
        if self._dense_for < 0:
            if (found := rightmost(self._pattern, entries)) is not None:
                return np.sort(found)[::-1]
            if n > MAX_CROWDED_STATES:
                raise DynalyzeError(
                    f"At {self.system.describe(u[n:])}, too many eigenvalues are unstable or lightly "
                    f"damped to be found one by one, and {n} states are past the limit of "
                    f"{MAX_CROWDED_STATES} for finding them all. Narrow the range or shrink the model."
                )
            self._dense_for = _DENSE_SPELL
        matrix = np.zeros((n, n))
        matrix[self.system.kernels.pattern] = entries
        return eigenvalues(matrix)
