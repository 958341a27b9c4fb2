"""Every solver against enumeration. PYOMO_CHANCE_EXAMPLES=1000 runs a large batch."""

import os
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from random import Random
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from pyomo_chance import ChanceConstraint
from pyomo_chance.exact import chains
from tests.instances import (
    INF,
    Chance,
    Instance,
    Row,
    assert_exact,
    build,
    judge,
    optimum,
    random_instance,
)
from tests.models import CONTINUOUS_ONLY, SOLVERS, ended, solve

EXAMPLES = int(os.environ.get("PYOMO_CHANCE_EXAMPLES", 9))
randoms = st.randoms(use_true_random=True)


def examples(factor=1):
    return settings(
        max_examples=int(factor * EXAMPLES),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


@pytest.mark.parametrize("solver", SOLVERS)
@examples()
@given(randoms)
def test_no_solver_says_anything_false(solver, random):
    name = solver.split()[0]
    judge(random_instance(random, integers=name not in CONTINUOUS_ONLY), name, **SOLVERS[solver])


@pytest.mark.parametrize("options", [{}, {"warm_start": False}, {"solver": "highs"}], ids=str)
@examples(4)
@given(randoms)
def test_bigm_finds_the_optimum_or_proves_that_there_is_none(options, random):
    assert_exact(random_instance(random), **options)


def test_a_branch_and_cut_ends_where_scip_cannot_solve_its_lp():
    """SCIP distrusts its proof that this LP is infeasible, and turns to a pseudo solution."""

    def at_most(*rows):
        return tuple(Row(a, -INF, limit, recourse) for a, limit, recourse in rows)

    first = (
        (Row((0, 2, 1), -INF, 5, 1), Row((-2, -2, 0), 3, 3)),
        at_most(((1, -1, 1), -2, 0), ((-2, 2, -2), 2, 1)),
    )
    second = (
        (Row((1, -3, 3), -1, INF, 1), Row((-1, -2, 0), -7, INF, 2)),
        (Row((-1, 1, 2), -5, INF, 1), Row((0, 3, -2), -INF, -2, 1)),
        (Row((3, 0, -3), -4, INF, -2), Row((-1, 1, -1), -INF, 4)),
    )
    chances = Chance(first, (1, 2), Fraction(9, 20)), Chance(second, (2, 4, 3), Fraction(3, 10))
    bounds, rows = ((-2, 2), (-6, 5), (-5, 0)), at_most(((0, 1, 1), 6, 0))
    instance = Instance((1, 2, -1), bounds, (False,) * 3, rows, chances, sense=-1)
    results = solve(build(instance), "ccp_bigm", warm_start=False, timelimit=60)
    assert optimum(instance) == INF
    assert ended(results) == "infeasible"
    assert results.solver.message.count("An engine failed") <= 1


@pytest.mark.parametrize("form", ["rule", "uncertain"])
@examples(2)
@given(randoms)
def test_a_table_of_samples_gives_the_same_optimum(form, random):
    instance = random_instance(random, unbounded=False)
    best = optimum(instance)
    assert_exact(instance, best, form=form)
    judge(instance, "ccp_penaltydc", best, form=form)


def thin(random):
    """One point lies exactly on most rows, so the feasible set is often that point alone."""
    instance = random_instance(random, unbounded=False)
    point = [
        random.randint(low, high) if whole else random.randint(3 * low, 3 * high) / 3
        for (low, high), whole in zip(instance.bounds, instance.integer)
    ]

    def through_point(row):
        if random.random() < 0.3:
            return row
        level = round(3 * (np.dot(row.a, point) + row.recourse * random.choice([0, 2])))
        side = random.random()
        sides = (level if side < 0.6 else -INF, level if side > 0.4 else INF)
        return Row(tuple(3 * c for c in row.a), *sides, 3 * row.recourse)

    def tightened(chance):
        scenarios = tuple(tuple(map(through_point, rows)) for rows in chance.scenarios)
        return replace(chance, scenarios=scenarios)

    return replace(instance.with_chances(tightened), rows=())


@examples(4)
@example(Random(1311))
@example(Random(4597))
@given(randoms)
def test_bigm_finds_a_feasible_set_that_is_one_point(random):
    assert_exact(thin(random), warm_start=False)


def chained(random):
    """Eight scenarios whose rows differ only in their limits, so that they form chains."""
    instance = random_instance(random, integers=False, recourse=False, unbounded=False)
    width, signs = len(instance.cost), -instance.sense * np.sign(instance.cost)
    bodies = [tuple((signs * random.choices(range(-1, 4), k=width)).tolist()) for _ in range(3)]
    rows = tuple(tuple(Row(a, -INF, random.randint(0, 9)) for a in bodies) for _ in range(8))
    weights = random.choice([(1,) * 8, tuple(random.choices(range(1, 4), k=8))])
    chance = Chance(rows, weights, Fraction(random.randint(2, 4), 8))
    return replace(instance, bounds=((-9, 9),) * width, rows=(), chances=(chance,))


@examples(0.5)
@given(randoms)
def test_shortened_chains_keep_the_optimum(random):
    with patch.object(chains, "_SHORT_CHAIN", 0):
        assert_exact(chained(random))


@examples(0.5)
@given(randoms)
def test_no_selection_may_exceed_the_risk_by_an_engines_tolerance(random):
    def barely_short(chance):
        return replace(chance, weights=(1, 2) * 4, risk=Fraction(1, 4) - Fraction(1, 10**9))

    assert_exact(chained(random).with_chances(barely_short), warm_start=random.random() < 0.5)


def reordered(instance, random):
    def shuffle(chance):
        pairs = random.sample(list(zip(chance.scenarios, chance.weights)), len(chance.weights))
        return Chance(*zip(*pairs), chance.risk)

    return instance.with_chances(shuffle)


def split(instance, random):
    def double(chance):
        weights = (
            *(3 * w for w in chance.weights[:-1]),
            chance.weights[-1],
            2 * chance.weights[-1],
        )
        return Chance((*chance.scenarios, chance.scenarios[-1]), weights, chance.risk)

    return instance.with_chances(double)


def rescaled(instance, random):
    sizes = [1 if whole else 10.0 ** random.randint(-3, 5) for whole in instance.integer]
    return replace(
        instance,
        units={
            "objective": 10.0 ** random.randint(-6, 9),
            "rows": 10.0 ** random.randint(-5, 6),
            "variables": sizes,
        },
    )


def flipped(instance, random):
    return replace(instance, cost=tuple(-c for c in instance.cost), sense=-instance.sense)


@pytest.mark.parametrize("change", [reordered, split, rescaled, flipped])
@examples(2)
@given(randoms)
def test_exact_answers_survive_a_change_of_form(change, random):
    instance = random_instance(random, unbounded=False)
    assert_exact(change(instance, random), best=optimum(instance))


@examples()
@given(randoms)
def test_exact_answers_never_get_worse_as_risk_grows(random):
    instance, found = random_instance(random, unbounded=False), []
    for risk in (Fraction(0), Fraction(1, 5), Fraction(1, 2)):
        value = assert_exact(
            instance.with_chances(lambda chance, risk=risk: replace(chance, risk=risk))
        )
        found.append(INF if value is None else value)
    assert all(later <= earlier + 1e-5 for earlier, later in pairwise(found))


@examples()
@given(st.integers(0, 2**32), st.booleans())
def test_samples_and_scenarios_give_the_same_exact_answer(seed, curved):
    table = np.random.default_rng(seed).integers(-2, 5, (8, 2, 3))

    def rows(m, xi):
        return [
            xi[j, 0] * m.x[0] + xi[j, 1] * m.x[1] ** (2 if curved else 1) <= xi[j, 2] + 2
            for j in (0, 1)
        ]

    answers = []
    for form in (
        {"samples": table, "rule": rows},
        {"scenarios": range(8), "rule": lambda m, s: rows(m, table[s])},
    ):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(-1, 4))
        m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1], sense=pyo.maximize)
        m.cc = ChanceConstraint(**form, risk=0.25)
        results = solve(m, "ccp_bigm")
        assert ended(results) == "optimal"
        answers.append(results.chance.objective)
    assert answers[0] == pytest.approx(answers[1], rel=2e-4, abs=1e-3 if curved else 1e-6)
