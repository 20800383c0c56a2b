"""Continuation beside AUTO-07p and PyCont.

Each peer is tried from loose settings to tight ones, and timed on the quickest that find all of our points.
It starts on an exact equilibrium at the end of the range, so that one run covers the branch. Our times
include finding the start, and the criticality of each Hopf point.
"""

import importlib.util
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import dynalyze as dz
from benchmarks import auto
from benchmarks.measure import Row, alternate, timed
from dynalyze.formats.pycont import run_pycont

TOLERANCE = 1e-6  # relative, for the special points of equilibria
ORBIT_TOLERANCE = 1e-7  # for periods and folds of cycles, in which our own error is up to 3e-8
STEPS = [1000, 500, 200, 100, 50, 30, 20, 10, 5, 3, 2, 1, 0.5, 0.2, 0.1]
INTERVALS = [10, 15, 20, 30, 40, 60, 80, 120, 200]

Settings = dict[str, Any]


def disagreement(ours: Iterable[tuple[str, float]], theirs: Sequence[tuple[str, float]]) -> float:
    """The largest relative distance from one of our results to the peer's nearest of the same kind."""
    return max(
        min((abs(other / value - 1) for name, other in theirs if name == kind), default=math.inf)
        for kind, value in ours
    )


@dataclass
class Contest:
    """AUTO's side of a row. Its runs differ in `ways`, and `results` reads their labels."""

    program: auto.Auto
    expected: list[tuple[str, float]]
    ways: Sequence[Settings]
    results: Callable[[auto.Label], tuple[str, float]] = lambda label: (label.kind, label.value)
    loosest: Settings | None = None
    remark: str = ""
    tolerance: float = TOLERANCE

    def attempt(self, settings: Settings) -> tuple[float, float]:
        """Seconds, and the disagreement. A run must reach its end."""
        seconds, found, is_complete = 0.0, [], True
        for way in self.ways:
            first = math.copysign(settings["DSMAX"] / 10, way.get("DS", 1))
            seconds += self.program.run(way | settings | {"DS": first})
            labels = self.program.labels()
            found += map(self.results, labels)
            is_complete &= bool(labels) and labels[-1].kind == "user"
        return seconds, disagreement(self.expected, found) if is_complete else math.inf

    def tune(self, ladders: Iterable[Sequence[Settings]]) -> "Contest":
        """Go down each ladder to the first settings that pass. Stop when two in a row bring no gain."""
        best, misses = math.inf, 0
        for ladder in ladders:
            misses += self.loosest is not None
            for settings in ladder:
                seconds, gap = self.attempt(settings)
                if gap < self.tolerance and seconds < best:
                    best, self.loosest, misses = seconds, settings, 0
                if gap < self.tolerance or seconds > 1.5 * best:
                    break
            if misses == 2:
                break
        return self

    def seconds(self) -> float:
        return self.attempt(self.loosest or {})[0]

    def check(self) -> str:
        settings = self.loosest or {}
        shown = ", ".join(f"{name}={value}" for name, value in settings.items())
        return f"{len(self.expected)} results within {self.attempt(settings)[1]:.0e}; {shown}{self.remark}"


def beside_auto(
    work: str, target: str, ours: Callable[[], object], contest: Contest | None, repeats: int
) -> Row:
    if contest is None or contest.loosest is None:
        check = "FAILED: no settings gave our results" if contest else ""
        return Row(work, target, *alternate(lambda: timed(ours), repeats=repeats), [], auto.NAME, check=check)
    times = alternate(lambda: timed(ours), contest.seconds, repeats=repeats)
    return Row(work, target, *times, auto.NAME, check=contest.check())


