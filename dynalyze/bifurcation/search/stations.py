"""One value of the parameter at which trajectories are started, and where to start them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dynalyze.bifurcation.search.attractors import Behaviour, Tally
from dynalyze.bifurcation.search.motion import Motion, probes
from dynalyze.continuation.problem import Array
from dynalyze.integration.ensemble import box_of

_JITTER = 1e-3  # of a state's size: enough to leave a symmetric subspace, and to stay in a basin
_ESCAPED, _FAR = 1e15, 1e3  # what is only far has escaped if it is still going when the runs end
_KICKS = (0.3, 1.0, 3.0, 10.0)  # times a state's size


def hull(boxes: Sequence[Array]) -> Array:
    """The box, shape (2, states), round some boxes or rows of states."""
    return box_of(np.vstack(boxes, dtype=float))


@dataclass(eq=False)
class Station:
    """What is known at one value.

    Attributes:
        least: A size for each state, for when nothing has been seen to move it.
        core: The box round the equilibria, the guess and the attractors.
        reach: The box round those and wherever trajectories turned back.
        continued: The attractors on branches.
        simulated: The others.
        ends: How many trajectories ended in each way, by the names of `Tally`.
    """

    value: float
    least: Array
    core: Array
    reach: Array
    continued: list[Motion] = field(default_factory=list)
    simulated: list[Motion] = field(default_factory=list)
    ends: Counter[str] = field(default_factory=Counter)

    @property
    def motions(self) -> list[Motion]:
        return [*self.continued, *self.simulated]

    @property
    def sizes(self) -> Array:
        """Of each state, as the motion here has shown them."""
        return np.maximum(self.core[1] - self.core[0], self.least)

    @property
    def tally(self) -> Tally:
        return Tally(self.value, **({"starts": 0} | self.ends))

    def holds(self, x: Array) -> bool:
        """Whether a stretch of states runs along a known attractor."""
        return any(motion.holds(x) for motion in self.motions)

    def nears(self, early: Array, late: Array, ratio: float, kind: Behaviour | None = None) -> bool:
        """Whether later states are nearer than earlier ones, by a ratio, to a known attractor."""
        motions = (motion for motion in self.motions if kind in (None, motion.kind))
        count = 400 if kind else 50
        means = ([motion.distances(probes(x, count)).mean() for x in (early, late)] for motion in motions)
        return any(after < ratio * before for before, after in means)

    def is_far(self, x: Array, times: float = _FAR) -> bool:
        """Against the largest state, since one that rests at almost nothing may rightly grow a lot."""
        low, high = self.core.tolist()
        return max(map(abs, x.ravel().tolist())) > times * max(*self.sizes.tolist(), *high, -min(low))

    def has_escaped(self, x: Array) -> bool:
        return self.is_far(x, _ESCAPED)

    def cover(self, motion: Motion) -> None:
        self.core, self.reach = hull([self.core, motion.box]), hull([self.reach, motion.box])

    def beside(self, x: Array, random: np.random.Generator) -> Array:
        """A state very near x, with the same signs."""
        return x + _JITTER * np.where(x, np.minimum(np.abs(x), self.sizes), self.sizes) * random.uniform(
            np.where(x, -1, 0), 1
        )

    def kicked(self, centres: Array, count: int, random: np.random.Generator) -> Array:
        """States thrown off some centres: in turn in all states, and in one alone."""
        n = len(self.least)
        chosen = np.where(
            np.arange(count)[:, None] % 2, np.eye(n)[random.permutation(max(n, count))[:count] % n], 1
        )
        lengths = np.array(_KICKS)[np.arange(count) // 2 % len(_KICKS), None]
        kicks = (
            lengths
            * chosen
            * self.sizes
            * random.choice([-1, 1], (count, n))
            * random.uniform(0.5, 1, (count, n))
        )
        return centres[random.integers(len(centres), size=count)] + kicks

    def spread(
        self, boxes: Sequence[Array], centres: Array, count: int, random: np.random.Generator
    ) -> Array:
        """States drawn from each box in turn. Every third keeps half of the states of a centre."""
        low, high = np.array(boxes)[np.arange(count) % len(boxes)].transpose(1, 0, 2)
        # Attractors often lie at the edge of what has been seen, so the boxes are made a little larger.
        drawn = low + (high - low) * random.uniform(-0.1, 1.1, low.shape)
        is_kept = (np.arange(count)[:, None] % 3 == 2) & (random.random(low.shape) < 0.5)
        return np.where(is_kept, centres[random.integers(len(centres), size=count)], drawn)
