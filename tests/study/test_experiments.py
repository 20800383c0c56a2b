"""The experiments, on a small network, against the plain route and against closed forms."""

import json

import numpy as np
import pytest
import soundfile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import network
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.formats.netcdf import read_netcdf
from network.auditory.cochlea import erb_number
from network.auditory.sound import Sound
from network.auditory.stimuli import click_train
from network.signals.gamma import ripple_power
from network.signals.peaks import peak_entropy
from network.signals.population import ei_ratio
from network.study.assr import steady_state_series
from network.study.balance import excitation_series, state_map, states
from network.study.balance_figures import excitation_figure
from network.study.hearing import hear
from network.study.masking import clean_and_noisy, knee, noise_series
from network.study.responses import Sweeping, respond
from network.study.settings import cortex_from
from network.study.tones import tone_series

SMALL = {"n_E": 8, "n_I": 2}
HERE = Sweeping(workers=1)
LEVELS = np.arange(20, 80, 10)


def test_streamed_measures_equal_those_of_a_whole_recording():
    cortex, drive = cortex_from({"n_E": 64, "n_I": 8}), network.thalamic_drive(None, 50)
    measures, run = respond(cortex, drive, seed=3, raster={"E": 5, "I": 1}), cortex.run(drive, seed=3)
    for source in ("cells", "lfp"):
        whole = network.gbo(run, source=source)
        np.testing.assert_allclose(measures["gbo"].sel(source=source), whole, rtol=1e-6, atol=1e-9)
        assert measures["entropy"].sel(source=source) == pytest.approx(peak_entropy(whole))
    assert measures["ei_ratio"] == pytest.approx(ei_ratio(run))
    assert measures["ripple_mean"] == pytest.approx(float(ripple_power(run).mean()))
    assert measures["thalamic_mean"] == pytest.approx(float(run["E"].i_drive.mean()), rel=0.02)
    for name in "EI":
        one = measures.sel(population=name)
        assert one["rate"] == pytest.approx(run[name].rates.mean())
        assert one["ipsc"] == pytest.approx(float(run[name].ipsc.mean()))
    np.testing.assert_allclose(measures["binned_rate"], network.psth(run, bin_width=50))
    np.testing.assert_allclose(measures["psth"], network.psth(run))
    np.testing.assert_array_equal(
        measures["spike_time"][measures["spike_row"] == 5], run["I"].spike_trains[0]
    )
    is_on = drive.values > 0.1
    assert measures["driven_rate"] == pytest.approx(network.psth(run, bin_width=1).values[is_on].mean())
    intervals = np.concatenate([np.diff(train) for train in run["E"].spike_trains])
    assert measures["burst_share"] == pytest.approx(np.mean(intervals < 10))


@given(st.floats(32, 58), st.floats(-0.2, 0.2), st.floats(-3, -0.5), st.floats(-3, 3))
def test_the_knee_of_two_lines_is_their_joint_at_any_scale(joint, below, above, exponent):
    values = 50 + np.where(joint > LEVELS, below, above) * (LEVELS - joint)
    found = knee(LEVELS, 10**exponent * np.column_stack([values + 0.01, values - 0.01]))
    assert found.level == pytest.approx(joint, abs=0.1)
    assert found.slope_above == pytest.approx(10**exponent * above, rel=0.01)


@pytest.mark.parametrize(
    "values",
    [60 - 0.3 * LEVELS, 0 * LEVELS, 0.1 + 0 * LEVELS, np.maximum(45 - LEVELS, 0), np.minimum(LEVELS, 45)],
)
def test_lines_and_other_bends_are_no_knee(values):
    assert np.isnan(knee(LEVELS, values).level)


def test_a_bend_in_too_few_values_is_not_denied():
    levels, bent = [30, 40, 50, 60, 70], [51.9, 51.6, 49.7, 31.3, 18.4]
    assert not knee(levels, bent).is_tested
    assert not knee(levels[:3], bent[:3]).is_tested
    assert knee(levels, [50, 40, 30, 20, 10]).is_tested
    assert knee(levels, np.add.outer(bent, [-1, 0, 1])).level == pytest.approx(48, abs=2)


def test_noise_about_a_line_is_seldom_a_knee():
    draws = np.random.default_rng(0).normal(60 - 0.5 * LEVELS[:, None], 2, (60, 6, 3))
    assert np.isfinite([knee(LEVELS, values).level for values in draws]).mean() < 0.1


