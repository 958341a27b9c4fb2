"""Write a program into a SCIP model, solve it, and say what is proven."""

import math
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import quicksum

from pyomo_chance.algebra.arrays import Array, Sparse
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.intervals import Interval, term_range
from pyomo_chance.algebra.shape import PRODUCT
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.engines.scip.lazy import Lazy
from pyomo_chance.engines.scip.ranges import can_gain_without_end, sees_every_point, written_with
from pyomo_chance.engines.solution import (
    ABSOLUTE_GAP,
    LARGEST,
    Limits,
    NoCut,
    OptionError,
    Solution,
    Status,
    with_time_limit,
)
from pyomo_chance.problem.program import Constraints, Program, Variables

_LIMITS = ("time", "mem", "sol", "bestsol", "node", "totalnode", "stallnode", "restart")
_STATUSES = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    "userinterrupt": Status.LIMIT,
    **{f"{kind}limit": Status.LIMIT for kind in (*_LIMITS, "primal", "dual")},
}
_ARITHMETIC = written_with(pyscipopt)
# SCIP asks its LP solver for a thousandth of its tolerance, and below 1e-10 that prints warnings.
_FINEST_TOLERANCE = 1e-7
# SCIP's NLP serves only heuristics, and can corrupt the process's memory beyond this many rows.
_MOST_NLP_ROWS = 5000
# The Ipopt inside SCIP reads options only from a file.
_IPOPT_OPTIONS = Path(__file__).with_name("ipopt.opt")
# A term in more rows than this gets a variable of its own.
_MOST_REPEATS = 2
# SCIP's work for each linear program. This and the next two are fitted to measured times.
_WORK_PER_SOLVE = 3e3
# Its work for each row and column of that program.
_WORK_PER_ROW = 60
# Its work for each of them at each simplex step.
_WORK_PER_STEP = 5


def solve(program: Program, clock: Clock, limits: Limits) -> Solution:
    solution = _run(program, clock, limits)
    if solution.status is Status.UNBOUNDED and limits.separator is not None:
        return Solution(Status.FAILED)
    if solution.status is Status.UNBOUNDED:
        feasible = _run(program.without_objective(), clock, limits)
        if feasible.x is None:
            solution = Solution(feasible.status)
    infeasible = solution.status is Status.INFEASIBLE
    if sees_every_point(program, infeasible):
        return solution
    if infeasible and not program.objective.is_linear:
        # What overflows may be the objective alone, which has no say in feasibility.
        bare = solve(program.without_objective(), clock, limits)
        if bare.status is Status.INFEASIBLE:
            return bare
    return solution.without_proof()


def _run(program: Program, clock: Clock, limits: Limits) -> Solution:
    model = pyscipopt.Model()
    if limits.tee:
        model.redirectOutput()  # to sys.stdout, which a notebook shows
    model.hideOutput(not limits.tee)
    builder = _Builder(model, program.variables, clock)
    builder.add_constraints(program.constraints)
    builder.set_objective(program)
    model.includeEventhdlr(_Poll(clock, limits), "clock", "stops the search at Ctrl-C")
    _set_options(model, limits, min(clock.remaining, limits.seconds))
    lazy = None if limits.separator is None else Lazy(limits.separator, builder.x, limits.offer)
    if lazy is not None:
        lazy.join(model)
    builder.offer_start()
    model.optimize()
    status, bound = _STATUSES.get(model.getStatus(), Status.FAILED), model.getDualbound()
    if lazy is not None and lazy.error is not None:
        if not isinstance(lazy.error, Stopped | NoCut):
            raise lazy.error
        status = Status.LIMIT if isinstance(lazy.error, Stopped) else Status.FAILED
        bound = lazy.last_bound
    if status not in (Status.OPTIMAL, Status.LIMIT):
        return Solution(status)
    best = model.getBestSol() if model.getNSols() else None
    x = None if best is None else np.array([model.getSolVal(best, v) for v in builder.x])
    if model.isInfinity(abs(bound)) or (
        status is Status.LIMIT and can_gain_without_end(program, _global_box(model, builder.x))
    ):
        bound = -math.inf
    return Solution(status, x, None, bound, model.getNLPIterations())


