"""Takes time out of formulas.

A comparison of time with a constant changes once, so a 0/1 variable that a timed event flips
replaces it exactly. Any other use of time makes a formula vary between events.
"""

from dataclasses import dataclass

from mfabc_hpc.problem.formula import COMPARISONS, ONE, Call, Formula, Number, Symbol, call
from mfabc_hpc.problem.network import TimedEvent
from mfabc_hpc.reading.sbml.mathml import TIME
from mfabc_hpc.reading.sbml.places import Element, refusal, some
from mfabc_hpc.reading.sbml.scope import Scope

MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True)
class Moment:
    """A time that the clock reaches, or with `just_after`, leaves behind."""

    time: Formula
    just_after: bool

    def has_passed_at(self, time: float) -> Formula:
        return call(">" if self.just_after else ">=", time, self.time)


class Clock:
    """Collects the `flags`, with their initial values, and the timed events that flip them."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._names: dict[Moment, str] = {}
        self.flags: dict[str, Formula] = {}
        self.flips: list[TimedEvent] = []

    def moment_of(self, trigger: Formula) -> Moment | None:
        """The moment from which a trigger is true, if it is a plain comparison of time."""
        match self._solve_for_time(trigger):
            case (">" | ">=" as relation, time):
                return Moment(time, just_after=relation == ">")
        return None

    def without_time(self, formula: Formula, element: Element) -> Formula:
        """The formula with flags for its comparisons of time. Any other time is refused."""
        stepped = self.with_flags(formula)
        if TIME in stepped.symbols:
            raise refusal(
                element,
                "depends on time continuously, which cannot be simulated exactly; only compare "
                "time with constants, as in `time >= 10`, so that it changes in steps",
            )
        return stepped

    def with_flags(self, formula: Formula) -> Formula:
        if not isinstance(formula, Call) or TIME not in formula.symbols:
            return formula
        solved = self._solve_for_time(formula)
        if solved is None:
            return call(formula.operation, *map(self.with_flags, formula.arguments))
        relation, time = solved
        if relation in ("==", "!="):
            reached, left = (self._flag(Moment(time, just_after)) for just_after in (False, True))
            return call("!=" if relation == "==" else "==", reached, left)
        flag = self._flag(Moment(time, just_after=relation in (">", "<=")))
        return flag if relation in (">", ">=") else call("not", flag)

    def observable_quantities(self) -> dict[str, Formula]:
        """The targets of rules, species as amounts, and the parameters that had to be fixed."""
        scope, quantities, continuous = self._scope, {}, []
        for name, (_, rule) in scope.rules.items():
            formula = self.with_flags(scope.amount(name, scope.meaning(name, rule), rule))
            if TIME in formula.symbols and name not in scope.species:
                continuous.append(name)
            else:
                quantities[name] = self.without_time(formula, rule)
        if continuous:
            scope.notes.append(
                f"These follow time continuously, and cannot be observed: {some(continuous)}."
            )
        return quantities | scope.fixed

    def _flag(self, moment: Moment) -> Formula:
        if moment not in self._names:
            name = self._names[moment] = self._scope.new_name(f"time_switch_{len(self._names) + 1}")
            self.flags[name] = moment.has_passed_at(self._scope.start_time)
            self.flips.append(TimedEvent(name, moment.time, {name: ONE}, moment.just_after))
        return Symbol(self._names[moment])

    def _solve_for_time(self, formula: Formula) -> tuple[str, Formula] | None:
        """Rearrange a comparison such as `5 < time / 60 - t0` to have time alone on the left."""
        if not isinstance(formula, Call) or formula.operation not in COMPARISONS:
            return None
        relation, (side, bound) = formula.operation, formula.arguments
        if TIME not in side.symbols:
            relation, side, bound = MIRRORED[relation], bound, side
        while isinstance(side, Call):
            match side.operation, side.arguments:
                case "+", (inner, term) if TIME in inner.symbols:
                    side, bound = inner, call("-", bound, term)
                case "+", (term, inner):
                    side, bound = inner, call("-", bound, term)
                case "-", (inner, term) if TIME in inner.symbols:
                    side, bound = inner, call("+", bound, term)
                case "-", (term, inner):
                    relation, side, bound = MIRRORED[relation], inner, call("-", term, bound)
                case ("*", (inner, Number(factor)) | (Number(factor), inner)) if factor > 0:
                    side, bound = inner, call("/", bound, factor)
                case "/", (inner, Number(divisor)) if divisor > 0:
                    side, bound = inner, call("*", bound, divisor)
                case _:
                    return None
        is_solved = side == Symbol(TIME) and not bound.symbols & self._scope.changing
        return (relation, bound) if is_solved else None
