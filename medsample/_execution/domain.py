"""What the evaluator must know of a function's parameters, and how to speak of them."""

from typing import Protocol

from medsample._core.types import Array, Mask

_POINTS_LISTED = 20  # in one message: enough to try again by hand


class Wording(Protocol):
    @property
    def limit(self) -> str:
        """How this user can limit a parameter's range, as a lower-case command."""

    @property
    def afresh(self) -> str:
        """How this user can leave a journal behind, likewise."""


class Domain(Protocol):
    """The bounds and names of p parameters, in the function's own coordinates."""

    @property
    def low(self) -> Array: ...

    @property
    def high(self) -> Array: ...

    @property
    def names(self) -> tuple[str, ...] | None: ...

    @property
    def labels(self) -> tuple[str, ...]: ...

    @property
    def wording(self) -> Wording: ...

    def __len__(self) -> int: ...

    def contains(self, x: Array) -> Mask: ...

    def log_prior(self, x: Array) -> Array: ...

    def show(self, point: Array) -> str: ...


class PointError(Exception):
    """A bad return at a point. Workers do not know the user's terms, so the parent words it."""

    def __init__(self, kind: type[Exception], template: str, point: Array) -> None:
        super().__init__(kind, template, point)

    def worded(self, domain: Domain) -> Exception:
        """The error for the user, with `{point}` and `{limit}` filled in."""
        kind, template, point = self.args
        words = template.replace("{limit}", domain.wording.limit)
        return kind(words.replace("{point}", show(domain, point)))


def show(domain: Domain, point: Array) -> str:
    """A point in the user's terms, or raw if it is their transform that fails there."""
    try:
        return domain.show(point)
    except Exception:
        return str(point.tolist())


def show_all(domain: Domain, x: Array) -> str:
    """The rows of `x`, one a line."""
    lines = [show(domain, point) for point in x[:_POINTS_LISTED]]
    if len(x) > _POINTS_LISTED:
        lines.append(f"and {len(x) - _POINTS_LISTED} more")
    return "\n".join(lines)
