"""Which cells of two populations are connected."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dynalyze.errors import DynalyzeError, suggestion
from network.simulator.limits import MAX_CONNECTIONS
from network.simulator.values import Array, Indices, indices, number

Connections = Literal["all", "one-to-one"] | float | tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True)
class Wiring:
    """Connections one by one: the two cells of each, and its weight."""

    pre: Indices
    post: Indices
    weight: Array


@dataclass(frozen=True)
class Pattern:
    """Listed pairs, or else every pair with some probability. `skips_self` leaves out a cell's own."""

    sources: int
    targets: int
    probability: float = 1.0
    listed: tuple[Indices, Indices] | None = None
    skips_self: bool = False
    is_one_to_one: bool = False

    @property
    def is_all(self) -> bool:
        return self.listed is None and self.probability == 1

    def pairs(self, rng: np.random.Generator) -> tuple[Indices, Indices]:
        """The presynaptic and the postsynaptic cell of each connection."""
        if self.listed is not None:
            return self.listed
        possible = self.sources * self.targets
        if possible * self.probability > MAX_CONNECTIONS:
            raise DynalyzeError(
                f"A projection has about {possible * self.probability:.2g} connections, "
                f"past the limit of {MAX_CONNECTIONS:,}."
            )
        # The gaps between connections are geometric, so the work goes with their number and not with N².
        found, last = [np.zeros(0, np.int64)], -1
        while self.probability and last < possible:
            gaps = rng.geometric(self.probability, min(int(possible * self.probability) + 64, 2**20))
            found.append(last + np.cumsum(np.minimum(gaps, possible + 1)))
            last = found[-1][-1]
        flat = np.concatenate(found)
        pre, post = np.divmod(flat[flat < possible], self.targets)
        return (pre[pre != post], post[pre != post]) if self.skips_self else (pre, post)


def pattern(connections: Connections, sources: int, targets: int, skips_self: bool) -> Pattern:
    """Check the `connections` of `Network.connect`."""
    if isinstance(connections, str):
        if connections == "all":
            return Pattern(sources, targets, skips_self=skips_self)
        if connections != "one-to-one":
            hint = suggestion(connections, ["all", "one-to-one"])
            raise DynalyzeError(f"Unknown connections {connections!r}.{hint}")
        if sources != targets:
            raise DynalyzeError(f"One-to-one connections need equal sizes, not {sources} and {targets}.")
        return Pattern(sources, targets, listed=(np.arange(sources),) * 2, is_one_to_one=True)
    if isinstance(connections, tuple | list):
        if len(connections) != 2:
            raise DynalyzeError("Give listed connections as (presynaptic cells, postsynaptic cells).")
        pre = indices(connections[0], sources, "The presynaptic cells")
        post = indices(connections[1], targets, "The postsynaptic cells")
        if len(pre) != len(post):
            raise DynalyzeError(f"There are {len(pre)} presynaptic cells but {len(post)} postsynaptic ones.")
        return Pattern(sources, targets, listed=(pre, post))
    if number(connections, "The connection probability", 0) > 1:
        raise DynalyzeError(f"The connection probability must be at most 1, not {connections}.")
    return Pattern(sources, targets, float(connections), skips_self=skips_self)
