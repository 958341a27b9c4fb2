"""The measurements as Markdown tables, and as a plot of objective against time."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import Measurement


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def ratios(runs: dict[str, list[Measurement]]) -> str:
    rows = []
    for name, own in runs.items():
        ours, peer = (next(r for r in own if r.solver == s) for s in ("ccp", "big-M by hand"))
        if ours.objective is None:
            rows.append([name, *"----"])
            continue
        fast, slow = ours.time_to(ours.objective), peer.time_to(ours.objective)
        assert fast is not None
        sign, slow = ("", slow) if slow is not None else ("> ", peer.read + peer.solve)
        rows.append(
            [
                name,
                f"{ours.objective:.8g}",
                f"{fast:.2f}",
                f"{sign}{slow:.1f}",
                f"{sign}{slow / fast:.1f}",
            ]
        )
    return _table(
        ["Problem", "Objective of `ccp`", "`ccp` (s)", "Big-M by hand (s)", "Ratio"], rows
    )


def details(own: list[Measurement]) -> str:
    alone, rows = {r.solver: r for r in own if r.polish is False}, []
    for r in (r for r in own if r.polish is not False):
        plain = alone.get(r.solver)
        rows.append(
            [
                *(r.solver, r.status, _number(r.objective, ".8g"), _number(r.reliability, ".3f")),
                *(f"{r.build:.2f}", f"{r.read:.2f}", f"{r.solve:.2f}", f"{r.mebibytes:.0f}"),
                *(
                    ("", "")
                    if plain is None
                    else (_number(plain.objective, ".8g"), f"{plain.solve:.2f}")
                ),
            ]
        )
    header = ["Solver", "Status", "Objective", "Reliability", "Build", "Read", "Solve", "MiB"]
    return _table([*header, "Unpolished", "Solve"], rows)


def markdown(runs: dict[str, list[Measurement]]) -> str:
    parts = ["## Time to an equal objective", ratios(runs)]
    for name, own in runs.items():
        parts += [f"## {name}", details(own)]
    return "\n\n".join(parts) + "\n"


def plot(runs: dict[str, list[Measurement]], path: Path) -> None:
    figure = Figure(figsize=(3.6 * len(runs) + 1, 3.8), layout="constrained")
    for ax, (name, own) in zip(figure.subplots(1, len(runs), squeeze=False)[0], runs.items()):
        best = min((r.objective for r in own if r.objective is not None), default=1.0)
        for color, solver in enumerate(("ccp", "ccp_penaltydc", "big-M by hand", "CVaR by hand")):
            run = next(r for r in own if r.solver == solver)
            behind = [max(100 * (value - best) / abs(best), 0) for _, value in run.trace]
            times = [seconds for seconds, _ in run.trace]
            ax.step(times, behind, ".-", where="post", color=f"C{color}", label=solver)
        ax.set_yscale("symlog", linthresh=0.01)
        ax.set(title=name, xscale="log", xlabel="seconds", ylim=(-0.002, 200))
    figure.axes[0].set_ylabel("% behind the best objective")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)
