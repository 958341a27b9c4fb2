"""What all solvers do around their method."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib.metadata import version
from typing import Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory

from pyomo_chance.component.stage_warnings import warn_of_stages
from pyomo_chance.core.options import Options
from pyomo_chance.core.outcome import Ending, Outcome
from pyomo_chance.core.progress import progress_bar
from pyomo_chance.core.run import Method, execute
from pyomo_chance.engines.clock import Clock, Stopped
from pyomo_chance.guarantee import certify, warm_starts
from pyomo_chance.guarantee.training import Solver
from pyomo_chance.problem.errors import NoBigM
from pyomo_chance.reader.reader import Reading, read
from pyomo_chance.solvers import loading, log, results, settings, training_methods
from pyomo_chance.solvers.conflicts import diagnose
from pyomo_chance.solvers.refusals import Refusal

# What it takes to load the value of one variable, which the time limit must leave room for.
_LOADING_SECONDS = 6e-6


@dataclass(frozen=True)
class Recipe:
    """A solver's method, its options, and the models that it refuses.

    A solve with a held-out test is trained by the method, run in that `manner`, on at most
    `most_scenarios` scenarios that it draws or bootstraps. With `splits_kinks`, rows with abs, max
    or min are read as the plain rows that they amount to.
    """

    method: Method
    options: type[Options]
    refusals: tuple[Refusal, ...]
    most_scenarios: int = 2000
    manner: training_methods.Manner = training_methods.in_full
    splits_kinks: bool = True


class ChanceSolver:
    """A solver in Pyomo's classic style. Nothing of one call is kept for the next."""

    name: str
    recipe: ClassVar[Recipe]

    def __init__(self, options: Any = None, **keywords: Any) -> None:
        # SolverFactory hides any error raised here, so the options are checked in solve().
        self.options: Any = Bunch()
        self._given = (options, keywords)
        if options is None or hasattr(options, "items"):
            self.set_options({**settings.as_dict(options), **keywords})
            self._given = (None, {})

    def solve(self, model: Any, *, options: Any = None, **keywords: Any) -> Any:
        """Solve the model, and load a verified point into its variables if one was found.

        Args:
            model: A Pyomo model or block.
            options: A dict of options, which may also be given as keywords.
            tee: Print the iterations.
            timelimit: Seconds, reading the model included.
            load_solutions: If False, leave the point in the results for `solutions.load_from`.
        """
        given = self.gather(options, keywords)
        tee, load = bool(given.pop("tee", False)), given.pop("load_solutions", True)
        clock = Clock(settings.checked_timelimit(given.pop("timelimit", None)))
        checked, reading = self.check_options(given), None
        certificates: certify.Certificates = {}
        with clock.catching_interrupts():
            try:
                with progress_bar("reading", tee) as show:
                    reading = read(
                        model, clock.check, split=self.recipe.splits_kinks, progress=show
                    )
                warn_of_stages(reading)
                clock.reserve(_LOADING_SECONDS * len(reading.variables))
                reading_time = clock.elapsed
                outcome, certificates = self._run(reading, checked, clock, tee)
                if outcome.ending is Ending.INFEASIBLE:
                    outcome = replace(outcome, notes=outcome.notes + diagnose(reading, clock))
            except (Stopped, KeyboardInterrupt) as stop:
                timed_out = isinstance(stop, Stopped) and not clock.interrupted
                outcome = Outcome(Ending.TIME_LIMIT if timed_out else Ending.INTERRUPTED)
                reading_time = clock.elapsed
            if outcome.ending is Ending.INTERRUPTED:
                clock.acknowledge_interrupt()
            answer = results.solver_results(
                self.name, model, outcome, reading, (reading_time, clock.elapsed), certificates
            )
            if reading is not None and outcome.best is not None:
                warm_starts.remember_answer(reading, outcome.best.x)
                if load:
                    loading.load(model, reading, outcome)
                else:
                    loading.attach(answer, reading, outcome)
        if tee:
            log.print_summary(answer)
        return answer

    def gather(self, options: Any, keywords: dict[str, Any]) -> dict[str, Any]:
        """A keyword wins over `options=`, which wins over the solver's own options."""
        sources = (*self._given, self.options, keywords.get("options_string"), options)
        given = {
            name: value for source in sources for name, value in settings.as_dict(source).items()
        }
        return given | {
            k: v
            for k, v in keywords.items()
            if k != "options_string" and (v is not None or k not in given)
        }

    def check_options(self, given: dict[str, Any]) -> Options:
        return settings.checked(self.name, self.recipe.options, given)

    def refuse(self, reading: Reading, options: Options) -> None:
        for refusal in self.recipe.refusals:
            refusal(reading, self.name)

    def for_certification(self, options: Options) -> Solver:
        recipe, refuse = self.recipe, partial(self.refuse, options=options)
        train = partial(recipe.manner, recipe.method)
        methods = (
            recipe.method,
            train,
            partial(training_methods.enforcing, train),
            training_methods.quickly,
        )
        return Solver(*methods, recipe.most_scenarios, options, refuse)

    def _run(
        self, reading: Reading, options: Options, clock: Clock, tee: bool
    ) -> tuple[Outcome, certify.Certificates]:
        listener = log.Table(self.name, reading) if tee else None
        if reading.is_out_of_sample:
            return certify.solve(reading, self.for_certification(options), clock, listener)
        self.refuse(reading, options)
        try:
            return execute(self.recipe.method, reading.problem, options, clock, listener), {}
        except NoBigM as missing:
            raise ValueError(reading.explain(missing)) from None

    def set_options(self, options: Any) -> None:
        for name, value in settings.as_dict(options).items():
            self.options[name] = value

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("pyomo_chance").split(".")[:3])

    def config_block(self, init: bool = False) -> Any:
        """For the command `pyomo solve`."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def __enter__(self) -> "ChanceSolver":
        return self

    def __exit__(self, *exception: Any) -> None:
        pass


def register(name: str, doc: str) -> Callable[[type[ChanceSolver]], type[ChanceSolver]]:
    def named(solver: type[ChanceSolver]) -> type[ChanceSolver]:
        options = fields(solver.recipe.options)
        lines = [f"{o.name}={o.default!r}: {o.metadata['help']}" for o in options]
        solver.name, solver.__doc__ = name, "\n    ".join([f"{doc}.\n\nOptions:", *lines])
        return SolverFactory.register(name, doc=doc)(solver)

    return named
