"""The result of every evidence estimate."""

from dataclasses import dataclass, field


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
        False if any diagnostic distrusts the estimate or its error.
    reason : str
        Why it is not reliable and what to change; empty when it is.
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
    method: str = field(default="", kw_only=True)
    repetitions: tuple[float, ...] = field(default=(), kw_only=True, repr=False)
    # Digests of the observed data, so that `compare` can tell when models saw different ones.
    _data: tuple[str, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    # A bare function may hold a prior that does not integrate to 1; `compare` says so.
    _open_prior: bool = field(default=False, kw_only=True, repr=False, compare=False)

    def __str__(self) -> str:
        digits = 3 if self.se >= 0.001 else 5
        doubt = "" if self.reliable else f" (unreliable: {self.reason})"
        return f"log Z = {self.log_z:.{digits}f} ± {self.se:.{digits}f}{doubt}"
