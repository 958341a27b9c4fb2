"""Solve a problem with the rows of closed forms, and check the point against the probabilities."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending, Iteration, Outcome
from pyomo_chance.core.run import GAP, Method, Run
from pyomo_chance.engines import conic
from pyomo_chance.engines.solution import Limits, Solution, Status
from pyomo_chance.guarantee.form_rows import Form, FormRows, with_rows
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount, recount
from pyomo_chance.problem.tolerances import ENGINE_ERROR

Execute = Callable[[Method, Problem], Outcome]

# An answer that misses a probability is solved for again, with that form tighter by these multiples
# of the miss. The later ones get past an engine's tolerance.
_TIGHTENINGS = (2, 10, 100)
# An engine's error stays below this share of a row or of a risk. A larger miss has another cause,
# such as a step of a discrete law.
_LARGEST_MISS = 1e-4
# Binaries that choose shares make a knapsack with many ties, so the search is kept short.
_MOST_NODES = 2000
# An objective near zero is measured against this share of the sizes of its terms.
_SHARE_OF_TERMS = 1e-3


@dataclass(frozen=True, eq=False)
class Answer:
    """An outcome in the problem's own columns, and the values of the columns that were added."""

    outcome: Outcome
    added: Array


@dataclass
class Programs:
    """Solves the problem with one set of the forms' rows after another, each to within `gap`."""

    problem: Problem
    forms: list[Form]
    method: Method
    execute: Execute
    gap: float
    times: dict[str, float] = field(default_factory=dict)
    history: list[Iteration] = field(default_factory=list)

    @property
    def has_scenarios(self) -> bool:
        return len(self.problem.scenarios.body) > 0

    def verified(self, rows: list[FormRows]) -> Answer:
        """An answer whose point, if it has one, meets all probabilities."""
        first = answer = self.solve(rows)
        missed = self._missed(answer.outcome.best)
        if not missed:
            return answer
        for factor in _TIGHTENINGS:
            assert answer.outcome.best is not None
            x = answer.outcome.best.x
            rows = [
                _tightened(own, form, x, factor) if form in missed else own
                for own, form in zip(rows, self.forms)
            ]
            answer = self.solve(rows)
            outcome = answer.outcome
            if outcome.best is None:
                break
            missed = self._missed(outcome.best)
            if not missed:
                # Only the first solve was of the rows as given, so only its bound is one.
                bound, ending = first.outcome.bound, outcome.ending
                if ending is Ending.OPTIMAL and not self.is_near(outcome.best, bound):
                    ending = Ending.FEASIBLE
                return replace(answer, outcome=replace(outcome, ending=ending, bound=bound))
        note = f"The engines' points miss the probability of {missed[0].name} by their own error."
        ending = answer.outcome.ending if answer.outcome.ending.is_limit else Ending.NOT_FOUND
        return replace(
            first, outcome=replace(first.outcome, ending=ending, best=None, notes=[note])
        )

    def _missed(self, best: Recount | None) -> list[Form]:
        return [form for form in self.forms if best is not None and not form.holds(best.x)]

    def is_near(self, plan: Recount, bound: float) -> bool:
        """Whether the plan's objective exceeds the bound by no more than the gap."""
        program = self.problem.program
        # With integers, the plan and the bound each come from a search with its own gap.
        gap = self.gap + GAP * program.has_integers
        terms = float(abs(program.objective.cost) @ abs(plan.x[: len(program.variables)]))
        return plan.objective - bound <= gap * max(abs(plan.objective), _SHARE_OF_TERMS * terms)

    def solve(self, rows: list[FormRows]) -> Answer:
        outcome, width = self._outcome(rows), len(self.problem.variables)
        for phase, seconds in outcome.times.items():
            self.times[phase] = self.times.get(phase, 0.0) + seconds
        self.history += [replace(row, x=row.x and row.x[:width]) for row in outcome.history]
        if outcome.best is None:
            return Answer(outcome, np.empty(0))
        x = outcome.best.x
        return Answer(replace(outcome, best=recount(self.problem, x[:width])), x[width:])

    def _outcome(self, rows: list[FormRows]) -> Outcome:
        chooses = any(own.choices is not None for own in rows)
        if any(own.cones for own in rows) and not self.has_scenarios:
            extended = with_rows(self.problem, rows, lifted=False)
            if conic.takes(extended.program):
                outcome = self._run(partial(_solve_conic, self.gap), extended, chooses)
                if outcome.ending is not Ending.NOT_FOUND:
                    return outcome
        extended = with_rows(self.problem, rows, lifted=True)
        # The shares need a bound, and perhaps binaries, which not every method offers.
        is_direct = extended.program.is_convex_quadratic or extended.program.has_integers
        is_direct &= chooses and not self.has_scenarios and not self.problem.program.has_integers
        method = partial(_solve_directly, self.gap) if is_direct else self.method
        return self._run(method, extended, chooses)

    def _run(self, method: Method, extended: Problem, chooses: bool) -> Outcome:
        outcome = self.execute(method, extended)
        near = outcome.nearest
        if not chooses or outcome.ending is not Ending.NOT_FOUND or near is None:
            return outcome
        # Close breakpoints give rows tiny coefficients, and so a tolerance below an engine's error.
        # Those rows only guide the solve: the probabilities judge its point.
        x = near.x[: len(self.problem.variables)]
        if near.violation > _LARGEST_MISS or not recount(self.problem, x).feasible:
            return outcome
        is_near = self.is_near(near, outcome.bound)
        return replace(outcome, ending=Ending.OPTIMAL if is_near else Ending.FEASIBLE, best=near)


def _tightened(own: FormRows, form: Form, x: Array, factor: float) -> FormRows:
    """The rows, tighter by `factor` times the amount by which `x` misses the form."""
    x = x[: form.rows.body.width]
    if own.choices is None:
        excess = np.maximum(form.rows.excess(x, own.thresholds), 0.0)
        return replace(own, margins=own.margins + factor * excess)
    miss = (1 - form.reliability(x)) / form.risk - 1
    budget = own.choices.budget - factor * min(miss, _LARGEST_MISS)
    return replace(own, choices=replace(own.choices, budget=budget))


def _solve_conic(gap: float, run: Run, _: Options) -> Ending | None:
    run.say("Each chance constraint has a closed form, so Clarabel solves a cone program.")
    with run.phase("cone"):
        return _ending(run, conic.solve(run.problem.program, run.clock), gap)


def _solve_directly(gap: float, run: Run, _: Options) -> Ending | None:
    run.say("Each row has a closed form, so one program chooses the plan and the rows' risks.")
    # A plan and a bound come from two such programs, so each gets a part of the gap.
    limits = Limits(gap=gap / 4, nodes=_MOST_NODES, tolerance=ENGINE_ERROR)
    with run.phase("shares"):
        return _ending(run, run.engine().solve(run.problem.program, limits), limits.gap)


def _ending(run: Run, solution: Solution, gap: float) -> Ending | None:
    if solution.status is Status.INFEASIBLE:
        return Ending.INFEASIBLE
    if solution.x is None:
        return Ending.UNBOUNDED if solution.status is Status.UNBOUNDED else None
    run.forget_start()
    run.record(solution.x)
    run.bound = solution.bound
    return Ending.OPTIMAL if run.gap_is_closed(gap) else Ending.FEASIBLE
