"""What a modeller would write without this package, and its run on HiGHS or SCIP."""

import math
import tempfile
import time
from pathlib import Path
from typing import Any

import highspy
import pyomo.environ as pyo
import pyscipopt

from benchmarks.problems import RISK, Problem

Trace = list[tuple[float, float]]


def add_big_m(problem: Problem) -> None:
    m, count = problem.model, len(problem.big_m)
    m.drop = pyo.Var(range(count), within=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for s, big_m in enumerate(problem.big_m.tolist()):
        for (left, right), size in zip(problem.rows(s), big_m):
            m.rows.add(left - right <= max(size, 0) * m.drop[s])
    m.few = pyo.Constraint(expr=sum(m.drop.values()) <= math.floor(RISK * count + 1e-9))


def add_cvar(problem: Problem) -> None:
    m, count = problem.model, len(problem.big_m)
    m.level, m.over = pyo.Var(), pyo.Var(range(count), within=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for s in range(count):
        for left, right in problem.rows(s):
            m.rows.add(left - right <= m.level + m.over[s])
    m.tail = pyo.Constraint(expr=RISK * count * m.level + sum(m.over.values()) <= 0)


def solve(problem: Problem, limit: float) -> tuple[float, Trace, str]:
    """Returns the seconds of handing over the model, each better point's time, and the status.

    The model goes through a file, since Pyomo's interfaces do not show the points on the way.
    """
    m, began, trace = problem.model, time.perf_counter(), []

    def found(objective: float) -> None:
        trace.append((time.perf_counter() - began, objective))

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / ("model.lp" if problem.linear else "model.nl"))
        symbols = m.write(path, io_options={"symbolic_solver_labels": True})[1]
        engine = highspy.Highs() if problem.linear else pyscipopt.Model()
        if problem.linear:
            engine.setOptionValue("output_flag", False)
            engine.readModel(path)
        else:
            engine.hideOutput()
            engine.readProblem(path)
    reading = time.perf_counter() - began
    if problem.linear:
        values, status = _run_highs(engine, limit, found)
        named = m.solutions.symbol_map[symbols].bySymbol.get
    else:
        values, status = _run_scip(engine, limit, found)
        named = {v.name: v for v in m.component_data_objects(pyo.Var)}.get
    for name, value in values.items():
        if (variable := named(name)) is not None:
            variable.set_value(value, skip_validation=True)
    if values:
        found(pyo.value(m.goal))
    return reading, trace, status


def _run_highs(highs: Any, limit: float, found: Any) -> tuple[dict[str, float], str]:
    highs.setOptionValue("time_limit", limit)
    highs.cbMipImprovingSolution.subscribe(lambda e: found(e.data_out.objective_function_value))
    highs.run()
    status = highs.modelStatusToString(highs.getModelStatus()).lower()
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return {}, status
    return dict(zip(highs.getLp().col_names_, highs.getSolution().col_value)), status


def _run_scip(scip: Any, limit: float, found: Any) -> tuple[dict[str, float], str]:
    scip.setParams({"limits/time": limit, "limits/gap": 1e-4})
    # SCIP's NLP solver corrupts its memory on the 20,000 rows of the cash flow's CVaR.
    scip.setParam("nlp/disable", scip.getNConss() > 5000 and not scip.getNBinVars())
    events = [pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND]
    scip.attachEventHandlerCallback(lambda s, _: found(s.getSolObjVal(s.getBestSol())), events)
    scip.optimize()
    values = {v.name: scip.getVal(v) for v in scip.getVars()} if scip.getNSols() else {}
    return values, scip.getStatus()
