"""The picture of a design over the points that it was chosen with."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from medsample._core.checks import import_extra
from medsample._core.types import Array
from medsample._interop.plots.columns import choose_columns

_MAX_BACKDROP = 5000


def draw_design(
    points: Array,
    log_density: Array | None,
    backdrop: Array,
    backdrop_log_density: Array | None,
    names: Sequence[str],
    parameters: Sequence[int | str] | None,
    ax: Any,
) -> Any:
    """A panel for each pair of the chosen parameters. A backdrop with no values is of draws."""
    plt = import_extra("matplotlib.pyplot", "plots")
    shown = choose_columns(names, parameters, by_default=4 if ax is None else 2)
    if ax is not None and len(shown) > 2:
        raise ValueError("One `ax` holds two `parameters` at most. Leave `ax` out to plot more.")
    size = max(len(shown) - 1, 1)
    if ax is None:
        inches = max(5.0, 2.6 * size)
        figure, grid = plt.subplots(
            size, size, figsize=(inches, 0.9 * inches), squeeze=False, layout="constrained"
        )
    else:
        figure, grid = ax.figure, np.array([[ax]])
    every = slice(None, None, len(backdrop) // _MAX_BACKDROP + 1)
    label = "draws" if backdrop_log_density is None else "evaluated"
    front, back = points[:, shown], backdrop[every][:, shown]
    labels = [names[i] for i in shown]
    if len(shown) == 1 and log_density is not None and backdrop_log_density is not None:
        front, back = np.c_[front, log_density], np.c_[back, backdrop_log_density[every]]
        labels.append("log-density")
    if len(labels) == 1:
        grid[0, 0].hist(back, bins=50, density=True, color="0.8", label=label)
        grid[0, 0].plot(front, 0 * front, "o", color="C3", clip_on=False, label="design")
        grid[0, 0].set(xlabel=labels[0], ylabel="density")
    else:
        for (row, column), axes in np.ndenumerate(grid):
            if column > row:
                axes.set_visible(False)
                continue
            pair = [column, row + 1]
            _scatter(axes, front[:, pair], back[:, pair], label)
            axes.set_xlabel(labels[column] if row == size - 1 else "")
            axes.set_ylabel(labels[row + 1] if column == 0 else "")
    grid[0, 0].legend(fontsize="small")
    return figure


def _scatter(axes: Any, front: Array, back: Array, label: str) -> None:
    # The search may have ranged so far that the design would shrink to a dot.
    finite = front[np.isfinite(front).all(axis=1)]
    low, high = finite.min(axis=0), finite.max(axis=0)
    reach = np.where(high > low, 0.75 * (high - low), np.inf)
    near = ((back >= low - reach) & (back <= high + reach)).all(axis=1)
    axes.scatter(*back[near].T, s=6, color="0.7", linewidths=0, label=label)
    axes.scatter(*front.T, s=22, color="C3", edgecolors="white", linewidths=0.5, label="design")
