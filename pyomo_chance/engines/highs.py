"""HiGHS, for linear programs with or without integers."""

import threading
import time
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import highspy
import numpy as np

from pyomo_chance.algebra.arrays import Array, Sparse, no_indices
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.solution import ABSOLUTE_GAP, Limits, OptionError, Solution, Status
from pyomo_chance.engines.threads import own_threads
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.tolerances import ENGINE_ERROR, MIP_ERROR

_MODEL = highspy.HighsModelStatus
_STATUSES = {
    _MODEL.kOptimal: Status.OPTIMAL,
    _MODEL.kInfeasible: Status.INFEASIBLE,
    _MODEL.kUnbounded: Status.UNBOUNDED,
    _MODEL.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _MODEL.kTimeLimit: Status.LIMIT,
    _MODEL.kIterationLimit: Status.LIMIT,
    _MODEL.kSolutionLimit: Status.LIMIT,
    _MODEL.kObjectiveTarget: Status.LIMIT,
    _MODEL.kInterrupt: Status.LIMIT,
}
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": ENGINE_ERROR,
    "dual_feasibility_tolerance": ENGINE_ERROR,
    # Smaller coefficients are dropped without a word.
    "small_matrix_value": 1e-12,
}
# Presolve would discard the basis, and Devex pricing needs no weights computed for it.
_WARM_OPTIONS = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
# Polling the clock from the simplex method costs more than a small program takes.
_POLLED_ENTRIES = 200_000
# Enough nodes to find the point that presolve lost, and few enough to cost little without one.
_RECHECK_NODES = 100
# The work of a step of a branch and bound, whatever its size. Like the next two, fitted to times.
_WORK_PER_STEP = 3e4
# The work for each coefficient in a round of cuts.
_ROUND_PER_ENTRY = 12
# The work for each coefficient at a node.
_NODE_PER_ENTRY = 2

_thread = threading.local()


