"""Keep Ctrl-C from falling between two steps that belong together."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def deferred_interrupt() -> Iterator[None]:
    """Hold a Ctrl-C until the block ends. A second one is not held, in case the block hangs."""
    previous, owner = signal.getsignal(signal.SIGINT), os.getpid()
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return
    is_held = False

    def hold(number: int, frame: FrameType | None) -> None:
        nonlocal is_held
        is_held = not is_held and os.getpid() == owner  # a worker forked in the block inherits this
        if not is_held:
            previous(number, frame)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if is_held:
            previous(signal.SIGINT, None)
