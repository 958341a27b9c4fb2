"""Share the work of `ccp` between a proof and a search, by the progress that each shows.

The search runs inside the branch and bound's callback, so the proof only waits and keeps its tree.
All shares are in units of work, so the same seed gives the same turns.
"""

import bisect
import math
from collections.abc import Callable, Iterable
from typing import Protocol

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.core.budget import WORK
from pyomo_chance.core.outcome import Ending
from pyomo_chance.core.run import Run
from pyomo_chance.engines.clock import Stopped
from pyomo_chance.engines.solution import Limits

# The proof runs alone for this long, which is enough for most small models.
_HEAD_START = WORK / 2
# With a tight relaxation it finds the optimum sooner than the search does, so it runs alone for
# this long while it is promising.
_HEAD_START_IF_TIGHT = 5 * WORK
# A proof is not judged before this much work, since its bound hardly moves at the root.
_FIRST_VERDICT = WORK
# It is promising if the second half of its work has left no more than this share of the gap.
_REMAINING_SHARE = 0.85
# A proof whose steps take less work than this may still finish by enumeration, so it is judged
# later in proportion.
_COSTLY_STEP = 8e5
# The largest factor by which the first verdict is put off.
_MOST_PATIENCE = 10
# A gap below this share of the objective often closes all at once.
_SMALL_GAP = 0.01
# The work that a proof with such a gap gets, whatever its pace.
_PATIENCE_IF_SMALL = 20 * WORK
# Without a time limit, a proof goes on only if its pace would close the gap within about a minute.
_LONGEST_PROOF = 120 * WORK
# An engine can work for long without a report. With no time limit, the clock ends a proof here.
_LONGEST_SECONDS = 120.0
# While only one side makes progress, the other gets this much work for each unit of its work.
_TRAILING = 0.2
# While neither does, the search gets this multiple, since a better point is likelier than a proof.
_IDLE = 2.0


class Proof(Protocol):
    """A branch and bound, which raises the run's bound and offers its points to the run."""

    # Whether its relaxation is so tight that it is likely to finish without help.
    is_tight: bool

    def solve(self, limits: Limits) -> Ending | None:
        """Search one tree, and pass `limits.watch` the bound, in the run's unit, and the work.

        The run's best point may improve during any such call. Stop when it returns True. Return
        OPTIMAL only if `run.gap_is_closed`, since nothing checks that again, and None if nothing
        was proven.
        """


class Search(Protocol):
    """A heuristic that improves the run's best point, one short move at a time."""

    @property
    def can_move(self) -> bool:
        """Whether there is anything to try."""

    @property
    def stalled(self) -> bool:
        """Whether it has gone without progress for so long that it might as well end."""

    @property
    def is_gaining(self) -> bool:
        """Whether one of its last few moves made progress."""

    def step(self) -> float:
        """Make one move, and return the work that it took, which must be positive."""

    def settle(self) -> None:
        """Make the best point a local optimum, which a proof leaves undone."""


class _Progress:
    """The bounds that one proof has reported, against its work."""

    def __init__(self) -> None:
        self._works, self._bounds, self._reported = [0.0], [-math.inf], 0.0

    @property
    def work(self) -> float:
        return self._works[-1]

    @property
    def bound(self) -> float:
        return self._bounds[-1]

    @property
    def _bound_halfway(self) -> float:
        return self._bounds[bisect.bisect(self._works, self.work / 2) - 1]

    def add(self, bound: float, work: float) -> float:
        """Note a report, and return the work since the last one."""
        # An engine that is run again counts from zero.
        done = work - self._reported if work >= self._reported else work
        self._reported = work
        self._works.append(self.work + done)
        self._bounds.append(bound)
        return done

    def is_promising(self, value: float) -> bool:
        """Whether the gap to the best objective, `value`, is closing or too young to judge."""
        mean_step = max(self.work, 1.0) / len(self._works)
        patience = min(max(_COSTLY_STEP / mean_step, 1), _MOST_PATIENCE)
        if self.work < patience * _FIRST_VERDICT or value == math.inf:
            return True
        gap = value - self.bound
        if gap <= _SMALL_GAP * abs(value) and self.work < _PATIENCE_IF_SMALL:
            return True
        return gap < math.inf and gap <= _REMAINING_SHARE * (value - self._bound_halfway)

    def is_in_reach(self, value: float, longest: float) -> bool:
        """Whether the pace of the second half so far would close the gap within `longest`."""
        if self.work > longest:
            return False
        if self.work < _PATIENCE_IF_SMALL or value == math.inf:
            return True
        pace = (self.bound - self._bound_halfway) / (self.work / 2)
        return pace * (longest - self.work) >= value - self.bound


