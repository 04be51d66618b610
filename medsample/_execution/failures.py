"""Count the evaluations that gave no value, to report them once."""

from dataclasses import dataclass

import numpy as np

from medsample._execution.evaluations import Evaluations


@dataclass
class Failures:
    """NaNs and caught exceptions, each with the first point at which it was seen."""

    n_nan: int = 0
    n_raised: int = 0
    nan_point: list[float] | None = None
    raised_point: list[float] | None = None
    exception: str = ""  # unknown when every such point came from the journal

    def count(self, part: Evaluations) -> None:
        failed = np.isnan(part.values)
        if not failed.any():
            return
        nan = failed & ~part.raised
        self.n_nan += int(nan.sum())
        self.n_raised += int(part.raised.sum())
        if self.nan_point is None and nan.any():
            self.nan_point = part.points[nan.argmax()].tolist()
        if self.raised_point is None and part.raised.any():
            self.raised_point = part.points[part.raised.argmax()].tolist()

    def note_exception(self, part: Evaluations, exception: str) -> None:
        """Keep the words of the first caught exception, with its own point."""
        if not self.exception and part.raised.any():
            self.exception = f" ({exception})"
            self.raised_point = part.points[part.raised.argmax()].tolist()

    def messages(self, response: bool) -> list[str]:
        taken = f"They were taken as {'failed runs' if response else 'zero density'}."
        remedy = "If that is not meant, fix the function or narrow `bounds`."
        messages = []
        if self.n_nan:
            messages.append(
                f"The function returned NaN at {self.n_nan} points, such as {self.nan_point}. "
                f"{taken} {remedy}"
            )
        if self.n_raised:
            messages.append(
                f"The function raised an exception listed in `catch` at {self.n_raised} points, "
                f"such as {self.raised_point}{self.exception}. {taken} {remedy}"
            )
        return messages