def test_states_follow_their_definition():
    rate, entropy = xr.DataArray([101, 100, 100, np.nan]), xr.DataArray([2, 0.5, 0.49, np.nan])
    assert list(states(rate, entropy, 1.0).values) == ["ripple", "perception", "masking", "failed"]


def test_experiments_agree_where_their_conditions_meet(speech):
    shared = {"cortex": SMALL, "seed": 4, "noise": "pink", "level_db": 70}
    sweeps = {"seeds": 1, "sweeping": HERE, **shared}
    stages = clean_and_noisy(speech, 55, **shared)
    levels = noise_series(speech, [55, 15], **sweeps)
    raised = excitation_series(speech, [0.1, 0.4], noise_db=55, **sweeps)
    mapped = state_map(speech, [55], [0.1, 0.4], **sweeps)
    noisy = stages.sel(condition="noisy")
    np.testing.assert_array_equal(levels["gbo"].sel(noise_db=55, seed=4), noisy["gbo"])
    np.testing.assert_array_equal(raised["gbo"].sel(g_E=0.1, seed=4), noisy["gbo"])
    np.testing.assert_array_equal(mapped["rate"].sel(noise_db=55), raised["rate"])
    np.testing.assert_array_equal(mapped["example_gbo"].sel(example=4), raised["gbo"].sel(g_E=0.4, seed=4))
    assert mapped.attrs["clean_entropy"] == stages["entropy"].sel(condition="clean", source="cells")
    np.testing.assert_array_equal(levels["peaks"].sum("height"), levels["peak_count"])
    expected = network.thalamic_drive(speech, 55, 4, noise="pink", level_db=70)
    np.testing.assert_allclose(noisy["drive"], expected, atol=1e-7)
    assert noisy["spike_time"].count() == pytest.approx(0.8 * noisy["rate"].values @ [8, 2])


def test_tones_share_the_frequency_axis():
    data = tone_series([4000, 1000], duration=300, cortex=SMALL, seeds=1, sweeping=HERE)
    middle = data["drive"].sel(time=300, seed=0)
    # The window spreads a tone upwards by a few bins.
    np.testing.assert_allclose(middle[:2], erb_number([1000, 4000]) / erb_number(8000), atol=0.03)
    assert middle.sel(sound="noise") == 0


def test_a_passive_cell_follows_the_modulation_as_a_low_pass_filter():
    passive = {f"E.{name}": 0 for name in ("g_Na", "g_K", "g_Ca", "g_AHP")} | {"g_E": 0, "g_I": 0}
    cortex = {**SMALL, **passive, "gain_spread": 0}
    data = steady_state_series([20, 80], g_E=[], tau_GABA=[], trials=2, cortex=cortex, sweeping=HERE)
    membrane, coupling = 0.1 + 2e-3j * np.pi * data["modulation"].values, 2 / 0.5
    gain = np.abs(coupling / (membrane * (membrane + 2 * coupling))) ** 2
    ratio = (data["power"] / data["thalamic_power"]).isel(setting=0)
    np.testing.assert_allclose(ratio, [gain, gain], rtol=0.07)  # 1 ms bins lose 6% at 80 Hz
    np.testing.assert_allclose(data["phase_locking"], 1, atol=1e-6)


def test_a_store_resumes_and_never_serves_other_settings(speech, tmp_path):
    def run(levels, **cortex):
        done = []
        sweeping = Sweeping(1, store=tmp_path, progress=done.append)
        return noise_series(speech, levels, cortex=SMALL | cortex, seeds=1, sweeping=sweeping), done[0]

    first, _ = run([40])
    more, resumed = run([40, 60])
    other, fresh = run([40], g_E=0.3)
    assert (resumed, fresh) == (0.5, 0)
    np.testing.assert_array_equal(more["gbo"].sel(noise_db=[40]), first["gbo"])
    assert other["epsc"].max() > first["epsc"].max()


def test_a_diverging_point_loses_no_other(speech):
    with pytest.warns(DynalyzeWarning, match="diverged"):
        data = excitation_series(speech, [0.1, 1e5], cortex=SMALL, seeds=1, sweeping=HERE)
    assert data["gbo_maximum"].notnull().all(["source", "seed"]).values.tolist() == [True, False]
    excitation_figure(data)
    with pytest.warns(DynalyzeWarning, match="diverged"):
        mapped = state_map(speech, [20], [0.1, 1e5], cortex=SMALL, sweeping=HERE)
    assert mapped["state"].values.tolist() == [["perception", "failed"]]


