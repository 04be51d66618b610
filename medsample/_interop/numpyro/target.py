"""`from_numpyro`: a NumPyro model with its arguments, as a target."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from medsample._core.checks import import_extra
from medsample._core.float_errors import shielded


@dataclass(frozen=True, eq=False)
class NumPyroModel:
    """What `from_numpyro` returns. Nothing has been traced or compiled yet."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = field(repr=False)
    kwargs: Mapping[str, Any] = field(repr=False)


@shielded
def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> NumPyroModel:
    """Make a NumPyro model a target for `sample`, `med` and `bridge_sampling`.

    Results hold the latent and deterministic sites in their own units and shapes, and the
    observed data. The search starts from the prior. It needs the `numpyro` extra.

    Parameters
    ----------
    model : callable
        The function that calls `numpyro.sample`.
    *args, **kwargs
        Its arguments, as you would pass them to `MCMC.run` after the key.

    Returns
    -------
    object
        To be passed as `target`.

    Examples
    --------
    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> import medsample as ms
    >>> def coin(heads):
    ...     p = numpyro.sample("p", dist.Beta(1, 1))
    ...     numpyro.sample("heads", dist.Binomial(9, p), obs=heads)
    >>> result = ms.sample(ms.from_numpyro(coin, heads=6), random_seed=0)
    >>> round(ms.evidence(result).log_z, 1)  # log(1 / 10)
    -2.3
    """
    import_extra("numpyro", "numpyro")
    if not callable(model):
        raise TypeError(
            f"`model` must be the function that calls numpyro.sample, but got {model!r}. Call "
            "ms.from_numpyro(model, *args, **kwargs)."
        )
    return NumPyroModel(model, args, kwargs)