def _global_box(model: Any, variables: list[Any]) -> Interval:
    """The bounds that SCIP has derived, with those beyond any proof's reach taken as infinite."""
    if model.getStage() > pyscipopt.SCIP_STAGE.PROBLEM:
        variables = [model.getTransformedVar(variable) for variable in variables]
    low, high = np.array([(v.getLbGlobal(), v.getUbGlobal()) for v in variables]).T
    return np.where(low < -LARGEST, -np.inf, low), np.where(high > LARGEST, np.inf, high)


def _set_options(model: Any, limits: Limits, seconds: float) -> None:
    if limits.light and limits.nodes is not None:
        for part in (model.setHeuristics, model.setSeparating, model.setPresolve):
            part(pyscipopt.SCIP_PARAMSETTING.FAST)
    if limits.light and limits.watch is not None:
        # The watcher searches for points itself, and a heuristic can run for a minute unwatched.
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    options = {
        "limits/gap": limits.gap,
        "limits/absgap": ABSOLUTE_GAP,
        "limits/totalnodes": -1 if limits.nodes is None else limits.nodes,
        "numerics/feastol": max(limits.tolerance, _FINEST_TOLERANCE),
        "propagating/obbt/dualfeastol": _FINEST_TOLERANCE,
        "constraints/nonlinear/tightenlpfeastol": False,
        "misc/catchctrlc": False,
        "nlp/disable": model.getNConss() > _MOST_NLP_ROWS,
    }
    with suppress(LookupError):  # SCIP may be built without Ipopt.
        model.setParam("nlpi/ipopt/optfile", str(_IPOPT_OPTIONS))
    options = with_time_limit({**options, **limits.options}, "limits/time", seconds)
    for name, value in options.items():
        try:
            model.setParam(name, value)
        except (LookupError, ValueError, TypeError):
            raise OptionError(f"SCIP does not accept the option {name}={value!r}.") from None


class _Poll(pyscipopt.Eventhdlr):
    """Enters Python now and then, which is also when Python notices Ctrl-C."""

    def __init__(self, clock: Clock, limits: Limits) -> None:
        self._clock, self._watch = clock, limits.watch
        self._steps, self._work = 0, 0.0

    def eventinit(self) -> None:
        events = pyscipopt.SCIP_EVENTTYPE
        # The rounds of cuts at the root can take many seconds, and only add rows.
        for event in (events.NODESOLVED, events.LPSOLVED, events.PRESOLVEROUND, events.ROWADDEDLP):
            self.model.catchEvent(event, self)

    def eventexec(self, event: Any) -> None:
        if self._clock.expired or self._is_called_off():
            self.model.interruptSolve()

    def _is_called_off(self) -> bool:
        model = self.model
        if self._watch is None or model.getStage() != pyscipopt.SCIP_STAGE.SOLVING:
            return False
        bound = model.getDualbound()
        size = model.getNLPRows() + model.getNLPCols()
        steps = model.getNLPIterations() - self._steps
        self._steps += steps
        if not steps:
            return False
        self._work += _WORK_PER_SOLVE + size * (_WORK_PER_ROW + steps * _WORK_PER_STEP)
        return self._watch(-math.inf if model.isInfinity(abs(bound)) else bound, self._work)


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
        roots = None if objective.curved else objective.square_roots()
        # SCIP takes only a linear objective, so variables stand above the rest.
        if roots is not None:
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
        shared = np.bincount(weights.indices, minlength=len(terms)) > _MOST_REPEATS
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
        """`matrix @ values`, as SCIP's expressions."""
        data, columns, sums = matrix.data.tolist(), matrix.indices.tolist(), []
        for first, last in pairwise(matrix.indptr.tolist()):
            self._clock.check()
            sums.append(quicksum(data[k] * values[columns[k]] for k in range(first, last)))
        return sums


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
