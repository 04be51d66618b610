"""The picture of a run's course."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from medsample._core.checks import import_extra
from medsample._core.types import Array
from medsample._interop.draws import column_labels, flatten_variables
from medsample._interop.plots.columns import choose_columns

_MAX_DRAWS = 4000


def draw_run(course: Any, posterior: Any, parameters: Sequence[int | str] | None) -> Any:
    """Three panels from a result's `exploration` and `posterior` groups."""
    plt = import_extra("matplotlib.pyplot", "plots")
    labels = [str(label) for label in course["parameter"].values]
    shown = choose_columns(labels, parameters, by_default=2)
    if len(shown) > 2:
        raise ValueError(f"`parameters` must be one or two of {labels}, not {parameters!r}.")
    variables = {str(name): variable.values for name, variable in posterior.data_vars.items()}
    columns = [column_labels(variables, 2).index(labels[i]) for i in shown]
    draws = flatten_variables(variables, 2)[:, :, columns].reshape(-1, len(shown))
    points, stages = course["points"].values[:, shown], course["point_stage"].values

    figure, (ladder, med, fit) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    _draw_ladder(ladder, course)
    _draw_med_points(med, points[stages >= 0], course["temperature"].values[stages[stages >= 0]])
    _draw_proposal(fit, draws, points[stages < 0])
    for axes in (med, fit):
        axes.set_xlabel(labels[shown[0]])
        if len(shown) == 2:
            axes.set_ylabel(labels[shown[1]])
    return figure


def _draw_ladder(axes: Any, course: Any) -> None:
    evals = course["n_evals"].values
    axes.semilogy(evals, course["temperature"].values, "o-", color="C3")
    axes.set(title="Cooling and fitting", xlabel="evaluations", xlim=(0, None))
    axes.set_ylabel("temperature", color="C3")
    twin = axes.twinx()
    twin.plot(evals, course["acceptance"].values, "s--", color="C0")
    twin.set_ylim(0, 1)
    twin.set_ylabel("acceptance", color="C0")


def _draw_med_points(axes: Any, points: Array, temperatures: Array) -> None:
    axes.set_title("MED points at each temperature")
    if not len(points):
        note = "The modes were near normal,\nso no tempering was needed."
        axes.text(0.5, 0.5, note, ha="center", va="center", transform=axes.transAxes)
        return
    heat = np.log10(temperatures)
    heights = points[:, 1] if points.shape[1] == 2 else heat
    dots = axes.scatter(points[:, 0], heights, c=heat, s=14, cmap="plasma")
    axes.figure.colorbar(dots, label="log10 temperature")


def _draw_proposal(axes: Any, draws: Array, proposed: Array) -> None:
    low, high = np.quantile(draws, [0.001, 0.999], axis=0)
    margin = np.where(high > low, 0.25 * (high - low), 1.0)
    low, high = low - margin, high + margin
    if draws.shape[1] == 1:
        bins = np.linspace(low[0], high[0], 60)
        axes.hist(draws[:, 0], bins, density=True, color="0.7", label="draws")
        axes.hist(proposed[:, 0], bins, density=True, histtype="step", color="C1", label="proposal")
    else:
        thinned = draws[:: max(1, len(draws) // _MAX_DRAWS)]
        axes.scatter(*thinned.T, s=6, color="0.55", linewidths=0, label="draws")
        axes.scatter(*proposed.T, s=5, color="C1", linewidths=0, label="proposal")
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_title("The proposal over the draws")
    axes.legend(markerscale=2)
