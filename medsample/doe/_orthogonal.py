"""Orthogonal arrays over finite fields, and the Latin hypercubes built on them (Tang 1993).

SciPy has these only for strength 2 and a prime number of levels.
"""

from typing import Any

import numpy as np

from medsample._core.checks import check_count, make_rng
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Indices, Seed
from medsample.doe import _swap_search as swaps
from medsample.doe._box import Box, check_size
from medsample.doe._latin import check_shape, count_swaps


def _prime_powers(number: int) -> list[tuple[int, int]]:
    """The primes and exponents in `number`."""
    found = []
    for prime in range(2, number + 1):
        exponent = 0
        while number % prime == 0:
            number, exponent = number // prime, exponent + 1
        if exponent:
            found.append((prime, exponent))
    return found


def _digits(base: int, length: int) -> Indices:
    """Every vector of `length` digits, with the first changing fastest."""
    return np.arange(base**length)[:, None] // base ** np.arange(length) % base


def field_tables(prime: int, exponent: int) -> tuple[Indices, Indices]:
    """The addition and multiplication tables of the field with prime^exponent elements."""
    polynomials, places = _digits(prime, exponent), prime ** np.arange(exponent)
    add = (polynomials[:, None] + polynomials) % prime @ places
    for remainder in polynomials:  # what t^exponent stands for; try each until one gives a field
        shifts = [polynomials]
        for _ in range(exponent - 1):
            raised = np.pad(shifts[-1][:, :-1], ((0, 0), (1, 0)))
            shifts.append((raised + shifts[-1][:, -1:] * remainder) % prime)
        multiply = np.einsum("ak,kbe->abe", polynomials, np.array(shifts)) % prime @ places
        if multiply[1:, 1:].all():
            break
    return add, multiply


def _field_columns(order: int, rank: int, strength: int) -> int:
    """How many columns `_field_array` can give with order^rank runs."""
    if strength == 2:
        return (order**rank - 1) // (order - 1)
    if strength == 3 and order == 2:
        return 2 ** (rank - 1)
    return max(order, strength) + 1


def _field_array(prime: int, exponent: int, rank: int, strength: int, d: int) -> Indices:
    """Linear forms at every vector of the field. Any `strength` of the forms are independent."""
    order = prime**exponent
    add, multiply = field_tables(prime, exponent)
    vectors = _digits(order, rank)
    unit_forms = np.eye(rank, dtype=np.intp)
    if strength == 2 or (strength == 3 and order == 2):
        # Rao and Hamming: a form in each direction. Over two levels, those of odd weight have
        # strength 3. The unit forms come first, so that runs repeat only if they must.
        leading = vectors[np.arange(len(vectors)), (vectors > 0).argmax(axis=1)]
        weight = (vectors > 0).sum(axis=1)
        usable = (leading == 1) & (weight > 1) & ((strength == 2) | (weight % 2 == 1))
        forms = np.vstack([unit_forms, vectors[usable][np.argsort(-weight[usable], kind="stable")]])
    elif d <= strength + 1:
        forms = np.vstack([unit_forms[:strength], unit_forms[:strength].sum(axis=0)])
    else:  # Bush: polynomials of degree below the strength, at each element and at infinity
        forms = np.zeros((order + 1, rank), np.intp)
        forms[:order, 0] = forms[order, strength - 1] = 1
        for power in range(1, strength):
            forms[:order, power] = multiply[forms[:order, power - 1], np.arange(order)]
    array = np.zeros((len(vectors), d), np.intp)
    for k in range(rank):
        array = add[array, multiply[vectors[:, k, None], forms[:d, k]]]
    return array


def _ranks(n: int, d: int, levels: int, strength: int) -> list[tuple[int, int, int]] | None:
    """The prime, exponent and rank for each factor of `levels`, or None if no array is known."""
    if levels < 2 or n % levels**strength:
        return None
    plan = []
    for prime, exponent in _prime_powers(levels):
        rank = dict(_prime_powers(n))[prime] // exponent
        if d > _field_columns(prime**exponent, rank, strength):
            return None
        plan.append((prime, exponent, rank))
    return plan


