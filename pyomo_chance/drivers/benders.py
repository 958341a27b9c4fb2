"""Benders decomposition: run a method on the master, check its answer, add cuts, and repeat."""

from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import WORK, time_less_reserve
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.core.run import CLEANING_LOSS, Method, Proven, Run
from pyomo_chance.exact.bounds import integer_bound, quantile_bound, relaxation_bound
from pyomo_chance.heuristics.first_plan import FIRST_GAP, InOut, integer_plan, repaired
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.problem import Problem
from pyomo_chance.recourse.decomposition import NO_RECOURSE, Decomposition
from pyomo_chance.recourse.selected import SelectedMaster
from pyomo_chance.recourse.stages import Stages
from pyomo_chance.search.descent import local_optimum
from pyomo_chance.subproblems.selection import better_than
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# Where the master has no optimum, cuts are sought at points this far out, in the variables' units.
_BOXES = (1e3, 1e6)
# Checking and repairing an answer gets as long as the first plan took, and at least these seconds.
_LEAST_RESERVE = 1.0
# But it gets no more than this share of the remaining time.
_RESERVE_SHARE = 0.2
# After this many repaired answers the best one stands, since the method keeps finding missing cuts.
_MOST_REPAIRS = 8
# The same where each repair needs whole scenarios in the program, and so costs far more.
_MOST_SLOW_REPAIRS = 3
# After this many rounds the cuts count as slow. Most problems need a dozen, and some need hundreds.
_PATIENCE = 25
# Scenarios with more coefficients are slow in a program too, so they get more rounds in proportion.
_SMALL_SCENARIO = 5000
# The tally's count of work is about right for a master with this many deterministic rows.
_ROWS_AT_PAR = 100
# The bound is renewed after this much work in scenario LPs, in case a time limit ends the solve.
_WORK_BETWEEN_BOUNDS = 4 * WORK
# The gap of the very first mixed-integer master. An engine meets it with about its first point.
_ANY_PLAN_GAP = 0.2
# The relaxation chooses its scenarios anew after this many rounds. It has levelled off once as
# many have gained less than a tenth of FIRST_GAP.
_LEVEL_ROUNDS = 4


class NeedsWholeProblem(Exception):
    """The master cannot settle the matter: it stays unbounded, or one of its rows has no M."""


