"""Gather the options of one call from all the places where Pyomo lets a user put them."""

import ast
import numbers
import shlex
from collections.abc import Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

from pyomo_chance.core.options import Options

# Pyomo's own callers pass these to every solver. They concern files, which are not written here.
_IGNORED = (
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "report_timing",
    "solver_io",
    "warmstart",
)
_COMMON = ("tee", "timelimit", "load_solutions", "options")


def as_dict(options: Any) -> dict[str, Any]:
    """From a mapping, or from text such as `"seed=3 variant=primal"`."""
    if not isinstance(options, str):
        if options is not None and not hasattr(options, "items"):
            raise ValueError(f"options= must be a dict, not a {type(options).__name__}.")
        return dict((options or {}).items())
    parsed = {}
    for token in shlex.split(options):
        name, _, text = token.partition("=")
        try:
            parsed[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            parsed[name] = text
    return parsed


def checked(solver: str, declared: type[Options], given: Mapping[str, Any]) -> Options:
    known = [option.name for option in fields(declared)]
    for name in given:
        if name not in known and name not in _IGNORED:
            close = get_close_matches(str(name), [*known, *_COMMON], 1)
            advice = (
                f"Did you mean {close[0]!r}?" if close else f"Its options are {', '.join(known)}."
            )
            raise ValueError(f"{solver} has no option {name!r}. {advice}")
    return declared(**{name: value for name, value in given.items() if name in known})


def checked_timelimit(limit: Any) -> float | None:
    if limit is None:
        return None
    if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or not float(limit) >= 0:
        raise ValueError(f"timelimit must be a number of seconds, or None, not {limit!r}.")
    return float(limit)
