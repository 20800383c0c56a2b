"""The attractors of a finished diagram at any one value."""

import warnings
from collections.abc import Sequence

from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.points import Equilibrium
from dynalyze.bifurcation.search.attractors import Attractor, Behaviour
from dynalyze.bifurcation.search.flow import Flow
from dynalyze.bifurcation.search.motion import Motion, probes
from dynalyze.bifurcation.search.pieces import same_orbit
from dynalyze.bifurcation.search.regimes import Evidence
from dynalyze.bifurcation.search.settling import Settling
from dynalyze.bifurcation.search.simulations import Simulations
from dynalyze.bifurcation.search.stations import Station, hull
from dynalyze.bifurcation.search.work import SIMULATION, Account
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeWarning

_SAME = 1e-6  # relative, between two solutions for one orbit


class _NoBranches:
    """Solves for orbits, and follows nothing."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow

    def update(self, station: Station) -> None:
        """What is on branches is known from the start."""

    def refuse(self, motion: Motion) -> None:
        """The bounds are settled."""

    def take_rest(self, motion: Motion) -> None:
        """It stays a simulated one."""

    def is_inside(self, x: Array, value: float) -> bool:
        return min(self.flow.system.walls(x, [value])) >= 0

    def take_orbit(self, guess: Motion) -> Motion | None:
        start = self.flow.solved(guess)
        return self.flow.motion(start[0].orbit(start[1]), guess.sizes) if start else None


def _seeds(system: System, evidence: Evidence, value: float, is_empty: bool) -> list[Array]:
    """States of what was simulated on either side; and if no branch has an attractor, of the nearest ones."""
    values = [tally.value for tally in evidence.census]
    beside = {*[v for v in values if v <= value][-3:], *[v for v in values if v >= value][:3]}
    near = [attractor for attractor in evidence.simulated if attractor.value in beside]
    seeds = [system.restrict(attractor.state) for attractor in near]
    if system.forcing_period is None:  # else only `state` is at a known phase
        seeds += [x for attractor in near for x in probes(system.restrict(attractor.samples)[:-1], 2)]
    if is_empty:
        orbits = [orbit for branch in evidence.cycles for orbit in branch.orbits if orbit.stable]
        nearest = sorted(orbits, key=lambda orbit: abs(orbit.value - value))[:2]
        seeds += [system.initial, *(system.restrict(orbit.state) for orbit in nearest)]
    return seeds


def attractors_at(
    system: System, evidence: Evidence, value: float, rests: Sequence[Equilibrium]
) -> list[Attractor]:
    """`rests` are the stable equilibria on branches."""
    states = [system.restrict(rest.state) for rest in rests]
    flow = Flow(system)
    box = flow.lifted(hull([system.initial, *states]))
    station = Station(value, flow.system.state_sizes(box.mean(axis=0)), box, box)
    station.continued = [Motion(Behaviour.REST, value, x[None], station.sizes, flow.turns) for x in states]
    seeds = []
    for branch in evidence.cycles:
        may_attract = (
            o.stable is not False
            for row, _ in crossings(branch.values, value)
            for o in branch.orbits[row : row + 2]
        )
        if any(may_attract) or branch.limits():
            for orbit in branch.at(value):
                if orbit.stable:
                    # Two branches that were followed from different starts can overlap.
                    motion = flow.motion(orbit, station.sizes)
                    twins = (k for k in station.continued if k.orbit and same_orbit(k.orbit, orbit, _SAME))
                    if not any(map(motion.is_same, twins)):
                        station.continued.append(motion)
                elif orbit.stable is None:
                    seeds.append(system.restrict(orbit.state))
    if seeds := [flow.lifted(x) for x in seeds + _seeds(system, evidence, value, not station.continued)]:
        station.core = station.reach = hull([box, *seeds, *(motion.box for motion in station.continued)])
        simulations = Simulations(flow, Account(SIMULATION))
        starts = [(station, station.beside(x, simulations.random)) for x in seeds]
        Settling(simulations, _NoBranches(flow)).run(starts)
        if station.ends["unsettled"]:
            message = f"An attractor may be missing at {system.describe([value])}: not all starts settled."
            warnings.warn(message, DynalyzeWarning, stacklevel=3)
    found = [flow.attractor(motion, motion in station.continued) for motion in station.motions]
    return sorted(found, key=lambda a: (list(Behaviour).index(Behaviour(a.kind)), a.period or 0))
