"""Work is counted and not timed, so that a diagram is the same on every run.

The unit is about a microsecond of a current processor. The prices need only be roughly in proportion.
"""

from dataclasses import dataclass

MAX_DENSE_STATES = 64  # beyond which orbits use sparse linear algebra
SIMULATION, CONTINUATION = 3.5e6, 6.5e6  # allowed at an effort of 1


def lane_price(steps: int, step_cost: int) -> float:
    """For stepping one lane of a vector."""
    return steps * step_cost / 18_000


def judging_price(steps: int, states: int) -> float:
    """For judging what one trajectory did."""
    return 250 + steps * (0.04 + 0.012 * states)


def jumping_price(steps: int) -> float:
    """For stepping and judging one trajectory with events."""
    return 12 * max(steps, 200)


def delayed_price(steps: int) -> float:
    """For one trajectory of a model with delays, without lines."""
    return 1000 + 2 * steps


def orbit_price(points: float, states: int) -> float:
    """For linearising orbits at so many points, with the linear algebra that goes with it."""
    if states > MAX_DENSE_STATES:
        return points * 1.5 * states
    return points * (0.9 + 0.03 * states**2 + 0.0015 * states**3)


def step_price(intervals: float, states: int) -> float:
    """For one step along a branch of orbits, which linearises at some 25 points in each mesh interval."""
    return orbit_price(25 * intervals, states)


@dataclass
class Account:
    """An allowance of work, and how much of it is spent."""

    allowed: float
    spent: float = 0.0

    @property
    def used(self) -> float:
        """The fraction spent."""
        return self.spent / self.allowed