def test_sounds_that_cannot_be_measured_are_refused(speech):
    with pytest.raises(DynalyzeError, match="lasts 100 ms"):
        hear(Sound(speech.samples[3200:4800], 16000))
    with pytest.raises(DynalyzeError, match="Raise the level"):
        hear(speech, level_db=0)
    with pytest.warns(DynalyzeWarning, match="stays under 1000 Hz"):
        hear(Sound(click_train(4).samples, 16000))
    clicks = Sound(click_train(40).samples, 16000)
    with pytest.raises(DynalyzeError, match="level envelope"):
        hear(clicks)
    assert hear(clicks, envelope="level").drive(None, 0).max() == 1
    with pytest.raises(DynalyzeError, match="perception cannot be told from masking"):
        state_map(speech, cortex={**SMALL, "A_E": 0.1})


def test_a_file_s_gain_does_not_matter(speech):
    faint = Sound(speech.samples * 2.0**-20, speech.rate)
    np.testing.assert_allclose(hear(faint).drive(50, 0), hear(speech).drive(50, 0), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "key", "count"),
    [
        ("fig2", ["SOUND", "--noise", "SOUND"], "conditions", 2),
        ("fig4", ["SOUND", "--seeds", 1, "--noise", "speech-shaped"], "levels", 6),
        ("fig5", ["--seeds", 1, "--frequency", 500, "--noise", "pink"], "sounds", 2),
        ("fig6", ["SOUND", "--seeds", 1, "--g-e", 0.2, "--clean"], "conductances", 1),
        ("fig7", ["SOUND", "--g-e", 0.1, "--g-e", 1, "--noise-db", 30], "points", 2),
        ("assr", ["--rate", 40, "--trials", 2, "--duration", 300, "--noise-db", 30], "responses", 10),
    ],
)
def test_each_command_writes_its_figure_and_data(cli, tmp_path, speech, name, options, key, count):
    soundfile.write(file := tmp_path / "$\\odd{ é$.wav", speech.samples, speech.rate)
    options = [file if option == "SOUND" else option for option in options]
    options += ["--workers", 1] * (name != "fig2")
    status, out, _ = cli(name, *options, "--set", "n_E=8", "--set", "n_I=2", "--out", tmp_path, "--json")
    assert status == 0
    result = json.loads(out)
    assert (len(result[key]), result["cortex"]["n_E"]) == (count, 8)
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    assert "rate" in read_netcdf(tmp_path / f"{name}.nc", name)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fig2", "--set", "gE=1"], "Did you mean 'g_E'"),
        (["fig2", "--set", "n_E=2.5"], "n_E"),
        (["fig2", "--set", "weights=rate"], "--weights"),
        (["fig2", "--noise", "pnk"], "Did you mean 'pink'"),
        (["fig4", "--noise-db", 40, "--noise-db", 400], "not 400"),
        (["fig4", "--noise-db", "nan"], "finite"),
        (["fig5", "--frequency", 9000], "frequency"),
        (["fig6", "--set", "g_E=0.3"], "varies g_E"),
        (["fig6", "--g-e", 0.1, "--g-e", -1], "g_E"),
        (["fig7", "missing.wav"], "no file"),
        (["assr", "--rate", 2], "1200 ms or more"),
        (["assr", "--trials", 1], "two trials"),
        (["assr", "--noise", "pink"], "--noise-db"),
        (["claims", "--seeds", 4], "5 seeds"),
        (["claims", "--search", "--set", "g_I=1"], "varies g_I"),
        (["claims", "--weights", "rates"], "Did you mean 'rate'"),
    ],
)
def test_mistakes_get_one_line(cli, tmp_path, arguments, cause):
    status, out, error = cli(*arguments, "--out", tmp_path)
    assert (status, out, error.count("\n")) == (1, "", 1)
    assert cause in error


def test_assr_reports_40_hz_and_its_svg_holds_plain_text(cli, tmp_path):
    rates = ["--rate", 20, "--rate", 40, "--trials", 2, "--duration", 400, "--g-e", 0.3, "--tau-gaba", 12]
    small = ["--set", "n_E=8", "--set", "n_I=2", "--workers", 1]
    status, out, _ = cli("assr", *rates, *small, "--format", "svg", "--out", tmp_path)
    assert status == 0
    rows = out.split("The response at 40 Hz\n")[1].split("\n\n")[0].splitlines()[1:]
    assert len(rows) == 6
    assert all(" 40 " in row for row in rows)
    figure = (tmp_path / "assr.svg").read_text("utf-8")
    assert ">Modulation rate (Hz)</text>" in figure
    assert "×" not in figure
