"""How messages speak to one kind of user: their names, their units and their remedies."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from medsample._core.types import Array
from medsample._execution.journal_errors import START_AFRESH

_MAX_SHOWN = 60  # values of one array: above the samplers' limit, so a point is shown whole


@dataclass(frozen=True)
class Wording:
    """The defaults suit a function with `bounds` or `x0`. An adapter gives its own.

    A remedy is a lower-case command with no full stop, to be set into a sentence.
    """

    limit: str = "set narrower `bounds`"  # how to limit a parameter's range
    start: str = "pass `x0`"  # how to give a point to start from
    # From points (n, p) as the function gets them to the user's variables, each (n, ...).
    # It must pickle. None if the two are the same.
    variables: Callable[[Array], Mapping[str, Any]] | None = None
    # How to keep mass that lies too near a bound for floats.
    singular: str = "give that parameter a less extreme prior, or work with its logarithm or logit"
    effort: str = "`options=ms.SampleOptions(effort=4)`"  # what to pass for a more thorough run
    resume: str = "with a `checkpoint`, nothing is evaluated twice"
    afresh: str = START_AFRESH
    cube_edge: str = "widen that prior, or give it as `prior`, which has no such edge"
    no_blobs: str = "return no blobs, for draws from the surrogate"  # empty if they cannot

    def show(self, point: Array, names: tuple[str, ...] | None) -> str:
        """A point of shape (p,), with enough digits to call the function there again."""
        point = np.asarray(point, dtype=float)
        if self.variables is not None:
            with np.errstate(all="ignore"):
                named = {name: value[0] for name, value in self.variables(point[None]).items()}
        elif names is not None:
            named = dict(zip(names, point, strict=True))
        else:
            return _digits(point)
        return "(" + ", ".join(f"{name}={_digits(value)}" for name, value in named.items()) + ")"


PLAIN_WORDING = Wording(
    singular="take its prior out of the function and pass it as `prior`, which counts that mass"
)
PRIOR_WORDING = Wording(limit="narrow or truncate the `prior`")


def _digits(value: Any) -> str:
    value = np.asarray(value)
    if value.size <= _MAX_SHOWN:
        return str(value.tolist())
    return np.array2string(value.ravel(), sys.maxsize, separator=", ", threshold=_MAX_SHOWN)
