"""Small random problems as plain data, their Pyomo models, and judges that use none of our code."""

import itertools
import math
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

from pyomo_chance import ChanceConstraint

INF = math.inf


@dataclass(frozen=True)
class Row:
    """lower <= a @ x + recourse * y <= upper, where y is the scenario's own, between 0 and 2."""

    a: tuple
    lower: float
    upper: float
    recourse: float = 0


@dataclass(frozen=True)
class Chance:
    scenarios: tuple
    weights: tuple
    risk: Fraction

    def affords(self, dropped):
        return sum(self.weights[s] for s in dropped) <= self.risk * sum(self.weights)

    def maximal_drops(self):
        labels = range(len(self.scenarios))
        subsets = (
            set(c) for k in range(len(labels) + 1) for c in itertools.combinations(labels, k)
        )
        return [
            d
            for d in subsets
            if self.affords(d) and not any(self.affords(d | {s}) for s in set(labels) - d)
        ]


@dataclass(frozen=True)
class Instance:
    cost: tuple
    bounds: tuple
    integer: tuple
    rows: tuple = ()
    chances: tuple = ()
    sense: int = 1
    units: dict = field(default_factory=dict)

    @property
    def has_recourse(self):
        return any(row.recourse for c in self.chances for rows in c.scenarios for row in rows)

    def with_chances(self, change):
        return replace(self, chances=tuple(change(chance) for chance in self.chances))


