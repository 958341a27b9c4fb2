"""Train a plan, build a path of candidates around it, and test those on held-out scenarios."""

import bisect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.core.run import Listener
from pyomo_chance.engines.clock import Clock
from pyomo_chance.guarantee import binomial, candidates, fixed_sequence
from pyomo_chance.guarantee.certificate import Certificate, Certificates
from pyomo_chance.guarantee.fixed_sequence import Passage, best_position
from pyomo_chance.guarantee.groups import Groups
from pyomo_chance.guarantee.judge import Judge
from pyomo_chance.guarantee.order_statistics import OrderStatistic
from pyomo_chance.guarantee.path import Path
from pyomo_chance.guarantee.sources import Draws, Purpose, Source, Supply, Target
from pyomo_chance.guarantee.subsets import (
    has_convex_scenarios,
    rows_alone,
    scenarios_of,
    with_scenarios,
)
from pyomo_chance.guarantee.task import Task
from pyomo_chance.guarantee.tightening import Tightening
from pyomo_chance.guarantee.training import SHARE_OF_TIME, Solver, Trained, Training
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.recount import Recount, recount

# Under a time limit, the test's speed is first measured on this share of its number of draws.
_REHEARSAL = 0.02


class HeldOutTest:
    """One solve with a held-out test. It treats the order statistics as plain constraints.

    The path, the groups and the number of trials are all fixed before `_test` sees a held-out
    scenario. The guarantee rests on that.
    """

    def __init__(
        self,
        task: Task,
        ordered: list[OrderStatistic],
        sources: list[Source],
        solver: Solver,
        clock: Clock,
        listener: Listener | None,
    ) -> None:
        self._task, self._sources, self._clock = task, sources, clock
        self._recourse = task.recourse(task.reading)
        self._rows = replace(rows_alone(task.reading.problem), public=~self._recourse)
        self._training = Training(task, ordered, sources, solver, clock, listener)
        self._times: dict[str, float] = {}
        self._since = clock.elapsed

    def run(self) -> tuple[Outcome, Certificates]:
        trained = self._training.answer()
        self._note_time("training")
        if trained is None or trained.outcome.best is None:
            return self._without_answer(trained), {}
        tightening = self._training.tightening(trained)
        path = self._without_needless_start(
            candidates.path_around(trained, self._training, tightening)
        )
        self._note_time("path")
        trials, groups = self._trials(path), Groups.of(tightening)
        targets = [source.target.sharing(1 / len(groups)) for source in self._sources]
        # With too few trials for its share of the error, a group could never pass.
        if any(target.allowed_failures(count) < 0 for target, count in zip(targets, trials)):
            groups, targets = Groups.single(tightening), [s.target for s in self._sources]
        if groups.by_hull:
            path = replace(path, joined=[True] * len(path.joined), cumulative=True)
        passages, passed = self._test(path, groups, targets, trials, trained)
        if not all(passed):
            note = _near_miss(targets[len(passages) - 1], passages[-1])
            return self._outcome(Ending.NOT_FOUND, None, [note]), {}
        found = self._best(path, groups, passed, trained, tightening)
        if found is None:
            return self._outcome(Ending.NOT_FOUND, None, []), {}
        x, positions = found
        best = recount(self._task.reading.problem, self._declared(x, trained))
        if best.violation:
            return replace(self._outcome(Ending.NOT_FOUND, None, []), nearest=best), {}
        certificates = {
            t.number: Certificate(1 - t.risk, t.confidence, p.seen, int(p.failures[positions[g]]))
            for t, p, g in zip(targets, passages, groups.of_constraint)
        }
        return self._outcome(Ending.FEASIBLE, best, []), certificates

    def _test(
        self, path: Path, groups: Groups, targets: list[Target], trials: list[int], trained: Trained
    ) -> tuple[list[Passage], list[int]]:
        """Each constraint's test, and how many positions each group passed.

        A constraint is tested on what those before it in its group have passed. The tests end
        when one passes nothing.
        """
        passages, passed = [], [len(path)] * len(groups)
        given = trained.reading.variables
        for source, target, count, group in zip(
            self._sources, targets, trials, groups.of_constraint
        ):
            self._training.say(f"Testing {target.chance.name} on {count:,} held-out scenarios.")
            foreign = groups.of_column[: len(given)] != group
            judges = self._judges(source, count, given, foreign if len(groups) > 1 else None)
            allowed = target.allowed_failures(count)
            passages.append(fixed_sequence.test(path, passed[group], judges, count, allowed))
            passed[group] = passages[-1].passed
            if not passed[group]:
                break
        return passages, passed

    def _best(
        self,
        path: Path,
        groups: Groups,
        passed: list[int],
        trained: Trained,
        tightening: Tightening,
    ) -> tuple[Array, list[int]] | None:
        """The best certified plan, and for each group the position whose count covers it."""
        objective = tightening.problem.objective_at
        common = best_position(path, min(passed), objective, tightening.is_feasible)
        if common is None:
            return None
        found = path.at(common), [common] * len(groups)
        if len(groups) == 1:
            return found
        points = groups.certified_points(path, passed)
        if not groups.by_hull:
            return groups.advanced(path, points, common, tightening)
        untested, solver = tightening.untested, self._training.solver
        method = solver.training if untested.scenarios.budgets.any() else solver.enforcing
        solve = self._training.solving(method, trained)
        x = groups.best_in_hulls(path, points, untested, solve)
        if x is None or not tightening.is_feasible(x) or objective(x) >= objective(found[0]):
            return found
        return x, [own[-1] for own in points]

    def _without_needless_start(self, path: Path) -> Path:
        """The path from the last plan that a pilot, on draws of its own, finds surely safe.

        Without convex rows, each plan before that would cost a pass over all held-out draws.
        """
        draws = [source for source in self._sources if isinstance(source, Draws)]
        if path.is_convex or len(draws) < len(self._sources):
            return path
        safe = list(filter(path.has, range(len(path))))
        for source in draws:
            if safe:
                safe = safe[: self._surely_safe(source, path, safe)]
        return path.starting_at(safe[-1]) if safe else path

    def _surely_safe(self, source: Draws, path: Path, positions: list[int]) -> int:
        """How many of the positions the pilot finds safe, by a bisection."""
        count, given = source.supply.pilot_count(source.trials), self._task.reading.variables
        batches = source.batches(count, Purpose.PILOT, self._task.reading)
        judges = [Judge.of_reading(batch, given, self._clock) for batch in batches]

        def is_doubtful(position: int) -> bool:
            failures = sum(int(judge.failed(path.at(position)).sum()) for judge in judges)
            return not binomial.passes(
                failures, count, source.target.aim(source.trials), binomial.SURE
            )

        return bisect.bisect_left(positions, True, key=is_doubtful)

    def _trials(self, path: Path) -> list[int]:
        """The held-out scenarios of each constraint. Fewer are drawn if time is short."""
        counts: dict[Supply, int] = {}
        for source in self._sources:
            if isinstance(source, Draws) and source.supply not in counts:
                counts[source.supply] = self._affordable_trials(source, path)
        return [counts.get(source.supply, source.trials) for source in self._sources]

    def _affordable_trials(self, source: Draws, path: Path) -> int:
        """Rehearse on other draws, since a test that picks its own end is not exact."""
        clock, given = self._clock, self._task.reading.variables
        if not clock.limited:
            return source.trials
        allowed = source.target.allowed_failures(source.trials)
        if has_convex_scenarios(self._part([source.target.number])):
            # A bisection's time hardly grows with the draws, so it must not be scaled up.
            path = replace(path, joined=[False] * len(path.joined))
        count = max(int(_REHEARSAL * source.trials), 1)
        while True:
            began = clock.elapsed
            batches = source.batches(count, Purpose.REHEARSAL, self._task.reading)
            judges = (Judge.of_reading(batch, given, clock) for batch in batches)
            fixed_sequence.test(path, len(path), judges, source.trials, allowed)
            seconds = SHARE_OF_TIME * clock.remaining / len(self._sources)
            affordable = int(count * seconds / (clock.elapsed - began))
            # A short rehearsal is mostly overhead, so it is repeated if a far longer one fits.
            longer = source.supply.pilot_count(affordable)
            if affordable >= source.trials or longer < 2 * count:
                return max(min(affordable, source.trials), source.supply.least_trials())
            count = longer

    def _judges(
        self, source: Source, trials: int, given: list[Any], foreign: Array | None
    ) -> Iterator[Judge]:
        """A judge for each held-out batch. A scenario that uses a `foreign` variable fails."""
        if isinstance(source, Draws):
            for batch in source.batches(trials, Purpose.TEST, self._task.reading):
                problem = batch.with_only_declared_recourse()
                yield Judge.of(problem, batch.variables, given, self._clock, foreign)
        else:
            part, own = self._part([source.target.number]), self._task.reading.variables
            yield Judge.of(part, own, given, self._clock, foreign).among(source.held)

    def _part(self, numbers: list[int]) -> Problem:
        """The scenarios that some chance constraints were declared with."""
        return with_scenarios(self._rows, scenarios_of(self._rows, numbers))

    def _declared(self, x: Array, trained: Trained) -> Array:
        """A point of the training problem in the declared one, with recourse for its scenarios."""
        task, x = self._task, trained.view.problem.variables.snapped(x)
        point = np.zeros(len(self._recourse))
        point[~self._recourse] = x[~task.recourse(trained.reading)]
        if not self._recourse.any():
            return point
        part, variables = self._part([t.number for t in task.tested]), task.reading.variables
        # The point is certified, so not even the time limit stops this.
        judge = Judge.of(part, variables, variables, Clock())
        return np.where(self._recourse, judge.completed(point), point)

    def _without_answer(self, trained: Trained | None) -> Outcome:
        """The outcome if training found no plan. Its problem is not the true one, so no proof."""
        ending = Ending.TIME_LIMIT if trained is None else trained.outcome.ending
        if ending in (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT):
            return self._outcome(ending, None, [])
        assert trained is not None
        word = {Ending.INFEASIBLE: "is infeasible", Ending.UNBOUNDED: "is unbounded"}
        note = f"On the training scenarios the problem {word.get(ending, 'gave no point')}."
        outcome = self._outcome(Ending.NOT_FOUND, None, [note])
        return replace(outcome, nearest=trained.outcome.nearest)

    def _outcome(self, ending: Ending, best: Recount | None, notes: list[str]) -> Outcome:
        self._note_time("test")
        return Outcome(ending, best, notes=notes, times=self._times, history=self._training.history)

    def _note_time(self, phase: str) -> None:
        self._times[phase], self._since = self._clock.elapsed - self._since, self._clock.elapsed


def _near_miss(target: Target, found: Passage) -> str:
    return (
        f"Not even the safest point is certified for {target.chance.name}: it fails"
        f" {found.failures[0]:,} of {found.seen:,} held-out scenarios, and a test of that size"
        f" allows {target.allowed_failures(found.seen):,}. Allow more risk, or add samples."
    )