def _root(n: int, strength: int) -> int:
    """The whole number whose power is n, or 0."""
    levels = round(n ** (1 / strength))
    return levels if levels**strength == n else 0


def _refuse(n: int, d: int, levels: int | None, strength: int) -> ValueError:
    sizes = range(2, swaps.MAX_RUNS + 1)
    working = (
        next(
            (size for size in side if _ranks(size, d, levels or _root(size, strength), strength)), 0
        )
        for side in (reversed(sizes[: max(n - 2, 0)]), sizes[max(n - 1, 0) :])
    )
    nearest = " or ".join(f"n = {size}" for size in working if size)
    remedy = (
        f"The nearest sizes that work are {nearest}." if nearest else "Lower `strength` or `d`."
    )
    rule = (
        f"a multiple of {levels}^{strength}"
        if levels
        else f"s^{strength} for some number of levels s"
    )
    return ValueError(
        f"No orthogonal array of strength {strength} is available with n = {n} runs and d = {d} "
        f"inputs: `n` must be {rule}, and allow that many inputs. {remedy}"
    )


def orthogonal_array(
    n: int, d: int, levels: int | None, strength: int, rng: np.random.Generator
) -> Indices:
    """A randomised array in which any `strength` columns show each combination equally often."""
    count = levels or _root(n, strength)
    plan = _ranks(n, d, count, strength)
    if plan is None:
        raise _refuse(n, d, levels, strength)
    array = np.zeros((1, d), np.intp)
    for prime, exponent, rank in plan:  # MacNeish: the product of arrays is an array
        factor = _field_array(prime, exponent, rank, strength, d)
        array = (array[:, None] * prime**exponent + factor).reshape(-1, d)
    copies = [
        np.column_stack([rng.permutation(count)[column] for column in array.T])
        for _ in range(n // len(array))
    ]
    return rng.permutation(np.vstack(copies))


@shielded
def oa_lhd(
    n: int,
    d: int,
    *,
    strength: int = 2,
    levels: int | None = None,
    bounds: Any = None,
    effort: float = 1.0,
    random_seed: Seed = None,
) -> Array:
    """A maximin Latin hypercube that is also stratified in every `strength` inputs together.

    Cut each input into `levels` bins. Then in any `strength` inputs, each combination of bins
    holds the same number of runs.

    Parameters
    ----------
    n, d : int
        The numbers of runs (at most 5,000) and of inputs. With s levels, n = s^strength allows
        s + 1 inputs if s is a prime power, and `strength` + 1 inputs for any s. An impossible
        size gets an error that names the nearest that work.
    strength : int
        At least 2.
    levels : int, optional
        By default, the s for which n = s^strength. If given, n may be a multiple of that power;
        at strength 2, n = s^k allows (n − 1) / (s − 1) inputs.
    bounds, effort, random_seed
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n, d)

    Examples
    --------
    >>> from medsample import doe
    >>> x = doe.oa_lhd(16, 3, random_seed=0)
    >>> len({(int(4 * a), int(4 * b)) for a, b in x[:, :2]})
    16
    """
    n, d = check_shape(n, d)
    strength = check_count("strength", strength, minimum=2)
    check_size("strength", strength, 12, "It would need more than 5,000 runs.")
    levels = None if levels is None else check_count("levels", levels, minimum=2)
    box, rng = Box.parse(bounds, d), make_rng(random_seed)
    bins = orthogonal_array(n, d, levels, strength, rng)
    start = (np.argsort(np.argsort(bins + rng.random((n, d)), axis=0), axis=0) + 0.5) / n
    n_swaps = count_swaps(swaps.MAXIMIN, n, d, effort)
    return box.from_unit(swaps.search(start, swaps.MAXIMIN, n_swaps, rng, bins=bins))
