"""What travels between a circuit's groups in NumPy: delayed gates, and pooled and plastic kicks."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from network.simulator.brian.cells import Cells
from network.simulator.brian.circuit import Circuit
from network.simulator.endings import Handover, recent_label
from network.simulator.formulas import Formulas
from network.simulator.plasticity import RELEASE, STEP
from network.simulator.systems import Coupling, Kick
from network.simulator.values import Array, Indices
from network.simulator.wiring import Wiring


class DelayLine:
    """Brian2 delays only events, so this feeds a kinetic synapse from a ring of its gate's past."""

    def __init__(self, circuit: Circuit, target: Cells, coupling: Coupling) -> None:
        source, self._wiring = circuit.cells[coupling.source], coupling.wiring
        self._gates, self._input = source.array(f"sent{coupling.gate}"), target.values[coupling.name]
        self._rows = coupling.wiring.rows() if coupling.wiring else np.zeros(0, np.int32)
        self.label = f"the history of input {coupling.name[1:]} of {target.system.population.name}"
        self.history = np.zeros((coupling.delay + 1, 1 if coupling.wiring is None else source.system.size))

    def feed(self, step: int) -> None:
        wiring, length = self._wiring, len(self.history)
        self.history[step % length if step else slice(None)] = self._gates if wiring else self._gates.sum()
        gates = self.history[(step + 1) % length]
        self._input[:] = (
            np.bincount(self._rows, wiring.weight * gates[wiring.cells], len(self._input))
            if wiring
            else gates
        )


def _in_rows(wiring: Wiring, cells: Indices) -> Iterator[Indices]:
    """The places in these cells' rows. A cell that is listed again has another turn."""
    while len(cells):
        once, places = np.unique(cells, return_index=True)
        yield np.concatenate([np.arange(wiring.starts[cell], wiring.starts[cell + 1]) for cell in once])
        cells = np.delete(cells, places)


class _Plastic:
    """The connections of one plastic kick."""

    def __init__(self, kick: Kick, target: Cells, dt: float) -> None:
        assert kick.learning is not None and kick.wiring is not None
        self._kick, self._rules, self._wiring, self._target, self._dt = (
            kick,
            kick.learning,
            kick.wiring,
            target,
            dt,
        )
        updates = {name: getattr(kick.learning, name) for name in ("step", "pre", "post")}
        self._updates = {
            k: (u.values, Formulas(u.values.values(), u.definitions)) for k, u in updates.items() if u.values
        }
        self._inward = kick.wiring.transposed(target.system.size)
        self._delays = np.broadcast_to(kick.delay, len(kick.wiring.cells))

    def _apply(self, update: str, connections: NDArray, time: float) -> dict[str, Array]:
        (names, formulas), targets = self._updates[update], self._wiring.cells[connections]
        values = {"t": time, STEP: self._dt}
        values |= {
            name: value[connections] if np.ndim(value) else value for name, value in self._kick.values.items()
        }
        for name in self._rules.of_target.keys() & set(formulas.names):
            value = self._target.values[self._rules.of_target[name]]
            values[name] = value[targets] if np.ndim(value) else value
        new = dict(zip(names, formulas(values, len(connections)), strict=True))
        for name in new.keys() - {RELEASE}:
            self._kick.values[name][connections] = new[name]
        return new

    def released(self, recent: Sequence[Indices], fired: Indices, time: float) -> Array:
        """Run the rules, given the source's spikes from this step backwards and the target's of this step."""
        total = np.zeros(self._target.system.size)
        if "step" in self._updates:
            self._apply("step", np.arange(len(self._delays)), time)
        for wait in range(int(np.min(self._kick.delay, initial=self._kick.longest)), self._kick.longest + 1):
            for connections in _in_rows(self._wiring, recent[wait]):
                if len(due := connections[self._delays[connections] == wait]):
                    np.add.at(
                        total,
                        self._wiring.cells[due],
                        self._kick.scale * self._apply("pre", due, time)[RELEASE],
                    )
        for places in _in_rows(self._inward, fired) if "post" in self._updates else ():
            self._apply("post", self._inward.cells[places], time)
        return total


class Traffic:
    """Every population's spikes, for as long as some may be on their way. The latest step comes first."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        kicks = [(n, kick) for n, cells in enumerate(circuit.cells) for kick in cells.system.kicks]
        lengths = [
            1 + max((k.longest for _, k in kicks if k.source == n), default=0)
            for n in range(len(circuit.cells))
        ]
        self._recent = [deque([np.zeros(0, np.int64)] * length, maxlen=length) for length in lengths]
        self._pooled = [(n, kick) for n, kick in kicks if kick.wiring is None]
        self._plastic = [
            (n, k, _Plastic(k, circuit.cells[n], circuit.schedule.dt)) for n, k in kicks if k.learning
        ]

    def deliver(self, fired: Sequence[Indices], step: int) -> None:
        cells, time = self._circuit.cells, self._circuit.schedule.time(step + 1)
        for recent, spikes in zip(self._recent, fired, strict=True):
            recent.appendleft(spikes)
        for source, pathway in self._circuit.pathways:
            if cells[source].system.population.source and len(fired[source]):
                pathway.queue.push(fired[source].astype(np.int32))
        changes = [
            (n, k, rules.released(self._recent[k.source], fired[n], time)) for n, k, rules in self._plastic
        ]
        for n, kick in self._pooled:
            due = self._recent[kick.source][kick.delay]
            own = np.bincount(due, minlength=cells[n].system.size) if kick.skips_self else 0
            changes.append((n, kick, (len(due) - own) * (kick.scale * kick.weight)))
        for n, kick, change in changes:
            if kick.state is not None:
                cells[n].add(kick.state, change)

    def resume(self) -> None:
        """Put an earlier run's last spikes through Brian2's queues, which exist once it runs."""
        for source, pathway in self._circuit.pathways:
            for spikes in reversed(self._recent[source]):
                if len(spikes):
                    pathway.queue.push(spikes.astype(np.int32))
                pathway.queue.advance()

    def _labelled(self) -> Iterator[tuple[str, deque]]:
        for cells, recent in zip(self._circuit.cells, self._recent, strict=True):
            yield recent_label(cells.system, len(recent)), recent

    def ending(self) -> dict[str, NDArray]:
        return {
            label: np.stack(
                [np.repeat(np.arange(len(recent)), list(map(len, recent))), np.concatenate(recent)]
            )
            for label, recent in self._labelled()
        }

    def take_over(self, handover: Handover) -> None:
        for label, recent in self._labelled():
            steps, cells = handover.take(label)
            recent.extend(np.split(cells, np.searchsorted(steps, np.arange(1, len(recent)))))
