"""Refuse, before any work, a model that a method cannot take, and name a solver that can."""

from collections.abc import Callable, Collection

from pyomo_chance.algebra.shape import SMOOTH, External
from pyomo_chance.engines.engine import SCIP_OPERATIONS
from pyomo_chance.methods.sqpgs.method import MOST_VARIABLES
from pyomo_chance.reader.reader import Reading

# Takes the reading and the solver's name, and raises ValueError.
Refusal = Callable[[Reading, str], None]

_SPELLINGS = {"if": "Expr_if", "le": "Expr_if", "lt": "Expr_if", "eq": "Expr_if"}


def _first_outside(reading: Reading, allowed: Collection[str]) -> str | None:
    """The first use of an operation that is not allowed, in words: 'cost uses abs'."""
    present = reading.problem.operations
    for operation, component in reading.first_use.items():
        if operation in present and operation not in allowed:
            if isinstance(operation, External):
                return f"{component.name} uses the external function {operation}"
            return f"{component.name} uses {_SPELLINGS.get(operation, operation)}"
    return None


def integers(reading: Reading, solver: str) -> None:
    integer = reading.problem.variables.integer
    if integer.any():
        other = "ccp_penaltydc or ccp_bigm" if reading.problem.is_smooth else "ccp_bigm"
        raise ValueError(
            f"{reading.name(int(integer.argmax()))} is an integer variable, which {solver}"
            f" does not take. Use {other}."
        )


def variable_risk(reading: Reading, solver: str) -> None:
    for block, chance in zip(reading.chances, reading.problem.scenarios.chances):
        if chance.risk_variable is not None:
            raise ValueError(
                f"{block.name}: its risk is a variable, which {solver} does not take. Use ccp,"
                " ccp_penaltydc or ccp_bigm, or fix the variable."
            )


def nonsmooth(reading: Reading, solver: str) -> None:
    if use := _first_outside(reading, SMOOTH):
        other = "ccp_bigm" if reading.problem.program.has_integers else "ccp_sqpgs"
        raise ValueError(
            f"{use}, and {solver} needs smooth functions with second derivatives. Use {other}."
        )


def not_for_scip(reading: Reading, solver: str, allowed: Collection[str] = SCIP_OPERATIONS) -> None:
    if use := _first_outside(reading, allowed):
        problem = reading.problem
        advice = f"Use {'ccp_penaltydc' if problem.is_smooth else 'ccp_sqpgs'}."
        if problem.program.has_integers or problem.has_variable_risk:
            advice = (
                "With integer variables or a variable risk, it needs ccp_bigm with a solver= that"
                " takes it."
            )
        raise ValueError(
            f"{use}, which the mixed-integer engine of {solver} does not take. {advice}"
        )


def integers_not_for_scip(reading: Reading, solver: str) -> None:
    if reading.problem.program.has_integers or reading.problem.has_variable_risk:
        not_for_scip(reading, solver)


def no_gradient(reading: Reading, solver: str) -> None:
    for operation, component in reading.first_use.items():
        if isinstance(operation, External) and not operation.has_gradient:
            raise ValueError(
                f"{component.name} uses the external function {operation}, which has no gradient."
                " Declare it with gradient= or fgh=."
            )


def too_wide(reading: Reading, solver: str) -> None:
    if (count := len(reading.problem.variables)) > MOST_VARIABLES:
        raise ValueError(
            f"The model has {count:,} variables, and the gradient sampling of {solver} takes up to "
            f"{MOST_VARIABLES:,}. Use ccp_penaltydc, with smooth functions."
        )
