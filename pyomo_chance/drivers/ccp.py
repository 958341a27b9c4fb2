"""`ccp`: a fast local method, and then a proof and a search that take turns.

The order of the work never depends on the time limit, which only cuts it short or lets it go on.
"""

from dataclasses import dataclass
from functools import partial

from pyomo_chance.core.budget import WORK
from pyomo_chance.core.options import FRACTION, LocalOptions, Options, option
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.drivers.scheduler import Proof, Scheduler
from pyomo_chance.exact.bounds import quantile_bound, relaxation_bound
from pyomo_chance.exact.counting import CountingProof, can_count
from pyomo_chance.exact.proof import BigMProof, gap_for, has_tight_formulation
from pyomo_chance.heuristics.first_point import WARM_WORK, quick_answer
from pyomo_chance.heuristics.move_search import MoveSearch
from pyomo_chance.heuristics.variable_risk import search_risks
from pyomo_chance.methods.sqpgs import method as sqpgs
from pyomo_chance.problem.presolve import apply_quantile_bounds
from pyomo_chance.problem.problem import Problem
from pyomo_chance.search.finish import finishing_in_time
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

# With more variables, a global search on a plain nonlinear program costs many times its solve. Its
# progress cannot decide this, since SCIP spends most of that time before its first report.
_MOST_GLOBAL_VARIABLES = 100


@dataclass(frozen=True)
class AutoOptions(Options):
    gap: float | None = option(
        None, FRACTION, "Relative gap that counts as optimal: 1e-6 on linear models, else 1e-4."
    )


def solve(run: Run, options: AutoOptions) -> Ending | None:
    ending = finishing_in_time(_first_point)(run, LocalOptions())
    if ending is not None:
        return ending
    problem = presolved(run, quantile_bounds=False)
    reduced, gap = apply_quantile_bounds(problem), gap_for(problem, options.gap)
    if run.x is not None:
        # The proof's root can outlast a time limit, and has no bound until it is solved.
        with run.phase("bounds"):
            run.bound = max(run.bound, relaxation_bound(run, reduced, run.x))
    bound = partial(quantile_bound, run, reduced)
    scheduler = Scheduler(run, MoveSearch(Subproblem(run, reduced)), bound, gap)
    proofs: list[Proof] = [BigMProof(run, problem)]
    if can_count(problem):
        proofs.insert(0, CountingProof(run, problem))
    if not _is_plain_nlp(run, reduced) or run.clock.limited:
        return scheduler.solve(proofs)
    if len(problem.variables) <= _MOST_GLOBAL_VARIABLES:
        return scheduler.solve(proofs, longest_proof=WORK)
    run.say("No scenario binds, so the engine's local optimum stands.")
    return Ending.OPTIMAL if run.gap_is_closed(gap) else None


def _first_point(run: Run, _: LocalOptions) -> None:
    """Find a first plan, by the local method that suits the model."""
    problem = presolved(run)
    if not problem.is_smooth:
        small = len(problem.variables) <= sqpgs.MOST_VARIABLES
        if small and not problem.program.has_integers and not problem.has_variable_risk:
            run.say("The model is not smooth, so gradient sampling goes first.")
            with run.phase("sampling"):
                sqpgs.iterate(run, problem, sqpgs.SamplingOptions())
    elif problem.has_variable_risk:
        run.say("The risk is a variable, so a search among risks goes first.")
        search_risks(run, WORK)
    else:
        run.say("The model is smooth, so a fast local method goes first.")
        # Should such a proof be slow after all, the scheduler gives the work back to the search.
        soon_proven = can_count(problem) or has_tight_formulation(run.problem)
        quick_answer(Subproblem(run, problem), WARM_WORK if soon_proven else WORK)


def _is_plain_nlp(run: Run, problem: Problem) -> bool:
    """Whether the model is continuous and nonlinear, and no scenario binds at the best point.

    Such a solve should cost about what its engine needs, so a proof gets only a short chance.
    """
    x, scenarios = run.x, problem.scenarios
    if x is None or problem.program.has_integers or problem.is_convex_quadratic:
        return False
    return bool((scenarios.excess(x) < -scenarios.tolerance).all())