class Highs:
    """Keeps its last program, so that the next one starts from that basis."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._kept: Any = None

    def solve(self, program: Program, limits: Limits, extends: bool = False) -> Solution:
        """`extends` promises that the matrix only gained rows, and columns that only they use."""
        solution = self._run(program, limits, extends)
        if solution.status is Status.FAILED or (
            solution.status is Status.INFEASIBLE and self._has_point_after_all(program, limits)
        ):
            # Presolve can fail on a program that the simplex method solves.
            solution = self._run(program, _without_presolve(limits))
        if solution.status is Status.UNBOUNDED:
            # HiGHS says this of a ray alone, whether or not there is a feasible point.
            feasible = self._run(program.without_objective(), limits)
            return solution if feasible.x is not None else Solution(feasible.status)
        return solution

    def _has_point_after_all(self, program: Program, limits: Limits) -> bool:
        """Double-check "infeasible", which presolve can say wrongly.

        It does so of some unbounded programs, and of some with nearly implied bounds.
        """
        checks = [limits] if _can_run_away(program) else []
        if limits.nodes is None:  # Only such a search ends in a claim.
            checks.append(replace(_without_presolve(limits), nodes=_RECHECK_NODES))
        bare = program.without_objective()
        return any(self._run(bare, check).x is not None for check in checks)

    def _run(self, program: Program, limits: Limits, extends: bool = False) -> Solution:
        reused = extends and self._kept is not None and not program.has_integers
        highs = _extend(program, *self._kept) if reused else self._load(program, limits)
        self._kept = None
        if highs is None:
            return Solution(Status.FAILED)
        # The limit applies to the sum of all runs of one instance.
        own_limit = float(limits.options.get("time_limit", np.inf))
        seconds = min(self._clock.remaining, limits.seconds, own_limit)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        with own_threads() if "threads" in limits.options else nullcontext():
            highs.run()
        solution = _result(highs, program)
        if not program.has_integers and solution.status in (Status.OPTIMAL, Status.INFEASIBLE):
            self._kept = (highs, program.constraints.upper)
        return solution

    def _load(self, program: Program, limits: Limits) -> Any:
        highs = highspy.Highs()
        if limits.tee:  # HiGHS itself writes past sys.stdout, where a notebook would miss it.
            highs.cbLogging.subscribe(lambda event: print(event.message, end="", flush=True))
        options = {**_OPTIONS, **(_search_options(limits) if program.has_integers else {})}
        for name, value in {**options, **limits.options}.items():
            refused = highs.setOptionValue(name, value) == highspy.HighsStatus.kError
            if refused and name in limits.options:
                raise OptionError(f"HiGHS does not accept the option {name}={value!r}.")
        variables, rows = program.variables, program.constraints
        matrix = rows.functions.linear
        status = highs.passModel(
            *(len(variables), len(rows), matrix.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)),
            *(program.objective.constant, program.objective.cost),
            *(variables.lower, variables.upper, rows.lower, rows.upper),
            *(matrix.indptr, matrix.indices, matrix.data, variables.integer.astype(np.int32)),
        )
        if status == highspy.HighsStatus.kError:
            return None
        clock = self._clock

        def poll(event: Any) -> None:
            if clock.expired:
                event.interrupt()

        if program.has_integers:
            highs.cbMipInterrupt.subscribe(poll)
            _subscribe_watch(highs, limits, matrix.nnz)
            if report := limits.on_solution:
                highs.cbMipImprovingSolution.subscribe(
                    lambda event: report(np.array(event.data_out.mip_solution))
                )
            if not np.isnan(variables.start).any():
                highs.setSolution(len(variables), np.arange(len(variables)), variables.start)
        elif matrix.nnz > _POLLED_ENTRIES:
            highs.cbSimplexInterrupt.subscribe(poll)
        return highs


class Basis:
    """A simplex basis that can be sent to another process. `size` is about its bytes."""

    def __init__(self, basis: Any, shape: tuple[int, int]) -> None:
        self._basis, self.shape, self.size = basis, shape, sum(shape)

    def __getstate__(self) -> dict[str, Any]:
        basis = self._basis
        if not isinstance(basis, bytes):
            basis = bytes(map(int, basis.row_status + basis.col_status))
        return {**vars(self), "_basis": basis}

    def for_highs(self) -> Any:
        if not isinstance(self._basis, bytes):
            return self._basis
        kinds = {int(kind): kind for kind in highspy.HighsBasisStatus.__members__.values()}
        statuses, basis = [kinds[code] for code in self._basis], highspy.HighsBasis()
        basis.row_status, basis.col_status = statuses[: self.shape[0]], statuses[self.shape[0] :]
        basis.valid, basis.alien, basis.was_alien = True, False, False
        return basis


class WarmLP:
    """Linear programs that differ mostly in their bounds, solved with little overhead.

    No solve lasts beyond `deadline`, a value of `time.perf_counter`. `basis` is that of the last
    optimum, and `pivots` counts all simplex iterations.
    """

    def __init__(self, deadline: float) -> None:
        self._deadline, self.pivots = deadline, 0
        self._matrix: Any = None
        self._start: Basis | None = None
        self.basis: Basis | None = None

    @cached_property
    def _highs(self) -> Any:
        highs = highspy.Highs()
        for name, value in {**_OPTIONS, **_WARM_OPTIONS}.items():
            highs.setOptionValue(name, value)
        highs.setOptionValue("threads", getattr(_thread, "threads", 0))
        return highs

    def load(self, matrix: Sparse, cost: Array, basis: Basis | None = None) -> None:
        """The next solve starts from `basis`, or else from the last one, if it has the shape."""
        highs, (count, width) = self._highs, matrix.shape
        if matrix is not self._matrix:
            self._matrix, basis = matrix, basis or self.basis
            highs.passModel(
                *(width, count, matrix.nnz),
                *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0, cost),
                *(np.zeros(width), np.zeros(width), np.zeros(count), np.zeros(count)),
                *(matrix.indptr, matrix.indices, matrix.data, np.zeros(width, dtype=np.int32)),
            )
        self._start = basis if basis is not None and basis.shape == matrix.shape else None

    def solve(self, box: tuple[Array, Array], sides: tuple[Array, Array]) -> Array | None:
        """The optimum within these bounds on the variables and the rows, if one is found."""
        highs, (count, width) = self._highs, self._matrix.shape
        highs.changeColsBounds(width, np.arange(width, dtype=np.int32), *box)
        highs.changeRowsBounds(count, np.arange(count, dtype=np.int32), *sides)
        if self._start is not None:
            highs.setBasis(self._start.for_highs())
            self._start = None
        for _ in ("from the basis", "from scratch"):
            seconds = max(self._deadline - time.perf_counter(), 0.0)
            highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
            highs.run()
            self.pivots += max(highs.getInfoValue("simplex_iteration_count")[1], 0)
            if highs.getModelStatus() == _MODEL.kOptimal:
                self.basis = Basis(highs.getBasis(), self._matrix.shape)
                return np.array(highs.getSolution().col_value)
            if highs.getModelStatus() == _MODEL.kInfeasible:
                break
            highs.clearSolver()
        return None

    def multipliers(self) -> tuple[Array, Array]:
        """Those of the last optimum's rows and bounds, positive where an upper side binds."""
        values = self._highs.getSolution()
        return -np.array(values.row_dual), -np.array(values.col_dual)


