"""Call JAX on a few sizes of batch only, since it compiles afresh for each size."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# A batch wastes at most three quarters of its rows, and a function is compiled at most four times.
SIZES = (16, 64, 256, 1024)


class Padded:
    """A pure function of rows, called on batches that are padded with copies of their last row.

    If 1 is among the sizes, batches are cut to fit and no row is spare.
    """

    def __init__(self, function: Callable[..., Any], sizes: Sequence[int] = SIZES) -> None:
        self._function, self._sizes = function, sizes

    def __call__(self, rows: Any, *args: Any, **kwargs: Any) -> Any:
        """`rows` is an array, or a dict or list of them, and so is the result."""
        from jax import tree

        parts: list[Any] = []
        left = np.arange(len(tree.leaves(rows)[0]))
        while len(left) or not parts:
            fitting = [size for size in self._sizes if size <= len(left)]
            step = fitting[-1] if 1 in fitting else self._sizes[-1]
            parts.append(self._part(rows, left[:step], args, kwargs))
            left = left[step:]
        return parts[0] if len(parts) == 1 else tree.map(lambda *p: np.concatenate(p), *parts)

    def _part(self, rows: Any, chosen: np.ndarray, args: Any, kwargs: Any) -> Any:
        from jax import tree

        size = next(size for size in self._sizes if size >= len(chosen))
        padded = np.pad(chosen, (0, size - len(chosen)), "edge") if len(chosen) else chosen
        result = self._function(tree.map(lambda a: np.asarray(a)[padded], rows), *args, **kwargs)
        # A result of another shape is left whole, for the evaluator to report.
        return tree.map(
            lambda a: np.array(a)[: len(chosen)] if np.shape(a)[:1] == (size,) else np.array(a),
            result,
        )


def is_jitted(function: Any) -> bool:
    """Whether `jax.jit` made it. It then has no side effects, so spare rows do no harm."""
    return type(function).__name__ == "PjitFunction"
