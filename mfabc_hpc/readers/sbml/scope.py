"""What each id of a model means, at the start and while the model runs.

In math, a species stands for its amount or for its concentration, a compartment for its size, a
reaction for its law, and the target of an assignment rule for that rule. In the formulas made
here, a species' id always means its amount, in molecules.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from mfabc_hpc.common.wording import listed_names
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import sbml as notes
from mfabc_hpc.model.formula import ONE, ZERO, Call, Formula, Number, Symbol, call, substitute
from mfabc_hpc.readers.sbml.elements import (
    Element,
    MoleculesPerUnit,
    elements_by_id,
    local_parameters,
    molecules_per_amount,
    only_consumed,
    place,
    refusal,
    stated_value,
)
from mfabc_hpc.readers.sbml.mathml import TIME, MathReader

# A formula in the file's own ids, and the element to blame for it.
Definition = tuple[Formula, Element]


class Scope:
    """Sorts ids into counted species, `parameters`, and names for formulas of those."""

    def __init__(
        self,
        model: Element,
        findings: list[Finding],
        *,
        start_time: float,
        molecules_per_unit: MoleculesPerUnit,
        given: frozenset[str],
        event_targets: frozenset[str],
    ) -> None:
        """The run file states the values of the `given` ids, and sets the `event_targets`."""
        self.model, self.findings, self.start_time = model, findings, start_time
        self.given, self.molecules_per_unit = given, molecules_per_unit
        self.math = MathReader(model)
        self.elements = elements_by_id(model)
        self._global_ids = frozenset({*self.elements, TIME})
        self._taken = set(self.elements)
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.rules = self._read_rules()
        self.set_by_events = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        formulas = self.rules | self._read_laws()
        starts = self._read_initial_values(formulas)
        self.counted = self._counted_species(formulas, starts, event_targets)
        self.changing = frozenset({*self.counted, *self.set_by_events, TIME})
        self.molecules = {
            name: molecules_per_amount(species, self.molecules_per_unit, name in self.changing)
            for name, species in self.species.items()
        }
        self._sizeless: set[str] = set()
        self._fill_missing_values(starts, formulas)
        self.valueless = self.elements.keys() - formulas.keys() - starts.keys()
        self._meanings = self._resolve_running(formulas)
        at_start = self._resolve_starting(starts)
        self.initial_amounts = {name: at_start.pop(name) for name in self.counted}
        self.parameters = {name: at_start[name] for name in self.elements if name in at_start}
        self._values: dict[str, Formula] = {}
        self._following_given = set(self.given)
        for name, formula in at_start.items():  # each comes after those that it depends on
            self._values[name] = substitute(formula, self._values)
            if self.follows_run_file(formula):
                self._following_given.add(name)
        self.fixed: dict[str, Formula] = {}

    def read(self, element: Element) -> Formula:
        """An element's math, in terms of amounts, parameters and time."""
        return self._expand(self._read_math(element), element)

    def meaning(self, name: str, user: Element) -> Formula:
        """What an id stands for in the math of `user`."""
        return self._expand(Symbol(name), user)

    def amount(self, name: str, value: Formula, user: Element) -> Formula:
        """What is stored for an id that stands for `value` in math."""
        size = self.size_behind(name)
        amount = call("*", value, self.meaning(size, user)) if size else value
        return call("*", amount, self.molecules.get(name, 1))

    def size_behind(self, name: str) -> str | None:
        """The compartment whose size divides this id, where it stands for a concentration."""
        species = self.species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self.elements[species.getCompartment()]
        return None if compartment.getSpatialDimensionsAsDouble() == 0 else compartment.getId()

    def with_file_values(self, formula: Formula) -> Formula:
        """The formula with the file's own value for each parameter that events leave alone."""
        names = (formula.symbols & self._values.keys()) - self.set_by_events
        return substitute(formula, {name: self._values[name] for name in names})

    def follows_run_file(self, formula: Formula) -> bool:
        """Whether the run file changes its value, so that the file's own says little."""
        return not formula.symbols.isdisjoint(self._following_given)

    def initial_value(self, formula: Formula) -> float:
        """The value at the start of a formula of parameters; NaN if it has none."""
        value = substitute(formula, self._values)
        return value.value if isinstance(value, Number) else math.nan

    def fix(self, names: Iterable[str]) -> None:
        """Turn parameters, and all that they are computed from, into plain numbers."""
        pending = list(names)
        while pending:
            if (name := pending.pop()) in self.parameters and name not in self.set_by_events:
                pending.extend(self.parameters.pop(name).symbols)
                self.fixed[name] = self._values[name]
        for table in (self._meanings, self.parameters, self.initial_amounts):
            table.update({name: substitute(table[name], self.fixed) for name in table})

    def new_name(self, wish: str) -> str:
        """A name that nothing else in the model has."""
        while wish in self._taken:
            wish += "_"
        self._taken.add(wish)
        return wish

    def check_target(self, name: str, setter: Element, *, changes_it: bool) -> None:
        """Refuse an assignment to something that cannot take it."""
        target = self.elements.get(name)
        if target is None or name not in self._global_ids or target.getElementName() == "reaction":
            raise refusal(setter, "names no species, parameter or compartment of the model")
        if changes_it and target.isSetConstant() and target.getConstant():
            raise refusal(setter, f"changes a constant; mark '{name}' constant=\"false\"")

    def _read_rules(self) -> dict[str, Definition]:
        rules: dict[str, Definition] = {}
        for rule in self.model.getListOfRules():
            if rule.isRate():
                raise refusal(
                    rule,
                    "changes a value continuously, which cannot be simulated exactly; "
                    "write the change as reactions, or in steps as events",
                )
            if rule.isAlgebraic():
                raise refusal(rule, "is not supported; solve it, and write an assignment rule")
            self.check_target(rule.getVariable(), rule, changes_it=True)
            if rule.getVariable() in rules:
                raise refusal(rule, "is the second for that id; keep one")
            rules[rule.getVariable()] = self._read_math(rule), rule
        for constraint in self.model.getListOfConstraints():
            self.findings.append(notes.constraint_left_out("", place(constraint)))
        return rules

    def _read_laws(self) -> dict[str, Definition]:
        """Each reaction's law. Its local parameters join `elements`, under names of their own."""
        laws = {}
        for reaction in self.model.getListOfReactions():
            if not reaction.isSetKineticLaw():
                raise refusal(reaction, "has no kinetic law; add one, as events per unit time")
            laws[reaction.getId()] = reaction.getKineticLaw()
        locals_of = {name: local_parameters(law) for name, law in laws.items()}
        uses = Counter(name for names in locals_of.values() for name in names)
        unique = {name for name in uses if uses[name] == 1 and name not in self.elements}
        self._taken.update(uses)
        formulas = {name: self._read_math(law, locals_of[name]) for name, law in laws.items()}
        for reaction, parameters in locals_of.items():
            renamed: dict[str, Formula] = {}
            for name, parameter in parameters.items():
                new_name = name if name in unique else self.new_name(f"{reaction}_{name}")
                self.elements[new_name], renamed[name] = parameter, Symbol(new_name)
            formulas[reaction] = substitute(formulas[reaction], renamed)
        return {name: (formulas[name], law) for name, law in laws.items()}

    def _read_initial_values(self, formulas: Mapping[str, Definition]) -> dict[str, Definition]:
        """The starting amount, size or value of each id that has no formula for all times."""
        starts: dict[str, Definition] = {}
        for assignment in self.model.getListOfInitialAssignments():
            name = assignment.getSymbol()
            self.check_target(name, assignment, changes_it=False)
            if name in starts or name in formulas:
                raise refusal(assignment, "competes with another assignment or rule; keep one")
            value, size = self._read_math(assignment), self.size_behind(name)
            starts[name] = call("*", value, Symbol(size)) if size else value, assignment
        for name, element in self.elements.items():
            if name not in starts and name not in formulas and (stated := stated_value(element)):
                starts[name] = stated, element
        return starts

    def _counted_species(
        self,
        formulas: Mapping[str, Definition],
        starts: Mapping[str, Definition],
        event_targets: frozenset[str],
    ) -> list[str]:
        """Those that reactions change. A source that is not marked as one is left out."""
        free = [
            name
            for name, species in self.species.items()
            if not (species.getBoundaryCondition() or species.getConstant() or name in self.rules)
        ]
        used = self.given | event_targets | self.set_by_events
        used = used.union(*(formula.symbols for formula, _ in formulas.values()))
        sources = {
            name
            for name in only_consumed(self.model).intersection(free) - used
            if name not in starts or _is_zero(starts[name][0])
        }
        if sources:
            self.findings.append(notes.boundary_assumed("", sorted(sources)))
        return [name for name in free if name not in sources]

    def _fill_missing_values(
        self, starts: dict[str, Definition], formulas: Mapping[str, Definition]
    ) -> None:
        counted, empty = set(self.counted), []
        for name, element in self.elements.items():
            if name in starts or name in formulas:
                continue
            if name in self.given:
                starts[name] = Number(math.nan), element  # holds the place of the run file's value
            elif name in counted:
                starts[name] = ZERO, element
                empty.append(name)
            elif element.getElementName() == "compartment":
                starts[name] = ONE, element
                self._sizeless.add(name)
            elif name in self.set_by_events:
                raise refusal(element, f"has no initial value; {_giving(name)}")
        if empty:
            self.findings.append(notes.starts_at_zero("", empty))

    def _resolve_running(self, formulas: Mapping[str, Definition]) -> dict[str, Formula]:
        meanings: dict[str, Formula] = {}
        needs = {name: formula.symbols for name, (formula, _) in formulas.items()}
        sizes = {name: self.size_behind(name) for name in self.species if name not in formulas}
        needs |= {name: frozenset({size} if size else ()) for name, size in sizes.items()}
        for name in self._in_order(needs):
            if name in formulas:
                formula, element = formulas[name]
                meanings[name] = self.math.expand(formula, meanings, element)
            else:
                meanings[name] = call("/", Symbol(name), self.molecules[name])
                for size in needs[name]:
                    meanings[name] = call("/", meanings[name], meanings.get(size, Symbol(size)))
        return meanings

    def _resolve_starting(self, starts: Mapping[str, Definition]) -> dict[str, Formula]:
        """Starting values as formulas of parameters, each after those that it depends on."""
        running = {
            name: call("*", self._expand(formula, element), self.molecules.get(name, 1))
            for name, (formula, element) in starts.items()
        }
        resolved: dict[str, Formula] = {}
        known: dict[str, Formula] = {TIME: Number(self.start_time)}
        counted = set(self.counted) - self.given
        for name in self._in_order({name: formula.symbols for name, formula in running.items()}):
            resolved[name] = self.math.expand(running[name], known, starts[name][1])
            if name in counted:
                known[name] = resolved[name]
        return resolved

    def _in_order(self, needs: Mapping[str, frozenset[str]]) -> list[str]:
        try:
            order = TopologicalSorter({name: sorted(needs[name]) for name in needs}).static_order()
            return [name for name in order if name in needs]
        except CycleError as error:
            cycle = error.args[1][1:]
            raise refusal(
                self.elements[cycle[0]],
                f"is defined in a circle of {listed_names(cycle)}; break it",
            ) from None

    def _read_math(self, element: Element, local_ids: Iterable[str] = ()) -> Formula:
        formula = self.math.read(element)
        if strays := (formula.symbols - self._global_ids).difference(local_ids):
            raise refusal(element, f"uses '{min(strays)}', which the file does not define")
        return formula

    def _expand(self, formula: Formula, user: Element) -> Formula:
        expanded = self.math.expand(formula, self._meanings, user)
        if lacking := expanded.symbols & self.valueless:
            name = min(lacking)
            raise refusal(
                self.elements[name], f"has no value; {_giving(name)} ({place(user)} needs it)"
            )
        for name in sorted(expanded.symbols & self._sizeless):
            self._sizeless.remove(name)
            self.findings.append(notes.assumed_one(name, place(self.elements[name]), "size"))
        return expanded


def _is_zero(amount: Formula) -> bool:
    """Also where it is a concentration of 0 times a size."""
    return amount == ZERO or (
        isinstance(amount, Call) and amount.operation == "*" and ZERO in amount.arguments
    )


def _giving(name: str) -> str:
    return f"give it one, in the file or as parameters.{name}"
