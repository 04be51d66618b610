"""Charts of the summary: one line for each problem, and one marker for each sampler."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from benchmarks.peers.tables import OURS

# label: (marker, colour), from the Okabe-Ito palette, which suits colour-blind readers
STYLES = {
    "medsample chain (bulk ESS)": ("o", "#D55E00"),
    "medsample weighted (Kish ESS)": ("*", "#D55E00"),
    "emcee (bulk ESS)": ("s", "#0072B2"),
    "dynesty (Kish ESS)": ("^", "#009E73"),
    "nautilus (Kish ESS)": ("D", "#56B4E9"),
    "pocoMC (Kish ESS)": ("v", "#CC79A7"),
    "PyMC-SMC (bulk ESS)": ("P", "#555555"),
}
# file name: {figure: axis label}
CHARTS = {
    "peers-headline.png": {
        "ess_per_s": "Effective draws per CPU-second",
        "ess_per_1k": "Effective draws per 1,000 evaluations",
    },
    "peers-accuracy.png": {
        "gap": "Gap (worst seed)",
        "log_z_error": "log Z error (worst seed)",
        "error_x_evals": "Moment error × evaluations",
    },
    "peers-cost.png": {"evals": "Evaluations", "cpu": "CPU seconds", "peak_mb": "Peak memory (MB)"},
}


def label_of(row):
    part = {"bulk": " chain", "Kish": " weighted"}[row.kind] if row.sampler == OURS else ""
    return f"{row.sampler}{part} ({row.kind} ESS)"


def marker_style(label, filled=True):
    marker, colour = STYLES[label]
    return {
        "marker": marker,
        "markersize": {"*": 12, "o": 8}.get(marker, 6.5),
        "color": colour,
        "markerfacecolor": colour if filled else "none",
        "linestyle": "none",
    }


def tick_label(value, _):
    return f"{value:,.0f}" if value >= 1 else f"{value:g}"


def draw_panel(axes, summary, figure, title):
    for line, rows in enumerate(summary.values()):
        if line % 2 == 0:
            axes.axhspan(line - 0.5, line + 0.5, color="0.955", linewidth=0, zorder=0)
        for row in rows:
            if row.kind and row.figures.get(figure, 0) > 0:
                label = label_of(row)
                nudge = 0.08 * (list(STYLES).index(label) - 3)  # keeps ties visible
                axes.plot(row.figures[figure], line + nudge, **marker_style(label, row.is_right))
    if axes.lines:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(tick_label))
        low, high = axes.get_xlim()
        if high > 1e7 * low:  # a label on every decade would overlap
            axes.xaxis.set_major_locator(LogLocator(base=100))
        elif high < 30 * low:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_title(title, fontsize=11)
    axes.grid(axis="x", color="0.85", linewidth=0.6)
    axes.tick_params(which="both", length=0, labelsize=9)
    axes.spines[:].set_visible(False)


def note_unfinished(axes, summary):
    for line, rows in enumerate(summary.values()):
        if names := [row.sampler for row in rows if row.kind is None]:
            text = "\n".join(", ".join(names[i : i + 2]) for i in range(0, len(names), 2))
            place = axes.get_yaxis_transform()
            axes.text(1.03, line, text, transform=place, va="center", fontsize=8, color="0.35")
    if axes.texts:
        axes.text(1.03, 1.015, "Unfinished", transform=axes.transAxes, fontsize=9, color="0.35")


def draw_chart(summary, panels, path):
    chart = Figure(figsize=(5 + 2.5 * len(panels), 1.5 + 0.4 * len(summary)), layout="constrained")
    all_axes = chart.subplots(1, len(panels), sharey=True, gridspec_kw={"wspace": 0.04})
    for axes, (figure, title) in zip(all_axes, panels.items(), strict=True):
        draw_panel(axes, summary, figure, title)
    all_axes[0].set_yticks(range(len(summary)), list(summary))
    all_axes[0].set_ylim(len(summary) - 0.5, -0.5)
    note_unfinished(all_axes[-1], summary)
    shown = {label_of(row) for rows in summary.values() for row in rows if row.kind}
    keys = [Line2D([], [], label=name, **marker_style(name)) for name in STYLES if name in shown]
    hollow = {"marker": "o", "color": "0.35", "markerfacecolor": "none", "linestyle": "none"}
    keys.append(Line2D([], [], label="hollow: wrong or often unfinished", **hollow))
    chart.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    chart.savefig(path, dpi=130)


def draw_charts(summary, folder, headline_only=False):
    for name in list(CHARTS)[: 1 if headline_only else None]:
        draw_chart(summary, CHARTS[name], folder / name)
