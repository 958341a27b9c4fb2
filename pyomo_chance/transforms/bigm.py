"""`chance.bigm`: the formulation that `ccp_bigm` solves, written into the model."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_chance.algebra.arrays import Array, scaled_columns, unit_rows
from pyomo_chance.algebra.functions import Functions
from pyomo_chance.component.stage_warnings import warn_of_stages
from pyomo_chance.component.views import SampleWriter
from pyomo_chance.declaration.template import Survey
from pyomo_chance.drivers.ccp_bigm import BigMOptions
from pyomo_chance.engines.clock import Clock
from pyomo_chance.engines.engine import Engine
from pyomo_chance.formulations.big_m import derive_big_m
from pyomo_chance.formulations.formulation import Formulation, formulate
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.problem.presolve import give_up_hopeless
from pyomo_chance.problem.program import Constraints
from pyomo_chance.reader import export
from pyomo_chance.reader.limits import refuse_large_samples
from pyomo_chance.reader.reader import Reading, read_constraints
from pyomo_chance.transforms.base import ChanceTransformation, Indicators


@pyo.TransformationFactory.register(
    "chance.bigm", doc="Reformulate chance constraints with binaries and a proven M"
)
class BigM(ChanceTransformation):
    kind = "bigm"
    keywords = ("big_m",)

    def reformulate(
        self, block: Any, survey: Survey, chances: list[Any], **keywords: Any
    ) -> Indicators:
        big_m = BigMOptions(**keywords).big_m
        reading = read_constraints(survey, chances)
        refuse_large_samples(reading, "chance.bigm")
        warn_of_stages(reading)
        scenarios = reading.problem.scenarios
        unknown = scenarios.bodies.operations - export.OPERATIONS
        if unknown:
            operation = next(iter(unknown))
            raise ValueError(
                f"{reading.first_use[operation].name} uses the external function {operation}, for"
                " which no M can be derived. Use ccp_sqpgs."
            )
        formulation, given_up = _formulate(reading, big_m)
        needed = np.flatnonzero(formulation.binary >= 0)
        block.holds = pyo.Var(range(len(scenarios)), within=pyo.Binary)
        block.link = pyo.Var(range(len(formulation.link_binary)), bounds=(0, 1))
        holds = list(block.holds.values())
        for position in np.flatnonzero(formulation.binary < 0).tolist():
            holds[position].fix(int(not given_up[position]))
        own = _variables(block, reading, survey)
        variables = [*own, *(holds[s] for s in needed), *block.link.values()]
        block.zero = pyo.Var(bounds=(0, 0))
        block.rows = export.constraint_list(_new_rows(reading, formulation), variables, block.zero)
        return [
            dict(zip(owner.declaration.labels, holds[chance.span]))
            for owner, chance in zip(chances, scenarios.chances)
        ]


def _variables(block: Any, reading: Reading, survey: Survey) -> list[Any]:
    """A Pyomo variable for each column: the model's own, a sample's copy, or an auxiliary one."""
    numeric = reading.problem.variables
    variables: list[Any] = [*reading.variables, *[None] * (len(numeric) - len(reading.variables))]
    for chance in reading.chances:
        originals, columns = reading.copies(chance)
        if originals:
            writer = SampleWriter(chance, survey.templates[id(chance)], survey)
            for position, own in enumerate(columns.tolist()):
                copies = writer.copies(position)
                for original, column in zip(originals, own):
                    variables[column] = copies[id(original)]
    unnamed = [column for column, variable in enumerate(variables) if variable is None]
    if unnamed:
        block.auxiliary = pyo.Var(range(len(unnamed)))
        for column, variable in zip(unnamed, block.auxiliary.values()):
            export.describe(variable, numeric, column)
            variables[column] = variable
    return variables


def _formulate(reading: Reading, big_m: float | None) -> tuple[Formulation, Array]:
    """The big-M formulation, and the mask of the scenarios that are dropped from the start."""
    declared = reading.with_only_declared_recourse()
    problem = give_up_hopeless(declared)
    given = None if big_m is None else np.full(len(declared.scenarios.body), float(big_m))
    clock = Clock()
    try:
        bounded = derive_big_m(problem, Engine(clock), clock.check, problem.starting_point(), given)
    except NoBigM as missing:
        raise ValueError(reading.explain(missing)) from None
    if bounded.caveat:
        warnings.warn(
            f"chance.bigm may cut off the optimum, because {bounded.caveat}.", stacklevel=6
        )
    return formulate(bounded), problem.scenarios.weights == 0


def _new_rows(reading: Reading, formulation: Formulation) -> Constraints:
    """The rows and tighter bounds that the formulation adds to the model.

    Its binaries are 1 where a scenario is dropped, so they are complemented to give `holds`.
    """
    program, old = formulation.program, reading.problem.program
    width, count = len(program.variables), len(old.variables)
    # The model has its deterministic rows already, but not those that define auxiliary variables.
    defining = old.constraints.functions.support[:, len(reading.variables) :].sum(axis=1) > 0
    added = np.arange(len(old.constraints), len(program.constraints))
    rows = program.constraints.take(np.concatenate([np.flatnonzero(defining), added]))
    complemented = np.isin(np.arange(width), formulation.binary)
    shift = rows.functions.linear @ (1.0 * complemented)
    functions = replace(
        rows.functions, linear=scaled_columns(rows.functions.linear, 1.0 - 2 * complemented)
    )
    lower, upper = program.variables.lower[:count], program.variables.upper[:count]
    lower, upper = (
        np.where(lower > old.variables.lower, lower, -np.inf),
        np.where(upper < old.variables.upper, upper, np.inf),
    )
    tight = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    bounds = Constraints(Functions(unit_rows(tight, width)), lower[tight], upper[tight]).one_sided()
    return Constraints.stack(
        [Constraints(functions, rows.lower - shift, rows.upper - shift), bounds]
    )
