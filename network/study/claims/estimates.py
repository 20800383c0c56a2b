"""Means with 95% intervals, and what a test of one claim finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from dynalyze.errors import DynalyzeError

LEAST_RECORDINGS = 3  # for an interval across recordings


class Verdict(StrEnum):
    HOLDS = "holds"
    DIRECTION = "holds in direction only"
    FAILS = "does not hold"
    UNTESTED = "not tested"


class Unmeasured(DynalyzeError):
    """A value that a claim needs is missing or infinite."""


class Estimate(NamedTuple):
    """A mean, and the ends of its 95% interval."""

    mean: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        return "{} [{}, {}]".format(*(format(value, spec) for value in self))


class Result(NamedTuple):
    """What one test measured, in words and as numbers."""

    measured: str
    verdict: Verdict
    front_end: str
    estimates: Mapping[str, Estimate]


@dataclass(frozen=True)
class Finding:
    """One row of the table. `front_end` is the same trend in the thalamic current alone.

    `setting` and `source` are the cortex and the GBO under which it was tested, where they matter.
    """

    number: int
    claim: str
    measured: str
    verdict: Verdict
    front_end: str = ""
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    setting: str = ""
    source: str = ""


def judge(direction: bool, figures: bool = True) -> Verdict:
    """The verdict on a claim whose trend, and whose stated figures, were or were not found."""
    return Verdict.FAILS if not direction else Verdict.HOLDS if figures else Verdict.DIRECTION


def estimate(values: xr.DataArray) -> Estimate:
    """Student's interval for values over (sound, seed).

    Seeds of one recording are not independent samples of speech. With enough recordings each one counts
    once, by its mean over seeds. With fewer, the interval is across seeds and speaks of those sounds alone.
    """
    if not np.isfinite(values).all():
        raise Unmeasured("a run gave no finite value")
    if "sound" in values.dims:
        values = values.mean("seed" if values.sizes["sound"] >= LEAST_RECORDINGS else "sound")
    samples = values.values
    mean = float(samples.mean())
    half = float(stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / np.sqrt(len(samples)))
    return Estimate(mean, mean - half, mean + half)


def factor(after: xr.DataArray, before: xr.DataArray) -> Estimate:
    """The geometric mean of the paired ratios."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = xr.apply_ufunc(np.log, after / before)
    return Estimate(*np.exp(estimate(logarithms)).tolist())


def trend(before: xr.DataArray, after: xr.DataArray, digits: int) -> tuple[Estimate, str]:
    """The paired change, and the same in words with the two means."""
    change = estimate(after - before)
    ends = (f"{float(values.mean()):.{digits}f}" for values in (before, after))
    return change, f"{' to '.join(ends)}, change {change:+z.{digits}f}"
