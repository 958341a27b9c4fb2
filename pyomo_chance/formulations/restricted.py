"""Choose exactly which of a few scenarios to drop, while the others stay dropped or enforced."""

import numpy as np

from pyomo_chance.algebra.arrays import Array, largest_per_group, smallest
from pyomo_chance.core.run import Run
from pyomo_chance.engines.solution import Limits
from pyomo_chance.formulations.big_m import BUDGET, derive_big_m
from pyomo_chance.formulations.formulation import formulate
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.problem import Problem

# A proposal must be quick, so it sees only this many of the enforced rows.
_ENFORCED_ROWS = 300
# With few free scenarios a rough M costs few nodes, so it gets a tenth of a proof's effort.
_BIG_M_BUDGET = BUDGET / 10
# A smaller gain is no progress to the search.
_GAP = 1e-5


def best_selection(
    run: Run, problem: Problem, x: Array, dropped: Array, free: Array, nodes: int
) -> Array | None:
    """Improve the selection `dropped` of the point `x`, changing only the mask `free`.

    The result is only a proposal: of the enforced rows, it sees only those that are nearest to
    binding and have no recourse.
    """
    scenarios = problem.scenarios
    excess = scenarios.excess(x)
    plain = ~np.isin(np.arange(len(scenarios)), problem.owner)
    enforced = np.flatnonzero((plain & ~free & ~dropped)[scenarios.scenario])
    enforced = enforced[largest_per_group(scenarios.body[enforced], excess[enforced])]
    enforced = enforced[smallest(-excess[enforced], _ENFORCED_ROWS)]
    program = problem.program.with_constraints(problem.enforced(enforced))
    few = scenarios.keep(free[scenarios.scenario]).give_up(dropped & ~free)
    try:
        bounded = derive_big_m(
            Problem(program, few), run.engine(), run.clock.check, x, budget=_BIG_M_BUDGET
        )
    except NoBigM:
        return None
    formulation = formulate(bounded)
    started = formulation.program.started_at(formulation.start(x, dropped))
    solution = run.engine().solve(started, Limits(gap=_GAP, nodes=nodes, light=True), prove=True)
    if solution.x is None:
        return None
    chosen = (dropped & ~free) | formulation.dropped(solution.x)
    return chosen if scenarios.affordable(chosen) else None