@dataclass
class Case:
    """`marks` are values of the parameter at which periods are compared."""

    model: dz.Model
    parameter: str
    span: tuple[float, float]
    folder: Path
    marks: Sequence[float] = ()
    second: Sequence[str] = ()

    def equilibria(self) -> Any:
        return dz.equilibria(self.model, self.parameter, self.span)

    @cached_property
    def points(self) -> list[tuple[str, float]]:
        return [(point.kind.value, point.value) for point in self.equilibria().points]

    @cached_property
    def hopf(self) -> dz.SpecialPoint:
        return next(point for point in self.equilibria().points if point.kind == "hopf")

    @cached_property
    def at_low_end(self) -> dz.Model:
        start = self.equilibria().at(self.span[0])[0]
        return start.model.with_initial(**start.state)

    @cached_property
    def steady(self) -> Contest | None:
        if not auto.IS_INSTALLED:
            return None
        program = auto.Auto(self.at_low_end, [self.parameter, *self.second], self.folder / self.model.name)
        program.compile()
        contest = Contest(program, self.points, [{"UZSTOP": {1: self.span[1]}}])
        return contest.tune([[{"DSMAX": step} for step in STEPS]])

    def _restart(self) -> tuple[auto.Auto, int] | None:
        """AUTO's program, and its label for our Hopf point."""
        if self.steady is None or self.steady.loosest is None:
            return None
        self.steady.seconds()
        labels = self.steady.program.keep()
        return self.steady.program, min(labels, key=lambda label: abs(label.value - self.hopf.value)).number

    @cached_property
    def periodic(self) -> Contest | None:
        """AUTO stops at our longest period, or just short of the Hopf point at which the branch ends."""
        if (restart := self._restart()) is None:
            return None
        orbits = dz.cycles(self.hopf)
        *points, end = orbits.points
        # Even on 100 intervals, with steps of 0.1, AUTO reports neither doubling of Hodgkin-Huxley.
        expected = [(point.kind.value, point.value) for point in points if point.kind != "period_doubling"]
        excused = len(points) - len(expected)
        periods = {mark: orbits.at(mark)[0].period for mark in self.marks}
        slopes = {m: (orbits.at(1.0001 * m)[0].period - periods[m]) / (0.0001 * m) for m in self.marks}
        expected += [("user", period) for period in periods.values()]

        def result(label: auto.Label) -> tuple[str, float]:
            # AUTO stops a little off each mark, which is no error in its period.
            mark = min(self.marks, key=lambda mark: abs(mark - label.value))
            period = label.last - slopes[mark] * (label.value - mark)
            return label.kind, period if label.kind == "user" else label.value

        stop = {1: 0.99 * end.value} if end.kind == "hopf" else {11: float(orbits.periods.max())}
        way = dict(IPS=2, IRS=restart[1], ICP=[1, 11], THL={11: 0.0}, UZR={1: list(self.marks)}, UZSTOP=stop)
        contest = Contest(restart[0], expected, [way | {"SP": ["BP0"], "NMX": 1000}], result)
        contest.tolerance = ORBIT_TOLERANCE
        contest.remark = f"; not asked for our {excused} period doublings" if excused else ""
        return contest.tune([{"NTST": size, "DSMAX": step} for step in STEPS[5:13]] for size in INTERVALS)

    def hopf_curve(self, span: tuple[float, float]) -> Row:
        def ours() -> Any:
            return dz.curve(self.hopf, self.second[0], span)

        contest, curve = None, ours()
        if restart := self._restart():
            expected = [(point.kind.value, point.parameters[self.parameter]) for point in curve.points]
            expected += [("user", value) for value in curve.values[[0, -1], 0]]
            way = dict(ISW=2, ILP=0, IRS=restart[1], ICP=[1, 2], UZSTOP={1: list(self.span), 2: list(span)})
            contest = Contest(restart[0], expected, [way | {"DS": 1}, way | {"DS": -1}])
            contest.tune([[{"DSMAX": step} for step in STEPS]])
        return beside_auto(f"Hopf curve, {self.model.name}", "1 or more", ours, contest, 15)

    def beside_pycont(self) -> Row:
        work, ours = f"Equilibria, {self.model.name}", lambda: timed(self.equilibria)
        check, theirs = "", []
        for step in STEPS[4:13] if importlib.util.find_spec("PyDSTool") else ():
            check = "FAILED: no settings gave our results"
            try:
                found = run_pycont(self.at_low_end, self.parameter, self.span, max_step=step, max_points=600)
            except dz.DynalyzeError:
                continue
            gap = disagreement(self.points, [(point.kind, point.value) for point in found.points])
            if gap < 100 * TOLERANCE:
                check, theirs = f"points within {gap:.0e}; MaxStepSize={step}", [found.seconds]
                break
        return Row(work, "50 times", *alternate(ours, repeats=15), theirs, "PyCont", check=check)

    def whole_process(self) -> list[Row]:
        """Each run gets a changed equation, so that no kernel of its model is in the cache."""
        script = "import sys, dynalyze as dz; d = dz.diagram(dz.load(sys.argv[1]), {!r}, {}); "
        script = script.format(self.parameter, self.span) + "print(*(p.value for p in d.points))"
        random, printed = np.random.default_rng(), []

        def ours(cache: Path) -> float:
            equations = dict(self.model.equations)
            equations[self.model.states[0]] *= 1 + 1e-9 * random.random()
            command = [sys.executable, "-c", script, self.folder / "new.toml"]
            self.model.replace(equations=equations).save(self.folder / "new.toml")
            options: Settings = dict(env=os.environ | {"DYNALYZE_CACHE": str(cache)}, text=True)
            return timed(lambda: printed.append(subprocess.check_output(command, **options)))

        first = ours(self.folder / "cache")
        sides, check = [lambda: ours(self.folder / "cache")], ""
        if (steady := self.steady) and (periodic := self.periodic) and periodic.loosest:
            sides.append(lambda: steady.program.compile() + steady.seconds() + periodic.seconds())
            expected = [("", value) for kind, value in steady.expected + periodic.expected if kind != "user"]
            gap = disagreement(expected, [("", float(value)) for value in printed[0].split()])
            check = (
                f"{'FAILED: ' * (gap > TOLERANCE)}points within {gap:.0e}; AUTO compiles, then two branches"
            )
        work = f"A new model ({self.model.name}), file to diagram, whole process"
        return [
            Row(work, "under 3 s", *alternate(*sides, repeats=3), peer=auto.NAME, check=check),
            Row("The same, as the first run after installing", "", [first]),
        ]

    def diagram(self) -> Row:
        def ours() -> Any:
            return dz.diagram(self.model, self.parameter, self.span)

        found = [(point.kind.value, point.value) for point in ours().points]
        orbits = [(point.kind.value, point.value) for point in dz.cycles(self.hopf).points]
        gap = disagreement(self.points + orbits, found)
        check = f"{'FAILED: ' * (gap > TOLERANCE)}the points of the rows above within {gap:.0e}"
        times = alternate(lambda: timed(ours), repeats=3)
        return Row(f"Complete diagram, {self.model.name}", "under 5 s", *times, check=check)


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        cases = [
            Case(dz.cells.interneuron(), "I_assemble", (-10, 40), folder, [0.25, 1, 10]),
            Case(dz.cells.pyramidal(), "I_assemble", (-60, 120), folder, [1, 5, 40]),
            Case(dz.cells.hodgkin_huxley(), "I", (-5, 200), folder, [12, 20, 100], ["g_Na"]),
        ]
        found = [
            beside_auto(f"Equilibria, {c.model.name}", "1 or more", c.equilibria, c.steady, 15) for c in cases
        ]
        found += [case.beside_pycont() for case in cases]
        found += [
            beside_auto(f"Orbits, {c.model.name}", "2 times", lambda c=c: dz.cycles(c.hopf), c.periodic, 5)
            for c in cases
        ]
        found += [cases[2].hopf_curve((60, 130)), *(case.diagram() for case in cases)]
        return found + cases[0].whole_process()
