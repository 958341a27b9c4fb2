"""A closed form, and the deterministic rows that stand for it in a program."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, unit_rows, widened
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.algebra.shape import norm
from pyomo_chance.algebra.terms import Terms
from pyomo_chance.guarantee.risk_shares import RESERVE, Choices
from pyomo_chance.guarantee.subsets import with_columns
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Constraints, Variables
from pyomo_chance.reader.known_laws import KnownRows

# A norm has no derivative at zero. This share of its largest coefficient, as one more argument,
# rounds off that tip for the engines that need derivatives.
_TIP = 1e-9


@dataclass(frozen=True, eq=False)
class FormRows:
    """The rows of a closed form, with a threshold in place of each random number.

    Attributes:
        thresholds: The thresholds, or with `choices` the values from which they move.
        choices: Lets the program choose the thresholds, within a budget of risk.
        scales: With `choices`, the rate at which each row tightens as its threshold moves. For a
            cone, that makes the row a linearisation.
        margins: What is taken off each row's limit.
    """

    rows: KnownRows
    thresholds: Array
    choices: Choices | None = None
    scales: Array | None = None
    margins: Array | float = 0.0

    @property
    def cones(self) -> list[int]:
        """The rows whose norm has a weight."""
        return [row for row in self.rows.cones if self.thresholds[self.rows.event[row]] > 0]


@dataclass(frozen=True, eq=False)
class Form:
    """Rows with a closed form, at their risk. `name` is that of their chance constraint."""

    rows: KnownRows
    risk: float
    name: str

    def holds(self, x: Array) -> bool:
        return self.rows.holds(x[: self.rows.body.width], self.risk)

    def reliability(self, x: Array) -> float:
        return self.rows.reliability(x[: self.rows.body.width], self.risk)

    @property
    def shares_risk(self) -> bool:
        """Whether a solve has to divide the risk among several random numbers."""
        return self.rows.is_joint and self.risk > 0

    @property
    def is_conservative(self) -> bool:
        return self.shares_risk and not self.rows.is_exact

    @property
    def rule(self) -> str:
        """What the certificate rests on."""
        if self.rows.has_moments:
            both = "Cantelli's and Boole's inequalities"
            return both if self.shares_risk else "Cantelli's inequality"
        if self.is_conservative:
            return "Boole's inequality"
        return "product form" if self.shares_risk and self.rows.is_independent else "closed form"

    def at_full_risk(self) -> FormRows:
        """The rows if each random number gets the whole risk, which relaxes a joint form."""
        thresholds = self.rows.thresholds(self.risk)
        if self.rows.cones and not self.shares_risk and thresholds[0] > 0:
            # An interior-point method ends on either side of a cone, by its own error.
            thresholds = self.rows.thresholds(self.risk * (1 - RESERVE))
        return FormRows(self.rows, thresholds)


def with_rows(problem: Problem, forms: list[FormRows], lifted: bool) -> Problem:
    """The problem with the forms' rows. The weights of their choices are the next columns.

    With `lifted`, a cone's arguments are further variables, by which SCIP recognises it.
    """
    added = _Additions(problem, lifted)
    moves = [added.choose(form) for form in forms]
    for form, move in zip(forms, moves):
        added.add(form, move)
    parts = zip(*(vars(part).values() for part in added.variables))
    wide = with_columns(problem, Variables(*map(np.concatenate, parts)))
    return replace(wide, program=wide.program.with_constraints(*added.constraints))


class _Additions:
    """Gathers variables and constraints, so that a program is extended once."""

    def __init__(self, problem: Problem, lifted: bool) -> None:
        self._start, self._lifted = problem.variables.start, lifted
        self.width = len(problem.variables)
        self.variables = [Variables.of(0)]
        self.constraints: list[Constraints] = []

    def choose(self, form: FormRows) -> Sparse | None:
        """Add the weights of the form's choices. Returns what they add to each row."""
        choices = form.choices
        if choices is None or form.scales is None:
            return None
        count, events = len(choices.event), len(form.thresholds)
        weights = self._columns(replace(Variables.of(count, 0.0, 1.0), integer=choices.is_binary))

        def by_event(values: Array) -> Sparse:
            return sp.csr_array((values, (choices.event, weights)), shape=(events, self.width))

        spent = sp.csr_array(
            (choices.cost, (np.zeros(count, dtype=int), weights)), shape=(1, self.width)
        )
        self.constraints += [
            Constraints.equal(Functions(by_event(np.ones(count))), 1.0),
            Constraints.at_most(Functions(spent), choices.budget),
        ]
        steps = by_event(choices.threshold - form.thresholds[choices.event])
        return sp.csr_array(unit_rows(form.rows.event, events, form.scales) @ steps)

    def add(self, form: FormRows, move: Sparse | None) -> None:
        """Add the form's rows. `move` is what `choose` returned for it."""
        rows, cones = form.rows, form.cones
        factors = np.append(form.thresholds, 0.0)[rows.event]
        limit = rows.limit - form.margins - factors * rows.scale
        body = rows.body if move is None else rows.body.plus(move)
        plain = np.setdiff1d(np.arange(len(limit)), cones)
        if len(plain):
            self.constraints.append(
                Constraints.at_most(body.take(plain) if cones else body, limit[plain])
            )
        for row in cones:
            own = body.take(np.array([row])).plus_functions(
                self._norm(*rows.cones[row], factors[row])
            )
            self.constraints.append(Constraints.at_most(own, limit[row]))

    def _columns(self, variables: Variables) -> Array:
        self.variables.append(variables)
        self.width += len(variables)
        return np.arange(self.width - len(variables), self.width)

    def _norm(self, spread: Sparse, offset: Array, weight: float) -> Functions:
        """The one function `weight * norm(spread @ x + offset)`."""
        # The arguments are of size 1, so that the norm's weight tells the row's unit.
        size = abs(spread).max()
        matrix, offset = spread / size, offset / size
        if self._lifted:
            start = matrix @ self._start[: matrix.shape[1]] + offset
            columns = self._columns(Variables.of(len(offset), -np.inf, np.inf, start))
            ties = Functions(unit_rows(columns, self.width) - widened(matrix, self.width))
            self.constraints.append(Constraints(ties, offset, offset))
            matrix = unit_rows(np.append(columns, -1), self.width)
            offset = np.append(np.zeros(len(columns)), _TIP)
        terms = replace(Terms.of(norm(len(offset)), matrix), offset=offset)
        nothing = sp.csr_array((1, matrix.shape[1]))
        return Functions.of(nothing, sp.csr_array([[weight * size]]), terms)
