"""Tell the user of evaluations that gave no value, in their own terms."""

import numpy as np

from medsample._core.types import Array
from medsample._execution.calling import Outcome
from medsample._execution.domain import Domain, PointError, show, show_all
from medsample._execution.evaluations import Evaluations
from medsample._execution.settings import Execution


class Failures:
    """Words the error that ends a run, and counts NaNs and caught exceptions to report once."""

    def __init__(self, domain: Domain, execution: Execution, response: bool) -> None:
        self.domain, self._execution, self._response = domain, execution, response
        self._meaning = "failed runs" if response else "zero density"
        self._n_nan = self._n_raised = 0
        self._nan_point: Array | None = None
        self._raised_point: Array | None = None
        self._exception = ""  # unknown when every such point came from the journal

    def count(self, part: Evaluations) -> None:
        failed = np.isnan(part.values)
        if not failed.any():
            return
        nan = failed & ~part.raised
        self._n_nan += int(nan.sum())
        self._n_raised += int(part.raised.sum())
        if self._nan_point is None and nan.any():
            self._nan_point = part.points[nan.argmax()].copy()
        if self._raised_point is None and part.raised.any():
            self._raised_point = part.points[part.raised.argmax()].copy()

    def note_exception(self, part: Evaluations, exception: str) -> None:
        """Keep the words of the first caught exception, with its own point."""
        if not self._exception and part.raised.any():
            self._exception = f" ({exception})"
            self._raised_point = part.points[part.raised.argmax()].copy()

    def messages(self) -> list[str]:
        ending = (
            f"They were taken as {self._meaning}. If that is not meant, fix the function or "
            f"{self.domain.wording.limit}."
        )
        messages = []
        if self._nan_point is not None:
            messages.append(
                f"The function returned NaN at {self._n_nan} points, such as "
                f"{show(self.domain, self._nan_point)}. {ending}"
            )
        if self._raised_point is not None:
            messages.append(
                f"The function raised an exception listed in `catch` at {self._n_raised} points, "
                f"such as {show(self.domain, self._raised_point)}{self._exception}. {ending}"
            )
        return messages

    def raise_any(self, outcome: Outcome) -> None:
        """Raise the error that ended a chunk, if one did, saying where and what to do."""
        error, x = outcome.error, outcome.suspects
        if error is None:
            return
        if isinstance(error, PointError):
            raise error.worded(self.domain)
        if x is not None:
            where = f"at the point {show(self.domain, x[0])}."
            if len(x) > 1:
                where = f"on a batch of {len(x)} points:\n{show_all(self.domain, x)}"
            error.add_note(f"The function raised this {where}\n{self._advice(error)}")
        raise error

    def _advice(self, error: BaseException) -> str:
        advice, vectorized = "", self._execution.vectorized
        if "vectorized" not in self._execution.withheld:  # the user's own function gets our arrays
            if isinstance(error, IndexError | TypeError | ValueError):
                given = "a batch of shape (k, p)" if vectorized else "one point of shape (p,)"
                advice = (
                    f"With `vectorized={vectorized}` it gets {given}, then `args` and `kwargs`. "
                )
            if isinstance(error, IndexError) and self.domain.names and not self._response:
                advice += "For parameters by name, and integers as ints, pass `as_dict=True`. "
        if isinstance(error, Exception) and "catch" not in self._execution.withheld:
            advice += (
                f"To take such points as {self._meaning}, pass `catch={type(error).__name__}`."
            )
        return advice
