"""One PL-LIF neuron and a stimulus: solved accurately, or by the Euler scheme of Verma's slides."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynalyze import cells
from dynalyze.errors import DynalyzeError
from dynalyze.integration.simulation import positive, simulate
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.model import Model
from network.auditory.entrainment_stimuli import Stimulus, sinusoidal_burst
from network.signals.locking import spike_measures

SLIDES_STEP = 0.1  # ms


def _cells(model: Model | None, changes: Sequence[Mapping[str, float]]) -> list[Model]:
    return [(model or cells.pl_lif()).with_parameters(**change) for change in changes]


def respond(stimulus: Stimulus, model: Model | None = None, **parameters: float) -> Trajectory:
    """The neuron's accurate response. `parameters` change its own, such as f in Hz and the phase b."""
    return simulate(_cells(model, [parameters])[0], stimulus.duration, inputs={"I": stimulus.current})


def slides_euler(
    changes: Sequence[Mapping[str, float]], model: Model | None = None, dt: float = SLIDES_STEP
) -> list[Trajectory]:
    """The slides' burst, by their scheme, for the neuron with each set of parameter `changes`.

    The current is held over each step of 0.1 ms, and includes the step that starts at 150 ms. A spike has
    the time at which its step began, and the refractory time counts from then.
    """
    models, burst = _cells(model, changes), sinusoidal_burst()
    first = models[0]
    kernels, (event,) = first.structure.kernels, first.events
    t = dt * np.arange(round(burst.duration / positive(dt, "dt")))
    held = SLIDES_STEP * np.floor(t / SLIDES_STEP + 1e-6)
    longer = sinusoidal_burst(length=100 + SLIDES_STEP / 2)
    current = first.with_inputs({"I": str(longer.current)}).evaluate("I", t=held)

    p = np.array([kernels.vector(cell.parameters) for cell in models])
    time, source = len(first.parameters), list(first.parameters).index("I")
    threshold, pause = kernels.quantities((event.condition,)), kernels.quantities((event.refractory,))
    x = np.array([list(cell.initial.values()) for cell in models])
    states, fired = np.empty((len(t), *x.shape)), np.zeros((len(t), len(x)), dtype=bool)
    resume = np.zeros(len(x))
    for n in range(len(t)):
        states[n], p[:, time], p[:, source] = x, t[n], current[n]
        is_active = resume <= n
        x = np.where(is_active[:, None], x + dt * kernels.rhs(x, p), x)
        fired[n] = spiking = is_active & (threshold(x, p)[:, 0] > 0)
        if spiking.any():
            for name, value in event.reset.items():
                x[spiking, first.states.index(name)] = kernels.quantities((value,))(x, p)[spiking, 0]
            resume[spiking] = n + np.round(pause(x, p)[spiking, 0] / dt)
    if not np.isfinite(states).all():
        raise DynalyzeError(f"Euler's scheme blew up with a step of {dt:g} ms. Is tau too short for it?")
    return [
        Trajectory(cell, t, states[:, k], t[fired[:, k]], (t[fired[:, k]],), {"I": current})
        for k, cell in enumerate(models)
    ]


def responses(
    changes: Sequence[Mapping[str, float]], stimulus: Stimulus | None, model: Model | None = None
) -> list[Trajectory]:
    """A response for each set of parameter changes. With no stimulus, the slides' burst by their scheme."""
    if stimulus is None:
        return slides_euler(changes, model)
    return [respond(stimulus, model, **change) for change in changes]


def phase_response(
    frequencies: ArrayLike, phases: ArrayLike, stimulus: Stimulus | None = None, model: Model | None = None
) -> xr.Dataset:
    """The measures of `spike_measures` over the oscillation's `frequency` (Hz) and `phase` at t = 0.

    Locking is measured against the stimulus's rhythm. With no stimulus, it is the slides' burst, by their
    scheme.
    """
    f, b = np.atleast_1d(frequencies).astype(float), np.atleast_1d(phases).astype(float)
    if not (f.size and b.size):
        raise DynalyzeError("Give at least one frequency and one phase.")
    changes = [{"f": one, "b": other} for one in f for other in b]
    if stimulus is None:
        trains = [run.spike_times for run in slides_euler(changes, model)]
    else:
        trains = [respond(stimulus, model, **change).spike_times for change in changes]
    heard = stimulus or sinusoidal_burst()
    measures = [spike_measures(train, heard.duration, heard.frequency, heard.origin) for train in trains]
    units = {"rate": {"units": "Hz"}, "preferred_phase": {"units": "rad"}}
    return xr.Dataset(
        {
            name: (
                ("frequency", "phase"),
                np.reshape([m[name] for m in measures], (len(f), -1)),
                units.get(name),
            )
            for name in measures[0]
        },
        {"frequency": ("frequency", f, {"units": "Hz"}), "phase": ("phase", b, {"units": "rad"})},
        {
            "stimulus": heard.name,
            "rhythm_hz": heard.frequency,
            "scheme": "accurate" if stimulus else "slides",
        },
    )


def in_and_out_of_phase(
    count: int = 20, stimulus: Stimulus | None = None, model: Model | None = None
) -> xr.Dataset:
    """The slides' experiment: phases 0 and π, at `count` frequencies from 2 to 12 Hz."""
    return phase_response(np.linspace(2, 12, count), [0, np.pi], stimulus, model)
