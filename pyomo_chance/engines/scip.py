"""SCIP, for the global solution of quadratic and nonlinear programs, with or without integers."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import cos, exp, log, quicksum, sin, sqrt

from pyomo_chance.algebra.arrays import Array, Sparse
from pyomo_chance.algebra.domains import lacks_logarithm, may_overflow
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.intervals import term_range
from pyomo_chance.algebra.shape import OPERATORS, PRODUCT, SQUARE, Arithmetic, unary
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.solution import OptionError, Search, Solution, Status
from pyomo_chance.problem.program import Constraints, Program, Variables

_STATUSES = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    **dict.fromkeys(
        ("timelimit", "userinterrupt", "memlimit", "sollimit", "bestsollimit"), Status.LIMIT
    ),
    **dict.fromkeys(
        ("nodelimit", "totalnodelimit", "stallnodelimit", "restartlimit"), Status.LIMIT
    ),
}


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float):
        return base**exponent
    return exp(exponent * (math.log(base) if isinstance(base, float) else log(base)))


_ARITHMETIC: Arithmetic = {
    **OPERATORS,
    **{"exp": exp, "log": log, "sqrt": sqrt, "sin": sin, "cos": cos, "abs": abs, "pow": _power},
    "log10": lambda a: log(a) / math.log(10),
    "tan": lambda a: sin(a) / cos(a),
    "sinh": lambda a: (exp(a) - exp(-a)) / 2,
    "cosh": lambda a: (exp(a) + exp(-a)) / 2,
    "tanh": lambda a: 1 - 2 / (exp(2 * a) + 1),
    "asinh": lambda a: log(a + sqrt(a**2 + 1)),
    "acosh": lambda a: log(a + sqrt(a**2 - 1)),
    "atanh": lambda a: (log(1 + a) - log(1 - a)) / 2,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
}


def solve(program: Program, clock: Clock, search: Search) -> Solution:
    solution = _run(program, clock, search)
    if solution.status is Status.UNBOUNDED:
        feasible = _run(program.without_objective(), clock, search)
        if feasible.x is None:
            solution = Solution(feasible.status)
    return solution if _covers(program, solution) else solution.without_proof()


def _covers(program: Program, solution: Solution) -> bool:
    """Whether SCIP saw every point that could overturn its bound or its claim of infeasibility.

    It leaves out the points at which a term passes 1e20, or a logarithm of ours is undefined. It
    also multiplies squares out, and a large offset then drowns its tolerance in rounding errors.
    """
    rows, curved = program.constraints.one_sided().functions, program.objective.curved
    functions = Functions.stack([rows, curved]) if curved else rows
    terms, box = functions.terms, (program.variables.lower, program.variables.upper)
    squares = terms.per_term([group.shape == SQUARE for group in terms.groups])
    constants = squares * terms.offset[terms.starts[:-1]] ** 2
    if (abs(functions.weights) @ constants).max(initial=0.0) > 1e9:
        return False
    overflowing = may_overflow(terms, box, 1e19)
    if solution.status is not Status.INFEASIBLE:
        # A plain exponential that only ever costs is of no use where it is huge.
        plain = terms.per_term([group.shape == unary("exp") for group in terms.groups])
        gains = (functions.weights < 0).sum(axis=0) > 0
        overflowing &= gains | ~plain.astype(bool)
    return not (overflowing | lacks_logarithm(terms, box, program.has_integers)).any()


def _run(program: Program, clock: Clock, search: Search) -> Solution:
    model = pyscipopt.Model()
    model.hideOutput(not search.tee)
    builder = _Builder(model, program.variables, clock)
    builder.add_constraints(program.constraints)
    builder.set_objective(program)
    builder.offer_start()
    model.includeEventhdlr(_Poll(clock), "clock", "stops the search at Ctrl-C")
    _set_options(model, search, min(clock.remaining, search.seconds))
    model.optimize()
    status = _STATUSES.get(model.getStatus(), Status.FAILED)
    if status not in (Status.OPTIMAL, Status.LIMIT):
        return Solution(status)
    best = model.getBestSol() if model.getNSols() else None
    x = None if best is None else np.array([model.getSolVal(best, v) for v in builder.x])
    bound = model.getDualbound()
    bound = -math.inf if model.isInfinity(abs(bound)) else bound
    return Solution(status, x, None, bound, model.getNLPIterations())


def _set_options(model: Any, search: Search, seconds: float) -> None:
    if search.light and search.nodes is not None:
        for part in (model.setHeuristics, model.setSeparating, model.setPresolve):
            part(pyscipopt.SCIP_PARAMSETTING.FAST)
    options = {
        "limits/gap": search.gap,
        "limits/absgap": 1e-9,
        "limits/time": min(seconds, 1e9),
        "limits/totalnodes": -1 if search.nodes is None else search.nodes,
        # SCIP asks its LP solver for a thousandth of this, and below 1e-10 that prints warnings.
        "numerics/feastol": max(search.tolerance, 1e-7),
        "propagating/obbt/dualfeastol": 1e-7,
        "constraints/nonlinear/tightenlpfeastol": False,
        "misc/catchctrlc": False,
        # It serves only heuristics, and can corrupt the process's memory on large programs.
        "nlp/disable": model.getNConss() > 5000,
    }
    for name, value in {**options, **search.options}.items():
        try:
            model.setParam(name, value)
        except (LookupError, ValueError, TypeError):
            raise OptionError(f"SCIP does not accept the option {name}={value!r}.") from None


class _Poll(pyscipopt.Eventhdlr):
    """Enters Python now and then, which is also when Python notices Ctrl-C."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def eventinit(self) -> None:
        events = pyscipopt.SCIP_EVENTTYPE
        self.model.catchEvent(events.NODESOLVED | events.LPSOLVED | events.PRESOLVEROUND, self)

    def eventexec(self, event: Any) -> None:
        if self._clock.expired:
            self.model.interruptSolve()


