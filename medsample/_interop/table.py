"""Tables of draws as people hold them: which columns are parameters, and which form a vector."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from medsample._core.types import Array, Indices

_CHAIN, _DRAW = ("chain", "walker"), ("draw", "iteration")
_ROW_NUMBER = re.compile(r"unnamed: \d+|index|")  # as pandas and R write an index to CSV
_LOG_DENSITY = {"lp": 1, "lp__": 1, "minuslogpost": -1}  # with the sign of each
_WEIGHT = ("weight", "weights")
_AFTER_WEIGHT = ("minuslogpost", "like", "loglike", "minusloglike")  # in cobaya's or GetDist's
_COBAYA = re.compile(r"(minuslogprior|chi2)(_.*)?|.*\*")  # a star marks a derived parameter
_NORMALISED = 1e-6  # relative: a sum of weights kept to six digits, and rarely one by chance
# Some of these could name a parameter, so they count only beside one that could not.
_NUTS_ONLY = {"diverging", "tree_depth", "reached_max_treedepth", "perf_counter_diff"}
_NUTS = _NUTS_ONLY | {
    *("acceptance_rate", "divergences", "energy", "energy_error", "index_in_trajectory"),
    *("largest_eigval", "max_energy_error", "n_steps", "perf_counter_start", "process_time_diff"),
    *("smallest_eigval", "step_size", "step_size_bar"),
}
_ARVIZ_HEADER = re.compile(r"\('(\w+)', '([^']+)'.*\)")  # ('posterior', 'w[0]', 0)
_ENTRY = r"(?:\[(.+)\]|\.(\d+(?:\.\d+)*))"  # w[1,2] or w.1.2


class Table(NamedTuple):
    """Rows stay in the order given, so that weights and indices still count them."""

    columns: dict[str, np.ndarray]  # each of shape (chain, draw, ...)
    chains: tuple[Indices, ...] = ()  # if all rows are given as one chain: each true chain's


def read_table(source: Any) -> Table | None:
    """A data frame, a record array, a dict of columns, or cobaya's or GetDist's own. Else None."""
    import pandas as pd

    index = None
    if hasattr(type(source), "to_getdist"):
        source = source.data
    if hasattr(type(source), "getParamNames"):
        names = [p.name + "*" * p.isDerived for p in source.getParamNames().names]
        like = np.zeros(source.numrows) if source.loglikes is None else source.loglikes
        pairs = [("weight", source.weights), ("like", like)]
        pairs += zip(names, source.samples.T, strict=True)
    elif isinstance(source, pd.DataFrame):
        levels = [n for n in source.index.names if _plain(str(n)) in _CHAIN + _DRAW + _WEIGHT]
        pairs = [(n, source.index.get_level_values(n)) for n in levels if n not in source.columns]
        pairs, index = [*pairs, *source.items()], source.index.to_numpy()
    elif isinstance(source, np.ndarray) and source.dtype.names:
        pairs = [(name, source[name]) for name in source.dtype.names]
    elif hasattr(type(source), "columns"):  # as an array, a Polars frame would lose its names
        pairs = [(name, source[name]) for name in getattr(source, "column_names", source.columns)]
    elif isinstance(source, Mapping) and not hasattr(type(source), "attrs"):
        pairs = list(source.items())
    else:
        return None
    if index is not None and pairs and pairs[0][0] == "#" and pd.isna(pairs[-1][1]).all():
        # The mark before cobaya's header was read as a name, and moved each name one column on.
        pairs = [(name, values) for (_, values), (name, _) in pairwise(pairs)]
    columns: dict[str, np.ndarray] = {}
    for header, values in pairs:
        if (name := _column_name(header)) in columns:
            raise ValueError(f"`draws` has two columns called {name!r}. Rename or drop one.")
        columns[name] = _numeric_if_possible(name, values)
    columns = _with_chain_axis(columns)
    return Table(columns, chain_rows(columns, index))


def join_tables(tables: Sequence[Table]) -> Table:
    """The tables end to end, each with chains of its own."""
    shared = [name for name in tables[0].columns if all(name in t.columns for t in tables)]
    chains, parts, start = [], [], 0
    for number, (columns, rows) in enumerate(tables):
        if extra := set(columns) - set(shared) - set(unused_columns(columns)):
            raise ValueError(
                f"In `draws`, chain {number} has the columns {sorted(extra)}, which another lacks. "
                "Give each chain the same columns."
            )
        count, length = next(iter(columns.values())).shape[:2]
        chains += [start + own for own in rows or np.arange(count * length).reshape(count, length)]
        parts.append({k: v.reshape(1, count * length, *v.shape[2:]) for k, v in columns.items()})
        start += count * length
    if differing := [k for k in shared if len({part[k].shape[2:] for part in parts}) > 1]:
        raise ValueError(f"The chains in `draws` differ in the shape of a draw of {differing}.")
    return Table({k: np.hstack([part[k] for part in parts]) for k in shared}, tuple(chains))


def is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "biuf"


def unused_columns(columns: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """The columns that are not parameters: text, counters and the sampler's statistics."""
    statistics = {*_LOG_DENSITY, *(_NUTS if _NUTS_ONLY & set(columns) else ())}
    if is_cobaya := _is_cobaya(columns):
        statistics |= {name for name in columns if _plain(name) in _AFTER_WEIGHT}
    unused = tuple(
        name
        for name, values in columns.items()
        if name.endswith("__")
        or name in statistics
        or (is_cobaya and _COBAYA.fullmatch(name))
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


def log_density_column(columns: Mapping[str, np.ndarray]) -> Array | None:
    """The sampler's log posterior, shape (chain, draw), if it kept that."""
    for name, sign in _LOG_DENSITY.items():
        if name in columns and is_numeric(columns[name]) and columns[name].ndim == 2:
            return sign * columns[name].astype(float)
    return None


def weight_column(table: Table) -> tuple[str | None, bool]:
    """The column that could hold the rows' weights, and whether the table shows that it does."""
    columns = table.columns
    name = next((n for n, v in columns.items() if _plain(n) in _WEIGHT and v.ndim == 2), None)
    if name is None or _is_cobaya(columns):
        return name, name is not None
    values = columns[name]
    # Samplers that number their draws, or keep an `lp`, do not weight them.
    if any(_plain(n) in ("lp", *_DRAW) for n in columns) or len(values) > 1 or len(columns) == 1:
        return None, False
    if not (is_numeric(values) and values.size and (values >= 0).all() and values.max() < np.inf):
        return None, False
    are_counts = values.min() == 1 and (values % 1 == 0).all()
    sums = (1, len(table.chains), values.size)
    return name, bool(are_counts or np.isclose(values.sum(), sums, _NORMALISED, 0).any())


def chain_rows(columns: Mapping[str, np.ndarray], index: Any = None) -> tuple[Indices, ...]:
    """Each chain's rows in the order of sampling, as far as counters or an `index` show it."""
    import pandas as pd

    if {len(values) for values in columns.values()} != {1}:
        return ()
    counters = {n: v[0] for n, v in columns.items() if _is_counter(n, v)}
    blank = np.zeros(next(iter(columns.values())).shape[1])
    chain = next((counters.pop(n) for n in list(counters) if _plain(n) in _CHAIN), blank)
    labels = pd.factorize(chain, use_na_sentinel=False)[0]
    clocks = [counters[n] for n in sorted(counters, key=lambda n: _plain(n) not in _DRAW)]
    clocks = [clock for clock in (*clocks, index) if clock is not None and is_numeric(clock)]
    chains = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        # Numbers that repeat come from joined runs, whose order is better left as it is.
        times = (clock[rows] for clock in clocks if len(np.unique(clock[rows])) == len(rows))
        chains.append(rows[np.argsort(next(times, rows))])
    return tuple(chains)


def join_entries(columns: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
    """The variable `name`, shape (chain, draw, ...), from a column for each of its entries.

    Numbers are put in order wherever they start, and labels are taken as they come.
    """
    entries = {}
    for column, values in columns.items():
        if (match := re.fullmatch(re.escape(name) + _ENTRY, column)) and values.ndim == 2:
            index = re.split(r"\s*,\s*|\]\[", match[1]) if match[1] else None
            entries[tuple(index or match[2].split("."))] = column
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
    seconds = {shape[1] if len(shape) > 1 else 0 for shape in shapes}
    # Chains are never more than their draws, so (4, 100) beside (4, 90) is a mistake.
    if len({s[0] for s in shapes}) == 1 and len(seconds) > 1 and shapes[0][0] > min(seconds):
        return {name: values[None] for name, values in columns.items()}
    return {name: np.atleast_2d(values) for name, values in columns.items()}


def _column_name(header: Any) -> str:
    name = str(header).strip("\ufeff \t\r").lstrip("# ")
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


def _is_cobaya(columns: Mapping[str, np.ndarray]) -> bool:
    names = [_plain(name) for name, values in columns.items() if not _is_counter(name, values)]
    is_getdist = len(names) > 1 and names[0] in _WEIGHT and names[1] in _AFTER_WEIGHT
    return is_getdist or "minuslogpost" in names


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
