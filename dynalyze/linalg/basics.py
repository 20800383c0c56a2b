"""The types of arrays, and the one way in which a numerical step fails."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Indices = NDArray[np.integer]


class Rejected(Exception):
    """A solve or a step failed, or cannot be accounted for. The driver tries a shorter step."""

    def __init__(self, outside_domain: bool = False) -> None:
        self.outside_domain = outside_domain
