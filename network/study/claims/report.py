"""Put every claim to the model, and set out the verdicts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.tables import Table
from network.auditory.cortex import WEIGHTS
from network.auditory.thalamus import SPEECH_DB, Noise, Source
from network.study.claims import others, speech
from network.study.claims.conditions import recordings, speech_conditions
from network.study.claims.estimates import LEAST_RECORDINGS, Finding, Result, Unmeasured, Verdict, judge
from network.study.claims.search import describe_search
from network.study.claims.search import search as search_settings
from network.study.entrainment import slides_claims
from network.study.responses import SOURCES, Sweeping, require_unset, seed_list
from network.study.settings import Cortex, cortex_attrs, cortex_from
from network.study.tones import tone_series

LEAST_SEEDS = 5
CLAIMS = {
    1: "Each cell fires between two Hopf points",
    2: "Clean speech keeps the rate over 25 Hz, with moments over 50 Hz; 60 dB of noise keeps it under 35 Hz",
    3: "Noise lowers the EPSC and not the IPSC",
    4: "GBO peaks fall from 40-60 to 20-40 as noise rises from 20 to 70 dB, faster above 40 dB",
    5: "Peak entropy falls as noise rises from 20 to 70 dB",
    6: "GBO rises with a tone's frequency from 200 to 1000 Hz; noise stays under 20",
    7: "In EEG, GBO is largest for 1000 Hz, then 500 Hz, then noise",
    8: "The EPSC and the E-I ratio rise with g_E from 0.1 to 0.6",
    9: "GBO maximum and entropy rise with g_E from 0.1 to 0.6, and undo masking",
    10: "A still larger g_E gives firing at 100 to 200 Hz and less gamma",
}
# Each test, and the sources of the GBO to which it is put.
_TESTS: dict[int, tuple[Callable[[xr.Dataset], Result], Sequence[str]]] = {
    2: (speech.firing_rates, [""]),
    3: (speech.currents_in_noise, [""]),
    4: (speech.gamma_in_noise, SOURCES),
    5: (speech.entropy_in_noise, SOURCES),
    6: (others.gamma_for_tones, SOURCES),
    8: (speech.currents_with_excitation, [""]),
    9: (speech.gamma_with_excitation, SOURCES),
    10: (speech.ripples, SOURCES),
}
_HEADINGS = ["No.", "Tested with", "Measured [95% interval]", "Thalamic current alone", "Verdict"]


@dataclass(frozen=True, eq=False, repr=False)
class Claims:
    """The `findings`, those of the search if there was one, and the `data` behind them."""

    findings: Sequence[Finding]
    search_findings: Sequence[Finding]
    data: xr.DataTree

    def preamble(self) -> str:
        """What was run, and what the intervals mean."""
        speech = self.data["speech"].to_dataset()
        sounds, seeds = list(speech["sound"].values), speech.sizes["seed"]
        across = "recordings" if len(sounds) >= LEAST_RECORDINGS else "seeds, so they hold for no other sound"
        return f"{seeds} seeds on {', '.join(sounds)}. Intervals for speech are across {across}."

    def search_summary(self) -> str:
        """How many settings passed each stage of the search; empty if there was none."""
        if "search" not in self.data.children:
            return ""
        return describe_search(
            {name: node.to_dataset() for name, node in self.data["search"].children.items()}
        )

    def table(self) -> Table:
        """One row for each finding, those of the search last."""
        rows = [
            [str(f.number), f.claim, tested_with(f), f.measured, f.front_end, f.verdict]
            for f in (*self.findings, *self.search_findings)
        ]
        return Table(self.preamble(), [_HEADINGS[0], "Claim", *_HEADINGS[1:]], rows)

    def markdown(self) -> str:
        """The table, with each claim stated once above its rows. It holds no text of the user's."""

        def lines(findings: Sequence[Finding]) -> str:
            rows, stated = [_HEADINGS, ["---"] * len(_HEADINGS)], set()
            for f in findings:
                if f.number not in stated:
                    rows.append([f"**{f.number}**", "", f"**{f.claim}**", "", ""])
                    stated.add(f.number)
                rows.append(["", tested_with(f), f.measured, f.front_end, f.verdict])
            return "\n".join(f"| {' | '.join(row)} |" for row in rows)

        parts = [
            lines(self.findings),
            self.search_summary(),
            self.search_findings and lines(self.search_findings),
        ]
        return "\n\n".join(str(part) for part in parts if part) + "\n"

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def tested_with(finding: Finding) -> str:
    """A finding's setting and source in words."""
    source = {"": "", "cells": "GBO per cell", "lfp": "GBO of the LFP"}[finding.source]
    return "; ".join(part for part in (finding.setting, source) if part)


