"""Tables of draws as people hold them: which columns are parameters, and which form a vector."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from medsample._core.types import Indices

_CHAIN = ("chain", "chain_id", "chain_idx", "walker")
_DRAW = ("draw", "iteration", "iter", "draw_id", "draw_idx")
_ROW_NUMBER = re.compile(r"unnamed: \d+|index|")  # as pandas and R write an index to CSV
_LOG_DENSITY = ("lp", "lp__", "logp", "log_prob", "log_posterior")
# Some of these could name a parameter, so they count only beside one that could not.
_NUTS_ONLY = {"diverging", "tree_depth", "reached_max_treedepth", "perf_counter_diff"}
_NUTS = _NUTS_ONLY | {
    *("acceptance_rate", "divergences", "energy", "energy_error", "index_in_trajectory"),
    *("largest_eigval", "max_energy_error", "n_steps", "perf_counter_start", "process_time_diff"),
    *("smallest_eigval", "step_size", "step_size_bar"),
}
_MAX_CHAINS = 32  # a first axis any longer, before axes that disagree, counts draws
_ARVIZ_HEADER = re.compile(r"\('(\w+)', '([^']+)'.*\)")  # ('posterior', 'w[0]', 0)
_ENTRY = r"(?:\[(.+)\]|\.(\d+(?:\.\d+)*)|__(\d+(?:_\d+)*))"  # w[1,2], w.1.2 or w__1_2


def table_columns(source: Any) -> dict[str, np.ndarray] | None:
    """The columns of a data frame, a record array, or a dict or list of rows. Else None."""
    import pandas as pd

    if isinstance(source, list) and source and isinstance(source[0], Mapping):
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame):
        levels = [n for n in source.index.names if _plain(str(n)) in _CHAIN + _DRAW]
        pairs = [(n, source.index.get_level_values(n)) for n in levels if n not in source.columns]
        pairs += source.items()
    elif isinstance(source, np.ndarray) and source.dtype.names:
        pairs = [(name, source[name]) for name in source.dtype.names]
    elif hasattr(type(source), "columns"):
        pairs = [(name, source[name]) for name in getattr(source, "column_names", source.columns)]
    elif isinstance(source, Mapping) and not hasattr(type(source), "attrs"):
        pairs = list(source.items())
    else:
        return None
    columns: dict[str, np.ndarray] = {}
    for header, values in pairs:
        if (name := _column_name(header)) in columns:
            raise ValueError(f"`draws` has two columns called {name!r}. Rename or drop one.")
        columns[name] = _numeric_if_possible(name, values)
    return _with_chain_axis(columns)


def is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "biuf"


def unused_columns(columns: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """The columns that are not parameters: text, counters and the sampler's statistics."""
    statistics = {*_LOG_DENSITY, *(_NUTS if _NUTS_ONLY & set(columns) else ())}
    unused = tuple(
        name
        for name, values in columns.items()
        if name.endswith("__")
        or name in statistics
        or (values.dtype.kind == "f" and np.isnan(values).all() and len(columns) > 1)  # empty
        or re.search("[;\t]", name)  # a whole header, read with the wrong separator
        or _is_counter(name, values)
        or not (is_numeric(values) or _has_numbers(values))
    )
    if len(unused) == len(columns) > 0:
        raise ValueError(
            f"`draws` has no numeric column that could be a parameter, only {list(columns)}. If it "
            "was read from a file, check the `sep`, `comment` and `header` that it was read with."
        )
    return unused


def log_density_column(columns: Mapping[str, np.ndarray]) -> str | None:
    present = [name for name in _LOG_DENSITY if name in columns]
    return next((n for n in present if is_numeric(columns[n]) and columns[n].ndim == 2), None)


