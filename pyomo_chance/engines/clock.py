"""The time limit and Ctrl-C, as one signal that everything polls."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Stopped(Exception):
    """The time is up, or the user pressed Ctrl-C."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self.interrupted = False

    @property
    def limited(self) -> bool:
        return self._limit < math.inf

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(self._limit - self.elapsed, 0.0)

    @property
    def expired(self) -> bool:
        return self.remaining == 0

    def check(self) -> None:
        if self.expired:
            raise Stopped

    def reserve(self, seconds: float) -> None:
        """End this much earlier, for work that must follow; but keep most of the time left."""
        self._limit -= min(seconds, self.remaining / 2)

    @contextmanager
    def allowing(self, seconds: float) -> Iterator[None]:
        """Cut the work inside short after `seconds`, and go on with what follows it."""
        limit, self._limit = self._limit, min(self._limit, self.elapsed + seconds)
        try:
            yield
        except Stopped:
            pass
        finally:
            self._limit = limit
        self.check()

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn the first Ctrl-C into an expired clock, so that an engine can hand back its point.

        A second one raises KeyboardInterrupt at once. A handler of the user's own is left alone.
        """

        def note(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
