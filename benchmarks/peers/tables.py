"""Summarise runs over their seeds, and lay the recorded results out as Markdown tables."""

from dataclasses import dataclass

import numpy as np

from benchmarks.measures import is_right
from benchmarks.peers import records
from benchmarks.peers.samplers import SAMPLERS

OURS = "medsample"
RATIO_TITLES = {
    "ess_per_s": "Effective draws per CPU-second",
    "ess_per_1k": "Effective draws per 1,000 evaluations",
    "error_x_evals": "Squared error of moments × evaluations (lower is better)",
}
NOTES = """\
Figures are medians over the seeds that finished; the gap and the log Z error are the worst.
A run is wrong if its gap exceeds 0.05, or its log Z error exceeds both 0.1 and four of its own
standard errors. Unfinished runs hit the cap on CPU time: with no finished seed, the row gives
the costs up to the cap. Times leave out imports and compilation; peak memory includes imports.

Bulk ESS is the smallest over the parameters. Kish ESS ignores correlation between points, and
so does bulk ESS on SMC's resampled particles; both can flatter. medsample's two rows are the
chain and the weighted sample of the same runs, each charged the whole cost.

The moment error is the mean squared error of each parameter's first two moments, scaled so that
n exact draws give 1/n. Samplers stop at different budgets, so it is multiplied by the evaluations
spent. That compares them at equal evaluations if the error falls as 1/evaluations: exact draws at
one evaluation each give 1. It is noisy over few seeds, and the true moments come from two million
exact draws, so errors near 5e-7 cannot be resolved. For the galaxy mixtures it measures only the
disagreement between exchangeable means, which is a lower bound.
"""


@dataclass(frozen=True)
class Row:
    """One sampler on one problem, under one kind of ESS (None if no run finished)."""

    problem: str
    sampler: str
    version: str
    source: str  # "run", or "rounded" if copied from a printed table
    cap: float
    kind: str | None
    runs: int
    right: int
    unfinished: int
    figures: dict[str, float]

    @property
    def is_right(self):
        """A peer has the benefit of the doubt, and medsample has none."""
        return self.right == self.runs if self.sampler == OURS else 2 * self.right >= self.runs

    @property
    def outcome(self):
        wrong = self.runs - self.right - self.unfinished
        counts = {"right": self.right, "**wrong**": wrong, "unfinished": self.unfinished}
        return ", ".join(f"{count} {label}" for label, count in counts.items() if count)


def run_figures(run, kind):
    figures = {key: run[key] for key in ("evals", "cpu", "peak_mb")}
    if kind is not None:
        sample = run["samples"][kind]
        figures |= sample
        figures["ess_per_s"] = sample["ess"] / run["cpu"]
        figures["ess_per_1k"] = 1000 * sample["ess"] / run["evals"]
        figures["error_x_evals"] = sample["moment_error"] * run["evals"]
        if run["log_z_error"] is not None:
            figures["log_z_error"] = abs(run["log_z_error"])
    return figures


def over_seeds(runs, kind):
    each = [run_figures(run, kind) for run in runs]
    return {
        key: float((np.max if key in ("gap", "log_z_error") else np.median)([f[key] for f in each]))
        for key in (each[0] if each else ())
    }


def rows_for(runs):
    """The rows to record for one sampler's runs on one problem."""
    finished = [run for run in runs if run["status"] == "finished"]
    for kind in finished[0]["samples"] if finished else [None]:
        yield {
            "problem": runs[0]["problem"],
            "version": " and ".join(sorted({run["version"] for run in runs})),
            "cap": min(run["cap"] for run in runs),
            "kind": kind,
            "runs": len(runs),
            "right": sum(is_right(run, kind) for run in finished),
            "unfinished": len(runs) - len(finished),
            **over_seeds(finished or runs, kind),
        }


def record(runs, folder):
    """Write one sampler's runs on one problem, unless one failed: that is no result."""
    if runs and all(run["status"] != "failed" for run in runs):
        records.write(runs[0]["sampler"], rows_for(runs), folder)