def _finding(
    number: int, test: Callable[[Any], Result], data: Any, setting: str = "", source: str = ""
) -> Finding:
    try:
        result = test(data)
    except Unmeasured as error:
        failures = data["failure"].values.flat if isinstance(data, xr.Dataset) else ()
        reason = next((f"a run failed: {text}" for text in failures if text), str(error))
        result = Result(reason, Verdict.UNTESTED, "", {})
    return Finding(number, CLAIMS[number], *result, setting=setting, source=source)


def findings_of(number: int, by_setting: Mapping[str, xr.Dataset]) -> list[Finding]:
    """One claim under each setting, and each source of the GBO where it concerns the GBO."""
    test, sources = _TESTS[number]
    return [
        _finding(number, test, data.sel(source=source or SOURCES[0], population="E"), setting, source)
        for source in sources
        for setting, data in by_setting.items()
    ]


def _slides(seed: int) -> list[Finding]:
    rows = enumerate(slides_claims(seed=seed), max(CLAIMS) + 1)
    return [
        Finding(number, f"{row['claim']} (slides: {row['published']})", row["measured"], judge(row["holds"]))
        for number, row in rows
    ]


def check_claims(
    sounds: Source | Iterable[Source] = None,
    *,
    weights: Sequence[str] = WEIGHTS,
    noise: Noise = "white",
    level_db: float = SPEECH_DB,
    cortex: Cortex | None = None,
    seed: int = 0,
    seeds: int = LEAST_SEEDS,
    eeg: PathLike | None = None,
    slides: bool = True,
    search: bool = False,
    sweeping: Sweeping | None = None,
) -> Claims:
    """Test the claims of Feng and Li (2025) and of the entrainment slides.

    Args:
        sounds: Files, folders or Sounds of speech. By default the embedded clip.
        weights: The readings of the mean-field weights under which each claim is tested.
        eeg: The folder of OpenNeuro ds003061, for claim 7.
        slides: Whether to test the slides' claims too.
        search: Whether to search the settings for one in which claim 9 holds.
    """
    cortex, sweeping, repeats = dict(cortex or {}), sweeping or Sweeping(), seed_list(seed, seeds)
    weights = [weights] if isinstance(weights, str) else list(dict.fromkeys(weights))
    if seeds < LEAST_SEEDS:
        raise DynalyzeError(f"A verdict needs {LEAST_SEEDS} seeds or more, not {seeds}.")
    require_unset(cortex, "g_E", "weights", *(("A_E", "A_I", "g_I", "weight_scale") if search else ()))
    settings, heard = cortex_attrs(cortex, "g_E", "weights"), recordings(sounds, level_db, noise)
    maxima = None if eeg is None else others.eeg_maxima(eeg)

    end = 0.7 if search else 1.0
    talk = speech_conditions(heard, weights, repeats, cortex, sweeping.part(0, 0.95 * end))
    tones = {}
    for number, reading in enumerate(weights):
        stage = sweeping.part(*(end * (0.95 + 0.05 * k / len(weights)) for k in (number, number + 1)))
        given = {**cortex, "weights": reading}
        series = tone_series(
            noise=noise, level_db=level_db, cortex=given, seed=seed, seeds=seeds, sweeping=stage
        )
        tones[reading] = series.drop_dims(["time", "bin"]).drop_attrs(deep=False)

    findings = [
        _finding(1, others.firing_windows, cortex_from(cortex)),
        _finding(7, others.gamma_in_eeg, maxima),
    ]
    for number in _TESTS:
        runs = {f"{w} weights": tones[w] if number == 6 else talk.sel(weights=w) for w in weights}
        findings += findings_of(number, runs)
    findings = sorted(findings, key=lambda finding: finding.number) + (_slides(seed) if slides else [])

    groups = {"speech": talk, **{f"tones/{reading}": series for reading, series in tones.items()}}
    if maxima is not None:
        groups["eeg"] = maxima.to_dataset(name="gbo_maximum")
    found = []
    if search:
        stages = search_settings(heard, repeats, cortex, sweeping.part(end, 1))
        groups |= {f"search/{name}": stage for name, stage in stages.items()}
        runs = {
            f"{prefix}: {name}": stages[stage].sel(setting=name)
            for stage, prefix in (("finalists", "trial"), ("confirmation", "whole network"))
            if stage in stages
            for name in stages[stage]["setting"].values
        }
        found = findings_of(4, runs) + findings_of(9, runs)
    data = xr.DataTree.from_dict(groups)
    data.attrs = {**settings, "level_db": float(level_db), "noise": next(iter(heard.values())).attrs["noise"]}
    claims = Claims(findings, found, data)
    table = claims.table()
    columns = ("number", "claim", "tested_with", "measured", "front_end", "verdict")
    cells = zip(columns, zip(*table.rows, strict=True), strict=True)
    data["findings"] = xr.Dataset({name: ("row", list(map(str, values))) for name, values in cells})
    return claims
