"""The mixed-integer program of a problem whose rows have known maxima.

A binary is 1 where its scenario is dropped. Rows that differ only in their limit form a chain,
the extended formulation of Luedtke, Ahmed and Nemhauser, "An integer programming approach for
linear programs with probabilistic constraints". A row on its own is a chain of one: plain big-M.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, largest_per_group, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.formulations.big_m import BoundedRows
from pyomo_chance.problem.program import Constraints, Program, Variables
from pyomo_chance.problem.scenarios import Scenarios

# The smallest M, in tolerances of its row. Engines drop a tiny one, which would enforce the row.
_SMALLEST_M = 10


@dataclass(frozen=True, eq=False)
class Formulation:
    """The program's variables are the problem's, then the binaries, then the chains' links.

    `binary` has the column of each scenario's binary, and -1 for a scenario that needs none.
    `link_binary` has each link's binary, and `link_parent` the column before it in its chain.
    `definitions` gives the variables that screening has added to the problem's own.
    `given_up` marks the scenarios that screening has found to fail at every point of interest.
    """

    program: Program
    binary: Array
    link_binary: Array
    link_parent: Array
    caveat: str | None
    definitions: Sparse | None = None
    given_up: Array | bool = False

    def start(self, x: Array, dropped: Array) -> Array:
        """The program's point for the problem's point `x`, with these scenarios dropped."""
        if self.definitions is not None:
            x = np.concatenate([x, self.definitions @ x])
        values = np.zeros(len(self.program.variables))
        values[: len(x)] = x
        values[self.binary[dropped & (self.binary >= 0)]] = 1.0
        first = len(values) - len(self.link_binary)
        for link, (binary, parent) in enumerate(zip(self.link_binary, self.link_parent), first):
            values[link] = min(values[binary], values[parent])
        return values

    def dropped(self, values: Array) -> Array:
        """The mask of the scenarios that a point of the program drops."""
        return np.isin(self.binary, np.flatnonzero(values > 0.5)) | self.given_up


def formulate(bounded: BoundedRows, also: Array | None = None) -> Formulation:
    """Build the program. The scenarios of the mask `also` get a binary even if no row needs it."""
    problem, scenarios = bounded.problem, bounded.problem.scenarios
    rows, chain, rise = _chains(scenarios, bounded.maxima)
    head = np.diff(chain, prepend=-1) != 0
    scenario, soft = scenarios.scenario[rows], rise >= 0
    binary, needing = np.full(len(scenarios), -1), np.unique(scenario[soft])
    if also is not None:
        needing = np.union1d(needing, np.flatnonzero(also))
    binary[needing] = len(problem.variables) + np.arange(len(needing))
    # A chain's first link is its first scenario's binary itself.
    links = np.flatnonzero(soft & ~head)
    program = problem.program.with_variables(Variables.of(len(needing), 0, 1, integer=True))
    column = np.where(soft, binary[scenario], -1)
    column[links] = len(program.variables) + np.arange(len(links))
    program = program.with_variables(Variables.of(len(links), 0, 1))
    width = len(program.variables)
    m_terms = sp.csr_array((-rise[soft], (chain[soft], column[soft])), (int(head.sum()), width))
    bodies = scenarios.functions(rows[head]).plus(m_terms)
    relaxed = Constraints.at_most(bodies, scenarios.limit[rows[head]])
    # A link can be 1 only if its scenario is dropped, and so are all before it in the chain.
    parent, link_binary = column[links - 1], binary[scenario[links]]
    own = unit_rows(column[links], width)
    order = [
        Constraints.at_most(Functions(own - unit_rows(above, width)), 0.0)
        for above in (parent, link_binary)
    ]
    program = program.with_constraints(relaxed, *order, _budgets(scenarios, binary, width))
    return Formulation(program, binary, link_binary, parent, bounded.caveat)


def _chains(scenarios: Scenarios, maxima: Array) -> tuple[Array, Array, Array]:
    """The rows in order, their chain, and the rise of the chain's limit if each is dropped.

    A row that holds at every feasible point has a negative rise, and ends its chain.
    """
    rows = largest_per_group(scenarios.body * len(scenarios) + scenarios.scenario, -scenarios.limit)
    rows = rows[np.lexsort((scenarios.limit[rows], scenarios.body[rows]))]
    body, limit = scenarios.body[rows], scenarios.limit[rows]
    # A dropped scenario's maximum may count on its recourse, but then the body is its alone.
    maximum = np.full(len(scenarios.bodies), np.inf)
    np.minimum.at(maximum, scenarios.body, np.maximum(maxima, scenarios.limit))
    reached = limit >= maximum[body]
    first = np.diff(body, prepend=-1) != 0
    keep = ~reached | first | ~np.roll(reached, 1)
    rows, body, limit, reached, first = (a[keep] for a in (rows, body, limit, reached, first))
    following = np.where(np.roll(first, -1), np.inf, np.roll(limit, -1))
    rise = np.minimum(following, maximum[body]) - limit
    last = following == np.inf
    rise[last] = np.maximum(rise[last], _SMALLEST_M * scenarios.tolerance[rows[last]])
    return rows, np.cumsum(first) - 1, np.where(reached, -1.0, rise)


def _budgets(scenarios: Scenarios, binary: Array, width: int) -> Constraints:
    """The rows that keep the dropped weight within each risk, fixed or variable."""
    chances = scenarios.chances
    weights = unit_rows(binary, width, scenarios.weights)
    spent = sp.csr_array(unit_rows(scenarios.chance, len(chances)).T @ weights)
    fixed = Constraints.at_most(Functions(spent), scenarios.budgets)
    priced = np.flatnonzero([chance.risk_variable is not None for chance in chances])
    if not len(priced):
        return fixed
    sizes = np.array([float(len(chances[number])) for number in priced])
    risks = np.array([chances[number].risk_variable for number in priced])
    # Scenarios that can never hold have lost their weight, and are paid for here.
    paid = sizes - scenarios.spent(np.ones(len(scenarios), dtype=bool))[priced]
    overspent = Functions(spent[priced] - unit_rows(risks, width, sizes))
    return Constraints.stack([fixed, Constraints.at_most(overspent, -paid)])
