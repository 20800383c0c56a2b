"""`Network`: populations of any model, and the synapses between them."""

import copy
from collections.abc import Callable, Mapping
from types import MappingProxyType

import xarray as xr
from numpy.typing import ArrayLike

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.files import PathLike
from dynalyze.symbolic.expressions import Expression
from dynalyze.symbolic.model import Model
from network.simulator.assembly import Assembly
from network.simulator.connections import Connections
from network.simulator.inputs import PoissonInput, poisson_rate, stimulus
from network.simulator.junctions import junctions
from network.simulator.links import chosen
from network.simulator.pair_values import Ends, PairValues
from network.simulator.parts import Parts
from network.simulator.plasticity import Plasticity
from network.simulator.populations import Population, population
from network.simulator.projections import projection, require_conductance
from network.simulator.recording import Cells, Recorder, Reduction, SpikeReceiver, Variables, WeightRecord
from network.simulator.running import STEP, Settings, simulate
from network.simulator.runs import Run
from network.simulator.schedule import schedule
from network.simulator.sources import Poisson, Signal, Spikes
from network.simulator.synapses import OnSpike, Receptor, SynapseKind, transmission
from network.simulator.synchrony import Synchrony, require_synchronous
from network.simulator.values import Values, count, number


class Network:
    """Add populations, connect them, stimulate them and run. Time is in ms.

    Args:
        parameters: Named values that strengths and stimuli can share. One that none of those uses sets the
            parameter of that name in every cell and synapse. They keep their names in `reduced()`.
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
        self._parts = Parts({name: number(value, name) for name, value in (parameters or {}).items()})
        for name in self._parts.parameters:
            if not (isinstance(name, str) and name.isidentifier()) or name in ("t", "drive"):
                raise DynalyzeError(f"{name!r} cannot be the name of a network's parameter.")
        self._settle = number(settle, "The settling time", 0)
        self._notes = {str(k): v if isinstance(v, str) else number(v, k) for k, v in (notes or {}).items()}

    @property
    def parameters(self) -> Mapping[str, float | str]:
        """The named parameters and the notes."""
        return MappingProxyType({**self._notes, **self._parts.parameters})

    @property
    def models(self) -> Mapping[str, Model]:
        """The cell of each population."""
        return {name: cells.model for name, cells in self._parts.populations.items()}

    def with_parameters(self, /, **values: float) -> "Network":
        """A copy with other values for some named parameters. Nothing is compiled again."""
        for name in values:
            if name not in (known := self._parts.parameters):
                hint = (
                    " It is only a note: build the network again."
                    if name in self._notes
                    else suggestion(name, known)
                )
                raise DynalyzeError(f"The network has no named parameter {name!r}.{hint}")
        changed = copy.copy(self)
        changed._parts = self._parts.copy({name: number(value, name) for name, value in values.items()})
        return changed

    def _population(self, name: str) -> Population:
        if not isinstance(name, str) or name not in self._parts.populations:
            raise DynalyzeError(f"Unknown population {name!r}.{suggestion(name, self._parts.populations)}")
        return self._parts.populations[name]

    def _ends(self, source: str, target: str) -> Ends:
        return Ends(self._population(source), self._population(target), list(self._parts.parameters))

    def add(
        self,
        name: str,
        model: Model | Poisson | Spikes,
        size: int | None = None,
        *,
        input: str | None = None,
        voltage: str | None = None,
        spike: Expression | None = None,
        parameters: Mapping[str, Values] | None = None,
        initial: Mapping[str, Values] | None = None,
        noise: Mapping[str, Values | Expression] | None = None,
        position: ArrayLike | None = None,
    ) -> None:
        """Add a population. A value is a number, an array over the cells, or a distribution such as `Normal`.

        Args:
            model: The cell, or a source of spikes. `Spikes` needs no size.
            input: The parameter to which stimuli and synaptic currents are added. By default the model's
                input, if it has one. Synapses act on the state whose equation it enters.
            voltage: What releases transmitter and is recorded as `v`. By default the model's voltage.
            spike: A condition such as "V > -20". By default the model's threshold, or else voltage > 0.
            parameters: Values that replace the model's. A source's are for its rate and connections to use.
            initial: Starting states that replace the model's.
            noise: For any state x, the σ of dx = f·dt + σ·dW, independent between cells. It may be an
                expression in the model's names, in Itô's sense. It adds to the model's own noise.
            position: Each cell's place on up to three axes, which expressions know as x, y and z.
        """
        cells = population(name, model, size, input, voltage, spike, parameters, initial, noise, position)
        if name in self._parts.populations:
            raise DynalyzeError(f"There is already a population {name!r}.")
        if isinstance(model, Poisson):
            self._parts.poisson.append(
                PoissonInput(cells, poisson_rate(model.rate, cells, self._parts.parameters))
            )
        self._parts.populations[name] = cells

    def connect(
        self,
        source: str,
        target: str,
        synapse: Model | Receptor | None = None,
        *,
        g: Expression,
        weight: PairValues = 1.0,
        connections: Connections = "all",
        autapses: bool = False,
        delay: PairValues = 0.0,
        on_spike: OnSpike | None = None,
        kind: SynapseKind | None = None,
        modulation: Expression = 1,
        plasticity: Plasticity | None = None,
    ) -> None:
        """Add the current g·Σ weight·y·(V_rev - V) to each target cell, summed over its connections.

        A value for the connections is a number, a distribution, one value for each listed connection, a
        (source, target) matrix, a function of the arrays (i, j), or an expression in the cells' numbers `i`
        and `j`, their `distance`, and their parameters with the suffixes `_pre` and `_post`.

        Args:
            synapse: A model with a gate `y`. With a parameter `V_pre` it is kinetic, and otherwise
                event-driven. With no parameter `V_rev` the current is g·Σ weight·y. With no synapse,
                each spike moves the target's voltage by g·weight.
            g: A number, or an expression in the network's parameters.
            weight: A value for the connections, or a `PopulationRate`.
            connections: "all", "one-to-one", an `InDegree`, (presynaptic cells, postsynaptic cells), a dense
                or sparse matrix of weights, or a probability: a number, a function or an expression.
            autapses: Whether "all", an in-degree and a probability may connect a cell to itself.
            delay: In ms, rounded to whole steps. With pulses or a linear event-driven synapse, each
                connection can have its own.
            on_spike: The state that a spike raises, if it is not the synapse's `y` or the cell's voltage.
                Or new values for the synapse's states, such as {"y": "y + 0.5*(1 - y)"}.
            kind: Whether the current counts as EPSC or IPSC. By default `V_rev` or the sign decides.
            modulation: A factor in the target's names, such as the magnesium block of NMDA receptors.
            plasticity: States and rules for each connection, such as `depression()` or `stdp()`.
        """
        ends, shared = self._ends(source, target), self._parts.parameters
        through = transmission(ends.target, synapse, g, on_spike, kind, modulation, shared, ends.place)
        self._parts.projections.append(
            projection(ends, through, weight, connections, autapses, delay, plasticity, shared)
        )

    def gap_junctions(
        self,
        source: str,
        target: str,
        *,
        g: Expression,
        weight: PairValues = 1.0,
        connections: Connections = "all",
    ) -> None:
        """Add the current g·weight·(V_other - V) to both cells of each pair, once however it is listed.

        The arguments are those of `connect`.
        """
        self._parts.junctions.append(
            junctions(self._ends(source, target), g, weight, connections, self._parts.parameters)
        )

    def stimulate(self, target: str, current: Signal = "drive", *, gain: Values = 1.0) -> None:
        """Add gain·current to each cell's input.

        Args:
            current: A value for the cells, a `DataArray` over time or (time, cell), or an expression in
                `drive`, `t`, the named parameters, and the cell's parameters, position and number `i` of `N`.
        """
        self._parts.stimuli.append(stimulus(self._population(target), current, gain, self._parts.parameters))

    def poisson_input(
        self,
        target: str,
        synapse: Model | Receptor | None = None,
        *,
        rate: Signal,
        g: Expression,
        on_spike: OnSpike | None = None,
        kind: SynapseKind | None = None,
        modulation: Expression = 1,
    ) -> None:
        """Give each cell a Poisson train of its own, through one synapse. It also runs while settling.

        The rate is in Hz, in any form that a current can take in `stimulate`. The other arguments are those
        of `connect`.
        """
        cells, shared, place = self._population(target), self._parts.parameters, f"Poisson input to {target}"
        cells.require_cells("Poisson input")
        through = transmission(cells, synapse, g, on_spike, kind, modulation, shared, place)
        require_conductance(through, 1.0, shared, place)
        self._parts.poisson.append(PoissonInput(cells, poisson_rate(rate, cells, shared), through))

    def connections(
        self, source: str, target: str, number: int | None = None, *, wiring_seed: int = 0, dt: float = STEP
    ) -> xr.Dataset:
        """A projection as a run with this wiring seed and step starts with it. See `Run.connections`."""
        ends, steps = self._ends(source, target), schedule(0.0, dt, dt, 0, dt)
        links = Assembly(self._parts, count(wiring_seed, "The wiring seed", 0), steps).links
        if (place := chosen([(k.source, k.target, k.number) for k in links], source, target, number)) is None:
            raise DynalyzeError(f"There is no such projection from {ends.place}.")
        return links[place].dataset(0.0, dt)

    def run(
        self,
        drive: xr.DataArray | float = 0.0,
        *,
        duration: float | None = None,
        seed: int | None = None,
        wiring_seed: int | None = None,
        initial: Run | PathLike | None = None,
        backend: str | None = None,
        method: str | None = None,
        threads: int = 1,
        dt: float | None = None,
        settle: float | None = None,
        variables: Variables | None = None,
        cells: Cells | None = None,
        bin: float = 1.0,
        connections: bool = False,
        weights_every: float | None = None,
        reduce: Reduction | None = None,
        on_spikes: SpikeReceiver | None = None,
        stream: PathLike | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Run:
        """Simulate with fixed steps. The same seed gives the same run.

        Args:
            drive: A constant, or samples over `time` in ms, or over (time, cell), that are interpolated
                linearly. It is 0 before time 0 and after its end.
            duration: In ms. By default, up to the drive's end.
            seed: That of the noise and the Poisson spikes. By default 0.
            wiring_seed: That of the connections and of the cells' values. By default `seed`.
            initial: An earlier run of this network, or its file, to go on from. Time goes on too, and its
                seeds, step and back end are the defaults. Another seed gives other noise from here on.
            backend: "native", the default, or "brian2".
            method: "rk4", the default, or one of first order: "exponential_euler", which lets gates take long
                steps, or "euler".
            threads: The most that the native back end may use. They do not change the result.
            dt: The step in ms. By default 0.025.
            settle: Replaces the network's settling time.
            variables: States, definitions or expressions to record: one list, or a mapping from populations
                to lists. By default v, epsc, ipsc, i_assemble, i_drive, g_exc and g_inh.
            cells: The cells whose variables are recorded: one list, or a mapping. By default all.
            bin: Each recorded value is the mean over a bin of this many ms.
            connections: Whether the run and its file keep all connections, and not only the plastic ones.
            weights_every: Record the plastic weights at this interval, in ms.
            reduce: Is given each chunk of each population's traces, and returns what to keep of it, or None.
            on_spikes: Is given a population's name, cells and times for each batch of spikes, which the run
                then does not keep. Only each cell's own spikes come in order of time.
            stream: A file that takes the traces as they come, and in the end holds the whole run. The run
                that is returned then has only the spikes, and whatever `reduce` kept.
            progress: Is called with the fraction done.
        """
        self._parts.warn_of_names()
        settings = Settings.of(initial, seed, wiring_seed, backend, method, threads, dt, settle, self._settle)
        steps = settings.schedule(self._parts, drive, duration, bin)
        assembly = Assembly(self._parts, settings.wiring_seed, steps, settings.overhead)
        weights = WeightRecord(assembly.links, steps, weights_every)
        recorder = Recorder(assembly.systems, steps, variables, cells, reduce, on_spikes, progress, weights)
        return simulate(assembly, settings, recorder, dict(self.parameters), float(bin), connections, stream)

    def reduced(self) -> Model:
        """The synchronous network: one cell for each population, with its synapses, as an ordinary model.

        Its parameters are `drive`, the network's own, and each population's with that name as a suffix.
        Values that differ between cells are replaced by their mean.
        """
        require_synchronous(self._parts)
        self._parts.warn_of_names()
        return Synchrony(Assembly(self._parts, None, schedule(0.0, STEP, STEP, 0, STEP)).systems).model

    def __repr__(self) -> str:
        parts = self._parts
        cells = ", ".join(f"{p.name} ({p.size} {p.model.name})" for p in parts.populations.values())
        projections = len(parts.projections) + len(parts.junctions)
        return f"<{type(self).__name__}: {cells or 'no cells'}; {projections} projections>"
