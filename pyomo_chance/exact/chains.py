"""Shorten the chains of the extended formulation before a branch and bound sees them.

With many samples of a few random constants, each body has a chain of thousands of rows. Their
relaxation is nearly exact, but an engine spends seconds on each round of cuts for their
implications. That same relaxation confines each body to a narrow range at every point that beats
the incumbent. Rows above the range always hold, and scenarios with a row below it always fail.
"""

from dataclasses import replace

import numpy as np

from pyomo_chance.algebra.arrays import Array, Sparse
from pyomo_chance.algebra.intervals import Interval
from pyomo_chance.core.run import Run
from pyomo_chance.engines.engine import Engine
from pyomo_chance.engines.solution import Limits
from pyomo_chance.formulations.big_m import BoundedRows, derive_big_m
from pyomo_chance.formulations.box import ROOM, loosened, no_worse_than
from pyomo_chance.formulations.formulation import Formulation, formulate
from pyomo_chance.problem.objective import Objective
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Program
from pyomo_chance.search.descent import solve_fixed_selection

# Chains of up to this average length do not slow an engine down.
_SHORT_CHAIN = 250
# Each body needs two LPs over all rows, which no longer pays beyond this many bodies times rows.
_MOST_PIVOTS = 2e5
# The relaxation is much nearer to the optimum than the incumbent is. So a better point is first
# sought within this share of the gap between them, where the chains are shorter still.
_HOPED_GAP = 0.1
# The search for that point is no proof, and gets few nodes.
_NODES = 50


def has_long_chains(problem: Problem) -> bool:
    """Whether many rows share few linear bodies, and are not settled by their quantiles."""
    if not problem.is_linear or problem.program.has_integers or problem.has_recourse:
        return False
    scenarios = apply_quantile_bounds(problem).scenarios
    bodies, rows = len(scenarios.bodies), len(scenarios.body)
    return rows > _SHORT_CHAIN * bodies and bodies * rows <= _MOST_PIVOTS


def with_short_chains(run: Run, problem: Problem, x: Array) -> Formulation:
    """The formulation for the points that are as good as the incumbent `x`, which may improve."""

    def formulation(rows: BoundedRows) -> Formulation:
        given_up = rows.problem.scenarios.weights < problem.scenarios.weights
        return replace(formulate(rows), given_up=given_up)

    value, whole = run.value, derive_big_m(problem, run.engine(), run.clock.check, x)
    bounded = _narrowed(whole, value, run.engine())
    bound = run.engine().solve(formulate(bounded).program.relaxed()).bound
    if np.isfinite(bound):
        trial = formulation(_narrowed(bounded, bound + _HOPED_GAP * (value - bound), run.engine()))
        found = run.engine().solve(trial.program, Limits(nodes=_NODES, light=True)).x
        if found is not None and problem.scenarios.affordable(trial.dropped(found)):
            solve_fixed_selection(run, problem, found[: len(x)], trial.dropped(found))
    if run.value < value:
        bounded = _narrowed(bounded, run.value, run.engine())
    return formulation(bounded)


def _narrowed(bounded: BoundedRows, value: float, engine: Engine) -> BoundedRows:
    """Keep only the rows that can both hold and fail where the objective is at most `value`."""
    problem, scenarios = bounded.problem, bounded.problem.scenarios
    relaxation = no_worse_than(formulate(bounded).program.relaxed(), value)
    low, high = _ranges(scenarios.bodies.linear, relaxation, engine)
    least, most = low[scenarios.body], high[scenarios.body]
    remaining = scenarios.keep(scenarios.limit < most)
    remaining = remaining.give_up(scenarios.failing(least - scenarios.limit))
    program = problem.program.with_constraints(Constraints(scenarios.bodies, low, high))
    maxima = np.minimum(bounded.maxima, most)[np.isin(scenarios.origin, remaining.origin)]
    narrowed = replace(problem, program=program, scenarios=remaining)
    return BoundedRows(narrowed, maxima, bounded.caveat)


def _ranges(rows: Sparse, relaxation: Program, engine: Engine) -> Interval:
    """The least and the largest value of each row over a linear program; infinite if unknown."""
    sides, width = np.full((2, rows.shape[0]), np.inf), len(relaxation.variables)
    for number in range(rows.shape[0]):
        cost = np.pad(rows[[number]].toarray()[0], (0, width - rows.shape[1]))
        for side, sign in enumerate((1, -1)):
            program = replace(relaxation, objective=Objective(sign * cost))
            solution = engine.solve(program, extends=True)
            if solution.solved:
                sides[side, number] = loosened(-solution.bound) + ROOM
    return -sides[0], sides[1]
