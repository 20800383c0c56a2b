"""The entrainment experiments as a whole, and the slides' claims put to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dynalyze import cells
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.model import Model
from network.auditory.entrainment import in_and_out_of_phase, phase_response, responses
from network.auditory.entrainment_stimuli import Stimulus, sinusoidal_burst
from network.signals.locking import spike_measures

CONDITIONS = {"in phase": {"b": 0.0}, "out of phase": {"b": np.pi}, "no oscillation": {"a": 0.0}}


@dataclass(frozen=True, eq=False)
class Entrainment:
    """One neuron's experiment: its `traces`, the response `by_frequency` and `by_phase`."""

    stimulus: Stimulus
    traces: dict[str, Trajectory]
    by_frequency: xr.Dataset
    by_phase: xr.Dataset

    def measures(self) -> dict[str, dict[str, float]]:
        """The measures of each trace, against the stimulus's rhythm."""
        rhythm = self.stimulus.duration, self.stimulus.frequency, self.stimulus.origin
        return {name: spike_measures(run.spike_times, *rhythm) for name, run in self.traces.items()}

    def to_tree(self) -> xr.DataTree:
        """Everything, as groups of one tree."""
        traces = {name.replace(" ", "_"): run.to_dataset() for name, run in self.traces.items()}
        return xr.DataTree.from_dict({"by_frequency": self.by_frequency, "by_phase": self.by_phase, **traces})


def entrain(
    stimulus: Stimulus | None = None, model: Model | None = None, frequencies: int = 20
) -> Entrainment:
    """Run the slides' experiment on a stimulus. With none, on their burst and by their Euler scheme."""
    model = model or cells.pl_lif()
    traces = dict(zip(CONDITIONS, responses(list(CONDITIONS.values()), stimulus, model), strict=True))
    return Entrainment(
        stimulus or sinusoidal_burst(),
        traces,
        in_and_out_of_phase(frequencies, stimulus, model),
        phase_response(model.parameters["f"], np.linspace(0, 2 * np.pi, 73), stimulus, model),
    )


def locking_widths(amplitudes: tuple[float, ...] = (0.25, 0.5, 1.0)) -> xr.Dataset:
    """The `low` and `high` frequency, to 0.5 Hz, at which a leaky neuron at 3 nA locks 1:1 to a sinusoid."""
    from dynalyze.sweeps.locking import locking_map

    cell = cells.lif().with_parameters(I=3)
    tongue = locking_map(
        cell, np.arange(26, 50, 0.5), amplitudes, cycles=128, workers=1, progress=lambda _: None
    )
    inside = tongue["frequency"].where((tongue["spikes"] == 1) & (tongue["cycles"] == 1))
    intrinsic = 1000 / np.diff(responses([{}], Stimulus("constant", 3.0, 200, 1), cell)[0].spike_times)[-1]
    edges = {"low": inside.min("frequency"), "high": inside.max("frequency")}
    return xr.Dataset(edges, attrs={"intrinsic_hz": intrinsic})


def slides_claims(trials: int = 1000, seed: int = 0) -> list[dict[str, Any]]:
    """A row for each claim: `claim`, `published` and `measured` in words, and whether it `holds`."""
    from network.auditory.entrainment_population import decode_pitch

    def means(counts: xr.Dataset) -> list[float]:
        return counts["count"].mean("frequency").values.round(10).tolist()

    def against(counts: xr.Dataset) -> str:
        return "{:g} against {:g}".format(*means(counts))

    twenty, ten, accurate = (
        in_and_out_of_phase(),
        in_and_out_of_phase(10),
        in_and_out_of_phase(20, sinusoidal_burst()),
    )
    lead = twenty["count"].values @ [1, -1]
    widths, decoding = locking_widths(), decode_pitch(trials, seed=seed)
    low, high, intrinsic = widths["low"].values, widths["high"].values, widths.attrs["intrinsic_hz"]
    ranges = (
        f"{a:g} to {b:g} Hz at {c:g} nA"
        for a, b, c in zip(low, high, widths["amplitude"].values, strict=True)
    )
    scores = (
        f"{row.Index} {row.accuracy:.0%} ({row.low:.0%} to {row.high:.0%})"
        for row in decoding[["accuracy", "low", "high"]].to_dataframe().itertuples()
    )
    rows = [
        (
            "A PL-LIF neuron in phase with its input fires more, on average over 2 to 12 Hz",
            "7.55 spikes against 5.75",
            f"{against(twenty)} with 20 frequencies, and {against(accurate)} without Euler's error. It fires "
            f"more at {(lead > 0).sum()} of the frequencies and less at {(lead < 0).sum()}",
            all(first > second for first, second in (means(twenty), means(accurate))),
        ),
        (
            "Those means come from ten frequencies",
            "linspace(2 Hz, 12 Hz, 10)",
            f"ten give {against(ten)}",
            means(ten) == [7.55, 5.75],
        ),
        (
            "Entrainment is likelier near the intrinsic frequency, and with a stronger stimulus",
            "no figure",
            f"a leaky neuron that fires at {intrinsic:.1f} Hz locks 1:1 from {', '.join(ranges)}",
            bool((np.diff(high - low) > 0).all() and ((low < intrinsic) & (intrinsic < high)).all()),
        ),
        (
            "Pitch decoding improves from no oscillation to attended to greedy entrainment",
            "36%, 42% and 54%",
            f"{', '.join(scores)}, with our own decoder",
            bool((decoding["low"].values[1:] > decoding["high"].values[:-1]).all()),
        ),
    ]
    return [dict(zip(("claim", "published", "measured", "holds"), row, strict=True)) for row in rows]
