"""Where a population's numbers lie in memory, and its equations as a graph over them.

Cells lie in blocks of `lanes`. A block holds one row of `lanes` numbers for each state, each parameter
that differs between cells and so on, so that a loop over blocks needs one pointer and reads it in order.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from dynalyze.compile.graph import Node
from dynalyze.compile.uniform import CellGraph
from dynalyze.symbolic.sharing import SharingLowering
from dynalyze.symbolic.singularities import Regulariser
from network.simulator.systems import DRIVE, System

TILE = 256  # cells. Sums are taken tile by tile in one order, however the tiles are shared among threads.
PHASES = 3  # the start, middle and end of a step

# The signals of one phase: the time, the drive, the start of the step, and then each pooled input.
TIME, LEVEL, START, POOLED = range(4)


class Layout:
    """The rows of one population's blocks, and the nodes of its expressions."""

    def __init__(self, system: System, recorded: Sequence[sp.Expr], lanes: int) -> None:
        self.system, self.lanes, self.events = system, lanes, system.events
        self.states = list(system.equations)
        self.uniform = [name for name, value in system.parameters.items() if np.ndim(value) == 0]
        self.varying = [name for name in system.parameters if name not in self.uniform]
        self.pooled = [coupling for coupling in system.couplings if coupling.wiring is None]
        self.gathered = [coupling for coupling in system.couplings if coupling.wiring is not None]
        self.kicked = list(dict.fromkeys(kick.state for kick in system.kicks))
        self.signals = POOLED + len(self.pooled)
        self.has_resets = bool(system.population.model.events)

        states, events = len(self.states), len(self.events)
        counts = dict(state=states, stage=states, total=states, varying=len(self.varying), live=1)
        counts |= dict(gathered=PHASES * len(self.gathered), before=events, until=events * self.has_resets)
        self._first = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
        self.rows = sum(counts.values())
        self._lower(recorded)

    def row(self, kind: str, index: int = 0) -> int:
        return self._first[kind] + index

    def at(self, kind: str, index: int = 0) -> int:
        """The offset of a row in its block."""
        return self.row(kind, index) * self.lanes

    def _lower(self, recorded: Sequence[sp.Expr]) -> None:
        self.graph = g = CellGraph()
        system = self.system
        inputs = {"t": g.input("signal", TIME), DRIVE: g.input("signal", LEVEL)}
        inputs |= {c.name: g.input("signal", POOLED + index) for index, c in enumerate(self.pooled)}
        gathered = [coupling.name for coupling in self.gathered]
        arrays = dict(state=self.states, parameter=self.uniform, varying=self.varying, gathered=gathered)
        for array, names in arrays.items():
            inputs |= {name: g.input(array, index) for index, name in enumerate(names)}
        regular = Regulariser(system.definitions)
        rates = [regular(rate) for rate in system.equations.values()]
        lowering = SharingLowering(g, inputs, [*regular.definitions.values(), *rates])
        lowering.define(regular.definitions)

        def lower(expression: sp.Expr) -> Node:
            return lowering(regular(sp.S(expression)))

        self.rates = list(map(lowering, rates))
        for index, state in enumerate(self.states):
            for event in system.holders(state):
                is_free = g.node("le", g.input("until", event), g.input("signal", START))
                self.rates[index] = g.select(is_free, self.rates[index], g.zero)
        self.gates = list(map(lower, system.gates))
        self.conditions = [lower(event.condition * (event.direction or 1)) for event in self.events]
        self.refractory = [lower(event.refractory) for event in self.events]
        self.resets = [{self.states.index(x): lower(v) for x, v in e.reset.items()} for e in self.events]
        self.recorded = list(map(lower, recorded))
