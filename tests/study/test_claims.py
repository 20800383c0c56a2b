"""Each verdict on planted measures in which the answer is known, and the whole on a small network."""

import json

import numpy as np
import pytest
import soundfile
import xarray as xr
from scipy import stats

import network
from dynalyze import cells
from dynalyze.errors import DynalyzeError
from dynalyze.formats.netcdf import read_netcdf
from network.study.claims import others
from network.study.claims.conditions import label, recordings
from network.study.claims.estimates import Verdict, estimate, factor
from network.study.claims.report import findings_of
from network.study.claims.search import describe_search, rank, search, shrunk
from network.study.hearing import hear
from network.study.responses import Sweeping, respond
from network.study.settings import cortex_from

HOLDS, DIRECTION, FAILS, UNTESTED = Verdict
CONDITIONS = [*map(label, (None, 20, 40, 60, 70)), *(label(60, g_E) for g_E in (0.3, 0.6, 0.8, 1))]
# What the paper describes, in the order of the conditions.
PAPER = {
    "gbo_maximum": [52, 52, 50, 33, 25, 40, 48, 30, 20],
    "entropy": [1.2, 1.2, 1.0, 0.4, 0.2, 0.7, 1.0, 0.4, 0.1],
    "rate": [55, 55, 45, 20, 10, 30, 50, 120, 180],
    "epsc": [4, 4, 3, 1, 0.5, 3, 6, 8, 10],
    "ipsc": [-1] * 9,
}


def planted(**changes):
    random, dims = np.random.default_rng(0), ("condition", "sound", "seed")
    values = {}
    for name, means in (PAPER | changes).items():
        scatter = random.normal(0, 0.01, (9, 2, 5))
        values[name] = (dims, np.reshape(means, (9, 1, 1)) * (1 + np.hstack([scatter, -scatter])))
    data = xr.Dataset(values, {"condition": CONDITIONS, "seed": range(5)})
    binned = data["rate"].expand_dims(bin=3)
    data = data.assign(ei_ratio=-data["epsc"] / data["ipsc"], driven_rate=data["rate"], binned_rate=binned)
    same = dict.fromkeys(
        ("burst_share", "thalamic_mean", "thalamic_maximum", "thalamic_entropy"), data["epsc"]
    )
    data = data.assign(**same, gbo_mean=data["gbo_maximum"], binned_drive=xr.ones_like(binned), failure="")
    return data.expand_dims(source=["cells", "lfp"], population=["E"])


@pytest.mark.parametrize("number", [2, 3, 4, 5, 8, 9, 10])
def test_a_claim_holds_on_what_the_paper_describes_and_fails_on_a_flat_line(number):
    flat = {name: [means[0]] * 9 for name, means in PAPER.items()}
    findings = findings_of(number, {"paper": planted(), "flat": planted(**flat)})
    assert {(f.setting, f.verdict) for f in findings} == {("paper", HOLDS), ("flat", FAILS)}


@pytest.mark.parametrize(
    ("number", "changes", "verdict"),
    [
        (2, {"rate": [55, 55, 45, 40, 10, 30, 50, 120, 180]}, DIRECTION),
        (3, {"ipsc": [-1, -1, -1, -0.5, -1, -1, -1, -1, -1]}, DIRECTION),
        (3, {"ipsc": [-4, -4, -3, -0.5, -1, -1, -1, -1, -1]}, FAILS),
        (4, {"gbo_maximum": [52, 52, 50, 33, 12, 40, 48, 30, 20]}, DIRECTION),
        (4, {"gbo_maximum": [52, 52, 30, 26, 25, 40, 48, 30, 20]}, DIRECTION),
        (8, {"epsc": [4, 4, 3, 1, 0.5, 9, 6, 8, 10]}, DIRECTION),
        (8, {"ipsc": [0] * 9}, UNTESTED),
        (9, {"entropy": [1.2, 1.2, 1.0, 0.2, 0.1, 0.3, 0.5, 0.4, 0.1]}, DIRECTION),
        (9, {"gbo_maximum": [52, 52, 50, 33, 25, 15, 10, 10, 10]}, FAILS),
        (9, {"gbo_maximum": [52, 52, 50, 33, 25, 40, np.nan, 30, 20]}, UNTESTED),
        (10, {"rate": [55, 55, 45, 20, 10, 30, 50, 220, 280]}, DIRECTION),
    ],
)
def test_each_part_of_a_claim_counts(number, changes, verdict):
    assert findings_of(number, {"": planted(**changes)})[0].verdict is verdict


@pytest.mark.parametrize(("sounds", "across"), [(4, "seed"), (2, "sound")])
def test_intervals_are_students(sounds, across):
    values = xr.DataArray(np.random.default_rng(1).lognormal(size=(sounds, 5)), dims=("sound", "seed"))
    expected = stats.ttest_1samp(values.mean(across).values, 0).confidence_interval()
    assert estimate(values)[1:] == pytest.approx(tuple(expected))
    assert factor(3 * values, values) == pytest.approx((3, 3, 3))


