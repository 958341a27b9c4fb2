"""Constraints that SCIP learns only as its points violate them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.engines.solution import Cut, NoCut, Separator

# Points are checked last, after integrality and after every constraint that is cheaper to check.
_LAST = -9_000_000
_NOT_BOUNDED = pyscipopt.SCIP_LPSOLSTAT.UNBOUNDEDRAY


class Lazy(pyscipopt.Conshdlr):
    """A constraint handler that asks a separator for cuts, and `offer` for better points.

    An exception cannot pass through SCIP, so it ends the search and waits in `error`. After that
    the tree is no longer searched in full, and only `last_bound` is proven.
    """

    def __init__(
        self,
        separator: Separator,
        variables: list[Any],
        offer: Callable[[], Array | None] | None = None,
    ) -> None:
        self._separator, self._variables, self._offer = separator, variables, offer
        self.error: BaseException | None = None
        self.last_bound = -math.inf

    def join(self, model: Any) -> None:
        model.includeConshdlr(
            self, "lazy", "cuts", enfopriority=_LAST, chckpriority=_LAST, sepafreq=1
        )
        model.addPyCons(model.createCons(self, "lazy", propagate=False))
        # These would reason from the constraints so far, as if there were no others.
        model.setPresolve(SCIP_PARAMSETTING.OFF)
        model.setParam("misc/usesymmetry", 0)
        model.setParam("misc/allowstrongdualreds", False)

    def conslock(self, constraint: Any, kind: Any, positive: int, negative: int) -> None:
        for variable in self._variables:
            if not constraint.isOriginal():
                variable = self.model.getTransformedVar(variable)
            self.model.addVarLocksType(variable, kind, positive + negative, positive + negative)

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        holds = self._cuts(solution, decide=True) == []
        return {"result": SCIP_RESULT.FEASIBLE if holds else SCIP_RESULT.INFEASIBLE}

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        if self.model.getLPSolstat() == _NOT_BOUNDED:
            self._give_up(NoCut())
        return self._enforce()

    def consenfops(self, constraints: Any, useful: int, violated: bool, *_: Any) -> dict[str, Any]:
        """Enforce at a pseudo solution, which SCIP takes from the bounds where it has no LP.

        A cut does not move that point. So once it violates a row, SCIP must branch or solve the LP,
        or the same cuts would be added for ever.
        """
        return {"result": SCIP_RESULT.INFEASIBLE} if violated else self._enforce()

    def _enforce(self) -> dict[str, Any]:
        cuts = self._cuts(None, decide=True)
        if cuts is None:
            return {"result": SCIP_RESULT.CUTOFF}
        return self._add(cuts) if cuts else {"result": SCIP_RESULT.FEASIBLE}

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        self._take_offer()
        cuts = self._cuts(None, decide=False)
        return self._add(cuts) if cuts else {"result": SCIP_RESULT.DIDNOTFIND}

    def _take_offer(self) -> None:
        """Hand SCIP a better point that was found outside its tree."""
        x = None if self._offer is None else self._offer()
        if x is not None:
            solution = self.model.createOrigSol()
            for variable, value in zip(self._variables, x.tolist()):
                self.model.setSolVal(solution, variable, value)
            self.model.trySol(solution, printreason=False)

    def _cuts(self, solution: Any, decide: bool) -> list[Cut] | None:
        """None once the search has been given up."""
        if self.error is not None:
            return None
        try:
            point = np.array([self.model.getSolVal(solution, v) for v in self._variables])
            return self._separator(point, decide)
        except BaseException as error:
            self._give_up(error)
            return None

    def _give_up(self, error: BaseException) -> None:
        if self.error is None:
            self.error = error
            if self.model.getStage() == pyscipopt.SCIP_STAGE.SOLVING:
                self.last_bound = self.model.getDualbound()
                self.model.interruptSolve()

    def _add(self, cuts: list[Cut]) -> dict[str, Any]:
        model = self.model
        for columns, coefficients, upper in cuts:
            pairs = zip(coefficients.tolist(), columns.tolist())
            body = pyscipopt.quicksum(value * self._variables[j] for value, j in pairs)
            model.addCons(body <= upper, removable=True, dynamic=True)
        return {"result": SCIP_RESULT.CONSADDED}
