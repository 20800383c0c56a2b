"""What SBML means by its events, compartments and mathematics. Values are at t = 0, 0.5, 1, 1.5 and 2."""

import math

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.formats.sbml import from_sbml
from dynalyze.formats.toml_models import from_toml, to_toml
from tests.formats.test_sbml import add, libsbml, math_of

T = np.linspace(0, 2, 5)


def event(trigger, priority=None, initial=True, persistent=True, early=True, **values):
    def create(model):
        item = model.createEvent()
        item.setUseValuesFromTriggerTime(early)
        test = item.createTrigger()
        test.setMath(math_of(trigger)), test.setInitialValue(initial), test.setPersistent(persistent)
        if priority is not None:
            item.createPriority().setMath(math_of(str(priority)))
        for name, value in values.items():
            assignment = item.createEventAssignment()
            assignment.setVariable(name), assignment.setMath(math_of(str(value)))

    return create


def rate(name, formula):
    return lambda model: add(model, name, RateRule=formula)


def rule(name, formula):
    return lambda model: add(model, name, AssignmentRule=formula)


def species(constant=False):
    """S, at the concentration 2 in the compartment c of size 1."""

    def create(model):
        cell, item = model.createCompartment(), model.createSpecies()
        cell.initDefaults(), cell.setId("c"), cell.setSize(1), cell.setConstant(False)
        item.initDefaults(), item.setId("S"), item.setCompartment("c")
        item.setInitialConcentration(2), item.setConstant(constant)

    return create


