"""A tonotopic population that attends to one pitch among several (Saleh and Di Tomasso 2017)."""

from numbers import Integral

import numpy as np
import xarray as xr
from scipy.stats import binomtest

from dynalyze import cells
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.integration.inputs import Array
from dynalyze.integration.simulation import positive
from dynalyze.symbolic.model import Model
from network.simulator.circuits import Network

KINDS = ("none", "attended", "greedy")
PUBLISHED = {"none": 0.36, "attended": 0.42, "greedy": 0.54}
LOWEST, HIGHEST, TUNING_SD = 0.5, 32.0, 2.5  # kHz
RHYTHM, STEP = 5.0, 100.0  # Hz, ms
PREFERRED = np.linspace(LOWEST, HIGHEST, 64)
MAX_TRIALS, MAX_DISTRACTORS = 100_000, 30
_TRIALS_AT_ONCE = 250


def tuning(pitches: Array) -> Array:
    """The summed tuning, shape (trials, neurons), to `pitches` in kHz of shape (trials, stimuli)."""
    return np.exp(-0.5 * ((PREFERRED[:, None] - pitches[:, None]) / TUNING_SD) ** 2).sum(axis=-1)


def entrained_phases(kind: str, pitches: Array, lead: bool = False) -> Array:
    """The oscillation's phase at the stimuli's onset, shape (trials, neurons). The first pitch is attended.

    Greedy: 0 where the nearest stimulus is the attended one, and π elsewhere. Attended: a lag, or a `lead`,
    that grows with the distance from the attended pitch, to half a cycle across the whole axis.
    """
    if kind not in KINDS:
        raise DynalyzeError(f"Unknown kind of entrainment {kind!r}.{suggestion(kind, KINDS)}")
    distances = np.abs(PREFERRED[:, None] - pitches[:, None])
    if kind == "greedy":
        return np.pi * (distances.argmin(axis=-1) != 0)
    shift = np.pi * np.minimum(distances[..., 0] / (HIGHEST - LOWEST), 1)
    return np.zeros_like(shift) if kind == "none" else shift if lead else -shift


def spike_counts(
    kind: str, pitches: Array, amplitude: float = 3.0, *, lead: bool = False, model: Model | None = None
) -> Array:
    """Each neuron's spikes, shape (trials, neurons), while steps of `amplitude` nA sound together."""
    model = (model or cells.pl_lif()).with_parameters(f=RHYTHM, **({"a": 0} if kind == "none" else {}))
    phases = entrained_phases(kind, pitches, lead)
    network = Network(settle=1000 / RHYTHM)  # one cycle of the oscillation comes before the sound
    network.add("cells", model, phases.size, parameters={"b": phases.ravel()})
    network.stimulate("cells", gain=amplitude * tuning(pitches).ravel())
    run = network.run(1.0, duration=STEP, dt=0.5, variables=[])
    return np.reshape([len(train) for train in run["cells"].spike_trains], phases.shape)


def decoded_pitch(counts: Array, random: np.random.Generator) -> Array:
    """For each trial, the middle of the stretch of neurons that fired most. Ties are settled by lot."""
    is_top = counts == counts.max(axis=1, keepdims=True)
    stretch = np.cumsum(~is_top, axis=1)
    winner = (is_top * (1 + random.random(counts.shape))).argmax(axis=1)
    chosen = is_top & (stretch == stretch[np.arange(len(counts)), winner, None])
    return chosen @ PREFERRED / chosen.sum(axis=1)


def decode_pitch(
    trials: int = 1000,
    *,
    distractors: int = 2,
    amplitude: float = 3.0,
    lead: bool = False,
    seed: int = 0,
    model: Model | None = None,
) -> xr.Dataset:
    """How often the decoded pitch is nearer the attended stimulus than any distractor, over `kind`.

    Every kind hears the same trials, whose pitches are uniform over the axis.

    Returns:
        `accuracy`, its 95% Wilson interval `low` to `high`, and `published`; `correct` for each trial; and
        the first trial's `counts` and `pitches`.
    """
    for name, value, most in (("trials", trials, MAX_TRIALS), ("distractors", distractors, MAX_DISTRACTORS)):
        if not (isinstance(value, Integral) and 1 <= value <= most):
            raise DynalyzeError(f"The number of {name} must be a whole number from 1 to {most}, not {value}.")
    amplitude, random = positive(amplitude, "The amplitude"), np.random.default_rng(seed)
    pitches = random.uniform(LOWEST, HIGHEST, (trials, 1 + distractors))
    batches = np.split(pitches, range(_TRIALS_AT_ONCE, trials, _TRIALS_AT_ONCE))
    correct, first = [], []
    for kind in KINDS:
        counts = np.concatenate(
            [spike_counts(kind, batch, amplitude, lead=lead, model=model) for batch in batches]
        )
        correct.append(np.abs(decoded_pitch(counts, random)[:, None] - pitches).argmin(axis=1) == 0)
        first.append(counts[0])
    low, high = np.transpose(
        [binomtest(int(c.sum()), trials).proportion_ci(method="wilson") for c in correct]
    )
    return xr.Dataset(
        {
            "accuracy": ("kind", np.mean(correct, axis=1)),
            "low": ("kind", low),
            "high": ("kind", high),
            "published": ("kind", [PUBLISHED[kind] for kind in KINDS]),
            "correct": (("kind", "trial"), np.array(correct)),
            "counts": (("kind", "preferred"), np.array(first)),
            "pitches": ("stimulus", pitches[0], {"units": "kHz"}),
        },
        {"kind": list(KINDS), "preferred": ("preferred", PREFERRED, {"units": "kHz"})},
        {
            "chance": 1 / (1 + distractors),
            "amplitude_nA": amplitude,
            "shift": "lead" if lead else "lag",
            "seed": seed,
        },
    )
