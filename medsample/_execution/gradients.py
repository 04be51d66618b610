"""A user's function and its gradient, called as one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from medsample._core.types import Array
from medsample._execution.returns import Detailed, as_floats, unpack


class JournalLacksGradientsError(ValueError):
    """The run needs gradients, and its journal was written without them."""


@dataclass(frozen=True)
class WithGradient:
    """The user's two functions as one. The gradient is not called where the density is zero."""

    function: Callable[..., Any]
    gradient: Callable[..., Any]

    def __call__(self, x: Array, /, *args: Any, **kwargs: Any) -> Any:
        returned = self.function(x.copy(), *args, **kwargs)
        values = as_floats(unpack(returned, len(x) if x.ndim == 2 else None, False).result)
        if values is None or values.size != x[..., 0].size or not np.isfinite(values).any():
            return returned  # the caller words any error in it
        slopes = as_floats(self.gradient(x, *args, **kwargs))
        if slopes is None or slopes.squeeze().shape != x.squeeze().shape:
            found = "something other than numbers" if slopes is None else f"shape {slopes.shape}"
            raise ValueError(
                f"`gradient` returned {found} for an input of shape {x.shape}. It must return an "
                "array of its input's shape, with one derivative for each parameter."
            )
        return Detailed(returned, slopes.reshape(x.shape))
