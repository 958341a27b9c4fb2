"""Find the in-sample risk whose solution meets a target on new data."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import Any

from pyomo_chance.analysis import statistics
from pyomo_chance.analysis.frontier import Frontier, tabulate
from pyomo_chance.analysis.sweep import Sweep
from pyomo_chance.analysis.validation import Holdout
from pyomo_chance.data import inputs
from pyomo_chance.engines.clock import Clock
from pyomo_chance.guarantee import binomial, fixed_sequence, warm_starts
from pyomo_chance.guarantee.fixed_sequence import best_position
from pyomo_chance.guarantee.judge import Judge
from pyomo_chance.guarantee.path import Path
from pyomo_chance.guarantee.subsets import scenarios_of, with_scenarios
from pyomo_chance.guarantee.tightening import Tightening
from pyomo_chance.problem.recount import Recount, recount
from pyomo_chance.solvers import loading

# By default, the risks from 0 to the target risk are tried in this many equal steps.
_RISK_STEPS = 10


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`. If no solution passed, all but `message` and `table` are None.

    Attributes:
        risk: The largest in-sample risk whose solution passed, or the lowest one if only a safer
            point did.
        objective: The objective of the certified solution.
        reliability: That solution's reliability on the held-out data.
        lower_bound: The target, which its true reliability meets with the given confidence.
        message: The outcome in words.
        table: All risks that were tried.
    """

    risk: float | None
    objective: float | None
    reliability: float | None
    lower_bound: float | None
    message: str
    table: Frontier = field(repr=False)

    def __str__(self) -> str:
        return self.message


def calibrate(
    model: Any,
    cc: Any,
    holdout: Any,
    reliability: float = 0.95,
    confidence: float = 0.95,
    *,
    risks: Iterable[float] | None = None,
    solver: str = "ccp_penaltydc",
    options: dict[str, Any] | None = None,
    executor: Executor | None = None,
    load_solutions: bool = True,
) -> Calibration:
    """Find and load the best solution whose true reliability is certified to meet the target.

    The solutions are found without the held-out data. They form a path that begins far on the
    safe side of the lowest risk, and are tested in that order until one fails. A wrong certificate
    needs the first bad one to pass, so its probability is at most `1 - confidence`.

    Args:
        model: The model. Its variables get the certified solution; `cc.risk` stays as it is.
        cc: The chance constraint.
        holdout: Independent new samples or labels, as for `validate`.
        reliability: The target.
        confidence: The confidence of the certificate.
        risks: The in-sample risks to try. By default, eleven from 0 to `1 - reliability`, and
            the lines between their solutions.
        solver: As for `frontier`.
        options: As for `frontier`.
        executor: As for `frontier`.
        load_solutions: If False, the model's values stay as they are.
    """
    statistics.require_fraction("reliability", reliability)
    statistics.require_fraction("confidence", confidence)
    sweep, new = Sweep(model, cc, solver, options, blind=True), Holdout(cc, holdout)
    _refuse_certified(sweep)
    count, risk = len(new.labels), inputs.complement(reliability)
    allowed = binomial.allowed_failures(count, risk, confidence)
    if allowed < 0:
        raise ValueError(
            f"{cc.name}: {count} held-out scenarios cannot certify a reliability of {reliability}"
            f" even if all hold. It takes at least {binomial.fewest_trials(0, risk, confidence)}."
        )
    tried = sweep.checked_risks(_even_risks(sweep, risk) if risks is None else risks)
    solutions = sweep.solve(tried, executor)
    table = tabulate(sweep, solutions, new, confidence)
    answers = {solved.risk: solved.best for solved in solutions if solved.best is not None}
    if not answers:
        return _failed(f"No risk gave a solution: {table[-1].message}", table)
    path, breakpoint_risks = _path(sweep, answers, with_lines=risks is None)
    judge = Judge.of_reading(new.reading, sweep.reading.variables, Clock())
    passage = fixed_sequence.test(path, len(path), [judge], count, allowed)
    problem = sweep.problem(max(answers))
    position = best_position(
        path, passage.passed, problem.objective_at, lambda x: recount(problem, x).feasible
    )
    x = path.at(position or 0)
    held = count - int(judge.failed(x).sum())  # The test's own counts are only upper bounds.
    # A point that the held-out data selected is certified for the target and no more. The safest
    # point was fixed beforehand, so it has a bound of its own.
    bound = binomial.lower_bound(held, count, confidence) if position is None else reliability
    figures = (
        f"held-out reliability is {held / count:.4f}, and the true one is at least {bound:.4f}"
        f" with confidence {confidence:g}."
    )
    if position is None:
        text = f"Not even the safest solution is certified. Its {figures} Use more samples."
        return _failed(text, table)
    best = recount(problem, x)
    if load_solutions:
        warm_starts.remember_answer(sweep.reading, best.x)
        loading.set_values(sweep.reading, best.x)
    passed = breakpoint_risks[(passage.passed - 1) // path.steps]
    objective = sweep.reading.sense * best.objective
    text = f"{_place(best, answers[passed], passed)} the {figures}"
    return Calibration(passed, objective, held / count, bound, text, table)


def _refuse_certified(sweep: Sweep) -> None:
    for chance in sweep.reading.chances:
        if chance.declaration.is_out_of_sample:
            raise ValueError(
                f"{chance.name} has confidence= or distribution=, so a plain solve certifies it."
                " calibrate is for models whose chance constraints have neither."
            )


def _even_risks(sweep: Sweep, highest: float) -> list[float]:
    """Equally spaced risks up to `highest`. Of those that allow the same failures, the lowest."""
    step = Fraction(str(highest)) / _RISK_STEPS  # Exact, so that the risks are round numbers.
    grid = [float(k * step) for k in range(_RISK_STEPS, -1, -1)]
    by_budget = {sweep.problem(risk).scenarios.budgets[sweep.number]: risk for risk in grid}
    return list(by_budget.values())


def _path(
    sweep: Sweep, answers: dict[float, Recount], with_lines: bool
) -> tuple[Path, list[float]]:
    """The path through the answers, from far on the safe side, and the risk of each breakpoint."""
    lowest, problem = min(answers), sweep.problem(min(answers))
    tested = scenarios_of(problem, [sweep.number])
    tightening = Tightening(problem, tested, sweep.best_point)
    *safer, _ = tightening.breakpoints(answers[lowest], both_sides=False)
    breakpoints = [*safer, *(answer.x for answer in answers.values())]
    joined = [
        (with_lines or number < len(safer)) and tightening.joins(*pair)
        for number, pair in enumerate(pairwise(breakpoints))
    ]
    path = Path.through(breakpoints, joined, with_scenarios(problem, tested))
    return path, [lowest] * len(safer) + list(answers)


def _place(best: Recount, answer: Recount, risk: float) -> str:
    """Say where the certified point lies, compared with the solution at a risk."""
    if best.objective == answer.objective:
        return f"At risk {risk:g}"
    side = "safe" if best.objective > answer.objective else "less conservative"
    return f"On the {side} side of the solution at risk {risk:g}"


def _failed(message: str, table: Frontier) -> Calibration:
    return Calibration(None, None, None, None, message, table)