def keep_to_one_thread() -> None:
    """For a new thread that solves `WarmLP`s, where HiGHS would start an idle pool of its own."""
    _thread.threads = 1


def _subscribe_watch(highs: Any, limits: Limits, entries: int) -> None:
    """Connect the limits' `watch` and `offer` to HiGHS's callbacks.

    HiGHS reports no simplex steps, so work is estimated from its rounds of cuts and its nodes.
    """
    watch, offer, work, nodes = limits.watch, limits.offer, 0.0, 0

    def report(event: Any) -> None:
        nonlocal work, nodes
        batch, nodes = event.data_out.mip_node_count - nodes, event.data_out.mip_node_count
        for _ in range(max(batch, 1)):
            work += _WORK_PER_STEP + entries * (_NODE_PER_ENTRY if batch > 0 else _ROUND_PER_ENTRY)
            if watch is not None and watch(event.data_out.mip_dual_bound, work):
                event.interrupt()
                return

    def supply(event: Any) -> None:
        x = None if offer is None else offer()
        if x is not None:
            event.data_in.setSolution(x)

    if watch is not None:
        highs.cbMipInterrupt.subscribe(report)
        highs.cbMipUserSolution.subscribe(supply)


def _without_presolve(limits: Limits) -> Limits:
    return replace(limits, options={**limits.options, "presolve": "off"})


def _can_run_away(program: Program) -> bool:
    cost, variables = program.objective.cost, program.variables
    return bool(
        np.isinf(variables.lower[cost > 0]).any() or np.isinf(variables.upper[cost < 0]).any()
    )


def _search_options(limits: Limits) -> dict[str, Any]:
    options: dict[str, Any] = {
        "mip_rel_gap": limits.gap,
        "mip_abs_gap": ABSOLUTE_GAP,
        "mip_feasibility_tolerance": limits.tolerance,
        "primal_feasibility_tolerance": MIP_ERROR,
        "dual_feasibility_tolerance": MIP_ERROR,
        "output_flag": limits.tee,
        "log_to_console": False,
    }
    if limits.nodes is not None:
        options["mip_max_nodes"] = limits.nodes
    if limits.light:
        options |= {
            "mip_allow_restart": False,
            "mip_heuristic_run_feasibility_jump": False,
            "mip_heuristic_run_rins": False,
            "mip_heuristic_run_rens": False,
            "mip_heuristic_run_root_reduced_cost": False,
            "mip_pscost_minreliable": 1,
        }
    return options


def _extend(program: Program, highs: Any, upper: Array) -> Any:
    """Turn the engine's program, whose rows have these `upper` sides, into the new one."""
    variables, rows = program.variables, program.constraints
    matrix, width, known = rows.functions.linear, len(variables), highs.getNumRow()
    if added := width - highs.getNumCol():
        nothing = np.zeros(added)
        highs.addCols(
            added, nothing, nothing, nothing, 0, np.zeros(added), no_indices(), np.empty(0)
        )
    if len(rows) > known:
        first = matrix.indptr[known]
        entries = (matrix.indptr[known:-1] - first, matrix.indices[first:], matrix.data[first:])
        highs.addRows(
            len(rows) - known, rows.lower[known:], rows.upper[known:], matrix.nnz - first, *entries
        )
    if len(moved := np.flatnonzero(rows.upper[:known] != upper)):
        highs.changeRowsBounds(len(moved), moved, rows.lower[moved], rows.upper[moved])
    highs.changeColsCost(width, np.arange(width), program.objective.cost)
    highs.changeColsBounds(width, np.arange(width), variables.lower, variables.upper)
    highs.changeObjectiveOffset(program.objective.constant)
    return highs


def _result(highs: Any, program: Program) -> Solution:
    status = _STATUSES.get(highs.getModelStatus(), Status.FAILED)
    if status not in (Status.OPTIMAL, Status.LIMIT):
        return Solution(status)
    info, values = highs.getInfo(), highs.getSolution()
    found = (
        status is Status.OPTIMAL or info.primal_solution_status == highspy.kSolutionStatusFeasible
    )
    x = np.array(values.col_value) if found else None
    if program.has_integers:
        bound = info.mip_dual_bound if info.valid else -np.inf
        return Solution(status, x, None, bound, info.simplex_iteration_count)
    if status is Status.LIMIT:
        return Solution(status, x)
    return Solution(status, x, -np.array(values.row_dual), info.objective_function_value)
