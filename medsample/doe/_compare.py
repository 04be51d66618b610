"""Designs side by side: a table of their measures, and a plot of their projections."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.checks import import_extra
from medsample._core.float_errors import shielded
from medsample.doe import _measures as measures
from medsample.doe._box import Box, as_points, in_order_of, unit_design
from medsample.doe._minimax import minimax_distance

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_PLOTTED_INPUTS = 12


def _measure_all(x: ArrayLike, bounds: Any) -> dict[str, float]:
    unit, _ = unit_design(x, bounds, min_rows=2)
    tree_mean, tree_std = measures.spanning_tree_measure(unit)
    return {
        "n": len(unit),
        "min_distance": measures.min_distance(unit),
        "minimax_distance": minimax_distance(unit),
        "phi_p": measures.phi_p(unit),
        "potential_energy": measures.potential_energy(unit),
        "maxpro_measure": measures.maxpro_measure(unit),
        "spanning_tree_mean": tree_mean,
        "spanning_tree_std": tree_std,
        "discrepancy_cd": measures.discrepancy(unit),
        "discrepancy_wd": measures.discrepancy(unit, method="WD"),
        "discrepancy_l2_star": measures.discrepancy(unit, method="L2-star"),
        "discrepancy_unanchored": measures.discrepancy(unit, method="unanchored"),
        "kl_divergence": measures.kl_divergence(unit),
        "max_correlation": measures.max_correlation(unit),
    }


@shielded
def compare_designs(designs: Mapping[str, ArrayLike], *, bounds: Any = None) -> "pd.DataFrame":
    """Tabulate the measures of several designs.

    Parameters
    ----------
    designs : dict of name to array_like, shape (n, d)
    bounds
        The box that they share, as for `discrepancy`.

    Returns
    -------
    pandas.DataFrame
        A row for each design, and a column for each measure at its default settings. Higher is
        better for `min_distance` and `spanning_tree_mean`, and lower for the others.

    Examples
    --------
    >>> from medsample import doe
    >>> table = doe.compare_designs({"grid": doe.grid(4, 2), "lattice": doe.lattice(16, 2)})
    >>> table["discrepancy_cd"].idxmin()
    'lattice'
    """
    import pandas as pd

    if not isinstance(designs, Mapping) or not designs:
        raise TypeError('`designs` must be a dict of designs by name, such as {"first": x}.')
    rows = []
    for name, design in designs.items():
        try:
            rows.append(_measure_all(design, bounds))
        except ValueError as error:
            raise ValueError(f"In `designs`, {name!r} is not valid. {error}") from error
    return pd.DataFrame(rows, index=list(designs))


@shielded
def plot_projections(
    x: ArrayLike, *, bounds: Any = None, names: Sequence[str] | None = None
) -> "Figure":
    """Plot each pair of inputs, with each input alone on the diagonal. It needs Matplotlib.

    Parameters
    ----------
    x : array_like, shape (n, d)
        At most 12 inputs.
    bounds
        As for `discrepancy`.
    names : sequence of str, optional
        Labels for the inputs. By default, the columns of a DataFrame or the keys of `bounds`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from medsample import doe
    >>> figure = doe.plot_projections(doe.hammersley(20, 3))
    >>> len(figure.axes)
    6
    """
    x = in_order_of(bounds, x)
    points = as_points("x", x)
    n, d = points.shape
    if d > MAX_PLOTTED_INPUTS:
        raise ValueError(f"`x` has {d} inputs. Choose at most {MAX_PLOTTED_INPUTS} to plot.")
    box = Box.parse(bounds, d)
    box.to_unit("x", points)
    default = list(bounds) if isinstance(bounds, Mapping) else [f"x{k}" for k in range(d)]
    labels = list(getattr(x, "columns", default) if names is None else names)
    if len(labels) != d:
        raise ValueError(f"`names` must have one label for each of {d} inputs, not {len(labels)}.")

    pyplot = import_extra("matplotlib.pyplot", "plots")
    figure = pyplot.figure(figsize=(1.5 + 1.6 * d,) * 2, layout="constrained")
    limits = np.column_stack([box.lower - 0.04 * box.width, box.upper + 0.04 * box.width])
    for row, column in zip(*np.tril_indices(d), strict=True):
        axes = figure.add_subplot(d, d, row * d + column + 1, xlim=limits[column])
        if row == column:
            axes.vlines(points[:, row], 0, 1, linewidth=min(1.0, 40 / n))
            axes.set_yticks([])
        else:
            axes.scatter(points[:, column], points[:, row], s=float(np.clip(600 / n, 2, 20)))
            axes.set(ylim=limits[row], ylabel=labels[row] if column == 0 else "")
        axes.set_xlabel(labels[column] if row == d - 1 else "")
        axes.tick_params(labelbottom=row == d - 1, labelleft=column == 0)
    return figure
