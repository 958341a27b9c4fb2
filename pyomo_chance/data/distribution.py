"""A distribution in any of the forms that `distribution=` takes, and draws from it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.data.laws import Family
from pyomo_chance.data.moments import Moments
from pyomo_chance.data.scipy_law import SciPy, is_scipy
from pyomo_chance.data.tables import name_of, table_of

_FORMS = (
    "a SciPy distribution such as stats.norm(mean, sd), Moments(mean, covariance), a dict of them"
    " by name, or a function draw(rng, count)"
)


class Sampler:
    """The user's function `draw(rng, count)`, with checks on what it returns."""

    def __init__(self, function: Any, title: str) -> None:
        self.given, self._title = function, title

    @cached_property
    def width(self) -> int:
        return len(table_of(self.draw(np.random.default_rng(0), 2)).columns)

    def draw(self, rng: np.random.Generator, count: int) -> Any:
        try:
            data = self.given(rng, count)
        except TypeError as error:
            raise ValueError(
                f"{self._title} is a function, so it is called as draw(rng, count) with a NumPy"
                f" Generator. That call raised: {error}"
            ) from error
        for table in data.values() if isinstance(data, Mapping) else [data]:
            if isinstance(table, list):
                found: tuple[int, ...] = (len(table),)
            else:
                found = table.shape[:1] if hasattr(table, "shape") else np.shape(table)[:1]
            if found != (count,) and not isinstance(table, Mapping):
                raise ValueError(
                    f"{self._title} was called as draw(rng, {count}), so it must return {count}"
                    f" rows, but it returned {found[0] if found else 'a single value'}."
                )
        return data


Source = Sampler | SciPy | Moments


class Distribution:
    """A SciPy distribution, `Moments`, `draw(rng, count)`, or a dict of independent ones by name.

    What is given is checked and copied at its first use.
    """

    def __init__(self, given: Any) -> None:
        self._unchecked = given.given if isinstance(given, Distribution) else given

    def __deepcopy__(self, memo: dict[int, Any]) -> "Distribution":
        return self  # Nothing changes it, so clones of a model share it.

    def __getstate__(self) -> dict[str, Any]:
        return {"_sources": self._sources}

    @cached_property
    def _sources(self) -> dict[Any, Source]:
        """The independent parts by their key in the dict. A lone part has the key None."""
        given = self._unchecked
        if not isinstance(given, Mapping):
            return {None: _source(given, "distribution=")}
        if not given:
            raise ValueError(f"distribution= is an empty dict. It must be {_FORMS}.")
        named = {name_of(key): law for key, law in given.items()}
        return {name: _source(law, f"distribution[{name!r}]") for name, law in named.items()}

    @property
    def given(self) -> Any:
        """The distribution in the form in which it was given."""
        sources = self._sources.items()
        return _as_given({k: s if isinstance(s, Moments) else s.given for k, s in sources})

    @property
    def can_draw(self) -> bool:
        return not any(isinstance(source, Moments) for source in self._sources.values())

    @property
    def is_function(self) -> bool:
        """Whether it consists only of samplers, so that nothing is known but its draws."""
        return all(isinstance(source, Sampler) for source in self._sources.values())

    def require_draws(self) -> None:
        if not self.can_draw:
            raise ValueError(
                "Moments stands for many distributions, so it has no draws and no scenarios. To"
                " judge a plan on samples or on one distribution, pass those to validate()."
            )

    def draw(self, rng: np.random.Generator, count: int) -> Any:
        """`count` independent draws, as data that `Samples` takes."""
        self.require_draws()
        return self.fixed_draw(rng, count)

    def fixed_draw(self, rng: np.random.Generator, count: int) -> Any:
        """As `draw`, but `Moments` gives rows that only show the layout of a sample."""
        return _as_given(
            {
                name: (source.stand_in if isinstance(source, Moments) else source.draw)(rng, count)
                for name, source in self._sources.items()
            }
        )

    def discards_labels(self, name: Any) -> bool:
        """Whether the law under this key would have lost the labels of its parameters."""
        source = self._sources.get(name)
        return isinstance(source, SciPy) and source.discards_labels

    def families(self, positions: Array) -> list[Family] | None:
        """The closed forms of the entries at these ascending positions, if each has one."""
        found = []
        for source, first, entries in self._by_source(positions):
            own = None if isinstance(source, Sampler) else source.families(entries)
            if own is None:
                return None
            found += [replace(family, positions=first + family.positions) for family in own]
        return found

    def contradicted(self, positions: Array) -> Iterator[str]:
        """The titles of the laws at these positions whose quantiles disagree with their draws."""
        for source, _, entries in self._by_source(positions):
            if isinstance(source, SciPy) and source.contradicts_draws(entries):
                yield source.title

    def _by_source(self, positions: Array) -> Iterator[tuple[Source, int, Array]]:
        """Each part that holds some of the columns, its first column, and their offsets in it."""
        sources, starts = self._layout
        owners = np.searchsorted(starts, positions, side="right") - 1
        for owner in np.unique(owners).tolist():
            yield sources[owner], int(starts[owner]), positions[owners == owner] - starts[owner]

    @cached_property
    def _layout(self) -> tuple[list[Source], Array]:
        """The parts, and the first column of each."""
        sources = list(self._sources.values())
        return sources, np.cumsum([0, *(source.width for source in sources[:-1])])


def _as_given(by_name: dict[Any, Any]) -> Any:
    return by_name.get(None, by_name)


def _source(given: Any, title: str) -> Source:
    if isinstance(given, type):
        raise ValueError(f"{title} is the class {given.__name__}. Call it with its parameters.")
    if isinstance(given, Moments):
        return given
    if is_scipy(given):
        return SciPy(given, title)
    if callable(given):
        return Sampler(given, title)
    raise ValueError(
        f"{title} must be {_FORMS}, not a {type(given).__name__}. A table goes into samples=."
    )
