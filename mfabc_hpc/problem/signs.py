"""What a formula's tree tells of its sign."""

from mfabc_hpc.problem.formula import Call, Formula, Number, Symbol

_KEEP_SIGN = {"+", "*", "/", "min", "max", "sqrt", "round"}


def is_never_negative(formula: Formula) -> bool:
    """Provided that none of its symbols is."""
    match formula:
        case Number(value):
            return value >= 0
        case Call("^", (base, _)):
            return is_never_negative(base)
        case Call(operation, arguments):
            keeps_sign = operation in _KEEP_SIGN and all(map(is_never_negative, arguments))
            return keeps_sign or operation in ("exp", "abs")
    return True


def unsigned_symbols(formula: Formula) -> set[str]:
    """Those that stand as magnitudes, such as all of a + b·X/(K + X), but not the c of exp(c)."""
    match formula:
        case Symbol(name):
            return {name}
        case Call("^" | "-", (first, _)):
            return unsigned_symbols(first)
        case Call("if", (_, *branches)):
            return set().union(*map(unsigned_symbols, branches))
        case Call(operation, arguments) if operation in _KEEP_SIGN:
            return set().union(*map(unsigned_symbols, arguments))
    return set()
