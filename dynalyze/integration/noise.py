"""White noise as inputs that are constant through each short step.

As the step shrinks, the solution tends to Stratonovich's (Wong and Zakai 1965). So events, refractory times
and stiffness are handled as in any other run.
"""

import functools
import math
import numbers
import warnings

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.inputs import Array
from dynalyze.symbolic.events import after
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.noise import slope, sources_of
from dynalyze.symbolic.structure import Structure

MAX_DRAWS = 20_000_000
_PER_RUN = 1000  # steps at the least, in the run and on the way to a threshold
_PER_RELAXATION = 100  # steps in a noisy state's time constant: the variance is then 0.3% short


@functools.lru_cache(maxsize=32)
def _driven(structure: Structure, voltage: str) -> Model:
    """The equations with one more parameter for each source. The values are still to be set."""
    stem = "xi" + "_" * max((len(name) for name in structure.names if name.startswith("xi")), default=0)
    names = {source: f"{stem[:190]}{number}" for number, source in enumerate(sources_of(structure.noise))}
    equations, drift = dict(structure.equations), structure.drift_for("stratonovich")
    for state, sizes in structure.noise.items():
        terms = (size * sp.Symbol(names[source]) for source, size in sizes.items())
        equations[state] = sp.Add(equations[state], drift.get(state, 0), *terms)
    parameters = dict.fromkeys([*structure.parameters, *names.values()], 0.0)
    return Model(equations, parameters, structure.definitions, events=structure.events, voltage=voltage)


def driven(model: Model) -> Model:
    """The model with its sources of noise as its last parameters."""
    shell = _driven(model.structure, model.voltage)
    return shell.with_parameters(**model.parameters).with_initial(**model.initial)


@functools.lru_cache(maxsize=32)
def _speeds(structure: Structure) -> tuple[sp.Expr, ...]:
    """Rates whose reciprocals are times that the step must resolve, each times the steps that it needs."""
    definitions, noise, speeds = structure.definitions, structure.noise, list[sp.Expr]()
    for state, sizes in noise.items():
        rate = structure.equations[state]
        loops = (
            abs(slope(rate, other, definitions) * slope(structure.equations[other], state, definitions))
            for other in sorted(structure.dependencies([rate]) & structure.equations.keys())
        )
        speeds.append(_PER_RELAXATION * sp.sqrt(sp.Add(*loops)))
        speeds.append(
            _PER_RELAXATION * sp.Add(*(slope(size, state, definitions) ** 2 for size in sizes.values()))
        )
    for event in structure.events:
        states = sorted(structure.dependencies([event.condition]) & structure.equations.keys())
        gradient = {state: slope(event.condition, state, definitions) for state in states}
        if not noise.keys().isdisjoint(states):
            reset = after(event.condition, event.jump(definitions), definitions)
            distance = sp.Max(abs(event.condition), abs(reset), evaluate=False)
            drift = sp.Add(*(gradient[state] * structure.equations[state] for state in states))
            spread = sp.Add(
                *((gradient[x] * size) ** 2 for x in states for size in noise.get(x, {}).values())
            )
            speeds += [_PER_RUN * abs(drift) / distance, _PER_RUN * spread / distance**2]
    return tuple(speeds)


def _default_step(model: Model, duration: float, dt: float | None) -> float:
    """A step that resolves the model as it is at the start, and that divides `dt`."""
    kernels = model.structure.kernels
    x, p = np.array(list(model.initial.values())), kernels.vector(model.parameters)
    speeds = kernels.quantities(_speeds(model.structure))(x, p)
    step = 1 / max(_PER_RUN / duration, *speeds[np.isfinite(speeds)], 0.0)
    least = 2 * duration * len(sources_of(model.structure.noise)) / MAX_DRAWS
    if step < least:
        warnings.warn(
            f"The noise needs steps of about {step:.2g}, but a run of this length takes {least:.2g} to stay "
            f"within the limit of {MAX_DRAWS:.0e} random numbers. Shorten the run.",
            DynalyzeWarning,
            stacklevel=4,
        )
    step = max(step, least)
    return step if dt is None else dt / math.ceil(dt / step * (1 - 1e-12))


def drawn(
    model: Model, duration: float, step: float | None, dt: float | None, seed: int
) -> tuple[Array, Array]:
    """When each step starts, and the sources' values during it, shape (sources, steps)."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise DynalyzeError(f"The seed must be a whole number, 0 or more, not {str(seed)[:40]!r}.")
    sources, step = len(sources_of(model.structure.noise)), step or _default_step(model, duration, dt)
    if sources * duration / step > MAX_DRAWS:
        raise DynalyzeError(
            f"Noise in steps of {step:g} passes the limit of {MAX_DRAWS:.0e} random numbers. "
            "Shorten the run, or raise noise_dt."
        )
    starts = step * np.arange(math.ceil(duration / step * (1 - 1e-12)))
    normal = np.random.default_rng(int(seed)).standard_normal((len(starts), sources))
    return starts, normal.T / np.sqrt(np.diff(starts, append=duration))
