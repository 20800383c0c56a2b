"""The diagram of a cell's firing window, without the search for other attractors where none is needed."""

import math
import warnings

from dynalyze.bifurcation.atlas.result import Diagram
from dynalyze.bifurcation.cycles import cycles
from dynalyze.bifurcation.diagram import diagram
from dynalyze.bifurcation.equilibria import equilibria
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import Followed
from dynalyze.bifurcation.system import Span
from dynalyze.bifurcation.window import default_span
from dynalyze.continuation.stops import Reason
from dynalyze.errors import DynalyzeWarning
from dynalyze.symbolic.model import Model

CURRENT = "I_assemble"


def raise_if_interrupted(result: Diagram | Followed) -> None:
    """Continuation returns what it has on Ctrl-C. A figure must not be drawn from that."""
    if isinstance(result, Diagram):
        if result.interrupted:
            raise KeyboardInterrupt
    elif any(stop.reason is Reason.INTERRUPTED for stop in result.stops):
        raise KeyboardInterrupt


def connected_diagram(model: Model, parameter: str, span: Span) -> Diagram:
    """The branch of equilibria through the model's guess, and the orbits of its Hopf points."""
    branch = equilibria(model, parameter, span)
    raise_if_interrupted(branch)
    found = Diagram(model, parameter, span, [branch])
    for point in reversed(branch.points):
        ends = (end for orbits in found.cycles for end in orbits.points)
        if point.kind is Kind.HOPF and not any(found.is_same(point, end) for end in ends):
            found.cycles.append(cycles(point))
            raise_if_interrupted(found.cycles[-1])
    return found


def gaps(found: Diagram) -> list[Span]:
    """Where the diagram holds no stable solution."""
    least = 1e-4 * (found.span[1] - found.span[0])
    empty = (regime for regime in found.regimes if not (regime.equilibria or regime.orbits))
    return [(regime.low, regime.high) for regime in empty if regime.high - regime.low > least]


def firing_diagram(model: Model, window: tuple[SpecialPoint, SpecialPoint], inputs: Span) -> Diagram:
    """The diagram over the firing window and the inputs. Only if it has a gap is the full search made."""
    low, high = default_span(model, CURRENT, connected=True)
    # Far below rest the rate functions overflow, and nothing happens there.
    span = max(min(low, inputs[0]), low - (window[1].value - window[0].value)), max(high, inputs[1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DynalyzeWarning)
        found = connected_diagram(model, CURRENT, span)
    if caught or gaps(found):
        found = diagram(model, CURRENT, span)
        raise_if_interrupted(found)
    if missing := gaps(found):
        where = " and ".join(f"from {start:.4g} to {end:.4g}" for start, end in missing)
        message = (
            f"The {model.name} model has no stable equilibrium or orbit that was found for {CURRENT} {where}. "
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