def text_of(*parts):
    """A model with the parameters x = 1, y = 0 and n = 0."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    for name, value in (("x", 1), ("y", 0), ("n", 0)):
        add(model, name, value)
        model.getParameter(name).setConstant(False)
    for part in parts:
        part(model)
    return libsbml.writeSBMLToString(document)


def digit(value, trigger="time > 1", **options):
    return event(trigger, early=False, n=f"10*n + {value}", **options)


def after(before, value):
    return [before] * 3 + [value] * 2


ONCE = event("time > 1 && n < 0.5", persistent=False, early=False, n="n + 1")
TWICE = event("time > 1 && n < 0.5", early=False, n="n + 1")
BLINK = [event("time > 1", 9, y=1), event("time > 1", 8, y=0), event("time > 1", 7, y=1)]
CASES = {
    "true from the start": ([event("time >= 0", n=1)], "n", [0] * 5),
    "false before the start": ([event("time >= 0", initial=False, n="n + 1")], "n", [1] * 5),
    "just after the start": ([event("time > 0", n="n + 1")], "n", [0, 1, 1, 1, 1]),
    "trigger time": ([event("time > 1", x=5), event("time > 1", y="x")], "y", after(0, 1)),
    "own turn": ([event("time > 1", 2, x=5), event("time > 1", 1, early=False, y="x")], "y", after(0, 5)),
    "not persistent": ([ONCE, ONCE], "n", after(0, 1)),
    "persistent": ([TWICE, TWICE], "n", after(0, 2)),
    "priorities": ([digit(k, priority=k) for k in (1, 3, 2)], "n", after(0, 321)),
    "a priority that changes": (
        [digit(1, priority="y"), digit(2, priority=2), event("time > 1", 3, y=5)],
        "n",
        after(0, 12),
    ),
    "a cascade overtakes": (
        [event("time > 1", 3, y=1), digit(2, priority=1), digit(1, "y == 1", priority=2)],
        "n",
        after(0, 12),
    ),
    "twice in the queue": ([*BLINK, digit(1, "y > 0.5", priority=1)], "n", after(0, 11)),
    "periodic": ([event("rem(time, 0.5) == 0", n="n + 1")], "n", [0, 1, 2, 3, 4]),
    "at the end": ([event("time >= 2", n=1)], "n", [0, 0, 0, 0, 1]),
    "at a sample": ([event("time >= 1", n=1)], "n", [0, 0, 1, 1, 1]),
    "exclusive or": ([event("xor(time > 0.3, time > 0.7, time > 1.3)", n="n + 1")], "n", [0, 1, 1, 2, 2]),
    "swap": ([event("time > 1", x="y", y="x")], "y", after(0, 1)),
    "constant species": ([species(True), rate("c", "1")], "S", 2 / (1 + T)),
    "assigned volume": ([species(True), rule("c", "1 + time")], "S", 2 / (1 + T)),
    "volume that jumps": ([species(), rule("c", "piecewise(1, time < 1.1, 4)")], "S", after(2, 0.5)),
    "doubled volume": ([species(), rate("S", "1"), event("time > 1", c="2*c")], "S", [2, 2.5, 3, 2, 2.5]),
    "volume through a rule": (
        [species(), rate("S", "0"), rule("c", "x"), event("time > 1", x=4)],
        "S",
        after(2, 0.5),
    ),
    "species with its volume": ([species(), event("time > 1", c=2, S=3)], "S", after(2, 1.5)),
    "species, then volume": (
        [species(), event("time > 1", 1, c=2), event("time > 1", 2, S=7)],
        "S",
        after(2, 3.5),
    ),
    "volume by its rule, then species": (
        [species(), rule("c", "x"), event("time > 1", 2, x=2), event("time > 1", 1, S=7)],
        "S",
        after(2, 7),
    ),
    "unused NaN": ([rate("x", "piecewise(1, time < 5, NaN)")], "x", 1 + T),
    "used NaN": ([rule("y", "piecewise(NaN, time > 1, 3)")], "y", after(3, math.nan)),
    "infinity": ([rule("y", "piecewise(-INF, time > 1, 3)")], "y", after(3, -math.inf)),
    "factorial": ([rule("y", "factorial(ceil(4*time)) + factorial(3)")], "y", [7, 8, 30, 726, 40326]),
    "arcsec": ([rule("y", "arcsec(time + 1)")], "y", np.arccos(1 / (T + 1))),
    "arccoth": ([rule("y", "arccoth(time + 2)")], "y", np.log((T + 3) / (T + 1)) / 2),
    "arccot": ([rule("y", "arccot(-1 - time)")], "y", np.arctan(1 + T) - np.pi / 2),
    "one argument": ([rule("y", "max(time) + min(2)")], "y", T + 2),
}
# libRoadRunner takes NaN > 0.8 for true, has no limit for a clamp, and finds an equality only on its steps.
BEYOND_ROADRUNNER = {
    "NaN compared": ([rule("y", "piecewise(1, sqrt(1 - time) > 0.8, 0)")], "y", [1, 0, 0, 0, 0]),
    "clamp": ([rate("x", "-4*(1 - time)"), event("x < 0", x=0)], "x", [1, 0, 0, 0.5, 2]),
    "upper clamp": ([rate("y", "8*(1 - time)"), event("y > x && x > 0", y="x")], "y", [0, 1, 1, 0, -3]),
    "periodic off the grid": ([event("rem(time, 0.3) == 0", n="n + 1")], "n", [0, 1, 3, 5, 6]),
}


@pytest.mark.parametrize("case", CASES | BEYOND_ROADRUNNER)
def test_time_course(case):
    parts, name, expected = (CASES | BEYOND_ROADRUNNER)[case]
    model = from_sbml(text_of(*parts))
    stored = from_toml(to_toml(model))
    assert stored.events == model.events
    np.testing.assert_allclose(dz.simulate(stored, 2, dt=0.5)[name], expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_libroadrunner_expects_the_same(case):
    parts, name, expected = CASES[case]
    runner = pytest.importorskip("roadrunner").RoadRunner(text_of(*parts))
    found = runner.simulate(0, 2, 5, ["[S]" if name == "S" else name])
    np.testing.assert_allclose(np.array(found)[:, 0], expected, rtol=1e-4)


def test_samples_lie_at_the_decimal_times_that_were_meant():

    assert dz.simulate(from_sbml(text_of(rule("y", "time > 0.3"))), 1, dt=0.1)["y"][3:5].tolist() == [0, 1]
    assert dz.simulate(from_sbml(text_of(event("time >= 0.9", n=1))), 3, dt=0.06)["n"][14:16].tolist() == [
        0,
        1,
    ]


def test_equal_priorities_draw_a_warning_if_the_order_can_matter():
    dz.simulate(from_sbml(text_of(event("time > 1", 1, x=2), event("time > 1", 1, y=2))), 2)
    with pytest.warns(dz.DynalyzeWarning, match="equal priorities"):
        dz.simulate(from_sbml(text_of(digit(1, priority=1), digit(2, priority=1))), 2)


def test_a_priority_that_cannot_be_read_draws_a_warning():
    with pytest.warns(dz.DynalyzeWarning, match="priority is left out, since a delay"):
        assert dz.simulate(from_sbml(text_of(digit(1, priority="delay(x, 1)"))), 2).final["n"] == 1


def test_a_volume_that_may_be_out_of_date_draws_a_warning():
    with pytest.warns(dz.DynalyzeWarning, match="S is assigned in the volume"):
        from_sbml(text_of(species(), rule("c", "x + time"), event("time > 1", x=2), event("time > 1", S=7)))


def test_events_that_fire_each_other_for_ever_are_refused():
    with pytest.raises(dz.DynalyzeError, match="fires without end"):
        dz.simulate(from_sbml(text_of(event("time > 1 && y < 1", y=1), event("y > 0", y=0))), 2)


def test_elements_without_a_formula_have_no_effect():
    def blanks(model):
        model.createRateRule().setVariable("x"), model.createInitialAssignment().setSymbol("y")
        model.createEvent().setUseValuesFromTriggerTime(True)
        model.getEvent(0).createEventAssignment().setVariable("y"), model.getEvent(0).createPriority()

    model = from_sbml(text_of(event("time > 1", n=1), blanks))
    assert (dz.simulate(model, 2).final, model.parameters) == ({"n": 1}, {"x": 1, "y": 0})


def test_dilution_is_part_of_the_jump_and_species_are_marked():
    model = from_sbml(text_of(species(), event("time > 1", c="4*c", S=3)))
    assert model.events[0].jump(model.definitions)["S"] * 4 == 3
    assert model.units == {"S": "concentration"}


LAYOUT = """<layout:listOfLayouts><layout:layout layout:id="1 bad" layout:colour="a>b">
<layout:dimensions layout:width="wide"/><layout:geometry/>
<render:listOfRenderInformation><render:nonsense/></render:listOfRenderInformation>
</layout:layout></layout:listOfLayouts>"""


@pytest.mark.parametrize(
    "part", [LAYOUT, '<layout:listOfLayouts a=">"/>', "<notes>é <b>not XHTML</b></notes>"]
)
def test_errors_in_drawings_and_notes_are_passed_over(part):
    spaces = (
        f'xmlns:{name}="http://www.sbml.org/sbml/level3/version1/{name}/version1"'
        for name in ("layout", "render")
    )
    text = text_of(rate("x", "-x")).replace("<sbml ", f'<sbml {" ".join(spaces)} layout:required="true" ')
    text = text.replace("<listOfRules>", f"{part}<listOfRules>")
    assert from_sbml(text).rhs().tolist() == [-1]
    line = text[: text.index("<rateRule")].count("\n") + 1
    with pytest.raises(dz.DynalyzeError, match=f"line {line}: Unknown name 'z'"):
        from_sbml(text.replace("<ci> x </ci>", "<ci> z </ci>"))
