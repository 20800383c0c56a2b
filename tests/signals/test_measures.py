from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import network
from dynalyze import DynalyzeError
from network.signals.peaks import peak_entropy, peaks
from network.signals.population import ei_ratio, raster
from network.signals.trials import phase_locking, steady_state


def test_lfp_is_the_mean_over_cells():
    result = network.lfp([[1, 3], [2, 6], [0, 0]], 0.5)
    assert result.values.tolist() == [2, 4, 0]
    assert result.time.values.tolist() == [0, 0.5, 1]


def test_psth_of_regular_trains_counts_silent_cells_and_the_partial_bin():
    result = network.psth([np.arange(1, 105, 5), []], 105)
    assert result.values == pytest.approx([100] * 11)
    assert result.time[0] == 5


@given(
    st.lists(st.lists(st.floats(0, 200), max_size=20), min_size=1, max_size=4), st.sampled_from([1, 8, 50])
)
def test_psth_and_raster_keep_every_spike(trains, width):
    total = sum(map(len, trains))
    assert float(network.psth(trains, 200, bin_width=width).sum()) * width * len(
        trains
    ) / 1000 == pytest.approx(total)
    spikes = raster(trains)
    assert [spikes.time.values[spikes.cell == k].tolist() for k in range(len(trains))] == list(
        map(sorted, trains)
    )


def test_ei_ratio():
    run = {"E": SimpleNamespace(epsc=np.array([[1.0, 5], [2, 4]]), ipsc=np.array([[-1.0, -2], [0.5, 0.5]]))}
    assert ei_ratio(run) == 6
    assert ei_ratio([3, 3], [-1, -2]) == 2
    assert ei_ratio([3], [0]) == np.inf


def bumps(heights):
    return np.concatenate([height * np.hanning(51)[:-1] for height in heights])


def test_peaks_are_those_above_the_threshold():
    found = peaks(bumps([25, 20, 5, 47]), 1.0)
    assert found.values.tolist() == [25, 47]
    assert found.time.values.tolist() == [25, 175]


@pytest.mark.parametrize(
    ("heights", "bits"),
    [([5, 19, 0, 3], 0), ([21, 29, 25], 0), ([0, 25, 35, 45], 2), ([0, 10, 0, 19, 22, 28, 35, 55], 1.75)],
)
def test_entropy_of_known_distributions(heights, bits):
    assert peak_entropy(bumps(heights), 1.0) == pytest.approx(bits)


def test_the_highest_peak_names_its_bin():
    assert peak_entropy(bumps([25, 45, 45, 35]), 1.0, bin_width=100) == 0


def trials(phases):
    return 3 * np.cos(2 * np.pi * 40e-3 * np.arange(500)[:, None] + np.asarray(phases)) - 60


def test_steady_state_of_two_phases():
    response = steady_state(trials([0, 1.0]), 40, 1.0)
    assert response.power == pytest.approx(4.5)
    assert response.evoked_power == pytest.approx(4.5 * np.cos(0.5) ** 2)
    assert response.phase_locking == pytest.approx(np.cos(0.5))


def test_phase_locking_of_von_mises_phases_ignores_amplitude():
    random = np.random.default_rng(0)
    data = trials(random.vonmises(0, 2, 400)) * random.uniform(0.1, 10, 400)
    expected = special.i1(2) / special.i0(2)
    assert phase_locking(list(data.T), 40, 1.0, window=(100, 400)) == pytest.approx(expected, abs=0.05)


def test_flat_trials_are_not_locked():
    assert phase_locking(np.full((500, 4), -65.1), 40, 1.0) == 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: network.psth([[1.0]]), "duration="),
        (lambda: network.psth([1.0, 2.0], 10), "one array of times"),
        (lambda: network.psth([[np.nan]], 10), "not finite"),
        (lambda: ei_ratio([1.0]), "two arrays"),
        (lambda: peaks(np.zeros((100, 2)), 1.0), "one curve"),
        (lambda: phase_locking(trials([0]), 40, 1.0), "two trials"),
        (lambda: phase_locking(trials([0, 1]), 600, 1.0), "between 0 and 500"),
        (lambda: phase_locking(trials([0, 1]), 40, 1.0, window=(0, 30)), "two cycles"),
        (lambda: phase_locking([np.zeros(99), np.zeros(98)], 40, 1.0), "same time axis"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(DynalyzeError, match=cause):
        call()
