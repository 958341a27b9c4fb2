"""A small table of results, which prints without pandas and converts to a DataFrame."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

Row = TypeVar("Row")

# A longer table would scroll out of sight, so the rest is only counted.
_PRINTED_ROWS = 60


@dataclass(frozen=True)
class Table(Generic[Row]):
    """`table[3]` is a row, and `table["name"]` a column."""

    rows: tuple[Row, ...]
    # The attributes of a row that are columns, and those of them that are too long to print.
    columns: ClassVar[tuple[str, ...]]
    _unprinted: ClassVar[tuple[str, ...]] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, key: int | slice | str) -> Any:
        if not isinstance(key, str):
            return self.rows[key]
        if key not in self.columns:
            raise KeyError(f"{key!r} is not one of the columns {list(self.columns)}")
        return [getattr(row, key) for row in self.rows]

    def to_pandas(self) -> Any:
        """The table as a DataFrame."""
        import pandas

        return pandas.DataFrame({name: self[name] for name in self.columns})

    def __str__(self) -> str:
        columns = [
            [name, *map(_cell, self[name][:_PRINTED_ROWS])]
            for name in self.columns
            if name not in self._unprinted and any(value is not None for value in self[name])
        ]
        widths = [max(map(len, column)) for column in columns]
        lines = ["  ".join(map(str.rjust, line, widths)) for line in zip(*columns)]
        more = len(self) - _PRINTED_ROWS
        return "\n".join(lines + [f"and {more:,} more rows"] * (more > 0))


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
