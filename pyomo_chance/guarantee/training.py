"""Solve on the training scenarios. Nothing here sees a held-out one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import share_of_time
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending, Iteration, Outcome
from pyomo_chance.core.run import GAP, Listener, Method, execute
from pyomo_chance.engines.clock import Clock
from pyomo_chance.guarantee import closed_forms, integer_plans, order_statistics
from pyomo_chance.guarantee.binomial import SURE_ERRORS
from pyomo_chance.guarantee.order_statistics import OrderStatistic
from pyomo_chance.guarantee.sources import Source, Split
from pyomo_chance.guarantee.subsets import renumbered, scenarios_of, with_allowances
from pyomo_chance.guarantee.task import Task
from pyomo_chance.guarantee.tightening import Solve, Tightening
from pyomo_chance.guarantee.warm_starts import with_blind_start
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount
from pyomo_chance.problem.sizes import with_tolerances
from pyomo_chance.reader.reader import Reading

# Under a time limit, the training, the candidates and the test each get this share of what is
# left when they begin. A test that is cut short certifies nothing, so it keeps a reserve too.
SHARE_OF_TIME = 0.45
# Training an integer model by counting is one attempt, whose solves should run to their end.
_SHARE_IF_COUNTING = 0.6
# Any method can take this many scenarios, even if each has a binary or a recourse program.
FEW_SCENARIOS = 500
# The most training scenarios with integers or kinks, which the smoothed quantile cannot take.
_MOST_NONSMOOTH = 2000
# Under a time limit, each attempt of a slow method has this many times the scenarios of the last.
_GROWTH = 5


@dataclass(frozen=True)
class Solver:
    """What certification needs of a solver.

    Attributes:
        method: Solves a problem whose answer is final.
        training: Solves a problem whose answer is yet to be tested, and so needs no proof.
        enforcing: Solves one in which every scenario must hold, which is a deterministic program.
        quickly: Solves one whose answer is welcome but not needed, and so gives up early.
        most_scenarios: The most scenarios on which `training` is quick.
        options: The options of all four.
        refuse: Raises if the solver cannot take a model.
    """

    method: Method
    training: Method
    enforcing: Method
    quickly: Method
    most_scenarios: int
    options: Options
    refuse: Callable[[Reading], None]


@dataclass(frozen=True, eq=False)
class Trained:
    """One training solve. `view` is `reading` without held-out scenarios and closed forms."""

    reading: Reading
    view: Reading
    tested: Array
    outcome: Outcome

    @property
    def rank(self) -> tuple[bool, bool]:
        """A solve with a point is better than one without, and then one that was not cut short."""
        return self.outcome.best is not None, self.outcome.ending is not Ending.TIME_LIMIT


@dataclass
class Training:
    """The solves before the held-out test. `history` gathers their unverified iterates."""

    task: Task
    ordered: list[OrderStatistic]
    sources: list[Source]
    solver: Solver
    clock: Clock
    listener: Listener | None
    history: list[Iteration] = field(default_factory=list)

    def answer(self) -> Trained | None:
        """Solve on as many scenarios as fit the time.

        Without a plan, it tries more risk, and then the real samples or a few draws.
        """
        found, most, clock = None, self._most_scenarios(), self.clock
        with share_of_time(clock, _SHARE_IF_COUNTING if self._is_counting else SHARE_OF_TIME):
            for count in self._counts(most):
                began = clock.elapsed
                attempt = self._attempt(count, True, found)
                if attempt is not None and (found is None or attempt.rank >= found.rank):
                    found = attempt
                if _GROWTH * (clock.elapsed - began) > clock.remaining:
                    break
            found = found and self._with_more_risk(found)
            if found is None or found.outcome.best is None:
                attempt = self._attempt(min(most, FEW_SCENARIOS), False, found)
                found = self._with_more_risk(attempt) if attempt else found
        return found

    def tightening(self, trained: Trained) -> Tightening:
        solve = self.solving(self.solver.enforcing, trained)
        real = min((len(s.kept) for s in self.sources if isinstance(s, Split)), default=math.inf)
        return Tightening(trained.view.problem, trained.tested, solve, self.task.forms, real)

    def solving(self, method: Method, trained: Trained) -> Solve:
        """A function that runs the method on a problem, and gives its best point or None.

        Its calls share a part of the time that is left now, and after that they return None.
        """
        end = self.clock.elapsed + SHARE_OF_TIME * self.clock.remaining

        def solve(problem: Problem) -> Recount | None:
            best = None
            with self.clock.allowing(end - self.clock.elapsed):
                best = self._solve(method, problem, trained.reading, None).best
            return best

        return solve

    def say(self, event: Iteration | str) -> None:
        if self.listener is not None:
            self.listener(event)

    @cached_property
    def _is_counting(self) -> bool:
        """Whether an integer model is trained by counting, as the quickest solvers can."""
        is_quick = self.solver.most_scenarios > integer_plans.MOST_SCENARIOS
        has_recourse = self.task.recourse(self.task.reading).any()
        return is_quick and not has_recourse and integer_plans.suits(self.task.reading.problem)

    def _most_scenarios(self) -> int:
        if self._is_counting:
            return integer_plans.MOST_SCENARIOS
        problem, most = self.task.reading.problem, self.solver.most_scenarios
        if self.task.recourse(self.task.reading).any():
            return min(most, FEW_SCENARIOS)
        is_smooth = problem.is_smooth and not problem.program.has_integers
        return most if is_smooth else min(most, _MOST_NONSMOOTH)

    def _counts(self, most: int) -> list[int]:
        """The most scenarios of each attempt.

        Under a time limit, a slow method starts with few. A quick one takes time in proportion to
        the scenarios, so one attempt gets as many as fit.
        """
        if not self.clock.limited:
            return [most]
        if most > _MOST_NONSMOOTH:
            return [min(most, *(s.supply.trainable(self.clock.remaining) for s in self.sources))]
        counts = [most]
        while counts[0] >= FEW_SCENARIOS:
            counts.insert(0, counts[0] // _GROWTH)
        return counts

    def _attempt(self, most: int, smooth: bool, earlier: Trained | None) -> Trained | None:
        """Train once; None if that repeats `earlier`, or if the bootstrap leaves a domain."""
        samples = {source.target.number: source.training(most, smooth) for source in self.sources}
        samples |= {statistic.target.number: statistic.samples() for statistic in self.ordered}
        try:
            reading = self.task.read(samples, self.clock.check)
        except ValueError:
            if smooth:
                return None
            raise
        view, tested = self._view(reading)
        if earlier is not None and len(tested) == len(earlier.tested):
            return None
        self.solver.refuse(view)
        return self._train(reading, view, tested)

    def _with_more_risk(self, trained: Trained) -> Trained:
        """Repeat a solve that found no plan at a higher risk, in case its draws were unlucky."""
        if trained.outcome.ending not in (Ending.INFEASIBLE, Ending.NOT_FOUND):
            return trained
        problem, numbers = trained.view.problem, self.tightening(trained).numbers
        allowances = np.array([problem.scenarios.chances[number].allowance for number in numbers])
        problem = with_allowances(problem, numbers, allowances + SURE_ERRORS * np.sqrt(allowances))
        again = self._train(trained.reading, replace(trained.view, problem=problem), trained.tested)
        return trained if again.outcome.best is None else again

    def _train(self, reading: Reading, view: Reading, tested: Array) -> Trained:
        self.say(f"Training on {int(tested.sum()):,} scenarios.")
        listener = self._listen if self.listener else None
        method = integer_plans.train if self._is_counting else self.solver.training
        outcome = self._solve(method, view.problem, reading, listener)
        self.history += map(_unverified, outcome.history)
        return Trained(reading, view, tested, outcome)

    def _view(self, reading: Reading) -> tuple[Reading, Array]:
        """What the solver may see, and the mask of its tested scenarios."""
        task, problem = self.task, reading.problem
        is_private = task.recourse(reading) | task.plain_recourse(problem)
        problem = replace(problem, public=~is_private)
        held = np.zeros(len(problem.scenarios), dtype=bool)
        for source in self.sources:
            target = source.target
            problem = problem.at_risk(target.number, target.aim(source.trials))
            if isinstance(source, Split) and target.chance.declaration.samples is None:
                held[problem.scenarios.chances[target.number].span] = source.held
        kept = order_statistics.kept(self.ordered, problem) & ~held
        tested = scenarios_of(problem, [source.target.number for source in self.sources])
        tested = tested[kept & ~scenarios_of(problem, list(task.exact))]
        view = task.without_exact(reading, problem, kept)
        problem = with_blind_start(view)
        if held.any():
            # A tolerance depends on the range of the data, and so far on the held-out ones too.
            scenarios = problem.scenarios
            own = with_tolerances(problem).scenarios.tolerance
            tolerance = np.where(tested[scenarios.scenario], own, scenarios.tolerance)
            problem = replace(problem, scenarios=replace(scenarios, tolerance=tolerance))
        return replace(view, problem=problem), tested

    def _solve(
        self, method: Method, problem: Problem, reading: Reading, listener: Listener | None
    ) -> Outcome:
        self.clock.check()
        outcome = solve_with_forms(
            self.task, problem, reading, method, self.solver.options, self.clock, listener
        )
        if outcome.ending is Ending.INTERRUPTED:
            raise KeyboardInterrupt
        return outcome

    def _listen(self, event: Iteration | str) -> None:
        self.say(event if isinstance(event, str) else _unverified(event))


def solve_with_forms(
    task: Task,
    problem: Problem,
    reading: Reading,
    method: Method,
    options: Options,
    clock: Clock,
    listener: Listener | None,
) -> Outcome:
    """Solve `problem` with the rows of the task's closed forms. `reading` names it in errors."""

    def run(method: Method, problem: Problem) -> Outcome:
        return execute(method, problem, options, clock, listener)

    gap = getattr(options, "gap", None) or GAP
    try:
        return closed_forms.solve(renumbered(problem), task.forms, method, run, gap)
    except NoBigM as missing:
        missing.row = int(problem.scenarios.origin[missing.row])
        raise ValueError(reading.explain(missing)) from None


def _unverified(iteration: Iteration) -> Iteration:
    return replace(iteration, best=None, x=None)
