"""The cubic normal form at a Hopf point, from exact derivatives (Kuznetsov 2004, section 5.4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynalyze.bifurcation.system import System
from dynalyze.linalg import matrices
from dynalyze.linalg.basics import Array, Complex, Rejected
from dynalyze.linalg.matrices import Matrix

_CANCELLED = 1e-9  # a sum this much smaller than its terms is rounding error
_POLARISATION = np.array([4, 4j, 1 + 1j, 1 - 1j]) / 6
_OFF_AXIS = 1e-12  # relative to ω: the shift that makes inverse iteration possible


def criticality(coefficient: float, size: float) -> str:
    """From the real part of the cubic coefficient, and the size of the terms that sum to it."""
    if not abs(coefficient) > _CANCELLED * size:
        return "degenerate"
    return "subcritical" if coefficient > 0 else "supercritical"


@dataclass(frozen=True)
class HopfForm:
    """dz/dt = iωz + c z|z|², where x - x0 = zq + conj(zq) + |z|² h11 + Re(z² h20) to second order."""

    omega: float
    q: Complex
    h11: Complex
    h20: Complex
    c: complex
    size: float  # of the terms that sum to c, against which its rounding error is judged

    @property
    def lyapunov(self) -> float | None:
        """The first Lyapunov coefficient, for a q of length 1 in the states' own units."""
        return float(self.c.real / self.omega / np.vdot(self.q, self.q).real) if np.isfinite(self.c) else None

    @property
    def criticality(self) -> str:
        return criticality(self.c.real, self.size)


def _null_vectors(matrix: Matrix, shift: float) -> tuple[Complex, Complex]:
    """Right and left, by inverse iteration, which a stiff matrix does not disturb."""
    inverse: Any = matrices.inverse(matrices.shifted(matrix, shift))
    right = left = matrices.generic(matrix.shape[0]).astype(np.complex128) + np.complex128(0.5j)
    for _ in range(3):
        right, left = (v / math.sqrt(np.vdot(v, v).real) for v in (inverse @ right, inverse.transposed(left)))
    return right, left


def hopf_form(
    system: System, x: Array, values: Sequence[float] | Array, omega: float, scale: Array
) -> HopfForm:
    """The form at an equilibrium with eigenvalues ±iω. q has length 1 in units of `scale`."""
    n = system.size
    A = matrices.scaled(system.slopes(x, values)[1][:, :n], 1 / scale, scale)
    q, p = _null_vectors(matrices.shifted(A, -1j * omega), _OFF_AXIS * omega)
    a, b = q.real * scale, q.imag * scale
    B_a, B_b = (system.curvature(x, values, u, may_be_sparse=True)[:, :n] for u in (a, b))
    B_q = matrices.scaled(B_a + 1j * B_b, 1 / scale, scale)
    # C(q, q, conj q) by polarisation of the cubic form.
    cubes = np.array([system.kernels.third(x, system.p, u) for u in (a, b, a + b, a - b)])
    C = _POLARISATION @ cubes / scale
    try:
        h11 = -matrices.solve(A, (B_q @ q.conj()).real) + 0j
        h20 = -matrices.solve(matrices.shifted(A, -2j * omega), B_q @ q) + 0j
    except Rejected:
        return HopfForm(omega, q * scale, 0 * q, 0 * q, complex(math.nan), math.nan)
    terms = np.array([C, 2 * B_q @ h11, B_q.conj() @ h20]) * p / (2 * (p @ q))
    return HopfForm(
        omega, q * scale, h11 * scale, h20 * scale, complex(terms.sum()), float(np.abs(terms).sum())
    )
