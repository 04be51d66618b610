"""The picture of a model comparison."""

from typing import Any

import numpy as np
import pandas as pd

from medsample._core.checks import import_extra


def draw_comparison(table: pd.DataFrame, ax: Any) -> Any:
    """One row a model, in the table's order, with its probability on the right."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plots")
        ax = pyplot.subplots(figsize=(6.4, 1.4 + 0.4 * len(table)), layout="constrained")[1]
    rows = np.arange(len(table))
    factors = table["log_bayes_factor"].to_numpy(float)
    errors = np.nan_to_num(2 * table["log_bayes_factor_se"].to_numpy(float), posinf=0.0)
    reliable = table["reliable"].to_numpy(bool)
    ax.axvline(0, color="0.75", linewidth=1, zorder=0)
    for chosen, style in (
        (reliable, {"fmt": "o", "color": "C0", "markersize": 5}),
        (~reliable, {"fmt": "x", "color": "C3"}),
    ):
        if (shown := chosen & np.isfinite(factors)).any():
            ax.errorbar(factors[shown], rows[shown], xerr=errors[shown], capsize=3, **style)
    names = zip(table.index, reliable, strict=True)
    ax.set_yticks(rows, [f"{name}" if good else f"{name} (unreliable)" for name, good in names])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    ax.set_xlabel("log Bayes factor against the best model (± 2 standard errors)")
    right = ax.secondary_yaxis("right")
    right.set_yticks(
        rows, [f"{p:.3f}" if not 0 < p < 1e-3 else f"{p:.0e}" for p in table["probability"]]
    )
    right.set_ylabel("probability")
    return ax
