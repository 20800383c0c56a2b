"""The diagram of a cell's firing window, without the search for other attractors where none is needed."""

import contextlib
import math
import warnings

from dynalyze.bifurcation.equilibria.follow import equilibria
from dynalyze.bifurcation.orbits.follow import cycles
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import Span
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.simulation import simulate
from dynalyze.neuro.window import default_span
from dynalyze.symbolic.model import Model

CURRENT = "I_assemble"
_SETTLING = 1000.0  # ms
_TRIALS = (0.3, 0.1, 0.6)  # places in a gap


def gaps(found: Diagram) -> list[Span]:
    """Where the diagram holds no stable solution."""
    least = 1e-4 * (found.span[1] - found.span[0])
    empty = (regime for regime in found.regimes if not (regime.equilibria or regime.orbits))
    return [(regime.low, regime.high) for regime in empty if regime.high - regime.low > least]


def _fill_gaps(found: Diagram) -> None:
    """Follow the orbits that the cell settles on where nothing stable is known."""
    for fraction in _TRIALS:
        wide = [gap for gap in gaps(found) if gap[1] - gap[0] > 0.02 * (found.span[1] - found.span[0])]
        for low, high in wide[:1]:
            model = found.model.with_parameters(**{found.parameter: low + fraction * (high - low)})
            with contextlib.suppress(DynalyzeError):  # irregular firing: the gap stays, and is reported
                found.cycles.append(
                    cycles(simulate(model, _SETTLING, rtol=1e-8), found.parameter, found.span)
                )


def connected_diagram(model: Model, parameter: str, span: Span, from_hopf: bool = True) -> Diagram:
    """The equilibria through the model's guess, the orbits of their Hopf points, and those of any gap.

    A branch of orbits that was cut short is listed in the notes, with no warning.
    """
    branch = equilibria(model, parameter, span)
    found = Diagram(model, parameter, span, [branch])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The branch is incomplete", DynalyzeWarning)
        for point in reversed(branch.points if from_hopf else []):
            ends = (end for orbits in found.cycles for end in orbits.points)
            if point.kind is Kind.HOPF and not any(found.is_same(point, end) for end in ends):
                found.cycles.append(cycles(point))
        _fill_gaps(found)
    stops = (stop for orbits in found.cycles for stop in orbits.stops if stop.is_premature)
    found.notes += [f"A branch is incomplete. {stop.message}" for stop in stops]
    return found


def firing_diagram(model: Model, window: tuple[SpecialPoint, SpecialPoint], inputs: Span) -> Diagram:
    """The diagram over the firing window and the inputs."""
    low, high = default_span(model, CURRENT, connected=True)
    # Far below rest the rate functions overflow, and nothing happens there.
    span = max(min(low, inputs[0]), low - (window[1].value - window[0].value)), max(high, inputs[1])
    found = connected_diagram(model, CURRENT, span)
    if found.notes:
        others = f" The diagram's notes list {len(found.notes) - 1} more." * (len(found.notes) > 1)
        warnings.warn(
            f"In the diagram of {model.name}: {found.notes[0]}{others}", DynalyzeWarning, stacklevel=3
        )
    if missing := gaps(found):
        where = " and ".join(f"from {start:.4g} to {end:.4g}" for start, end in missing)
        message = (
            f"The {model.name} model has no known stable equilibrium or orbit for {CURRENT} {where}. "
            "It may burst or fire irregularly there, and its f-I curve has a gap."
        )
        warnings.warn(message, DynalyzeWarning, stacklevel=3)
    return found


def true_kind(edge: SpecialPoint, found: Diagram) -> str:
    """What HBP_L or HBP_R really is, in words."""
    if edge.kind is Kind.HOPF:
        return f"{edge.criticality} Hopf"
    snics = (point.value for point in found.points if point.kind is Kind.SNIC)
    is_snic = any(math.isclose(value, edge.value, rel_tol=1e-7, abs_tol=1e-9) for value in snics)
    return edge.kind.label + " (SNIC)" * is_snic
