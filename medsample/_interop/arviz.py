"""Build and read the installed ArviZ's own container, on 0.23 and on 1.x."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from medsample._core.errors import warn
from medsample._core.types import Array
from medsample._version import __version__

Variables = Mapping[str, np.ndarray]
AXES = ("chain", "draw")
JACOBIAN = "lp_has_jacobian"  # in the posterior's attrs, when `lp` is of transformed values
_DATA_GROUPS = ("observed_data", "constant_data")


def import_arviz() -> Any:
    """ArviZ, without the notice about its next generation that 0.23 gives on import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import arviz
        except Exception as error:  # 0.23 writes to the user's cache folder as it loads
            raise ImportError(
                f"medsample needs ArviZ, and `import arviz` fails with {error!r}. Reinstall it "
                "with `pip install --force-reinstall arviz`, or, if it cannot write a file, set "
                "XDG_CACHE_HOME to a folder that it can write to."
            ) from error
    return arviz


def build_container(
    groups: Mapping[str, Variables],
    *,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
) -> Any:
    """A container with the given groups, whose variables have shape (chain, draw, ...).

    As in ArviZ, `observed_data` and `constant_data` have no chain or draw. Labels that ArviZ
    would refuse are mended or left out.
    """
    az = import_arviz()
    filled = {name: dict(variables) for name, variables in groups.items() if variables}
    # ArviZ 0.23 silently drops groups that it does not know.
    blobs = filled.pop("blobs", None)
    labels = {dim: _as_labels(values) for dim, values in (coords or {}).items()}
    shared = {"coords": labels, "dims": _dims_that_fit(filled, labels, dims or {})}
    _rename_clashes(filled, shared["dims"])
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


def mark_jacobian(container: Any) -> None:
    """Note that `lp` is the density of transformed values, and not of the posterior's own."""
    container["posterior"].attrs[JACOBIAN] = 1


def _as_labels(values: Any) -> Any:
    """One label an entry. NumPy would take a list of tuples for a matrix."""
    if hasattr(values, "names") or not any(
        isinstance(v, tuple | list | np.ndarray) for v in values
    ):
        return values
    return [str(tuple(np.asarray(v, dtype=object).tolist())) for v in values]


def _dims_that_fit(
    groups: Mapping[str, Variables], coords: Mapping[str, Any], dims: Mapping[str, Any]
) -> dict[str, Any]:
    sizes, kept = {dim: len(labels) for dim, labels in coords.items()}, dict(dims)
    for group, variables in groups.items():
        for name in [name for name in variables if name in kept]:
            shape = np.shape(variables[name])[0 if group in _DATA_GROUPS else 2 :]
            pairs = [(dim, n) for dim, n in zip(kept[name], shape, strict=False) if dim is not None]
            if len(kept[name]) > len(shape) or any(sizes.setdefault(d, n) != n for d, n in pairs):
                warn(
                    f"{name!r} has shape {shape}, which does not fit its dims {kept.pop(name)}, so "
                    "the result holds it without labels. Correct its `dims` in the model."
                )
    return kept


def _rename_clashes(groups: dict[str, dict[str, np.ndarray]], dims: dict[str, Any]) -> None:
    """ArviZ would refuse, or silently drop, a variable that has the name of an axis."""
    for group, variables in groups.items():
        axes = {dim for name in variables for dim in dims.get(name, ())}
        axes |= {f"{name}_dim_{i}" for name, v in variables.items() for i in range(np.ndim(v))}
        axes = set() if group in _DATA_GROUPS else axes | set(AXES)
        for name in [name for name in variables if name in axes or "/" in name]:
            new = unused_name(name.replace("/", "_"), {*variables, *axes})
            warn(f"ArviZ cannot hold a variable called {name!r}, so the result calls it {new!r}.")
            groups[group] = {new if k == name else k: v for k, v in groups[group].items()}
            if name in dims:
                dims[new] = dims[name]


def unused_name(name: str, taken: Collection[Any]) -> str:
    """`name`, with underscores after it until it is not taken."""
    while name in taken:
        name += "_"
    return name


def add_group(container: Any, name: str, dataset: Any) -> None:
    """Add an `xarray.Dataset` of any layout as a group, in place of any of that name."""
    if hasattr(container, "add_groups"):
        if name in container:
            delattr(container, name)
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
