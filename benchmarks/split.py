"""The studies of Krejić, Malaspina and Swaenen, on the survey network."""

from functools import partial

from matplotlib import pyplot

import jaxlm

from .harness import Report, timed
from .problems import survey
from .survey import COLUMNS, cells, measure


def _authors_network(report: Report) -> None:
    report.table(
        "The authors' own network",
        "982 points, from starts of three noise levels, with no stopping rule. Times exclude "
        "compilation. From the truth the cost ends near 380.",
        *("Noise", "Method", "Status", "Steps", "Cost", "Seconds"),
    )
    for noise in ("0.1", "0.5", "1.0"):
        problem, start = survey.load(noise)
        for name, method in (("default", jaxlm.LM()), ("SplitLM(blocks=4)", jaxlm.SplitLM(4))):
            sol, seconds, _ = timed(partial(jaxlm.least_squares, problem, start, method=method), 1)
            status = jaxlm.Status(int(sol.status)).name
            report.row(noise, name, status, sol.steps, f"{sol.cost:,.1f}", seconds)


def main(report: Report) -> None:
    report.text(
        "To the paper's stopping rule, within 200 steps. One run each in a fresh process, with "
        "partitioning, analysis and compilation included."
    )
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    report.table(
        "Time against N", "Full LM is `SplitLM(blocks=1)`.", "Unknowns", "Method", *COLUMNS
    )
    methods = {
        "SplitLM()": {"method": jaxlm.SplitLM()},
        "full LM": {"method": jaxlm.SplitLM(1, correction=False)},
        "CG(SplitPreconditioner())": {"linear_solver": jaxlm.CG(jaxlm.SplitPreconditioner())},
    }
    sizes = 100_000, 1_000_000
    for name, options in methods.items():
        runs = [measure(size, max_steps=200, **options) for size in sizes]
        for size, run in zip(sizes, runs, strict=True):
            report.row(f"{size:,}", name, *cells(run))
        left.loglog(sizes, [run.seconds for run in runs], "o-", label=name)

    report.table("Time against K, with and without β", "100,000 unknowns.", "K", "β", *COLUMNS)
    counts = 2, 15, 100, 1000
    for name, correction in (("optimal", True), ("zero", False)):
        runs = [
            measure(100_000, method=jaxlm.SplitLM(k, correction), max_steps=200) for k in counts
        ]
        for k, run in zip(counts, runs, strict=True):
            report.row(k, name, *cells(run))
        right.semilogx(counts, [run.seconds for run in runs], "o-", label=f"β {name}")
    left.set(xlabel="unknowns", ylabel="seconds")
    right.set(xlabel="blocks K, at 100,000 unknowns", ylabel="seconds", ylim=0)
    left.legend()
    right.legend()
    report.plot(figure, "split", "Time against size and against the number of blocks")
    _authors_network(report)
