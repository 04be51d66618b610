"""Keep linear algebra on one thread, while the user's function keeps its own setting."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Small products gain nothing from threads, and their rounding would vary with the machine."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
