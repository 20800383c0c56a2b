"""Events that leave the motion alone: they count spikes, or step a parameter at a fixed time."""

from dynalyze.symbolic.events import Event
from dynalyze.symbolic.model import Model


def _is_timed(model: Model, event: Event) -> bool:
    """Whether an event only steps constants at a fixed time, as .ode files step their parameters."""
    is_watching = model.structure.dependencies([event.condition]).intersection(model.states)
    return not is_watching and all(model.equations[name] == 0 for name in event.reset)


def is_setting(model: Model, state: str) -> bool:
    """Whether a state is a parameter in all but name."""
    return model.equations[state] == 0 and all(_is_timed(model, e) for e in model.events if state in e.reset)


def counters(model: Model) -> set[str]:
    """The states that resets change, and on which the rest of the model does not depend."""
    events, uses = [e for e in model.events if e.reset], model.structure.dependencies
    watched = uses(event.condition for event in events)
    found = {name for e in events for name in e.reset if name not in watched or model.equations[name] == 0}
    while found:
        needed = uses(value for name, value in model.equations.items() if name not in found)
        needed |= uses(part for e in events if e.reset.keys() - found for part in e.expressions())
        if found.isdisjoint(needed):
            break
        found -= needed
    return found


def true_resets(model: Model) -> list[Event]:
    """The events that change the motion: not those that count spikes, or step a parameter at a fixed time."""
    idle = counters(model)
    return [event for event in model.events if event.reset.keys() - idle and not _is_timed(model, event)]


def is_barrier(model: Model, event: Event) -> bool:
    """Whether the states are kept short of a threshold. They can rest beyond one that is only crossed."""
    return event.rule == "level" or not model.structure.dependencies([event.condition]).isdisjoint(
        event.changed
    )


def stilled(model: Model) -> Model:
    """The model with its counters standing still, so that each is a conserved total."""
    moving = [name for name in counters(model) if model.equations[name] != 0]
    return model.replace(equations={**model.equations, **dict.fromkeys(moving, 0)}) if moving else model
