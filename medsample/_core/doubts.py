"""A reason to distrust a result, as a record."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Scope = Literal["draws", "evidence", "modes"]

CUT_SHORT = "cut_short"  # the code of every doubt that `max_evals` or `max_seconds` caused


@dataclass(frozen=True)
class Doubt:
    """One reason to distrust a result. `Evidence.doubts` and `Design.doubts` hold them.

    Attributes
    ----------
    code : str
        The kind of doubt, such as "low_ess", for programs to test.
    scope : {"draws", "evidence", "modes"}
        "draws": the draws may be wrong, and log Z with them. "evidence": only log Z may be.
        "modes": the modes that were found are sampled well, but others may be missing.
    message : str
        The cause and the remedy, for people. Its wording may change.

    Examples
    --------
    >>> import medsample as ms
    >>> found = ms.Evidence(-3.2, 0.5, doubts=(ms.Doubt("noisy", "evidence", "It is rough."),))
    >>> found.reliable, any(doubt.scope == "draws" for doubt in found.doubts)
    (False, False)
    """

    code: str
    scope: Scope
    message: str


class Judged:
    """A result whose verdict follows from its `doubts`."""

    doubts: tuple[Doubt, ...]

    @property
    def reliable(self) -> bool:
        return not self.doubts

    @property
    def reason(self) -> str:
        return in_words(self.doubts)


def in_words(doubts: Iterable[Doubt]) -> str:
    return " ".join(doubt.message for doubt in doubts)


def from_words(reason: str) -> tuple[Doubt, ...]:
    """The doubts of a result that has only their text, and so may be wrong in any way."""
    return (Doubt("unrecorded", "draws", reason),) if reason else ()
