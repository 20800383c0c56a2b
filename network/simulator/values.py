"""Values that differ between cells or connections, and the random streams that they are drawn from."""

import math
import numbers
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynalyze.errors import DynalyzeError

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


def number(value: Any, what: str, least: float = -math.inf, *, positive: bool = False) -> float:
    """The value as a finite float, within its bound."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise DynalyzeError(f"{what} must be a finite number, not {str(value)[:40]!r}.")
    if float(value) < least or (positive and value <= 0):
        bound = "above 0" if positive else f"{least:g} or more"
        raise DynalyzeError(f"{what} must be {bound}, not {float(value):g}.")
    return float(value)


def count(value: Any, what: str, least: int = 1) -> int:
    """The value as an integer of at least `least`."""
    if number(value, what, least) % 1:
        raise DynalyzeError(f"{what} must be a whole number, not {value}.")
    return int(value)


def require_plain(values: Any, what: str) -> None:
    """Refuse Brian2's quantities, which NumPy would read in SI units."""
    for value in values[:1] if isinstance(values, list | tuple) else [values]:
        if not getattr(value, "is_dimensionless", True):
            raise DynalyzeError(f"{what} has Brian2's units: give plain numbers, such as x/ms or x/mV.")


def indices(values: ArrayLike, size: int, what: str) -> NDArray[np.integer]:
    """A list of cell numbers, each from 0 to size - 1. An array is not copied."""
    array = np.atleast_1d(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise DynalyzeError(f"{what} must be a list of whole numbers.")
    for extreme in (array.min(initial=0), array.max(initial=0)):
        if not 0 <= extreme < size:
            raise DynalyzeError(f"{what} must lie from 0 to {size - 1}, and one is {extreme}.")
    return array if array.size else array.astype(np.int64)


@dataclass(frozen=True)
class Normal:
    """Values drawn from a normal distribution, by the run's wiring seed."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        number(self.mean, "The mean")
        number(self.sd, "The standard deviation", 0)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.normal(self.mean, self.sd, size)


@dataclass(frozen=True)
class Uniform:
    """Values drawn evenly between two bounds, by the run's wiring seed."""

    low: float
    high: float

    def __post_init__(self) -> None:
        number(self.high, "The upper bound", number(self.low, "The lower bound"))

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.uniform(self.low, self.high, size)


@dataclass(frozen=True)
class Lorentzian:
    """The evenly spaced quantiles of a Lorentzian (Cauchy) distribution, dealt to the cells at random.

    Independent draws would leave a population's rate to its few most extreme cells.
    """

    centre: float
    half_width: float

    def __post_init__(self) -> None:
        number(self.centre, "The centre")
        number(self.half_width, "The half width", 0)

    @property
    def mean(self) -> float:
        """That of the quantiles. The distribution itself has none."""
        return self.centre

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.centre + self.half_width * np.tan(np.pi * ((rng.permutation(size) + 0.5) / size - 0.5))


Distribution = Normal | Uniform | Lorentzian
Values = ArrayLike | Distribution
Checked = float | Array | Distribution


def checked(values: Values, size: int | None, what: str) -> Checked:
    """One number, a distribution, or a copy of an array of `size` numbers. With no size, no array."""
    if isinstance(values, Distribution):
        return values
    require_plain(values, what)
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DynalyzeError(f"{what} must be a number, an array or a distribution.") from None
    if not np.isfinite(array).all():
        raise DynalyzeError(f"{what} must be finite.")
    if array.ndim and array.shape != (size,):
        wanted = "one number or a distribution" if size is None else f"one number or {size}"
        raise DynalyzeError(f"{what} needs {wanted}, not an array of shape {array.shape}.")
    return array if array.ndim else float(array)


def stream(seed: int, label: str) -> np.random.Generator:
    """Each purpose has its own stream, so that adding one to a network leaves the others' draws alone."""
    return np.random.default_rng([seed, zlib.crc32(label.encode())])


def drawn(values: Checked, size: int, seed: int | None, label: str) -> float | Array:
    """The numbers for one run. With no seed, their mean."""
    if isinstance(values, Distribution):
        return float(values.mean) if seed is None else values.draw(stream(seed, label), size)
    return float(np.mean(values)) if seed is None else values
