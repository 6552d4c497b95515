"""Differential equations in the lanes of a function, and one step of RODAS on them.

The method is L-stable, so a stiff proposal does not hold up the others in its vector.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from mfabc_hpc.engines.codegen.formulas import apply_operation, evaluate
from mfabc_hpc.engines.codegen.lanes import (
    INTEGER,
    REAL,
    Scattered,
    Variable,
    Vector,
    function_taking,
)
from mfabc_hpc.model.algebra import derivative
from mfabc_hpc.model.formula import Call, Formula, Symbol


class Pivot(NamedTuple):
    """A diagonal entry, with the later rows and columns that have an entry in line with it."""

    name: str
    below: list[str]
    beside: list[str]


def pivots_of(columns_by_row: Mapping[str, Set[str]]) -> Iterator[Pivot]:
    """The pivots, each the cheapest at its turn (Markowitz, Management Science 3:255, 1957)."""
    names = columns_by_row.keys()
    beside = {row: {name for name in names if name in columns_by_row[row]} - {row} for row in names}
    below = {column: {row for row in names if column in beside[row]} for column in names}
    while beside:
        name = min(beside, key=lambda each: len(below[each]) * len(beside[each]))
        rows, columns = below.pop(name), beside.pop(name)
        for row in rows:
            beside[row] = (beside[row] | columns) - {name, row}
        for column in columns:
            below[column] = (below[column] | rows) - {name, column}
        yield Pivot(name, sorted(rows), sorted(columns))


class Factors:
    """Gaussian elimination of a sparse matrix, as straight code that skips the entries that stay 0.

    The matrix is given by (row, column), and has all of its diagonal. The pivots lie there, since
    lanes cannot swap rows. That suits the matrix of an implicit step: a poor pivot shows as a large
    error, and a shorter step makes the diagonal dominant.
    """

    def __init__(self, matrix: Mapping[tuple[str, str], Vector], pivots: list[Pivot]) -> None:
        self._pivots, self._entries = pivots, dict(matrix)
        entries = self._entries
        for name, below, beside in pivots:
            zero, one = map(entries[name, name].code.constant, (0.0, 1.0))
            inverse = entries[name, name] = one / entries[name, name]
            for row in below:
                factor = entries[row, name] = -entries[row, name] * inverse
                for column in beside:
                    known = entries.get((row, column), zero)
                    entries[row, column] = factor.apply("fma", entries[name, column], known)

    def solve(self, right_side: Mapping[str, Vector]) -> dict[str, Vector]:
        entries, x = self._entries, dict(right_side)
        for name, below, _ in self._pivots:
            for row in below:
                x[row] = entries[row, name].apply("fma", x[name], x[row])
        for name, _, beside in reversed(self._pivots):
            for column in beside:
                x[name] = (-entries[name, column]).apply("fma", x[column], x[name])
            x[name] *= entries[name, name]
        return x


Values = dict[str, Vector]
_LEAST_GROWTH, _MOST_GROWTH = 0.1, 8.0


class Scheme(NamedTuple):
    """A stiffly accurate Rosenbrock method, whose last stage is its error."""

    gamma: float
    stages: int
    tolerance: float
    small: float  # below this, the tolerance is absolute


class LaneArrays(NamedTuple):
    """The arguments of a generated function. It returns a bit for each lane that it has solved."""

    parameters: np.ndarray  # (lane, parameter)
    state: np.ndarray  # (lane, entry)
    span: np.ndarray  # (lane,): 0 leaves a lane alone
    step: np.ndarray  # (lane,): the size of the next one
    tableau: np.ndarray  # (a or c, stage, earlier stage)
    stages: np.ndarray  # (stage, unknown, lane)


class System:
    """Writes a function that solves equations. `entries` that have no slope stay as they are."""

    def __init__(
        self,
        parameters: Sequence[str],
        entries: Sequence[str],
        slopes: Mapping[str, Formula],
        method: Scheme,
    ) -> None:
        self.code, self.given = function_taking(ir.Module(), "solve", LaneArrays)
        self.slopes, self.method = slopes, method
        self.jacobian = {
            (name, by): derivative(slope, by)
            for name, slope in slopes.items()
            for by in slopes
            if by in slope.symbols
        }
        self._places = self._rows(self.given.parameters, parameters)
        self._places |= self._rows(self.given.state, entries)
        self._constants: dict[Formula, Vector] = {
            Symbol(name): place.get() for name, place in self._places.items() if name not in slopes
        }
        for formula in (*slopes.values(), *self.jacobian.values()):
            self._work_out_constants(formula)
        self.unknowns = {name: Variable(self.code, self._places[name].get()) for name in slopes}

    def _rows(self, array: np.ndarray, names: Sequence[str]) -> dict[str, Scattered]:
        starts = [lane * len(names) for lane in range(self.code.width)]
        return {name: Scattered(self.code, REAL, array, starts, i) for i, name in enumerate(names)}

    def _work_out_constants(self, formula: Formula) -> None:
        if formula.symbols.isdisjoint(self.slopes):
            self._constants[formula] = evaluate(self.code, formula, self._constants.get)
        elif isinstance(formula, Call):
            for argument in formula.arguments:
                self._work_out_constants(argument)

    def present(self) -> Values:
        return {name: unknown.get() for name, unknown in self.unknowns.items()}

    def known(self, values: Values) -> dict[Formula, Vector]:
        """Every symbol, given the unknowns' values, and the parts of formulas that never change."""
        return self._constants | {Symbol(name): value for name, value in values.items()}

    def at(self, values: Values) -> Callable[[Formula], Vector]:
        """Evaluates parts of the slopes and the Jacobian, each only once."""
        known = self.known(values)

        def value_of(formula: Formula) -> Vector:
            if formula not in known:
                assert isinstance(formula, Call), formula
                arguments = [value_of(argument) for argument in formula.arguments]
                known[formula] = apply_operation(formula, arguments, as_rate=True)
            return known[formula]

        return value_of

    def jacobian_at(self, values: Values) -> dict[tuple[str, str], Vector]:
        """A root or a Hill function may have no derivative at a count of 0."""
        entries = map(self.at(values), self.jacobian.values())
        finite = ((entry.apply("fabs") < math.inf).select(entry, 0.0) for entry in entries)
        return dict(zip(self.jacobian, finite, strict=True))

    def attempt(self, lanes: Vector, step: Vector) -> tuple[Vector, Vector]:
        """Step the lanes where that is accurate. Returns those, and the next step's factor."""
        code, method, before = self.code, self.method, self.present()
        after, errors = self._step(before, step)
        total = code.constant(0.0)
        for name, error in errors.items():
            size = before[name].apply("fabs").apply("maxnum", after[name].apply("fabs"))
            relative = error / (size.apply("maxnum", method.small) * method.tolerance)
            total = relative.apply("fma", relative, total)
        accepted = lanes & (total <= 1.0)
        for name, unknown in self.unknowns.items():
            unknown.set_where(accepted, after[name])
        growth = code.constant(0.9) / total.apply("sqrt").apply("sqrt").apply("sqrt")
        return accepted, growth.apply("maxnum", _LEAST_GROWTH).apply("minnum", _MOST_GROWTH)

    def _step(self, before: Values, step: Vector) -> tuple[Values, Values]:
        """Stage s solves (1/γh − J) u_s = f(y + Σ a_sr u_r) + Σ c_sr u_r / h."""
        code, given, stages = self.code, self.given, self.method.stages
        inverse, zero = code.constant(1.0) / step, code.constant(0.0)
        matrix = {place: -entry for place, entry in self.jacobian_at(before).items()}
        for name in before:
            matrix[name, name] = matrix.get((name, name), zero) + inverse / self.method.gamma
        pivots = pivots_of({name: slope.symbols for name, slope in self.slopes.items()})
        factors, stride = Factors(matrix, list(pivots)), INTEGER(len(before) * code.width)
        with code.count_to(INTEGER(stages)) as stage:
            arguments = {name: Variable(code, value) for name, value in before.items()}
            carried = {name: Variable(code, zero) for name in before}
            row = code.builder.mul(stage, INTEGER(stages - 1))
            with code.count_down(stage) as earlier:
                a = code.load_one(given.tableau, row, earlier)
                c = code.load_one(given.tableau, stages * (stages - 1), row, earlier) * inverse
                first = code.builder.mul(earlier, stride)
                for index, name in enumerate(before):
                    u = code.load(given.stages, first, index * code.width)
                    arguments[name].set(a.apply("fma", u, arguments[name].get()))
                    carried[name].set(c.apply("fma", u, carried[name].get()))
            trial = {name: argument.get() for name, argument in arguments.items()}
            value_of, first = self.at(trial), code.builder.mul(stage, stride)
            last = factors.solve(
                {n: value_of(f) + carried[n].get() for n, f in self.slopes.items()}
            )
            for index, u in enumerate(last.values()):
                code.store(u, given.stages, first, index * code.width)
        return {name: trial[name] + u for name, u in last.items()}, last

    def finish(self, solved: Vector) -> str:
        """Write the unknowns back to the state. Returns the module's IR."""
        for name, value in self.present().items():
            self._places[name].set(value)
        self.code.finish(solved.bitmap())
        return str(self.code.module)
