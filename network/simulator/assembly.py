"""Draw a network's random values, and join its populations' systems."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import substitute
from network.simulator.building import Builder
from network.simulator.capacity import require_memory
from network.simulator.connections import OneToOne
from network.simulator.junctions import Junctions, require_passive
from network.simulator.links import Link
from network.simulator.pair_values import Common, Scope
from network.simulator.parts import Parts
from network.simulator.plasticity import LAST, require_within
from network.simulator.projections import Projection, require_conductance
from network.simulator.schedule import Schedule
from network.simulator.systems import GAP, STEP_LENGTH, Coupling, Kick, System
from network.simulator.values import Distribution, number
from network.simulator.wiring import DELAY, WEIGHT, Plan, Wiring, own_wiring, require_room


def _require_fit(parts: Parts, overhead: int) -> None:
    """Refuse, before anything is drawn, what the memory cannot hold."""
    needed = 0.0
    for cells in parts.populations.values():
        needed += 8 * cells.size * (5 * len(cells.model.states) + 2 * len(cells.parameters) + 8)
    for part in parts.wired:
        plan, rules = part.plan, getattr(part, "learning", None)
        if rules or not plan.is_pooled:
            each = (
                overhead + (0 if plan.built else plan.bytes_each) + (16 * len(rules.changed) if rules else 0)
            )
            count = len(plan.built.cells) if plan.built else plan.pattern.expected()
            count *= 2 if isinstance(part, Junctions) and not plan.is_mirrored else 1
            require_room(count, each, f"The projection from {part.ends.place}")
            needed += count * each
    require_memory(needed, "The network")


def _sign(link: Link) -> float:
    """That of a projection's weights on the whole."""
    planned = link.plan.values[WEIGHT]
    if isinstance(planned, Distribution):
        return planned.mean
    return planned if isinstance(planned, float) else float(np.sum(link.wiring.weight))


