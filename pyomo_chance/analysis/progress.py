"""A progress bar, shown only if a person is watching."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

# Seconds before the bar appears.
_DELAY = 1


def progress(items: Iterable[Any], total: int, title: str, unit: str) -> Iterator[Any]:
    if not (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules):
        yield from items
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=title, unit=unit, delay=_DELAY, leave=False) as bar:
        for item in items:
            bar.update()
            yield item
