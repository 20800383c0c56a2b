import numpy as np
import pytest

import dynalyze as dz
from network.auditory.entrainment_population import (
    PREFERRED,
    decode_pitch,
    decoded_pitch,
    entrained_phases,
    spike_counts,
)
from network.study.entrainment import slides_claims
from network.study.entrainment_figures import decoding_figure


def test_the_two_kinds_as_defined():
    pitches = np.array([[0.5, 20.2]])
    np.testing.assert_array_equal(entrained_phases("greedy", pitches)[0], np.pi * (PREFERRED > 10.35))
    delay = -entrained_phases("attended", pitches)[0] / (2 * np.pi * 5)
    np.testing.assert_allclose(delay, (PREFERRED - 0.5) / 31.5 / (2 * 5))


@pytest.mark.parametrize("kind", ["none", "attended", "greedy"])
def test_the_population_matches_cells_simulated_alone(kind):
    pitches = np.array([[9.0, 14.0, 25.0]])
    counts, phases = spike_counts(kind, pitches)[0], entrained_phases(kind, pitches)[0]
    cell = dz.cells.pl_lif().with_inputs({"I": "step*(t >= 200)"}, step=0)
    for k in range(0, 64, 3):
        step = 3 * np.exp(-((PREFERRED[k] - pitches) ** 2) / 12.5).sum()
        alone = dz.simulate(cell.with_parameters(step=step, b=phases[k], a=10 * (kind != "none")), 300)
        assert counts[k] == len(alone.spike_times)
    assert counts.max() > 2


def test_the_decoder_takes_the_middle_of_one_top_stretch():
    counts = np.zeros((400, 64))
    counts[:, 10:13] = counts[:, 40:43] = 2
    decoded = decoded_pitch(counts, np.random.default_rng(0))
    assert set(decoded) == {PREFERRED[11], PREFERRED[41]}
    assert np.mean(decoded == PREFERRED[11]) == pytest.approx(0.5, abs=0.1)


def test_without_an_oscillation_every_kind_is_at_chance():
    result = decode_pitch(150, distractors=1, model=dz.cells.pl_lif().with_parameters(a=0))
    np.testing.assert_allclose(result["accuracy"], 0.5, atol=0.13)
    np.testing.assert_allclose(result["high"] - result["low"], 1.96 / np.sqrt(150), atol=0.01)
    assert len(decoding_figure(result).axes[1].patches) == 3


def test_the_slides_claims():
    more, ten, tongue, _ = slides_claims(trials=20)
    assert more["holds"] and "7.55 against 5.75" in more["measured"]
    assert not ten["holds"] and "7.6 against 5.7" in ten["measured"]
    assert tongue["holds"]
