"""The sum of a population's poles, at frequencies that are evenly spaced in their logarithm.

A cell resonates at each harmonic of its own frequency, so a sum over sampled cells is meaningless on the
imaginary axis. Here the cells' residues make a density over frequency. On a logarithmic grid, its integral
against λ/(λ - iν) is a convolution.
"""

import math

import numpy as np
from scipy import fft

from dynalyze.compile.compiled import compiled
from network.analysis.states.attractors import Complex
from network.simulator.values import Array

LOWEST, HIGHEST = 1e-4, 20.0  # rad/ms: the frequencies at which stability is tested
_MARGIN = 2.0  # the density reaches so much further in the logarithm, each way
SMOOTH = np.geomspace(10 * LOWEST, HIGHEST, 56)  # where the parts without poles are computed


def frequencies(spacing: float) -> Array:
    """The grid."""
    return HIGHEST * np.exp(spacing * np.arange(-math.ceil(math.log(HIGHEST / LOWEST) / spacing), 1))


@compiled
def _deposit(corners: Array, residues: Array, spacing: float, bends: Array) -> None:
    """Spread each residue as a triangle, so that the density is continuous. `corners` count in bins.

    `bends` gains the second differences of the bins' means.
    """
    for order in range(residues.shape[1]):
        shift = math.log(order + 1.0) / spacing
        for cell in range(len(residues)):
            left, right = corners[cell, 1] - corners[cell, 0], corners[cell, 2] - corners[cell, 1]
            height = 2 / ((left + right) * spacing)
            for corner in range(3):
                place = corners[cell, corner] + shift
                slope = 1 / left if corner == 0 else 1 / right if corner == 2 else -1 / left - 1 / right
                if place < len(bends) - 2:
                    first = int(place)
                    past = place - first
                    for entry in range(bends.shape[1]):
                        bend = height * slope * residues[cell, order, entry]
                        bends[first, entry] += bend * (1 - past) * (1 - past) / 2
                        bends[first + 1, entry] += bend * (0.5 + past * (1 - past))
                        bends[first + 2, entry] += bend * past * past / 2


def pole_sum(grid: Array, omegas: Array, residues: Complex) -> Complex:
    """Σ a_k·λ/(λ - ikω) over a fine row of cells and harmonics k ≠ 0, just right of λ = i·grid.

    Args:
        omegas: The cells' frequencies.
        residues: a_k times the fraction of the cells, shape (cells, harmonics, entries).
    """
    spacing = math.log(grid[1] / grid[0])
    margin = math.ceil(_MARGIN / spacing)
    count = len(grid) + 2 * margin
    places = np.log(np.maximum(omegas, LOWEST / math.exp(_MARGIN / 2)) / grid[0]) / spacing + margin + 0.5
    padded = np.pad(places, 1, "edge")
    corners = np.sort(np.column_stack([padded[:-2], places, padded[2:]])) + np.array([-0.01, 0, 0.01])
    bends = np.zeros((count + 2, residues.shape[2]), complex)
    _deposit(corners, np.ascontiguousarray(residues).view(float), spacing, bends.view(float))
    density = bends[:count].cumsum(axis=0).cumsum(axis=0).T
    # The trapezoidal rule for 1/(1 - exp(s)) and 1/(1 + exp(s)), where s is log(pole / frequency). At s = 0
    # the principal value is half the density less its slope.
    s = spacing * np.arange(count - 1, -count, -1)
    near, far = -spacing / np.expm1(np.where(s, s, np.inf)), spacing / (1 + np.exp(s))
    near[count - 2 : count + 1] += [-0.5, spacing / 2, 0.5]
    size = fft.next_fast_len(2 * count, real=True)
    even, odd = (fft.rfft(kernel, size) for kernel in (near + far, near - far))
    real, imaginary = (
        fft.irfft(fft.rfft(part, size) * kernel, size)[:, count - 1 : 2 * count - 1]
        for part, kernel in ((density.real, even), (density.imag, odd))
    )
    return (real + 1j * imaginary + 1j * np.pi * density)[:, margin:-margin].T
