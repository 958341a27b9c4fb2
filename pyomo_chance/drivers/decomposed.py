"""Run a solver's method on a problem with recourse. Other problems pass through unchanged."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import share_of_time
from pyomo_chance.core.options import LocalOptions, Options
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Method, Run
from pyomo_chance.drivers import ccp_bigm
from pyomo_chance.drivers.benders import Benders, NeedsWholeProblem
from pyomo_chance.drivers.master_search import MasterSearch, find_quick_answer
from pyomo_chance.drivers.scheduler import Scheduler
from pyomo_chance.drivers.tangents import is_large_simulation, solve_on_tangents
from pyomo_chance.engines.solution import Limits
from pyomo_chance.exact.bounds import quantile_bound
from pyomo_chance.exact.branch_and_cut import BranchAndCut
from pyomo_chance.exact.no_good_cuts import can_use_no_goods, solve_by_no_goods
from pyomo_chance.exact.proof import gap_for
from pyomo_chance.heuristics.move_search import MoveSearch
from pyomo_chance.recourse.stages import split
from pyomo_chance.recourse.tails import TailMaster
from pyomo_chance.subproblems.starts import presolved
from pyomo_chance.subproblems.subproblem import Subproblem

Driver = Callable[[Benders, Method, Any], Ending | None]

# No-good cuts may use this share of the time. The rest is for the method, should they not end.
_NO_GOOD_SHARE = 0.7


def drive_local(benders: Benders, method: Method, options: LocalOptions) -> Ending | None:
    """Drive a local method: find a first plan, and then run the method on the master."""
    benders.warm = options.polish
    benders.first_plan()
    return benders.improve(method, options)


def drive_cvar(benders: Benders, method: Method, options: Options) -> Ending | None:
    """Drive `ccp_cvar`, on a master whose cuts bound the size of each violation."""
    run = benders.run
    run.forget_start()
    benders.master = TailMaster(benders.stages, run.clock, run.executor)
    benders.watched(benders.master.checker)
    with run.phase("cvar"):
        outcome = benders.converge(method)
    if outcome.best is None:
        benders.explain(outcome)
    return Ending.FEASIBLE


def drive_bigm(benders: Benders, method: Method, options: ccp_bigm.BigMOptions) -> Ending | None:
    """Drive `ccp_bigm` by branch and cut. With `solver` or `solver_options`, by big-M masters."""
    if options.big_m is not None:
        raise NeedsWholeProblem
    run, gap = benders.run, gap_for(benders.run.problem, options.gap)
    benders.warm = options.warm_start
    benders.first_plan(proving=True)
    if options.solver is None and not options.solver_options:
        proof = BranchAndCut(benders, benders.converge)
        if options.warm_start and benders.can_descend and not proof.is_tight:
            with share_of_time(run.clock, ccp_bigm.WARM_SHARE):
                benders.improve(find_quick_answer, options)
                if run.x is not None:
                    run.bound = _bound(benders, run.x)
        ending = proof.solve(Limits(gap, tee=run.tee))
        if ending is not None:
            return ending
    return benders.prove(method, options, gap) or Ending.FEASIBLE


def drive_ccp(benders: Benders, method: Method, options: Any) -> Ending | None:
    """Drive `ccp`: a first plan, and then branch and cut in turns with a search on the master."""
    run, gap = benders.run, gap_for(benders.run.problem, options.gap)
    run.say("The recourse is linear, so each scenario is checked by an LP of its own.")
    benders.first_plan(proving=True)
    scheduler = Scheduler(run, MasterSearch(benders), partial(_bound, benders), gap)
    return scheduler.solve([BranchAndCut(benders, benders.converge), _MasterProof(benders, method)])


@dataclass
class _MasterProof:
    """The proof for when branch and cut gives up: `ccp` itself solves one master after another."""

    benders: Benders
    method: Method
    is_tight: bool = False

    def solve(self, limits: Limits) -> Ending | None:
        return self.benders.prove(self.method, self.benders.options, limits.gap)


def _bound(benders: Benders, x: Array) -> float:
    """A bound that needs no branching on scenarios, given the run's best point `x`."""
    run, first = benders.run, x[benders.stages.first] * benders.units
    if benders.stages.master.program.has_integers:
        benders.bound_by_integer_master()
        return run.bound
    benders.checker.move_to(first)
    bound = quantile_bound(run, run.problem, x, benders.checker.hardness)
    if bound == -math.inf:
        benders.bound_by_master(first, by_scenario=True)
    return max(run.bound, bound)


def decomposed(method: Method, driver: Driver = drive_local) -> Method:
    """The method, run by `driver` where the recourse is linear, or on a simulation's tangents."""
    # Unlike a closure, this can be sent to another process.
    return partial(_decomposed, method, driver)


def _decomposed(method: Method, driver: Driver, run: Run, options: Options) -> Ending | None:
    stages, polishes = split(run.original), getattr(options, "polish", True)
    if stages is not None and len(stages.first):
        with suppress(NeedsWholeProblem):
            return driver(Benders(run, stages, options), method, options)
    elif driver in (drive_local, drive_ccp) and is_large_simulation(run.original):
        run.say("Equations fix the recourse, so each scenario is simulated by itself.")
        selecting = method if driver is drive_local else _quick_answer_and_search
        if solve_on_tangents(run, selecting, options, not polishes):
            return None
    elif driver in (drive_local, drive_ccp) and polishes and can_use_no_goods(run.problem):
        run.say("The first stage is a few binaries, so each choice that fails is forbidden.")
        with run.phase("no-good cuts"), share_of_time(run.clock, _NO_GOOD_SHARE):
            gap = gap_for(run.problem, getattr(options, "gap", None))
            ending = solve_by_no_goods(run, gap)
            if ending is not None:
                return None if driver is drive_local and ending is Ending.OPTIMAL else ending
    return method(run, options)


def _quick_answer_and_search(run: Run, options: Options) -> None:
    find_quick_answer(run, options)
    search = MoveSearch(Subproblem(run, presolved(run)))
    search.until_stalled()
    search.settle()
