"""One trajectory of a model with constant delays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dynalyze.errors import DynalyzeError, ModelError
from dynalyze.integration.breaks import break_times, switches
from dynalyze.integration.delay_steps import FAILED, FULL, advance
from dynalyze.integration.inputs import Array, Inputs
from dynalyze.integration.lags import DEGREE, History, lag_names, undelayed
from dynalyze.integration.trajectory import Trajectory
from dynalyze.interrupts import stop_if_interrupted
from dynalyze.symbolic.model import Model

MAX_STORED = 100_000_000  # numbers that hold the past: 0.8 GB
_ORDER = 5  # a kink that has passed through more delays than this is too smooth for the scheme to feel
_MOST_KINKS = 20_000  # past this, the control of the error finds them
_CHUNK = 200_000  # numbers of the past that one call of the compiled loop adds


def _lengths(model: Model, flow: Model, varying: frozenset[str]) -> Array:
    lengths = []
    for state, lag in (term.args for term in model.structure.delays):
        if moving := sorted(model.structure.dependencies([lag]) & varying):
            raise ModelError(f"The delay of {state} depends on {moving[0]}, and only constant delays work.")
        lengths.append(float(flow.evaluate(lag)))
        if not 0 <= lengths[-1] < np.inf:
            raise ModelError(f"The delay of {state} is {lengths[-1]:g}, and must be finite and not negative.")
    return np.array(lengths)


def _kinks(sources: Array, lags: Array, duration: float) -> Array:
    """The times to which the delays carry these kinks."""
    found = [sources]
    for _ in range(_ORDER):
        later = np.unique(np.add.outer(found[-1], np.unique(lags)))
        if len(found) > 1 and len(later) > _MOST_KINKS:
            break
        found.append(later[(later > 0) & (later < duration)])
    return np.concatenate(found)


def _at(edges: Array, pieces: Array, t: Array, states: Any = slice(None)) -> Array:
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
    lags, size = _lengths(model, flow, drive.varying), len(model.states)
    states = np.array([model.states.index(str(term.args[0])) for term in model.structure.delays])
    longest = min(duration / (2000 if drive.functions else 200), *lags[lags > 0], np.inf)
    if duration / longest * (DEGREE + 1) * size > MAX_STORED:
        raise DynalyzeError(
            f"A delay of {longest:g} needs too many steps for a run of {duration:g}. Make it 0."
        )
    before = History(flow, {**model.history, **history}, lags.max() or 1.0)
    starts, pieces = before.pieces(rtol)
    first, names = len(starts), lag_names(model.structure)
    known = switches(flow.structure, (), drive.varying | {*names.values()})[0]
    breaks = [break_times(switch, duration, flow.parameters, flow.definitions) for switch in known]
    sources = np.concatenate([[0.0], before.knots, *breaks, *(times for times, _ in drive.sampled.values())])
    stops = np.union1d(_kinks(sources, lags, duration).clip(0, duration), [duration])
    samples = np.array([np.interp(stops, *pair) for pair in drive.sampled.values()]).reshape(-1, len(stops))
    inputs = np.array([drive.index[name] for name in drive.sampled], np.int64), samples
    kernels, drive.time = flow.structure.kernels, len(flow.parameters)
    x = np.array(list(model.initial.values()))
    peak, steps = np.maximum(np.abs(x), np.abs(pieces[:, 0]).max(axis=0)), np.array([1e-3 * longest, longest])
    work = x, kernels.vector(flow.parameters), np.zeros((7, size)), np.zeros(size), peak, steps
    field, counts = (kernels.rhs.address, drive.callback, drive.time), np.array([first, first], np.int64)
    edges, status, room = np.append(starts, 0.0), FULL, max(_CHUNK // ((DEGREE + 1) * size), 16)
    while status == FULL:
        if counts[1] + room > len(pieces):
            if pieces.size > MAX_STORED:
                raise DynalyzeError(
                    f"At t = {edges[counts[1]]:g} the run has taken {counts[1]} steps, which is the limit. A "
                    "stiff model with delays needs short steps: shorten the run, or raise rtol."
                )
            more = len(pieces) // 2 + room
            edges, pieces = np.pad(edges, (0, more)), np.pad(pieces, ((0, more), (0, 0), (0, 0)))
        past = edges, pieces[: counts[1] + room], counts
        status = advance(field, (lags, states), inputs, past, work, stops, float(rtol))
        stop_if_interrupted()
        if drive.failure:
            raise drive.failure
        if progress:
            progress(edges[counts[1]] / duration)
    edges, pieces = edges[: counts[1] + 1], pieces[: counts[1]]
    if status == FAILED:
        raise DynalyzeError(
            f"At t = {edges[-1]:g} the solution grows without bound, or leaves its equations' domain."
        )

    def at(t: Array) -> Trajectory:
        earlier = zip(names.values(), lags, states, strict=True)
        values = {name: _at(edges, pieces, t - lag, state) for name, lag, state in earlier}
        return Trajectory(flow, t, _at(edges, pieces, t), inputs=drive.at(t) | values)

    spikes = _rises(lambda t: at(t)[model.voltage] - spike_level, edges[first:])
    run = at(edges[first:] if grid is None else grid)
    return Trajectory(model, run.t, run.x, spikes, (), run.inputs)
