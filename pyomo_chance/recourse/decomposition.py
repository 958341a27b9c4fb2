"""The state of one solve by Benders decomposition: the master, the checker and the best plan."""

from dataclasses import replace

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.run import Run
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import failed_scenarios
from pyomo_chance.recourse.checker import Checker
from pyomo_chance.recourse.master import Master
from pyomo_chance.recourse.stages import Stages

NO_RECOURSE = "No first-stage point leaves enough scenarios a feasible recourse."
# Seconds between two lines of the log that say how far the checks have come.
_REPORT_EVERY = 3.0


class Decomposition:
    """Links a run to its master and its checker.

    Points here are first-stage values in the model's units. Divided by `units`, they are the run's.
    """

    def __init__(self, run: Run, stages: Stages) -> None:
        self.run, self.stages = run, stages
        self.units = run.scaled.variables[stages.first]
        self.checker = self.watched(Checker(stages, run.clock, run.executor))
        self.master = Master(self.checker)
        self._reported = run.clock.elapsed

    def watched(self, checker: Checker) -> Checker:
        """Let the run count the checker's work and report its progress."""
        run = self.run

        def after_batch(work: float) -> None:
            run.tally.work += work
            if checker.workers.fault is not None:
                run.note(
                    f"The executor failed ({checker.workers.fault}), so this process solved the"
                    " remaining scenario LPs."
                )
            if run.clock.elapsed >= self._reported + _REPORT_EVERY:
                self._reported = run.clock.elapsed
                run.say(
                    f"{checker.solves:,} scenario LPs have given {checker.cut_count:,} Benders"
                    " feasibility cuts."
                )

        checker.after_batch = after_batch
        return checker

    @property
    def x(self) -> Array | None:
        """The best verified plan."""
        x = self.run.x
        return None if x is None else x[self.stages.first] * self.units

    def nested(self, problem: Problem, start: Array | None, relay: bool = False) -> Run:
        """A run on a form of the master."""
        if start is not None:
            problem = problem.with_program(variables=replace(problem.variables, start=start))
        return self.run.nested(problem, self.units, relay)

    def raise_bound(self, bound: float) -> None:
        """Pass on a bound of the master, in the model's units."""
        self.run.bound = max(self.run.bound, bound / self.run.scaled.objective)

    def offer(self, x: Array, clean: bool = False, locally_optimal: bool = False) -> None:
        """Give every scenario its recourse at `x`, and leave the verdict to the run's recount."""
        whole = self.whole(x)
        self.run.offer(whole, clean, locally_optimal)
        self.run.record(whole, scenario_lps=self.checker.solves)

    def whole(self, x: Array) -> Array:
        """The run's point with the first stage `x` and each scenario's best recourse."""
        self.checker.move_to(x)
        return self.checker.completed() / self.run.scaled.variables

    def value_at(self, x: Array) -> float:
        """The objective, in the run's unit."""
        return self.stages.master.objective_at(x) / self.run.scaled.objective

    def is_better(self, x: Array) -> bool:
        """Whether `x` would be the best plan, if it is feasible."""
        return self.value_at(x) < self.run.value

    def failed(self) -> Array:
        """The scenarios that fail at the best plan."""
        assert self.run.x is not None
        return failed_scenarios(self.run.original.scenarios, self.run.x * self.run.scaled.variables)
