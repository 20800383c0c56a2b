"""What BIDS and each recorder's format mean by their marks."""

import json

import numpy as np
import pytest
from scipy.io import savemat

from dynalyze import DynalyzeError, DynalyzeWarning
from network.study.eeg import eeg_responses

mne = pytest.importorskip("mne")
pytestmark = pytest.mark.filterwarnings("error::dynalyze.DynalyzeWarning")

RATE, SECONDS, STEM = 250, 12, "sub-1/eeg/sub-1_task-t_"
NOISE = np.random.default_rng(0).integers(-20, 20, (2, RATE * SECONDS))


def brainvision(path, markers, data=NOISE):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels=2\nSamplingInterval={1e6 / RATE}\n"
        "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\nCh1=Cz,,1\nCh2=Pz,,1\n"
    )
    rows = [f"Mk{k}={kind},{round(at * RATE) + 1},1,0\n" for k, (at, kind) in enumerate(markers, 2)]
    head = "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\nMk1=New Segment,,1,1,0\n"
    path.with_suffix(".vmrk").write_text(head + "".join(rows))
    data.T.astype("<i2").tofile(path.with_suffix(".eeg"))
    return path


def edf(path, notes=(), status=None, gap=0):
    """EDF+ or BDF+, in records of 1 s. With a `gap`, the second half is recorded that much later."""
    is_bdf = path.suffix == ".bdf"
    kind, width, top = ("BDF", 3, 2**23) if is_bdf else ("EDF", 2, 2**15)
    signals = {"Cz": NOISE[0], "Pz": NOISE[1]} | ({} if status is None else {"Status": status})
    count = len(signals) + 1
    fields = [("\xffBIOSEMI" if is_bdf else 0, 8), ("X", 80), ("X", 80), ("01.01.20", 8), ("00.00.00", 8)]
    fields += [(256 * (count + 1), 8), (f"{kind}+D", 44), (SECONDS, 8), (1, 8), (count, 4)]
    fields += [(name, 16) for name in [*signals, f"{kind} Annotations"]]
    for field in [("", 80), ("uV", 8), *[(-top, 8), (top - 1, 8)] * 2, ("", 80), (RATE, 8), ("", 32)]:
        fields += [field] * count
    content = "".join(str(value).ljust(size) for value, size in fields).encode("latin-1")
    for second in range(SECONDS):
        for values in signals.values():
            record = values[second * RATE :][:RATE].astype("<i4")
            content += record.view("u1").reshape(-1, 4)[:, :width].tobytes()
        lists = [(second + gap * (second >= SECONDS / 2), ""), *(n for n in notes if int(n[0]) == second)]
        text = "".join(f"+{at}\x14{label}\x14\0" for at, label in lists)
        content += text.encode("latin-1").ljust(width * RATE, b"\0")
    path.write_bytes(content)
    return path


def bids(root, files, markers=(), data=NOISE):
    brainvision(root / f"{STEM}eeg.vhdr", markers, data)
    for name, content in files.items():
        text = json.dumps(content) if isinstance(content, dict) else content.replace(",", "\t")
        (root / name).write_text(text.replace(";", "\n"))
    return root


def trials(path, **options):
    return eeg_responses(path, **options).trials.sum("subject").to_series().to_dict()


def test_only_n_a_is_no_condition(tmp_path):
    rows = "1,0.1,bad;2,0,bad_word;3,0,na;4,0,nan;5,0,n/a;6,0,edge;7,0,good;8,0,good;8.2,0.1,BAD_blink"
    bids(tmp_path, {f"{STEM}events.tsv": "onset,duration,trial_type;" + rows})
    assert trials(tmp_path) == dict.fromkeys(["bad", "bad_word", "na", "nan", "edge", "good"], 1)


def test_a_word_with_another_meaning_is_reported_and_can_be_named(tmp_path):
    bids(tmp_path, {f"{STEM}events.tsv": "onset,trial_type;1,attend;2,ignore;3,BAD"})
    with pytest.warns(DynalyzeWarning, match="BAD, ignore is not taken for a condition"):
        assert trials(tmp_path) == {"attend": 1}
    assert trials(tmp_path, conditions=["ignore", "BAD"]) == {"ignore": 1, "BAD": 1}


def test_annotations_may_name_a_condition_bad_and_be_in_latin_1(tmp_path):
    assert trials(edf(tmp_path / "a.edf", [(1, "bad"), (2, "schön")])) == {"bad": 1, "schön": 1}


def test_no_epoch_crosses_a_pause_or_feels_its_step(tmp_path):
    markers = [(2, "Stimulus,a"), (5.5, "Stimulus,a"), (6, "New Segment,"), (6.2, "Stimulus,a")]
    step = 5000 * (np.arange(RATE * SECONDS) >= 6 * RATE)
    level, stepped = (
        eeg_responses(brainvision(tmp_path / f"{k}.vhdr", markers, NOISE + k * step)) for k in (0, 1)
    )
    assert (stepped.events.item(), stepped.trials.item()) == (3, 2)
    assert stepped.gbo.values == pytest.approx(level.gbo.values, rel=1e-6)


