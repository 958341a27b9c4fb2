"""Each form of declaration against enumeration. PYOMO_CHANCE_EXAMPLES=500 runs a large batch."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, validate
from tests.models import ended, solve, values
from tests.recourse.two_stage import draw, holding, optimum

EXAMPLES = int(os.environ.get("PYOMO_CHANCE_EXAMPLES", 8))
# The fields of a problem that are random, with a scenario in each row.
DATA = ("T", "W", "low", "high", "y_bounds")

# Random problems often deserve the warnings of a doubtful model.
pytestmark = pytest.mark.filterwarnings("ignore:cc.*:UserWarning")


def problem(seed, has_recourse=True):
    p = draw(80_000 + seed, integer_recourse=has_recourse and seed % 7 == 6)
    p = replace(p, x_bounds=np.minimum(p.x_bounds, 9))
    return p if has_recourse else replace(p, W=0 * p.W, y_bounds=np.zeros_like(p.y_bounds))


def resampled(p, random):
    """Another number of scenarios, with other limits, probabilities and risk."""
    kept = random.integers(len(p.weights), size=random.integers(1, 6))
    new = replace(p, **{name: getattr(p, name)[kept] for name in DATA})
    shift, weights = random.integers(-1, 3, new.high.shape), random.integers(1, 5, len(kept))
    allowed = int(random.uniform(0, 0.5) * weights.sum())
    return replace(
        new, low=new.low + shift, high=new.high + shift, weights=weights, allowed=allowed
    )


def labels(p):
    return [f"day {len(p.weights) - s}" for s in range(len(p.weights))]


def numbers(p, s):
    """The finite numbers of a scenario, by names such as "T 0 1"."""
    return {
        " ".join(map(str, (name, *index))): float(number)
        for name in DATA
        for index, number in np.ndenumerate(getattr(p, name)[s])
        if np.isfinite(number)
    }


def table(p, random):
    """The columns come in a random order."""
    frame = pd.DataFrame([numbers(p, s) for s in range(len(p.weights))], labels(p))
    return frame.sample(frac=1, axis=1, random_state=random)


def probabilities(p, random):
    return pd.Series(p.weights / p.weights.sum(), labels(p)).sample(frac=1, random_state=random)


def first_stage(p):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(p.cost)), bounds=dict(enumerate(map(tuple, p.x_bounds.tolist()))))
    for i in np.flatnonzero(p.x_integer):
        m.x[i].domain = pyo.Integers
    m.cost = pyo.Objective(expr=sum(c * x for c, x in zip(p.cost.tolist(), m.x.values())))
    return m


def relations(p, data, x, y=()):
    for k in range(p.T.shape[1]):
        body = sum(data[f"T {k} {i}"] * x[i] for i in x) + sum(data[f"W {k} {j}"] * y[j] for j in y)
        yield body <= data[f"high {k}"]
        if f"low {k}" in data:
            yield body >= data[f"low {k}"]


def add_second_stage(m, p, data):
    m.plant = pyo.Block()
    m.plant.y = pyo.Var(range(len(p.y_integer)))
    for j, y in m.plant.y.items():
        y.domain = pyo.Integers if p.y_integer[j] else pyo.Reals
        sides = (f"y_bounds {j} 0", f"y_bounds {j} 1")
        y.bounds = [data[side] if side in data else None for side in sides]  # noqa: SIM401
    m.plant.rows = pyo.ConstraintList()
    for relation in relations(p, data, m.x, m.plant.y):
        # Zero coefficients can leave a row without variables.
        m.plant.rows.add(pyo.Constraint.Feasible if relation is True else relation)
    return m


def by_rule(m, p, random):
    return {"rule": lambda m, row: list(relations(p, row, m.x)), "samples": table(p, random)}


def by_recourse(m, p, random):
    m.data = pyo.Param(list(numbers(p, 0)), initialize=0, mutable=True)
    add_second_stage(m, p, m.data)
    recourse = m.plant if random.random() < 0.5 else m.plant.y[:]
    return {"uncertain": m.data, "recourse": recourse, "samples": table(p, random)}


def by_first_stage(m, p, random):
    """The coefficients are fixed Vars, and the other numbers Params."""
    m.fixed = pyo.Var([name for name in numbers(p, 0) if name[0] in "TW"])
    m.fixed.fix(0)
    m.data = pyo.Param([name for name in numbers(p, 0) if name not in m.fixed], mutable=True)
    m.data.store_values(0)
    add_second_stage(m, p, dict([*m.fixed.items(), *m.data.items()]))
    return {"uncertain": [m.fixed, m.data], "first_stage": m.x, "samples": table(p, random)}


def by_model_rule(m, p, random):
    """A bound that only the first model has makes them blocks, and otherwise they are a table."""
    is_irregular = random.random() < 0.4

    def model(label):
        s = labels(p).index(label)
        own = add_second_stage(first_stage(p), p, numbers(p, s))
        own.idle = pyo.Var(bounds=(0, 1 if is_irregular and s == 0 else None))
        return own

    return {"model_rule": model, "first_stage": m.x, "scenarios": labels(p)}


def in_parts(frame, m):
    """A table for each of several uncertain components."""
    if m.component("fixed") is None:
        return frame
    return {part.name: frame.filter(list(part)) for part in (m.data, m.fixed)}


def declare(form, p, random):
    m = first_stage(p)
    keywords = form(m, p, random)
    if "samples" in keywords:
        keywords["samples"] = in_parts(keywords["samples"], m)
    m.cc = ChanceConstraint(
        **keywords, probabilities=probabilities(p, random), risk=p.allowed / p.weights.sum()
    )
    return m


def assert_solved(m, p, solver, **options):
    """The optimum, and all that the component then says of its scenarios."""
    best, results = optimum(p), solve(m, solver, **options)
    assert ended(results) == ("optimal" if best < np.inf else "infeasible")
    if best == -np.inf:
        pytest.skip("SciPy failed, since no problem here is unbounded.")
    if best == np.inf:
        return
    assert results.chance.objective == pytest.approx(best, abs=1e-3)
    holds = holding(p, np.nan_to_num(values(m.x)))
    failed = [label for label, held in zip(labels(p), holds) if not held]
    assert p.weights[~holds].sum() <= p.allowed
    assert m.cc.violated() == failed
    assert m.cc.reliability() == pytest.approx(np.average(holds, weights=p.weights))
    assert validate(m.cc, labels(p) if m.cc.samples is None else m.cc.samples).violated == failed
    for label in np.compress(holds, labels(p)).tolist()[:2]:
        assert all(row.slack() >= -1e-4 for row in m.cc.scenario[label].rows.values())


FORMS = [by_rule, by_recourse, by_first_stage, by_model_rule]


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_each_form_gives_the_optimum_before_and_after_assignments(seed):
    form, random = FORMS[seed % len(FORMS)], np.random.default_rng(seed)
    p = problem(seed, has_recourse=form is not by_rule)
    m = declare(form, p, random)
    assert_solved(m, p, "ccp_bigm", warm_start=False)
    m = m.clone() if random.random() < 0.3 else m
    if form is by_model_rule:  # Its rule holds the data.
        p = replace(p, weights=random.permutation(p.weights), allowed=p.allowed // 2)
    else:
        p = resampled(p, random)
        m.cc.probabilities = None
        m.cc.samples = in_parts(table(p, random), m)
    m.cc.probabilities = probabilities(p, random)
    m.cc.risk = p.allowed / p.weights.sum()
    assert_solved(m, p, "ccp" if random.random() < 0.3 else "ccp_bigm")


@pytest.mark.parametrize("seed", range(EXAMPLES // 2))
def test_each_form_keeps_its_optimum_when_it_is_transformed(seed):
    form, random = FORMS[seed % len(FORMS)], np.random.default_rng(seed)
    p = problem(10_000 + seed, has_recourse=form is not by_rule)
    p = replace(p, y_bounds=np.clip(p.y_bounds, -9, 9))  # An M needs bounds.
    m, best = declare(form, p, random), optimum(p)
    pyo.TransformationFactory("chance.bigm").apply_to(m)
    results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
    assert ended(results) == ("optimal" if best < np.inf else "infeasible")
    if best < np.inf:
        assert results.problem.upper_bound == pytest.approx(best, abs=1e-3)
