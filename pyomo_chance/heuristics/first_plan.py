"""Feasible plans for a problem with recourse, long before its master has all the cuts it needs.

The master's optima approach the feasible set from outside, so none but the last is a plan. The
heuristics here get inside sooner: by tightened cuts, by points between the master's and a plan, and
by repairing the answer of a mixed-integer master.
"""

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.engines.solution import Limits
from pyomo_chance.recourse.decomposition import Decomposition
from pyomo_chance.recourse.selected import SelectedMaster

# The gap of the first mixed-integer master. Its last percent takes most of its time.
FIRST_GAP = 0.01
# The first tightening of the cuts, as a share of their right sides.
_FIRST_MARGIN = 0.1
# The first points fail for lack of cuts and not of margin, so the margin grows only by this factor.
_GROWTH = 1.4
# After this many points the margin is several times the right sides, and no larger one will help.
_MOST_TIGHTENINGS = 15
# A mixed-integer master gets this many nodes. Most of its gain comes at the root.
_NODES = 50
# A repair is small, and solved this closely so that it loses little of what the master gained.
_REPAIR_GAP = 1e-3


class InOut:
    """In-out separation of a continuous master's points, which finds better plans on the way."""

    def __init__(self, decomposition: Decomposition, selected: SelectedMaster) -> None:
        self._decomposition, self._selected = decomposition, selected
        self._towards_plan, self._resume_at, self._tried_safe_side = 0.5, 0.0, False

    def cuts_off(self, x: Array) -> bool:
        """Add cuts that remove the master's point `x` if it fails, and say whether it does.

        A point between `x` and the best plan is tried first, since its cuts lie nearer to the
        feasible set. If that point passes it is a better plan, and the next one lies nearer to `x`.
        """
        decomposition, master = self._decomposition, self._decomposition.master
        plan, enforced, began = decomposition.x, master.holding(x), decomposition.checker.work
        if plan is not None and began >= self._resume_at and self._is_far_below_plan(x):
            between = x + self._towards_plan * (plan - x)
            passed = not master.refine(between, enforced)
            self._towards_plan = min(self._towards_plan * (0.5 if passed else 2), 0.5)
            if passed:
                decomposition.offer(between)
                # A plan costs an LP for every scenario, so cuts get as much work before the next.
                self._resume_at = 2 * decomposition.checker.work - began
            elif not master.holding(x)[enforced].all():
                return True
        if not master.refine(x, enforced):
            return not master.holding(x)[enforced].all()
        # Checking a plan takes an LP for every scenario, so the cuts first get as many.
        is_due = decomposition.checker.solves >= len(enforced)
        if decomposition.run.x is None and is_due and not self._tried_safe_side:
            self._tried_safe_side = True
            _from_the_safe_side(decomposition, self._selected, x)
        return True

    def _is_far_below_plan(self, x: Array) -> bool:
        best = self._decomposition.run.value
        return best - self._decomposition.value_at(x) > FIRST_GAP * abs(best)


def _from_the_safe_side(decomposition: Decomposition, selected: SelectedMaster, x: Array) -> None:
    """Look for a plan by solving a continuous master with its cuts tightened by a margin.

    The margin grows after each point that fails, until it has once left no point at all.
    """
    master, margin, growth = decomposition.master, _FIRST_MARGIN, _GROWTH
    for _ in range(_MOST_TIGHTENINGS):
        found = selected.relaxed(master.selection(x), x, margin)
        if found is None:
            margin, growth = margin / 3, 1.0
        elif master.refine(found):
            x, margin = found, growth * margin
        else:
            decomposition.offer(found)
            return


def integer_plan(
    decomposition: Decomposition, selected: SelectedMaster, x: Array, gap: float
) -> bool:
    """Solve the master to a `gap` on the scenarios that `x` selects, and repair its answer.

    Returns whether that gave a plan.
    """
    dropped, plan = decomposition.master.selection(x), decomposition.x
    found = selected.integer(dropped, x if plan is None else plan, Limits(gap, _NODES))
    return found is not None and repaired(decomposition, selected, found, dropped)


def repaired(
    decomposition: Decomposition, selected: SelectedMaster, x: Array, dropped: Array
) -> bool:
    """Offer a plan near `x` that drops these scenarios, and say whether there is one.

    Only the integer variables in the cuts that have been violated may move, which leaves the engine
    a small program. Where that has no solution, all may.
    """
    master, limits = decomposition.master, Limits(_REPAIR_GAP, _NODES)
    held = decomposition.stages.master.variables.integer.copy()
    while master.refine(x, ~dropped) or not master.holding(x)[~dropped].all():
        scenarios = master.problem.scenarios
        wrong = (scenarios.excess(x) > scenarios.tolerance) & ~dropped[scenarios.scenario]
        held[scenarios.functions(np.flatnonzero(wrong)).support.indices] = False
        found = selected.integer(dropped, x, limits, held)
        if found is None and held.any():
            found = selected.integer(dropped, x, Limits(FIRST_GAP, _NODES))
        if found is None or np.array_equal(found, x):
            return False
        x = found
    decomposition.offer(x)
    return True
