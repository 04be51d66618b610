"""The warning and the control-flow exception that all layers share."""

import contextlib
import inspect
import os
import warnings

_OUR_FRAMES = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)


class MedsampleWarning(UserWarning):
    """A result is doubtful. The message gives the cause and what to change.

    Examples
    --------
    >>> import warnings
    >>> import medsample as ms
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ms.MedsampleWarning)  # make doubt an error
    """


class BudgetExhausted(Exception):
    """`max_evals` or `max_seconds` forbids the batch. Algorithms return what they have."""


class NothingFound(ValueError):
    """A limit, `stopped_by`, ended the run before it met any point of positive density."""

    def __init__(self, message: str, stopped_by: str | None = None) -> None:
        super().__init__(message)
        self.stopped_by = stopped_by


def warn(message: str) -> None:
    """Issue a `MedsampleWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MedsampleWarning, stacklevel=level)
