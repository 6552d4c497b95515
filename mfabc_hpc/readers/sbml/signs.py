"""What the shape of a kinetic law tells, given that counts and sizes are not negative."""

from mfabc_hpc.model.formula import ZERO, Call, Formula, Number, Symbol, call
from mfabc_hpc.readers.sbml.mathml import UNDEFINED

NEVER_NEGATIVE = {"exp", "abs", "sqrt", "not", "and", "or", "<", "<=", ">", ">=", "==", "!="}
KEEP_THE_SIGN = {"+", "/", "min", "floor", "ceil", "tanh", "tgamma"}


def may_be_negative(formula: Formula) -> bool:
    """False where the formula's shape rules that out."""
    if not isinstance(formula, Call):
        return isinstance(formula, Number) and formula.value < 0
    operation, arguments = formula.operation, formula.arguments
    if operation == "*":
        factors = _factors(formula)
        return any(map(may_be_negative, factors - _falling_factors(factors)))
    if operation == "max":
        return all(map(may_be_negative, arguments))
    if operation == "^":
        is_even = isinstance(arguments[1], Number) and arguments[1].value % 2 == 0
        return not is_even and may_be_negative(arguments[0])
    if operation == "if":
        return any(map(may_be_negative, arguments[1:]))
    if operation in KEEP_THE_SIGN:
        return any(map(may_be_negative, arguments))
    return not (operation in NEVER_NEGATIVE or formula == UNDEFINED or _is_repression(formula))


def vanishes_without(formula: Formula, name: str) -> bool:
    """Whether the formula is sure to be 0 where the named symbol is."""
    if not isinstance(formula, Call) or name not in formula.symbols:
        return formula in (ZERO, Symbol(name))
    vanishing = (vanishes_without(argument, name) for argument in formula.arguments)
    match formula.operation:
        case "*" | "min":
            return any(vanishing)
        case "+" | "-" | "max":
            return all(vanishing)
        case "/" | "^" | "neg" | "abs" | "sqrt" | "tanh":
            return next(vanishing)
        case "if":
            return all(list(vanishing)[1:])
    return False


def power_of(formula: Formula, name: str) -> float:
    """The n of a factor Xⁿ, which is 1 for X(X − 1)."""
    match formula:
        case Call("*", (left, right)):
            return power_of(left, name) + power_of(right, name)
        case Call("/", (top, _)):
            return power_of(top, name)
        case Call("^", (base, Number(exponent))):
            return exponent * power_of(base, name)
    return formula == Symbol(name)


def _is_repression(formula: Formula) -> bool:
    """Whether it is 1 − a / (a + b)."""
    match formula:
        case Call("-", (Number(1.0), Call("/", (top, Call("+", terms))))):
            return top in terms and not any(map(may_be_negative, terms))
    return False


def _factors(formula: Formula) -> set[Formula]:
    if isinstance(formula, Call) and formula.operation == "*":
        return set().union(*map(_factors, formula.arguments))
    if isinstance(formula, Call) and formula.operation == "/":
        return _factors(formula.arguments[0]) | {formula.arguments[1]}
    return {formula}


def _falling_factors(factors: set[Formula]) -> set[Formula]:
    """The X − 1, X − 2, … of a product X(X − 1)(X − 2)…, which no count makes negative."""
    found = set()
    for symbol in (factor for factor in factors if isinstance(factor, Symbol)):
        step = 1
        while (factor := call("-", symbol, step)) in factors:
            found.add(factor)
            step += 1
    return found
