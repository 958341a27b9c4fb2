"""`ccp`: a fast local method, then stronger searches, and a proof where one is within reach.

The order of the work never depends on the time limit, which only cuts it short or lets it go on.
That is why more time cannot give a worse answer.
"""

import math
from dataclasses import dataclass

from pyomo_chance.core.options import FRACTION, Options, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.methods.sqp import method as sqp
from pyomo_chance.methods.sqpgs import method as sqpgs
from pyomo_chance.search import exchange
from pyomo_chance.search.descent import local_optimum
from pyomo_chance.strategy import exact
from pyomo_chance.strategy.first_point import quick_answer
from pyomo_chance.strategy.move_search import MoveSearch
from pyomo_chance.strategy.prover import MOST_ROWS, Prover
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem


@dataclass(frozen=True)
class AutoOptions(Options):
    gap: float | None = option(
        None, FRACTION, "Relative gap that counts as optimal: 1e-6 on linear models, else 1e-4."
    )


def solve(run: Run, options: AutoOptions) -> Ending | None:
    if run.problem.has_variable_risk:
        run.say("The risk is a variable, which only the exact reformulation takes.")
        return exact.solve(run, exact.BigMOptions(gap=options.gap))
    prover = Prover(run, presolved(run, quantile_bounds=False), options.gap)
    if not run.problem.is_smooth:
        return _solve_nonsmooth(run, prover)
    subproblem = Subproblem(run, prover.reduced)
    run.say("The model is smooth, so a fast local method goes first.")
    seconds = prover.promise()
    found = quick_answer(subproblem, exchange.WORK / (8 if seconds else 1))
    search = MoveSearch(subproblem, found)
    if seconds and not subproblem.problem.is_linear:
        # SCIP proves in good time, but is slow to find the point.
        with run.phase("search"):
            search.until_stalled(prover.is_closed, patience=4)
    if seconds and (ending := prover.attempt(seconds)):
        return ending
    if ending := prover.bound():
        return ending
    if (
        not subproblem.problem.is_convex_quadratic
        and not subproblem.problem.program.has_integers
        and len(subproblem.scenarios.body) <= MOST_ROWS
    ):
        run.say("The model is nonlinear, so SQP looks for another local optimum.")
        with run.phase("sqp"):
            x = sqp.iterate(subproblem, sqp.SqpOptions(max_iterations=15), None)[0]
            local_optimum(subproblem, subproblem.at(x, subproblem.scenarios.has_rows))
    seconds = max(seconds, 5.0)
    while True:
        run.say(
            "Searching by restarts, kicks and exact choices near the boundary, until progress"
            " stalls."
        )
        with run.phase("search"):
            search.until_stalled(prover.is_closed)
        # Without any feasible point, the exact reformulation is the last hope, and gets longer.
        if ending := prover.attempt(max(seconds, 60.0) if run.x is None else seconds):
            return ending
        if not run.clock.limited or (not search.can_move and not prover.possible):
            run.say("Progress has stalled.")
            search.settle()
            return None
        seconds *= 2


def _solve_nonsmooth(run: Run, prover: Prover) -> Ending | None:
    problem = prover.reduced
    if not problem.program.has_integers and len(problem.variables) <= sqpgs.MOST_VARIABLES:
        run.say("The model is not smooth, so gradient sampling goes first.")
        with run.phase("sampling"):
            sqpgs.iterate(run, problem, sqpgs.SamplingOptions())
    return prover.attempt(math.inf if run.clock.limited or run.x is None else 30.0)
