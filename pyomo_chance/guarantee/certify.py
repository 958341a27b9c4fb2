"""Solve a model whose risks are meant for the true distribution, and certify the plan.

Each chance constraint gets a closed form, an order statistic or a held-out test. The model's
structure and the number of samples decide which, and the samples' values do not.
"""

from collections.abc import Mapping
from dataclasses import replace

from pyomo_chance.core.budget import share_of_time
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.core.run import Listener
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.guarantee import order_statistics
from pyomo_chance.guarantee.allocation import allocate
from pyomo_chance.guarantee.certificate import Certificate, Certificates
from pyomo_chance.guarantee.held_out_test import HeldOutTest
from pyomo_chance.guarantee.sources import CannotSample
from pyomo_chance.guarantee.task import Task
from pyomo_chance.guarantee.training import Solver, solve_with_forms
from pyomo_chance.problem.recount import Recount, recount
from pyomo_chance.reader.reader import Reading

__all__ = ["Certificate", "Certificates", "solve"]

Certified = tuple[Outcome, Certificates]


def solve(
    reading: Reading,
    solver: Solver,
    clock: Clock,
    listener: Listener | None = None,
    risks: Mapping[int, float] | None = None,
) -> Certified:
    """The outcome, in the columns of `reading`, and a certificate for each position that has one.

    `risks` stand in for the declared ones, by position too.
    """
    task = Task.of(reading, risks or {}, clock.check)
    sampled = task.sampled()
    if sampled is None:
        return _solve(task, solver, clock, listener)
    return _better_of(task, sampled, solver, clock, listener)


def _better_of(
    conservative: Task, sampled: Task, solver: Solver, clock: Clock, listener: Listener | None
) -> Certified:
    """The cheaper of the plans from conservative closed forms and from sampling in their place.

    A closed form is never wrong, so the choice costs no confidence.
    """
    first: Certified = Outcome(Ending.TIME_LIMIT), {}
    try:
        with share_of_time(clock, 0.5):
            first = _solve(conservative, solver, clock, listener)
        if first[0].ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
            return first
        second = _solve(sampled, solver, clock, listener)
    except CannotSample:
        return first
    except ValueError:  # The solver refuses the sampled rows, as big-M does without bounds.
        if first[0].best is None:
            raise
        return first
    except (Stopped, KeyboardInterrupt) as stop:
        timed_out = isinstance(stop, Stopped) and not clock.interrupted
        if timed_out and first[0].best is not None:
            return first
        ending = Ending.TIME_LIMIT if timed_out else Ending.INTERRUPTED
        return replace(first[0], ending=ending), first[1]
    one, other = first[0].best, second[0].best
    return second if one is None or (other and other.objective < one.objective) else first


def _solve(task: Task, solver: Solver, clock: Clock, listener: Listener | None) -> Certified:
    ordered, sources = allocate(task, solver.options.seed, clock.check)
    certificates: Certificates = {}
    if sources:
        outcome, certificates = HeldOutTest(task, ordered, sources, solver, clock, listener).run()
    else:
        problem = task.reading.problem
        view = task.without_exact(task.reading, problem, order_statistics.kept(ordered, problem))
        solver.refuse(view)
        outcome = solve_with_forms(
            task, view.problem, task.reading, solver.method, solver.options, clock, listener
        )
        if ordered:
            outcome = order_statistics.without_proofs(outcome)
    if outcome.best is None:
        return outcome, {}
    best = recount(task.reading.problem, outcome.best.x)
    for statistic in ordered:
        certificates[statistic.target.number] = statistic.certificate(task.reading.problem, best)
    for number, form in task.exact.items():
        certificates[number] = Certificate(form.reliability(best.x), 1.0, 0, 0, form.rule)
    notes = [*outcome.notes, _claim(task)] if task.tested else outcome.notes
    best = _with_best_estimates(best, task, certificates)
    return replace(outcome, best=best, notes=notes), dict(sorted(certificates.items()))


def _with_best_estimates(best: Recount, task: Task, certificates: Certificates) -> Recount:
    """Report a distribution's reliability from its closed form or test, not its fixed draw."""
    reliability = best.reliability.copy()
    for number, found in certificates.items():
        if number in task.exact:
            reliability[number] = found.lower_bound
        elif task.reading.chances[number].declaration.distribution is not None:
            reliability[number] = 1 - found.failures / found.held_out
    return replace(best, reliability=reliability, shortfall=0.0)


def _claim(task: Task) -> str:
    confidence = min(target.confidence for target in task.tested)
    return f"It meets each risk on the true distribution, with confidence {confidence:g}."
