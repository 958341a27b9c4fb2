"""Make deterministic solvers and writers refuse a chance constraint.

Left alone, some would drop it and others would enforce every scenario, both without a word. The
writers stop at a block type that they do not know. The direct interfaces skip such a block, so
they meet a constraint that raises when it is read.
"""

from typing import Any

from pyomo.core.base.constraint import ScalarConstraint

from pyomo_chance.data.symbol import Symbol
from pyomo_chance.internals import is_presolve_asking, is_solver_asking, reset_calling_solver

ADVICE = (
    "A deterministic solver or writer cannot take a ChanceConstraint. Solve with "
    "SolverFactory('ccp'), or first apply TransformationFactory('chance.bigm'). A transformation"
    " that rewrites constraints must come before the declaration."
)


class Explained(type):
    """A writer prints the type that it does not know, so the type carries the advice."""

    def __repr__(cls) -> str:
        return f"{ADVICE} ({cls.__name__})"


class Untransformed(Symbol, metaclass=Explained):
    """A parameter that cannot be read while its chance constraint is active."""

    __slots__ = ("_owner",)

    def __init__(self, owner: Any) -> None:
        self._owner = owner

    def __str__(self) -> str:
        return "untransformed"

    @property
    def value(self) -> float:
        if self._owner.active:
            reset_calling_solver()
            # Pyomo's expression walkers swallow a ValueError, and go on with NaN.
            raise RuntimeError(f"{self._owner.name} is active. {ADVICE}")
        return 0.0

    def __call__(self, exception: bool = True) -> float:
        return self.value


class Guard(ScalarConstraint):
    """The constraint `Untransformed <= 0`, which raises when it is read."""

    @property
    def active(self) -> bool:
        # These callers are stopped while they still list the constraints. A persistent solver would
        # remember rows as added that it never got, and a presolve would tighten bounds by the
        # model's own constraints that hold only in scenarios.
        chance = self.parent_block()
        takes_over = chance is not None and (
            chance.declaration.uncertain or chance.declaration.returned
        )
        if is_solver_asking() or (takes_over and is_presolve_asking()):
            self.expr.args[0]()  # Raises if the chance constraint is active.
        return bool(super().active)

    @property
    def body(self) -> Any:
        # A transformation that rewrites constraints would miss those of the scenarios.
        return super().body.value

    def pprint(self, ostream: Any = None, *args: Any, prefix: str = "", **kwargs: Any) -> None:
        print(f"{prefix}guard : stops deterministic solvers while this is active", file=ostream)