def summarise(problems, folder):
    """Map each problem that has any recorded result to its rows."""
    summary = {problem: [] for problem in problems}
    for sampler in SAMPLERS:
        for cells in records.read(sampler, folder):
            labels = {key: cells.pop(key, None) for key in (*records.TEXT, "cap")}
            counts = {key: int(cells.pop(key)) for key in ("runs", "right", "unfinished")}
            if labels["problem"] in summary:
                row = Row(sampler=sampler, **labels, **counts, figures=cells)
                summary[row.problem].append(row)
    return {problem: rows for problem, rows in summary.items() if rows}


def number(value):
    if value is None:
        return "–"
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.{3 if value >= 1 else 2}g}"


def table(title, header, lines):
    lines = [header, ["---"] * len(header), *lines]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def ratio_table(title, summary, figure, is_rival):
    """medsample against the best rival. A ratio above 1 is always in medsample's favour."""
    sign = -1 if figure == "error_x_evals" else 1
    lines = []
    for problem, rows in summary.items():
        peers = [row for row in rows if row.sampler != OURS]
        rivals = [row for row in peers if figure in row.figures and is_rival(row)]
        best = max(rivals, key=lambda row: sign * row.figures[figure], default=None)
        line = [f"`{problem}`", f"{best.sampler} ({best.kind})" if best else "none"]
        line.append(number(best and best.figures[figure]))
        for kind in ("bulk", "Kish"):
            ours = next((r for r in rows if r.sampler == OURS and r.kind == kind), None)
            value = ours and ours.figures[figure]
            line.append(number(value) + (" **not right**" if ours and not ours.is_right else ""))
            line.append(number((value / best.figures[figure]) ** sign if ours and best else None))
        lines.append([*line, str(len(peers))])
    header = ["Problem", "Best peer", "Its figure", "Our chain (bulk)", "Ratio"]
    return table(title, [*header, "Our weighted sample (Kish)", "Ratio", "Peers run"], lines)


def detail_table(summary):
    columns = {
        "evals": "Evaluations", "cpu": "CPU s", "peak_mb": "Peak MB", "ess": "ESS",
        "ess_per_1k": "ESS per 1,000", "ess_per_s": "ESS per s", "gap": "Gap",
        "log_z_error": "log Z error", "error_x_evals": "Moment error × evaluations",
    }  # fmt: skip
    lines = [
        [f"`{problem}`", row.sampler, row.outcome, row.kind or "–"]
        + [number(row.figures.get(key)) for key in columns]
        for problem, rows in summary.items()
        for row in rows
    ]
    return table("Every sampler", ["Problem", "Sampler", "Runs", "Kind", *columns.values()], lines)


def markdown(summary, cold_start=None):
    every = [row for rows in summary.values() for row in rows]
    versions = dict.fromkeys(f"{row.sampler} {row.version}" for row in every)
    caps = sorted({row.cap for row in every})
    parts = [
        f"Versions: {', '.join(versions)}. Cap: {' or '.join(map(number, caps))} CPU-seconds.\n"
        "The best peer is the best of those that were right on at least half of their seeds.\n"
        "A ratio above 1 is in medsample's favour.\n"
    ]
    if rounded := dict.fromkeys(row.sampler for row in every if row.source == "rounded"):
        parts.append(
            f"Some figures of {', '.join(rounded)} are rounded records of earlier runs. "
            "Their times do not compare with times from another machine.\n"
        )
    if cold_start:
        parts.append(
            f"From a cold start, imports and compilation included, medsample's first result on "
            f"`{cold_start['problem']}` took {cold_start['cpu']:.1f} CPU-seconds "
            f"and {cold_start['peak_mb']:.0f} MB.\n"
        )
    for figure, title in RATIO_TITLES.items():
        parts.append(ratio_table(title, summary, figure, lambda row: row.is_right))
    familiar = {
        problem: [row for row in rows if row.sampler in (OURS, "emcee", "dynesty")]
        for problem, rows in summary.items()
    }
    title = "Effective draws per CPU-second against the better of emcee and dynesty, right or wrong"
    parts.append(ratio_table(title, familiar, "ess_per_s", lambda row: True))
    return "\n".join([*parts, detail_table(summary), NOTES])
