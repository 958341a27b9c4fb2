"""A leaf of Pyomo expressions that is neither a variable nor a component."""

from typing import Any

from pyomo.core.expr.numvalue import NumericValue


class Symbol(NumericValue):
    """Pyomo treats it as a mutable parameter. A subclass supplies `__str__` and `__call__`."""

    __slots__ = ()

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return str(self)

    def is_potentially_variable(self) -> bool:
        return False

    def is_fixed(self) -> bool:
        return True

    def is_parameter_type(self) -> bool:
        return True