def test_two_true_hopf_points_meet_claim_1():
    squid = cells.hodgkin_huxley()
    assert others.firing_windows(network.auditory_cortex(pyramidal=squid, interneuron=squid)).verdict is HOLDS


@pytest.mark.parametrize(("means", "verdict"), [((3, 2, 1), HOLDS), ((3, 1, 2), FAILS), ((2, 2, 1), FAILS)])
def test_the_order_in_eeg(means, verdict):
    values = np.random.default_rng(0).normal(means, 0.1, (8, 3))
    maxima = xr.DataArray(values, {"subject": range(8), "condition": list(others.EEG_CONDITIONS)})
    assert others.gamma_in_eeg(maxima).verdict is verdict


@pytest.mark.parametrize("weights", ["uniform", "rate"])
def test_the_search_s_small_network_has_the_currents_of_the_whole(speech, weights):
    whole, drive = {"weights": weights}, hear(speech).drive(None, 0)
    expected, small = (respond(cortex_from(cortex), drive) for cortex in (whole, shrunk(whole)))
    for name in ("epsc", "ipsc", "rate"):
        np.testing.assert_allclose(small[name], expected[name], rtol=0.12)


def test_the_search_drops_a_rhythm_that_ignores_the_sound():
    maxima = {"deaf": [90, 80, 90], "weak": [30, 25, 0], "fits": [50, 30, 0], "rises": [30, 45, 0]}
    candidates = xr.Dataset(
        {
            "gbo_maximum": (("setting", "control"), list(maxima.values())),
            "entropy_gain": ("setting", [2, 1, 0.1, 1]),
        },
        {"setting": list(maxima), "control": ["quiet", "loud", "silence"]},
    )
    assert rank(candidates.expand_dims(source=["cells"])) == ["fits", "weak"]


def test_the_search_passes_on_only_what_rises(speech):
    grid = {"weights": ["uniform"], "A_E": [2.5], "share": [0.0], "g_I": [0.004, 2.0]}
    stages = search({"": hear(speech)}, [0, 1], {"n_E": 8, "n_I": 2}, Sweeping(1), grid)
    change = stages["screen"][["gbo_maximum", "entropy"]].diff("g_E")
    rising = int(((change["gbo_maximum"] > 0) & (change["entropy"] > 0)).any("source").sum())
    assert f"screened 2 settings. The GBO maximum and the entropy both rose in {rising}." in describe_search(
        stages
    )
    assert list(stages["finalists"]["setting"].values) == ["weights=uniform, A_E=2.5, g_I=2.0, A_I=0.0"]


def test_folders_are_opened_and_no_sound_counts_twice(tmp_path, speech):
    with pytest.raises(DynalyzeError, match="holds no sound file"):
        recordings(tmp_path, 65, "white")
    for name, samples in (("a.wav", speech.samples), ("sub/a.wav", speech.samples[::-1])):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        soundfile.write(tmp_path / name, samples, speech.rate)
    (tmp_path / "README.md").write_text("notes")
    assert list(recordings([tmp_path, tmp_path / "sub"], 65, "white")) == ["a.wav", "a.wav (2)"]
    with pytest.raises(DynalyzeError, match="count twice"):
        recordings([tmp_path, tmp_path / "a.wav"], 65, "white")


def test_the_command_reports_the_measures_that_it_stores(cli, tmp_path, speech, monkeypatch):
    # The slides' own claims take long, and are tested with the entrainment.
    slides = [dict(claim="", published="", measured="", holds=holds) for holds in (True, False)]
    monkeypatch.setattr("network.study.claims.report.slides_claims", lambda seed: slides)
    soundfile.write(file := tmp_path / "words.wav", speech.samples, speech.rate)
    small = ["--set", "n_E=8", "--set", "n_I=2", "--weights", "uniform", "--workers", 1]
    status, out, _ = cli("claims", file, *small, "--out", tmp_path, "--json")
    assert status == 0
    rows = {(row["number"], row["source"]): row for row in json.loads(out)["claims"]}
    assert {number for number, _ in rows} == set(range(1, 13))
    assert "0.16009 (fold) to 25.129 (Hopf)" in rows[1, ""]["measured"]
    assert [rows[number, ""]["verdict"] for number in (1, 7, 11, 12)] == [FAILS, UNTESTED, HOLDS, FAILS]
    stored = read_netcdf(tmp_path / "claims.nc", "claims")["speech/gbo_maximum"].sel(source="cells")
    change = stored.sel(condition=label(60, 0.6)) - stored.sel(condition=label(60))
    assert rows[9, "cells"]["estimates"]["maximum_change"]["mean"] == pytest.approx(float(change.mean()))
    assert rows[9, "cells"]["measured"] in (tmp_path / "claims.md").read_text(encoding="utf-8")
