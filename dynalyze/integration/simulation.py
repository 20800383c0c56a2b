"""`simulate`: one accurate trajectory of a model."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration import noise
from dynalyze.integration.angles import voltage_turn
from dynalyze.integration.breaks import break_times, switches
from dynalyze.integration.clamps import clamped
from dynalyze.integration.inputs import Array, Input, Inputs
from dynalyze.integration.iteration import iterated
from dynalyze.integration.pace import Pace, TooSlow, failure
from dynalyze.integration.resets import Resets
from dynalyze.integration.stepper import ARRIVED, CROSSED, FAILED, Stepper
from dynalyze.integration.trajectory import Trajectory
from dynalyze.interrupts import stop_if_interrupted, watched
from dynalyze.symbolic.events import Event, can_disturb
from dynalyze.symbolic.expressions import names_in
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.structure import Structure
from dynalyze.symbolic.triggers import Trigger

MAX_VALUES = 200_000_000  # stored in one trajectory: 1.6 GB
_NOISY_RTOL = 1e-7  # far below the error of holding the noise through a step


def positive(value: Any, what: str) -> float:
    """The value as a finite number above zero, or an error that names `what`."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise DynalyzeError(f"{what} must be a positive number, not {str(value)[:40]}.")
    return number


def simulate(
    model: Model,
    duration: float,
    *,
    initial: Mapping[str, float] | ArrayLike | None = None,
    inputs: Mapping[str, Input] | None = None,
    history: Mapping[str, Any] | None = None,
    dt: float | None = None,
    spike_level: float = 0.0,
    rtol: float = 1e-12,
    seed: int | None = None,
    noise_dt: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Trajectory:
    """Integrate a model from t = 0, with its events, choosing the steps and the scheme.

    Args:
        duration: In the model's unit of time.
        initial: Starting values in place of the model's own, by name or in the order of the states.
        inputs: Parameters that vary. Each is an expression such as "2*(t > 50)", a pair (times, values)
            that is joined by straight lines, values spread evenly over the run, or a function of time.
        history: With delays, some states before t = 0: a number, an expression in t, a function of time, or
            a pair (times, values). Each also starts where its history ends, unless `initial` names it.
        dt: The spacing of the returned points, which is not the solver's step. By default, every step.
        spike_level: Without events, a spike is the model's voltage rising through this. An angle
            does so once a turn.
        rtol: The relative error allowed in one step. There is seldom a reason to change it.
        seed: Runs the model's noise, the same for the same seed. Without one, the noise is left at its mean.
        noise_dt: The time for which each random number lasts. By default, it is chosen from the model.
        progress: Is called with the fraction done. Without it, a run that will take minutes says so.
    """
    if not isinstance(model, Model):
        raise DynalyzeError(f"simulate takes a Model, not {type(model).__name__}.")
    if model.discrete:
        if inputs or history or seed is not None:
            raise DynalyzeError("A map takes no inputs=, history= or noise. Write an input in terms of t.")
        step = None if dt is None else positive(dt, "dt")
        return iterated(_started(model, initial), positive(duration, "The duration"), step, spike_level)
    duration = positive(duration, "The duration")
    if not 1e-14 <= positive(rtol, "rtol") <= 1e-2:
        raise DynalyzeError(f"rtol must lie between 1e-14 and 1e-2, not {rtol:g}.")
    if not math.isfinite(spike_level):
        raise DynalyzeError(f"spike_level must be finite, not {spike_level}.")
    if model.structure.delays or history is not None:
        from dynalyze.integration.delays import delayed, joined

        drive = Inputs(_started(joined(model, history), initial), inputs, duration)
        grid = None if dt is None else _grid(duration, positive(dt, "dt"), len(model.states), False)
        with watched():
            return delayed(drive, duration, history or {}, rtol, grid, spike_level, progress)
    drive = Inputs(_started(model, initial), inputs, duration)
    return integrated(drive, duration, rtol, dt, spike_level, seed, noise_dt, progress)


def integrated(
    drive: Inputs,
    duration: float,
    rtol: float,
    dt: float | None = None,
    spike_level: float = 0.0,
    seed: int | None = None,
    noise_dt: float | None = None,
    progress: Callable[[float], object] | None = None,
    most_rows: float = math.inf,
) -> Trajectory:
    """`simulate` for a model with its inputs. It ends early once it has `most_rows`."""
    model = source = drive.model
    dt = None if dt is None else positive(dt, "dt")
    turn, brief = (0.0, math.inf) if model.events else voltage_turn(model)
    triggers = model.structure.triggers or _spike(model.structure, model.voltage, spike_level, turn)
    if seed is None and noise_dt is not None:
        raise DynalyzeError("noise_dt needs a seed, since without one there is no noise.")
    starts, draws = np.empty(0), np.empty((0, 0))
    if seed is not None and model.noise:
        step = None if noise_dt is None else positive(noise_dt, "noise_dt")
        starts, draws = noise.drawn(model, duration, step, dt, seed)
        model, rtol = noise.driven(model), max(rtol, _NOISY_RTOL)
        drive.time = len(model.parameters)
    model = clamped(model)
    known, moving = switches(model.structure, triggers, drive.varying)
    breaks = [break_times(switch, duration, model.parameters, model.definitions) for switch in known]
    is_timed = bool(known) or any("t" in names_in(value) for value in model.definitions.values())
    grid = None if dt is None else _grid(duration, dt, len(model.states), is_timed)
    knots = [times for times, _ in drive.sampled.values()]
    stops = np.concatenate([[0.0, duration], *breaks, *knots, starts, [] if grid is None else grid])
    stops = np.unique(stops.clip(0, duration))
    kernels = model.structure.kernels
    sampled = {drive.index[name]: np.interp(stops, *pair) for name, pair in drive.sampled.items()}
    current = starts.searchsorted(stops, "right") - 1
    stepped = {index: row[current] for index, row in enumerate(draws, len(source.parameters))}

    def attempt(rtol: float, atol: ArrayLike) -> tuple[Array, Stepper, Resets]:
        resets = Resets(model, drive, triggers, moving, duration)
        stepper = Stepper(
            *(kernels, list(model.initial.values()), kernels.vector(model.parameters), duration, rtol, atol),
            longest=min(duration / (2000 if drive.functions else 200), brief),
            stops=stops,
            sampled=sampled,
            stepped=stepped,
            callback=drive.callback,
            watch=resets.watch.kernel,
        )
        with watched():
            rows = _run(stepper, resets, drive, Pace(model, duration, progress), duration, grid, most_rows)
        return rows, stepper, resets

    try:
        rows, stepper, resets = attempt(rtol, 0.0)
    except TooSlow as error:
        # A state that is leaving zero may drown in rounding error. A rough run shows its true size.
        try:
            sizes = attempt(1e-5, 0.0)[1].peak
        except DynalyzeError:
            raise DynalyzeError(str(error)) from None
        rows, stepper, resets = attempt(rtol, rtol * sizes)

    for doubt in _doubts(model, resets, stepper):
        warnings.warn(doubt, DynalyzeWarning, stacklevel=3)
    t, times = rows[:, 0].copy(), tuple(np.array(fired) for fired in resets.times)
    return Trajectory(source, t, rows[:, 1:], times[0], times[: len(model.events)], drive.at(t))


@functools.lru_cache(maxsize=32)
def _spike(structure: Structure, voltage: str, level: float, turn: float) -> tuple[Trigger]:
    """An angle passes the level once a turn, where the sine of half of it changes sign."""
    rise = sp.Symbol(voltage) - exact(level)
    event = structure.resolved(
        Event(sp.sin(rise * (sp.S.Half if turn % 1 else sp.pi)), direction=0) if turn else Event(rise)
    )
    return (Trigger(event, structure.definitions, structure.equations),)


def _doubts(model: Model, resets: Resets, stepper: Stepper) -> Iterator[str]:
    """What the user should know about the way in which the events fired."""
    for number, event in enumerate(model.events):
        is_suspect = number in resets.stranded and event.rule != "level" and not event.queue
        if is_suspect and event.direction * resets.evaluate([event.condition], stepper, [])[0] > 0:
            yield (
                f"The event on {event.text[:60]} was left beyond its threshold, where it cannot fire: it "
                "needs a crossing. Check the initial and reset values."
            )
    for pair in sorted(resets.tied):
        first, second = events = [model.events[number] for number in pair]
        if any(can_disturb(e, [o for o in model.events if o is not e], model.definitions) for e in events):
            yield (
                f"The events on {first.text[:60]} and on {second.text[:60]} fired together with equal "
                "priorities. SBML picks one at random; here they ran in the order in which they fired."
            )
            break


def _started(model: Model, initial: Any) -> Model:
    if initial is None:
        return model
    if not isinstance(initial, Mapping):
        if np.shape(initial) != (len(model.states),):
            raise DynalyzeError(
                f"Give the initial values by name, or one for each of {len(model.states)} states."
            )
        initial = dict(zip(model.states, initial, strict=True))
    return model.with_initial(**{str(name): value for name, value in initial.items()})


def _grid(duration: float, dt: float, states: int, is_timed: bool) -> Array:
    if dt > duration * (1 + 1e-9):
        raise DynalyzeError(f"dt = {dt:g} is longer than the duration, {duration:g}.")
    if duration / dt * (states + 1) > MAX_VALUES:
        raise DynalyzeError(f"dt = {dt:g} gives more than the limit of {MAX_VALUES:.0e} values. Raise it.")
    counts, meant = np.arange(int(duration / dt * (1 + 1e-12)) + 1), Fraction(dt).limit_denominator(10**9)
    # 3*0.1 is past 0.3, which matters to a model that compares t with 0.3.
    if is_timed and abs(meant - dt) <= 2 * math.ulp(dt):
        return np.minimum(counts * float(meant.numerator) / meant.denominator, duration)
    return np.minimum(dt * counts, duration)


def _run(
    stepper: Stepper,
    resets: Resets,
    drive: Inputs,
    pace: Pace,
    duration: float,
    grid: Array | None,
    most_rows: float,
) -> Array:
    """Rows (t, x): at the times of `grid`, or else at every step and after every reset."""
    pieces, size = [np.append(0.0, stepper.x)[None]], 0

    def keep(rows: Array, is_reset: bool = False) -> None:
        nonlocal size
        if grid is not None:
            rows = rows[grid[grid.searchsorted(rows[:, 0]).clip(max=len(grid) - 1)] == rows[:, 0]]
        if (is_repeated := rows[1:, 0] <= rows[:-1, 0]).any():  # of steps too short to move t, keep the last
            rows = rows[np.append(~is_repeated, True)]
        if len(rows):
            if (grid is not None or not is_reset) and pieces[-1][-1, 0] == rows[0, 0] and len(pieces) > 1:
                pieces[-1] = pieces[-1][:-1]
            if grid is None or rows[-1, 0] > 0:
                pieces.append(rows if rows[0, 0] > 0 or grid is None else rows[1:])
        size += rows.size
        if size > MAX_VALUES:
            raise DynalyzeError(f"The trajectory passed the limit of {MAX_VALUES:.0e} values. Give a dt.")

    if resets.start(stepper):
        pieces[grid is None :] = [np.append(0.0, stepper.x)[None]]
    while stepper.t < duration and size < most_rows * (len(stepper.x) + 1):
        status, rows = stepper.advance(min(duration, resets.next_release))
        stop_if_interrupted()
        if drive.failure:
            raise drive.failure
        if status == FAILED:
            raise failure(drive.model, stepper)
        keep(rows)
        if status in (CROSSED, ARRIVED) and resets.settle(stepper):
            keep(np.append(stepper.t, stepper.x)[None], is_reset=True)
        pace.note(stepper, status == CROSSED)
    return np.concatenate(pieces)
