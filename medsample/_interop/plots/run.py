"""The picture of a run's course."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from medsample._core.checks import import_extra
from medsample._core.types import Array
from medsample._interop.draws import column_labels, flatten_variables
from medsample._interop.plots.columns import choose_columns
from medsample._interop.plots.fit import draw_fit, summarise_fits

_MAX_DRAWS = 4000
_STAGES = "search and first fit", "further fitting", "sampling"
_SHADES = "#fde9cf", "#dcefd9", "#e4ecf7"
_MIN_ERROR = 1e-4  # smaller ones would only stretch the axis


def draw_run(
    course: Any,
    posterior: Any,
    stats: Any,
    parameters: Sequence[int | str] | None,
    outputs: Any = None,
) -> Any:
    """Two panels, or three if the exact route tempered. A simulator's `outputs` get more rows."""
    plt = import_extra("matplotlib.pyplot", "plots")
    labels = [str(label) for label in course["parameter"].values]
    shown = choose_columns(labels, parameters, by_default=2)
    if len(shown) > 2:
        raise ValueError(f"`parameters` must be one or two of {labels}, not {parameters!r}.")
    variables = {str(name): variable.values for name, variable in posterior.data_vars.items()}
    columns = [column_labels(variables, 2).index(labels[i]) for i in shown]
    draws = flatten_variables(variables, 2)[:, :, columns].reshape(-1, len(shown))
    points, stages = course["points"].values[:, shown], course["point_stage"].values

    is_surrogate = "error" in course
    count = 3 if (stages >= 0).any() and not is_surrogate else 2
    fits = [] if outputs is None else summarise_fits(outputs)
    heights = [3.0] * len(fits) + [4.0]
    figure = plt.figure(figsize=(4.5 * count, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 2 * count, height_ratios=heights)
    panels = [figure.add_subplot(grid[-1, 2 * i : 2 * i + 2]) for i in range(count)]
    for row, fit in enumerate(fits):
        draw_fit(figure.add_subplot(grid[row, :count]), figure.add_subplot(grid[row, count:]), fit)
    if is_surrogate:
        _draw_learning(panels[0], course, posterior.attrs)
        layers = {"learnt from": points[stages >= 0], "tested on": points[stages < 0]}
        _draw_over(panels[1], draws, layers, "The evaluations over the draws")
    else:
        is_hamiltonian = posterior.attrs.get("route") == "hamiltonian"
        fitted = "fitted normal" if is_hamiltonian else "proposal"
        _draw_stages(panels[0], course, posterior.attrs["n_evals"], stats["acceptance_rate"].values)
        _draw_over(panels[-1], draws, {fitted: points[stages < 0]}, f"The {fitted} over the draws")
    if count == 3:
        temperatures = course["temperature"].values[stages[stages >= 0]]
        _draw_med_points(panels[1], points[stages >= 0], temperatures)
    for axes in panels[1:]:
        axes.set_xlabel(labels[shown[0]])
        if len(shown) == 2:
            axes.set_ylabel(labels[shown[1]])
    return figure


def _draw_learning(axes: Any, course: Any, attrs: Any) -> None:
    evals, temperatures = course["n_evals"].values, course["temperature"].values
    if (temperatures > 1).any():
        axes.semilogy(evals, temperatures, color="C3", label="temperature")
    errors = np.maximum(course["error"].values, _MIN_ERROR)
    axes.semilogy(evals, errors, ".-", color="C0", label="its own error in the log-density")
    measured = max(attrs["total_variation"], _MIN_ERROR)
    axes.semilogy(attrs["n_evals"], measured, "*", color="C2", ms=12, label="total variation")
    axes.set(title="Learning the surrogate", xlabel="evaluations", xlim=(0, None))
    axes.legend()


def _draw_stages(axes: Any, course: Any, total: int, rates: Array) -> None:
    evals, temperatures = course["n_evals"].values, course["temperature"].values
    edges = np.r_[0, evals[[0, -1]] if len(evals) else [total, total], total]
    for name, start, end, shade in zip(_STAGES, edges, edges[1:], _SHADES, strict=False):
        if end > start:
            axes.axvspan(start, end, color=shade, linewidth=0, label=name)
    axes.plot(evals, course["acceptance"].values, "s--", color="C0")
    axes.plot(edges[2:], [rates.mean()] * 2, color="C0", linewidth=2)
    axes.set(title="Where the evaluations went", xlabel="evaluations", xlim=(0, total), ylim=(0, 1))
    axes.locator_params(axis="x", nbins=4)
    axes.legend(loc="lower left")
    axes.set_ylabel("acceptance", color="C0")
    if (temperatures > 1).any():
        twin = axes.twinx()
        twin.semilogy(evals, temperatures, "o-", color="C3")
        twin.set_ylabel("temperature", color="C3")


def _draw_med_points(axes: Any, points: Array, temperatures: Array) -> None:
    axes.set_title("MED points at each temperature")
    log_temperatures = np.log10(temperatures)
    heights = points[:, 1] if points.shape[1] == 2 else log_temperatures
    dots = axes.scatter(points[:, 0], heights, c=log_temperatures, s=14, cmap="plasma")
    axes.figure.colorbar(dots, label="log10 temperature")


def _draw_over(axes: Any, draws: Array, layers: dict[str, Array], title: str) -> None:
    low, high = np.quantile(draws, [0.001, 0.999], axis=0)
    margin = np.where(high > low, 0.25 * (high - low), 1.0)
    low, high = low - margin, high + margin
    if draws.shape[1] == 1:
        bins = np.linspace(low[0], high[0], 60)
        axes.hist(draws[:, 0], bins, density=True, color="0.7", label="draws")
    else:
        thinned = draws[:: max(1, len(draws) // _MAX_DRAWS)]
        axes.scatter(*thinned.T, s=6, color="0.55", linewidths=0, label="draws")
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    for colour, (label, points) in zip(("C1", "C2"), layers.items(), strict=False):
        if draws.shape[1] == 2:
            axes.scatter(*points.T, s=8, color=colour, linewidths=0, label=label)
        elif ((points > low) & (points < high)).any():
            axes.hist(points[:, 0], bins, density=True, histtype="step", color=colour, label=label)
    axes.set_title(title)
    axes.legend(markerscale=2)
