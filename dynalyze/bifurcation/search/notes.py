"""What a diagram says of its own limits: one note for each kind of reservation."""

from collections.abc import Iterator, Sequence

from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.bifurcation.search.pieces import ASIDE
from dynalyze.bifurcation.search.regimes import Regime
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.search.summary import counted

_MOST_LISTED = 6


def listed(values: Sequence[float]) -> str:
    """Some values of the parameter, or their range if they are many."""
    places = list(dict.fromkeys(f"{value:.7g}" for value in sorted(values)))
    return (
        ", ".join(places)
        if len(places) <= _MOST_LISTED
        else f"{places[0]} to {places[-1]} ({len(places)} values)"
    )


def _intervals(regimes: Sequence[Regime]) -> str:
    widest = sorted(sorted(regimes, key=lambda r: r.low - r.high)[: _MOST_LISTED // 2], key=lambda r: r.low)
    more = f" and {counted(len(regimes) - len(widest), 'narrower interval')}" * (len(regimes) > len(widest))
    return ", ".join(f"{regime.low:.7g} to {regime.high:.7g}" for regime in widest) + more


_CAUSES = {
    "unsettled": "trajectories had not settled when the work ran out. Try a larger effort",
    "drifting": "trajectories were still drifting when the work ran out. Try starts=, or a larger effort",
    "neutral": "motion lasts but does not attract. If the model conserves a quantity, eliminate it",
    "escaped": "trajectories grow without bound, or leave the bounds. Try starts=, or other bounds",
    "failed": "trajectories reach states at which the equations cannot be integrated. Try starts=",
    None: "too few simulations fell there to tell. Try a larger effort, or a narrower range",
}


def unknown_notes(diagram: Diagram) -> Iterator[str]:
    """Why each unknown regime is so, and what to try."""
    by_cause: dict[str | None, list[Regime]] = {}
    for regime in (regime for regime in diagram.regimes if regime.kind == "unknown"):
        tallies = [tally for tally in diagram.census if regime.low < tally.value < regime.high]
        counts = {name: sum(getattr(tally, name) for tally in tallies) if name else 0.5 for name in _CAUSES}
        cause = "unsettled" if regime.attractors else max(counts, key=counts.__getitem__)
        by_cause.setdefault(cause, []).append(regime)
    for cause, regimes in by_cause.items():
        yield f"Unknown for {diagram.parameter} from {_intervals(regimes)}: {_CAUSES[cause]}."


def irregular_notes(diagram: Diagram) -> Iterator[str]:
    """The evidence for irregular motion."""
    irregular = [a for a in diagram.simulated if a.kind == Behaviour.IRREGULAR]
    words = []
    if chaotic := [a for a in irregular if a.exponent]:
        top = max(a.exponent or 0 for a in chaotic)
        words.append(
            f"chaos at {listed([a.value for a in chaotic])}, with Lyapunov exponents up to {top:.3g}"
        )
    if tori := [a.value for a in irregular if not a.exponent]:
        words.append(f"a torus or a very long period at {listed(tori)}, with a Lyapunov exponent of 0")
    if words:
        yield f"Simulation found motion that never repeats: {'; '.join(words)}."


def failure_notes(diagram: Diagram) -> Iterator[str]:
    """The branches that could not be followed to their ends."""
    stops = (stop for branch in (*diagram.branches, *diagram.cycles) for stop in branch.stops)
    if failed := list(
        dict.fromkeys(stop.message for stop in stops if stop.is_premature and stop is not ASIDE)
    ):
        more = f" The branches' stops hold {len(failed) - 1} more." * (len(failed) > 1)
        yield f"The branch is incomplete. {failed[0]}{more}"
