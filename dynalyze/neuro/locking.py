"""Periodic forcing, and how a model's spikes lock to it in simulation."""

import math

import numpy as np
import sympy as sp

from dynalyze.bifurcation.system import check_parameter
from dynalyze.errors import DynalyzeError, ModelError, suggestion
from dynalyze.integration.inputs import Array
from dynalyze.integration.simulation import positive, simulate
from dynalyze.neuro.window import current_parameter
from dynalyze.symbolic.model import Model

LONGEST_PATTERN = 8  # cycles of the forcing
_REPEAT = 1e-4  # of a cycle: spikes that come back this exactly are locked


def second(model: Model) -> int:
    """The stretch of the model's time in which a frequency counts cycles."""
    return 1000 if model.units.get("t") == "ms" else 1


def forced(
    model: Model, parameter: str | None = None, *, frequency: str = "frequency", amplitude: str = "amplitude"
) -> Model:
    """The model with amplitude·sin(2π·frequency·t) added to a parameter, by default its input current.

    That parameter keeps its name, and is now the mean. The frequency is in Hz if time is in ms or s, and
    otherwise in cycles per unit of time. The amplitude starts at 0.
    """
    parameter = parameter or current_parameter(model)
    check_parameter(model, parameter)
    if taken := {frequency, amplitude} & {*model.states, *model.parameters, *model.definitions}:
        raise ModelError(f"The model already has the name {min(taken)!r}. Choose another for the forcing.")
    cycles = sp.Symbol(frequency) * sp.Symbol("t") / second(model)
    total = {sp.Symbol(parameter): sp.Symbol(parameter) + sp.Symbol(amplitude) * sp.sin(2 * sp.pi * cycles)}
    units = {frequency: "Hz"} if model.units.get("t") in ("ms", "s") else {}
    units |= {amplitude: model.units[parameter]} if parameter in model.units else {}
    return model.replace(
        equations={name: value.xreplace(total) for name, value in model.equations.items()},
        definitions={name: value.xreplace(total) for name, value in model.definitions.items()},
        parameters={**model.parameters, frequency: 1.0, amplitude: 0.0},
        units={**model.units, **units},
    )


def depends_on_time(model: Model) -> bool:
    """Whether the equations or the events use t."""
    return "t" in _used(model)


def _used(model: Model) -> set[str]:
    structure = model.structure
    return structure.used | structure.dependencies(e for event in model.events for e in event.expressions())


def with_forcing(model: Model, frequency: str, amplitude: str, period: str | None) -> tuple[Model, str]:
    """The model with its own forcing, or else with that of `forced`, and the period in its names."""
    if not depends_on_time(model):
        model = forced(model, frequency=frequency, amplitude=amplitude)
    used = _used(model) & model.parameters.keys()
    for role, name in (("frequency", frequency), ("amplitude", amplitude)):
        if name not in used:
            raise ModelError(
                f"The model depends on time, but on no parameter {name!r}. Name its forcing's {role} "
                f"with {role}= or --{role}.{suggestion(name, used)}"
            )
    period = period or f"{second(model)}/{frequency}"
    model.evaluate(period)
    return model, period


def check_periodic(model: Model, period: float) -> None:
    """Refuse a period after which the equations do not repeat."""
    t = period * np.random.default_rng(0).uniform(0, 3, 200)
    # Away from the initial state too, where a forced term may happen to vanish.
    x = np.array(list(model.initial.values())) * [[[1.0]], [[0.9]]] + [[[0.0]], [[0.01]]]
    now, later = model.rhs(x, t), model.rhs(x, t + period)
    if (np.abs(later - now) > 1e-6 * np.abs(now).max(axis=1, keepdims=True)).any():
        raise DynalyzeError(
            f"The equations do not repeat after {period:g} units of time. Give period= or --period."
        )


def _pattern(spikes: Array, end: int) -> tuple[int, int]:
    """The least (p, q) for which the last of the spikes, in cycles, come p in every q cycles; or (0, 0)."""
    start = end - 2 * LONGEST_PATTERN
    recent = spikes[spikes > start]
    for q in range(1, LONGEST_PATTERN + 1):
        if len(recent) < 2 or max(recent[0] - start, end - recent[-1]) > q + _REPEAT:
            continue
        p = int(np.abs(recent - recent[0] - q).argmin())
        if p and np.abs(recent[p:] - recent[:-p] - q).max() < _REPEAT:
            return p, q
    return 0, 0


def locking(model: Model, period: float, *, cycles: int = 512, spike_level: float = 0.0) -> dict[str, float]:
    """How a forced model's spikes lock, from its initial state, within `cycles` periods.

    Returns:
        `spikes` and `cycles`: the pattern p:q, or 0 and 0 if none repeats. `locked`: whether one does.
        `ratio`: p/q, or else the mean number of spikes in a cycle; 0 if silent. `phase`: for a pattern of one
        spike, its place in the cycle, from 0 to 1.
    """
    period = positive(period, "The forcing's period")
    if cycles < 4 * LONGEST_PATTERN:
        raise DynalyzeError(f"Locking needs at least {4 * LONGEST_PATTERN} cycles, not {cycles}.")
    check_periodic(model, period)
    for end in [*(n for n in (32, 128) if 2 * n <= cycles), int(cycles)]:
        run = simulate(model, end * period, dt=period, spike_level=spike_level, rtol=1e-8)
        spikes = run.spike_times / period
        late = spikes[spikes > end / 2]
        p, q = _pattern(spikes, end)
        # Stop early only if every state repeats too: a slow one may yet end the pattern, or the silence.
        drift = np.abs(run.x[-1] - run.x[-1 - max(q, 1)])
        if (q or not late.size) and (drift <= 1e-6 * np.abs(run.x).max(axis=0)).all():
            break
    ratio = p / q if q else len(late) / (end / 2)
    phase = spikes[-1] % 1 if p == 1 else math.nan
    return {"ratio": ratio, "locked": q > 0, "spikes": p, "cycles": q, "phase": phase}
