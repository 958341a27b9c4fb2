"""The solvers: a name, a method, its options, and the models that it refuses."""

from dataclasses import replace
from typing import Any

from pyomo_chance.core.options import LocalOptions, Options
from pyomo_chance.core.run import Method
from pyomo_chance.drivers import ccp as auto
from pyomo_chance.drivers import ccp_bigm
from pyomo_chance.drivers.decomposed import decomposed, drive_bigm, drive_ccp, drive_cvar
from pyomo_chance.exact.proof import can_prove
from pyomo_chance.guarantee.training import FEW_SCENARIOS
from pyomo_chance.heuristics.variable_risk import with_variable_risk
from pyomo_chance.methods import adm, alsox, cvar, dca, sca
from pyomo_chance.methods.penalty_dc import method as penalty_dc
from pyomo_chance.methods.quantile import method as quantile
from pyomo_chance.methods.regularized import method as regularized
from pyomo_chance.methods.sqp import method as sqp
from pyomo_chance.methods.sqpgs import method as sqpgs
from pyomo_chance.reader import export
from pyomo_chance.reader.limits import refuse_large_samples
from pyomo_chance.reader.reader import Reading
from pyomo_chance.recourse.stages import has_linear_recourse
from pyomo_chance.search.finish import finishing_in_time
from pyomo_chance.solvers import refusals, training_methods
from pyomo_chance.solvers.external import PyomoBackend
from pyomo_chance.solvers.solver import ChanceSolver, Recipe, register

_SMOOTH = (refusals.variable_risk, refusals.nonsmooth, refusals.integers_not_for_scip)
_CONTINUOUS = (refusals.variable_risk, refusals.nonsmooth, refusals.integers)
# A certified solve trains on at most this many scenarios, which the fast methods solve in seconds.
_MANY = 100_000


def _local(method: Method) -> Method:
    """The method with recourse decomposed, and with time kept for its local search."""
    return decomposed(finishing_in_time(method))


@register("ccp_penaltydc", doc="Chance constraints by the penalty DC method")
class PenaltyDC(ChanceSolver):
    recipe = Recipe(
        decomposed(with_variable_risk(finishing_in_time(penalty_dc.solve))),
        penalty_dc.PenaltyOptions,
        (refusals.nonsmooth, refusals.integers_not_for_scip),
        _MANY,
        training_methods.by_quantile,
    )


@register("ccp_quantile", doc="Chance constraints by the smoothed quantile")
class Quantile(ChanceSolver):
    recipe = Recipe(
        _local(quantile.solve),
        quantile.QuantileOptions,
        _CONTINUOUS,
        _MANY,
        training_methods.by_quantile,
    )


@register("ccp_adm", doc="Chance constraints by the alternating direction method")
class Adm(ChanceSolver):
    recipe = Recipe(_local(adm.solve), adm.AdmOptions, _CONTINUOUS)


@register("ccp_sqp", doc="Chance constraints by trust-region penalty SQP")
class Sqp(ChanceSolver):
    recipe = Recipe(_local(sqp.solve), sqp.SqpOptions, _CONTINUOUS)


@register("ccp_regularized", doc="Chance constraints by regularized complementarity")
class Regularized(ChanceSolver):
    recipe = Recipe(
        _local(regularized.solve), regularized.RegularizedOptions, _CONTINUOUS, FEW_SCENARIOS
    )


@register("ccp_sqpgs", doc="Nonsmooth models by SQP with gradient sampling")
class SqpGs(ChanceSolver):
    recipe = Recipe(
        _local(sqpgs.solve),
        sqpgs.SamplingOptions,
        (refusals.variable_risk, refusals.integers, refusals.no_gradient, refusals.too_wide),
        splits_kinks=False,
    )


@register("ccp_cvar", doc="Chance constraints by the conservative CVaR approximation")
class Cvar(ChanceSolver):
    recipe = Recipe(decomposed(cvar.solve, drive_cvar), Options, _SMOOTH)


@register("ccp_dca", doc="Chance constraints by the DC algorithm")
class Dca(ChanceSolver):
    recipe = Recipe(_local(dca.solve), LocalOptions, _SMOOTH)


@register("ccp_sca", doc="Chance constraints by sequential convex approximation")
class Sca(ChanceSolver):
    recipe = Recipe(_local(sca.solve), LocalOptions, _SMOOTH)


@register("ccp_alsox", doc="Chance constraints by ALSO-X+")
class AlsoX(ChanceSolver):
    recipe = Recipe(_local(alsox.solve), alsox.AlsoXOptions, _SMOOTH)


@register("ccp_bigm", doc="Chance constraints by an exact mixed-integer reformulation")
class BigM(ChanceSolver):
    recipe = Recipe(
        decomposed(ccp_bigm.solve, drive_bigm),
        ccp_bigm.BigMOptions,
        (),
        FEW_SCENARIOS,
        training_methods.briefly,
    )

    def check_options(self, given: dict[str, Any]) -> Options:
        options: Any = super().check_options(given)
        if options.solver is None:
            return options
        backend = PyomoBackend(options.solver)
        backend.resolve()
        return replace(options, solver=backend)

    def refuse(self, reading: Reading, options: Any) -> None:
        if options.big_m is not None or not has_linear_recourse(reading.problem):
            refuse_large_samples(reading, self.name)
        if options.solver is None:
            refusals.not_for_scip(reading, self.name)
        else:
            refusals.not_for_scip(reading, self.name, export.OPERATIONS)


@register("ccp", doc="Chance constraints by the methods that suit the model")
class Automatic(ChanceSolver):
    recipe = Recipe(
        decomposed(auto.solve, drive_ccp),
        auto.AutoOptions,
        (refusals.integers_not_for_scip, refusals.no_gradient),
        _MANY,
        training_methods.as_last_resort,
    )

    def refuse(self, reading: Reading, options: Options) -> None:
        super().refuse(reading, options)
        problem = reading.problem
        if not problem.is_smooth and problem.has_variable_risk:
            refuse_large_samples(reading, self.name)
        elif not problem.is_smooth and not can_prove(problem):
            refusals.too_wide(reading, self.name)
