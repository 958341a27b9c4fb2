"""The candidate plans of a fixed-sequence test: a path from very safe to less conservative."""

from dataclasses import dataclass, replace

from pyomo_chance.algebra.arrays import Array
from pyomo_chance.guarantee.subsets import has_convex_scenarios
from pyomo_chance.problem.problem import Problem

# The test should start at a plan that uses at most this share of each risk on the training
# scenarios, since nothing is certified if the first plan fails.
SAFE_SHARE = 0.5
# The steps along a line with convex rows. They cost little, since a bisection judges them.
_CONVEX_STEPS = 128
# With other rows, each step judges every scenario.
_PLAIN_STEPS = 16
# With recourse that is not convex, each step solves every scenario too.
_RECOURSE_STEPS = 4


@dataclass(frozen=True, eq=False)
class Path:
    """Plans in the order in which they are tested.

    Attributes:
        breakpoints: Plan k is at the position `k * steps`.
        joined: Whether a line of further plans leads from each breakpoint to the next.
        steps: The positions along one line.
        cumulative: Whether a scenario that fails at one position counts as failed from there on.
        skipped: The first line has no plans before this position.
    """

    breakpoints: list[Array]
    joined: list[bool]
    steps: int
    cumulative: bool = False
    skipped: int = 0

    @staticmethod
    def through(breakpoints: list[Array], joined: list[bool], problem: Problem) -> "Path":
        """`problem` has scenarios of the kind on which the path will be judged."""
        if has_convex_scenarios(problem):
            return Path(breakpoints, joined, _CONVEX_STEPS)
        return Path(breakpoints, joined, _RECOURSE_STEPS if problem.has_recourse else _PLAIN_STEPS)

    def __len__(self) -> int:
        return (len(self.breakpoints) - 1) * self.steps + 1

    @property
    def is_convex(self) -> bool:
        """Whether it was made for convex scenarios, on which a line is judged by bisection."""
        return self.steps == _CONVEX_STEPS

    def starting_at(self, position: int) -> "Path":
        """Without the plans before this one, but for the breakpoint where its line begins."""
        line, step = divmod(position, self.steps)
        return replace(
            self, breakpoints=self.breakpoints[line:], joined=self.joined[line:], skipped=step
        )

    def has(self, position: int) -> bool:
        line, step = divmod(position, self.steps)
        return step == 0 or (self.joined[line] and position >= self.skipped)

    def at(self, position: int) -> Array:
        line, step = divmod(position, self.steps)
        x = self.breakpoints[line]
        return x + step / self.steps * (self.breakpoints[line + 1] - x) if step else x
