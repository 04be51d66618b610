"""Check the draws that `bridge_sampling` is given."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from medsample._core.checks import check_count
from medsample._core.types import Array
from medsample._evidence.bridge_chains import warm_up_length
from medsample._interop.draws import Draws, column_labels, read_draws


def read_after_warm_up(source: Any, discard: int | None) -> Draws:
    """The draws, without the first `discard` of each chain. None drops only emcee's warm-up."""
    draws = read_draws(source).in_chains()
    if discard is None:
        if draws.log_density is None or not draws.from_emcee:
            return draws
        discard = warm_up_length(draws.log_density)
    elif (discard := check_count("discard", discard, 0)) >= draws.shape[1]:
        raise ValueError(
            f"`discard` is {discard}, but the chains have {draws.shape[1]} draws. Discard fewer."
        )
    variables = {name: values[:, discard:] for name, values in draws.variables.items()}
    return replace(draws, variables=variables, log_density=None)


def unbounded_like(
    draws: Draws, var_names: Sequence[str] | None, names: Any, as_dict: bool
) -> tuple[Any, Array]:
    """The `names` and `x0` of a function that takes whatever the draws hold, with no bounds."""
    labels = column_labels(draws.pick(var_names), 2)
    if names is None and as_dict and draws.named:
        names = labels
    return names, np.zeros(len(labels) if names is None else np.size(names))
