"""The types of arrays, and the one way in which a numerical step fails."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Indices = NDArray[np.integer]


def aligned(shape: tuple[int, ...]) -> Array:
    """Zeros that begin at a cache line, so that no vector of them lies across two."""
    room = np.zeros(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: len(room) - 8].reshape(shape)


class Rejected(Exception):
    """A solve or a step failed, or cannot be accounted for. The driver tries a shorter step."""

    def __init__(self, outside_domain: bool = False) -> None:
        self.outside_domain = outside_domain
