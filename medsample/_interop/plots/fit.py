"""The picture of a calibration's fit: the data in the predictive band, and the residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from medsample._core.types import Array
from medsample._execution.outputs import split
from medsample._interop.calibration.predictive import Predictive

_DRAWS = 600  # give the band's ends to a tenth of a deviation
_MAX_VARIABLES = 4  # each takes a row of the figure
_MAX_POINTS = 5000  # outputs of all variables together; more are thinned
_BAND = (0.025, 0.975)


@dataclass(frozen=True)
class Fit:
    """One observed variable, along its first axis if it has labels there, or else unravelled."""

    name: str
    axis: str
    along: np.ndarray
    observed: Array
    centre: Array
    bands: dict[str, Array]  # each (2, n)
    unit: Array | None  # the noise's deviation


def summarise_fits(group: Any) -> list[Fit]:
    step = group.sizes["chain"] * group.sizes["draw"] // _DRAWS + 1
    step *= group.sizes["output"] // (10 * _MAX_POINTS) + 1
    predictive = Predictive(group := group.isel(draw=slice(None, None, step)))
    outputs, observed, unit = predictive.outputs(), group["observed"].values, None
    draws = {"outputs": outputs}
    if predictive.has_noise:
        draws = {"new data": predictive.replicates(outputs, np.random.default_rng(0)), **draws}
        unit = np.median(predictive.deviations(), axis=(0, 1))
    fits, form = [], predictive.form
    for part, places in zip(form, split(np.arange(len(observed)), form).values(), strict=True):
        labels = part.axis_labels(0) if len(part.shape) == 1 else None
        is_line = labels is not None and labels.dtype.kind in "iufM"
        along = labels if labels is not None and is_line else np.arange(part.size)
        rows = np.argsort(along)[:: len(observed) // _MAX_POINTS + 1]
        at, axis = places.T.ravel()[rows], is_line and part.dims[0]
        if np.isfinite(observed[at]).any():
            bands = {name: np.quantile(v[..., at], _BAND, axis=(0, 1)) for name, v in draws.items()}
            centre, sd = (
                np.median(outputs[..., at], axis=(0, 1)),
                None if unit is None else unit[at],
            )
            fits.append(
                Fit(part.name, axis or "output", along[rows], observed[at], centre, bands, sd)
            )
    return fits[:_MAX_VARIABLES]


def draw_fit(data: Any, residuals: Any, fit: Fit) -> None:
    for (name, band), alpha in zip(reversed(fit.bands.items()), (0.6, 0.2), strict=False):
        data.fill_between(fit.along, *band, color="C0", alpha=alpha, lw=0, label=f"95% of {name}")
    size = 12 if len(fit.along) < 200 else 3
    data.scatter(fit.along, fit.observed, s=size, color="k", linewidths=0, label="observed")
    data.set_title("The data in the predictive band")
    data.set_ylabel(fit.name, parse_math=False)
    data.legend()
    gaps = (fit.observed - fit.centre) / (1 if fit.unit is None else fit.unit)
    if fit.unit is not None:
        residuals.axhspan(-2, 2, color="C0", alpha=0.12, lw=0)
    residuals.axhline(0, color="C0", lw=1)
    residuals.scatter(fit.along, gaps, s=size, color="k", linewidths=0)
    residuals.set(title="Residuals", ylabel=None if fit.unit is None else "deviations of the noise")
    for axes in (data, residuals):
        axes.set_xlabel(fit.axis, parse_math=False)