def test_an_epoched_recording_has_a_join_after_each_epoch(tmp_path):
    files = {f"{STEM}events.tsv": "onset,trial_type;0.2,a;2.2,a;3.7,a;4.1,a;6.5,a"}
    bids(tmp_path, files | {"eeg.json": {"RecordingType": "epoched", "EpochLength": 2}})
    assert trials(tmp_path) == {"a": 3}
    bids(tmp_path, {"eeg.json": {"RecordingType": "epoched", "EpochLength": "n/a"}})
    with pytest.raises(DynalyzeError, match="epoched, but marks no joins"):
        trials(tmp_path)
    bids(tmp_path, {"eeg.json": {"RecordingType": "discontinuous"}})
    with pytest.warns(DynalyzeWarning, match="may run across"):
        assert trials(tmp_path) == {"a": 5}


@pytest.mark.parametrize("description", [{}, {"dataset_description.json": {"Name": "n"}}])
def test_tables_with_no_entity_are_inherited_and_the_lowest_wins(tmp_path, description):
    files = {"channels.tsv": "name,type,status;Cz,EEG,good;PZ,EEG,bad", "events.tsv": "onset,trial_type;1,a"}
    result = eeg_responses(bids(tmp_path, files | description | {"old_events.tsv": "onset,trial_type;1,c"}))
    assert (result.channel.values.tolist(), result.condition.values.tolist()) == (["Cz"], ["a"])
    bids(tmp_path, {"sub-1/sub-1_events.tsv": "onset,trial_type;1,b"})
    assert trials(tmp_path / f"{STEM}eeg.vhdr") == {"b": 1}
    bids(tmp_path, {"sub-1/task-t_events.tsv": "onset,trial_type;1,d"})
    with pytest.raises(DynalyzeError, match="BIDS allows one"):
        trials(tmp_path)


def status_channel(codes):
    status = np.zeros(RATE * SECONDS, int)
    for at, code in codes:
        status[round(at * RATE) :][:10] = code
    return status


def test_an_annotation_does_not_hide_the_triggers_or_double_them(tmp_path):
    status = status_channel([(2, 1), (3, 2), (4, 1), (5, 7)])
    file = edf(tmp_path / "a.bdf", [(2, "door"), (5, "tone")], status)
    assert trials(file) == {"1": 2, "2": 1, "door": 1, "tone": 1}


def test_a_biosemi_pause_is_a_join(tmp_path):
    status = status_channel([(0, 1 << 16), (2, 1), (4, 1), (4.3, 1 << 16), (6, 1)])
    assert trials(edf(tmp_path / "a.bdf", status=status)) == {"1": 2}


def test_value_tells_events_apart_where_the_type_is_only_status(tmp_path):
    rows = "1,STATUS,1;2,STATUS,condition 5;3,STATUS,1;4,STATUS,1;4.1,STATUS,boundary;5,response,9"
    assert trials(bids(tmp_path, {"events.tsv": "onset,trial_type,value;" + rows})) == {
        "1": 2,
        "condition 5": 1,
    }
    bids(tmp_path, {"events.tsv": "onset,trial_type,value;1,tone,1;2,tone,2;3,tone,2;3.1,BAD_blink,3"})
    with pytest.warns(DynalyzeWarning, match="--column"):
        assert trials(tmp_path) == {"tone": 2}
    assert trials(tmp_path, column="value") == {"1": 1, "2": 1}


def test_edf_with_gaps_is_refused(tmp_path):
    with pytest.raises(DynalyzeError, match="gaps between its records"):
        trials(edf(tmp_path / "a.edf", [(1, "a")], gap=3))


def eeglab(path, is_split):
    data = NOISE.astype("<f4")
    data.T.tofile(path.with_suffix(".fdt"))
    content = {"nbchan": 2, "pnts": data.shape[1], "trials": 1, "srate": float(RATE), "xmin": 0.0}
    content["chanlocs"] = np.array([("Cz",), ("Pz",)], dtype=[("labels", object)])
    content["event"] = np.array([("a", 251.0), ("a", 2751.0)], dtype=[("type", object), ("latency", object)])
    savemat(path, content | {"data": path.with_suffix(".fdt").name if is_split else data}, appendmat=False)
    return path


def fif(path):
    raw = mne.io.RawArray(1e-6 * NOISE, mne.create_info(["Cz", "Pz"], RATE, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([1, 11], 0, "a")).save(path, verbose="error")
    return path


WRITERS = {
    "a.edf": lambda path: edf(path, [(1, "a"), (11, "a")]),
    "a.bdf": lambda path: edf(path, [(1, "a"), (11, "a")]),
    "a.eeg": lambda path: brainvision(path.with_suffix(".vhdr"), [(1, "Stimulus,a"), (11, "Stimulus,a")]),
    "a.set": lambda path: eeglab(path, is_split=False),
    "a.fdt": lambda path: eeglab(path.with_suffix(".set"), is_split=True),
    "a_raw.fif": fif,
    "a_raw.fif.gz": fif,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_copy_is_refused(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    assert list(trials(path).values()) == [2]
    whole = (tmp_path / name).read_bytes()
    for share in (0.01, 0.2, 0.5, 0.777, 0.9):
        (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(DynalyzeError, match=r"truncated|damaged"):
            trials(path)
