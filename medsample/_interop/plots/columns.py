"""Read the `parameters` argument that plots share."""

from collections.abc import Sequence

import numpy as np


def choose_columns(
    labels: Sequence[str], parameters: Sequence[int | str] | None, by_default: int
) -> list[int]:
    """The columns that `parameters` names or indexes. None takes the first `by_default`."""
    if parameters is None:
        return list(range(min(by_default, len(labels))))
    listed = [parameters] if isinstance(parameters, str | int | np.integer) else list(parameters)
    chosen = [labels.index(entry) if entry in labels else entry for entry in listed]
    if not chosen or not all(entry in range(len(labels)) for entry in chosen):
        raise ValueError(
            f"`parameters` must be among {list(labels)}, or their indices, not {parameters!r}."
        )
    return [int(entry) for entry in chosen]
