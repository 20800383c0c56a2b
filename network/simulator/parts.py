"""All that a network holds. A named parameter that no expression uses sets what shares its name."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp

from dynalyze.errors import DynalyzeWarning
from dynalyze.symbolic.expressions import names_in
from network.simulator.inputs import PoissonInput, Stimulus
from network.simulator.junctions import Junctions
from network.simulator.pair_values import Common
from network.simulator.populations import Population
from network.simulator.projections import Projection
from network.simulator.wiring import WEIGHT


@dataclass(frozen=True)
class Parts:
    """All that was added to a network, in order."""

    parameters: Mapping[str, float]
    populations: dict[str, Population] = field(default_factory=dict)
    projections: list[Projection] = field(default_factory=list)
    junctions: list[Junctions] = field(default_factory=list)
    stimuli: list[Stimulus] = field(default_factory=list)
    poisson: list[PoissonInput] = field(default_factory=list)

    def copy(self, changed: Mapping[str, float]) -> "Parts":
        """Parts that can be added to apart from these, with some parameters changed."""
        parts = Parts(**{name: copy.copy(value) for name, value in vars(self).items()})
        return replace(parts, parameters={**self.parameters, **changed})

    @property
    def wired(self) -> list[Projection | Junctions]:
        return [*self.projections, *self.junctions]

    def _expressions(self) -> Iterator[Any]:
        for part in self.wired:
            plan, through = part.plan, part.transmission
            yield from (through.g, getattr(plan.pattern, "probability", None), *plan.values.values())
        yield from (stimulus.current for stimulus in self.stimuli)
        for given in self.poisson:
            yield from (given.rate, given.transmission and given.transmission.g)

    def setting(self) -> set[str]:
        """The named parameters that no expression of the network uses."""
        values = (value.expression if isinstance(value, Common) else value for value in self._expressions())
        return set(self.parameters).difference(*(names_in(v) for v in values if isinstance(v, sp.Basic)))

    def _owners(self) -> Iterator[tuple[str, str, bool]]:
        """Each parameter of a cell, synapse or rule, with its owner, and whether it has values of its own."""
        for cells in self.populations.values():
            yield from (
                (name, f"the cell of {cells.name}", name in cells.parameters)
                for name in cells.model.parameters
            )
        for through in [
            *(p.transmission for p in self.projections),
            *(given.transmission for given in self.poisson),
        ]:
            if through and (synapse := through.synapse):
                yield from (
                    (name, f"the synapse {synapse.name!r}", False)
                    for name in synapse.parameters
                    if name != "V_pre"
                )
        for projection in self.projections:
            for name, value in projection.plan.values.items():
                if projection.learning and name != WEIGHT and not isinstance(value, Common):
                    yield (
                        name,
                        f"the {projection.learning.name} from {projection.ends.place}",
                        not isinstance(value, float),
                    )

    def warn_of_names(self) -> None:
        """Say where a named parameter does not do what its name suggests."""
        unused, owners = self.setting(), list(self._owners())
        for name in self.parameters:
            sharing = [(owner, has_values) for known, owner, has_values in owners if known == name]
            if name not in unused:
                notes = [
                    f"is used by a strength or an input, so {owner} keeps its own {name}"
                    for owner, _ in sharing
                ]
            elif sharing:
                notes = [
                    f"does not set the {name} of {owner}, which was given values"
                    for owner, given in sharing
                    if given
                ]
            else:
                notes = ["changes nothing: no strength or input uses it, and no cell or synapse has it"]
            if notes:
                warnings.warn(f"The network's parameter {name} {notes[0]}.", DynalyzeWarning, stacklevel=3)
