"""What a mode search can promise, from the number of its independent starts."""

from medsample._target.parameters import Parameters

_MISS_CHANCE = 0.05  # with which a basin of the stated size escapes every independent start
_WEAKEST_BOUND = 0.5  # a bound on basins larger than this says nothing


def basin_bound(n_independent: int) -> float:
    """A basin with this share of the starts is found 19 times in 20: about 3 / their number."""
    return 1 - _MISS_CHANCE ** (1 / n_independent) if n_independent else 1.0


def state_bound(parameters: Parameters, n_independent: int, remedy: str) -> dict[str, float | str]:
    """The bound as a number and in words, for the result. `remedy` makes four times the starts."""
    bound = basin_bound(n_independent)
    region = "the region searched around `x0`"
    if parameters.prior is not None or parameters.reference is not None:
        region = "the prior"
    elif (parameters.high - parameters.low < float("inf")).all():
        region = "the volume within `bounds`"
    words = (
        f"A mode whose basin of attraction covers {bound:.2%} or more of {region} "
        "would have been found, with 95% confidence. A mode with a smaller basin can be missed, "
        f"however much mass it holds. Given the evaluations, {remedy} rules out basins a "
        "quarter the size."
    )
    if bound > _WEAKEST_BOUND:
        words = "The search ruled out no other mode, as it made too few independent starts."
    return {"basin_bound": bound, "search_bound": words}
