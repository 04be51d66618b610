"""The result of every evidence estimate."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from medsample._core.doubts import Doubt, from_words, in_words


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood with its error, and whether to trust it.

    Attributes
    ----------
    log_z : float
        The natural logarithm of the marginal likelihood.
    se : float
        The Monte Carlo standard error of `log_z`.
    reliable : bool
        Whether there are no `doubts`.
    reason : str
        Their messages, joined: why it is not reliable and what to change.
    doubts : tuple of Doubt
        Each has a `scope`, which tells doubts about log Z alone from those about the draws.
    method : str
        The estimator, such as "importance" or "bridge".
    repetitions : tuple of float
        From `bridge_sampling`, each repetition's own estimate of `log_z`.

    Examples
    --------
    >>> import medsample as ms
    >>> print(ms.Evidence(log_z=-226.789, se=0.002))
    log Z = -226.789 ± 0.002
    """

    log_z: float
    se: float
    reliable: bool = True
    reason: str = ""
    doubts: tuple[Doubt, ...] = field(default=(), kw_only=True, repr=False)
    method: str = field(default="", kw_only=True)
    repetitions: tuple[float, ...] = field(default=(), kw_only=True, repr=False)
    # Digests of the observed data, so that `compare` can tell when models saw different ones.
    _data: tuple[str, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    # A bare function may hold a prior that does not integrate to 1; `compare` says so.
    _open_prior: bool = field(default=False, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        stated = () if self.reliable else from_words(self.reason or "No reason was given.")
        doubts = tuple(self.doubts) or stated
        vars(self).update(doubts=doubts, reliable=not doubts, reason=in_words(doubts))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)  # earlier releases pickled no `doubts`
        self.__post_init__()

    def with_doubts(self, doubts: Iterable[Doubt]) -> "Evidence":
        """The same estimate with these doubts in place of its own."""
        return replace(self, reliable=True, doubts=tuple(doubts))

    def __str__(self) -> str:
        digits = 3 if self.se >= 0.001 else 5
        doubt = "" if self.reliable else f" (unreliable: {self.reason})"
        return f"log Z = {self.log_z:.{digits}f} ± {self.se:.{digits}f}{doubt}"
