import math

import pytest

import dynalyze as dz
from dynalyze.formats.sbml import from_sbml

libsbml = pytest.importorskip("libsbml")


def math_of(text):
    return libsbml.parseL3Formula(text)


def build(level=(3, 2), amounts=False):
    """2 A -> B in a compartment of size 4, at the rate 0.5*A*size; A starts at the concentration 3."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    cell = model.createCompartment()
    cell.initDefaults(), cell.setId("cell"), cell.setSize(4)
    for name in "AB":
        species = model.createSpecies()
        species.initDefaults(), species.setId(name), species.setCompartment("cell")
        species.setHasOnlySubstanceUnits(amounts)
        species.setInitialConcentration(3) if name == "A" else species.setInitialAmount(2)
    function = model.createFunctionDefinition()
    function.setId("law"), function.setMath(math_of("lambda(B, A, B*A)"))
    reaction = model.createReaction()
    reaction.initDefaults(), reaction.setId("r")
    for item, name, count in ((reaction.createReactant(), "A", 2), (reaction.createProduct(), "B", 1)):
        item.setSpecies(name), item.setStoichiometry(count), item.setConstant(True)
    law = reaction.createKineticLaw()
    law.setMath(math_of("law(k, A)*cell"))
    local = law.createLocalParameter() if level[0] == 3 else law.createParameter()
    local.setId("k"), local.setValue(0.5)
    add(model, "k", 100)
    return document, model


def add(model, name, value=None, **rules):
    if value is not None:
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(not rules)
    for kind, text in rules.items():
        rule = getattr(model, f"create{kind}")()
        rule.setSymbol(name) if kind == "InitialAssignment" else rule.setVariable(name)
        rule.setMath(math_of(text))


def read(document):
    return from_sbml(libsbml.writeSBMLToString(document))


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_reaction_in_concentrations(level, tmp_path):
    document, _ = build(level)
    libsbml.writeSBMLToFile(document, str(tmp_path / "decay.xml"))
    model = dz.load(tmp_path / "decay.xml")
    assert model.parameters == {"cell": 4, "k": 100, "r_k": 0.5}
    assert dz.simulate(model, 1).final == pytest.approx({"A": 3 / math.e, "B": 2 - 1.5 / math.e})


def test_reaction_in_amounts_with_a_boundary_species():
    document, model = build(amounts=True)
    model.getSpecies("A").setBoundaryCondition(True)
    loaded = read(document)
    assert (loaded.initial, loaded.parameters["A"], list(loaded.rhs())) == ({"B": 2}, 12, [24])


def test_a_growing_compartment_conserves_the_amount():
    document, model = build()
    model.getCompartment("cell").setConstant(False)
    add(model, "cell", RateRule="1")
    end = dz.simulate(read(document), 2).final
    assert (end["A"] + 2 * end["B"]) * end["cell"] == pytest.approx(16)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("log10(k) + ln(k) + log(2, 8)", 5 + math.log(100)),
        ("root(3, 8) + sqrt(k) + k^2 - 1.5e3", 8512),
        ("piecewise(1, A < 2, 2, A < 4 && !(B > 1), 3)", 2),
        ("rem(-7, A) + quotient(-7, A) + ceil(B) + floor(B) + abs(-A)", 1),
        ("arctan(1)*4 - pi + exponentiale + xor(true, A > 0, true) + max(A, B)", math.e + 4),
        ("time + t", 9),
        (" + ".join(["A"] * 500), 1500),
    ],
    ids=range(7),
)
def test_mathematics(formula, value):
    document, model = build()
    add(model, "t", 7)
    add(model, "q", 0, AssignmentRule=formula)
    assert read(document).evaluate("q", t=2) == pytest.approx(value)


def test_initial_assignments_and_simultaneous_event_assignments():
    document, model = build()
    add(model, "half", 0, InitialAssignment="k/2")
    add(model, "A", InitialAssignment="half/10")
    add(model, "seen", 0, InitialAssignment="0")
    event = model.createEvent()
    event.setUseValuesFromTriggerTime(True)
    trigger = event.createTrigger()
    trigger.setMath(math_of("time >= 1")), trigger.setInitialValue(True), trigger.setPersistent(True)
    for name, text in (("A", "0"), ("seen", "A")):
        assignment = event.createEventAssignment()
        assignment.setVariable(name), assignment.setMath(math_of(text))
    loaded = read(document)
    assert loaded.with_parameters(k=8).evaluate("half") == 4
    assert dz.simulate(loaded, 2).final["seen"] == pytest.approx(5 / math.e)


def test_refusals():
    document, model = build()
    text = libsbml.writeSBMLToString(document)
    for changed, cause in [
        (text.replace("<sbml", '<!DOCTYPE x [<!ENTITY a "b">]><sbml'), "line 2: .*DOCTYPE"),
        (text.replace("<ci> k </ci>", "<apply><minus/>" * 9999 + "<cn>1</cn>" + "</apply>" * 9999), "limit"),
        (text.replace("<ci> k </ci>", "<ci> kk </ci>"), r"line \d\d: Unknown name 'kk'"),
        (text[:-20], "not valid XML"),
        ("<html/>", "line 1"),
    ]:
        with pytest.raises(dz.DynalyzeError, match=cause):
            from_sbml(changed)
    add(model, "q", 0, AssignmentRule="delay(A, 1)")
    with pytest.raises(dz.DynalyzeError, match=r"line \d+: a delay"):
        read(document)
    model.createAlgebraicRule().setMath(math_of("A - B"))
    with pytest.raises(dz.DynalyzeError, match=r"line \d+: an algebraic rule"):
        read(document)