class Benders(Decomposition):
    """The loops that run a method on the master.

    Attributes:
        warm: Whether methods start from the best plan. If not, the answer must be their own.
        work_factor: The true work of an LP on the master for each unit that the tally counts. The
            tally goes by an LP's size alone, but a large one also takes more pivots.
    """

    def __init__(self, run: Run, stages: Stages, options: Options) -> None:
        super().__init__(run, stages)
        self.options, self.warm, self.selected = options, True, SelectedMaster(self)
        self._reserve, self._cuts_are_slow = _LEAST_RESERVE, False
        self._in_out, self._has_integer_bound = InOut(self, self.selected), False
        self.work_factor = max(len(stages.master.program.constraints) / _ROWS_AT_PAR, 1.0)
        # A linear master without scenario rows gives the first bound by its first solve.
        is_bare = stages.master.is_linear and not stages.master.scenarios.has_rows.any()
        self._next_bound = is_bare * _WORK_BETWEEN_BOUNDS * self.work_factor

    @property
    def can_descend(self) -> bool:
        """Whether the master can be solved on a fixed selection."""
        return self.stages.problem.is_smooth and not self.stages.problem.has_variable_risk

    def first_plan(self, proving: bool = False) -> None:
        """Find a good plan and the cuts near it, which make a method's answer nearly right."""
        if not self.can_descend:
            return
        began, x = self.run.clock.elapsed, self.stages.master.starting_point()
        with self.run.phase("cuts"):
            if self.stages.master.program.has_integers:
                self._first_integer_plan(x, proving)
            else:
                self.repair(x, self.warm)
        self._reserve = max(self._reserve, self.run.clock.elapsed - began)

    def _first_integer_plan(self, x: Array, proving: bool) -> None:
        """Find any plan, then a bound if a proof is wanted, and then a good plan."""
        x = self._cut_the_relaxation(x)
        self.bound_by_master(x)
        found = self.warm and integer_plan(self, self.selected, x, _ANY_PLAN_GAP)
        # Without deterministic rows, the relaxation's bound is that of the model without scenarios.
        if proving and len(self.stages.master.program.constraints):
            self.bound_by_integer_master()
        found |= self.warm and integer_plan(self, self.selected, x, FIRST_GAP)
        if not found:
            self.converge(_descend, x, offer=self.warm)

    def _cut_the_relaxation(self, x: Array) -> Array:
        """Collect most cuts cheaply, on the master without integrality. Returns its last point."""
        values: list[float] = []
        while True:
            found = None
            if len(values) % _LEVEL_ROUNDS != 1:
                found = self.selected.relaxed(self.master.selection(x), x)
            if found is None:
                best = self._solve(_descend, self.options, x, relaxed=True).best
                if best is None:
                    return x
                found = best.x
            x = found
            values.append(self.value_at(x))
            if not self.master.refine(x) or _has_levelled_off(values):
                return x

    def bound_by_integer_master(self) -> None:
        """Bound the objective by a short branch and bound on the master, once."""
        if not self._has_integer_bound:
            self._has_integer_bound = True
            inner = self.nested(self.master.problem, self.x)
            with self.run.phase("bounds"):
                self.raise_bound(integer_bound(inner, presolved(inner)) * inner.scaled.objective)

    def bound_by_master(self, x: Array, by_scenario: bool = False) -> None:
        """Raise the bound by the master's relaxation, and `by_scenario` by its quantile bound."""
        inner = self.nested(self.master.problem, x)
        problem, x = presolved(inner), x / self.units
        bound = relaxation_bound(inner, problem, x)
        if by_scenario and len(problem.scenarios.body):
            bound = max(bound, quantile_bound(inner, problem, x))
        self.raise_bound(bound * inner.scaled.objective)
        self._next_bound = self.checker.work + _WORK_BETWEEN_BOUNDS * self.work_factor

    def improve(self, method: Method, options: Any) -> Ending | None:
        """Run a local method until its answer needs no further cut."""
        for number in count(1):
            outcome, verified = self.attempt(method, options)
            if verified or outcome.best is None or outcome.ending is Ending.TIME_LIMIT:
                break
            if number >= self.most_repairs and self.can_descend and self.run.x is not None:
                break
        kept = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT)
        return outcome.ending if outcome.ending in kept else None

    @property
    def most_repairs(self) -> int:
        return _MOST_SLOW_REPAIRS if self._cuts_are_slow else _MOST_REPAIRS

    def prove(self, method: Method, options: Any, gap: float) -> Ending | None:
        """Run a method that bounds the master, until its answer needs no further cut."""
        while True:
            outcome, verified = self.attempt(method, options)
            if self.run.gap_is_closed(gap + CLEANING_LOSS):
                return Ending.OPTIMAL
            if outcome.ending is Ending.TIME_LIMIT:
                return Ending.TIME_LIMIT
            if verified or outcome.best is None:
                return None

    def attempt(self, method: Method, options: Any) -> tuple[Outcome, bool]:
        """Run a method once and repair its answer. Also says whether it needed no repair."""
        outcome = Outcome(Ending.TIME_LIMIT)
        with self.run.phase("master"), self.run.clock.allowing(self.seconds_for_master):
            outcome = self._solve(method, options, self.x if self.warm else None, relay=True)
        return outcome, self.check(outcome)

    @property
    def seconds_for_master(self) -> float:
        return time_less_reserve(self.run.clock, self._reserve, _RESERVE_SHARE)

    def check(self, outcome: Outcome) -> bool:
        """Accept the master's answer and return True if it needs no cut. Otherwise repair it."""
        with self.run.phase("cuts"):
            if outcome.best is None:
                self.explain(outcome)
            elif not self.master.refine(outcome.best.x):
                self._accept(outcome)
                self.run.findings.update(outcome.findings)
                return True
            elif self.can_descend:
                self.repair(outcome.best.x)
        return False

    def converge(self, method: Method, x: Array | None = None, offer: bool = True) -> Outcome:
        """Repeat a cheap method, each time from its last point, until that point needs no cut.

        With `offer`, that point is offered to the run.
        """
        while True:
            outcome = self._solve(method, self.options, x)
            self.run.clock.check()
            if outcome.best is None:
                return outcome
            x = outcome.best.x
            if not self.master.refine(x):
                if offer:
                    self._accept(outcome)
                return outcome

    def _reach_local_optimum(self, x: Array, offer: bool, patience: float) -> bool:
        """`converge` to a local optimum of a continuous master. False if `patience` rounds run out.

        Most rounds only solve again on the selection. The descent follows once that needs no cut.
        """
        while patience > 0:
            found = self.selected.relaxed(self.master.selection(x), x)
            if found is not None and self._cuts_off(found, offer):
                x, patience = found, patience - 1
                continue
            if found is not None and offer and self.is_better(found):
                self.offer(found)
            outcome = self._solve(_descend, self.options, x if found is None else found)
            self.run.clock.check()
            if outcome.best is None:
                return True
            x, patience = outcome.best.x, patience - 1
            if not self._cuts_off(x, offer):
                if offer:
                    self._accept(outcome)
                return True
        return False

    def _cuts_off(self, x: Array, offer: bool) -> bool:
        """Add the cuts that `x` needs, and say whether it needs any."""
        if self.checker.work >= self._next_bound:
            self.bound_by_master(x, by_scenario=self.checker.solves > 0)
        return self._in_out.cuts_off(x) if offer else self.master.refine(x)

    def repair(self, x: Array, offer: bool = True) -> None:
        """Find a plan near `x`: with a continuous first stage, a local optimum.

        Where the cuts converge too slowly, the scenarios that bind go into the program with their
        recourse, which stands for all of their cuts at once. Without `offer`, only cuts are sought.
        """
        run = self.run
        if self.stages.master.program.has_integers:
            if not repaired(self, self.selected, x, self.master.selection(x)) and run.x is None:
                self.converge(_descend, x)
            return
        if not self._cuts_are_slow:
            entries = max((group.matrix.nnz for group in self.stages.groups), default=0)
            patience = _PATIENCE * max(entries / _SMALL_SCENARIO, 1)
            self._cuts_are_slow = not self._reach_local_optimum(x, offer, patience)
        if self._cuts_are_slow and offer:
            subproblem = Subproblem(run, presolved(run))
            start = subproblem.at(self.checker.completed() / run.scaled.variables)
            found = local_optimum(subproblem, start)
            if found is not None:
                run.record(found.point.x, scenario_lps=self.checker.solves)

    def _accept(self, outcome: Outcome) -> None:
        """Offer a master's answer that needs no cut, unless the best plan is clearly better.

        The master is a relaxation, so a feasible local optimum of it is one of the whole problem.
        """
        assert outcome.best is not None
        loss = better_than(outcome.best.objective / self.run.scaled.objective) - self.run.value
        if loss > CLEANING_LOSS * abs(self.run.value):
            return
        self.offer(outcome.best.x, True, outcome.ending in (Ending.LOCAL, Ending.OPTIMAL))
        for note in outcome.notes:
            self.run.note(note)

    def explain(self, outcome: Outcome) -> None:
        """Pass on why a method found no point, and how near it came."""
        for note in outcome.notes:
            self.run.note(note, if_no_point=True)
        if outcome.nearest is not None and self.run.x is None:
            self.run.note_attempt(self.whole(outcome.nearest.x))

    def _solve(
        self,
        method: Method,
        options: Any,
        start: Array | None,
        relaxed: bool = False,
        relay: bool = False,
    ) -> Outcome:
        """Solve the master, adding cuts from far away for as long as it has no optimum."""
        while True:
            problem = self.master.problem.relaxed() if relaxed else self.master.problem
            outcome = execute_on_master(self.nested(problem, start, relay), method, options)
            if outcome.ending is not Ending.UNBOUNDED:
                break
            for size in _BOXES:
                boxed = self.nested(self._boxed(problem, size), start)
                far = execute_on_master(boxed, method, options).best
                self.run.clock.check()
                if far is not None and self.master.refine(far.x):
                    break
            else:
                raise NeedsWholeProblem
        if outcome.ending is Ending.INFEASIBLE:
            raise Proven(Ending.INFEASIBLE, " ".join(outcome.notes) or NO_RECOURSE)
        self.raise_bound(outcome.bound)
        return outcome

    def _boxed(self, problem: Problem, size: float) -> Problem:
        """The problem with each infinite bound replaced by one `size` units from the origin."""
        variables = problem.variables
        centre = np.clip(0.0, variables.lower, variables.upper)
        reach = size * np.maximum(self.units, abs(centre))
        lower = np.where(np.isinf(variables.lower), centre - reach, variables.lower)
        upper = np.where(np.isinf(variables.upper), centre + reach, variables.upper)
        return problem.with_program(variables=replace(variables, lower=lower, upper=upper))


def execute_on_master(inner: Run, method: Method, options: Any) -> Outcome:
    """Run a method on a master. It ends as UNBOUNDED also if its iterates only diverged."""

    def watched(run: Run, options: Any) -> Ending | None:
        ending = method(run, options)
        return Ending.UNBOUNDED if run.diverged else ending

    try:
        return inner.execute(watched, options)
    except NoBigM:
        raise NeedsWholeProblem from None


def _has_levelled_off(values: list[float]) -> bool:
    """Whether the objectives of the rounds so far have risen, and now hardly rise."""
    recent = values[-1 - _LEVEL_ROUNDS :]
    gain = recent[-1] - recent[0]
    return values[0] < recent[0] and gain <= FIRST_GAP / 10 * abs(recent[-1])


def _descend(run: Run, options: Options) -> None:
    """Descend to a local optimum from the scenarios that the starting point selects."""
    subproblem = Subproblem(run, presolved(run))
    local_optimum(subproblem, subproblem.at(run.problem.starting_point()))
