"""Let code that holds no evaluator, such as a long fit, obey `max_seconds`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def check_clock() -> None:
    """Raise `BudgetExhausted` if the innermost open evaluator is out of time. It is cheap."""
    if check := _check.get():
        check()


@contextmanager
def use_clock(check: Callable[[], None] | None) -> Iterator[None]:
    """Have `check_clock` call `check`. None lets work finish that a stopped run still needs."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)
