"""Large simulations: a method chooses the scenarios on a linear model, and an NLP finds the point.

Where equations fix the states, each scenario row is a function of the first stage alone. The method
runs on the tangents of those functions. They bound nothing, so only its selection is used: the
true problem is solved on it, and a scenario enters that program only once it is violated.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.core.budget import share_of_time
from pyomo_chance.core.run import Method, Run
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.tolerances import TOLERANCE
from pyomo_chance.recourse.parts import part_of, program_in, with_rows
from pyomo_chance.recourse.simulation import equations, simulate, simulated
from pyomo_chance.search.descent import descend
from pyomo_chance.subproblems.selection import ranked, solve_selection
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# With fewer states in all, the methods are fast on the problem itself, and see its curvature.
_FEWEST_STATES = 1000
# The states' derivatives by the first stage are a dense matrix, and this many entries fill 160 MB.
_MOST_DERIVATIVES = 2e7
# The tangents are drawn anew after each gain. Later rounds than these gain next to nothing.
_MOST_ROUNDS = 10
# The share of the remaining time that a method gets. The rest solves on its selection.
_METHOD_SHARE = 0.7


def is_large_simulation(problem: Problem) -> bool:
    """Whether smooth equations fix all recourse, and there is so much that tangents pay."""
    owner = problem.owner
    states, first = int((owner >= 0).sum()), int((owner < 0).sum())
    if states < _FEWEST_STATES or not 0 < states * first <= _MOST_DERIVATIVES:
        return False
    if not problem.is_smooth or problem.has_variable_risk or problem.program.has_integers:
        return False
    return bool(simulated(problem)[owner[owner >= 0]].all())


def solve_on_tangents(run: Run, method: Method, options: Any, own_answer: bool) -> bool:
    """Choose scenarios on the tangents and solve on that choice, for as long as the plan improves.

    Returns whether a plan was found. With `own_answer`, the answer must come from the method's
    choice, even if the first plan is better.
    """
    problem = presolved(run)
    with run.phase("selection"):
        subproblem = Subproblem(run, problem)
        start = subproblem.at(problem.starting_point(), subproblem.whole)
        best = solve_selection(subproblem, ranked(subproblem, start), start)
    if best is None:
        return False
    run.record(best.point.x)
    for _ in range(_MOST_ROUNDS):
        dropped = _selection(run, method, options, best.point.x)
        if dropped is None or (dropped == best.point.failing).all():
            break
        with run.phase("selection"):
            # A new subproblem leaves out the scenarios that only the last point needed.
            subproblem = Subproblem(run, problem)
            found = solve_selection(subproblem, dropped, best.point)
        if found is None or not (own_answer or found.beats(best)):
            break
        if own_answer:
            run.forget_start()
        best, own_answer = found, False
        run.record(best.point.x)
    with run.phase("selection"):
        descend(subproblem, best)
    return True


def _selection(run: Run, method: Method, options: Any, x: Array) -> Array | None:
    """The scenarios that the method drops on the tangents at `x`."""
    tangents, outcome = _tangents(run.problem, x), None
    if tangents is not None:
        with run.phase("master"), share_of_time(run.clock, _METHOD_SHARE):
            outcome = run.nested(tangents).execute(method, options)
    return None if outcome is None or outcome.best is None else outcome.best.failed


def _tangents(problem: Problem, x: Array) -> Problem | None:
    """The first stage within a box around `x`, with each row and each bound of a state linearised.

    A scenario whose equations have no solution at `x` fails. None if the equations are singular.
    """
    scenarios, owner, variables = problem.scenarios, problem.owner, problem.variables
    first, x = np.flatnonzero(owner < 0), x.copy()
    chosen = np.unique(owner[owner >= 0])
    part, columns = part_of(problem, chosen)
    x[columns], solved = simulate(part, x[columns], within_bounds=False)
    known = np.ones(len(scenarios), dtype=bool)
    known[chosen] = solved
    states, (fixing, twins) = np.flatnonzero((owner >= 0) & known[owner]), equations(problem)
    others = np.setdiff1d(np.flatnonzero(known[scenarios.scenario]), np.append(fixing, twins))
    system = scenarios.functions(fixing[known[scenarios.scenario[fixing]]]).jacobian(x)
    try:
        derivatives = -splu(system[:, states].tocsc()).solve(system[:, first].toarray())
    except RuntimeError:
        return None
    direct, lost = scenarios.functions(others).jacobian(x), np.flatnonzero(~known)
    slopes = np.vstack(
        [
            direct[:, first].toarray() + direct[:, states] @ derivatives,
            *(derivatives, -derivatives, np.zeros((len(lost), len(first)))),
        ]
    )
    above, below = (x - variables.upper)[states], (variables.lower - x)[states]
    excess = np.concatenate([scenarios.excess(x)[others], above, below, np.ones(len(lost))])
    scenario = np.concatenate([scenarios.scenario[others], owner[states], owner[states], lost])
    reach = np.maximum(abs(x[first]), 1.0)
    rows = np.flatnonzero((excess + abs(slopes) @ reach > 0) & (excess < np.inf))
    rows = rows[np.argsort(scenario[rows], kind="stable")]
    bodies, limit = Functions(sp.csr_array(slopes[rows])), slopes[rows] @ x[first] - excess[rows]
    body, tolerance = np.arange(len(rows)), np.full(len(rows), TOLERANCE)
    linear = with_rows(scenarios, bodies, body, limit, tolerance, scenario[rows])
    program = program_in(problem.program, first)
    lower = np.maximum(program.variables.lower, x[first] - reach)
    upper = np.minimum(program.variables.upper, x[first] + reach)
    box = replace(program.variables, lower=lower, upper=upper, start=x[first])
    return Problem(replace(program, variables=box), linear, np.ones(len(first), dtype=bool))