def random_instance(random, integers=True, recourse=True, unbounded=True):
    """Small whole numbers make ties, degenerate vertices and infeasible scenarios common."""
    width = random.randint(1, 3)
    integers, recourse = integers and random.random() < 0.3, recourse and random.random() < 0.25
    open_ended = unbounded and not integers and random.random() < 0.3

    def coefficients():
        return tuple(random.randint(-3, 3) for _ in range(width))

    def row(a, own=0):
        kind, limit = random.random(), random.randint(-2, 7)
        if kind < 0.07:
            return Row(a, limit // 2, limit // 2, own)
        if kind < 0.2:
            return Row(a, -limit - 1, limit + 2, own)
        return Row(a, -INF, limit, own) if kind < 0.6 else Row(a, -limit, INF, own)

    def chance():
        count, size, shared = random.randint(1, 6), random.randint(1, 2), random.random() < 0.4
        common = [coefficients() for _ in range(size)]
        scenarios = tuple(
            tuple(
                row(a if shared else coefficients(), recourse * random.randint(-2, 2))
                for a in common
                if random.random() < 0.95
            )
            for _ in range(count)
        )
        weights = [random.randint(0, 4) if random.random() < 0.9 else 9 for _ in range(count)]
        equal = random.random() < 0.6 or not any(weights)
        return Chance(
            scenarios,
            (1,) * count if equal else tuple(weights),
            Fraction(random.randint(0, 10), 20),
        )

    def bound(sign):
        return sign * (INF if open_ended and random.random() < 0.5 else random.randint(0, 6))

    return Instance(
        cost=coefficients(),
        bounds=tuple((bound(-1), bound(1)) for _ in range(width)),
        integer=tuple(integers and random.random() < 0.6 for _ in range(width)),
        rows=tuple(row(coefficients()) for _ in range(random.randint(0, 1))),
        chances=tuple(chance() for _ in range(1 + (random.random() < 0.3))),
        sense=random.choice([1, -1]),
    )


def build(instance, price=None):
    """`units` may multiply the "objective" and the "rows", and give units to the "variables".

    With a `price`, each risk is a variable that costs so much, and at most the instance's risk.
    """
    m, units = pyo.ConcreteModel(), instance.units
    sizes = units.get("variables", [1] * len(instance.cost))
    m.x = pyo.Var(
        range(len(sizes)),
        bounds=lambda m, i: tuple(side / sizes[i] for side in instance.bounds[i]),
        domain=lambda m, i: pyo.Integers if instance.integer[i] else pyo.Reals,
    )

    def dot(a):
        return sum(c * size * x for c, size, x in zip(a, sizes, m.x.values()))

    def relation(row, own=0):
        k = units.get("rows", 1)
        body = k * (dot(row.a) + row.recourse * own)
        if row.lower == row.upper:
            return body == k * row.upper
        if row.lower == -INF or row.upper == INF:
            return body <= k * row.upper if row.lower == -INF else body >= k * row.lower
        return pyo.inequality(k * row.lower, body, k * row.upper)

    def constraint(row, own=0):
        stated = relation(row, own)
        return (
            stated
            if type(stated) is not bool
            else pyo.Constraint.Feasible
            if stated
            else pyo.Constraint.Infeasible
        )

    m.cost = pyo.Objective(
        expr=units.get("objective", 1) * dot(instance.cost), sense=instance.sense
    )
    risks = [float(chance.risk) for chance in instance.chances]
    if price is not None:
        m.risk = pyo.Var(range(len(risks)), bounds={k: (0, r) for k, r in enumerate(risks)})
        risks = list(m.risk.values())
        m.cost.expr += instance.sense * price * sum(risks)
    m.rows = pyo.Constraint(
        range(len(instance.rows)), rule=lambda m, i: constraint(instance.rows[i])
    )
    for number, chance in enumerate(instance.chances):

        def fill(b, s, chance=chance):
            b.y = pyo.Var(bounds=(0, 2))
            b.rows = pyo.Constraint(
                range(len(chance.scenarios[s])),
                rule=lambda b, i: constraint(chance.scenarios[s][i], b.y),
            )

        def rule(m, s, chance=chance):
            return [relation(row) for row in chance.scenarios[s]]

        component = ChanceConstraint(
            scenarios=range(len(chance.scenarios)),
            probabilities=[weight / sum(chance.weights) for weight in chance.weights],
            risk=risks[number],
            **({"block_rule": fill} if instance.has_recourse else {"rule": rule}),
        )
        m.add_component(f"cc{number}", component)
    return m


def _linear_program(cost, bounds, integer, rows, slack=0.0):
    """`rows` holds (coefficients, lower, upper). Integers are enumerated."""
    sides = [(a, upper) for a, _, upper in rows if upper < INF]
    sides += [([-c for c in a], -lower) for a, lower, _ in rows if lower > -INF]
    matrix = np.array([a for a, _ in sides], dtype=float).reshape(len(sides), len(cost))
    limits = np.array([limit + slack for _, limit in sides], dtype=float)
    choices = [
        [(v, v) for v in range(low, high + 1)] if whole else [(low, high)]
        for (low, high), whole in zip(bounds, integer)
    ]
    best = INF
    for box in itertools.product(*choices):
        low, high = np.array(box, dtype=float).T
        if (
            np.isfinite(box).all()
            and (np.minimum(matrix * low, matrix * high).sum(axis=1) > limits).any()
        ):
            continue
        if (low == high).all():
            best = min(best, float(np.dot(cost, low)))
            continue
        result = linprog(cost, matrix, limits, bounds=box, options={"presolve": False})
        if result.status not in (0, 2):
            feasible = linprog(np.zeros(len(cost)), matrix, limits, bounds=box).status == 0
            best = -INF if feasible else best
        best = min(best, result.fun) if result.status == 0 else best
    return best


def optimum(instance):
    """The least `sense * objective` over all selections: inf if infeasible, -inf if unbounded."""
    best = INF
    for drops in itertools.product(*(chance.maximal_drops() for chance in instance.chances)):
        kept = [
            rows
            for c, dropped in zip(instance.chances, drops)
            for s, rows in enumerate(c.scenarios)
            if s not in dropped
        ]
        extra = len(kept) * instance.has_recourse
        rows = [([*row.a, *[0] * extra], row.lower, row.upper) for row in instance.rows]
        for place, own in enumerate(kept):
            rows += [
                ([*r.a, *(r.recourse * (place == k) for k in range(extra))], r.lower, r.upper)
                for r in own
            ]
        cost = [*(instance.sense * c for c in instance.cost), *[0] * extra]
        best = min(
            best,
            _linear_program(
                cost,
                [*instance.bounds, *[(0, 2)] * extra],
                [*instance.integer, *[False] * extra],
                rows,
            ),
        )
    return best


def recount(instance, m, slack=3e-5):
    """`sense * objective` at the model's values, after asserting that they are feasible."""
    sizes = instance.units.get("variables", [1] * len(instance.cost))
    x = np.array([(variable.value or 0) * size for variable, size in zip(m.x.values(), sizes)])

    def holds(rows):
        shifted = [
            ([row.recourse], row.lower - np.dot(row.a, x), row.upper - np.dot(row.a, x))
            for row in rows
        ]
        return (
            _linear_program([0], [(0, 2 if instance.has_recourse else 0)], [False], shifted, slack)
            < INF
        )

    assert all(
        low - slack <= value <= high + slack for value, (low, high) in zip(x, instance.bounds)
    )
    assert all(value == round(value) for value, whole in zip(x, instance.integer) if whole)
    assert holds(instance.rows)
    for chance in instance.chances:
        assert chance.affords([s for s, rows in enumerate(chance.scenarios) if not holds(rows)])
    return instance.sense * float(np.dot(instance.cost, x))


def checked_results(m, solver, bounds, best, scale=1, /, **options):
    """Solve, and assert that the status and the bound are true. None if it lacks a finite M."""
    try:
        results = pyo.SolverFactory(solver).solve(m, **options)
    except ValueError as error:
        assert "no finite M" in str(error)
        assert not np.isfinite(bounds).all()
        return None
    ended, bound = str(results.solver.termination_condition), results.chance.bound
    assert ended != "infeasible" or best == INF
    assert ended != "unbounded" or best == -INF
    assert bound is None or bound / scale <= best + 1e-4
    return results


def judge(instance, solver, /, best=None, form=None, **options):
    """Solve, and assert that nothing false was said. Returns the condition and the value."""
    m = build(instance) if form is None else build_from_table(instance, form)
    best = optimum(instance) if best is None else best
    scale = instance.sense * instance.units.get("objective", 1)
    results = checked_results(m, solver, instance.bounds, best, scale, **options)
    if results is None:
        return "refused", None
    ended, chance = str(results.solver.termination_condition), results.chance
    if chance.objective is None:
        assert ended not in ("optimal", "locallyOptimal", "feasible")
        assert all(variable.value is None for variable in m.x.values())
        return ended, None
    value = recount(instance, m)
    assert math.isclose(value, chance.objective / scale, rel_tol=1e-9, abs_tol=1e-6)
    assert value >= best - 1e-3
    assert ended != "optimal" or abs(value - best) <= 1e-4
    return ended, value


def assert_exact(instance, best=None, **options):
    best = optimum(instance) if best is None else best
    ended, value = judge(instance, "ccp_bigm", best, **options)
    assert ended in ("refused", {INF: "infeasible", -INF: "unbounded"}.get(best, "optimal"))
    return value


def build_from_table(instance, form):
    """The same model with `samples=`, as a "rule" or with "uncertain" Params. It must be bounded.

    A missing side or row gets a limit that no point can reach.
    """
    m, width, far = build(replace(instance, chances=())), len(instance.cost), 200
    for number, chance in enumerate(instance.chances):
        padded = [(*rows, *[Row((0,) * width, -far, far)] * 2)[:2] for rows in chance.scenarios]
        table = np.clip(
            [[(*r.a, r.recourse, r.lower, r.upper) for r in s] for s in padded], -far, far
        )
        b = pyo.Block()
        m.add_component(f"part{number}", b)
        b.y = pyo.Var(bounds=(0, 2))

        def sides(data, own=b.y if instance.has_recourse else 0):
            for k in range(2):
                body = sum(data[k, i] * m.x[i] for i in m.x) + data[k, width] * own
                yield from (body >= data[k, width + 1], body <= data[k, width + 2])

        keywords = {"rule": lambda _, row, sides=sides: list(sides(row))}
        if form == "uncertain" or instance.has_recourse:
            b.data = pyo.Param(range(2), range(width + 3), initialize=0, mutable=True)
            b.rows = pyo.ConstraintList(rule=list(sides(b.data)))
            keywords = {"uncertain": b.data, "recourse": b.y if instance.has_recourse else None}
        b.cc = ChanceConstraint(
            samples=table,
            probabilities=[weight / sum(chance.weights) for weight in chance.weights],
            risk=float(chance.risk),
            **keywords,
        )
    return m
