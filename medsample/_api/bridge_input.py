"""Settle which of the given draws count, and by how much: their weights and their warm-up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from medsample._core.checks import check_count
from medsample._core.errors import warn
from medsample._core.types import Array
from medsample._core.weights import effective_size
from medsample._evidence.bridge_chains import equal_chains, warm_up_length
from medsample._interop.draws import Draws, column_labels
from medsample._interop.problem import PlainLayout, Problem
from medsample._interop.table import is_numeric

_NEARLY_EVEN = 0.9  # an effective share of the rows: a quantity's spread, or weights of little use


def weigh_by_names(draws: Draws, names: Any) -> Draws:
    """Settle a `weight` column when no target lists every parameter. `names` may list some."""
    if (column := draws.weight) is None or (names is not None and column in np.ravel(names)):
        return draws.weighted(False)
    values = draws.variables[column].ravel()
    if column in draws.unused or effective_size(values) > _NEARLY_EVEN * len(values):
        return draws
    warn(
        f"The column {column!r} may hold weights or a parameter, and was taken as "
        f"{'a parameter' if names is None else 'weights'}. If it is a parameter, list it in "
        "`var_names`. If it holds weights, divide it by its sum."
    )
    return draws.weighted(names is not None)


def weigh_for(draws: Draws, problem: Problem, var_names: Sequence[str] | None) -> Draws:
    """A `weight` column holds weights unless the target takes it as a parameter."""
    parameters, column = problem.parameters, draws.weight
    if column is None or not isinstance(problem.layout, PlainLayout):  # a model may derive one
        return draws.weighted(column in draws.unused and column not in parameters.labels)
    if var_names is not None:
        return draws.weighted(column not in np.ravel(var_names))
    if parameters.names is not None:
        return draws.weighted(column not in parameters.names)
    return draws.weighted(draws.weighted(True).size in (len(parameters), parameters.free.sum()))


def warm_up(draws: Draws, discard: int | None) -> int:
    """How many draws to drop from the start of each chain. By default only emcee's lose any."""
    if discard is None:
        if draws.log_density is None or not draws.from_emcee:
            return 0
        return warm_up_length(draws.log_density)
    longest = max(map(len, draws.rows_by_chain()))
    if (discard := check_count("discard", discard, 0)) >= longest:
        raise ValueError(
            f"`discard` is {discard}, but the chains have {longest} draws. Discard fewer."
        )
    return discard


def equal_draws(draws: Draws, discard: int | None) -> Draws:
    """Chains of equal length and draws of equal weight, in order and after the warm-up."""
    start, weights = warm_up(draws, discard), draws.weights
    chains = [rows[start:] for rows in draws.rows_by_chain() if len(rows) > start]
    numeric = [name for name in draws.names if is_numeric(draws.variables[name])]
    points = np.empty(0) if weights is None else draws.flatten(numeric).reshape(len(weights), -1)
    return draws.at(equal_chains(chains, weights, points))


def unbounded_like(
    draws: Draws, var_names: Sequence[str] | None, names: Any, as_dict: bool
) -> tuple[Any, Array]:
    """The `names` and `x0` of a function that takes whatever the draws hold, with no bounds."""
    labels = column_labels(draws.pick(var_names), 2)
    if names is None and as_dict and draws.named:
        names = labels
    return names, np.zeros(len(labels) if names is None else np.size(names))
