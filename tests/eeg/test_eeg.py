import json
import shutil

import numpy as np
import pytest
from scipy.io import savemat

from dynalyze import DynalyzeError, DynalyzeWarning
from dynalyze.formats.netcdf import read_netcdf
from network.signals.eeg import hum_frequency, remove_mains
from network.study.eeg import eeg_responses
from network.study.eeg_figure import summary

mne = pytest.importorskip("mne")

WIDTH = 40.0  # ms, of a planted burst's Gaussian envelope, which peaks 150 ms after onset


def burst_gbo(amplitude):
    return amplitude**2 / 2 * WIDTH / np.sqrt(WIDTH**2 + 2 * 20**2)


def planted(rate, seconds, events, amplitudes, frequency=55, mains=0):
    """One trace in µV: a burst of random phase after each event, over hum and an offset."""
    random, time = np.random.default_rng(0), np.arange(round(rate * seconds)) / rate
    trace = 300 + 0.01 * random.normal(size=len(time)) + 40 * np.sin(2 * np.pi * mains * time)
    for onset, label in events:
        near = slice(round(onset * rate) - rate // 8, round(onset * rate) + rate // 2)
        lag = time[near] - onset - 0.15
        carrier = np.sin(2 * np.pi * frequency * lag + random.uniform(0, 7))
        trace[near] += amplitudes.get(label, 0) * np.exp(-0.5 * (1000 * lag / WIDTH) ** 2) * carrier
    return trace


def write_fif(path, data, rate, events=(), names=("Cz", "Pz"), crop=0.0, duration=0.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = np.broadcast_to(data, (len(names), np.shape(data)[-1]))
    raw = mne.io.RawArray(1e-6 * data, mne.create_info(list(names), rate, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([e[0] for e in events], duration, [e[1] for e in events]))
    raw.crop(crop).save(path, verbose="error")
    return path


def write_set(path, data, rate, names):
    places = np.array([(name,) for name in names], dtype=[("labels", object)])
    header = {"nbchan": len(names), "pnts": data.shape[1], "trials": 1, "srate": float(rate), "xmin": 0.0}
    savemat(path, {**header, "data": data, "chanlocs": places, "event": np.array([])}, appendmat=False)


def maxima(result):
    return {entry["condition"]: entry["gbo_maximum"] for entry in summary(result)}


EVENTS = [(3.0 + k, "ab"[k % 2]) for k in range(10)]


@pytest.fixture
def recording(tmp_path):
    return write_fif(
        tmp_path / "one_raw.fif", planted(500, 14, EVENTS, {"a": 6, "b": 3}), 500, EVENTS, crop=1.5
    )


def test_a_planted_burst_comes_back_at_its_time_and_size(recording):
    result = eeg_responses(recording)
    assert maxima(result) == pytest.approx({"a": burst_gbo(6), "b": burst_gbo(3)}, rel=0.01)
    assert result.gbo.idxmax("time").values.tolist() == [150, 150]
    assert result.attrs["mains_hz"] == [0]


def test_subjects_count_equally_whatever_their_trials_rates_and_channels(tmp_path):
    runs = [
        ("1", 1, 256, 2, EVENTS, ["Cz"]),
        ("1", 2, 256, 2, EVENTS, ["Cz", "Pz"]),
        ("2", 1, 500, 6, EVENTS[:2], ["Oz"]),
    ]
    for subject, run, rate, amplitude, events, names in runs:
        file = tmp_path / f"sub-{subject}/ses-x/eeg/sub-{subject}_ses-x_task-t_run-{run}_eeg.fif"
        write_fif(file, planted(rate, 14, events, {"a": amplitude}), rate, events, names)
    (tmp_path / "sub-3/eeg").mkdir(parents=True)
    (tmp_path / "sub-3/eeg/sub-3_task-t_eeg.set").symlink_to("absent")
    with pytest.warns(DynalyzeWarning, match="Left out 1 of 4.*datalad get"):
        result = eeg_responses(tmp_path)
    assert result.trials.sel(condition="a").values.tolist() == [10, 1]
    assert maxima(result)["a"] == pytest.approx((burst_gbo(2) + burst_gbo(6)) / 2, rel=0.01)


def test_the_real_oddball_sidecars_with_a_planted_burst(shared, tmp_path, cli):
    root = tmp_path / "data"
    (root / "sub-001/eeg").mkdir(parents=True)
    for file in (source := shared / "reference" / "ds003061").rglob("*.*"):
        shutil.copyfile(file, root / file.relative_to(source))
    stem = f"{root}/sub-001/eeg/sub-001_task-P300_run-1_"
    rows = np.loadtxt(stem + "events.tsv", str, delimiter="\t", skiprows=1)
    events = [(float(row[0]), row[-1].split("_")[0]) for row in rows]
    amplitudes = {"oddball": 6, "standard": 4, "noise": 2}
    trace = planted(256, 758, events, amplitudes, frequency=72, mains=50)
    # Four of the EEG channels, and two others whose power would swamp them.
    data = np.outer([1, 1, 1, 1, 50, 50], trace).astype(np.float32)
    write_set(stem + "eeg.set", data, 256, ["Fp1", "Cz", "Pz", "O2", "EXG1", "GSR1"])
    status, out, _ = cli("eeg", root, "--json", "--out", tmp_path)
    entries = {entry["condition"]: entry for entry in json.loads(out)["conditions"]}
    assert status == 0
    assert {name: e["events"] for name, e in entries.items()} == {
        "noise": 112,
        "oddball": 113,
        "standard": 522,
    }
    for name, amplitude in amplitudes.items():
        assert entries[name]["gbo_maximum"] == pytest.approx(burst_gbo(amplitude), rel=0.02)
    assert [entries[name]["stimulus"] for name in amplitudes] == [
        "1000 Hz tone",
        "500 Hz tone",
        "white noise",
    ]


def test_the_real_steady_state_responses_are_found(shared):
    result = eeg_responses(shared / "reference/eeg/muse-assr", model=False)
    tabulated = {"am40": (95, 40, {"TP9": 5.1, "TP10": 5.5}), "am45": (97, 45, {"TP9": 12.9, "TP10": 4.9})}
    for entry in summary(result):
        trials, frequency, ratios = tabulated[entry["condition"]]
        below_mains = [peak for peak in entry["peaks"] if peak["frequency_hz"] < 60]
        assert entry["trials"] == trials
        assert {peak["frequency_hz"] for peak in below_mains} == {frequency}
        assert {peak["channel"]: peak["ratio"] for peak in below_mains} == pytest.approx(ratios, abs=0.06)


def test_files_of_other_software(shared):
    result = eeg_responses(shared / "reference/eeg/formats/status-channel.bdf")
    assert result.events.to_series().to_dict() == {"1": 7, "2": 1, "4": 1}
    assert set(result.channel.values) == {"C3", "C4", "Cz"}
    with pytest.warns(DynalyzeWarning, match="kinds of event"):
        assert eeg_responses(shared / "reference/eeg/formats/single-file.set").sizes["channel"] == 15


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_is_found_and_removed_up_to_the_ends(mains):
    time = np.arange(5003) / 500
    wanted = np.sin(2 * np.pi * 40 * time)
    data = (wanted + 100 * np.sin(2 * np.pi * mains * time + 1) + 20 * np.cos(4 * np.pi * mains * time))[
        :, None
    ]
    assert hum_frequency(data, 500) == mains
    assert np.abs(remove_mains(data, 500, mains)[:, 0] - wanted).max() < 0.2


def test_noise_has_its_density_and_one_loud_trial_makes_no_peak(tmp_path):
    data = np.random.default_rng(0).normal(0, 10, (2, 250 * 125))
    data[1, 250 * 10 : 250 * 13] *= 30
    events = [(1.0 + 3 * k, "a") for k in range(40)]
    file = write_fif(tmp_path / "a_raw.fif", data, 250, events, duration=3)
    result = eeg_responses(file)
    assert result.spectrum.sel(channel="Cz", frequency=slice(5, 120)).mean() == pytest.approx(
        100 / 125, rel=0.03
    )
    assert result.peak_ratio.max() > 3
    assert not result.is_peak.any()
    assert eeg_responses(file, reject=200).trials.item() == 38  # that trial, and the next one's baseline


def test_epochs_avoid_bad_stretches(tmp_path):
    file = write_fif(tmp_path / "a_raw.fif", planted(250, 14, [], {}), 250, [*EVENTS, (3.3, "BAD_blink")])
    assert eeg_responses(file).trials.values.tolist() == [[4, 5]]


def test_the_command_draws_the_model_beside_the_eeg(recording, tmp_path, cli):
    status, out, _ = cli(
        "eeg", recording, "--stimulus", "a=tone:1000", "--window", -100, 300, "--out", tmp_path
    )
    curve = read_netcdf(tmp_path / "eeg.nc", "eeg")["model_gbo"].sel(source="cells")
    assert status == 0
    assert "not run for b" in out
    assert (tmp_path / "eeg.png").stat().st_size > 10_000
    assert 0 < curve.sel(condition="a").idxmax() < 100
    assert curve.sel(condition="b").isnull().all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"conditions": ["A"]}, "Did you mean 'a'"),
        ({"channels": ["CZ"]}, "Did you mean 'Cz'"),
        ({"window": (-0.2, 0.6)}, "in ms"),
        ({"window": (0, 50_000)}, "No epoch"),
        ({"stimuli": {"a": "tone"}}, "A stimulus is"),
        ({"stimuli": {"c": "noise"}}, "no condition"),
        ({"column": "value"}, "no events.tsv"),
    ],
)
def test_bad_options_are_named(recording, options, cause):
    with pytest.raises(DynalyzeError, match=cause):
        eeg_responses(recording, **options)


def test_bad_files_get_one_line(tmp_path, cli):
    noise = np.random.default_rng(0).normal(size=4000)
    causes = {
        tmp_path / "absent.edf": "no file",
        tmp_path: "no BIDS recording",
        write_fif(tmp_path / "slow_raw.fif", noise, 128, EVENTS): "sampled at 128 Hz",
        write_fif(tmp_path / "rest_raw.fif", noise, 250): "no stimulus events",
        write_fif(tmp_path / "flat_raw.fif", 0 * noise, 250, EVENTS): "flat",
        write_fif(tmp_path / "nan_raw.fif", np.r_[noise, np.nan], 250, EVENTS): "not finite",
    }
    for suffix in ("edf", "bdf", "set", "fif"):
        (tmp_path / f"text.{suffix}").write_text("not EEG")
        causes[tmp_path / f"text.{suffix}"] = "damaged"
    for path, cause in causes.items():
        status, _, error = cli("eeg", path, "--out", tmp_path / "out")
        assert (status, error.count("\n")) == (1, 1)
        assert cause in error
