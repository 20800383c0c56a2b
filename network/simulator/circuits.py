"""`Network`: populations of any model, and the synapses between them."""

import contextlib
import importlib
from collections.abc import Callable, Mapping
from types import MappingProxyType

import xarray as xr

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.files import PathLike
from dynalyze.symbolic.expressions import Expression, as_expression, names_in
from dynalyze.symbolic.model import Model
from network.simulator.connections import Connections
from network.simulator.populations import Population, population
from network.simulator.projections import PopulationRate, Projection, SynapseKind, projection
from network.simulator.recording import Cells, Recorder, Reduction, SpikeReceiver, Variables
from network.simulator.runs import Run
from network.simulator.schedule import schedule
from network.simulator.synchrony import require_synchronous, synchronous_model
from network.simulator.systems import System, assemble
from network.simulator.values import Values, checked, count, number

BACKENDS = {"native": "network.simulator.native.backend", "brian2": "network.simulator.brian"}


class Network:
    """Add populations, connect them, stimulate them and run. Time is in ms.

    Args:
        parameters: Named values that strengths and stimuli can share. They keep their names in `reduced()`.
        settle: How long each run goes on before time 0, unrecorded and with a drive of 0.
        notes: Further settings, to be stored with each run.
    """

    def __init__(
        self,
        parameters: Mapping[str, float] | None = None,
        *,
        settle: float = 0.0,
        notes: Mapping[str, float | str] | None = None,
    ) -> None:
        self._parameters = {name: number(value, name) for name, value in (parameters or {}).items()}
        for name in self._parameters:
            if not (isinstance(name, str) and name.isidentifier()) or name in ("t", "drive"):
                raise DynalyzeError(f"{name!r} cannot be the name of a network's parameter.")
        self._settle = number(settle, "The settling time", 0)
        self._notes = {str(k): v if isinstance(v, str) else number(v, k) for k, v in (notes or {}).items()}
        self._populations: dict[str, Population] = {}
        self._projections: list[Projection] = []

    @property
    def parameters(self) -> Mapping[str, float | str]:
        """The named parameters and the notes."""
        return MappingProxyType({**self._notes, **self._parameters})

    @property
    def models(self) -> Mapping[str, Model]:
        """The cell of each population."""
        return {name: cells.model for name, cells in self._populations.items()}

    def _population(self, name: str) -> Population:
        if not isinstance(name, str) or name not in self._populations:
            raise DynalyzeError(f"Unknown population {name!r}.{suggestion(name, self._populations)}")
        return self._populations[name]

    def add(
        self,
        name: str,
        model: Model,
        size: int,
        *,
        input: str | None = None,
        voltage: str | None = None,
        spike: Expression | None = None,
        parameters: Mapping[str, Values] | None = None,
        initial: Mapping[str, Values] | None = None,
        noise: Mapping[str, Values] | None = None,
    ) -> None:
        """Add a population. A value is a number, an array over the cells, a `Normal` or a `Uniform`.

        Args:
            input: The parameter to which stimuli and synaptic currents are added. By default `I_assemble`,
                `I` or the like. Synapses act on the state whose equation it enters.
            voltage: What releases transmitter and is recorded as `v`. By default `V` or `v`.
            spike: A condition such as "V > -20". By default the model's threshold, or else voltage > 0.
            parameters: Values that replace the model's.
            initial: Starting states that replace the model's.
            noise: For any state x, the σ of dx = f·dt + σ·dW, independent between cells.
        """
        cells = population(name, model, size, input, voltage, spike, parameters, initial, noise)
        if name in self._populations:
            raise DynalyzeError(f"There is already a population {name!r}.")
        self._populations[name] = cells

    def connect(
        self,
        source: str,
        target: str,
        synapse: Model | None = None,
        *,
        g: Expression,
        weight: Values | PopulationRate = 1.0,
        connections: Connections = "all",
        autapses: bool = False,
        delay: Values = 0.0,
        on_spike: str | None = None,
        kind: SynapseKind | None = None,
        modulation: Expression = 1,
    ) -> None:
        """Add the current g·Σ weight·y·(V_rev - V) to each target cell, summed over its connections.

        Args:
            synapse: A model with a gate `y`. With a parameter `V_pre` it is kinetic, and otherwise
                event-driven. With no parameter `V_rev` the current is g·Σ weight·y. With no synapse,
                each spike moves the target's voltage by g·weight.
            g: A number, or an expression in the network's parameters.
            weight: A number, a distribution, one value for each listed connection, or a `PopulationRate`.
            connections: "all", "one-to-one", a probability, or (presynaptic cells, postsynaptic cells).
            autapses: Whether "all" and a probability may connect a cell to itself.
            delay: In ms, rounded to whole steps. Event-driven connections can each have their own.
            on_spike: The state that a spike raises, if it is not the synapse's `y` or the cell's voltage.
            kind: Whether the current counts as EPSC or IPSC. By default `V_rev` or the sign decides.
            modulation: A factor in the target's names, such as the magnesium block of NMDA receptors.
        """
        self._projections.append(
            projection(
                self._population(source),
                self._population(target),
                synapse,
                g,
                weight,
                connections,
                autapses,
                delay,
                on_spike,
                kind,
                modulation,
                self._parameters,
            )
        )

    def stimulate(self, target: str, current: Expression = "drive", *, gain: Values = 1.0) -> None:
        """Add gain·current to each cell's input. `current` may use `drive`, `t` and the named parameters."""
        cells = self._population(target)
        expression = as_expression(current, ["drive", "t", *self._parameters], f"the stimulus of {target}")
        cells.stimuli.append((expression, checked(gain, cells.size, f"The gain of {target}")))

    def _systems(self, seed: int | None) -> list[System]:
        return assemble(list(self._populations.values()), self._projections, self._parameters, seed)

    def run(
        self,
        drive: xr.DataArray | float = 0.0,
        *,
        duration: float | None = None,
        seed: int = 0,
        backend: str = "native",
        threads: int = 1,
        dt: float = 0.025,
        settle: float | None = None,
        variables: Variables | None = None,
        cells: Cells | None = None,
        bin: float = 1.0,
        reduce: Reduction | None = None,
        on_spikes: SpikeReceiver | None = None,
        stream: PathLike | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Run:
        """Simulate with fourth-order Runge-Kutta steps. The same seed gives the same run.

        Args:
            drive: A constant, or samples over `time` in ms that are interpolated linearly. It is 0 before
                time 0 and after its end.
            duration: In ms. By default the drive's length.
            backend: "native" or "brian2".
            threads: The most that the native back end may use. They do not change the result.
            settle: Replaces the network's settling time.
            variables: States, definitions or expressions to record: one list, or a mapping from populations
                to lists. By default v, epsc, ipsc, i_assemble, i_drive, g_exc and g_inh.
            cells: The cells whose variables are recorded: one list, or a mapping. By default all.
            bin: Each recorded value is the mean over a bin of this many ms.
            reduce: Is given each chunk of each population's traces, and returns what to keep of it, or None.
            on_spikes: Is given a population's name, cells and times for each batch of spikes, which the run
                then does not keep. Only each cell's own spikes come in order of time.
            stream: A file that takes the traces as they come, and in the end holds the whole run. The run
                that is returned then has only the spikes, and whatever `reduce` kept.
            progress: Is called with the fraction done.
        """
        if backend not in BACKENDS:
            raise DynalyzeError(f"Unknown back end {backend!r}.{suggestion(backend, BACKENDS)}")
        seed, threads = count(seed, "The seed", 0), count(threads, "The number of threads")
        steps = schedule(drive, duration, dt, self._settle if settle is None else settle, bin)
        stimuli = [current for group in self._populations.values() for current, _ in group.stimuli]
        is_driven = isinstance(steps.drive, xr.DataArray) or steps.drive != 0
        if is_driven and not any("drive" in names_in(current) for current in stimuli):
            raise DynalyzeError(
                "No population takes the drive. Call stimulate() first, or give only duration=."
            )
        systems = self._systems(seed)
        recorder = Recorder(systems, steps, variables, cells, reduce, on_spikes, progress)
        with contextlib.ExitStack() as stack:
            if stream is not None:
                from network.simulator.storage import streaming

                file = stack.enter_context(streaming(stream, reduce))
                recorder.reduce = file.append
            recorder.allocate()
            importlib.import_module(BACKENDS[backend]).simulate(systems, steps, recorder, seed, threads)
            populations = {probe.system.population.name: recorder.result(probe) for probe in recorder.probes}
            times = (steps.duration, steps.dt, float(bin), abs(steps.time(0)))
            run = Run(populations, *times, seed, backend, dict(self.parameters), steps.drive)
            if stream is not None:
                file.run = run
        return run

    def reduced(self) -> Model:
        """The synchronous network: one cell for each population, with its synapses, as an ordinary model.

        Its parameters are `drive`, the network's own, and each population's with that name as a suffix.
        Values that differ between cells are replaced by their mean.
        """
        for synapses in self._projections:
            require_synchronous(synapses)
        return synchronous_model(self._systems(None))

    def __repr__(self) -> str:
        cells = ", ".join(f"{p.name} ({p.size} {p.model.name})" for p in self._populations.values())
        return f"<{type(self).__name__}: {cells or 'no cells'}; {len(self._projections)} projections>"
