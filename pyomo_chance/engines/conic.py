"""Clarabel, for continuous programs whose only nonlinear rows are second-order cones.

Its statuses rest on tolerances, and are wrong on badly scaled programs. So no status is believed
until the certificate that comes with it has been verified.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import Array, Sparse, owners, unit_rows
from pyomo_chance.algebra.shape import norm
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.solution import Solution, Status
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.tolerances import TOLERANCE

# Clarabel aims at these accuracies in turn, since in reaching for the first it can lose the second.
_ACCURACIES = (1e-10, 1e-8)
# Where it stalls, this accuracy is still that of the other engines.
_LEAST_ACCURACY = 1e-7
# A sum in a certificate counts as zero below this share of the sizes of its terms.
_CANCELLED = 1e-8
# An interior-point method leaves traces in entries that should be zero. A certificate is tried
# without the entries below each of these shares of its largest one.
_TRACES = (0.0, 1e-9, 1e-6)


def takes(program: Program) -> bool:
    """Whether all is linear but a convex quadratic objective and rows `linear + norm <= upper`."""
    objective, rows = program.objective, program.constraints
    weights = rows.functions.weights
    count = np.diff(weights.indptr)
    return (
        not program.has_integers
        and objective.convex
        and objective.curved is None
        and all(shape == norm(shape.arguments) for shape, _ in rows.functions.terms.groups)
        and bool((count <= 1).all() and (weights.data > 0).all())
        and bool(np.isneginf(rows.lower[count > 0]).all())
    )


def solve(program: Program, clock: Clock) -> Solution:
    """An OPTIMAL point comes with a verified bound. Any other point has the status LIMIT."""
    cones, objective = _Cones.of(program), program.objective
    curvature = [] if objective.hessian is None else objective.hessian.data
    sizes = abs(np.append(objective.cost, curvature))
    unit, best = float(sizes.max(initial=0.0)) or 1.0, Solution(Status.FAILED)
    for accuracy in (_ACCURACIES[0], *_ACCURACIES):
        found = _run(cones, unit, clock, accuracy)
        status = str(found.status)
        if status in ("Solved", "AlmostSolved"):
            x = np.array(found.x)
            value, bound = objective.value(x), cones.bound(x, unit * np.array(found.z))
            size = abs(value - objective.constant)
            if value - bound <= _LEAST_ACCURACY * size + _ACCURACIES[0] * min(unit, 1.0):
                return Solution(Status.OPTIMAL, x, bound=min(bound, value))
            # The bound covers only a box around x, so it is of no use where the gap is wide.
            bound = bound if value - bound <= TOLERANCE * size else -np.inf
            best = Solution(Status.LIMIT, x, bound=max(bound, best.bound))
            # The largest cost says little of the objective's size, so the next run uses the latter.
            unit = min(unit, max(size, _ACCURACIES[0] * unit))
        elif status.endswith("PrimalInfeasible") and cones.is_refuted_by(np.array(found.z)):
            return Solution(Status.INFEASIBLE)
        elif status.endswith("DualInfeasible") and cones.descends_along(np.array(found.x)):
            # A ray of descent makes a program unbounded only if it has a point.
            feasible = solve(program.without_objective(), clock)
            return feasible if feasible.x is None else Solution(Status.UNBOUNDED)
        else:
            unit *= np.sqrt(_LEAST_ACCURACY)
    return best


@dataclass(frozen=True, eq=False)
class _Cones:
    """A program's rows as Clarabel takes them: `constant - matrix @ x` lies in a product of cones.

    The first `equal` entries are zero, and the next `unequal` ones are not negative. Those with the
    mask `is_bound` restate the variables' bounds. Second-order cones begin at `starts`.
    """

    program: Program
    matrix: Sparse
    constant: Array
    equal: int
    unequal: int
    is_bound: Array
    starts: Array

    @staticmethod
    def of(program: Program) -> "_Cones":
        variables, rows = program.variables, program.constraints
        functions, terms, width = rows.functions, rows.functions.terms, len(variables)
        is_cone = functions.nonlinear_rows
        plain = np.flatnonzero(~is_cone)
        both = sp.vstack(
            [functions.linear[plain], unit_rows(np.arange(width), width)], format="csr"
        )
        lower = np.concatenate([rows.lower[plain], variables.lower])
        upper = np.concatenate([rows.upper[plain], variables.upper])
        equal = np.flatnonzero(lower == upper)
        high = np.flatnonzero((lower != upper) & (upper < np.inf))
        low = np.flatnonzero((lower != upper) & (lower > -np.inf))
        matrices = [both[equal], both[high], -both[low]]
        constants = [upper[equal], upper[high], -lower[low]]
        for row, term, weight in zip(
            np.flatnonzero(is_cone), functions.weights.indices, functions.weights.data
        ):
            inside = slice(*terms.starts[term : term + 2])
            matrices += [functions.linear[[row]], -weight * terms.matrix[inside]]
            constants.append(np.append(rows.upper[row], weight * terms.offset[inside]))
        constant = np.concatenate(constants)
        is_bound = np.zeros(len(constant), dtype=bool)
        linear = np.concatenate([equal, high, low])
        is_bound[: len(linear)] = linear >= len(plain)
        starts = np.cumsum([len(linear), *map(len, constants[3:])])
        matrix = sp.csr_array(sp.vstack(matrices))
        return _Cones(program, matrix, constant, len(equal), len(high) + len(low), is_bound, starts)

    def bound(self, x: Array, multipliers: Array) -> float:
        """The Lagrangian bound of the multipliers, over a box as large as `x` around it.

        The program is convex, so a point at k times that distance gains at most k times the gap.
        """
        objective, variables = self.program.objective, self.program.variables
        z = self._dual(multipliers)
        slope = objective.cost + self.matrix.T @ z
        if objective.hessian is not None:
            slope += objective.hessian @ x
        down = np.maximum(variables.lower - x, -1 - abs(x))
        up = np.minimum(variables.upper - x, 1 + abs(x))
        gain = np.minimum(slope * down, slope * up).sum()
        return float(objective.value(x) - z @ (self.constant - self.matrix @ x) + gain)

    def is_refuted_by(self, multipliers: Array) -> bool:
        """Whether the rows, summed with the multipliers, hold nowhere within the bounds."""
        variables = self.program.variables
        for trace in _TRACES:
            z = self._dual(_without_traces(multipliers * ~self.is_bound, trace))
            slope, sizes = self.matrix.T @ z, abs(self.matrix).T @ abs(z)
            corner = np.where(slope > 0, variables.lower, variables.upper)
            corner[np.isinf(corner) & (abs(slope) <= _CANCELLED * sizes)] = 0.0
            if np.isfinite(corner).all():
                rounding = _CANCELLED * (abs(slope) @ abs(corner) + abs(z) @ abs(self.constant))
                if slope @ corner - z @ self.constant > rounding:
                    return True
        return False

    def descends_along(self, ray: Array) -> bool:
        """Whether the objective falls without end along the ray, which no row or bound stops."""
        objective, variables = self.program.objective, self.program.variables
        is_free = np.where(ray > 0, np.isinf(variables.upper), np.isinf(variables.lower))
        for trace in _TRACES:
            step = _without_traces(ray * is_free, trace)
            change, rounding = -self.matrix @ step, _CANCELLED * (abs(self.matrix) @ abs(step))
            first, norms = self.starts[:-1], self._norms(change)
            if (
                (objective.hessian is None or _cancels(objective.hessian, step))
                and objective.cost @ step < -_CANCELLED * (abs(objective.cost) @ abs(step))
                and (change <= rounding)[: self.equal].all()
                and (change >= -rounding)[: self.starts[0]].all()
                and (norms <= change[first] + rounding[first] + self._norms(rounding)).all()
            ):
                return True
        return False

    def _dual(self, multipliers: Array) -> Array:
        """Multipliers that lie in the dual cones, without those of the bounds."""
        z, first = multipliers * ~self.is_bound, self.starts[:-1]
        z[self.equal : self.starts[0]] = np.maximum(z[self.equal : self.starts[0]], 0.0)
        z[first] = np.maximum(z[first], self._norms(z))
        return z

    def _norms(self, vector: Array) -> Array:
        """The norm of each second-order cone's part of the vector, without its first entry."""
        squares = np.square(vector)
        squares[self.starts[:-1]] = 0.0
        cone = owners(self.starts)
        return np.sqrt(np.bincount(cone, squares[self.starts[0] :], len(self.starts) - 1))


def _cancels(matrix: Sparse, vector: Array) -> bool:
    return bool((abs(matrix @ vector) <= _CANCELLED * (abs(matrix) @ abs(vector))).all())


def _without_traces(vector: Array, share: float) -> Array:
    return np.where(abs(vector) > share * abs(vector).max(initial=0.0), vector, 0.0)


def _run(cones: _Cones, unit: float, clock: Clock, accuracy: float) -> Any:
    """Clarabel's solution, with the objective in multiples of `unit`."""
    import clarabel

    kinds = [clarabel.ZeroConeT(cones.equal), clarabel.NonnegativeConeT(cones.unequal)]
    kinds += map(clarabel.SecondOrderConeT, np.diff(cones.starts).tolist())
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, name, accuracy)
        setattr(settings, f"reduced_{name}", _LEAST_ACCURACY)
    cost, hessian = cones.program.objective.cost, cones.program.objective.hessian
    solver = clarabel.DefaultSolver(
        sp.csc_matrix((len(cost),) * 2 if hessian is None else sp.triu(hessian) / unit),
        cost / unit,
        sp.csc_matrix(cones.matrix),
        cones.constant,
        kinds,
        settings,
    )
    solver.set_termination_callback(lambda _: clock.expired)
    return solver.solve()
