"""What moves a tile's states between steps: kicks, noise, Poisson spikes and the rules that spikes run."""

from dynalyze.compile.routines import INTEGER, POINTER, REAL, Routine, Value
from dynalyze.compile.vectors import VectorEmitter
from network.simulator.arrivals import ROUNDING
from network.simulator.native.layout import TIME, Layout
from network.simulator.native.logs import BAD_RATE, log_spike, note_first
from network.simulator.native.loops import LAST, MIDDLE, Loop
from network.simulator.native.poisson import chance_of_none, hashed, poisson_counts
from network.simulator.systems import SPIKES


def _add(loop: Loop, state: str, change: Value, now: Value) -> None:
    index = loop.layout.states.index(state)
    for event in loop.layout.system.holders(state):
        change = (loop.get("until", event) <= now).select(change, 0.0)
    loop.set("state", index, loop.get("state", index) + change)


def _means(loop: Loop, rates: Value, seconds: Value, cell: Value, log: Value) -> tuple[Value, Value]:
    """A block's mean counts, with 0 for one that is out of range, and its chances of no spike."""
    means = rates * seconds.splat(loop.layout.lanes)
    is_in_range = (means >= -ROUNDING) & (means <= float(loop.layout.system.population.most_poisson_spikes))
    with loop.lanes(~is_in_range) as lane:
        note_first(log, BAD_RATE, cell + lane)
    return (means := is_in_range.select(means, 0.0)), chance_of_none(means)


def _apply_rules(loop: Loop) -> None:
    routine = loop.routine
    for arrival, rule in loop.layout.rules:
        with routine.loop(0, 2**62) as done:
            is_due = loop.given["arrival", arrival] > done.cast("sitofp", REAL).splat(loop.layout.lanes)
            routine.stop_if(is_due.bits().equals(0))
            for state, node in rule.items():
                loop.set("state", state, is_due.select(loop.evaluate([node])[0], loop.get("state", state)))


def jump_routine(module: list[Routine], layout: Layout, name: str) -> Routine:
    """Takes the spike log, the step, its length in seconds, a key for each draw, and an array over all cells
    for each name that is kicked or fed. It leaves zeros in those arrays."""
    system, names = layout.system, [*layout.kicked, *layout.system.fed]
    loop = Loop(
        module,
        layout,
        name,
        [POINTER, INTEGER, REAL, *[INTEGER] * len(layout.draws), *[POINTER] * len(names)],
    )
    routine, (log, step, seconds, *more) = loop.routine, loop.more
    keys, arrays = [hashed(key, step) for key in more[: len(layout.draws)]], more[len(layout.draws) :]
    now = loop.signals.load(LAST * layout.signals + TIME).splat(layout.lanes)
    midway, loop.phase = VectorEmitter(layout.graph, routine, layout.lanes, loop.emitter.read), MIDDLE
    midway.hoist(list(layout.draws.values()))
    loop.block = loop.blocks + loop.first * layout.rows
    same = {
        arrival: _means(loop, midway.evaluate([rate])[0], seconds, loop.first, log)
        for arrival, rate in layout.draws.items()
        if layout.graph.is_uniform[rate]
    }
    changes, loop.phase = [node for _, node in layout.increments], LAST
    with loop.cells(
        [*changes, *layout.tallies.values(), *(node for _, rule in layout.rules for node in rule.values())]
    ) as cell:
        for name, array in zip(names, arrays, strict=True):
            values = array.load(cell, loop.vector)
            array.store(cell, values.like(0.0))
            if name in layout.arrivals:
                loop.given["arrival", layout.arrivals.index(name)] = values
            else:
                _add(loop, name, values, now)
        loop.phase = MIDDLE
        for (arrival, rate), key in zip(layout.draws.items(), keys, strict=True):
            means, none = same.get(arrival) or _means(loop, midway.evaluate([rate])[0], seconds, cell, log)
            loop.given["arrival", arrival] = poisson_counts(key, cell, means, none, layout.lanes)
        loop.phase = LAST
        for (state, _), change in zip(layout.increments, loop.evaluate(changes), strict=True):
            _add(loop, state, change, now)
        for row, node in layout.tallies.items():
            loop.set("varying", row, *loop.evaluate([node]))
        _apply_rules(loop)
        if system.population.source is not None:
            counts = loop.given["arrival", layout.arrivals.index(SPIKES)]
            with loop.lanes(counts > 0.0) as lane, routine.loop(0, counts.lane(lane).cast("fptosi", INTEGER)):
                log_spike(log, cell + lane, step)
    return routine
