"""A diagram in words, short enough to be read."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields

from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.results import points_table
from dynalyze.bifurcation.search.attractors import Tally
from dynalyze.bifurcation.search.regimes import Evidence, Regime, regimes
from dynalyze.tables import Table

MOST_LINES = 36  # a command adds the class of excitability and the files that it wrote
_FIXED_LINES = 8  # titles, headings, totals and blank lines
_MOST_DIGITS = 7
_FEW, _MOST_POINTS = 6, 10
_SLIVER = 0.005  # of the interval in which things happen


def counted(count: int, one: str, several: str | None = None) -> str:
    return f"{count} {one if count == 1 else several or one + 's'}"


def _end(value: float, error: float) -> str:
    """With the error, if it shows in the digits."""
    if error <= abs(value) * 10.0 ** (2 - _MOST_DIGITS) or error < 1e-9:
        return f"{value:.{_MOST_DIGITS}g}" if abs(value) > error else "0"
    rounded = round(value, 1 - math.floor(math.log10(error)))
    return f"{rounded:.{_MOST_DIGITS}g} ±{error:.1g}"


def _row(group: Sequence[Regime], evidence: Evidence) -> list[str]:
    first, last = group[0], group[-1]
    ends = [_end(first.low, first.errors[0]), _end(last.high, last.errors[1])]
    if len(group) > 1:
        return [
            " / ".join(dict.fromkeys(r.kind for r in group)),
            *ends,
            f"{len(group)} regimes; see .regimes",
        ]
    names = (("equilibrium", "equilibria"), ("orbit", "orbits"), ("irregular", "irregular"))
    counts = first.equilibria, first.orbits, first.irregular
    words = ", ".join(counted(count, *name) for count, name in zip(counts, names, strict=True) if count)
    seen = [a for a in evidence.simulated if first.low < a.value < first.high]
    if words and (exponents := [a.exponent for a in seen if a.exponent is not None]):
        low, high = (f"{exponent:.2g}" for exponent in (min(exponents), max(exponents)))
        words += f" (Lyapunov exponent {low if low == high else f'{low} to {high}'})"
    elif seen and words:
        words += " (partly by simulation)"
    return [first.kind, *ends, words]


def thinned(points: Sequence[SpecialPoint]) -> list[SpecialPoint]:
    """Of points by rising value that crowd together, the first and the last."""
    kept: list[SpecialPoint] = []
    for point in points:  # mirror images are one line to a reader
        if not any(
            p.kind is point.kind and abs(p.value - point.value) <= p.error + point.error for p in kept
        ):
            kept.append(point)
    while len(kept) > _FEW:
        widths = [after.value - before.value for before, after in zip(kept, kept[2:], strict=False)]
        if len(kept) <= _MOST_POINTS and min(widths) > _SLIVER * (kept[-1].value - kept[0].value):
            break
        del kept[1 + widths.index(min(widths))]
    return kept


def _grouped(found: Sequence[Regime], most: int) -> list[list[Regime]]:
    """Neighbours share a row, the narrowest first, until the rows are few and no two slivers adjoin."""
    groups = [[regime] for regime in found]
    while len(groups) > _FEW:
        widths = [b[-1].high - a[0].low for a, b in itertools.pairwise(groups)]
        if len(groups) <= most and min(widths) > _SLIVER * (found[-1].low - found[0].high):
            break
        index = widths.index(min(widths))
        groups[index : index + 2] = [groups[index] + groups[index + 1]]
    return groups


def _totals(evidence: Evidence, others: Sequence[SpecialPoint]) -> str:
    lines = []
    if others:
        kinds = ", ".join(
            f"{kind.label} {count}" for kind, count in Counter(p.kind for p in others).most_common()
        )
        lines.append(f"Other points (.points, --all): {kinds}.")
    text = f"Branches: {len(evidence.branches)} of equilibria, {len(evidence.cycles)} of orbits."
    if evidence.census:
        names = [field.name for field in fields(Tally)[1:]]
        totals = {name: sum(getattr(tally, name) for tally in evidence.census) for name in names}
        text += f" Simulated {totals.pop('starts')} starts at {len(evidence.census)} values"
        text += "".join(f", {count} {words}" for words, count in totals.items() if count) + "."
    return "\n".join([*lines, text])


def summary(
    title: str,
    evidence: Evidence,
    points: Sequence[SpecialPoint],
    wanted: Sequence[SpecialPoint],
    is_whole: bool,
) -> list[Table]:
    """The regimes, the wanted points, a count of the others, and the notes: a page, unless `is_whole`."""
    found, shown = regimes(evidence), list(wanted)
    room = max(MOST_LINES - _FIXED_LINES - len(evidence.notes), 10)
    groups = (
        [[regime] for regime in found] if is_whole else _grouped(found, max(room // 2, room - len(shown)))
    )
    if not is_whole and len(shown) > room - len(groups):
        edges = [group[0].low for group in groups]
        shown = sorted(shown, key=lambda point: min(abs(point.value - edge) for edge in edges))
        shown = sorted(shown[: room - len(groups)], key=lambda point: point.value)
    tables = [
        Table(title, ["regime", "from", "to", "attractors"], [_row(group, evidence) for group in groups])
    ]
    tables += [points_table("", shown)] if shown else []
    others = [point for point in points if point not in shown]
    return [*tables, Table("\n".join([_totals(evidence, others), *evidence.notes]), [], [])]
