import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynalyze import DynalyzeError, DynalyzeWarning
from network.signals.eeg_sidecars import find_recordings, metadata, read_channels, read_events


@given(
    st.lists(st.tuples(st.floats(0, 1e4), st.floats(0, 10), st.sampled_from(["tön", "a b", "7"]))),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_events_survive_any_encoding_and_line_end(tmp_path_factory, events, encoding, end):
    path = tmp_path_factory.getbasetemp() / "events.tsv"
    lines = ["Onset\tduration\ttrial_type", *("\t".join(map(str, event)) for event in events)]
    path.write_bytes(end.join(lines).encode(encoding))
    assert read_events(path) == events


def test_the_condition_is_the_value_where_the_type_only_says_stimulus(tmp_path):
    path = tmp_path / "events.tsv"
    path.write_text("onset\tduration\ttrial_type\tvalue\n1\tn/a\tstimulus\thigh\n2\tn/a\tresponse\tleft\n")
    assert read_events(path) == [(1, 0, "high")]
    assert [event.label for event in read_events(path, "trial_type")] == ["stimulus", "response"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset,duration,trial_type\n1,0,a", "tab-separated"),
        ("onset\ttrial_type\n1,5\ta", "line 2: the onset '1,5'"),
        ("onset\ttrial_type\n1\ta\n2", "line 3: 1 cells"),
        ("onset\tkind\n1\ta", "--column: onset, kind"),
    ],
)
def test_a_bad_table_names_its_line(tmp_path, text, cause):
    (tmp_path / "events.tsv").write_text(text)
    with pytest.raises(DynalyzeError, match=cause):
        read_events(tmp_path / "events.tsv")


def test_an_event_with_no_onset_is_reported(tmp_path):
    (tmp_path / "events.tsv").write_text("onset\ttrial_type\nn/a\ta\n2\ta\n")
    with pytest.warns(DynalyzeWarning, match="line 2"):
        assert read_events(tmp_path / "events.tsv") == [(2, 0, "a")]


def test_only_good_eeg_channels_are_chosen(tmp_path):
    (tmp_path / "c.tsv").write_text("name\ttype\tstatus\nCz\tEEG\tgood\nPz\tEEG\tbad\nX\tMISC\tn/a\n")
    assert read_channels(tmp_path / "c.tsv") == {"Cz": True, "Pz": False, "X": False}


def test_inheritance_tasks_and_derivatives(tmp_path):
    files = {
        "dataset_description.json": '{"Name": "n"}',
        "task-a_eeg.json": '{"PowerLineFrequency": 50, "EEGReference": "Cz"}',
        "task-b_eeg.json": '{"PowerLineFrequency": 16}',
        "sub-1/eeg/sub-1_task-a_eeg.json": '{"EEGReference": "Pz"}',
        "sub-1/eeg/sub-1_task-a_eeg.edf": "",
        "sub-1/eeg/sub-1_task-b_eeg.edf": "",
        "derivatives/sub-1/eeg/sub-1_task-a_eeg.edf": "",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    with pytest.raises(DynalyzeError, match="tasks a, b"):
        find_recordings(tmp_path)
    (recording,) = find_recordings(tmp_path, "a")
    assert metadata(recording) == {"Name": "n", "PowerLineFrequency": 50, "EEGReference": "Pz"}
