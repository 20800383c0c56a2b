"""All that a run leaves behind at its end, so that another can go on from there."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError
from network.simulator.systems import System


@dataclass(frozen=True, eq=False)
class Ending:
    """Arrays under labels that say what they are, whatever the threads, and the states of random streams."""

    arrays: Mapping[str, NDArray]
    streams: Mapping[str, Any]


class Handover:
    """Gives out an ending's arrays, and refuses a network that they do not fit."""

    def __init__(self, ending: Ending) -> None:
        self._left = dict(ending.arrays)

    def _refuse(self, cause: str) -> DynalyzeError:
        return DynalyzeError(f"The run in initial= is of another network: {cause}.")

    def take(self, label: str, shape: tuple[int, ...] | None = None) -> NDArray:
        if label not in self._left:
            raise self._refuse(f"it lacks {label}")
        if shape not in (None, self._left[label].shape):
            raise self._refuse(f"sizes or delays differ in {label}")
        return self._left.pop(label)

    def fill(self, arrays: Iterator[tuple[str, NDArray]]) -> None:
        for label, array in arrays:
            array[...] = self.take(label, array.shape)

    def finish(self) -> None:
        if self._left:
            raise self._refuse(f"this one lacks {next(iter(self._left))}")


def learnt(systems: Sequence[System]) -> Iterator[tuple[str, NDArray]]:
    """The arrays that plastic connections change."""
    for system in systems:
        for index, kick in enumerate(kick for kick in system.kicks if kick.learning):
            assert kick.learning is not None
            for name in kick.learning.changed:
                yield f"{name} of plastic projection {index} to {system.population.name}", kick.values[name]


def recent_label(system: System, steps: int) -> str:
    """That of an array of shape (2, spikes): each one's place among those steps, and its cell."""
    return f"the spikes of {system.population.name} in its last {steps} steps"
