"""Solve a problem whose chance constraints have closed forms.

docs/closed_forms.md states each form, its guarantee and its proof.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.core.run import Method
from pyomo_chance.guarantee.form_programs import Answer, Execute, Programs
from pyomo_chance.guarantee.form_rows import Form, FormRows
from pyomo_chance.guarantee.risk_shares import Shares
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount

__all__ = ["Form", "solve"]

# Each round cuts the error of the breakpoints about 64-fold, so more only repeat an engine's noise.
_MOST_ROUNDS = 8
# A local solve may include a long attempt at a proof. This many leave 1e-5 of a share unused.
_LOCAL_ROUNDS = 3
# A solve that ends otherwise has not converged, so finer breakpoints would gain nothing.
_CONVERGED = (Ending.OPTIMAL, Ending.LOCAL, Ending.INFEASIBLE)


def solve(
    problem: Problem, forms: list[Form], method: Method, execute: Execute, gap: float
) -> Outcome:
    """Solve `problem` with the forms as further rows. The point meets each one's probability.

    An optimum, a bound or infeasibility is claimed only where it is that of the true problem.
    """
    if not forms:
        return execute(method, problem)
    programs = Programs(problem, forms, method, execute, gap)
    if any(form.shares_risk for form in forms):
        outcome = _Sharing(programs).run()
    else:
        outcome = programs.verified([form.at_full_risk() for form in forms]).outcome
    return replace(outcome, times=programs.times, history=programs.history)


class _Finished(Exception):
    """A limit, or a proof that the true problem is infeasible or unbounded, ends the search."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class _Sharing:
    """Optimises the rows' shares of the risk together with the plan."""

    def __init__(self, programs: Programs) -> None:
        self._programs = programs
        joint = [form for form in programs.forms if form.shares_risk]
        binaries = not programs.has_scenarios or programs.problem.program.has_integers
        self._shares = {form: Shares(form.rows, form.risk, binaries) for form in joint}
        self._thresholds = {form: shares.even for form, shares in self._shares.items()}
        self._is_exact = not any(form.is_conservative for form in joint)
        # With scenarios, each round would repeat a search among them for a gain of about 0.1%.
        self._rounds = 1 if programs.has_scenarios else _MOST_ROUNDS
        self._best: Recount | None = None
        self._notes: list[str] = []
        self._bound = -math.inf

    def run(self) -> Outcome:
        ending = None
        try:
            if any(form.rows.cones for form in self._shares):
                self._linearise_cones()
            elif self._refine_breakpoints():
                ending = Ending.OPTIMAL
        except _Finished as finished:
            if not finished.outcome.ending.is_limit:
                return finished.outcome
            ending = finished.outcome.ending
        best, name = self._best, next(iter(self._shares)).name
        if best is None:
            note = f"No plan was found by sharing the risk of {name} among its rows."
            return Outcome(ending or Ending.NOT_FOUND, bound=self._bound, notes=[note])
        bound = min(self._bound, best.objective)
        return Outcome(ending or Ending.FEASIBLE, best, bound=bound, notes=self._notes)

    def _refine_breakpoints(self) -> bool:
        """For rows whose constants alone are random. Returns whether the best plan is optimal.

        Breakpoints that overstate the risk give a plan. For exact forms, ones that understate it
        give a bound. Each round adds breakpoints around those that the two have used.
        """
        for number in range(1, self._rounds + 1):
            before, bound = self._best, self._bound
            answers = [self._plan(self._choosing())]
            ending = answers[0].outcome.ending
            if ending not in _CONVERGED or self._programs.has_scenarios:
                break
            if self._is_exact and ending is not Ending.LOCAL:
                answers.append(self._relaxation(self._choosing(relaxed=True)))
                best = self._best
                if best is not None and self._programs.is_near(best, self._bound):
                    return True
                # If neither has moved, the engines' own gaps keep the plan and the bound apart.
                is_stuck = self._has_stalled(before) and self._bound <= bound
                if is_stuck or answers[-1].outcome.ending is not Ending.OPTIMAL:
                    break
            elif self._has_stalled(before) or (number >= _LOCAL_ROUNDS and ending is Ending.LOCAL):
                break
            if not self._refine(answers):
                break
        return False

    def _linearise_cones(self) -> None:
        """For rows with random coefficients, in which a threshold multiplies a norm.

        Each round chooses the thresholds with that product linearised at the last point, and then
        solves with them fixed. That finds a local optimum of the shares.
        """
        last = self._plan(self._fixed()).outcome.best
        if last is None:
            last = self._relaxation([f.at_full_risk() for f in self._programs.forms]).outcome.best
            # The product is linearised in both factors, so the thresholds must be this point's.
            self._thresholds = {form: form.at_full_risk().thresholds for form in self._shares}
        if last is None:
            return
        for number in range(self._rounds):
            before, chosen = self._best, self._checked(self._programs.solve(self._choosing(last.x)))
            if chosen.outcome.best is None:
                return
            for form, weights in self._weights(chosen).items():
                self._thresholds[form] = self._shares[form].thresholds(weights)
            outcome = self._plan(self._fixed()).outcome
            last = outcome.best or chosen.outcome.best
            # The first breakpoints are too coarse to show that nothing can be gained.
            is_costly = (
                outcome.ending is Ending.LOCAL or self._programs.problem.program.has_integers
            )
            if outcome.ending not in _CONVERGED or (
                number and (is_costly or self._has_stalled(before))
            ):
                return
            self._refine([chosen])

    def _fixed(self) -> list[FormRows]:
        """Rows at the present thresholds."""
        return [
            FormRows(form.rows, self._thresholds[form]) if form.shares_risk else form.at_full_risk()
            for form in self._programs.forms
        ]

    def _choosing(self, x: Array | None = None, relaxed: bool = False) -> list[FormRows]:
        """Rows whose thresholds the program chooses. Cones are linearised at `x`."""
        found = []
        for form, own in zip(self._programs.forms, self._fixed()):
            if form.shares_risk:
                choices, scales = self._shares[form].choices(relaxed), form.rows.scale
                if x is not None:
                    # Binaries would make a slow search of a cone program, so its answer is rounded.
                    choices = replace(choices, is_binary=np.zeros_like(choices.is_binary))
                    scales = form.rows.scales(x[: form.rows.body.width])
                own = replace(own, choices=choices, scales=scales)
            found.append(own)
        return found

    def _plan(self, rows: list[FormRows]) -> Answer:
        """Solve with rows that imply the chance constraints."""
        answer = self._programs.verified(rows)
        if answer.outcome.ending is Ending.UNBOUNDED:
            raise _Finished(answer.outcome)
        best = answer.outcome.best
        if best is not None and (self._best is None or best.objective < self._best.objective):
            self._best, self._notes = best, answer.outcome.notes
        return self._checked(answer)

    def _relaxation(self, rows: list[FormRows]) -> Answer:
        """Solve with rows that the chance constraints imply."""
        answer = self._programs.solve(rows)
        outcome = answer.outcome
        if outcome.ending is Ending.INFEASIBLE and self._best is None:
            raise _Finished(outcome)
        if self._is_exact:
            self._bound = max(self._bound, outcome.bound)
        return self._checked(answer)

    def _checked(self, answer: Answer) -> Answer:
        """The answer, unless a limit has ended its solve and with it the search."""
        if answer.outcome.ending.is_limit:
            raise _Finished(answer.outcome)
        return answer

    def _has_stalled(self, before: Recount | None) -> bool:
        """Whether the best plan is within the gap of the one before."""
        best = self._best
        return bool(before and best and self._programs.is_near(before, best.objective))

    def _weights(self, answer: Answer) -> dict[Form, Array]:
        ends = np.cumsum([len(shares) for shares in self._shares.values()])
        return dict(zip(self._shares, np.split(answer.added, ends)))

    def _refine(self, answers: list[Answer]) -> bool:
        """Add breakpoints around those that the answers use. Returns whether there are new ones."""
        weights = [self._weights(answer) for answer in answers if answer.outcome.best is not None]
        count = sum(map(len, self._shares.values()))
        for form, shares in self._shares.items() if weights else ():
            shares.refine(np.sum([each[form] for each in weights], axis=0))
        return sum(map(len, self._shares.values())) > count
