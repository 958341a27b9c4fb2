"""Run the solvers beside hand-written big-M and CVaR, and write table.md and plot.png."""

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.measure import Measurement, Task, measure_apart
from benchmarks.problems import PROBLEMS

LOCAL = (
    "ccp_penaltydc",
    "ccp_penaltydc primal",
    "ccp_adm",
    "ccp_sqp",
    "ccp_regularized",
    "ccp_sqpgs",
    "ccp_dca",
    "ccp_alsox",
)
# Big-M by hand gets this many times what ccp needs to reach its objective.
HEAD_START = 40


def run_problem(name: str, arguments: argparse.Namespace) -> list[Measurement]:
    runs: list[Measurement] = []

    def run(solver: str, limit: float | None, polish: bool | None = None) -> None:
        scale = 0.2 if arguments.quick else 1.0
        if found := measure_apart(Task(name, arguments.data, scale, solver, polish, limit)):
            runs.append(found)
            seconds = found.read + found.solve
            print(f"{name}, {solver}: {found.objective}, {seconds:.1f} s", flush=True)

    run("ccp", None)
    needed = runs[0].time_to(runs[0].objective or 0.0) or arguments.peer_limit
    run("big-M by hand", min(max(HEAD_START * needed, 3 * arguments.limit), arguments.peer_limit))
    run("CVaR by hand", arguments.limit)
    for solver in () if arguments.quick else ("ccp_bigm", "ccp_cvar"):
        run(solver, arguments.limit)
    for solver in LOCAL[: 1 if arguments.quick else None]:
        for polish in (True, False):
            run(solver, arguments.limit, polish)
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--data", type=Path, help="folder of the public instances")
    parser.add_argument("--limit", type=float, default=10, help="seconds for each method")
    parser.add_argument(
        "--peer-limit", type=float, default=180, help="most seconds for big-M by hand"
    )
    parser.add_argument("--quick", action="store_true", help="fewer scenarios and methods")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    runs: dict[str, list[Measurement]] = {}
    for name in arguments.problems:
        runs[name] = run_problem(name, arguments)
        (arguments.output / "table.md").write_text(report.markdown(runs))
        report.plot(runs, arguments.output / "plot.png")
    print(report.markdown(runs))


if __name__ == "__main__":
    main()
