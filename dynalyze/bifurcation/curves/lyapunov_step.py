"""The cubic coefficient at each point of a Hopf curve, compiled. Its slow twin is `hopf_form`."""

import math

from dynalyze.bifurcation.curves.critical_solver import Subspace
from dynalyze.compile.compiled import compiled, run_kernel
from dynalyze.linalg.basics import Array, Indices
from dynalyze.linalg.dense import eliminate


@compiled
def cubic_coefficient(
    second: int, third: int, pattern: Indices, p: Array, scale: Array, u: Array, space: Subspace,
    omega: float, d: Array, out: Array, bends: Array, table: Array,
) -> tuple[float, float]:  # fmt: skip
    """Re c and the size of its terms, from the addresses of the kernels for two derivatives.

    The last four arrays are work space. `bends` becomes the derivative of A along each right vector.
    """
    frame, block, n = space.frame, space.block, len(space.matrix)
    for k in range(2):
        for i in range(len(d)):
            d[i] = 0.0
        for i in range(n):
            d[(len(d) - n) // 2 + i] = frame[0, k, i] * scale[i]
        run_kernel(second, 1, u, p, d, out)
        for e in range(pattern.shape[1]):
            bends[k, pattern[0, e], pattern[1, e]] = out[n + e] * scale[pattern[1, e]] / scale[pattern[0, e]]
    # The eigenvectors of the 2 by 2 block give q = q0 v0 + q1 v1, of length 1, and its adjoint.
    shifted = complex(-block[0, 0], omega)
    length = math.sqrt(block[0, 1] ** 2 + block[0, 0] ** 2 + omega**2)
    q0, q1 = block[0, 1] / length, shifted * (1 / length)
    pairing = block[1, 0] * q0 + shifted * q1
    half = pairing.conjugate() * (0.5 / (pairing.real**2 + pairing.imag**2))
    p0, p1 = block[1, 0] * half, shifted * half
    total = size = 0.0
    for s in range(4):  # C(q, q, conj q) by polarisation along a, b, a + b and a - b, where q = a + ib
        a, b = (0.0 if s == 1 else 1.0), (0.0 if s == 0 else -1.0 if s == 3 else 1.0)
        weight = complex(a, b) * (4 / 6 if s < 2 else 1 / 6)
        for i in range(n):
            d[i] = (a * q0 * frame[0, 0, i] + (a * q1.real + b * q1.imag) * frame[0, 1, i]) * scale[i]
        run_kernel(third, 1, u, p, d, out)
        for i in range(n):
            term = weight * (p0 * frame[1, 0, i] + p1 * frame[1, 1, i]) * (out[i] / scale[i])
            total, size = total + term.real, size + abs(term.real) + abs(term.imag)
    for harmonic in range(2):  # h11, then h20, with real and imaginary parts one above the other
        ahead, back = (q1, q1.conjugate()) if harmonic else (q1.conjugate(), q1)
        for i in range(n):
            force, largest = 0j, omega
            for j in range(n):
                vector = q0 * frame[0, 0, j] + ahead * frame[0, 1, j]
                force += (q0 * bends[0, i, j] + q1 * bends[1, i, j]) * vector
                largest += abs(space.matrix[i, j])
            for j in range(n):
                table[i, j] = table[n + i, n + j] = -space.matrix[i, j] / largest
                table[i, n + j] = table[n + i, j] = 0.0
            table[n + i, i] = 2 * harmonic * omega / largest
            table[i, n + i] = -table[n + i, i]
            table[i, 2 * n], table[n + i, 2 * n] = force.real / largest, force.imag / largest
        if not eliminate(table):
            return math.nan, math.nan
        for i in range(n):
            term = 0j
            for j in range(n):
                h = complex(table[j, 2 * n], table[n + j, 2 * n])
                term += (q0 * bends[0, i, j] + back * bends[1, i, j]) * h
            term *= (2.0 - harmonic) * (p0 * frame[1, 0, i] + p1 * frame[1, 1, i])
            total, size = total + term.real, size + abs(term.real) + abs(term.imag)
    return total, size