class _Builder:
    """Writes a program into a SCIP model, with the start value of every variable that it adds."""

    def __init__(self, model: Any, variables: Variables, clock: Clock) -> None:
        self._model, self._variables, self._clock = model, variables, clock
        self._starts: list[tuple[Any, float]] = []
        parts = (variables.lower, variables.upper, variables.start, variables.integer)
        self.x = [self._variable(*entry) for entry in zip(*parts)]

    def add_constraints(self, rows: Constraints) -> None:
        expressions = self._expressions(rows.functions, rows.lower > -np.inf, rows.upper < np.inf)
        for expression, low, high in zip(expressions, rows.lower, rows.upper):
            self._clock.check()
            if low > -np.inf or high < np.inf:
                self._model.addCons(pyscipopt.ExprCons(expression, _finite(low), _finite(high)))

    def set_objective(self, program: Program) -> None:
        objective = program.objective
        total = quicksum(c * v for c, v in zip(objective.cost.tolist(), self.x) if c)
        # SCIP takes only a linear objective, so variables stand above the rest.
        if not objective.curved and (roots := objective.square_roots()) is not None:
            # Single squares need far fewer cuts than their sum.
            for part, start in zip(self._sums(roots, self.x), roots @ self._variables.start):
                root = self._variable(-np.inf, np.inf, start)
                height = self._variable(0.0, np.inf, start**2)
                self._model.addCons(part - root == 0)
                self._model.addCons(root**2 - height <= 0)
                total += height
        elif not objective.is_linear:
            function = objective.as_function()
            curved = Functions(function.linear * 0, function.nonlinear)
            height = self._variable(-np.inf, np.inf, curved.values(self._variables.start)[0])
            (expression,) = self._expressions(curved, np.array([False]), np.array([True]))
            self._model.addCons(expression - height <= 0)
            total += height
        self._model.setObjective(total + objective.constant)

    def offer_start(self) -> None:
        if all(math.isfinite(value) for _, value in self._starts):
            start = self._model.createSol()
            for variable, value in self._starts:
                self._model.setSolVal(start, variable, value)
            self._model.addSol(start)

    def _variable(self, low: float, high: float, start: float, integer: bool = False) -> Any:
        variable = self._model.addVar(
            lb=_finite(low), ub=_finite(high), vtype="I" if integer else "C"
        )
        self._starts.append((variable, float(start)))
        return variable

    def _expressions(self, functions: Functions, has_lower: Array, has_upper: Array) -> list[Any]:
        """A term that several rows share gets a variable, which leaves those rows linear."""
        terms, weights = functions.terms, functions.weights
        arguments = [a + b for a, b in zip(self._sums(terms.matrix, self.x), terms.offset.tolist())]
        values = terms.expressions(_ARITHMETIC, arguments)
        # A product stays in its row, where SCIP can see that a sum of them is convex.
        shared = np.bincount(weights.indices, minlength=len(terms)) > 2
        shared &= terms.per_term([group.shape != PRODUCT for group in terms.groups]).astype(bool)
        if shared.any():
            rising, falling = (weights > 0).astype(float), (weights < 0).astype(float)
            pressed_down = has_upper @ rising + has_lower @ falling > 0
            pressed_up = has_upper @ falling + has_lower @ rising > 0
            low, high = term_range(terms, (self._variables.lower, self._variables.upper))
            starts = terms.values(self._variables.start)
            for k in np.flatnonzero(shared):
                stand_in = self._variable(low[k], high[k], starts[k])
                sides = (0.0 if pressed_up[k] else None, 0.0 if pressed_down[k] else None)
                self._model.addCons(pyscipopt.ExprCons(values[k] - stand_in, *sides))
                values[k] = stand_in
        return self._sums(functions.lifted, self.x + values)

    def _sums(self, matrix: Sparse, values: list[Any]) -> list[Any]:
        data, columns, starts = (
            matrix.data.tolist(),
            matrix.indices.tolist(),
            matrix.indptr.tolist(),
        )
        sums = []
        for first, last in pairwise(starts):
            self._clock.check()
            sums.append(quicksum(data[k] * values[columns[k]] for k in range(first, last)))
        return sums


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
