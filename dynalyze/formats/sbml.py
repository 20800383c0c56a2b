"""An SBML model of ordinary differential equations as a `Model`."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.parsers import expat

import sympy as sp

from dynalyze.errors import ModelError, require_extra
from dynalyze.formats.text import error_at
from dynalyze.symbolic.events import Event, Queue
from dynalyze.symbolic.expressions import names_in, substitute
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.limits import MAX_NESTING, MAX_STATES
from dynalyze.symbolic.model import Model

_REFUSED = {
    "algebraicRule": "an algebraic rule",
    "listOfSubmodels": "a submodel (the package comp)",
    "listOfObjectives": "flux balance (the package fbc)",
    "listOfQualitativeSpecies": "a logical model (the package qual)",
    "listOfDimensions": "an array (the package arrays)",
    "listOfSpeciesFeatures": "a rule-based species (the package multi)",
    "geometry": "a spatial model (the package spatial)",
}


def _screen(text: str, source: str) -> None:
    """Refuse what libSBML would skip, and what it would not survive: entities and very deep nesting."""
    parser, siblings = expat.ParserCreate(), [0]

    def refuse(cause: str) -> None:
        raise error_at(source, parser.CurrentLineNumber, cause)

    def enter(tag: str, attributes: Any) -> None:
        siblings[-1] += 1
        siblings.append(0)
        if len(siblings) > 3 * MAX_NESTING:
            refuse(f"elements are nested deeper than the limit of {3 * MAX_NESTING}")
        if siblings[-2] > MAX_STATES:
            refuse(f"a list is longer than the limit of {MAX_STATES}")
        if feature := _REFUSED.get(tag.rpartition(":")[2]):
            refuse(f"{feature} is not supported: dynalyze reads ordinary differential equations only")

    parser.StartElementHandler, parser.EndElementHandler = enter, lambda tag: siblings.pop()
    parser.StartDoctypeDeclHandler = lambda *_: refuse("an SBML file cannot have a DOCTYPE")
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise error_at(source, error.lineno, f"not valid XML ({expat.ErrorString(error.code)})") from None


class _Reader:
    def __init__(self, model: Any, source: str) -> None:
        from dynalyze.formats.mathml import MathReader

        self.model, self.source, self.math = model, source, MathReader(model)
        self.symbols: dict[str, sp.Expr] = {}  # by SBML's identifiers; all else goes by the symbols' names
        self.elements: dict[str, Any] = {}
        self.start: dict[str, sp.Expr] = {}
        self.definitions: dict[str, sp.Expr] = {}
        self.equations: dict[str, sp.Expr] = {}
        self._values: dict[str, sp.Expr] = {"t": sp.S.Zero}

    @contextmanager
    def at(self, element: Any) -> Iterator[None]:
        try:
            yield
        except RecursionError:
            raise error_at(
                self.source, element.getLine(), "the rules or initial values form a circle"
            ) from None
        except (ValueError, TypeError) as error:
            raise error_at(self.source, element.getLine(), error) from None

    def declare(self, element: Any, wanted: str, value: float = math.nan) -> sp.Symbol:
        while wanted == "t" or wanted in self.elements:
            wanted += "_"
        self.elements[wanted] = element
        if math.isfinite(value):
            self.start[wanted] = exact(value)
        return sp.Symbol(wanted)

    def symbol(self, identifier: str) -> sp.Symbol:
        if identifier not in self.symbols:
            raise ValueError(f"nothing has the identifier {identifier[:40]!r}")
        return self.symbols[identifier]

    def read_quantities(self) -> None:
        model = self.model
        for item in model.getListOfCompartments():
            # Many files leave a size out where it cancels.
            self.symbols[item.getId()] = self.declare(
                item, item.getId(), item.getSize() if item.isSetSize() else 1
            )
        for item in model.getListOfParameters():
            value = item.getValue() if item.isSetValue() else math.nan
            self.symbols[item.getId()] = self.declare(item, item.getId(), value)
        for item in model.getListOfSpecies():
            self.symbols[item.getId()] = symbol = self.declare(item, item.getId())
            with self.at(item):
                size, divisor = self.symbol(item.getCompartment()), self.volume(item)
                if item.isSetInitialAmount():
                    self.start[symbol.name] = exact(item.getInitialAmount()) / divisor
                elif item.isSetInitialConcentration():
                    self.start[symbol.name] = exact(item.getInitialConcentration()) * size / divisor
        for reaction in model.getListOfReactions():
            self.symbols[reaction.getId()] = self.declare(reaction, reaction.getId())
            for item in [*reaction.getListOfReactants(), *reaction.getListOfProducts()]:
                if item.isSetId() and model.getLevel() > 2:
                    self.symbols[item.getId()] = self.declare(item, item.getId(), item.getStoichiometry())

    def volume(self, species: Any) -> sp.Expr:
        """What the species' amount is divided by, to give the value that its name stands for."""
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ValueError(f"the species {species.getId()} lies in no compartment")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        return (
            sp.S.One
            if is_point or species.getHasOnlySubstanceUnits()
            else self.symbol(species.getCompartment())
        )

    def read_rules(self) -> None:
        for item in self.model.getListOfInitialAssignments():
            with self.at(item):
                self.start[self.symbol(item.getSymbol()).name] = self.math(item.getMath(), self.symbols)
        for rule in self.model.getListOfRules():
            with self.at(rule):
                target = self.equations if rule.isRate() else self.definitions
                target[self.symbol(rule.getVariable()).name] = self.math(rule.getMath(), self.symbols)

    def stoichiometry(self, item: Any) -> sp.Expr:
        if item.isSetStoichiometryMath():
            return self.math(item.getStoichiometryMath().getMath(), self.symbols)
        if item.isSetId() and self.model.getLevel() > 2:
            return self.symbol(item.getId())
        if math.isnan(item.getStoichiometry()):
            raise ValueError(f"the stoichiometry of {item.getSpecies()} is not given")
        return exact(item.getStoichiometry()) / item.getDenominator()

    def read_reactions(self) -> dict[str, list[sp.Expr]]:
        """Define each reaction's rate, and return the flows into each species."""
        flows: dict[str, list[sp.Expr]] = {}
        for reaction in self.model.getListOfReactions():
            with self.at(reaction):
                law, rate = reaction.getKineticLaw(), self.symbols[reaction.getId()]
                if law is None or reaction.getFast():
                    raise ValueError(
                        f"a {'fast reaction' if law else 'reaction with no kinetic law'} is not supported"
                    )
                own = {
                    item.getId(): self.declare(item, f"{rate}_{item.getId()}", item.getValue())
                    for item in map(law.getParameter, range(law.getNumParameters()))
                }
                self.definitions[rate.name] = self.math(law.getMath(), self.symbols | own)
                for sign, items in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                    for item in items:
                        name = self.symbol(item.getSpecies()).name
                        flows.setdefault(name, []).append(sign * self.stoichiometry(item) * rate)
        return flows

    def read_species(self, flows: dict[str, list[sp.Expr]], reset: set[str]) -> None:
        for item in self.model.getListOfSpecies():
            symbol, volume = self.symbols[item.getId()], self.volume(item)
            if symbol.name in self.equations or symbol.name in self.definitions or item.getConstant():
                continue
            with self.at(item):
                if str(volume) in reset or (str(volume) in self.definitions and self.varies(volume, reset)):
                    raise ValueError(f"a concentration in {volume}, whose size is assigned, is not supported")
                factor = item.getConversionFactor() or self.model.getConversionFactor()
                inflow = sp.Add(*([] if item.getBoundaryCondition() else flows.get(symbol.name, [])))
                dilution = symbol * self.equations.get(str(volume), 0)
                if inflow != 0 or dilution != 0:
                    self.equations[symbol.name] = (
                        inflow * (self.symbol(factor) if factor else 1) - dilution
                    ) / volume

    def varies(self, expression: sp.Expr, reset: set[str]) -> bool:
        """Whether the expression can change in time."""
        for name in names_in(expression):
            if name in self.definitions:
                if self.varies(self.definitions[name], reset):
                    return True
            elif name in ("t", *reset) or name in self.equations or self.model.getSpecies(name) is not None:
                return True
        return False

    def read_event(self, item: Any) -> Event:
        with self.at(item):
            if item.isSetDelay() and self.math(item.getDelay().getMath(), self.symbols) != 0:
                raise ValueError("an event with a delay is not supported")
            trigger = item.getTrigger()
            condition = self.math(trigger and trigger.getMath(), self.symbols)
            if not trigger.getInitialValue() and self.value(condition) != 0:
                raise ValueError(
                    "an event that fires at the start is not supported; use an initial assignment"
                )
            values = {
                self.symbol(one.getVariable()).name: self.math(one.getMath(), self.symbols)
                for one in item.getListOfEventAssignments()
            }
            return Event(condition, values, rule="change", queue=Queue())

    def value(self, expression: sp.Expr) -> sp.Expr:
        """At time 0."""
        for name in sorted(names_in(expression) - self._values.keys()):
            if name not in self.definitions and name not in self.start:
                raise ValueError(f"{name} has no value")
            self._values[name] = self.value(self.definitions.get(name, self.start.get(name)))
        return substitute(expression, self._values)

    def read(self, name: str) -> Model:
        self.read_quantities()
        self.read_rules()
        flows = self.read_reactions()
        events = [self.read_event(item) for item in self.model.getListOfEvents()]
        reset = {key for event in events for key in event.reset}
        self.read_species(flows, reset)
        self.equations |= {key: sp.S.Zero for key in sorted(reset) if key not in self.equations}
        states = {key: self.equations[key] for key in self.elements if key in self.equations}
        parameters: dict[str, float] = {}
        initial: dict[str, float] = {}
        for key, element in self.elements.items():
            with self.at(element):
                start = self.start.get(key)
                if key in self.definitions:
                    continue
                is_derived = (
                    element.getElementName() == "parameter" and start is not None and not start.is_number
                )
                if is_derived and key not in states and not self.varies(start, reset):
                    self.definitions[key] = start  # so that it follows the parameters that it is made from
                else:
                    (initial if key in states else parameters)[key] = float(self.value(sp.Symbol(key)))
        try:
            return Model(states, parameters, self.definitions, initial, events=events, name=name)
        except ModelError as error:
            raise error_at(
                self.source, self.elements.get(error.entry or "", self.model).getLine(), error
            ) from None


def from_sbml(text: str, source: str = "The SBML text", name: str = "model") -> Model:
    """The model in SBML text, in the file's own units. `name` is used if the file gives none."""
    libsbml = require_extra("libsbml", "sbml")
    # The text is already decoded, whatever encoding it declares.
    declared = re.match(r"\s*<\?xml[^>]*>", text)
    body = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    _screen(text, source)
    document = libsbml.readSBMLFromString(text)
    for problem in map(document.getError, range(document.getNumErrors())):
        # An attribute that Level 3 requires is often left out, and has an obvious default.
        if problem.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and "is missing" not in problem.getMessage():
            raise error_at(source, problem.getLine() or 1, f"not valid SBML ({problem.getShortMessage()})")
    model = document.getModel()
    if model is None:
        raise error_at(source, 1, "the file holds no SBML model")
    return _Reader(model, source).read(model.getName() or model.getId() or name)
