"""An SBML model of ordinary differential equations as a `Model`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import sympy as sp

from dynalyze.errors import DynalyzeWarning, ModelError
from dynalyze.formats.sbml_document import read_document
from dynalyze.formats.text import error_at, located
from dynalyze.symbolic.events import Event, Queue
from dynalyze.symbolic.expressions import names_in, substitute
from dynalyze.symbolic.functions import exact, truth
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.roles import AMOUNT, CONCENTRATION


def _has_math(element: Any) -> bool:
    """Since Level 3 Version 2 a formula may be left out, and then its element has no effect."""
    return element is not None and element.isSetMath()


class _Reader:
    def __init__(self, model: Any, source: str) -> None:
        from dynalyze.formats.mathml import MathReader

        self.model, self.source, self.math = model, source, MathReader(model)
        self.symbols: dict[str, sp.Expr] = {}  # by SBML's identifiers; all else goes by the symbols' names
        self.elements: dict[str, Any] = {}
        self.start: dict[str, sp.Expr] = {}
        self.definitions: dict[str, sp.Expr] = {}
        self.equations: dict[str, sp.Expr] = {}
        self.units: dict[str, str] = {}
        self.volumes: dict[str, sp.Expr] = {}  # of the concentrations that are not definitions
        self.amounts: dict[str, tuple[str, sp.Expr]] = {}  # for `count_amount`'s, the amount and the volume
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
        if self.model.getCompartment(species.getCompartment()) is None:
            raise ValueError(f"the species {species.getId()} lies in no compartment")
        return sp.S.One if species.getHasOnlySubstanceUnits() else self.symbol(species.getCompartment())

    def read_rules(self) -> None:
        for item in filter(_has_math, self.model.getListOfInitialAssignments()):
            with self.at(item):
                self.start[self.symbol(item.getSymbol()).name] = self.math(item.getMath(), self.symbols)
        for rule in filter(_has_math, self.model.getListOfRules()):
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

    def read_species(self, flows: dict[str, list[sp.Expr]]) -> None:
        """It is the amount that reactions change, and that stays when the compartment's size does not."""
        for item in self.model.getListOfSpecies():
            symbol, volume = self.symbols[item.getId()], self.volume(item)
            self.units[symbol.name] = AMOUNT if volume == 1 else CONCENTRATION
            if symbol.name in self.definitions:
                continue
            with self.at(item):
                is_ruled = symbol.name in self.equations
                if not is_ruled and str(volume) in self.definitions and self.varies(volume, set()):
                    symbol, volume = self.count_amount(item, symbol, volume), sp.S.One
                if volume != 1:
                    self.volumes[symbol.name] = volume
                if is_ruled:
                    continue
                factor = item.getConversionFactor() or self.model.getConversionFactor()
                is_fixed = item.getBoundaryCondition() or item.getConstant()
                inflow = sp.Add(*([] if is_fixed else flows.get(self.symbols[item.getId()].name, [])))
                dilution = symbol * self.equations.get(str(volume), 0)
                if inflow != 0 or dilution != 0:
                    self.equations[symbol.name] = (
                        inflow * (self.symbol(factor) if factor else 1) - dilution
                    ) / volume

    def count_amount(self, item: Any, concentration: sp.Symbol, volume: sp.Expr) -> sp.Symbol:
        """Let a concentration follow from an amount, where a rule moves the volume and may make it jump."""
        amount = self.declare(item, f"{concentration}_amount")
        if concentration.name in self.start:
            self.start[amount.name] = self.start[concentration.name] * volume
        self.definitions[concentration.name] = amount / volume
        self.amounts[concentration.name], self.units[amount.name] = (amount.name, volume), AMOUNT
        return amount

    def sources(self, expression: sp.Expr) -> set[str]:
        """The names that an expression uses, directly or through rules."""
        found, pending = set[str](), names_in(expression)
        while pending:
            found |= pending
            rules = (self.definitions[name] for name in pending if name in self.definitions)
            pending = set().union(*map(names_in, rules)) - found
        return found

    def varies(self, expression: sp.Expr, reset: set[str]) -> bool:
        """Whether the expression can change in time."""
        return any(
            name == "t" or name in reset or name in self.equations or self.is_species(name)
            for name in self.sources(expression) - self.definitions.keys()
        )

    def is_species(self, name: str) -> bool:
        return self.elements[name].getElementName() in ("species", "specie")

    def priority(self, item: Any) -> sp.Expr | None:
        try:
            return self.math(item.getMath(), self.symbols) if _has_math(item) else None
        except ValueError as error:  # it matters only if events fire together
            message = located(self.source, item.getLine(), f"the priority is left out, since {error}")
            warnings.warn(message, DynalyzeWarning, stacklevel=6)
            return None

    def read_event(self, item: Any) -> Event:
        with self.at(item):
            if _has_math(item.getDelay()) and self.math(item.getDelay().getMath(), self.symbols) != 0:
                raise ValueError("an event with a delay is not supported")
            trigger, values = item.getTrigger(), {}
            for one in filter(_has_math, item.getListOfEventAssignments()):
                name = self.symbol(one.getVariable()).name
                name, factor = self.amounts.get(name, (name, 1))
                if name in self.definitions:
                    raise ValueError(f"an event assigns {name}, which an assignment rule also sets")
                values[name] = self.math(one.getMath(), self.symbols) * factor
            queue = Queue(
                self.priority(item.getPriority()),
                trigger.getPersistent(),
                item.getUseValuesFromTriggerTime(),
                {name: v for name, v in self.volumes.items() if not self.sources(v).isdisjoint(values)},
            )
            rule = "change" if trigger.getInitialValue() else "onset"
            return Event(truth(self.math(trigger.getMath(), self.symbols)), values, rule=rule, queue=queue)

    def warn_of_stale_volumes(self, events: list[Event], items: list[Any]) -> None:
        for name, (amount, volume) in self.amounts.items():
            movers = [event for event in events if not self.sources(volume).isdisjoint(event.reset)]
            for event, item in zip(events, items, strict=True):
                is_early = item.getUseValuesFromTriggerTime()
                if is_early and amount in event.reset and any(other is not event for other in movers):
                    cause = f"{name} is assigned in the volume that it has before any event at that time"
                    warnings.warn(located(self.source, item.getLine(), cause), DynalyzeWarning, stacklevel=5)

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
        live = [item for item in self.model.getListOfEvents() if _has_math(item.getTrigger())]
        self.read_species(flows)
        events = list(map(self.read_event, live))
        self.warn_of_stale_volumes(events, live)
        reset = {key for event in events for key in event.changed}
        self.equations |= {key: sp.S.Zero for key in sorted(reset) if key not in self.equations}
        if not self.equations:  # all is set by rules, and a `Model` needs a state
            self.equations[self.declare(self.model, "clock", 0).name] = sp.S.One
        formulas = [*self.equations.values(), *self.definitions.values(), *self.start.values()]
        used = set().union(*(names_in(sp.S(e)) for e in chain(formulas, *map(Event.expressions, events))))
        states = {key: self.equations[key] for key in self.elements if key in self.equations}
        parameters: dict[str, float] = {}
        initial: dict[str, float] = {}
        for key, element in self.elements.items():
            with self.at(element):
                start = self.start.get(key)
                if key in self.definitions or (start is None and key not in used and key not in states):
                    continue
                is_derived = (
                    element.getElementName() == "parameter" and start is not None and not start.is_number
                )
                if is_derived and key not in states and not self.varies(start, reset):
                    self.definitions[key] = start  # so that it follows the parameters that it is made from
                else:
                    (initial if key in states else parameters)[key] = float(self.value(sp.Symbol(key)))
        try:
            return Model(
                states, parameters, self.definitions, initial, events=events, name=name, units=self.units
            )
        except ModelError as error:
            raise error_at(
                self.source, self.elements.get(error.entry or "", self.model).getLine(), error
            ) from None


def from_sbml(text: str, source: str = "The SBML text", name: str = "model") -> Model:
    """The model in SBML text, in the file's own units. `name` is used if the file gives none."""
    document = read_document(text, source)
    model = document.getModel()
    return _Reader(model, source).read(model.getName() or model.getId() or name)
