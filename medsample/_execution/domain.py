"""What the evaluator must know of a function's parameters."""

from typing import Protocol

from medsample._core.types import Array, Mask


class Domain(Protocol):
    """The bounds and names of p parameters, in the user's own coordinates."""

    @property
    def low(self) -> Array: ...

    @property
    def high(self) -> Array: ...

    @property
    def names(self) -> tuple[str, ...] | None: ...

    @property
    def labels(self) -> tuple[str, ...]: ...

    def __len__(self) -> int: ...

    def contains(self, x: Array) -> Mask: ...