class Scheduler:
    """Runs proofs and a search in turns.

    `bound(x)` is a lower bound that needs no branching, given the best point. It is computed once,
    and only if the first proof does not end at once.
    """

    def __init__(
        self, run: Run, search: Search, bound: Callable[[Array], float], gap: float
    ) -> None:
        self._run, self._search, self._gap = run, search, gap
        self._bound: Callable[[Array], float] | None = bound

    def solve(
        self, proofs: Iterable[Proof], longest_proof: float = _LONGEST_PROOF
    ) -> Ending | None:
        """Try the proofs in order, each only if the one before it gave up, and then search alone.

        Without a time limit, a proof that would need more work than `longest_proof` is called off.
        """
        for proof in proofs:
            if self._run.gap_is_closed(self._gap):
                break
            ending, called_off = self._prove(proof, longest_proof)
            if ending is not None:
                return ending
            if called_off:
                break
        self._search_alone()
        return Ending.OPTIMAL if self._run.gap_is_closed(self._gap) else None

    def _prove(self, proof: Proof, longest: float) -> tuple[Ending | None, bool]:
        """Run one proof, with turns of the search inside it. Also says if it was called off."""
        run, progress = self._run, _Progress()
        head_start = _HEAD_START_IF_TIGHT if proof.is_tight else _HEAD_START
        credit, called_off = 0.0, False
        errors: list[BaseException] = []

        def watch(bound: float, work: float) -> bool:
            nonlocal credit, called_off
            done = progress.add(bound, work)
            alone = head_start if progress.is_promising(run.value) else _HEAD_START
            try:
                if not called_off and progress.work > alone:
                    credit = self._search_for(credit + done * self._share(progress), progress)
            except Stopped:
                called_off = True
            except BaseException as error:  # It cannot pass through the engine.
                errors.append(error)
            called_off = called_off or bool(errors) or self._should_stop(progress, longest)
            return called_off

        seconds = math.inf if run.clock.limited else _LONGEST_SECONDS
        with run.phase("proof"):
            ending = proof.solve(Limits(self._gap, seconds=seconds, watch=watch))
        if errors:
            raise errors[0]
        return ending, called_off

    def _share(self, progress: _Progress) -> float:
        """The search's work for each unit of the proof's."""
        if not self._search_goes_on():
            return 0.0
        if progress.is_promising(self._run.value):
            return 1.0 if self._search.is_gaining else _TRAILING
        return _IDLE if self._search.stalled else 1 / _TRAILING

    def _search_for(self, credit: float, progress: _Progress) -> float:
        """Give the search a turn of `credit` work, and return what is left of that."""
        self._bound_once()
        while credit > 0 and self._search_goes_on() and not self._seems_closed(progress):
            with self._run.phase("search"):
                credit -= self._search.step()
        return credit

    def _search_alone(self) -> None:
        """Search until the time limit or, without one, until progress stalls."""
        run, search = self._run, self._search
        self._bound_once()
        with run.phase("search"):
            while self._search_goes_on() and not run.gap_is_closed(self._gap):
                search.step()
            if search.stalled and not run.gap_is_closed(self._gap):
                run.say("Progress has stalled.")
            search.settle()

    def _search_goes_on(self) -> bool:
        return self._search.can_move and (self._run.clock.limited or not self._search.stalled)

    def _bound_once(self) -> None:
        run, x, bound = self._run, self._run.x, self._bound
        if x is not None and bound is not None and not run.gap_is_closed(self._gap):
            self._bound = None
            with run.phase("bounds"):
                run.bound = max(run.bound, bound(x))

    def _seems_closed(self, progress: _Progress) -> bool:
        """Whether the reported bound closes the gap. It is trusted only once the engine returns."""
        run = self._run
        near = run.x is not None and run.value - progress.bound <= self._gap * abs(run.value)
        return near or run.gap_is_closed(self._gap)

    def _should_stop(self, progress: _Progress, longest: float) -> bool:
        if self._seems_closed(progress):
            return True
        value = self._run.value
        hopeful = progress.is_promising(value) and progress.is_in_reach(value, longest)
        return not (hopeful or self._run.clock.limited)
