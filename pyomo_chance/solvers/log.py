"""The iteration table that `tee=True` prints."""

from typing import Any

from pyomo_chance.methods.outcome import Iteration
from pyomo_chance.modeling.reader import Reading
from pyomo_chance.solvers.results import in_sense


class Table:
    def __init__(self, solver: str, reading: Reading) -> None:
        self._sense, self._rows = reading.sense, 0
        problem = reading.problem
        print(
            f"{solver}: {len(problem.variables):,} variables, {len(problem.program.constraints):,} constraints, "
            f"{len(problem.scenarios):,} scenarios with {len(problem.scenarios.body):,} rows"
        )

    def __call__(self, event: Iteration | str) -> None:
        if isinstance(event, str):
            print(event, flush=True)
            return
        if self._rows % 40 == 0:
            print(
                f"{'iter':>5}  {'phase':<14}{'time':>7}{'objective':>15}{'reliability':>13}{'best':>15}"
            )
        self._rows += 1
        row = in_sense(event, self._sense)
        best = "-" if row.best is None else f"{row.best:.7g}"
        details = "".join(f"  {name} {value:.3g}" for name, value in row.details.items())
        print(
            f"{self._rows:>5}  {row.phase:<14}{row.time:>7.2f}{row.objective:>15.7g}{row.reliability:>13.4f}{best:>15}{details}",
            flush=True,
        )


def print_summary(results: Any) -> None:
    chance = results.chance
    figures = {"objective": chance.objective, "bound": chance.bound, "gap": chance.gap}
    known = [f"{name} {value:.7g}" for name, value in figures.items() if value is not None]
    print(f"{results.solver.termination_condition}: {results.solver.message}")
    print(", ".join([*known, f"{results.solver.wallclock_time:.2f} s"]), flush=True)
