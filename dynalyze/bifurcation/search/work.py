"""Work is counted and not timed, so that a diagram is the same on every run.

The unit is about a microsecond of a current processor. The prices need only be roughly in proportion.
"""

from dataclasses import dataclass

SIMULATION, CONTINUATION = 3.5e6, 6.5e6  # allowed at an effort of 1


def stretch_price(steps: int, step_cost: int, states: int) -> float:
    """For stepping one trajectory and judging what it did."""
    return 250 + steps * (step_cost / 18_000 + 0.04 + 0.012 * states)


def orbit_price(points: float, states: int) -> float:
    """For linearising orbits at so many points, with the linear algebra that goes with it."""
    return points * (0.9 + 0.03 * states**2 + 0.0015 * states**3)


@dataclass
class Account:
    """An allowance of work, and how much of it is spent."""

    allowed: float
    spent: float = 0.0

    @property
    def used(self) -> float:
        """The fraction spent."""
        return self.spent / self.allowed