class Assembly:
    """A network's `systems`, and its `links`, from which connections can be read back.

    With no seed each value is its mean, and each delay a `lag`.
    `overhead` is what the back end adds to a connection, in bytes.
    """

    def __init__(self, parts: Parts, seed: int | None, schedule: Schedule, overhead: int = 0) -> None:
        if not parts.populations:
            raise DynalyzeError("The network has no cells. Add a population first.")
        _require_fit(parts, overhead)
        self._shared, self._seed, self._schedule = parts.parameters, seed, schedule
        self._setting = parts.setting()
        self._builders = {
            name: Builder(cells, index, parts.parameters, seed, self._setting)
            for index, (name, cells) in enumerate(parts.populations.items())
        }
        self.links: list[Link] = []
        self._lags: dict[tuple[str, float], sp.Expr] = {}
        for projection in parts.projections:
            plan, lag = projection.plan.resolved(self._shared), sp.S.Zero
            if seed is None:
                lag, plan = self._lag(projection, plan), replace(plan, values={**plan.values, DELAY: 0.0})
            self._project(replace(projection, plan=plan), lag)
        for junctions in parts.junctions:
            self._join(replace(junctions, plan=junctions.plan.resolved(self._shared)))
        for given in parts.poisson:
            if given.transmission is not None:
                require_conductance(
                    given.transmission, 1.0, self._shared, f"Poisson input to {given.target.name}"
                )
            self._builders[given.target.name].add_poisson(given)
        for builder in self._builders.values():
            if builder.system.tallies:
                builder.system.parameters[STEP_LENGTH] = schedule.dt
        self.systems: Sequence[System] = [
            builder.finish([s for s in parts.stimuli if s.target is builder.population], schedule.drive)
            for builder in self._builders.values()
        ]

    def _lag(self, projection: Projection, resolved: Plan) -> sp.Expr:
        """A uniform delay in the source's names. Equal ones share a parameter, and so arrive as one event."""
        given, name = projection.plan.values[DELAY], projection.ends.source.name
        source, value = self._builders[name], number(resolved.values[DELAY], "A delay", 0)
        if isinstance(given, Common):
            return substitute(given.expression, source.shared)
        if (name, value) not in self._lags:
            self._lags[name, value] = source.parameter("delay", value) if value else sp.S.Zero
        return self._lags[name, value]

    def _link(self, part: Projection | Junctions, title: str) -> tuple[Link, Builder, Builder]:
        source, target = self._builders[part.ends.source.name], self._builders[part.ends.target.name]
        names = source.population.name, target.population.name
        number = sum((link.source, link.target) == names for link in self.links)
        kin = sum((link.source, link.target, link.title) == (*names, title) for link in self.links)
        build = partial(
            Plan.build,
            scope=Scope(part.ends, self._shared, source.attributes, target.attributes),
            seed=self._seed or 0,
            label=f"{title} {kin + 1} from {part.ends.place}",
            in_steps=partial(self._schedule.delays, bytes_per_step=8 * target.system.size),
        )
        self.links.append(link := Link(*names, number, title, part.plan, build))
        return link, source, target

    def _coupled(
        self,
        source: Builder,
        target: Builder,
        gate: sp.Expr,
        delay: int,
        wiring: Wiring | None,
        lag: sp.Expr = sp.S.Zero,
    ) -> sp.Expr:
        gates, couplings = source.system.gates, target.system.couplings
        if gate not in gates:
            gates.append(gate)
        couplings.append(Coupling(f"@{len(couplings)}", source.index, gates.index(gate), delay, wiring, lag))
        return sp.Symbol(couplings[-1].name)

    def _gated(
        self, projection: Projection, link: Link, source: Builder, target: Builder, lag: sp.Expr
    ) -> sp.Expr:
        """The weighted sum of the gates that reach a cell."""
        # A gate that only spikes drive is delayed by delaying those.
        early, lag = (lag, sp.S.Zero) if projection.transmission.rule else (sp.S.Zero, lag)
        gate, plan, size = (
            source.released(projection.transmission, early),
            projection.plan,
            source.system.size,
        )
        is_own = isinstance(plan.pattern, OneToOne) and source is target and not plan.varying
        is_listed = not plan.is_pooled or plan.pattern.skips_self
        link.delay = delay = int(
            self._schedule.delays(plan.values[DELAY], 32 * (size if is_listed else size // 256 + 1))
        )
        if not (plan.is_pooled or is_own):
            return self._coupled(source, target, gate, delay, link.wiring)
        own = gate
        if (delay or lag != 0) and (is_own or plan.pattern.skips_self):
            own = self._coupled(source, target, gate, delay, own_wiring(size), lag)
        total = (
            own
            if is_own
            else self._coupled(source, target, gate, delay, None, lag) - own * int(plan.pattern.skips_self)
        )
        return target.parameter(f"w_{link.source}", plan.values[WEIGHT]) * total

    def _kick(
        self,
        projection: Projection,
        link: Link,
        source: Builder,
        target: Builder,
        state: str | None,
        lag: sp.Expr,
    ) -> None:
        plan, through, rules = projection.plan, projection.transmission, projection.learning
        wiring = None if plan.is_pooled and not rules else link.wiring
        values = dict(wiring.values if wiring else plan.values)
        if DELAY not in plan.varying:
            link.delay = values[DELAY] = int(self._schedule.delays(values[DELAY], 8 * target.system.size))
        if rules and wiring:
            values |= {
                k: self._shared[k] for k in self._setting - {WEIGHT} if k in values and k not in plan.varying
            }
            require_within(rules.bounds, values)
            own = {name: f"@{alias}" for name, alias in target.aliases.items()}
            rules = replace(rules, of_target={k: own.get(name, name) for k, name in rules.of_target.items()})
            values[LAST] = self._schedule.time(0)
            unowned = [name for name in rules.changed if plan.built or name not in plan.varying]
            values |= {name: np.full(len(wiring.cells), values[name], float) for name in unowned}
        scale = through.strength(self._shared) if through.synapse is None else 1.0
        is_named = through.synapse is None and self._seed is None
        strength = target.strength(through, link.source) if is_named else sp.S(scale)
        link.kick = Kick(
            source.index, state, values, wiring, scale, plan.pattern.skips_self, rules, strength, lag
        )
        target.system.kicks.append(link.kick)

    def _project(self, projection: Projection, lag: sp.Expr) -> None:
        (link, source, target), through = self._link(projection, "projection"), projection.transmission
        if through.synapse is None:
            inlet = through.state and target.inlet(through, _sign(link))
            self._kick(projection, link, source, target, inlet, lag)
            return
        if through.state is None:
            opening = self._gated(projection, link, source, target, lag)
        else:
            names = target.embed(through.synapse)
            self._kick(projection, link, source, target, names[through.state].name, lag)
            opening = names["y"]
        if projection.rate is not None:
            opening *= self._coupled(source, target, source.rate(projection.rate.tau), 0, None)
        planned = projection.plan.values[WEIGHT]
        weights = planned if isinstance(planned, float) else link.wiring.weight
        if isinstance(planned, Distribution) and through.is_conductance and np.min(weights, initial=0) < 0:
            raise DynalyzeError(
                f"A conductance from {projection.ends.place} came out negative. Draw it from a Uniform."
            )
        require_conductance(through, weights, self._shared, projection.ends.place)
        target.add_current(through, opening, link.source, _sign(link))

    def _join(self, junctions: Junctions) -> None:
        """Each side gets g·(Σ weight·V_other - V·Σ weight), so that the first sum is an ordinary coupling."""
        (link, first, second), plan = self._link(junctions, "gap junctions"), junctions.plan
        for source, target in [(first, second), (second, first)][: 1 if first is second else 2]:
            wiring = None
            if not plan.is_pooled:
                wiring = link.wiring if target is second else link.build(replace(plan, by_source=True))
            require_passive(junctions, wiring.weight if wiring else plan.values[WEIGHT], self._shared)
            origin = f"gap_{source.population.name}"
            target.system.definitions[own := target.fresh("V_gap")] = sp.Symbol(target.population.site)
            target.system.local.add(own)
            others = self._coupled(source, target, sp.Symbol(source.population.site), 0, wiring)
            degree = target.parameter(f"n_{origin}", wiring.totals() if wiring else float(source.system.size))
            weight = 1 if wiring else target.parameter(f"w_{origin}", plan.values[WEIGHT])
            strength = target.strength(junctions.transmission, origin) * weight
            target.terms.setdefault(GAP, []).append(strength * (others - degree * sp.Symbol(own)))