def chain_rows(columns: Mapping[str, np.ndarray]) -> Indices | None:
    """Row numbers of shape (chain, draw), if a column says which chain each row is from.

    Longer chains lose their first draws.
    """
    import pandas as pd

    counters = {
        _plain(n): v.ravel() for n, v in columns.items() if _is_counter(n, v) and len(v) == 1
    }
    chain, draw = (next((counters[n] for n in ns if n in counters), None) for ns in (_CHAIN, _DRAW))
    if chain is None:
        return None
    labels = pd.factorize(chain, use_na_sentinel=False)[0]
    chains = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    if draw is not None and is_numeric(draw):
        # Numbers that repeat come from joined runs, whose order is better left as it is.
        chains = [
            rows[np.argsort(draw[rows])] if len(np.unique(draw[rows])) == len(rows) else rows
            for rows in chains
        ]
    length = min(map(len, chains))
    return np.array([rows[-length:] for rows in chains])


def join_entries(columns: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
    """The variable `name`, shape (chain, draw, ...), from a column for each of its entries.

    Numbers are put in order wherever they start, and labels are taken as they come.
    """
    entries = {}
    for column, values in columns.items():
        if (match := re.fullmatch(re.escape(name) + _ENTRY, column)) and values.ndim == 2:
            index = re.split(r"\s*,\s*|\]\[", match[1]) if match[1] else None
            entries[tuple(index or re.split("[._]", match[2] or match[3]))] = column
    if len({len(index) for index in entries}) != 1:
        return None
    axes = [list(dict.fromkeys(axis)) for axis in zip(*entries, strict=True)]
    axes = [sorted(axis, key=int) if all(map(str.isdigit, axis)) else axis for axis in axes]
    shape, ordered = tuple(map(len, axes)), []
    for place in np.ndindex(shape):
        key = tuple(axis[at] for axis, at in zip(axes, place, strict=True))
        if key not in entries:
            raise ValueError(f"`draws` has entries of {name!r} but not {list(key)}. Pass them all.")
        ordered.append(require_numeric(entries[key], columns[entries[key]]))
    return np.stack(ordered, axis=-1).reshape(*ordered[0].shape, *shape)


def require_numeric(name: str, values: np.ndarray) -> np.ndarray:
    if is_numeric(values):
        return values
    row = next((i for i, cell in enumerate(values.flat) if not _is_number(cell)), 0)
    raise TypeError(
        f"`draws` must hold real numbers, but {name!r} has {str(values.flat[row])!r} at row {row}. "
        'Mend that value, read decimal commas with `decimal=","`, or leave the column out.'
    )


def _with_chain_axis(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Arrays that share only their first axis are one chain, as NumPyro's `get_samples()` gives."""
    shapes = [values.shape for values in columns.values()]
    is_one_chain = len({s[0] for s in shapes}) == 1 and len({s[:2] for s in shapes}) > 1
    if is_one_chain and shapes[0][0] > _MAX_CHAINS:
        return {name: values[None] for name, values in columns.items()}
    return {name: np.atleast_2d(values) for name, values in columns.items()}


def _column_name(header: Any) -> str:
    name = str(header).strip("\ufeff \t\r")
    if not (match := _ARVIZ_HEADER.fullmatch(name)):
        return name
    # What other groups hold is marked as Stan marks its statistics.
    return match[2] if match[1] == "posterior" else f"{match[2]}__{match[1]}__"


def _numeric_if_possible(name: str, values: Any) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(values))
    except (TypeError, ValueError):
        raise TypeError(f"`draws[{name!r}]` must be an array with rows of equal length.") from None
    try:
        return array.astype(float) if array.dtype.kind in "OUS" else array
    except (TypeError, ValueError):
        return array


def _plain(name: str) -> str:
    return name.strip("._").lower()


def _is_counter(name: str, values: np.ndarray) -> bool:
    is_named = _plain(name) in _CHAIN + _DRAW or _ROW_NUMBER.fullmatch(name.lower())
    if not is_named or values.ndim != 2:
        return False
    return not is_numeric(values) or bool((values[np.isfinite(values)] % 1 == 0).all())


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _has_numbers(values: np.ndarray) -> bool:
    """Whether text is mostly numbers, and so a parameter that was misread."""
    cells = values.ravel()[:: max(1, values.size // 100)]
    spelt = [str(cell).replace(",", ".").replace("\u2212", "-") for cell in cells]
    found = [_is_number(cell) for cell in spelt if cell not in ("nan", "None", "<NA>", "")]
    return values.dtype.kind == "c" or 2 * sum(found) > len(found)
