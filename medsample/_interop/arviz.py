"""Build and read the installed ArviZ's own container, on 0.23 and on 1.x."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from medsample._core.types import Array
from medsample._version import __version__

Variables = Mapping[str, np.ndarray]


def import_arviz() -> Any:
    """ArviZ, without the notice about its next generation that 0.23 gives on import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def build_container(
    groups: Mapping[str, Variables],
    *,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
) -> Any:
    """A container with the given groups, whose variables have shape (chain, draw, ...).

    As in ArviZ, `observed_data` and `constant_data` have no chain or draw.
    """
    az = import_arviz()
    filled = {name: dict(variables) for name, variables in groups.items() if variables}
    # ArviZ 0.23 silently drops groups that it does not know.
    blobs = filled.pop("blobs", None)
    shared = {"coords": dict(coords or {}), "dims": dict(dims or {})}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Mm]ore chains|Found chain dimension", UserWarning)
        if az.__version__.startswith("0."):
            container = az.from_dict(**filled, **shared)
        else:
            container = az.from_dict(filled, **shared)
        if blobs:
            add_group(container, "blobs", az.dict_to_dataset(blobs))
    container["posterior"].attrs.update(
        inference_library="medsample", inference_library_version=__version__
    )
    return container


def add_group(container: Any, name: str, dataset: Any) -> None:
    """Add an `xarray.Dataset` of any layout as a group."""
    if hasattr(container, "add_groups"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The group .* is not defined", UserWarning)
            container.add_groups({name: dataset})
    else:
        container[name] = dataset


def name_columns(points: Array, names: tuple[str, ...] | None) -> dict[str, Array]:
    """One variable a named parameter, or else the single variable `x`."""
    if names is None:
        return {"x": points}
    return {name: points[..., column] for column, name in enumerate(names)}
