"""One trajectory of a model with constant delays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dynalyze.errors import DynalyzeError, ModelError
from dynalyze.integration.breaks import break_times, switches
from dynalyze.integration.delay_steps import DelayStepper, kinks
from dynalyze.integration.inputs import Array, Inputs
from dynalyze.integration.lags import DEGREE, History, lag_names, undelayed
from dynalyze.integration.resets import Resets
from dynalyze.integration.stepper import FAILED, PAUSED
from dynalyze.integration.trajectory import Trajectory
from dynalyze.interrupts import stop_if_interrupted
from dynalyze.symbolic.model import Model

_MOST_KINKS = 20_000  # past this, the control of the error finds them


def _lengths(model: Model, flow: Model, varying: frozenset[str]) -> Array:
    lengths = []
    for state, lag in (term.args for term in model.structure.delays):
        if moving := sorted(model.structure.dependencies([lag]) & varying):
            raise ModelError(f"The delay of {state} depends on {moving[0]}, and only constant delays work.")
        lengths.append(float(flow.evaluate(lag)))
        if not 0 <= lengths[-1] < np.inf:
            raise ModelError(f"The delay of {state} is {lengths[-1]:g}, and must be finite and not negative.")
    return np.array(lengths)


def values_at(edges: Array, pieces: Array, t: Array, states: Any = slice(None)) -> Array:
    """Of a `DelayStepper`'s past, at a row of times."""
    rows = (edges.searchsorted(t, "right") - 1).clip(0, len(pieces) - 1)
    fraction = (t - edges[rows]) / (edges[rows + 1] - edges[rows])
    return np.einsum(
        "tp,tp...->t...", np.vander(fraction, DEGREE + 1, increasing=True), pieces[rows, :, states]
    )


def _rises(voltage: Callable[[Array], Array], t: Array) -> Array:
    """When a function of time rises through 0, by bisection within the steps."""
    values = voltage(t)
    rows = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
    low, high = t[rows], t[rows + 1]
    for _ in range(45 if len(rows) else 0):
        middle = (low + high) / 2
        is_above = voltage(middle) >= 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return high


def joined(model: Model, history: Mapping[str, Any] | None) -> Model:
    """The model, starting where this history ends."""
    if not model.structure.delays:
        raise DynalyzeError("history= is for a model with delays, and this one has none.")
    if not isinstance(history, Mapping | None):
        raise DynalyzeError('Give the history as a mapping from states, such as {"x": "sin(t)"}.')
    ends = History(undelayed(model), history or {}, 0.0)(np.zeros(1))[0]
    return model.with_initial(**dict(zip(model.states, ends.tolist(), strict=True)))


def run_to_end(
    stepper: DelayStepper,
    resets: Resets | None,
    drive: Inputs,
    duration: float,
    progress: Callable[[float], object] | None = None,
) -> list[float]:
    """Step, and fire the events. Returns the times at which a state was reset."""
    jumps = [0.0] if resets and resets.start(stepper) else []
    while stepper.t < duration:
        status = stepper.advance(min(duration, resets.next_release if resets else duration))
        stop_if_interrupted()
        if drive.failure:
            raise drive.failure
        if status == FAILED:
            raise DynalyzeError(
                f"At t = {stepper.t:g} the solution grows without bound, or leaves its equations' domain."
            )
        if resets and status != PAUSED:
            is_released = stepper.t >= resets.next_release
            jumps += [stepper.t] * resets.settle(stepper)
            if is_released or jumps[-1:] == [stepper.t]:
                stepper.note_reset()
        if progress:
            progress(stepper.t / duration)
    return jumps


def delayed(
    drive: Inputs,
    duration: float,
    history: Mapping[str, Any],
    rtol: float,
    grid: Array | None,
    spike_level: float,
    progress: Callable[[float], object] | None,
) -> Trajectory:
    """`simulate` for a model with delays. The trajectory's `inputs` hold the delayed values too."""
    model, flow = drive.model, undelayed(drive.model)
    lags, names = _lengths(model, flow, drive.varying), lag_names(model.structure)
    states = np.array([model.states.index(str(term.args[0])) for term in names])
    before = History(flow, {**model.history, **history}, lags.max() or 1.0)
    triggers, kernels, drive.time = flow.structure.triggers, flow.structure.kernels, len(flow.parameters)
    known = switches(flow.structure, triggers, drive.varying | {*names.values()})[0]
    breaks = [break_times(switch, duration, flow.parameters, flow.definitions) for switch in known]
    sources = np.concatenate([[0.0], before.knots, *breaks, *(times for times, _ in drive.sampled.values())])
    stops = np.union1d(kinks(sources, lags, duration, _MOST_KINKS).clip(0, duration), [duration])
    resets = Resets(flow, drive, triggers, (), duration) if triggers else None
    stepper = DelayStepper(
        *(kernels, kernels.vector(flow.parameters), np.array(list(model.initial.values())), (lags, states)),
        *(before.pieces(rtol), stops, rtol, duration / (2000 if drive.functions else 200)),
        {drive.index[name]: np.interp(stops, *pair) for name, pair in drive.sampled.items()},
        *(drive.callback, resets.watch.kernel if resets else None),
    )
    jumps = np.array(run_to_end(stepper, resets, drive, duration, progress))
    edges, pieces = stepper.past

    def at(t: Array) -> Trajectory:
        earlier = zip(names.values(), lags, states, strict=True)
        values = {name: values_at(edges, pieces, t - lag, state) for name, lag, state in earlier}
        return Trajectory(flow, t, values_at(edges, pieces, t), inputs=drive.at(t) | values)

    steps, fired = edges[stepper.first :], tuple(map(np.array, resets.times if resets else ()))
    run = at(np.sort(np.append(steps, jumps)) if grid is None else grid)
    if grid is None:  # a reset's time stands twice, and first for the state before it
        run.x[run.t.searchsorted(jumps)] = pieces[edges.searchsorted(jumps) - 1].sum(axis=1)
        run.x[0], run.x[-1] = list(model.initial.values()), stepper.x
    spikes = fired[0] if fired else _rises(lambda t: at(t)[model.voltage] - spike_level, steps)
    return Trajectory(model, run.t, run.x, spikes, fired, run.inputs)
