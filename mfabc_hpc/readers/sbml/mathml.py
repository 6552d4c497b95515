"""MathML as formulas, with the model's function definitions written out."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise

import libsbml

from mfabc_hpc.common.limits import MAX_MODEL_TERMS
from mfabc_hpc.model.formula import (
    ONE,
    ZERO,
    Formula,
    Number,
    Symbol,
    call,
    combine,
    substitute,
    within_limits,
)
from mfabc_hpc.readers.sbml.elements import Element, place, refusal

TIME = "(time)"  # no SBML id can look like this
MAX_FUNCTION_NESTING = 50
UNDEFINED = call("/", 0, 0)


def _by_node_type(prefix: str, **entries: object) -> dict:
    return {getattr(libsbml, prefix + name): entry for name, entry in entries.items()}


def _quotient(dividend: Formula, divisor: Formula) -> Formula:
    ratio = call("/", dividend, divisor)
    return call("if", call("<", ratio, 0), call("ceil", ratio), call("floor", ratio))


def _root(degree: Formula, radicand: Formula) -> Formula:
    if degree == Number(2.0):
        return call("sqrt", radicand)
    return call("^", radicand, call("/", 1, degree))


def _piecewise(parts: list[Formula]) -> Formula:
    result = parts.pop() if len(parts) % 2 else UNDEFINED
    while parts:
        condition, value = parts.pop(), parts.pop()
        result = call("if", condition, value, result)
    return result


def _reciprocal_of(function: str) -> Callable[[Formula], Formula]:
    return lambda x: call("/", 1, call(function, x))


def _of_reciprocal(function: str) -> Callable[[Formula], Formula]:
    return lambda x: call(function, call("/", 1, x))


CONSTANTS = _by_node_type(
    "AST_", CONSTANT_E=Number(math.e), CONSTANT_PI=Number(math.pi), CONSTANT_TRUE=ONE,
    CONSTANT_FALSE=ZERO, NAME_AVOGADRO=Number(6.02214179e23), NAME_TIME=Symbol(TIME),
)  # fmt: skip
RENAMED = _by_node_type(
    "AST_FUNCTION_", ABS="abs", CEILING="ceil", FLOOR="floor", EXP="exp", LN="log",
    SIN="sin", COS="cos", TAN="tan", SINH="sinh", COSH="cosh", TANH="tanh",
    ARCSIN="asin", ARCCOS="acos", ARCTAN="atan", ARCSINH="asinh", ARCCOSH="acosh", ARCTANH="atanh",
)  # fmt: skip
UNARY = {
    **{kind: partial(call, operation) for kind, operation in RENAMED.items()},
    **_by_node_type("AST_", MINUS=partial(call, "neg"), LOGICAL_NOT=partial(call, "not")),
    **_by_node_type(
        "AST_FUNCTION_", FACTORIAL=lambda x: call("tgamma", call("+", x, 1)),
        SEC=_reciprocal_of("cos"), CSC=_reciprocal_of("sin"), COT=_reciprocal_of("tan"),
        SECH=_reciprocal_of("cosh"), CSCH=_reciprocal_of("sinh"), COTH=_reciprocal_of("tanh"),
        ARCSEC=_of_reciprocal("acos"), ARCCSC=_of_reciprocal("asin"),
        ARCCOT=_of_reciprocal("atan"), ARCSECH=_of_reciprocal("acosh"),
        ARCCSCH=_of_reciprocal("asinh"), ARCCOTH=_of_reciprocal("atanh"),
    ),
}  # fmt: skip
BINARY = _by_node_type(
    "AST_",
    MINUS=partial(call, "-"),
    DIVIDE=partial(call, "/"),
    POWER=partial(call, "^"),
    FUNCTION_POWER=partial(call, "^"),
    FUNCTION_ROOT=_root,
    FUNCTION_LOG=lambda base, x: call("/", call("log", x), call("log", base)),
    FUNCTION_QUOTIENT=_quotient,
    FUNCTION_REM=lambda a, b: call("-", a, call("*", b, _quotient(a, b))),
    LOGICAL_IMPLIES=lambda a, b: call("or", call("not", a), b),
)
ASSOCIATIVE = _by_node_type(
    "AST_", PLUS=("+", ZERO), TIMES=("*", ONE), LOGICAL_AND=("and", ONE), LOGICAL_OR=("or", ZERO),
    FUNCTION_MIN=("min", UNDEFINED), FUNCTION_MAX=("max", UNDEFINED),
)  # fmt: skip
RELATIONS = _by_node_type("AST_RELATIONAL_", LT="<", LEQ="<=", GT=">", GEQ=">=", EQ="==", NEQ="!=")
REFUSED = _by_node_type(
    "AST_FUNCTION_",
    DELAY="uses delay(), which is not supported; model the lag as a chain of reactions",
    RATE_OF="uses rateOf(), but a count jumps and has no derivative; use the reactions' ids",
)
# Tools mark a function with these when its body is only a stand-in for what they compute.
STAND_IN_ANNOTATIONS = ("sbml.org/annotations/distribution", "sbml.org/annotations/symbols")


class MathReader:
    """Translates the math of a model's elements, within a budget for the whole model."""

    def __init__(self, model: Element) -> None:
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, tuple[list[str], Formula]] = {}
        self._in_progress: list[str] = []
        self._terms = 0

    def read(self, element: Element) -> Formula:
        """The element's math, with its ids as symbols."""
        if not element.isSetMath():
            raise refusal(element, "has no math; add it, or remove the element")
        return self._translate(element.getMath(), element)

    def expand(
        self, formula: Formula, meanings: Mapping[str, Formula], element: Element
    ) -> Formula:
        """Substitute, counting what is written out so that nested definitions cannot blow up."""
        expanded = within_limits(substitute(formula, meanings), place(element))
        self._terms += max(expanded.size, formula.size)
        # A term is written out about four times on its way into the network.
        if self._terms > 4 * MAX_MODEL_TERMS:
            raise refusal(element, f"takes the model's formulas past {MAX_MODEL_TERMS:,} terms")
        return expanded

    def _translate(self, root: Element, element: Element) -> Formula:
        where = place(element)
        pending, parents_first = [root], []
        while pending:
            node = pending.pop()
            operands = _operands(node)
            parents_first.append((node, len(operands)))
            pending.extend(operands)
        values: list[Formula] = []
        for node, count in reversed(parents_first):
            first = len(values) - count
            values[first:] = [within_limits(self._apply(node, values[first:], element), where)]
        return values[0]

    def _apply(self, node: Element, operands: list[Formula], element: Element) -> Formula:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return Symbol(node.getName())
        if node.isNumber():
            return _number(node)
        if kind in CONSTANTS:
            return CONSTANTS[kind]
        if kind in ASSOCIATIVE:
            operation, empty = ASSOCIATIVE[kind]
            return combine(operation, operands, empty)
        if kind in UNARY and len(operands) == 1:
            return UNARY[kind](*operands)
        if kind in BINARY and len(operands) == 2:
            return BINARY[kind](*operands)
        if kind in RELATIONS and len(operands) >= 2:
            links = [call(RELATIONS[kind], *pair) for pair in pairwise(operands)]
            return combine("and", links, ONE)
        if kind == libsbml.AST_LOGICAL_XOR:
            return combine("!=", [call("!=", operand, 0) for operand in operands], ZERO)
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return _piecewise(operands)
        if kind == libsbml.AST_FUNCTION:
            return self._call_function(node.getName(), operands, element)
        name = node.getName() or node.getOperatorName() or "apply"
        unknown = f"uses '{name}' with {len(operands)} argument(s), which core SBML does not define"
        raise refusal(element, REFUSED.get(kind, unknown))

    def _call_function(self, name: str, arguments: list[Formula], element: Element) -> Formula:
        if name not in self._definitions:
            raise refusal(element, f"calls '{name}', which the file does not define")
        if name not in self._bodies:
            self._bodies[name] = self._read_function(self._definitions[name])
        names, body = self._bodies[name]
        if len(names) != len(arguments):
            raise refusal(
                element, f"gives '{name}' {len(arguments)} argument(s), but it takes {len(names)}"
            )
        return self.expand(body, dict(zip(names, arguments, strict=True)), element)

    def _read_function(self, definition: Element) -> tuple[list[str], Formula]:
        if definition.getId() in self._in_progress:
            raise refusal(definition, "calls itself, which SBML forbids")
        if len(self._in_progress) >= MAX_FUNCTION_NESTING:
            raise refusal(definition, f"is nested more than {MAX_FUNCTION_NESTING} functions deep")
        if any(mark in definition.getAnnotationString() for mark in STAND_IN_ANNOTATIONS):
            raise refusal(
                definition,
                "stands in for a random draw or a derivative, which is not supported; "
                "replace its calls by a parameter or a formula",
            )
        if definition.getBody() is None:
            raise refusal(definition, "has no body; add one")
        names = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        self._in_progress.append(definition.getId())
        body = self._translate(definition.getBody(), definition)
        self._in_progress.pop()
        if strays := body.symbols - {*names, TIME}:
            raise refusal(definition, f"uses '{min(strays)}'; pass it as an argument")
        return names, body


def _operands(node: Element) -> list[Element]:
    """A node's children. libsbml nests a long sum or product to the left, which this undoes."""
    kind, later = node.getType(), []
    while kind in ASSOCIATIVE and node.getNumChildren() == 2 and node.getChild(0).getType() == kind:
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [node.getChild(index) for index in range(node.getNumChildren())] + later[::-1]


def _number(node: Element) -> Formula:
    if node.getType() == libsbml.AST_RATIONAL:
        return call("/", node.getNumerator(), node.getDenominator())
    if node.getType() == libsbml.AST_REAL_E:  # mantissa × 10^exponent would round twice
        digits, _, exponent = f"{node.getMantissa()!r}".partition("e")
        return Number(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
    return Number(float(node.getValue()))
