"""Put a verified point into the model, or into the results for `solutions.load_from`."""

from typing import Any

from pyomo.core import SymbolMap
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.modeling.internals import attach_symbol_map
from pyomo_chance.modeling.reading.reader import Reading
from pyomo_chance.modeling.views import keep_recourse


def set_values(reading: Reading, x: Array) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in zip(reading.variables, x.tolist()):
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    _keep(_recourse(reading, x))


def _recourse(reading: Reading, x: Array) -> list[tuple[Any, Any]]:
    """Each chance constraint with `recourse=`, and the copies' values if its samples were read."""
    found = []
    for chance in reading.chances:
        if chance.declaration.recourse:
            variables, columns = reading.copies(chance)
            is_own = reading.samples[id(chance)] is chance.declaration.samples
            found.append((chance, (variables, x[columns]) if is_own else None))
    return found


def _keep(recourse: list[tuple[Any, Any]]) -> None:
    for chance, solution in recourse:
        keep_recourse(chance, solution)


class _Recourse:
    """Poses as a variable, so that `solutions.load_from` also loads the copies, which are none."""

    fixed = False

    def __init__(self, recourse: list[tuple[Any, Any]]) -> None:
        self._recourse = recourse

    def set_value(self, value: float, skip_validation: bool = True) -> None:
        _keep(self._recourse)


def load(model: Any, reading: Reading, outcome: Outcome) -> None:
    """Go through `model.solutions` where there is one, which is where Pyomo's tools look."""
    assert outcome.best is not None
    if not isinstance(getattr(model, "solutions", None), ModelSolutions):
        set_values(reading, outcome.best.x)
        return
    # Results of its own, because Pyomo prints a warning for the status of a limit.
    carrier = SolverResults()
    carrier.solver.status = SolverStatus.ok
    attach(carrier, reading, outcome)
    model.solutions.load_from(carrier)


def attach(results: Any, reading: Reading, outcome: Outcome) -> None:
    """Put the point into the results, for `model.solutions.load_from`."""
    assert outcome.best is not None
    solution, symbols = Solution(), SymbolMap()
    solution.status = (
        SolutionStatus.optimal if outcome.ending is Ending.OPTIMAL else SolutionStatus.feasible
    )
    for variable, value in zip(reading.variables, outcome.best.x.tolist()):
        symbols.addSymbol(variable, name := variable.name)
        solution.variable[name] = {"Value": value}
    recourse = _recourse(reading, outcome.best.x)
    if recourse:
        symbols.addSymbol(_Recourse(recourse), "(recourse)")
        solution.variable["(recourse)"] = {"Value": 1}
    if reading.objective is not None:
        symbols.addSymbol(reading.objective, reading.objective.name)
        solution.objective[reading.objective.name] = {
            "Value": reading.sense * outcome.best.objective
        }
    results.solution.insert(solution)
    attach_symbol_map(results, symbols)
